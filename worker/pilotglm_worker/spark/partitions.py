"""The calls on Spark's executors: the workers' sampler and sums, over Arrow batches.

A partial result is one message. Messages merge, so reducers and the driver treat them alike.
"""

import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.evaluation.messages import EvaluationReply, Scores
from pilotglm_common.evaluation.tabulation import Tabulated, TabulationReply, TabulationRequest
from pilotglm_common.messages import (
    DerivativeRequest,
    Drawn,
    Fingerprint,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.model.census import Census
from pilotglm_common.numerics.parallel import single_threaded_blas
from pilotglm_common.wire import evaluation, fields, replies, tabulation
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.answers.candidates import Candidates
from pilotglm_worker.answers.evaluation.scorer import Scorer
from pilotglm_worker.answers.pilot import PartialPilot, Sampler
from pilotglm_worker.answers.sums import Partial, Summer
from pilotglm_worker.answers.tabulation import Tabulator
from pilotglm_worker.answers.working import PartialSums
from pilotglm_worker.scanning.batches import Batch, batch_rows
from pilotglm_worker.spark.likeness import Likeness
from pilotglm_worker.spark.rows import LongTextError, Shipped, by_partition, joined

SCHEMA = "reducer int, partition int, place int, piece binary"
# Messages merge in this order, so that a retried task changes no bit of the answer.
ORDER = ("reducer", "partition", "place")
REDUCERS = 4  # and so the most partial results that the driver receives
PIECE_BYTES = 1 << 12  # Spark bounds a batch by its rows, so rows must be small
_OK = b"="
# Sent as results, or Spark would retry them.
_ERRORS = {b"d": DataError, b"u": UsageError, b"l": LongTextError}
_PAIR = struct.Struct("<QQ")


class Job(Protocol):
    request: Any
    likeness: Likeness

    def __init__(self, request: Any, partition: int = 0, floats: Sequence[str] = ()) -> None: ...

    def add(self, batches: Iterable[Batch]) -> None: ...

    def merge(self, message: bytes) -> None: ...

    def export(self) -> bytes: ...


class PilotJob:
    """A partition keeps every row that the whole data might want, and each merge thins them."""

    def __init__(
        self, request: PilotRequest, partition: int = 0, floats: Sequence[str] = ()
    ) -> None:
        self.request, self.likeness = request, Likeness(floats)
        sampling = replace(request.sampling, shard=partition)
        self.sampler = Sampler(
            request.model,
            sampling,
            request.crossings,
            self.likeness.add,
            summaries=request.summaries,
        )

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.sampler.absorb(self.sampler.sample([batch]))

    def merge(self, message: bytes) -> None:
        head, body, rest = _parted(message)
        reply = replies.decode_pilot(head, body, self.request)
        draws = fields.decode_floats(rest, reply.pilot.rows, "draws")
        kept = Candidates(reply.pilot, draws, reply.chances)
        self.sampler.absorb(PartialPilot(reply.census, [kept], 0, PartialSums(reply.working)))

    def export(self) -> bytes:
        kept = self.sampler.thinned()
        working = self.sampler.working.so_far() if self.sampler.working else None
        chances = np.minimum(kept.chances, 1)
        reply = PilotReply(self.sampler.census, kept.frame, chances, Fingerprint(), working=working)
        return _message(replies.encode_pilot(reply), fields.encode_floats(kept.draws))


class DerivativeJob:
    """A partition keeps the rows that could be in the whole second sample, with their claims."""

    def __init__(
        self, request: DerivativeRequest, partition: int = 0, floats: Sequence[str] = ()
    ) -> None:
        own = replace(request, draw=request.draw and replace(request.draw, shard=partition))
        self.request, self.likeness = request, Likeness(floats)
        self.summer = Summer(own, self.likeness.add)

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.summer.absorb(self.summer.sum([batch]))

    def merge(self, message: bytes) -> None:
        head, body, rest = _parted(message)
        # One row more than the sample may have decides the others' chances.
        draw = self.request.draw and replace(self.request.draw, most=self.request.draw.most + 1)
        reply = replies.decode_derivatives(head, body, replace(self.request, draw=draw), math.inf)
        kept = []
        if reply.drawn is not None:
            frame, claims = reply.drawn
            kept = [Candidates(frame, fields.decode_floats(rest, frame.rows, "draws"), claims)]
        found = Partial(reply.rows, reply.packed, 0, kept, reply.clusters, reply.census or Census())
        cells = [*zip(self.request.cell_shapes, reply.cells, strict=False)]
        self.summer.absorb(found._replace(tables=reply.tables, cells=cells))

    def export(self) -> bytes:
        summer, drawn, rest = self.summer, None, b""
        if summer.sampler is not None:
            kept = summer.sampler.thinned()
            drawn, rest = Drawn(kept.frame, kept.chances), fields.encode_floats(kept.draws)
        return _message(replies.encode_derivatives(summer.reply(drawn)), rest)


class EvaluationJob:
    def __init__(self, request: Scorer, partition: int = 0, floats: Sequence[str] = ()) -> None:
        self.request, self.likeness, self.scores = request, Likeness(), Scores()
        self._family = request.request.model.family

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.scores = self.scores.plus(self.request.scores(batch), self._family)

    def merge(self, message: bytes) -> None:
        reply = evaluation.decode_reply(*_parted(message)[:2], self.request.request)
        self.scores = self.scores.plus(reply.scores, self._family)

    def export(self) -> bytes:
        return _message(evaluation.encode_reply(EvaluationReply(self.scores)), b"")


class TabulationJob:
    def __init__(self, request: Tabulator, partition: int = 0, floats: Sequence[str] = ()) -> None:
        self.request, self.likeness, self.found = request, Likeness(), Tabulated()

    def add(self, batches: Iterable[Batch]) -> None:
        self.found = sum(map(self.request.tabulated, batches), self.found)

    def merge(self, message: bytes) -> None:
        request = TabulationRequest(self.request.model)
        self.found += tabulation.decode_reply(*_parted(message)[:2], request).tabulated

    def export(self) -> bytes:
        return _message(tabulation.encode_reply(TabulationReply(self.found)), b"")


def columns_for(request: Any) -> tuple[str, ...]:
    if isinstance(request, DerivativeRequest):
        return request.scanned.columns
    return tuple(request.columns if isinstance(request, Scorer) else request.model.columns)


def _width_of(request: Any) -> int:
    if isinstance(request, Scorer):
        return request.width
    terms = request.design.width if isinstance(request, DerivativeRequest) else 0
    return max(len(columns_for(request)), len(request.model.inputs), terms)


def _message(reply: replies.Encoded, rest: bytes) -> bytes:
    """A reply as on the wire, and what else merging it needs."""
    head, body = reply
    return b"".join([_PAIR.pack(head.ByteSize(), len(body)), head.SerializeToString(), body, rest])


def _parted(message: bytes) -> tuple[pb.Head, memoryview, bytes]:
    head_size, body_size = _PAIR.unpack_from(message)
    start, end = _PAIR.size + head_size, _PAIR.size + head_size + body_size
    head = pb.Head.FromString(message[_PAIR.size : start])
    return head, memoryview(message[start:end]), message[end:]


def scan(
    kind: type[Job], request: Any, shipped: Shipped, records: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """A message for each of a task's partitions that is not empty."""
    from pyspark import TaskContext

    width = _width_of(request)
    with single_threaded_blas():
        for partition, own in by_partition(records, TaskContext.get().partitionId()):
            first = next(own)
            job = kind(request, partition, shipped.floats(first.schema))
            rows = joined(itertools.chain([first], own), shipped, batch_rows(width) // 2)
            yield _result(partition, job, functools.partial(job.add, rows))


def reduce(
    kind: type[Job], request: Any, records: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """One message for each reducer whose pieces are here, however Spark has placed them."""
    rows = (row for record in records for row in zip(*record.to_pydict().values(), strict=True))
    for reducer, own in itertools.groupby(_messages(rows), key=lambda pair: pair[0]):
        job = kind(request)
        yield _result(reducer, job, functools.partial(_absorb, job, own))


def finish(job: Job, reduced: Iterable[Sequence[Any]]) -> None:
    """On the driver, from rows of the `SCHEMA`. Raises what any partition raised."""
    _absorb(job, _messages(sorted(reduced, key=lambda row: tuple(row[: len(ORDER)]))))


def _messages(rows: Iterable[Sequence[Any]]) -> Iterator[tuple[int, bytes]]:
    """Each partition's reducer and message, from its pieces in `ORDER`."""
    for (reducer, _), pieces in itertools.groupby(rows, key=lambda row: row[:2]):
        yield reducer, b"".join(row[-1] for row in pieces)


def _absorb(job: Job, messages: Iterable[tuple[int, bytes]]) -> None:
    for _, message in messages:
        tag, rest = message[:1], message[1:]
        if tag != _OK:
            raise _ERRORS[tag](rest.decode())
        seen, _, rest = rest.partition(b"\n")
        job.likeness.merge(Likeness.decoded(seen))
        job.merge(rest)


def _result(partition: int, job: Job, work: Callable[[], None]) -> pa.RecordBatch:
    try:
        work()
        message = b"".join([_OK, job.likeness.encoded(), b"\n", job.export()])
    except tuple(_ERRORS.values()) as error:
        tag = next(tag for tag, kind in _ERRORS.items() if isinstance(error, kind))
        message = tag + str(error).encode()
    # From buffers, because `pa.array` imports pandas, which then slows every task's clean-up.
    edges = np.append(np.arange(0, len(message), PIECE_BYTES), len(message))
    count = len(edges) - 1
    keys = np.full(count, partition % REDUCERS), np.full(count, partition), np.arange(count)
    arrays = [_array(pa.int32(), count, key.astype(np.int32)) for key in keys]
    arrays.append(_array(pa.large_binary(), count, edges, message).cast(pa.binary()))
    return pa.RecordBatch.from_arrays(arrays, [*ORDER, "piece"])


def _array(kind: pa.DataType, count: int, *buffers: Any) -> pa.Array:
    return pa.Array.from_buffers(kind, count, [None, *map(pa.py_buffer, buffers)])
