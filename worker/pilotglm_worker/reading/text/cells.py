"""One CSV or TSV file as strings, parsed once into a temporary file that lives as long as this."""

import functools
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice
from pilotglm_worker.reading.compression import temporary_folder
from pilotglm_worker.reading.files import File
from pilotglm_worker.reading.parquet import ParquetPart
from pilotglm_worker.reading.parts import PIECE_ROWS, Piece, reading
from pilotglm_worker.reading.text.encoding import write_utf8
from pilotglm_worker.reading.text.layout import SAMPLE_BYTES, TextLayout, find_layout
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.reading.text.parsing import LINE, parse
from pilotglm_worker.reading.text.quoting import double_escaped_quotes

INDEX_NAME = "__index_level_0__"


class Cells:
    def __init__(self, file: File, options: TextOptions, check: Callable[[], None]) -> None:
        self.file, self.name = file, file.name
        folder = temporary_folder(self)
        text, parsed = folder / "text", folder / "cells.parquet"
        with reading(self.name):
            self.identity = file.identity()
            self._guessed = write_utf8(file, options.encoding, text, check)
            double_escaped_quotes(text, options.delimiter, check)
            with text.open("rb") as start:
                layout = find_layout(self.name, start.read(SAMPLE_BYTES), options)
            self.layout = layout or TextLayout(",", [], 0, text.stat().st_size, None)
            parse(self.name, text, self.layout, options.every_row, parsed, check)
            text.unlink()
        self.stored = ParquetPart(File(self.name, str(parsed), file.from_path))
        self.rows = self.stored.rows

        # An unnamed first column is an index; other unnamed ones are padding.
        names = [name or (INDEX_NAME if j == 0 else "") for j, name in enumerate(self.layout.names)]
        self.names = [name for name in names if name]
        self._number = {name or f"\0{j}": str(j) for j, name in enumerate(names)}
        for j, name in enumerate(names):
            if not name and self.locate(f"\0{j}", lambda cells: pc.not_equal(cells, "")):
                raise DataError(f"Column {j + 1} of {self.name} has values but no name. Name it.")

    def read(self, piece: Piece, columns: Sequence[str], rows: int) -> Iterator[list[pa.Array]]:
        numbers = [self._number[name] for name in columns]
        for batch in self.stored.read(piece, numbers, rows):
            yield [batch.column(number).cast(pa.string()) for number in numbers]

    def chunks(self, column: str) -> Iterator[pa.Array]:
        for piece in self.stored.pieces:
            yield from (cells for (cells,) in self.read(piece, [column], PIECE_ROWS))

    def locate(self, column: str, test: Callable[[pa.Array], pa.Array]) -> str:
        """The first cell that passes a test, and its place; "" if none does."""
        number, row = self._number[column], 1
        for piece in self.stored.pieces:
            for batch in self.stored.read(piece, [number, LINE], PIECE_ROWS):
                cells = batch.column(number).cast(pa.string())
                if (i := pc.index(test(cells), True).as_py()) >= 0:
                    place = f"row {row + i} (line {batch.column(LINE)[i]}) of {self.name}"
                    return f"{cells[i].as_py()[:40]!r} in {place}"
                row += batch.num_rows
        return ""

    @functools.cached_property
    def odd_rows(self) -> list[Notice]:
        message = (
            f"Line {self.layout.lines} of {self.name} has words where the rest have numbers, and "
            "was left out as a row of units. To keep it, give --skip-lines."
        )
        return [Notice("units-row", message)] * self.layout.units + self._totals_row()

    def _totals_row(self) -> list[Notice]:
        """A spreadsheet's last row of sums would be fitted as one more observation."""
        for batch in deque(self.stored.read(self.stored.pieces[-1], ["0", LINE], PIECE_ROWS), 1):
            label, line = (column[-1].as_py() for column in batch.columns)
            if re.fullmatch(r"(grand )?totals?:?|sum(me)?:?", label, re.IGNORECASE):
                message = (
                    f"The last row of {self.name} (line {line}) begins with {label!r}, and was "
                    "read as data. Remove it if it holds totals."
                )
                return [Notice("totals-row", message)]
        return []

    def guessed_encoding(self, columns: Sequence[str]) -> list[Notice]:
        for column in columns if self._guessed else ():
            found = self.locate(column, lambda cells: pc.invert(pc.string_is_ascii(cells)))
            if found or not column.isascii():
                message = (
                    f"Text that is not valid UTF-8 was read as {self._guessed}, giving "
                    f"{found or f'{column!r} in {self.name}'}. If that is wrong, give --encoding."
                )
                return [Notice("encoding", message)]
        return []
