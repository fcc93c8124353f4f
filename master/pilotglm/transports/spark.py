"""A Spark DataFrame as one shard. Each round is one scan, reduced before it reaches the driver.

Only the DataFrame API is used, so that Spark Connect serves as well.
"""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from pilotglm.transports import spark_columns, spark_scan
from pilotglm.transports.ledger import Ledger
from pilotglm.transports.payload import payload_bytes
from pilotglm_common.errors import DataError, UsageError, WorkerError
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest
from pilotglm_common.message_text import suggestion
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    Fingerprint,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.constants import constants_among, with_constants
from pilotglm_common.model.model import Model, Variable
from pilotglm_worker.answers.census import expand_crossings
from pilotglm_worker.answers.evaluation.scorer import Scorer
from pilotglm_worker.answers.tabulation import Tabulator
from pilotglm_worker.scanning.model_columns import check_roles, check_usable
from pilotglm_worker.spark import partitions
from pilotglm_worker.spark.likeness import Likeness
from pilotglm_worker.spark.rows import LongTextError

_Job = TypeVar("_Job", bound=partitions.Job)
_NAME = "the Spark DataFrame"
_CHANGED = (
    "The Spark DataFrame gave other rows in the second scan than in the first. If its source is "
    "changing or random, write it out or checkpoint it before the fit."
)


class SparkWorkers:
    names = (_NAME,)

    def __init__(self, frame: Any, ledger: Ledger) -> None:
        if not hasattr(frame, "mapInArrow") or frame.isStreaming:
            raise UsageError("Of Spark's objects, only a batch DataFrame can be fitted.")
        self._frame, self._ledger, self._first_seen = frame, ledger, Likeness()
        self._has_long_text = False

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]:
        request, stored = requests[0], tuple(self._frame.columns)
        names = Names([stored])
        excluded = set(map(names.key, stored if request.all_except is None else request.all_except))
        others = tuple(
            x for x in stored if names.key(x) not in excluded and not x.startswith("__index_level_")
        )
        computes_weights = request.computes_weights(stored)
        model = request.model_with(others, computes_weights)
        model = with_constants(model, constants := constants_among(model, stored))
        names.check_apart(
            x for x in (*request.model.columns, *request.mentioned) if x not in constants
        )
        self._check_present((*request.mentioned, *model.columns))
        model = self._with_types(model)
        crossings = tuple(expand_crossings(request.crossings, others))
        own = PilotRequest(model, request.sampling, crossings, summaries=request.summaries)
        job = self._run("SamplePilot", partitions.PilotJob, own)
        kept, census = job.sampler.finish(), job.sampler.census
        self._first_seen, fingerprint = job.likeness, Fingerprint(census.rows)
        reply = PilotReply(census, kept.frame, kept.chances, fingerprint, others, stored)
        working = job.sampler.working.finish(kept) if job.sampler.working else None
        yield replace(
            reply,
            types={**model.types, **constants},
            working=working,
            computes_weights=computes_weights,
        )

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]:
        try:
            job = self._run("ComputeDerivatives", partitions.DerivativeJob, requests[0])
        except DataError as error:  # round 1 found no fault in its rows
            raise DataError(f"{_CHANGED} ({error})") from None
        if not self._first_seen.matches(job.likeness):
            raise DataError(_CHANGED)
        yield job.summer.finish()

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]:
        raise NotImplementedError("the table of refusals keeps these methods from Spark")

    def evaluate(self, requests: Mapping[int, EvaluationRequest]) -> Iterator[EvaluationReply]:
        self._frame = spark_columns.having(self._frame, requests[0].clusters)
        request, stored = requests[0], tuple(self._frame.columns)
        view = request.view(stored)
        view = with_constants(view, constants := constants_among(view, stored))
        Names([stored]).check_apart(used := (*request.model.columns, *view.columns))
        self._check_present(used)
        model, view = self._with_types(request.model), self._with_types(view)
        scorer = Scorer(replace(request, model=model), view)
        yield EvaluationReply(
            self._run("Evaluate", partitions.EvaluationJob, scorer).scores,
            {**view.types, **constants},
        )

    def tabulate(self, requests: Mapping[int, TabulationRequest]) -> Iterator[TabulationReply]:
        request, stored = requests[0], tuple(self._frame.columns)
        types = spark_scan.column_types(self._frame, stored)
        usable = [Variable.of_column(x) for x in stored if types[x].kind is not Kind.OTHER]
        view = request.view(stored, usable)
        view = with_constants(view, constants := constants_among(view, stored))
        self._check_present(view.columns)
        tabulator = Tabulator(view := self._with_types(view), bool(request.by))
        found = self._run("Tabulate", partitions.TabulationJob, tabulator).found
        yield TabulationReply(found, {**view.types, **constants})

    def _check_present(self, columns: Sequence[str]) -> None:
        self._frame = spark_columns.having(self._frame, columns)
        stored = tuple(self._frame.columns)
        names = Names([stored])
        present = Counter(map(names.key, stored))
        for name in columns:
            if not present[names.key(name)]:
                raise DataError(
                    f"There is no column {name!r} in {_NAME}. {suggestion(name, stored)}"
                )
            if present[names.key(name)] > 1:
                raise DataError(f"There are two columns named {name!r} in {_NAME}. Rename one.")

    def _with_types(self, model: Model) -> Model:
        """A fitted model keeps its own."""
        check_usable(types := spark_scan.column_types(self._frame, model.columns), _NAME)
        check_roles(model := replace(model, types=model.types or types), _NAME)
        return model

    def _run(self, call: str, kind: type[_Job], request: Any) -> _Job:
        with self._ledger.round(call, 1) as (traffic,):
            while True:
                reduced, job = self._scan(call, kind, request), kind(request)
                traffic.sent += payload_bytes(request)
                traffic.received += sum(len(row.piece) for row in reduced)
                try:
                    partitions.finish(job, reduced)
                    return job
                except LongTextError:
                    self._has_long_text, traffic.retries = True, 1

    def _scan(self, call: str, kind: type[partitions.Job], request: Any) -> list[Any]:
        columns = partitions.columns_for(request)
        with spark_scan.tuned(self._frame, columns, self._has_long_text) as longest:
            used, shipped = spark_scan.select(self._frame, columns, longest)
            scan = functools.partial(partitions.scan, kind, request, shipped)
            reduce = functools.partial(partitions.reduce, kind, request)
            try:
                return list(
                    spark_scan.merged(used)
                    .mapInArrow(scan, partitions.SCHEMA)
                    .repartition("reducer")  # with no number, so that small results share a task
                    .coalesce(partitions.REDUCERS)
                    .sortWithinPartitions(*partitions.ORDER)
                    .mapInArrow(reduce, partitions.SCHEMA)
                    .collect()
                )
            except Exception as error:  # Py4J's errors share no base with PySpark's
                raise WorkerError(f"Spark failed in {call}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    text = str(error).partition("JVM stacktrace:")[0]  # which Spark Connect appends
    lines = [line.strip() for line in text.splitlines() if line.strip()] or [repr(error)]
    telling = [line for line in lines if "Error:" in line or "Exception:" in line]
    cause = (telling or lines)[-1][:400]
    return f"{cause}. Install pilotglm on the executors." if "ModuleNotFound" in cause else cause
