"""A worker's peak memory against its budget."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import FACTORS, LEVELS, NARROW, SEVERITY, TWEEDIE, WIDE, Workload
from pilotglm.demo.processes import running_workers

_ONE_GROUP = Workload("one-row-group", 20_000_000, shards=1, row_group=20_000_000)
_SMALL_GROUPS = Workload("small-row-groups", 20_000_000, shards=1, row_group=5_000)
_CASES = [  # workload, --memory in MiB, fits at once
    (NARROW, 256, 1),
    (_SMALL_GROUPS, 256, 1),
    (_ONE_GROUP, 256, 1),
    (_ONE_GROUP, 64, 1),
    (WIDE, 64, 1),
    (WIDE, 256, 1),
    (WIDE, 1024, 1),
    (NARROW, 256, 16),
    (WIDE, 256, 4),
    (FACTORS, 64, 16),
    (TWEEDIE, 256, 1),
    (SEVERITY, 256, 1),
    (LEVELS, 256, 1),
]


def peaks(folder: Path, write: bool) -> str:
    rows = []
    for workload, budget, together in _CASES:
        arguments = [*workload.files(folder), "--memory", f"{budget}MiB"]
        with running_workers([arguments]) as workers, ThreadPoolExecutor(together) as pool:
            calls = [pool.submit(measure.fit, workload, workers) for _ in range(max(together, 2))]
            answers = {tuple(call.result().coefficients.values()) for call in calls}
            peak = measure.peak_of(workers[0])
        if len(answers) != 1:
            raise SystemExit(f"Fits of {workload.name} gave different answers.")
        rows.append(
            [
                workload.name,
                f"{workload.row_group:,}",
                together,
                budget,
                f"{peak:.0f}",
                f"{peak - budget:.0f}",
            ]
        )
    header = [
        "Shard",
        "Rows a row group",
        "Fits at once",
        "`--memory` (MiB)",
        "Peak (MiB)",
        "Above `--memory`",
    ]
    return table(header, rows)
