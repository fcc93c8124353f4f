"""The same tables under penalties and selection, each held to its own fit on all rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import pilotglm
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.tables import Problem, flights_problem, hard_problem
from benchmarks.honesty.trials import DOUBTS, EXACT, KINDS, Trial, fitted, on_all_rows, trial

_IDLE = 4  # columns of noise, for selection to drop
_SHARES = {1.0: 0.03, 0.5: 0.002, 0.0: 0.3}  # by L1 ratio, of the lasso's largest penalty
_SLOW = [("34 columns", x) for x in ("gaussian, log", "poisson, identity", "inverse-gaussian")]


def of_hard_table(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    if case in _SLOW:  # each takes over a quarter of an hour
        return {}
    return _of_problem(seeds, with_noise(hard_problem(*case, seed=seeds.start), seeds.start))


def of_analysis(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    return _of_problem(seeds, with_noise(hard_analysis(*case, seed=seeds.start), seeds.start))


def of_flights(seeds: range, number: int) -> dict[str, list[Trial]]:
    return _of_problem(seeds, flights_problem(number))


def with_noise(problem: Problem, seed: int) -> Problem:
    rng, shards = np.random.default_rng([seed, 1]), problem.shards
    for j in range(_IDLE):
        shards = [each.append_column(f"z{j}", [rng.exponential(size=len(each))]) for each in shards]
    formula = problem.formula + "".join(f" + z{j}" for j in range(_IDLE))
    return Problem(formula, shards, problem.options)


def _of_problem(seeds: range, whole: Problem) -> dict[str, list[Trial]]:
    found: dict[str, list[Trial]] = {EXACT: []}
    whole = whole._replace(options={**whole.options, "tests": [], "anova": False, "threads": 1})
    plain = {k: x for k, x in whole.options.items() if k not in ("cov", "cluster")}
    unpenalised = on_all_rows(whole._replace(options=plain))
    is_bound = any(each.code == "boundary" for each in unpenalised.warnings)
    for name, options in _choices(whole, plain):
        truth = on_all_rows(problem := whole._replace(options=options))
        group = found.setdefault("Any, where the MLE is on a bound" if is_bound else name, [])
        for seed, rounds in [*((seed, 2) for seed in seeds), (seeds.start, 25)]:
            own = _trial(problem, truth, unpenalised, seed=seed, max_rounds=rounds)
            (group if rounds == 2 else found[EXACT]).append(own)
    return found


def _choices(whole: Problem, plain: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    yield "`--select aic`", {**whole.options, "select": "aic"}
    top = fitted(whole._replace(options=plain), penalty="bic").path[0].penalty
    for ratio, share in _SHARES.items():
        yield "`--penalty L`", {**plain, "penalty": share * top, "l1_ratio": ratio}
    yield "`--penalty bic`", {**plain, "penalty": "bic"}


def _trial(problem: Problem, truth: pilotglm.Fit, plain: pilotglm.Fit, **options: Any) -> Trial:
    """A penalised fit's distance is in the standard errors of the plain one."""
    try:
        fit = fitted(problem, **options)
    except pilotglm.DataError:
        return Trial(dict.fromkeys(KINDS, np.inf), warned=True)
    if truth.penalty is None and fit.formula == truth.formula:
        return trial(problem, truth, **options)
    gaps = dict.fromkeys(KINDS, 0.0)
    moves = [
        abs(fit.coefficients.get(k, 0) - truth.coefficients.get(k, 0)) for k in plain.coefficients
    ]
    gaps["estimates"] = float(np.nanmax(np.divide(moves, [*plain.std_errors.values()]))) / 0.2
    gaps["dispersion"] = abs((fit.dispersion or 0) / (truth.dispersion or 1) - 1) / 0.02
    warned = any(each.code in DOUBTS for each in fit.warnings)
    return Trial(gaps, warned, fit.mle_distance or np.nan, fit.rounds, fit.exact)
