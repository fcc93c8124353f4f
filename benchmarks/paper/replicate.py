"""Runs replications over processes, and keeps them on disk so that a long run can resume."""

import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.paper.simulations import Cell, Floats

Results = dict[Cell, Floats]  # replications on the first axis


def replicate(
    simulate: Callable[..., dict[Cell, Floats]],
    arguments: tuple[object, ...],
    count: int,
    folder: Path,
    processes: int,
) -> Results:
    name = "-".join([simulate.__name__, *(str(a) for a in arguments if isinstance(a, str | int))])
    path = folder / f"{name}.jsonl"
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    done = [json.loads(line) for line in lines if line.endswith("\n")]
    if len(done) < count:
        folder.mkdir(parents=True, exist_ok=True)
        pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"))
        with pool, path.open("w", buffering=1) as saved:
            saved.writelines(lines[: len(done)])
            results = pool.map(partial(simulate, *arguments), range(len(done), count))
            for result in track(results, name, count - len(done), console=Console(stderr=True)):
                done.append([[*cell, values.tolist()] for cell, values in result.items()])
                saved.write(json.dumps(done[-1]) + "\n")
    return {
        Cell(*row[:-1]): np.array([each[i][-1] for each in done[:count]], float)
        for i, row in enumerate(done[0])
    }
