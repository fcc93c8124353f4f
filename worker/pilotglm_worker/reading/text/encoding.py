"""A text file's bytes, decompressed and as UTF-8."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from pilotglm_common.errors import StorageError
from pilotglm_worker.reading.compression import chunks_of, start_of
from pilotglm_worker.reading.files import File

_MARKS = {  # UTF-32's begin with UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = [
    f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
_BINARY = re.compile(r"\0\0|[\x01-\x08]")
_FOREIGN_CELL = re.compile(rb"[^,;\t\r\n\"\x80-\xff]{0,40}[\x80-\xff][^,;\t\r\n\"]{0,80}")


def write_utf8(
    file: File, encoding: str | None, copy: Path, check: Callable[[], None]
) -> str | None:
    """Returns the code page if one had to be guessed."""
    first = start_of(file, 4096)
    chosen, guessed = encoding or _evident_encoding(first), None
    try:
        _transcode(file, chosen or "utf-8", "strict", copy, check)
    except UnicodeError as error:
        if chosen:
            reason = getattr(error, "reason", error)
            raise StorageError(
                f"{file.name} is not valid {chosen}: {reason}. Give its --encoding."
            ) from None
        guessed = _guess_code_page(file, check)
        _transcode(file, guessed, "backslashreplace", copy, check)
    return guessed


def _evident_encoding(start: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > len(start[:4096]) // 8 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _transcode(
    file: File, encoding: str, errors: str, copy: Path, check: Callable[[], None]
) -> None:
    decoder, last = codecs.getincrementaldecoder(encoding)(errors), "\n"
    with copy.open("wb") as out:
        for chunk in chunks_of(file):
            check()
            # Marks also turn up inside files that were joined end to end.
            text = decoder.decode(chunk).replace("\ufeff", "")
            if "\0" in text and not _BINARY.search(text) and 100 * text.count("\0") < len(text):
                text = text.replace("\0", "")  # a stray end of a C string
            if "\0" in text:
                raise StorageError(
                    f"{file.name} is neither Parquet nor text in a known --encoding."
                )
            text = text.removesuffix("\x1a")  # DOS's end of file
            out.write(text.encode())
            last = text[-1:] or last
        out.write(decoder.decode(b"", final=True).encode() + b"\n" * (last not in "\r\n"))


def _guess_code_page(file: File, check: Callable[[], None]) -> str:
    """From the cells that are not ASCII. Western European, unless that reads as gibberish."""
    from charset_normalizer import from_bytes

    cells: dict[bytes, None] = {}
    for chunk in chunks_of(file):
        check()
        if not chunk.isascii():
            cells |= dict.fromkeys(_FOREIGN_CELL.findall(chunk))
        if len(cells) > 2_000:
            break
    sample = b"\n".join(cells)
    as_utf8 = re.findall(r"[^\0-\x7f]", sample.decode(errors="replace"))
    if 2 * as_utf8.count("\ufffd") < len(as_utf8):
        return "utf-8"  # with a few stray bytes
    # Accents come one or two together; other scripts fill whole words.
    in_words = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    alphabetic = 2 * in_words > len(re.findall(rb"[\x80-\xff]", sample))
    matches = from_bytes(sample, cp_isolation=_WINDOWS)
    western = any("cp1252" in each.could_be_from_charset for each in matches)
    best = matches.best()
    return "cp1252" if best is None or (western and not alphabetic) else best.encoding
