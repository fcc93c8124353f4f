"""A file's bytes, out of gzip, bzip2, xz, zstd, LZ4 or a zip of one file. Its name is no guide."""

import contextlib
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Callable, Generator
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_worker.reading.files import File, is_data

_CHUNK = 1 << 20
_MAGIC = {
    "gzip": (b"\x1f\x8b",),
    "bz2": tuple(b"BZh%d" % k + x for k in range(1, 10) for x in (b"1AY&SY", b"\x17rE8P")),
    "zstd": (b"\x28\xb5\x2f\xfd",),
    "lz4": (b"\x04\x22\x4d\x18",),
    "xz": (b"\xfd7zXZ\x00",),
    "zip": (b"PK\x03\x04", b"PK\x05\x06"),
}


class WorkbookError(Exception):
    """The zip archive is a spreadsheet."""


def compression_of(start: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if start.startswith(magic)), None)


def chunks_of(file: File, size: int = _CHUNK) -> Generator[bytes, None, None]:
    import lzma
    import zipfile

    with file.open() as raw:
        codec = compression_of(raw.read(16))
        raw.seek(0)
        try:
            if codec == "zip":
                stream = _only_member(file.name, raw)
            elif codec == "xz":
                stream = lzma.LZMAFile(raw)  # noqa: SIM115
            else:
                stream = pa.CompressedInputStream(raw, codec) if codec else raw
            while chunk := stream.read(size):
                yield chunk
        # RuntimeError is zipfile's for a password, and for a method that it lacks.
        except (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, RuntimeError) as error:
            raise OSError(str(error)) from None


def start_of(file: File, size: int) -> bytes:
    with contextlib.closing(chunks_of(file, size)) as chunks:
        return next(chunks, b"")


def temporary_folder(owner: object) -> Path:
    """It lives as long as `owner`."""
    folder = Path(tempfile.mkdtemp(prefix="pilotglm-"))
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return folder


class Unpacked(File):
    """A temporary copy of what a compressed file holds, for formats that are not read in order."""

    def __init__(self, packed: File, check: Callable[[], None]) -> None:
        super().__init__(packed.name, str(temporary_folder(self) / "data"), packed.from_path)
        self._packed = packed
        with open(self.path, "wb") as out:
            for chunk in chunks_of(packed):
                check()
                out.write(chunk)

    def identity(self) -> tuple[object, ...]:
        return self._packed.identity()

    def has_changed(self, identity: tuple[object, ...]) -> bool:
        return self._packed.has_changed(identity)


def _only_member(name: str, raw: pa.NativeFile) -> Any:
    import zipfile

    try:
        archive = zipfile.ZipFile(raw)
    except (zipfile.BadZipFile, OSError, pa.ArrowException):
        raise OSError("it is a zip archive that is damaged or cut short") from None
    members = [each for each in archive.namelist() if not each.endswith("/")]
    if any(each.startswith("xl/workbook.") for each in members) or "content.xml" in members:
        raise WorkbookError
    data = [each for each in members if is_data(PurePosixPath(each))] or members
    if len(data) != 1:
        held = f"{len(data)} files ({listed(data, 3)})" if data else "no file"
        raise DataError(
            f"{name} is a zip archive of {held}, and only an archive of one file can be read. "
            "Unzip it."
        )
    return archive.open(data[0])
