"""A shard: some files, folders or tables, looked at anew for every call."""

import os
import threading
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from pilotglm_common.errors import DataError, StorageError, UsageError
from pilotglm_common.message_text import listed, suggestion
from pilotglm_common.messages import Notice
from pilotglm_worker.reading import formats
from pilotglm_worker.reading.columnar import ColumnarFile
from pilotglm_worker.reading.compression import Unpacked
from pilotglm_worker.reading.feather import FeatherPart
from pilotglm_worker.reading.files import File, Located
from pilotglm_worker.reading.lakes import parts_of
from pilotglm_worker.reading.lakes.catalogued import is_iceberg_table, lake_of
from pilotglm_worker.reading.lakes.markers import Lake
from pilotglm_worker.reading.locations import Found, find
from pilotglm_worker.reading.opening import Opener
from pilotglm_worker.reading.parquet import ParquetPart
from pilotglm_worker.reading.parts import Part, reading
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.reading.stores import Stores
from pilotglm_worker.reading.tables import TablePart
from pilotglm_worker.reading.text.options import TextOptions

if TYPE_CHECKING:
    from pilotglm_worker.reading.text.cells import Cells
    from pilotglm_worker.reading.text.part import TextFiles

_Opened: TypeAlias = "ColumnarFile | Cells"
_COLUMNAR = {formats.PARQUET: ParquetPart, formats.FEATHER: FeatherPart}


class Shard:
    """So that a replaced file is never served stale, only work on unchanged files is kept."""

    def __init__(
        self,
        sources: Sequence[Any],
        name: str = "the table",
        served: Collection[str] | None = None,
        text: TextOptions | None = None,
        stores: Stores | None = None,
    ) -> None:
        self._sources = [_source(each, name) for each in sources]
        paths = (
            x if isinstance(x, str) else x.place.name
            for x in self._sources
            if not isinstance(x, Part)
        )
        self.name = ", ".join(paths) or name
        self._served, self._text = served, text or TextOptions()
        self._kept: dict[str, _Opened] = {}  # those that take a pass over the file to open
        self._files: TextFiles | None = None
        self._opening = threading.Lock()
        self._stores, self._opener = stores or Stores(), Opener()

    def check_served(self) -> None:
        """For the operator, who may be told of every column."""
        if self._served is None:
            return
        if not self._served:
            raise UsageError("--columns names no column.")
        snapshot = self.snapshot()
        stored = {name for part in snapshot.parts for name in part.columns}
        keys = set(map(snapshot.names.key, stored))
        if stored and (unknown := [x for x in self._served if snapshot.names.key(x) not in keys]):
            hint = suggestion(min(unknown), sorted(stored))
            raise UsageError(f"--columns names {min(unknown)!r}, which the shard lacks. {hint}")

    def snapshot(self, check: Callable[[], None] = lambda: None) -> Snapshot:
        """`check` is called often, and may raise to stop the work."""
        parts: list[Part | Cells] = []
        notices: list[Notice] = []
        opener = Opener(self._opener)
        try:
            for each in self._sources:
                parts += (
                    [each] if isinstance(each, Part) else self._found(each, opener, notices, check)
                )
        except StorageError:
            self._stores.disconnect()
            self._opener = Opener()
            raise
        self._opener = opener
        return Snapshot(self._typed(parts), self._served, notices, self._text.as_text)

    def _found(
        self, given: str | Lake, opener: Opener, notices: list[Notice], check: Callable[[], None]
    ) -> list["Part | Cells"]:
        source = given if isinstance(given, str) else given.place.name
        files, lakes, unfinished = (
            find(given, self._stores) if isinstance(given, str) else Found([], [given], [])
        )
        parts: list[Part | Cells] = [
            x for lake in lakes for x in parts_of(lake, opener, check, notices)
        ]
        examples: dict[str, File] = {}
        located = (
            Located(place, {k: None if v in self._text.na else v for k, v in values.items()})
            for place, values in files
        )
        for file, found, parquet in opener.opened(located, check):
            examples.setdefault(found.name, file)
            if len(mixed := [name for name in examples if name != formats.EMPTY]) > 1:
                both = " and ".join(f"{name} ({examples[name].name})" for name in sorted(mixed))
                raise DataError(
                    f"{source} holds both {both}. Name the files that you mean, or move the rest."
                )
            if parquet is not None:
                parts.append(parquet)
            elif found.name != formats.EMPTY:
                parts.append(self._opened(file, found, check))
        if unfinished:
            message = (
                "These files were left out, since they are still being written or were never "
                f"finished: {listed(unfinished, 3)}."
            )
            notices.append(Notice("unfinished-files", message))
        elif not (examples or parts):
            notices.append(Notice("no-data", f"{source} holds no data files, so adds no rows."))
        if formats.EMPTY in examples:
            message = f"{examples[formats.EMPTY].name} is zero bytes long, so adds no rows."
            notices.append(Notice("no-data", message))
        return parts

    def _opened(self, file: File, found: formats.Format, check: Callable[[], None]) -> _Opened:
        with self._opening, reading(file.name):
            known = self._kept.get(file.name)
            if known is not None and known.identity == file.identity():
                return known
            if found.name == formats.TEXT:
                from pilotglm_worker.reading.text.cells import Cells  # it needs pyarrow.compute

                known = Cells(file, self._text, check)
            else:
                known = _COLUMNAR[found.name](Unpacked(file, check) if found.is_packed else file)
            self._kept[file.name] = known
            return known

    def _typed(self, found: Sequence["Part | Cells"]) -> list[Part]:
        texts = [each for each in found if not isinstance(each, Part)]
        with self._opening:
            present = {id(each) for each in found}
            self._kept = {name: each for name, each in self._kept.items() if id(each) in present}
            if not texts:
                return [each for each in found if isinstance(each, Part)]
            from pilotglm_worker.reading.text.part import TextFiles, TextPart

            if self._files is None or self._files.files != texts:
                self._files = TextFiles(texts, self._text)
            return [
                each if isinstance(each, Part) else TextPart(each, self._files) for each in found
            ]


def _source(given: Any, name: str) -> str | Lake | Part:
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given))
    return lake_of(given) if is_iceberg_table(given) else TablePart(given, name)
