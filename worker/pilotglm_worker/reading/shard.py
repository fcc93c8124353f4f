"""A shard: some files, folders or tables, looked at anew for every call."""

import os
import threading
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from pilotglm_common.errors import DataError, StorageError, UsageError
from pilotglm_common.message_text import listed, suggestion
from pilotglm_common.messages import Fingerprint, Notice, Source
from pilotglm_common.model.columns.names import folded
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
from pilotglm_worker.reading.parts import Part, digest, reading
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.reading.stores import Stores
from pilotglm_worker.reading.tables import TablePart
from pilotglm_worker.reading.text.options import TextOptions

if TYPE_CHECKING:
    from pilotglm_worker.reading.text.cells import Cells
    from pilotglm_worker.reading.text.part import TextFiles

_Opened: TypeAlias = "ColumnarFile | Cells"
_COLUMNAR = {formats.PARQUET: ParquetPart, formats.FEATHER: FeatherPart}
_KEY_BYTES = 8


@dataclass
class _Look:
    """What one look at a shard gathers, beside its parts."""

    opener: Opener
    check: Callable[[], None]
    only: Container[bytes] | None
    notices: list[Notice] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)

    def takes(self, source: str, file: str) -> bool:
        """A file's key is of its name below the source, which a replica's copy has too."""
        key = digest(os.fsencode(file.removeprefix(source.rstrip("/"))))[:_KEY_BYTES]
        self.keys += [key] * (is_taken := self.only is None or key in self.only)
        return is_taken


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
        self._readable: list[tuple[object, ...]] = []  # the files' versions when they last were
        self._stores, self._opener = stores or Stores(), Opener()

    def snapshot(
        self, check: Callable[[], None] = lambda: None, only: Container[bytes] | None = None
    ) -> Snapshot:
        """`check` is called often, and may raise to stop the work. `only` has some files' keys."""
        look, parts = _Look(Opener(self._opener), check, only), list["Part | Cells"]()
        try:
            for each in self._sources:
                parts += [each] if isinstance(each, Part) else self._found(each, look)
        except StorageError:
            self._stores.disconnect()
            self._opener = Opener()
            raise
        self._opener = look.opener
        found = Snapshot(self._typed(parts), self._served, look.notices, self._text.as_text)
        found.sources, found.file_keys = look.sources, b"".join(look.keys)
        return found

    def as_it_was(self, first: Fingerprint, check: Callable[[], None]) -> Snapshot:
        """Without any files that came after round 1, if that round's files are still here."""
        if keys := first.file_keys:
            only = {keys[k : k + _KEY_BYTES] for k in range(0, len(keys), _KEY_BYTES)}
            held = self.snapshot(check, only)
            if (held.file_keys, held.rows) == (keys, first.file_rows):
                return held
        return self.snapshot(check)

    def has_files(self, check: Callable[[], None]) -> bool:
        """Raises if they cannot be read. It is cheap enough to ask every few seconds.

        A store is only listed. Local files are opened only when they have changed.
        """
        paths = [each for each in self._sources if isinstance(each, str)]
        found = [find(each, self._stores) for each in paths]
        if not any("://" in each for each in paths):
            with reading(self.name):
                versions = [File(*x.place[:2], {}).identity() for own in found for x in own.files]
                versions += [tuple(x.place.listing() or ()) for own in found for x in own.lakes]
            if versions != self._readable:
                self.snapshot(check)
                self._readable = versions
        return any(each.files or each.lakes for each in found)

    def _found(self, given: str | Lake, look: "_Look") -> list["Part | Cells"]:
        source = given if isinstance(given, str) else given.place.name
        opener, check, notices = look.opener, look.check, look.notices
        files, lakes, unfinished = (
            find(given, self._stores) if isinstance(given, str) else Found([], [given], [])
        )
        parts: list[Part | Cells] = []
        for lake in lakes:
            own, table = parts_of(lake, opener, check, notices)
            parts += [part for part in own if look.takes(source, part.name)]
            look.sources.append(table)
        files = [each for each in files if look.takes(source, each.place.name)]
        examples: dict[str, File] = {}
        located = (
            Located(place, {k: None if v in self._text.na else v for k, v in values.items()})
            for place, values in files
        )
        for (place, _), (file, found, parquet) in zip(
            files, opener.opened(located, check), strict=True
        ):
            examples.setdefault(found.name, file)
            if len(mixed := [name for name in examples if name != formats.EMPTY]) > 1:
                both = " and ".join(f"{name} ({examples[name].name})" for name in sorted(mixed))
                raise DataError(
                    f"{source} holds both {both}. Name the files that you mean, or move the rest."
                )
            if found.name != formats.EMPTY:
                parts.append(parquet or self._opened(file, found, check))
                look.sources.append(Source(file.name, parts[-1].rows, place.modified()))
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


def check_served(served: Collection[str] | None, snapshots: Sequence[Snapshot]) -> None:
    """Each of `--columns` must be in some table. It is for the operator, who may see every name."""
    if served is not None and not served:
        raise UsageError("--columns names no column.")
    stored = {name for each in snapshots for part in each.parts for name in part.columns}
    known = set(map(folded, stored))
    if stored and (unknown := [x for x in served or () if folded(x) not in known]):
        hint = suggestion(min(unknown), sorted(stored))
        raise UsageError(f"--columns names {min(unknown)!r}, which the shard lacks. {hint}")


def _source(given: Any, name: str) -> str | Lake | Part:
    if isinstance(given, str | os.PathLike):
        return str(os.fspath(given))
    return lake_of(given) if is_iceberg_table(given) else TablePart(given, name)
