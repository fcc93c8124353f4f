"""Completes a Cox model's outcome, from the expansion that is nearest to its estimate."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pilotglm.estimation.samples.risk_rows import RiskRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.accuracy import Accuracy
from pilotglm.inference.outcome import Outcome, without_aliased
from pilotglm.inference.summaries import Findings, Statistic
from pilotglm.inference.survival.coarse_times import coarseness
from pilotglm.inference.survival.curves import Counts, curves_and_tests
from pilotglm.inference.survival.proportionality import proportionality_tests
from pilotglm.inference.tolerances import EXACT_SHARE, MOST_DISTANCE
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.expansion import RiskExpansion
from pilotglm_common.risk_sets.grid import KINDS, running_sums
from pilotglm_common.risk_sets.sets import RiskSets

_STEPS = 1 << 16  # of a saved baseline, besides each stratum's last


@dataclass(frozen=True, eq=False)
class Expanded:
    """One point's sums, with any rows that were sampled there."""

    expansion: RiskExpansion
    rows: RiskRows | None
    total: Sums

    @property
    def design(self) -> Design:
        return self.expansion.layout.design

    def distance(self, point: Floats) -> float:
        """Squared, in standard errors."""
        step = (point - self.expansion.point)[1:]
        return abs(float(step @ np.asarray(self.total.observed)[1:, 1:] @ step))

    def sets_at(self, point: Floats) -> RiskSets:
        if self.rows is not None:
            return self.rows.all_sets(point)
        sets, step = (
            self.expansion.sets,
            self.expansion.layout.to_slots(point - self.expansion.point),
        )
        bend = min(self.distance(point) / (2 * sets.weights.sum()), 1)
        return sets.moved(step, np.full(len(sets.cells), math.exp(bend)))

    def timed(self, point: Floats) -> tuple[list[Floats], list[Floats]]:
        """As `RiskRows.timed`, of all rows."""
        own, rows, step = self.expansion, self.rows, point - self.expansion.point
        if rows is not None and rows.is_whole:
            return rows.timed(point)
        scores = [own.score(k) for k in range(2)]
        gaps = [rows.information(k) if rows else own.information(k)[0] for k in range(3)]
        if rows is None:
            return [x - gap @ step for x, gap in zip(scores, gaps, strict=False)], gaps
        (before, bends), (after, informations) = rows.timed(own.point), rows.timed(point)
        gaps = [a - b for a, b in zip(gaps, bends, strict=True)]
        scores = [scores[k] + after[k] - before[k] - gaps[k] @ step for k in range(2)]
        return scores, [a + b for a, b in zip(gaps, informations, strict=True)]


def with_findings(
    setup: Setup, outcome: Outcome, known: Sequence[Expanded], counts: Counts
) -> Outcome:
    estimate = without_aliased(setup, outcome, outcome.estimate).copy()
    users = setup.centring.coefficients(estimate)
    near, columns, point = min(
        _holding(setup.design, users, known), key=lambda x: x[0].distance(x[2])
    )
    sets, events = near.sets_at(point), near.expansion.sets.weights.sum()
    slopes = np.append(0, point[1:])
    spread = math.sqrt(abs(slopes @ near.total.observed @ slopes) / events)

    tests: tuple[Statistic, ...] = ()
    if outcome.penalised is None:
        free = np.ones(setup.design.size, bool)
        free[[0, *outcome.aliased.columns, *outcome.separation.columns]] = False
        if outcome.shaped is not None:  # those are taken as known
            free &= ~(outcome.shaped.is_smooth | outcome.shaped.is_bound)
        gradient = Centring.of(near.design).inverse().gradient
        scores, informations = near.timed(point)
        scores = [gradient(x)[columns] for x in scores]
        informations = [np.pad(x[1:, 1:], (1, 0)) for x in informations]  # the intercept has none
        informations = [gradient(gradient(x).T)[np.ix_(columns, columns)] for x in informations]
        tests = tuple(proportionality_tests(setup.design, free, scores, informations))

    # The saved coefficients have no intercept, so the baseline takes it over.
    baseline = _baseline(near.expansion, sets, near.expansion.grid.shift - users[0], spread or 1.0)
    estimate[0] -= users[0]
    error, notices = coarseness(setup, near.expansion, spread)
    findings = Findings(tests, *curves_and_tests(setup, counts), error)
    if (own := outcome.penalised) is not None:  # the intercept is no coefficient
        path = tuple(each._replace(df=each.df - 1) for each in own.path)
        outcome = replace(outcome, penalised=own._replace(df=own.df - 1, path=path))
    return replace(
        outcome,
        estimate=estimate,
        accuracy=outcome.accuracy if near.rows else _with_roughness(outcome, near, point),
        exact=outcome.exact and error <= EXACT_SHARE * MOST_DISTANCE,
        notices=(*outcome.notices, *notices),
        baseline=baseline,
        findings=findings,
    )


def _holding(
    design: Design, users: Floats, known: Sequence[Expanded]
) -> Iterator[tuple[Expanded, list[int], Floats]]:
    """The expansions of models that hold this one, with its columns and its estimate in each."""
    for each in (x for x in known if x.expansion.sums.timed):
        places = {name: j for j, name in enumerate(each.design.names)}
        if places.keys() >= {*design.names}:
            point, columns = np.zeros(len(places)), [places[name] for name in design.names]
            point[columns] = users
            yield each, columns, Centring.of(each.design).inverse().coefficients(point)


def _baseline(expansion: RiskExpansion, sets: RiskSets, centre: float, spread: float) -> Baseline:
    """A last step of nothing marks the end of each stratum's follow-up."""
    grid, left = expansion.grid, expansion.table.keys.astype(np.int64) // KINDS
    ends = left[np.diff(left // grid.places, append=-1) != 0]
    ends += grid.is_gap(ends) & (ends % grid.places < grid.places - 1)
    cells = np.union1d(sets.cells[sets.weights > 0], ends)
    steps, own = np.zeros((2, len(cells))), sets.hazards()
    both = np.nan_to_num(np.hstack([own.rises, own.discounts]), posinf=1e300)
    steps[:, np.isin(cells, sets.cells)] = both[np.isin(sets.cells, cells)].T
    strata, places = np.divmod(cells, grid.places)
    cumulative = np.minimum(running_sums(steps[0], strata), 1e300)
    kept = (np.arange(len(cells)) % (len(cells) // _STEPS + 1) == 0) | np.isin(cells, ends)
    arrays = 1.0 * strata, grid.times[places], cumulative, steps[1] * ~grid.is_gap(cells)
    strata_kept, times, cumulative, discounts = (each[kept] for each in arrays)
    return Baseline(strata_kept, times, cumulative, discounts, centre, spread)


def _with_roughness(outcome: Outcome, near: Expanded, point: Floats) -> Accuracy:
    """With no rows to mend the information, its error is judged by what its last part changed."""
    found, accuracy = np.asarray(near.total.observed), outcome.accuracy
    changes = np.abs(near.expansion.information(most=2)[0] - found).diagonal()[1:]
    sizes = np.asarray(near.expansion.sums.observed).diagonal()[1:]
    rough = float(
        np.nan_to_num(changes / np.maximum(found.diagonal()[1:], 1e-8 * sizes)).max(initial=0)
    )
    distances = np.hypot(accuracy.distances, rough * math.sqrt(near.distance(point)))
    return replace(
        accuracy, distances=distances, std_errors=np.hypot(accuracy.std_errors, rough / 2)
    )
