"""One CSV or TSV file. It is parsed once, into a temporary file that lives as long as this."""

import functools
import re
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice
from pilotglm_worker.reading.files import File
from pilotglm_worker.reading.parquet import ParquetPart, digest, reading
from pilotglm_worker.reading.parts import DOUBT, PIECE_ROWS, Part, Piece
from pilotglm_worker.reading.text.encoding import write_utf8
from pilotglm_worker.reading.text.layout import SAMPLE_BYTES, TextLayout, find_layout
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.reading.text.parsing import LINE, parse
from pilotglm_worker.reading.text.types import TextType, Typer

_INDEX = "__index_level_0__"


class TextPart(Part):
    is_text = True

    def __init__(self, file: File, options: TextOptions, check: Callable[[], None]) -> None:
        self.file, self.name = file, file.name
        folder = Path(tempfile.mkdtemp(prefix="pilotglm-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        text, parsed = folder / "text", folder / "cells.parquet"
        with reading(self.name):
            self.identity = file.identity()
            self._guessed = write_utf8(file, options.encoding, text, check)
            with text.open("rb") as start:
                layout = find_layout(self.name, start.read(SAMPLE_BYTES), options)
            layout = layout or TextLayout(",", [], 0, text.stat().st_size, None)
            parse(self.name, text, layout, parsed, check)
            text.unlink()
        self._cells = ParquetPart(File(self.name, str(parsed), None, file.from_path))
        self._typer = Typer(
            options.na, layout.decimal, options.decimal is not None, layout.delimiter
        )
        self._types: dict[str, TextType] = {}
        self.rows, self.pieces = self._cells.rows, self._cells.pieces

        # An unnamed first column is an index; other unnamed ones are padding.
        names = [name or (_INDEX if j == 0 else "") for j, name in enumerate(layout.names)]
        self._number = {name: str(j) for j, name in enumerate(names)}
        for j, name in enumerate(names):
            if not name and any(pc.any(pc.not_equal(c, "")).as_py() for c in self._chunks(str(j))):
                raise DataError(f"Column {j + 1} of {self.name} has values but no name. Name it.")
        self.from_path = {k: v for k, v in file.from_path.items() if k not in names}
        self.columns = (*filter(None, names), *self.from_path)
        self.index_columns = frozenset([_INDEX])
        self.stamp = digest(repr((self.identity, self.from_path)).encode())
        self.mark = self.stamp if self._cells.mark == self._cells.stamp else self._cells.mark

    def _field(self, column: str) -> pa.Field:
        found = self._type(column)
        doubt = found.doubt and {DOUBT: f"The column {column!r} of {self.name} {found.doubt}"}
        return pa.field(column, found.type, metadata=doubt)

    def is_all_missing(self, column: str) -> bool:
        return bool(pa.types.is_null(self._type(column).type))

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        return [*self._totals_row, *self._guessed_encoding(columns)]

    @functools.cached_property
    def _totals_row(self) -> list[Notice]:
        """A spreadsheet's last row of sums would be fitted as one more observation."""
        for batch in deque(self._cells.read(self.pieces[-1], ["0", LINE], PIECE_ROWS), maxlen=1):
            label, line = (column[-1].as_py() for column in batch.columns)
            if re.fullmatch(r"(grand )?totals?:?|sum(me)?:?", label, re.IGNORECASE):
                message = (
                    f"The last row of {self.name} (line {line}) begins with {label!r}, and was "
                    "read as data. Remove it if it holds totals."
                )
                return [Notice("totals-row", message)]
        return []

    def _guessed_encoding(self, columns: Sequence[str]) -> list[Notice]:
        for column in columns if self._guessed else ():
            if column in self.from_path:
                continue
            found = self._locate(column, lambda cells: pc.invert(pc.string_is_ascii(cells)))
            if found or not column.isascii():
                message = (
                    f"{self.name} is not valid UTF-8. It was read as {self._guessed}, giving "
                    f"{found or repr(column)}. If that is wrong, give --encoding."
                )
                return [Notice("encoding", message)]
        return []

    def drops_zeros(self, column: str) -> bool:
        return column not in self.from_path and self._type(column).zero_led

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        types = [self._type(name) for name in columns]
        for batch in self.read_as_written(piece, columns, rows):
            with reading(self.name):
                typed = [
                    self._typer.convert(*pair) for pair in zip(batch.columns, types, strict=True)
                ]
            yield pa.RecordBatch.from_arrays(typed, list(columns))

    def read_as_written(
        self, piece: Piece, columns: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        numbers = [self._number[name] for name in columns]
        for batch in self._cells.read(piece, numbers, rows):
            cells = [batch.column(number).cast(pa.string()) for number in numbers]
            yield pa.RecordBatch.from_arrays(cells, list(columns))

    def _type(self, column: str) -> TextType:
        if column not in self._types:
            chunks = self._chunks(self._number[column])
            self._types[column] = self._typer.judge(chunks, lambda test: self._locate(column, test))
        return self._types[column]

    def _chunks(self, number: str) -> Iterator[pa.Array]:
        for piece in self.pieces:
            for batch in self._cells.read(piece, [number], PIECE_ROWS):
                yield batch.column(0).cast(pa.string())

    def _locate(self, column: str, test: Callable[[pa.Array], pa.Array]) -> str:
        number, row = self._number[column], 1
        for piece in self.pieces:
            for batch in self._cells.read(piece, [number, LINE], PIECE_ROWS):
                cells = batch.column(number).cast(pa.string())
                if (i := pc.index(test(cells), True).as_py()) >= 0:
                    return (
                        f"{cells[i].as_py()[:40]!r} in row {row + i} (line {batch.column(LINE)[i]})"
                    )
                row += batch.num_rows
        return ""
