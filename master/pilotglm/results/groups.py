"""Takes absorbed and random effects out of a record's coefficients, and stores them apart."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pilotglm.estimation.setup.setup import Setup
from pilotglm.formula.calls.groupings import group_name
from pilotglm.formula.edges import separated_levels
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.summaries import Absorbed, RandomEffect
from pilotglm.results.eliminated import WholeModel, with_levels
from pilotglm.results.record import Groups, Record, numbers
from pilotglm_common.errors import UsageError
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.low_rank import covariance_among, dense


def with_groups_apart(record: Record, setup: Setup, outcome: Outcome) -> Record:
    design, mixed = record.design, outcome.shaped and outcome.shaped.mixed
    if setup.elimination is not None:
        whole = with_levels(record, setup.elimination, outcome)
    elif design.is_grouped.any():
        whole = WholeModel(
            design, record.centred_estimate, record.unidentified, outcome.aliased.columns
        )
    else:
        return record
    kept, own = np.flatnonzero(~design.is_grouped), design.without_groups()
    absorbed = tuple(_absorbed(whole, setup, label) for label in design.absorbed)
    groups = Groups(absorbed, mixed.effects if mixed else (), *whole[:3])
    centred = dense(covariance_among(record.centred_covariance(), kept))
    record = replace(
        record,
        design=own,
        coefficients=tuple(record.coefficients[j] for j in kept),
        covariance=dense(covariance_among(record.covariance, kept)),
        centred=centred[Centring.of(own).changed],
        fixed_effects=tuple(x for x in record.fixed_effects if x not in design.absorbed),
    )
    if mixed:  # as in lme4, the AIC counts the covariances and not the effects
        assert setup.shaping is not None and outcome.shaped is not None
        count = outcome.shaped.fixed_df + mixed.parameters + setup.family.has_dispersion
        likelihood, aic = numbers(np.array([1, -2]) * mixed.log_likelihood + [0, 2 * count])
        record = replace(
            record, tests=(), figures=replace(record.figures, log_likelihood=likelihood, aic=aic)
        )
    return with_groups(record, groups)


def with_groups(record: Record, groups: Groups) -> Record:
    kept = ~groups.design.is_grouped
    unidentified = groups.unidentified.reshape(-1, len(kept))[:, kept]
    return replace(
        record,
        groups=groups,
        centred_estimate=groups.centred_estimate[kept],
        unidentified=unidentified,
    )


def _absorbed(whole: WholeModel, setup: Setup, label: str) -> Absorbed:
    design, cells, family = whole.design, setup.census.cells[(label,)], setup.family
    span = design.spans[[term.label for term in design.terms].index(label)]
    users = Centring.of(design).coefficients(whole.centred_estimate)
    effects = np.append(0, users[span.start : span.stop]) + users[0] * (label == design.absorbed[0])
    sizes = cells.at([design.levels[label], cells.levels[-1]]).reshape(len(effects), -1).sum(axis=1)
    is_separated = separated_levels(family, design, setup.census, label)
    return Absorbed(
        group_name(label),
        tuple(design.name_of(label, each) for each in design.levels[label]),
        tuple(numbers(np.where(is_separated, math.nan, effects))),
        int(np.count_nonzero(sizes == 1)),
        int(sizes[is_separated & (sizes > 1)].sum()),
        int(np.count_nonzero((span.start <= whole.aliased) & (whole.aliased < span.stop))),
    )


def effects_table(record: Record) -> pa.Table:
    """A row for each level and effect. An absorbed one has no standard error."""
    if (groups := record.groups) is None:
        raise UsageError("The model has no absorbed factor and no random effect.")
    absorbed = (
        RandomEffect(x.name, "Intercept", 0, (), x.levels, x.effects, (None,) * len(x.levels))  # type: ignore[arg-type]
        for x in groups.absorbed
    )
    rows = [
        (x.group, level, x.term, effect, error)
        for x in (*absorbed, *groups.random)
        for level, effect, error in zip(x.levels, x.effects, x.std_errors, strict=True)
    ]
    types = [
        *((x, pa.string()) for x in ("group", "level", "term")),
        *((x, pa.float64()) for x in ("estimate", "std_error")),
    ]
    return pa.table(list(zip(*rows, strict=True)), schema=pa.schema(types))
