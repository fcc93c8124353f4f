"""A shard's text files as typed columns. They are typed together, as if they were one file."""

from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_common import limits
from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import NULL_WORDS, OWN_OFFSETS, ColumnType, Kind, Mark
from pilotglm_worker.reading.column_types import DOUBT, of_plain
from pilotglm_worker.reading.columns import NUMERALS
from pilotglm_worker.reading.parts import Part, Piece, Retyping, digest, reading
from pilotglm_worker.reading.text.cells import INDEX_NAME, Cells
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.reading.text.types import TextType, Typer

_AS_JUDGED = Retyping()


class TextFiles:
    def __init__(self, files: Sequence[Cells], options: TextOptions) -> None:
        self.files, self.options = files, options
        self.names = Names(each.names for each in files)
        # One file can change how another is read, so all of them stamp each.
        self.stamp = digest(repr([options, *(each.identity for each in files)]).encode())
        self._types: dict[str, dict[Cells, TextType]] = {}
        self._spellings: dict[tuple[Cells, str], set[str]] = {}
        self._marks: dict[str, set[str]] = {each.layout.delimiter: set() for each in files}
        for each in files:
            self._marks[each.layout.delimiter].update(each.layout.decimal or "")

    def typer(self, file: Cells) -> Typer:
        """A file that shows no decimal mark takes that of its like, if they agree."""
        marks = self._marks[file.layout.delimiter]
        decimal = file.layout.decimal or (min(marks) if len(marks) == 1 else None)
        return Typer(self.options, decimal, file.layout.delimiter)

    def type_of(self, file: Cells, column: str) -> TextType:
        if (key := self.names.key(column)) not in self._types:
            having = [
                (each, x) for each in self.files for x in each.names if self.names.key(x) == key
            ]
            types = {each: self._judge([(each, name)]) for each, name in having}
            found = {each.type for each in types.values()} - {pa.null()}
            # Numbers may be spelled differently in each file; anything else must be one type.
            dressed = any(each.undressed for each in types.values())
            if len(having) > 1 and (dressed or not found <= {pa.int64(), pa.float64()}):
                types = dict.fromkeys(types, self._judge(having))
            self._types[key] = types
        return self._types[key][file]

    def spellings(self, file: Cells, column: str) -> set[str]:
        """With any words for missing."""
        if (file, column) not in self._spellings:
            judged, found = self.type_of(file, column), set[str]()
            for chunk in file.chunks(column) if judged.is_number else ():
                distinct = pc.unique(chunk)
                found.update(
                    NULL_WORDS.intersection(distinct.slice(0, limits.LISTED_LEVELS + 1).to_pylist())
                )
                if len(distinct) <= limits.LISTED_LEVELS:
                    spelled = self.typer(file).convert(distinct, judged._replace(numerals=True))
                    found.update(spelled.drop_null().to_pylist())
                if max(len(distinct), len(found)) > limits.LISTED_LEVELS:
                    found.clear()
                    break
            self._spellings[file, column] = found
        return self._spellings[file, column]

    def _judge(self, columns: Sequence[tuple[Cells, str]]) -> TextType:
        def locate(test: Callable[[pa.Array], pa.Array]) -> str:
            return next(filter(None, (each.locate(name, test) for each, name in columns)), "")

        def chunks() -> Iterator[pa.Array]:
            return (chunk for each, name in columns for chunk in each.chunks(name))

        return self.typer(columns[0][0]).judge(chunks, locate)


class TextPart(Part):
    is_text = True
    index_columns = frozenset([INDEX_NAME])

    def __init__(self, cells: Cells, files: TextFiles, retyping: Retyping = _AS_JUDGED) -> None:
        self._cells, self._files, self._retyping, stored = cells, files, retyping, cells.stored
        self._as_text = set(map(files.names.key, files.options.as_text))
        self.name, self.rows, self.pieces = cells.name, stored.rows, stored.pieces
        named = {name.casefold() for name in cells.names}
        self.from_path = {
            k: v for k, v in cells.file.from_path.items() if k.casefold() not in named
        }
        self.columns = (*cells.names, *self.from_path)
        own = digest(repr((cells.identity, self.from_path)).encode())
        self.stamp = digest(own + files.stamp + repr([sorted(x) for x in retyping]).encode())
        self.mark = own if stored.mark == stored.stamp else stored.mark

    def retyped(self, retyping: Retyping) -> Part:
        both = (old | new for old, new in zip(self._retyping, retyping, strict=True))
        return TextPart(self._cells, self._files, Retyping(*both))

    def _type(self, column: str) -> TextType:
        asked = self._retyping
        if column in asked.as_text or self._files.names.key(column) in self._as_text:
            return TextType(pa.string(), verbatim=True, marks=frozenset([Mark.AS_WRITTEN]))
        if column in asked.as_levels:
            return TextType(pa.string())
        found = self._files.type_of(self._cells, column)
        if column in asked.written_dates and Mark.RESPELLED in found.marks:
            return TextType(pa.string())
        if column in asked.numerals and found.undressed is not None:
            return TextType(pa.string(), doubt=found.undressed)
        numerals = column in asked.numerals and found.is_number
        return found._replace(numerals=numerals, with_offsets=column in asked.with_offsets)

    def _field(self, column: str) -> pa.Field:
        found = self._type(column)
        if found.numerals:
            return pa.field(column, pa.string(), metadata={NUMERALS: ""})
        doubt = found.doubt and {DOUBT: f"The column {column!r} {found.doubt}"}
        return pa.field(column, found.type, metadata=doubt)

    def column_type(self, column: str) -> ColumnType:
        self.field(column)
        found = self._type(column)
        if found.numerals:
            words = self._files.spellings(self._cells, column) & NULL_WORDS - {"NA"}
            return ColumnType(Kind.NUMBER).marked(*[Mark.NULL_WORDS] * bool(words))
        if found.dates is not None and len(found.dates.offsets) > 1:
            return ColumnType(Kind.DATE, found.marks, frozenset([OWN_OFFSETS]))
        return ColumnType(Kind.BLANK) if found.blank else of_plain(found.type).marked(*found.marks)

    def is_all_missing(self, column: str) -> bool:
        return bool(pa.types.is_null(self._field(column).type))

    def spellings(self, column: str) -> set[str]:
        return self._files.spellings(self._cells, column) if self._type(column).is_number else set()

    def drops_zeros(self, column: str) -> bool:
        return column not in self.from_path and self._type(column).zero_led

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        stored = [name for name in columns if name not in self.from_path]
        marks = [guess for name in stored if (guess := self._type(name).guess)]
        return [*self._cells.odd_rows, *self._cells.guessed_encoding(stored), *marks]

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        typer, types = self._files.typer(self._cells), [self._type(name) for name in columns]
        for cells in self._cells.read(piece, columns, rows):
            with reading(self.name):
                typed = [typer.convert(*pair) for pair in zip(cells, types, strict=True)]
            yield pa.RecordBatch.from_arrays(typed, list(columns))
