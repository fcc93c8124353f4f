"""Parses UTF-8 text into a Parquet file of trimmed strings, which later passes read by column."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from pilotglm_common.errors import StorageError
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.columns import numbers_of
from pilotglm_worker.reading.parts import PIECE_ROWS
from pilotglm_worker.reading.text.layout import TextLayout

LINE = "line"  # the columns themselves are named by number
_BLOCK_BYTES = (1 << 20, 1 << 23, 1 << 26)  # the last bounds a row, and the memory taken
_BYTES_A_COLUMN = 1 << 10  # in a block, or handling the columns costs more than parsing them
_WIDE = 1_000  # columns
_GROUP_BYTES = 32 << 20


def parse(
    name: str, text: Path, layout: TextLayout, every_row: bool, out: Path, check: Callable[[], None]
) -> None:
    """Rows of empty cells are dropped unless `every_row`. A row of the wrong length is an error."""
    least = min(_BYTES_A_COLUMN * len(layout.names), _BLOCK_BYTES[1])
    for block in (each for each in _BLOCK_BYTES if each >= least):
        try:
            return _parse(name, text, layout, every_row, out, check, block)
        except pa.ArrowInvalid:  # as when a row is longer than a block
            if block >= text.stat().st_size:
                break
    raise StorageError(f"Cannot parse {name}, perhaps for a quote never closed.")


def _parse(
    name: str,
    text: Path,
    layout: TextLayout,
    every_row: bool,
    out: Path,
    check: Callable[[], None],
    block: int,
) -> None:
    columns, ragged = [str(j) for j in range(len(layout.names))], []
    blank: list[int] = []  # for each skipped row, the number of the row that follows it

    def on_invalid(row: pyarrow.csv.InvalidRow) -> str:
        # The last of these closes a block of Markdown.
        if row.text.replace(layout.delimiter, "").strip(' \t"\u00a0`'):
            ragged.append(row)
            return "error"
        blank.append(row.number - len(blank))
        return "skip"

    schema = pa.schema([*((each, pa.string()) for each in columns), (LINE, pa.int64())])
    is_narrow = len(columns) < _WIDE  # else most are never read, and too short to repay coding
    with (
        pa.OSFile(str(text)) as source,
        pq.ParquetWriter(out, schema, write_statistics=False, use_dictionary=is_narrow) as writer,
    ):
        if layout.offset >= source.size():
            return
        source.seek(layout.offset)
        held, seen = schema.empty_table(), 0
        try:
            for batch in pyarrow.csv.open_csv(
                source,
                pyarrow.csv.ReadOptions(column_names=columns, use_threads=False, block_size=block),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=every_row and len(columns) > 1,
                    invalid_row_handler=on_invalid,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.string())),
            ):
                check()
                numbers = np.arange(seen + 1, (seen := seen + batch.num_rows) + 1)
                lines = layout.lines + numbers + np.searchsorted(blank[:], numbers, "right")
                cells = _trimmed(name, pa.concat_arrays(batch.columns), lines, layout)
                rows = len(lines)
                split = [cells.slice(j * rows, rows) for j in range(len(columns))]
                table = pa.table([*split, lines], schema=schema)
                lengths = numbers_of(pc.binary_length(cells)).reshape(len(columns), rows)
                if not (every_row or (filled := lengths.any(axis=0)).all()):
                    table = table.filter(filled)
                held = pa.concat_tables([held, table])
                if len(held) >= PIECE_ROWS or held.nbytes > _GROUP_BYTES:
                    writer.write_table(held)
                    held = schema.empty_table()
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise StorageError(
                f"Line {layout.lines + ragged[0].number} of {name} has {ragged[0].actual_columns} "
                f"fields where the header, on line {layout.lines}, has {len(columns)}. "
                "Mend it, or give --delimiter or --skip-lines."
            ) from None
        if len(held):
            writer.write_table(held)


def _trimmed(name: str, cells: pa.Array, lines: Indices, layout: TextLayout) -> pa.Array:
    """Of all the cells on those lines, one column after another."""
    delimiter, width = layout.delimiter, len(layout.names)
    trimmed = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(trimmed, '"')).as_py():
        # After a space, the parser took the quotes for text.
        padded = pc.match_substring_regex(cells, r'^\s+".*"\s*$')
        unquoted = pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(trimmed, 1, -1))
        trimmed = pc.if_else(padded, unquoted, trimmed)
    if pc.any(pc.match_substring(cells, "\n")).as_py():
        # A stray quote swallows the rows that follow, and they would be lost without a word.
        cell = f"[^\\n{re.escape(delimiter)}]*"
        row = f"(?:{cell}{re.escape(delimiter)}){{{min(width - 1, 900)}}}"
        row += cell if width <= 900 else "[^\\n]*"
        swallowed = pc.index(
            pc.match_substring_regex(cells, f"\\n{row}\\n{row}|\\n{row}\\n+$"), True
        ).as_py()
        if swallowed >= 0:
            raise StorageError(
                f"A quote on line {lines[swallowed % len(lines)]} of {name} is not closed, and "
                "takes in the rows after it. Close or remove it."
            )
    return trimmed
