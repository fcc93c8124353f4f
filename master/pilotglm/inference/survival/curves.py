"""Kaplan-Meier curves by group, and log-rank tests, from one table of the rows' weights by time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.summaries import Curve, Statistic
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Term
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.risk_sets.rows import TALLIES, WEIGHT
from pilotglm_common.risk_sets.sets import RiskSets, regrouped

_LEVELS, _VARIABLES = 6, 8  # the most of each that are drawn
_POINTS = 200  # of a curve
_ROUNDING = 1e-9  # of a line's weight


class Counts(NamedTuple):
    design: Design  # with the `grouping_terms` alone
    table: ClusterSums


def grouping_terms(design: Design, census: Census) -> tuple[int, ...]:
    """The intercept, and the first few factors and 0/1 columns that have a term of their own."""

    def is_grouping(term: Term) -> bool:
        label, *others = term.variables or {""}
        levels = design.levels.get(label) or (0, 1) * ((label,) in census.cells)
        return not others and label not in design.bases and 0 < len(levels) <= _LEVELS

    return (0, *[t for t, term in enumerate(design.terms) if is_grouping(term)][:_VARIABLES])


def curves_and_tests(
    setup: Setup, counts: Counts
) -> tuple[tuple[Statistic, ...], tuple[Curve, ...]]:
    """A curve takes all strata together, and a test compares rows only within each."""
    grid, keys = setup.grid, counts.table.keys.astype(np.int64)
    assert grid is not None
    tests, curves = list[Statistic](), list[Curve]()
    for label, names, weights in _groups(counts, keys // (KINDS * grid.places)):
        lines = np.column_stack(
            [counts.table.sums[:, WEIGHT], weights, counts.table.sums[:, -TALLIES:]]
        )
        for k, name in enumerate(names):
            own = np.flatnonzero(weights[:, k])
            alone = np.outer(weights[own, k], [1, 1, 1, 0])
            table = regrouped(keys[own] % (KINDS * grid.places), alone)
            curves.append(Curve(label, name, *_product_limit(table, grid)))
        if len(names) > 1 and setup.model.weights is None:
            is_stratum = label in (counts.design.strata or ())
            table = regrouped(keys % (KINDS * grid.places) if is_stratum else keys, lines)
            tests.append(_log_rank(label, RiskSets.of(table, grid, "breslow")))
    return tuple(tests), tuple(curves)


def _groups(counts: Counts, strata: Indices) -> Iterator[tuple[str, list[str], Floats]]:
    """Each grouping's label and levels, and the weight of each level in each line."""
    design, every = counts.design, counts.table.sums[:, WEIGHT, None]
    sums = counts.table.sums[:, layout_of(design).slot_of]
    yield "", [""], every
    for term, span in zip(design.terms[1:], design.spans[1:], strict=True):
        (part,), later = term.parts, sums[:, span] + every * term.parts[0].centre
        weights = np.column_stack([every[:, 0] - later.sum(axis=1), later])
        names = [design.name_of(part.label, x) for x in design.levels.get(part.label, (0, 1))]
        yield part.label, names, np.where(weights > _ROUNDING * every, weights, 0)
    for label in (design.strata or ())[::-1]:
        strata, codes = np.divmod(strata, len(levels := design.levels[label]))
        if 1 < len(levels) <= _LEVELS:
            names = [design.name_of(label, x) for x in levels]
            yield label, names, every * (codes[:, None] == np.arange(len(levels)))


def _product_limit(table: ClusterSums, grid: Grid) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The times, the last of which ends the follow-up, and the chance of surviving past each."""
    sets, last = RiskSets.of(table, grid, "efron", is_sample=True), int(table.keys[-1]) // KINDS
    survival = np.cumprod(np.append(1, 1 - sets.weights / sets.tops[:, 0]).clip(0))
    times, survival = grid.times[np.append(sets.cells, last)], np.append(survival[1:], survival[-1])
    kept = np.ones(len(times), bool)
    if len(times) > _POINTS:  # evenly along the curve, as it is drawn
        along = sum(np.abs(x - x[0]) / (np.ptp(x) or 1) for x in (times, survival))
        kept[1:-1] = np.diff(np.floor(along * (_POINTS / 2 - 1)))[:-1] > 0
    return tuple(times[kept].tolist()), tuple(survival[kept].tolist())


def _log_rank(label: str, sets: RiskSets) -> Statistic:
    """With the hypergeometric variance, as `survival::survdiff` has it.

    The sets are under Breslow's rule, so their events fall only where they are not truly tied.
    """
    at_risk, shares, events = sets.tops[:, 0], sets.means[:, 1:], sets.weights
    excess = sets.events[:, 1:].sum(axis=0) - events @ shares
    ties = 1 - (1 - sets.shares) * (events - 1) / np.maximum(at_risk - 1, 1)
    variance = np.diag((events * ties) @ shares) - (shares.T * (events * ties)) @ shares
    solution, _, df, _ = np.linalg.lstsq(variance, excess, rcond=1e-10)
    return Statistic(label, float(excess @ solution) if df else None, int(df))
