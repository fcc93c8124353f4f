"""Hard tables for Cox's model: the GLMs' troubles and its own, under each kind of time."""

from collections import defaultdict
from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.honesty import tables, without_rows
from benchmarks.honesty.tables import Problem, cut
from benchmarks.honesty.trials import EXACT, Trial, on_all_rows, trial

_OWN_TROUBLES = (
    "shards split by follow-up",
    "99.9% censoring",
    "a stratum in one shard",
    "many strata",
    "every time tied",
    "a nearly empty late risk set",
    "late entry",
    "few clusters",
)
TROUBLES = (*tables.TROUBLES, *_OWN_TROUBLES)
# How many values the times can have below their median, and the rule for ties.
TIMES = {
    "continuous": (0, "efron"),
    "days": (300, "efron"),
    "minutes": (20_000, "efron"),
    "minutes, Breslow": (20_000, "breslow"),
}
CASES = [(trouble, times) for trouble in TROUBLES for times in TIMES if times != "minutes"]


def hard_problem(trouble: str, kind: str, seed: int = 0, count: int = 200_000) -> Problem:
    rng, (steps, ties) = np.random.default_rng(seed), TIMES[kind]
    rows = tables.TROUBLES.get(trouble, tables.TROUBLES["none"])(rng, count)
    columns, terms, options = dict(rows.columns), rows.terms, dict(rows.options)
    signal = rows.signal * (3 if trouble == "a nearly empty late risk set" else 0.5)
    if trouble == "a stratum in one shard":
        columns["s"] = np.where(
            np.arange(count) >= count - count // 100, 2, rng.integers(2, size=count)
        )
    if trouble == "many strata":
        columns["s"] = rng.integers(count // 100, size=count)
    if "s" in columns:
        signal, terms = signal + np.sin(columns["s"]), f"{terms} + strata(s)"
    if trouble == "few clusters":
        columns["id"], options["cluster"] = rng.integers(40, size=count), "id"
    times = (rng.exponential(size=count) * np.exp(-signal)) ** 0.8
    ends = np.quantile(times, 0.001 if trouble == "99.9% censoring" else 0.7) * np.minimum(
        rng.uniform(0.3, 2, count),
        1.5,  # many leave at once, when the study ends
    )
    if trouble == "a nearly empty late risk set":
        ends = np.full(count, np.inf)
    columns["event"], times = times <= ends, np.minimum(times, ends)
    times = np.ceil(times / np.median(times) * steps) if steps else times
    columns["t"] = np.ones(count) if trouble == "every time tied" else times
    response = "Surv(t, event)"
    if trouble == "late entry":  # on the scale of age
        ages = np.median(times) * rng.uniform(0, 5, count)
        columns["age"], response = np.floor(ages) if steps else ages, "Surv(age, age + t, event)"
    table = pa.table(columns)
    table = table.sort_by("t") if trouble == "shards split by follow-up" else table
    options |= {"family": "cox", "ties": ties, "tests": ["idle", "a"], "threads": 1}
    return Problem(f"{response} ~ {terms}", cut(table), options)


def with_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    run = partial(trial, problem := hard_problem(*case, seeds.start), on_all_rows(problem))
    group = case[0].capitalize() if case[0] in _OWN_TROUBLES else "The troubles of the other models"
    return {group: [run(seed=x) for x in seeds], EXACT: [run(seed=seeds.start, max_rounds=25)]}


def with_no_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    found = defaultdict(list)
    for problem in (hard_problem(*case, seed, 20_000) for seed in seeds):
        for name, own in without_rows.of_problems("Hard tables", [problem]).items():
            found[name] += own
    return found
