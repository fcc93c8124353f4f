"""A shard's text files as typed columns. They are typed together, as if they were one file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from pilotglm_common.messages import Notice
from pilotglm_worker.reading.parquet import digest, reading
from pilotglm_worker.reading.parts import DOUBT, Part, Piece
from pilotglm_worker.reading.text.cells import INDEX_NAME, Cells
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.reading.text.types import TextType, Typer


class TextFiles:
    def __init__(self, files: Sequence[Cells], options: TextOptions) -> None:
        self.files, self.options = files, options
        # One file can change how another is read, so all of them stamp each.
        self.stamp = digest(repr([options, *(each.identity for each in files)]).encode())
        self._types: dict[str, dict[Cells, TextType]] = {}
        self._retyped: dict[object, TextFiles] = {}
        self._marks: dict[str, set[str]] = {each.layout.delimiter: set() for each in files}
        for each in files:
            self._marks[each.layout.delimiter].update(each.layout.decimal or "")

    def retyped(self, as_text: tuple[str, ...], as_levels: tuple[str, ...]) -> "TextFiles":
        if (as_text, as_levels) not in self._retyped:
            options = replace(
                self.options, as_text=self.options.as_text + as_text, as_levels=as_levels
            )
            self._retyped[as_text, as_levels] = TextFiles(self.files, options)
        return self._retyped[as_text, as_levels]

    def typer(self, file: Cells) -> Typer:
        """A file that shows no decimal mark takes that of its like, if they agree."""
        marks = self._marks[file.layout.delimiter]
        decimal = file.layout.decimal or (min(marks) if len(marks) == 1 else None)
        return Typer(self.options.na, decimal, bool(self.options.decimal), file.layout.delimiter)

    def type_of(self, file: Cells, column: str) -> TextType:
        if column in self.options.as_text or column in self.options.as_levels:
            return TextType(pa.string(), verbatim=column in self.options.as_text)
        if column not in self._types:
            having = [each for each in self.files if column in each.names]
            types = {each: self._judge([each], column) for each in having}
            found = {each.type for each in types.values()} - {pa.null()}
            # Numbers may be spelled differently in each file; anything else must be one type.
            if len(having) > 1 and not found <= {pa.int64(), pa.float64()}:
                types = dict.fromkeys(having, self._judge(having, column))
            self._types[column] = types
        return self._types[column][file]

    def _judge(self, files: Sequence[Cells], column: str) -> TextType:
        def locate(test: Callable[[pa.Array], pa.Array]) -> str:
            return next(filter(None, (each.locate(column, test) for each in files)), "")

        chunks = (chunk for each in files for chunk in each.chunks(column))
        return self.typer(files[0]).judge(chunks, locate)


class TextPart(Part):
    is_text = True
    index_columns = frozenset([INDEX_NAME])

    def __init__(self, cells: Cells, files: TextFiles) -> None:
        self._cells, self._files, stored = cells, files, cells.stored
        self.name, self.rows, self.pieces = cells.name, stored.rows, stored.pieces
        self.from_path = {k: v for k, v in cells.file.from_path.items() if k not in cells.names}
        self.columns = (*cells.names, *self.from_path)
        own = digest(repr((cells.identity, self.from_path)).encode())
        self.stamp = digest(own + files.stamp)
        self.mark = own if stored.mark == stored.stamp else stored.mark

    def retyped(self, as_text: Sequence[str], as_levels: Sequence[str]) -> Part:
        return TextPart(self._cells, self._files.retyped(tuple(as_text), tuple(as_levels)))

    def _field(self, column: str) -> pa.Field:
        found = self._files.type_of(self._cells, column)
        doubt = found.doubt and {DOUBT: f"The column {column!r} {found.doubt}"}
        return pa.field(column, found.type, metadata=doubt)

    def is_all_missing(self, column: str) -> bool:
        return bool(pa.types.is_null(self._field(column).type))

    def drops_zeros(self, column: str) -> bool:
        return column not in self.from_path and self._files.type_of(self._cells, column).zero_led

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        stored = [name for name in columns if name not in self.from_path]
        guesses = [self._files.type_of(self._cells, name).guess for name in stored]
        marks = [Notice("decimal", guess) for guess in guesses if guess]
        return [*self._cells.totals_row, *self._cells.guessed_encoding(stored), *marks]

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        typer = self._files.typer(self._cells)
        types = [self._files.type_of(self._cells, name) for name in columns]
        for cells in self._cells.read(piece, columns, rows):
            with reading(self.name):
                typed = [typer.convert(*pair) for pair in zip(cells, types, strict=True)]
            yield pa.RecordBatch.from_arrays(typed, list(columns))
