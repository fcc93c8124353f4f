"""The sums that each effect needs, and the effects and their errors from those."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilotglm.results.record import Record, critical_value, numbers, two_sided_p
from pilotglm.scoring.evaluation.effects.shifts import interpolation
from pilotglm.scoring.evaluation.effects.sources import Source, sources_of
from pilotglm.scoring.evaluation.scorecard import Effect
from pilotglm_common import limits
from pilotglm_common.evaluation.messages import Setting, Slope
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance

MOST_PASSES = 256  # over the rows, for one factor
_ETA = Slope(None)
_INHERITED = (  # the fit's warnings that hold for its effects too
    *("inexact", "rough-errors", "pilot-missed", "not-converged", "boundary", "ill-conditioned"),
    *("few-clusters", "after-selection"),
)


class _Combination(NamedTuple):
    """Effects, as sums of the lines that `asked` will give.

    An effect's gradient is the same sum of theirs, and then any part that is due to a coefficient
    of its own: `reach` times the lines' entry `of`, along `own`.
    """

    names: list[str]
    kind: str
    asked: list[Slope | Setting]
    weights: sparse.csr_array  # effects x lines
    columns: list[int]  # of the design, that they rest on
    own: sparse.csr_array | None = None  # effects x coefficients
    reach: sparse.csr_array | None = None
    of: int = 0


class EffectPlan:
    def __init__(self, record: Record) -> None:
        self._record, self._combinations = record, list[_Combination]()
        self._terms: dict[str, list[int]] = defaultdict(list)
        for t, term in enumerate(record.design.terms):
            for label in term.variables:
                self._terms[label].append(t)
        self._lines: dict[Slope | Setting, range] = {}
        self._too_many: list[str] = []
        room, used, covered = limits.EFFECT_SUMS // (record.design.size + 2), 0, set[str]()
        for source in sources_of(record):
            found = self._contrasts(source) if source.levels else self._slope(source)
            covered.update(columns_of(source.node))
            new = [each for each in (found.asked if found else ()) if each not in self._lines]
            if found is None or used + sum(map(_count, new)) > room:
                self._too_many.append(source.name)
                continue
            for each in new:
                self._lines[each] = range(used, used := used + _count(each))
            self._combinations.append(found)
        entering = (x for each in record.model.variables for x in columns_of(each.expression))
        self._steps = [name for name in dict.fromkeys(entering) if name not in covered]

    @property
    def asked(self) -> tuple[Slope | Setting, ...]:
        return tuple(self._lines)

    def effects(self, means: Floats) -> tuple[tuple[Effect, ...], list[Notice]]:
        """From the lines of sums, each over the rows' weight."""
        record, found, doubtful, aliased = self._record, list[Effect](), [], list[str]()
        covariance = None if record.penalised else record.centred_covariance()
        absent = np.array([each.estimate is None for each in record.coefficients], float)
        unsure = np.array([each.std_error is None for each in record.coefficients], float)
        unsure *= covariance is not None
        if record.design.contrasts:  # the effects are made of treatment contrasts
            treated = Centring.of_contrasts(record.design).inverse()
            shares = np.random.default_rng(0).uniform(1, 2, len(absent))
            absent, unsure = (
                1.0 * (np.abs(treated.coefficients(x * shares)) > 1e-9) for x in (absent, unsure)
            )
        for each in self._combinations:
            own = means[[line for asked in each.asked for line in self._lines[asked]]]
            with np.errstate(all="ignore"):
                estimates, errors = each.weights @ own[:, 0], _errors(each, own, covariance)
            if each.own is not None:
                estimates[lost := abs(each.own) @ absent > 0] = math.nan
                aliased += itertools.compress(each.names, lost)
                errors[abs(each.own) @ unsure > 0] = math.nan
            elif unsure[each.columns].any():
                doubtful.append(each.names[0].partition("[T.")[0])
            found += self._rows(each, estimates, np.where(np.isfinite(estimates), errors, np.nan))
        return tuple(found), list(self._notices(found, doubtful, aliased))

    def _rows(self, found: _Combination, estimates: Floats, errors: Floats) -> Iterator[Effect]:
        freedom = self._record.t_freedom
        with np.errstate(all="ignore"):
            statistics, half = estimates / errors, critical_value(0.95, freedom) * errors
        p_values = two_sided_p(statistics, freedom)
        columns = estimates, errors, statistics, p_values, estimates - half, estimates + half
        for name, *values in zip(found.names, *map(numbers, columns), strict=True):
            yield Effect(name, found.kind, *values)

    def _notices(
        self, found: list[Effect], doubtful: list[str], aliased: list[str]
    ) -> Iterator[Notice]:
        undefined = {each.name: None for each in found if each.estimate is None}.keys() - aliased
        causes = {
            "it has too many levels for an interaction, or for this link": self._too_many,
            "a slope cannot pass through a step, such as a comparison or a month": self._steps,
            "the coefficient is aliased": aliased,
            "some row has no finite slope, or at that level no valid mean": sorted(undefined),
        }
        for cause, names in causes.items():
            if names:
                yield Notice("no-effect", f"No effect is given for {listed(names, 5)}: {cause}.")
        if doubtful:
            yield Notice(
                "doubtful-effect",
                f"The effects of {listed(doubtful, 5)} rest on coefficients that are aliased or "
                "have no finite estimate, so they may be arbitrary.",
            )
        for code, message in self._record.warnings:
            if code in _INHERITED:
                yield Notice(
                    "fit-warned",
                    f"The fit had this warning, which applies to its effects too: {message}",
                )

    def _columns(self, source: Source) -> list[int]:
        terms = {t for each in source.moved for t in self._terms.get(each.label, ())}
        return [j for t in sorted(terms) for j in self._record.design.spans[t]]

    def _is_additive(self, source: Source) -> bool:
        """Whether it is a term by itself, and enters nothing else."""
        first, design = source.moved[0], self._record.design
        terms = [design.terms[t] for t in self._terms.get(first.label, ())]
        alone = len(source.moved) == 1 and [len(term.parts) for term in terms] == [1]
        return alone and first.expression == source.node and first.label not in design.bases

    def _slope(self, source: Source) -> _Combination:
        columns, one = self._columns(source), sparse.csr_array(np.full((1, 1), source.unit, float))
        if not self._is_additive(source):
            return _Combination([source.name], "slope", [Slope(source.node)], one, columns)
        own, factor = self._units(columns), self._record.centred_estimate[columns[0]]
        return _Combination([source.name], "slope", [_ETA], one * factor, columns, own, one)

    def _contrasts(self, source: Source) -> _Combination | None:
        """Each level against the first."""
        names, columns, count = list(source.level_names), self._columns(source), len(source.levels)
        less_first = sparse.csr_array(
            sparse.hstack([-np.ones((count - 1, 1)), sparse.eye(count - 1)])
        )
        if not self._is_additive(source):
            settings: list[Slope | Setting] = [Setting(source.node, x) for x in source.levels]
            found = _Combination(names, "contrast", settings, less_first, columns)
            return found if count <= MOST_PASSES else None
        own = self._units(columns) if len(columns) < count else less_first @ self._units(columns)
        shifts = np.append(0, own @ self._record.centred_estimate)
        if not np.isfinite(shifts).all():
            return None
        nodes, weights = interpolation(self._record.model.family.link_name, shifts)
        asked = Setting(source.node, source.levels[0], tuple(nodes.tolist()))
        found = _Combination(
            names, "contrast", [asked], less_first @ weights, columns, own, weights[1:], 1
        )
        return found if len(nodes) <= MOST_PASSES else None

    def _units(self, columns: list[int]) -> sparse.csr_array:
        places, shape = (range(len(columns)), columns), (len(columns), self._record.design.size)
        return sparse.csr_array((np.ones(len(columns)), places), shape)


def _count(asked: Slope | Setting) -> int:
    return len(asked.shifts) if isinstance(asked, Setting) else 1


def _errors(found: _Combination, lines: Floats, covariance: Covariance | None) -> Floats:
    """No gradient is formed, as 100,000 levels would have 100,000 entries each."""
    if covariance is None:
        return np.full(len(found.names), np.nan)
    gradients = np.nan_to_num(lines[:, 2:])
    gradients[~np.isfinite(lines).all(axis=1)] = 0
    spread, weights = covariance @ gradients.T, found.weights
    variances = weights.multiply(weights @ (gradients @ spread)).sum(axis=1)
    if found.own is not None and found.reach is not None:
        reach, own = found.reach @ lines[:, found.of], found.own
        across = weights.multiply(own @ spread).sum(axis=1)
        variances = variances + reach * (2 * across + reach * _along(own, covariance))
    broken = abs(weights) @ (~np.isfinite(lines).all(axis=1)).astype(float) > 0
    return np.where(broken, np.nan, np.sqrt(np.asarray(variances).ravel()))


def _along(own: sparse.csr_array, covariance: Covariance) -> Floats:
    """The variance along each line: one coefficient, less any that all the lines share."""
    shared = np.minimum(own[[0]].toarray()[0], 0)
    picks, column = own.maximum(0), covariance @ shared
    return np.asarray(picks @ (covariance.diagonal() + 2 * column) + shared @ column)
