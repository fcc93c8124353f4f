"""A shard: some files, folders or tables, and what they hold at one moment."""

import hashlib
import os
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.phrases import suggestion
from pilotglm_worker.reading.columns import Kind, kind_of
from pilotglm_worker.reading.files import File, find_files
from pilotglm_worker.reading.parquet import ParquetPart, reading
from pilotglm_worker.reading.parts import Part
from pilotglm_worker.reading.tables import TablePart


class Snapshot:
    """The parts of a shard as one call found them. Files with no rows have no say in anything."""

    def __init__(self, parts: Sequence[Part], served: Collection[str] | None = None) -> None:
        self.everything = parts
        self.parts = [part for part in parts if part.rows]
        self.rows = sum(part.rows for part in parts)
        self.stamp = hashlib.sha256(b"".join(part.stamp for part in self.parts)).digest()[:16]
        self._served = served
        names = dict.fromkeys(name for part in self.parts or parts for name in part.columns)
        self.columns = [name for name in names if served is None or name in served]
        twins: dict[bytes, Part] = {}
        for part in self.parts:
            if (twin := twins.setdefault(part.mark, part)) is not part:
                raise DataError(
                    f"{twin.name} and {part.name} are the same data, so its rows would count "
                    "twice. Remove one."
                )

    def others(self, excluded: Collection[str]) -> list[str]:
        """The columns that `.` stands for."""
        skipped = set(excluded).union(*(part.index_columns for part in self.parts))
        return [name for name in self.columns if name not in skipped] if self.parts else []

    def require(self, columns: Iterable[str]) -> None:
        """Each column must be in every part."""
        present = [(part, set(part.columns)) for part in self.parts]
        for name in columns:
            if self._served is not None and name not in self._served:
                hint = suggestion(name, self.columns)
                raise UsageError(f"The column {name!r} is not among those served. {hint}")
            lacking = [part for part, names in present if name not in names]
            if lacking and len(lacking) == len(self.parts):
                hint = suggestion(name, self.columns)
                raise DataError(f"There is no column {name!r} in {lacking[0].name}. {hint}")
            if lacking:
                having = next(part for part, names in present if name in names)
                raise DataError(
                    f"The column {name!r} is absent from {lacking[0].name}, though "
                    f"{having.name} has it. Add it there, or leave it out."
                )

    def kind(self, column: str) -> Kind:
        """The one kind that a column has in every part."""
        kinds = [(_kind_in(part, column), part) for part in self.parts]
        if len({kind for kind, _ in kinds} - {Kind.MISSING}) > 1:
            # Writers give an all-missing column any type.
            kinds = [
                (kind, part)
                for kind, part in kinds
                if column in part.from_path or not part.is_all_missing(column)
            ]
        found = {kind: part for kind, part in reversed(kinds) if kind is not Kind.MISSING}
        if Kind.NUMBER in found and len(found) > 1:
            other = next(kind for kind in found if kind is not Kind.NUMBER)
            raise DataError(
                f"The column {column!r} holds numbers in {found[Kind.NUMBER].name} but "
                f"{other.value} in {found[other].name}. Store it as one type."
            )
        return next(
            (kind for kind in (Kind.OTHER, Kind.DATE, *found) if kind in found), Kind.MISSING
        )

    def check_unchanged(self) -> None:
        for part in self.parts:
            if isinstance(part, ParquetPart):
                with reading(part.name):
                    changed = part.file.identity() != part.identity
                if changed:
                    raise DataError(f"{part.name} changed while it was being read. Try again.")


def _kind_in(part: Part, column: str) -> Kind:
    return Kind.TEXT if column in part.from_path else kind_of(part.field(column).type)


class Shard:
    """Looks at its files anew for every call, so that a replaced file is never served stale."""

    def __init__(
        self, sources: Sequence[Any], name: str = "the table", served: Collection[str] | None = None
    ) -> None:
        self._sources: list[str | Part] = [
            os.fspath(each) if isinstance(each, str | os.PathLike) else TablePart(each, name)
            for each in sources
        ]
        paths = [each for each in self._sources if isinstance(each, str)]
        self.name = ", ".join(paths) or name
        self._served = served
        self._known: dict[str, ParquetPart] = {}

    def snapshot(self) -> Snapshot:
        parts: list[Part] = []
        known = {}
        for source in self._sources:
            if isinstance(source, str):
                for file in find_files(source):
                    known[file.name] = self._part(file)
                    parts.append(known[file.name])
            else:
                parts.append(source)
        self._known = known
        return Snapshot(parts, self._served)

    def _part(self, file: File) -> ParquetPart:
        return ParquetPart(file)
