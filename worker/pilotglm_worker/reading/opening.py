"""Finds each file's format, and reads Parquet's footers: for a store, once and many at a time."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

from pilotglm_common.numerics.parallel import in_order
from pilotglm_worker.reading import formats
from pilotglm_worker.reading.files import File, Located
from pilotglm_worker.reading.parquet import ParquetPart
from pilotglm_worker.reading.parts import reading
from pilotglm_worker.reading.remote_file import REQUESTS_AT_ONCE, RemoteFile, file_at, requests

_PARQUET = formats.Format(formats.PARQUET)


class Opened(NamedTuple):
    file: File
    format: formats.Format
    parquet: ParquetPart | None  # if it is that, and not packed


class Opener:
    """For one look at a shard. It reuses what the `last` one opened, where that is unchanged."""

    def __init__(self, last: "Opener | None" = None) -> None:
        self._known = {} if last is None else last._seen
        self._seen: dict[str, Opened] = {}

    def opened(
        self, files: Iterable[Located], check: Callable[[], None], are_parquet: bool = False
    ) -> Generator[Opened, None, None]:
        files = list(files)
        pool = requests() if any(each.place.store for each in files) else None
        tasks = (functools.partial(self._open, each, are_parquet) for each in files)
        with contextlib.closing(in_order(tasks, pool, REQUESTS_AT_ONCE)) as results:
            for each in results:
                check()
                yield each

    def _open(self, located: Located, is_parquet: bool) -> Opened:
        place, from_path = located
        with reading(place.name):
            found = self._known.get(place.name)
            file = found.file if found else None
            if not (
                isinstance(file, RemoteFile)
                and file.from_path == from_path
                and file.is_still(place)
            ):
                found = _opened(file := file_at(place, from_path), is_parquet)
        assert found is not None
        if file.is_remote:
            self._seen[place.name] = found
        return found


def _opened(file: File, is_parquet: bool) -> Opened:
    with file.with_ends() if isinstance(file, RemoteFile) else contextlib.nullcontext():
        found = _PARQUET if is_parquet else formats.format_of(file)
        return Opened(file, found, ParquetPart(file) if found == _PARQUET else None)
