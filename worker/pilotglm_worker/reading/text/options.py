"""What a user may say about text files, where the files themselves leave it open."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from pilotglm_common.errors import UsageError

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


@dataclass(frozen=True)
class TextOptions:
    """None means: find out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_lines: int | None = None
    na: tuple[str, ...] = ()
    as_text: tuple[str, ...] = ()  # columns read just as written; only an empty cell is missing
    as_levels: tuple[str, ...] = ()  # the same, but NA is missing too
    every_row: bool = False  # keep rows of empty cells, so that predictions line up

    @classmethod
    def checked(
        cls,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        skip_lines: int | None = None,
        na: str | Sequence[str] | None = None,
        as_text: str | Sequence[str] | None = None,
    ) -> "TextOptions":
        try:
            b"0000".decode(encoding or "ascii", "ignore")
        except LookupError:
            raise UsageError(
                f"Unknown --encoding {encoding!r}. Try utf-8, utf-16 or cp1252."
            ) from None
        delimiter = _NAMED.get(delimiter or "", delimiter)
        if delimiter is not None and (
            len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'
        ):
            raise UsageError(f"--delimiter must be one character, or tab; it is {delimiter!r}.")
        if decimal not in (None, ".", ","):
            raise UsageError(f"--decimal must be . or , and is {decimal!r}.")
        if skip_lines is not None and skip_lines < 0:
            raise UsageError("--skip-lines cannot be negative.")
        return cls(
            encoding and codecs.lookup(encoding).name,
            delimiter,
            decimal,
            skip_lines,
            _words(na),
            _words(as_text),
        )


def _words(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given or ()))
