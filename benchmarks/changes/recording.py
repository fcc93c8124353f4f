"""Runs one case, and keeps each fit's JSON with the requests that a shard was sent."""

import contextlib
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import pyarrow.parquet as pq

import pilotglm
from benchmarks.changes.cases import Case, changed
from benchmarks.honesty.tables import Problem
from pilotglm.demo.processes import running_workers
from pilotglm_common.messages import DerivativeRequest
from pilotglm_worker.worker import Worker
from tests.sites import by_files

Snapshot = dict[str, Any]
_LEFT_OUT = ("covariance", "centred", "communication", "seconds", "path")


def recorded(case: Case, pattern: str) -> dict[str, Snapshot]:
    ways = {f"{case.name}; {name}": options for name, options in case.ways.items()}
    if not (wanted := [name for name in ways if re.search(pattern, name)]):
        return {}
    problem = case.problem()
    return {name: snapshot(changed(problem, ways[name])) for name in wanted}


def snapshot(problem: Problem) -> Snapshot:
    began = time.process_time()
    with _listening() as requests, warnings.catch_warnings():
        warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)
        try:
            found = {k: x for k, x in _fitted(problem).to_dict().items() if k not in _LEFT_OUT}
        except Exception as error:  # a crash is a change to report, like any other
            found = {"error": f"{type(error).__name__}: {error}"}
    return {**found, "requests": requests, "seconds": time.process_time() - began}


def _fitted(problem: Problem) -> pilotglm.Fit:
    options = dict(problem.options)
    if (transport := options.pop("transport", None)) is None:
        return pilotglm.fit(problem.formula, data=problem.shards, **options)
    with tempfile.TemporaryDirectory() as folder:
        sites = {f"site{k}": Path(folder, f"{k}.parquet") for k in range(len(problem.shards))}
        for shard, path in zip(problem.shards, sites.values(), strict=True):
            pq.write_table(shard, path)
        if transport == "exchange":
            return by_files(problem.formula, Path(folder, "exchange"), sites, 1, **options)
        with running_workers([[str(path)] for path in sites.values()]) as workers:
            return pilotglm.fit(problem.formula, workers=[x.address for x in workers], **options)


@contextlib.contextmanager
def _listening() -> Iterator[list[dict[str, Any]]]:
    """To the derivative requests that reach the first shard in this process."""
    requests: list[dict[str, Any]] = []
    answer, shards = Worker.compute_derivatives, list[str]()

    def noted(worker: Worker, request: DerivativeRequest, *rest: Any) -> Any:
        shards.append(worker.shard.name)
        if shards[-1] == shards[0]:
            shape = [(x.terms, x.wanted, x.groupings, x.claims is None) for x in request.points]
            numbers = [x for point in request.points for x in point.coefficients.tolist()]
            requests.append({"shape": str(shape), "numbers": [*numbers, *request.thetas]})
        return answer(worker, request, *rest)

    with mock.patch.object(Worker, "compute_derivatives", noted):
        yield requests
