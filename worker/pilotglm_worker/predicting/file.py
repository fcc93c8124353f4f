"""Streams predictions, and columns carried along, into a Parquet, CSV or TSV file."""

import contextlib
import gzip
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from pilotglm_common.errors import UsageError
from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
from pilotglm_common.model.columns.types import Kind
from pilotglm_worker.predicting.outcomes import outcome_names
from pilotglm_worker.predicting.predictor import Predictor
from pilotglm_worker.reading.column_types import type_of
from pilotglm_worker.reading.columns import levels_by_row
from pilotglm_worker.reading.parts import Retyping, digest
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.writing.atomic import replacing
from pilotglm_worker.writing.copying import common_schema, tables

_Write = Callable[[pa.Table], None]
_MOST_PADDED = 1 << 20  # decimals that end in a zero, held in memory
_FORMULA = r"^(\s*[-=+@]|[\t\r])"
_SIGNED_NUMBER = r"^[-+][0-9.,]+(?:[eE][-+]?[0-9]+)?$"


def write_predictions(
    request: PredictionRequest,
    snapshot: Snapshot,
    out: Path,
    show: Callable[[int, int], None],
    metadata: dict[bytes, bytes] | None = None,
) -> PredictionReply:
    """`show` is told the rows done and to do, and may raise to stop the work."""
    predictor, columns = Predictor(request), snapshot.columns
    listed = ([each] if each in columns else each.split(",") for each in request.keep)
    keep = [name.strip() for names in listed for name in names]
    ending = re.search(r"\.parquet$|\.([ct])sv(\.gz)?$", out.name.lower())
    if ending is None:
        raise UsageError(
            f"--out {out} must end in .parquet, .csv or .tsv (the last two may add .gz)."
        )
    if clash := set(keep) & set(predictor.outputs):
        raise UsageError(
            f"Cannot keep the column {clash.pop()!r}: the output has one of that name."
        )
    carried, kept = _carried(snapshot, list(dict.fromkeys(keep)), ending[1] is not None)
    names = pa.array(outcome_names(request), pa.string())
    kinds = [pa.string()] * bool(names) + [pa.float64()] * len(predictor.outputs)
    schema = pa.schema([*carried, *zip(predictor.outputs, kinds, strict=False)])
    schema = schema.with_metadata(metadata or {})
    done, absent, held = 0, 0, carried.empty_table()
    with replacing(out) as draft, contextlib.ExitStack() as stack:
        if ending[1] is None:
            write = stack.enter_context(pq.ParquetWriter(draft, schema)).write_table
        else:
            write = stack.enter_context(_text_writer(draft, schema, ending[1], bool(ending[2])))
        for values in predictor.stream(*predictor.bound(snapshot)):
            while keep and len(held) < len(values):
                held = pa.concat_tables([held, next(kept)])
            outputs = [pa.array(column, from_pandas=True) for column in values.T]
            if names:
                outputs[0] = names.take(outputs[0].cast(pa.int32()))
            write(
                pa.Table.from_arrays([*held.slice(0, len(values)).columns, *outputs], schema=schema)
            )
            held, absent = held.slice(min(len(values), len(held))), absent + outputs[0].null_count
            show(done := done + len(values), snapshot.rows)
        stack.close()
        snapshot.check_unchanged()
    read = predictor.bound(snapshot.having(keep))[1]
    # Into text, kept cells go out as they came, so only their encoding can have been guessed.
    of_kept = [x for x in read.notices(keep) if x.code == "encoding" or ending[1] is None]
    notices = dict.fromkeys([*read.notices(predictor.columns), *of_kept, *predictor.notices])
    marks = b"".join(sorted(part.mark for part in snapshot.parts))
    return PredictionReply(snapshot.rows, absent, tuple(notices), marks and digest(marks))


def as_csv(table: pa.Table) -> str:
    """A small table, whose text no spreadsheet will run."""
    columns = [_for_text(*each) for each in zip(table.columns, table.schema, strict=True)]
    pyarrow.csv.write_csv(pa.table(columns, table.column_names), sink := pa.BufferOutputStream())
    return str(sink.getvalue().to_pybytes().decode())


def _carried(
    snapshot: Snapshot, keep: list[str], to_text: bool
) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """From text to text, cells go out as they came in. Ids that a number would change always do."""
    snapshot = snapshot.having(keep)
    if all(part.is_text for part in snapshot.parts) or all(map(snapshot.folder_values, keep)):
        snapshot = snapshot.retyped(
            Retyping(frozenset(name for name in keep if to_text or _loses_ids(snapshot, name)))
        )
    schema = common_schema(snapshot, keep)
    return schema, tables(snapshot, schema)


def _loses_ids(snapshot: Snapshot, column: str) -> bool:
    """Whether numbers would turn 007 into 7, or 1.1 and 1.10 into one value."""
    if snapshot.drops_zeros(column):
        return True
    if snapshot.column_type(column).kind is not Kind.NUMBER:
        return False
    written = snapshot.retyped(Retyping(frozenset([column])))

    def distinct(pattern: str) -> Iterator[str]:
        for table in tables(written, pa.schema([(column, pa.string())])):
            cells = pc.utf8_trim_whitespace(table.column(0))
            yield from pc.unique(cells.filter(pc.match_substring_regex(cells, pattern))).to_pylist()

    padded = set(itertools.islice(distinct(r"[.,]\d+0$"), _MOST_PADDED))
    bare = {each.rstrip("0") for each in padded}
    return len(bare) < len(padded) or bool(bare and not bare.isdisjoint(distinct(r"[.,]\d*[1-9]$")))


@contextlib.contextmanager
def _text_writer(path: Path, schema: pa.Schema, letter: str, zipped: bool) -> Iterator[_Write]:
    for field in schema:
        if type_of(field).kind is Kind.OTHER:
            raise UsageError(f"CSV cannot hold the column {field.name!r}. Write .parquet instead.")
    names = _as_text(pa.chunked_array([schema.names])).to_pylist()

    def write(table: pa.Table, header: bool = False) -> None:
        columns = [_for_text(*each) for each in zip(table.columns, schema, strict=True)]
        options = pyarrow.csv.WriteOptions(
            include_header=header, delimiter="," if letter == "c" else "\t"
        )
        pyarrow.csv.write_csv(
            pa.Table.from_arrays(columns, names), sink := pa.BufferOutputStream(), options
        )
        text = sink.getvalue().to_pybytes()
        # Readers skip an empty line, which would shift every later row.
        file.write(re.sub(rb"(?m)^\n", b'""\n', text) if len(names) == 1 else text)

    with gzip.open(path, "wb", 3) if zipped else path.open("wb") as file:
        write(schema.empty_table(), header=True)
        yield write


def _for_text(values: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    kind = type_of(field).kind
    if kind in (Kind.PERIOD, Kind.INTERVAL, Kind.UUID, Kind.DURATION):
        labels = [label for chunk in values.chunks for label in levels_by_row(chunk, field)]
        return _as_text(pa.chunked_array([labels], pa.string()))
    return _as_text(values) if kind is Kind.TEXT else values


def _as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    try:
        text = values.cast(pa.string())
        guarded = pc.replace_substring_regex(text, _FORMULA, r"'\1", max_replacements=1)
        return pc.if_else(pc.match_substring_regex(text, _SIGNED_NUMBER), text, guarded)
    except pa.ArrowInvalid:
        raise UsageError(
            "CSV cannot hold a kept column of raw bytes. Write .parquet instead."
        ) from None
