"""Rounds over a slow link: a loopback relay that adds 100 ms to every round trip."""

from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.relays import relays
from benchmarks.speed.workloads import NARROW, Workload
from pilotglm.demo.processes import running_workers

_ONE_WAY_SECONDS = 0.05
_METHODS: dict[str, dict[str, Any]] = {
    "two rounds": {},
    "`--max-rounds 25`": {"max_rounds": 25},
    # With the least pilot, so that it does not pay for rows that it has no use for.
    "Newton from zero slopes": {"method": "global", "sampling": "simple", "pilot_size": 200},
}


def slow_links(folder: Path, write: bool) -> str:
    rows = []
    for workload in (Workload("small", 1_000_000), NARROW):
        with running_workers(
            [[file, "--threads", 1] for file in workload.files(folder)]
        ) as workers:
            exact = measure.fit(workload, workers, max_rounds=25)
            with relays([each.address for each in workers], _ONE_WAY_SECONDS) as relayed:
                for name, options in _METHODS.items():
                    runs = (
                        measure.timed(partial(measure.fit, workload, relayed, **options))
                        for _ in range(3)
                    )
                    seconds, fit = min(runs, key=lambda run: run[0])
                    gap = measure.distance(fit.coefficients, exact)
                    rows.append(
                        [
                            f"{workload.rows // 10**6}M",
                            name,
                            fit.rounds,
                            f"{seconds:.2f}",
                            f"{gap:.1g}",
                        ]
                    )
    return table(["Rows", "Method", "Rounds", "Seconds", "Distance from the MLE (SE)"], rows)
