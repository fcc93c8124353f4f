"""Fits hard tables under every family, and the flights, and counts those silently off."""

import argparse
import multiprocessing
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.document import publish, table
from benchmarks.honesty import choices, cox, groups, outcomes, smooths, trials, without_rows
from benchmarks.honesty.analyses import ANALYSES
from benchmarks.honesty.tables import FLIGHTS, MODELS, TROUBLES
from benchmarks.honesty.trials import EXACT, KINDS, Trial

_MODELS = {"outcomes": outcomes, "cox": cox, "smooths": smooths, "groups": groups}


def summary(found: dict[str, list[Trial]], goal: str) -> str:
    rows: list[list[Any]] = []
    for name in sorted(found.keys() - {EXACT}):
        own = found[name]
        right = sum(each.worst <= 1 and not each.warned for each in own)
        silent = [sum(kind in each.silent_misses for each in own) for kind in KINDS]
        ratio = np.nanmedian([x.reported / x.distance for x in own if 0 < x.distance < np.inf])
        counts = (
            len(own),
            right,
            sum(each.warned for each in own),
            sum(each.worst > 1 for each in own),
        )
        median = np.median([each.distance for each in own])
        rows.append([name, *counts, " / ".join(map(str, silent)), f"{median:.2g}", f"{ratio:.1f}"])
    header = ["Fits of", "Number", "Right and unwarned", "Warned", "Off"]
    header += [
        f"Off and unwarned: {' / '.join(KINDS)}",
        "Median distance (SE)",
        "Median reported / true",
    ]
    exact = found[EXACT]
    rounds = [each.rounds for each in exact if each.exact and each.worst < 0.01]
    wrong = sum(each.exact and each.worst >= 0.01 for each in exact)
    return (
        f"{table(header, rows)}\n\nWith `--max-rounds 25`, {len(rounds)} of {len(exact)} fits "
        f"reached the {goal} and said so, in a median of {np.median(rounds):g} rounds and at most "
        f"{max(rounds)}.\n{wrong} said so elsewhere, and "
        f"{sum(not each.exact for each in exact)} did not claim to."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.honesty", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="for each hard table")
    parser.add_argument("--first-seed", type=int, default=0, help="which also makes the tables")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    ways = parser.add_mutually_exclusive_group()
    ways.add_argument("--without-rows", action="store_true", help="with --sampling none")
    ways.add_argument("--choices", action="store_true", help="with --penalty and --select")
    families = parser.add_mutually_exclusive_group()
    for name, own in _MODELS.items():
        families.add_argument(
            f"--{name}", action="store_const", const=name, dest="models", help=own.__doc__
        )
    parser.add_argument("--write", action="store_true", help="update the docs")
    options, console = parser.parse_args(), Console(stderr=True)
    seeds, found = range(options.first_seed, options.first_seed + options.seeds), defaultdict(list)
    way = without_rows if options.without_rows else choices if options.choices else trials
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        if options.models:
            models = _MODELS[options.models]
            each_case = models.with_no_rows if options.without_rows else models.with_rows
            jobs = {str(x): pool.submit(each_case, seeds, x) for x in models.CASES}
        else:
            kinds = (way.of_hard_table, MODELS), (way.of_analysis, ANALYSES)
            jobs = {
                str(x): pool.submit(run, seeds, x)
                for run, own in kinds
                for x in product(TROUBLES, own)
            }
            jobs |= {x[0]: pool.submit(way.of_flights, seeds, k) for k, x in enumerate(FLIGHTS)}
        for name, job in track(jobs.items(), console=console, transient=True):
            for group, own in job.result().items():
                found[group] += own
                for each in own:
                    if each.silent_misses or (
                        group == EXACT and not (each.exact and each.worst < 0.01)
                    ):
                        console.print(name, group, each, markup=False)
    place, goal = ("choices", "exact answer") if options.choices else ("honesty", "MLE")
    figures = without_rows.summary(found) if options.without_rows else summary(found, goal)
    place = "without-rows" if options.without_rows else place
    place += f"-{options.models}" * bool(options.models)
    publish("accuracy.md", place, figures, options.write)


if __name__ == "__main__":
    main()
