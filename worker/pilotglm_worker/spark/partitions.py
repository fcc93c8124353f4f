"""The two rounds on Spark's executors: the workers' sampler and sums, over Arrow batches.

A partial result is one message. Messages merge, so reducers and the driver treat them alike.
"""

import functools
import itertools
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.messages import DerivativeRequest, Fingerprint, PilotReply, PilotRequest
from pilotglm_common.numerics.parallel import single_threaded_blas
from pilotglm_common.wire import fields, replies
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.answers.pilot import Candidates, PartialPilot, Sampler
from pilotglm_worker.answers.sums import Partial, Summer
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
        self.sampler = Sampler(request.model, sampling, request.crossings, with_checksum=True)

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self.sampler.absorb(self.sampler.sample([batch]))

    def merge(self, message: bytes) -> None:
        head_size, body_size = _PAIR.unpack_from(message)
        body_start, draws_start = _PAIR.size + head_size, _PAIR.size + head_size + body_size
        head = pb.Head.FromString(message[_PAIR.size : body_start])
        reply = replies.decode_pilot(
            head, memoryview(message[body_start:draws_start]), self.request
        )
        draws = fields.decode_floats(message[draws_start:], reply.pilot.rows, "draws")
        kept = Candidates(reply.pilot, draws, reply.chances)
        self.sampler.absorb(PartialPilot(reply.census, [kept], reply.fingerprint.checksum or 0))

    def export(self) -> bytes:
        kept, fingerprint = self.sampler.thinned(), Fingerprint(checksum=self.sampler.checksum)
        reply = PilotReply(
            self.sampler.census, kept.frame, np.minimum(kept.chances, 1), fingerprint
        )
        head, body = replies.encode_pilot(reply)
        sizes = _PAIR.pack(head.ByteSize(), len(body))
        return b"".join([sizes, head.SerializeToString(), body, fields.encode_floats(kept.draws)])


class DerivativeJob:
    def __init__(self, request: DerivativeRequest, partition: int = 0) -> None:
        self.request, self.summer = request, Summer(request, with_checksum=True)

    def add(self, batches: Iterable[Batch]) -> None:
        self.summer.absorb(self.summer.sum(batches))

    def merge(self, message: bytes) -> None:
        rows, checksum = _PAIR.unpack_from(message)
        packed = fields.decode_floats(
            message[_PAIR.size :], self.request.packed_size, "sums", False
        )
        self.summer.absorb(Partial(rows, packed, checksum))

    def export(self) -> bytes:
        rows, packed, checksum = self.summer.total
        return _PAIR.pack(rows, checksum) + fields.encode_floats(packed)


def scan(
    kind: type[Job], request: Any, shipped: Shipped, records: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """One partition's message; none if it is empty."""
    from pyspark import TaskContext

    first = next((record for record in records if record.num_rows), None)
    if first is not None:
        partition = TaskContext.get().partitionId()
        job = kind(request, partition)
        terms = request.design.terms if isinstance(request, DerivativeRequest) else ()
        width = max(len(request.model.columns), len(request.model.inputs), len(terms))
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
