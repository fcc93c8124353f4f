"""Replies on the wire: a head in protobuf, and a body of raw arrays. Nothing is pickled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm_common.kernel.cells import CellSums
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.messages import (
    CellShape,
    DerivativeReply,
    DerivativeRequest,
    Drawn,
    LocalFit,
    LocalFitReply,
    LocalFitRequest,
    Notice,
    PilotReply,
    PilotRequest,
    Sampling,
    Source,
)
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame, Series
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_common.risk_sets.grid import KINDS
from pilotglm_common.risk_sets.rows import TALLIES
from pilotglm_common.wire import fields
from pilotglm_common.wire.census import (
    decode_census,
    decode_file_rows,
    encode_census,
    encode_file_rows,
    levels_of,
)
from pilotglm_common.wire.fields import MalformedError, decode_floats, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.models import decode_types, encode_types
from pilotglm_common.wire.own_fits import decode_own_fits, encode_own_fits
from pilotglm_common.wire.risk_sets import check_keys
from pilotglm_common.wire.working_sums import decode_working, encode_working


class Encoded(NamedTuple):
    head: pb.Head
    body: memoryview


def _with_body(head: pb.Head, body: memoryview) -> Encoded:
    head.protocol, head.body_bytes = fields.PROTOCOL, len(body)
    return Encoded(head, body)


def _bytes_of(values: Floats) -> memoryview:
    return values.astype("<f8", copy=False).view(np.uint8).data


def encode_derivatives(reply: DerivativeReply) -> Encoded:
    head = pb.Head(derivatives=pb.DerivativeSummary(rows=reply.rows))
    head.derivatives.clusters.extend(len(each.keys) for each in reply.clusters)
    if reply.census is not None:
        head.derivatives.census.CopyFrom(encode_census(reply.census))
    numbers, codes, nonzeros = [reply.packed], [], []
    for keys, sums in reply.clusters:
        table = [sums.ravel()] if isinstance(sums, np.ndarray) else _shortest(sums)
        numbers += [keys, *table]
        nonzeros.append(len(table[0]) if len(table) > 1 else 0)
    head.derivatives.nonzeros.extend(nonzeros if any(nonzeros) else ())
    head.derivatives.tables.extend(len(each.keys) for each in reply.tables)
    numbers += [x.ravel() for table in reply.tables for x in table]
    head.derivatives.cells.extend(each.lines for each in reply.cells)
    numbers += [
        x.astype(np.float64, copy=False).ravel()
        for own in reply.cells
        for x in (*own.keys, own.sums)
    ]
    if reply.drawn is not None:
        frame, chances = reply.drawn
        head.derivatives.drawn, series = frame.rows, frame.series.values()
        numbers += [chances, *(x for x in series if not isinstance(x, Coded))]
        codes = [x.codes.astype("<i4").tobytes() for x in series if isinstance(x, Coded)]
    if len(numbers) == 1:
        return _with_body(head, _bytes_of(reply.packed))
    return _with_body(head, memoryview(b"".join([*map(_bytes_of, numbers), *codes])))


def _shortest(sums: Any) -> list[Floats]:
    """Of a sparse table: its nonzero sums and their positions, or else all of it."""
    from pilotglm_common.kernel.sparse_tables import positions_of

    if 0 < 2 * sums.nnz < sums.shape[0] * sums.shape[1]:
        return [sums.data, positions_of(sums).astype(np.float64)]
    return [sums.toarray().ravel()]


def _sparse(sums: Floats, positions: Floats | None, shape: tuple[int, int]) -> Any:
    """Without `positions` the sums are the whole table, as an older worker sends it."""
    from pilotglm_common.kernel.sparse_tables import at_positions

    if positions is None:
        return at_positions(sums[own := np.flatnonzero(sums)], own, shape)
    own = np.clip(positions, 0, shape[0] * shape[1] - 1).astype(np.int64)
    require((own == positions).all() and (np.diff(own) > 0).all(), "positions of sums")
    return at_positions(sums.copy(), own, shape)


def decode_derivatives(
    head: pb.Head, body: memoryview, request: DerivativeRequest, largest_chance: float = 1.0
) -> DerivativeReply:
    require(head.HasField("derivatives"), "kind of reply")
    summary, drawn, whole = head.derivatives, None, len(body)

    def take(count: int, what: str, finite: bool = True) -> Floats:
        nonlocal body
        own, body = body[: 8 * count], body[8 * count :]
        return decode_floats(own, count, what, finite)

    packed, clusters = take(request.packed_size, "sums", finite=False), []
    groupings, slots = request.groupings
    require(len(summary.clusters) == len(groupings) * bool(summary.rows), "groupings")
    listed = summary.nonzeros or [0] * len(groupings)
    require(len(listed) == len(groupings), "groupings")
    for count, grouping, nonzeros in zip(summary.clusters, groupings, listed, strict=False):
        require(grouping.sparse or not nonzeros, "groupings")
        keys = take(count, "keys")
        require(0 < count <= grouping.most and (keys[1:] > keys[:-1]).all(), "keys")
        sums = take(nonzeros or count * grouping.width(slots), "sums", finite=False)
        positions = take(nonzeros, "positions of sums") if nonzeros else None
        table = _sparse(sums, positions, (count, slots)) if grouping.sparse else None
        clusters.append(ClusterSums(keys, sums.reshape(count, -1) if table is None else table))
    tables, places = [], request.grid.places if request.grid else 0
    require(len(summary.tables) == len(request.points) * bool(places and summary.rows), "tables")
    for count, (packing, _) in zip(summary.tables, request.packings, strict=False):
        require(count, "tables")
        check_keys(keys := take(count, "keys"), KINDS * places * request.design.strata_count)
        sums = take(count * (packing.layout.slots + TALLIES), "sums", finite=False)
        tables.append(ClusterSums(keys, sums.reshape(count, -1)))
    require(len(summary.cells) == len(request.cell_shapes) * bool(summary.rows), "cells")
    shapes = zip(summary.cells, request.cell_shapes.values(), strict=False)
    cells = tuple(_decode_cells(take, count, shape, request.design) for count, shape in shapes)
    if summary.HasField("drawn"):
        most = -1 if request.draw is None else min(request.draw.most, summary.rows)
        require(summary.drawn <= most, "size of the second sample")
        drawn = _decode_drawn(body, summary.drawn, request, copies=len(body) < 0.9 * whole)
        require(((drawn.chances > 0) & (drawn.chances <= largest_chance)).all(), "chances")
    require(drawn is not None or not len(body), "length of sums")
    census = None
    if request.first_model is not None:
        require(summary.HasField("census") and summary.census.rows == summary.rows, "census")
        labels = {*request.design.variables, *request.model.series}
        census = decode_census(summary.census, labels, PilotRequest(request.model, Sampling()))
    return DerivativeReply(
        summary.rows,
        packed,
        drawn,
        tuple(clusters),
        census=census,
        tables=tuple(tables),
        cells=cells,
    )


def _decode_cells(
    take: Callable[..., Floats], count: int, shape: CellShape, design: Design
) -> CellSums:
    require(count, "cells")
    keys: list[AnyArray] = []
    for label in design.apart:
        codes = take(count, "codes")
        require(0 <= codes.min() <= codes.max() < len(design.levels[label]), "codes")
        keys.append(codes.astype(np.int32))
    keys += [take(count, "keys") for _ in range(shape.clusters)]
    return CellSums(tuple(keys), take(count * shape.lines, "sums", finite=False).reshape(-1, count))


def _decode_drawn(body: memoryview, rows: int, request: DerivativeRequest, copies: bool) -> Drawn:
    """A copy lets the sums that came in the same body be freed."""
    labels, levels = request.series, request.design.levels
    numeric, coded = [x for x in labels if x not in levels], [x for x in labels if x in levels]
    end = 8 * rows * (1 + len(numeric))
    require(len(body) == end + 4 * rows * len(coded), "length of the second sample")
    if not rows:
        return Drawn(Frame(), np.zeros(0))
    numbers = decode_floats(body[:end], end // 8, "second sample").reshape(-1, rows)
    numbers = numbers.copy() if copies else numbers
    series: dict[str, Series] = dict(zip(numeric, numbers[1:], strict=True))
    codes = np.frombuffer(body[end:], "<i4").astype(np.int32).reshape(len(coded), rows)
    for label, own in zip(coded, codes, strict=True):
        require(0 <= own.min() <= own.max() < len(levels[label]), "codes")
        series[label] = Coded(own, levels[label])
    return Drawn(Frame(rows, {label: series[label] for label in labels}), numbers[0])


def encode_local_fit(reply: LocalFitReply) -> Encoded:
    fits = [
        pb.LocalFitSummary.Fit(
            deviance=f.deviance, converged=f.converged, unidentified=f.unidentified
        )
        for f in reply.fits
    ]
    vectors = [vector for fit in reply.fits for vector in (fit.estimate, fit.score)]
    body = _bytes_of(np.concatenate([*vectors, reply.covariance.ravel()]))
    return _with_body(pb.Head(local_fit=pb.LocalFitSummary(fits=fits)), body)


def decode_local_fit(head: pb.Head, body: memoryview, request: LocalFitRequest) -> LocalFitReply:
    fits, size = head.local_fit.fits, request.design.size
    require(len(fits) == len(request.problems), "number of fits")
    require(all(j < size for fit in fits for j in fit.unidentified), "columns")
    rows = decode_floats(body, (2 * len(fits) + size) * size, "fits").reshape(-1, size)
    return LocalFitReply(
        tuple(
            LocalFit(
                rows[2 * i], rows[2 * i + 1], fit.deviance, fit.converged, tuple(fit.unidentified)
            )
            for i, fit in enumerate(fits)
        ),
        rows[2 * len(fits) :],
    )


def encode_pilot(reply: PilotReply) -> Encoded:
    census, kind = reply.census, pb.PilotSummary
    summary = encode_census(census, with_extremes=reply.own_fits is None)
    summary.MergeFrom(
        kind(
            series=list(reply.pilot.series) if reply.pilot.rows else [],
            fingerprint=fields.encode_fingerprint(reply.fingerprint),
            others=reply.others,
            stored_order=reply.stored_order,
            files=[kind.File(name=name, mark=mark) for name, mark in reply.files],
            notices=[kind.Notice(code=code, message=message) for code, message in reply.notices],
            types=encode_types(reply.types),
            computes_weights=reply.computes_weights,
            file_rows=encode_file_rows(reply.file_rows),
            sources=[pb.Source(**each._asdict()) for each in reply.sources],
        )
    )
    if reply.own_fits is not None:
        fits, sums = encode_own_fits(reply.own_fits)
        summary.own_fits.extend(fits)
        return _with_body(pb.Head(pilot=summary), _bytes_of(sums))
    arrays: list[AnyArray] = []
    for label in summary.series:
        values = reply.pilot.series[label]
        if isinstance(values, Coded):
            arrays.append(values.recoded(levels_of(census, label)).codes)
        else:
            arrays.append(values)
    body = _to_ipc([*arrays, reply.chances])
    if reply.working is not None:
        named, sums = encode_working(reply.working)
        summary.working.CopyFrom(named)
        body = memoryview(b"".join([body, _bytes_of(sums)]))
    return _with_body(pb.Head(pilot=summary), body)


def decode_pilot(head: pb.Head, body: memoryview, request: PilotRequest) -> PilotReply:
    require(head.HasField("pilot"), "kind of reply")
    summary = head.pilot
    require(request.all_except is not None or not summary.others, "columns")
    require(request.computed_weights is not None or not summary.computes_weights, "weights")
    model = request.model_with(summary.others, summary.computes_weights)
    labels = [*(each.label for each in model.variables), *model.series]
    require(len(set(labels)) == len(labels), "columns")
    census = decode_census(summary, set(labels), request)

    reply = PilotReply(
        census,
        fingerprint=fields.decode_fingerprint(summary.fingerprint),
        others=tuple(summary.others),
        stored_order=tuple(summary.stored_order),
        files=tuple((each.name, each.mark) for each in summary.files),
        notices=tuple(Notice(each.code, each.message) for each in summary.notices),
        types=decode_types(summary.types, model.columns),
        computes_weights=summary.computes_weights,
        file_rows=decode_file_rows(summary.file_rows),
        sources=tuple(Source(x.name, x.rows, x.modified, x.snapshot) for x in summary.sources),
    )
    if request.outline is not None:
        return replace(reply, own_fits=decode_own_fits(summary.own_fits, body, model))
    working = None
    if summary.HasField("working"):
        working, body = decode_working(summary.working, body, labels)

    *arrays, chances = _from_ipc(body, len(summary.series) + 1)
    require(chances.dtype == np.float64 and ((chances > 0) & (chances <= 1)).all(), "chances")
    require(len(chances) <= census.rows, "number of pilot rows")
    require(sorted(summary.series) == (sorted(labels) if len(chances) else []), "pilot columns")
    series: dict[str, Series] = {}
    for label, values in zip(summary.series, arrays, strict=True):
        if label in census.moments:
            low, high = census.moments[label][2:]
            require(
                values.dtype == np.float64 and low <= values.min() <= values.max() <= high, "values"
            )
            series[label] = values
        else:
            levels = levels_of(census, label)
            require(
                values.dtype == np.int32 and 0 <= values.min() <= values.max() < len(levels),
                "codes",
            )
            series[label] = Coded(values, levels, label in census.numerals)
    return replace(reply, pilot=Frame(len(chances), series), chances=chances, working=working)


def _to_ipc(arrays: list[AnyArray]) -> memoryview:
    columns = [
        pa.Array.from_buffers(
            pa.from_numpy_dtype(each.dtype), len(each), [None, pa.py_buffer(each)]
        )
        for each in arrays
    ]
    batch = pa.RecordBatch.from_arrays(columns, [str(i) for i in range(len(columns))])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return memoryview(sink.getvalue()).cast("B")


def _from_ipc(body: memoryview, count: int) -> list[AnyArray]:
    dtypes = {pa.float64(): np.float64, pa.int32(): np.int32}
    try:
        reader = pa.ipc.open_stream(pa.py_buffer(body))
        require(len(reader.schema) == count and set(reader.schema.types) <= dtypes.keys(), "schema")
        batch = reader.read_next_batch()
        batch.validate(full=True)
        columns = batch.columns
    except (pa.ArrowException, OSError, StopIteration, UnicodeError):
        raise MalformedError("Malformed message: bad Arrow stream.") from None
    require(
        batch.nbytes <= len(body) and not any(each.null_count for each in columns), "pilot rows"
    )
    return [
        np.frombuffer(each.buffers()[1] or b"", dtypes[each.type], len(each)) for each in columns
    ]
