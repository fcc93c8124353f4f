"""A shard: some files, folders or tables, and what they hold at one moment."""

import hashlib
import os
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.messages import Notice
from pilotglm_worker.reading.columns import Kind, kind_of
from pilotglm_worker.reading.files import File, find_files
from pilotglm_worker.reading.parquet import ParquetPart, reading
from pilotglm_worker.reading.parts import DOUBT, Part
from pilotglm_worker.reading.tables import TablePart
from pilotglm_worker.reading.text.options import TextOptions

if TYPE_CHECKING:
    from pilotglm_worker.reading.text.cells import Cells
    from pilotglm_worker.reading.text.part import TextFiles


class Snapshot:
    """The parts of a shard as one call found them. Files with no rows have no say in anything."""

    def __init__(
        self, parts: Sequence[Part], served: Collection[str] | None, notices: Sequence[Notice]
    ) -> None:
        self.everything, self._notices = parts, notices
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

    def retyped(self, as_text: Sequence[str] = (), as_levels: Sequence[str] = ()) -> "Snapshot":
        parts = [part.retyped(as_text, as_levels) for part in self.everything]
        return Snapshot(parts, self._served, self._notices)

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
                if not hint.startswith("Did") and lacking[0].is_text:
                    hint += " If its header was misread, give --delimiter or --skip-lines."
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

    def doubt(self, column: str) -> str | None:
        """Why a text column may have been meant as something else."""
        stored = (part.field(column) for part in self.parts if column not in part.from_path)
        found = ((field.metadata or {}).get(DOUBT) for field in stored)
        return next((each.decode(errors="replace") for each in found if each), None)

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        guesses = (notice for part in self.parts for notice in part.notices(columns))
        return [*self._notices, *{notice.code: notice for notice in guesses}.values()]

    def check_unchanged(self) -> None:
        for part in self.parts:
            if part.has_changed():
                raise DataError(f"{part.name} changed while it was being read. Try again.")

    def drops_zeros(self, column: str) -> bool:
        return any(part.drops_zeros(column) for part in self.parts)


def _kind_in(part: Part, column: str) -> Kind:
    return Kind.TEXT if column in part.from_path else kind_of(part.field(column).type)


class Shard:
    """Looks at its files anew for every call, so that a replaced file is never served stale."""

    def __init__(
        self,
        sources: Sequence[Any],
        name: str = "the table",
        served: Collection[str] | None = None,
        text: TextOptions | None = None,
    ) -> None:
        self._sources: list[str | Part] = [
            os.fspath(each) if isinstance(each, str | os.PathLike) else TablePart(each, name)
            for each in sources
        ]
        self.name = ", ".join(each for each in self._sources if isinstance(each, str)) or name
        self._served, self._text = served, text or TextOptions()
        self._parsed: dict[str, Cells] = {}
        self._files: TextFiles | None = None
        self._parsing = threading.Lock()

    def check_served(self) -> None:
        """For the operator, who may be told of every column."""
        if self._served is None:
            return
        if not self._served:
            raise UsageError("--columns names no column.")
        stored = {name for part in self.snapshot().parts for name in part.columns}
        if stored and (unknown := set(self._served) - stored):
            hint = suggestion(min(unknown), sorted(stored))
            raise UsageError(f"--columns names {min(unknown)!r}, which the shard lacks. {hint}")

    def snapshot(self, check: Callable[[], None] = lambda: None) -> Snapshot:
        """`check` is called often, and may raise to stop the work."""
        parts: list[Part | Cells] = []
        notices = []
        for source in self._sources:
            if not isinstance(source, str):
                parts.append(source)
                continue
            formats: dict[str, File] = {}
            for file in find_files(source):
                check()
                with reading(file.name):
                    formats.setdefault(found := file.format(), file)
                if {"parquet", "text"} <= formats.keys():
                    raise DataError(
                        f"{source} holds both Parquet ({formats['parquet'].name}) and something "
                        f"else ({formats['text'].name}). Name the files meant, or move the rest."
                    )
                if found != "empty":
                    parts.append(
                        ParquetPart(file) if found == "parquet" else self._parse(file, check)
                    )
            if not formats:
                notices.append(Notice("no-data", f"{source} holds no data files, so adds no rows."))
            if "empty" in formats:
                message = f"{formats['empty'].name} is zero bytes long, so adds no rows."
                notices.append(Notice("no-data", message))
        return Snapshot(self._typed(parts), self._served, notices)

    def _parse(self, file: File, check: Callable[[], None]) -> "Cells":
        from pilotglm_worker.reading.text.cells import Cells  # only text needs pyarrow.compute

        with self._parsing, reading(file.name):
            known = self._parsed.get(file.name)
            if known is None or known.identity != file.identity():
                known = self._parsed[file.name] = Cells(file, self._text, check)
            return known

    def _typed(self, found: Sequence["Part | Cells"]) -> list[Part]:
        texts = [each for each in found if not isinstance(each, Part)]
        with self._parsing:
            self._parsed = {each.name: each for each in texts}
            if not texts:
                return [each for each in found if isinstance(each, Part)]
            from pilotglm_worker.reading.text.part import TextFiles, TextPart

            if self._files is None or self._files.files != texts:
                self._files = TextFiles(texts, self._text)
            return [
                each if isinstance(each, Part) else TextPart(each, self._files) for each in found
            ]
