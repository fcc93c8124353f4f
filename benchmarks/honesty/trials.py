"""Holds a fit to the one on all rows, for which the whole table is the pilot."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pilotglm
from benchmarks.honesty.analyses import ANALYSES, hard_analysis
from benchmarks.honesty.tables import Problem, flights_problem, hard_problem
from pilotglm.formula.smooths import SmoothTerm, smooths_of
from pilotglm.results.record import Record
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import covariance_among, dense

DOUBTS = {
    "inexact",
    "pilot-missed",
    "rough-errors",
    "not-converged",
    "test-inexact",
    "close-call",
    "local-maximum",
    "coarse-times",
    "rough-laplace",
}
KINDS = ("estimates", "errors", "dispersion", "tests")
EXACT = "exact mode"
_BAD_PILOTS = (200, 400, 800, 1_500, 3_000)


class Trial(NamedTuple):
    gaps: dict[str, float]  # by kind, as multiples of the limit at which a fit should warn
    warned: bool  # or refused
    reported: float = np.nan  # `mle_distance`
    rounds: int = 0
    exact: bool = False  # by its own account
    limit: float = 0.2  # on the estimates, in standard errors

    @property
    def distance(self) -> float:
        return self.limit * self.gaps["estimates"]

    @property
    def worst(self) -> float:
        return max(self.gaps.values())

    @property
    def silent_misses(self) -> list[str]:
        return [kind for kind, gap in self.gaps.items() if gap > 1 and not self.warned]


def fitted(problem: Problem, **options: Any) -> pilotglm.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)
        return pilotglm.fit(problem.formula, data=problem.shards, **problem.options, **options)


def on_all_rows(problem: Problem) -> pilotglm.Fit:
    return fitted(problem, pilot_fraction=1, max_rounds=50)


def _estimates(fit: pilotglm.Fit) -> Floats:
    """With their standard errors. The last is 1 / theta, whose error is NaN unless estimated."""
    alpha, record = 1 / (fit.theta or np.inf), fit._record
    found = np.array([[*fit.coefficients.values()], [*fit.std_errors.values()]])
    curves = [_curve(record, each) for each in smooths_of(record.design)]
    if curves:  # they stand for their coefficients
        columns = np.concatenate([each.columns for each in smooths_of(record.design)])
        found = np.hstack([found[:, ~np.isin(record.design.shown, columns)], *curves])
    for each in fit.random_effects:  # about the error of a spread among well-known effects
        found = np.column_stack(
            [found, each.std_dev * np.array([1, (2 * len(each.levels)) ** -0.5])]
        )
    return np.column_stack([found, [alpha, (fit.theta_std_error or np.nan) * alpha**2]])


def _curve(record: Record, smooth: SmoothTerm) -> Floats:
    rows = smooth.at(smooth.grid(17))
    variances = np.sum(rows @ dense(covariance_among(record.covariance, smooth.columns)) * rows, 1)
    errors = np.sqrt(np.where(variances > 1e-6 * variances.max(), variances, np.nan))
    return np.array([rows @ record.centred_estimate[smooth.columns], errors])


def trial(problem: Problem, truth: pilotglm.Fit, limit: float = 0.2, **options: Any) -> Trial:
    try:
        fit = fitted(problem, **options)
    except pilotglm.DataError:
        return Trial(dict.fromkeys(KINDS, np.inf), warned=True)
    ours, theirs = map(_estimates, (fit, truth))
    ours[1, -1] = ours[1, -1] if np.isfinite(ours[1, -1]) else theirs[1, -1]  # it found no theta
    known = np.isfinite(theirs[1])
    ours, theirs = ours[:, known], theirs[:, known]
    statistics, true = (np.array([t.statistic for t in x.tests], float) for x in (fit, truth))
    gaps = [
        (ours[0] - theirs[0]) / theirs[1] / limit,
        (ours[1] / theirs[1] - 1) / 0.02,
        (np.array([fit.dispersion], float) / truth.dispersion - 1) / 0.02,
        ((statistics - true) / (0.5 + 0.01 * true))[np.isfinite(true)],
    ]
    worst = [float(np.nan_to_num(np.abs(each), nan=np.inf).max(initial=0)) for each in gaps]
    warned = any(each.code in DOUBTS for each in fit.warnings)
    by_kind = dict(zip(KINDS, worst, strict=True))
    return Trial(by_kind, warned, fit.mle_distance or np.nan, fit.rounds, fit.exact, limit)


def of_hard_table(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    problem = hard_problem(*case, seed=seeds.start)
    problem.options["threads"] = 1
    run = partial(trial, problem, truth := on_all_rows(problem))
    group = "Hard tables"
    if any(each.code == "boundary" for each in truth.warnings):
        group = "Hard tables, maximum on a bound"
    return {
        group: [run(seed=seed) for seed in seeds],
        "Hard tables, simple pilot": [run(seed=seeds.start, sampling="simple")],
        EXACT: [run(seed=seeds.start, max_rounds=25)],
    }


def of_analysis(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    problem = hard_analysis(*case, seed=seeds.start)
    problem.options["threads"] = 1
    run = partial(trial, problem, on_all_rows(problem))
    return {
        f"Hard tables, with {ANALYSES[case[1]][0]}": [run(seed=seed) for seed in seeds],
        EXACT: [run(seed=seeds.start, max_rounds=25)],
    }


def of_flights(seeds: range, number: int) -> dict[str, list[Trial]]:
    problem = flights_problem(number)
    run = partial(trial, problem, on_all_rows(problem), threads=1)
    more = range(seeds.start, seeds.start + len(_BAD_PILOTS) * len(seeds))
    sizes = (_BAD_PILOTS[seed % len(_BAD_PILOTS)] for seed in more)
    return {
        "Flights": [run(seed=seed) for seed in more],
        "Flights, simple pilots of 200 to 3,000": [
            run(seed=seed, sampling="simple", pilot_size=size)
            for seed, size in zip(more, sizes, strict=True)
        ],
        EXACT: [run(seed=seeds.start, max_rounds=25)],
    }
