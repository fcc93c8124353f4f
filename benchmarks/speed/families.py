"""Every family and link beside the logit, on the same columns."""

import functools
import statistics
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import Workload
from pilotglm_common.model.links import LINKS

_RUNS = 5
_FAMILIES = {  # each with its response
    "binomial": ("y", {}),
    "gaussian": ("amount", {}),
    "poisson": ("count", {}),
    "negative-binomial": ("count", {"theta": 2}),
    "gamma": ("amount", {}),
    "inverse-gaussian": ("amount", {}),
    "tweedie": ("loss", {"power": 1.5}),
}


class Gentle(Workload):
    """With a response of each kind, and effects so small that no link nears its bound."""

    def _rows(self, start: int, stop: int) -> pa.Table:
        rows, rng = super()._rows(start, stop), np.random.default_rng([start, 1])
        mean = np.exp(0.05 * (rows["x0"].to_numpy() - rows["x1"].to_numpy()))
        count = rng.poisson(2 * mean * rng.gamma(2, 0.5, len(mean)))
        responses = {
            "y": (rng.random(len(mean)) < 0.3 * mean).astype(np.int8),
            "amount": rng.gamma(2, mean),
            "count": count,
            "loss": rng.gamma(count, 0.5),
        }
        return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **responses})


_TABLES = Gentle("gentle-narrow", 10_000_000), Gentle("gentle-wide", 500_000, 100)


def against_logit(folder: Path, write: bool) -> str:
    found = [_ratios(workload, workload.files(folder)) for workload in _TABLES]

    def cell(case: tuple[str, str]) -> str:
        return " / ".join(f"{own[case]:.2f}" for own in found if case in own)

    return table(["Family", *LINKS], [[x, *(cell((x, link)) for link in LINKS)] for x in _FAMILIES])


def _ratios(workload: Workload, files: list[str]) -> dict[tuple[str, str], float]:
    fit = functools.partial(measure.fit, workload, data=files)
    ratios = {}
    for family, (response, more) in _FAMILIES.items():
        formula = workload.formula.replace("y", response)
        for link in (
            k for k, x in LINKS.items() if (x.tails if family == "binomial" else x.slopes)
        ):
            own = functools.partial(fit, formula=formula, family=family, link=link, **more)
            # In turns, so that both meet the same noise.
            pairs = (measure.timed(own)[0] / measure.timed(fit)[0] for _ in range(_RUNS))
            ratios[family, link] = statistics.median(pairs)
    return ratios
