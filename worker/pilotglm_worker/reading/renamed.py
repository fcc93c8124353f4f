"""A part whose columns also answer to names in another letter case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import pyarrow as pa

from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.columns import Decoded
from pilotglm_worker.reading.parts import Bounds, Part, Piece, Retyping, Wanted


class Renamed(Part):
    def __init__(self, part: Part, aliases: Mapping[str, str]) -> None:
        """`aliases` gives the stored name for each further one."""
        self._part, self._aliases = part, aliases
        self.name, self.rows, self.pieces = part.name, part.rows, part.pieces
        self.stamp, self.mark = part.stamp, part.mark
        self.is_logged = part.is_logged
        self.cacheable, self.is_text, self.is_remote = part.cacheable, part.is_text, part.is_remote
        self.columns, self.index_columns = (*part.columns, *aliases), part.index_columns
        self.from_path = {
            name: part.from_path[stored]
            for name in self.columns
            if (stored := self._stored(name)) in part.from_path
        }

    def _stored(self, column: str) -> str:
        return self._aliases.get(column, column)

    def _field(self, column: str) -> pa.Field:
        return self._part.field(self._stored(column)).with_name(column)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        stored = [self._stored(name) for name in columns]
        for batch in self._part.read(piece, list(dict.fromkeys(stored)), rows, threads):
            yield pa.RecordBatch.from_arrays([batch.column(x) for x in stored], list(columns))

    def decoded(self, piece: Piece, columns: Sequence[str]) -> dict[str, list[Decoded]]:
        found = self._part.decoded(piece, [self._stored(name) for name in columns])
        return {x: found[self._stored(x)] for x in columns if self._stored(x) in found}

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        return self._part.wanted(piece, [self._stored(name) for name in columns])

    def retyped(self, retyping: Retyping) -> Part:
        stored = Retyping(*(frozenset(map(self._stored, names)) for names in retyping))
        return Renamed(self._part.retyped(stored), self._aliases)

    def column_type(self, column: str) -> ColumnType:
        return self._part.column_type(self._stored(column))

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        return self._part.dictionaries(self._stored(column))

    def is_all_missing(self, column: str) -> bool:
        return self._part.is_all_missing(self._stored(column))

    def bounds(self, piece: Piece, column: str) -> Bounds | None:
        return self._part.bounds(piece, self._stored(column))

    def spellings(self, column: str) -> set[str]:
        return self._part.spellings(self._stored(column))

    def drops_zeros(self, column: str) -> bool:
        return self._part.drops_zeros(self._stored(column))

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        return self._part.notices([self._stored(name) for name in columns])

    def has_changed(self) -> bool:
        return self._part.has_changed()
