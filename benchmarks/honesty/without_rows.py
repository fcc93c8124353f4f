"""The same tables under `--sampling none`, where a fit must warn from 0.05 standard errors on."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.document import table
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.tables import Problem, flights_problem, hard_problem
from benchmarks.honesty.trials import EXACT, KINDS, Trial, on_all_rows, trial

LIMIT = 0.05
_ROUNDS = (2, 3, 5)
_ROWS = 50_000  # with fewer, a step of one standard error moves each row further
# In place of the splines whose knots need quantiles or extremes.
_KNOTS = {
    "ns(a, df = 8)": "ns(a, knots = c(-1, -0.4, 0.4, 1), Boundary.knots = c(-3, 3))",
    "bs(a, knots = c(-2.8, 0, 3))": "bs(a, knots = c(-2.8, 0, 3), Boundary.knots = c(-5, 5))",
}


def of_hard_table(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    return of_problems("Hard tables", (hard_problem(*case, seed, _ROWS) for seed in seeds))


def of_analysis(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    problems = (with_knots(hard_analysis(*case, seed, _ROWS)) for seed in seeds)
    return of_problems("Hard tables, with splines, θ, clusters or --anova", problems)


def of_flights(_: range, number: int) -> dict[str, list[Trial]]:
    return of_problems("Flights", [flights_problem(number)])


def summary(found: dict[str, list[Trial]]) -> str:
    rows: list[list[Any]] = []
    for key in sorted(found.keys() - {EXACT}):
        trials, distances = found[key], np.array([each.distance for each in found[key]])
        silent = [sum(kind in each.silent_misses for each in trials) for kind in KINDS]
        warned, off = sum(x.warned for x in trials), sum(x.worst > 1 for x in trials)
        near = [int((distances < limit).sum()) for limit in (LIMIT, 0.01)]
        rows.append(
            [*key.split("\n"), len(trials), *near, warned, off, " / ".join(map(str, silent))]
        )
    header = ["Fits of", "Rounds", "Number", "Within 0.05 SE", "Within 0.01", "Warned", "Off"]
    exact = found[EXACT]
    rounds = [each.rounds for each in exact if each.exact and each.worst < 0.04]
    return (
        f"{table([*header, 'Off and unwarned: ' + ' / '.join(KINDS)], rows)}\n\nWith "
        f"`--max-rounds 25`, {len(rounds)} of {len(exact)} fits reached the MLE and said so, in a "
        f"median of {np.median(rounds):g} rounds.\n{sum(x.exact for x in exact) - len(rounds)} "
        f"said so elsewhere, and {sum(not x.exact for x in exact)} ran out of rounds, of which "
        f"{sum(bool(x.silent_misses) for x in exact if not x.exact)} were off and unwarned."
    )


def of_problems(group: str, problems: Iterable[Problem]) -> dict[str, list[Trial]]:
    found = defaultdict(list)
    for problem in problems:
        problem = problem._replace(options={**problem.options, "threads": 1})
        truth = on_all_rows(problem)
        is_bound = any(each.code == "boundary" for each in truth.warnings)
        for rounds in (*_ROUNDS, 25):
            name = "Maximum on a bound" if is_bound else group
            own = trial(problem, truth, LIMIT, sampling="none", max_rounds=rounds)
            found[EXACT if rounds == 25 else f"{name}\n{rounds}"].append(own)
    return found


def with_knots(problem: Problem) -> Problem:
    formula, tests = problem.formula, problem.options["tests"]
    for old, new in _KNOTS.items():
        formula, tests = formula.replace(old, new), [each.replace(old, new) for each in tests]
    return problem._replace(formula=formula, options={**problem.options, "tests": tests})
