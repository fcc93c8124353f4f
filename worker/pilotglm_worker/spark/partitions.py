"""The two rounds on Spark's executors: the workers' sampler and sums, over Arrow batches.

A partial result is one message. Messages merge, so reducers and the driver treat them alike.
"""

import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    Drawn,
    Fingerprint,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.numerics.parallel import single_threaded_blas
from pilotglm_common.wire import fields, replies
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.answers.candidates import Candidates
from pilotglm_worker.answers.pilot import PartialPilot, Sampler
from pilotglm_worker.answers.sums import Partial, Summer
from pilotglm_worker.answers.working import PartialSums
from pilotglm_worker.scanning.batches import Batch, batch_rows
from pilotglm_worker.spark.rows import Shipped, joined

SCHEMA = "reducer int, partition int, place int, piece binary"
# Messages merge in this order, so that a retried task changes no bit of the answer.
ORDER = ("reducer", "partition", "place")
REDUCERS = 4  # and so the most partial results that the driver receives
_PIECE_BYTES = 1 << 14  # Spark bounds a batch by its rows, so rows must be small
_OK = b"="
_ERRORS = {b"d": DataError, b"u": UsageError}  # sent as results, or Spark would retry them
_PAIR = struct.Struct("<QQ")


class Job(Protocol):
    request: Any

    def __init__(self, request: Any, partition: int = 0) -> None: ...

    def add(self, batches: Iterable[Batch]) -> None: ...

    def merge(self, message: bytes) -> None: ...

    def export(self) -> bytes: ...


class PilotJob:
    """A partition keeps every row that the whole data might want, and each merge thins them."""

    def __init__(self, request: PilotRequest, partition: int = 0) -> None:
        self.request = request
        sampling = replace(request.sampling, shard=partition)
        self.sampler = Sampler(
            request.model, sampling, request.crossings, True, summaries=request.summaries
        )

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.sampler.absorb(self.sampler.sample([batch]))

    def merge(self, message: bytes) -> None:
        head, body, rest = _parted(message)
        reply = replies.decode_pilot(head, body, self.request)
        draws = fields.decode_floats(rest, reply.pilot.rows, "draws")
        kept = Candidates(reply.pilot, draws, reply.chances)
        checksum, working = reply.fingerprint.checksum or 0, PartialSums(reply.working)
        self.sampler.absorb(PartialPilot(reply.census, [kept], checksum, working))

    def export(self) -> bytes:
        kept, fingerprint = self.sampler.thinned(), Fingerprint(checksum=self.sampler.checksum)
        working = self.sampler.working.so_far() if self.sampler.working else None
        chances = np.minimum(kept.chances, 1)
        reply = PilotReply(self.sampler.census, kept.frame, chances, fingerprint, working=working)
        return _message(replies.encode_pilot(reply), fields.encode_floats(kept.draws))


class DerivativeJob:
    """A partition keeps the rows that could be in the whole second sample, with their claims."""

    def __init__(self, request: DerivativeRequest, partition: int = 0) -> None:
        own = replace(request, draw=request.draw and replace(request.draw, shard=partition))
        self.request, self.summer = request, Summer(own, with_checksum=True)

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.summer.absorb(self.summer.sum([batch]))

    def merge(self, message: bytes) -> None:
        head, body, rest = _parted(message)
        # One row more than the sample may have decides the others' chances.
        draw = self.request.draw and replace(self.request.draw, most=self.request.draw.most + 1)
        reply = replies.decode_derivatives(head, body, replace(self.request, draw=draw), math.inf)
        kept, checksum = [], int.from_bytes(rest[:8], "little")
        if reply.drawn is not None:
            frame, claims = reply.drawn
            kept = [Candidates(frame, fields.decode_floats(rest[8:], frame.rows, "draws"), claims)]
        self.summer.absorb(Partial(reply.rows, reply.packed, checksum, kept, reply.clusters))

    def export(self) -> bytes:
        summer, drawn = self.summer, None
        rest = summer.checksum.to_bytes(8, "little")
        if summer.sampler is not None:
            kept = summer.sampler.thinned()
            drawn, rest = Drawn(kept.frame, kept.chances), rest + fields.encode_floats(kept.draws)
        reply = DerivativeReply(summer.rows, summer.packed, drawn, summer.clusters)
        return _message(replies.encode_derivatives(reply), rest)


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
    """One partition's message; none if it is empty."""
    from pyspark import TaskContext

    first = next((record for record in records if record.num_rows), None)
    if first is not None:
        partition = TaskContext.get().partitionId()
        job = kind(request, partition)
        terms = request.design.width if isinstance(request, DerivativeRequest) else 0
        width = max(len(request.model.columns), len(request.model.inputs), terms)
        rows = joined(itertools.chain([first], records), shipped, batch_rows(width) // 2)
        with single_threaded_blas():
            result = _result(partition, job, functools.partial(job.add, rows))
        yield result


def reduce(
    kind: type[Job], request: Any, records: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """One message for each reducer whose pieces are here, however Spark has placed them."""
    for reducer, own in itertools.groupby(_messages(records), key=lambda pair: pair[0]):
        job = kind(request)
        yield _result(reducer, job, functools.partial(_absorb, job, own))


def finish(job: Job, reduced: pa.Table) -> None:
    """On the driver. Raises what any partition raised."""
    _absorb(job, _messages(reduced.sort_by([(name, "ascending") for name in ORDER]).to_batches()))


def _messages(records: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, bytes]]:
    """Each partition's reducer and message, from its pieces in `ORDER`."""
    rows = (row for record in records for row in zip(*record.to_pydict().values(), strict=True))
    for (reducer, _), pieces in itertools.groupby(rows, key=lambda row: row[:2]):
        yield reducer, b"".join(row[-1] for row in pieces)


def _absorb(job: Job, messages: Iterable[tuple[int, bytes]]) -> None:
    for _, message in messages:
        tag, rest = message[:1], message[1:]
        if tag != _OK:
            raise _ERRORS[tag](rest.decode())
        job.merge(rest)


def _result(partition: int, job: Job, work: Callable[[], None]) -> pa.RecordBatch:
    try:
        work()
        message = _OK + job.export()
    except (DataError, UsageError) as error:
        message = (b"d" if isinstance(error, DataError) else b"u") + str(error).encode()
    # From buffers, because `pa.array` imports pandas, which then slows every task's clean-up.
    edges = np.append(np.arange(0, len(message), _PIECE_BYTES), len(message))
    count = len(edges) - 1
    keys = np.full(count, partition % REDUCERS), np.full(count, partition), np.arange(count)
    arrays = [_array(pa.int32(), count, key.astype(np.int32)) for key in keys]
    arrays.append(_array(pa.large_binary(), count, edges, message).cast(pa.binary()))
    return pa.RecordBatch.from_arrays(arrays, [*ORDER, "piece"])


def _array(kind: pa.DataType, count: int, *buffers: Any) -> pa.Array:
    return pa.Array.from_buffers(kind, count, [None, *map(pa.py_buffer, buffers)])
