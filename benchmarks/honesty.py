"""Does a fit that is far from the MLE always say so, and a good one rarely?

Fits five models to the flights, sharded by month, with deliberately bad pilots and with defaults.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from rich.console import Console
from rich.progress import track

import pilotglm
from benchmarks.document import publish, table
from pilotglm.demo.flights import read_flights

DOUBTS = {"inexact", "pilot-missed", "not-converged"}
MODELS: list[dict[str, Any]] = [
    {
        "formula": "I(arr_delay > 0) ~ dep_time + sched_arr_time + air_time + distance",
        "family": "binomial",
    },
    {
        "formula": "I(arr_delay > 0) ~ dep_time + distance + carrier + origin + C(month)",
        "family": "binomial",
    },
    {
        "formula": "I(arr_delay > 120) ~ sched_dep_time + distance + origin",
        "family": "binomial",
        "link": "probit",
    },
    {"formula": "I(abs(arr_delay)) ~ dep_delay + origin", "family": "quasipoisson"},
    {"formula": "air_time ~ log(distance) + origin + C(month)", "family": "gamma", "link": "log"},
]


class Trial(NamedTuple):
    distance: float  # of the worst coefficient from the MLE, in the MLE's standard errors
    reported: float
    warned: bool


def trials(bad: bool, count: int, show: Callable[[range], Iterable[int]] = iter) -> list[Trial]:
    flights = read_flights().sort_by("month").combine_chunks()
    for name in ("carrier", "origin"):  # once, rather than in every fit
        flights = flights.set_column(
            flights.column_names.index(name), name, flights[name].dictionary_encode()
        )
    step = -(-len(flights) // 4)
    shards = [flights.slice(start, step) for start in range(0, len(flights), step)]
    exact = [_fit(model, shards, max_rounds=25) for model in MODELS]
    sizes, found = np.random.default_rng(0).uniform(np.log(200), np.log(3_000), count), []
    for seed in show(range(count)):
        pilot = {"sampling": "simple", "pilot_size": round(np.exp(sizes[seed]))} if bad else {}
        fit, truth = (
            _fit(MODELS[seed % len(MODELS)], shards, seed=seed, **pilot),
            exact[seed % len(MODELS)],
        )
        gaps = [
            abs(value - truth.coefficients[k]) / truth.std_errors[k]
            for k, value in fit.coefficients.items()
        ]
        warned = any(each.code in DOUBTS for each in fit.warnings)
        found.append(
            Trial(
                float(np.max(np.nan_to_num(gaps, nan=np.inf))), fit.mle_distance or np.nan, warned
            )
        )
    return found


def _fit(model: dict[str, Any], shards: list[pa.Table], **options: Any) -> pilotglm.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)
        return pilotglm.fit(data=shards, **model, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500, help="of each kind")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options, rows = parser.parse_args(), []
    show = partial(track, console=Console(stderr=True), transient=True)
    for bad, name in ((True, "Simple, of 200 to 3,000 rows"), (False, "Default")):
        distance, reported, flags = np.transpose(trials(bad, options.fits, show))
        warned, far = flags == 1, distance > 1
        worst, ratio = distance[~warned].max(initial=0), np.nanmedian(reported / distance)
        counts = [options.fits, warned.sum(), far.sum(), (far & ~warned).sum()]
        rows.append([name, *counts, f"{worst:.2f}", f"{np.median(distance):.2g}", f"{ratio:.1f}"])
    header = ["Pilots", "Fits", "Warned", "Over 1 SE from the MLE", "Of those, unwarned"]
    header += ["Worst unwarned (SE)", "Median distance (SE)", "Median reported / true"]
    publish("method.md", "honesty", table(header, rows), options.write)


if __name__ == "__main__":
    main()
