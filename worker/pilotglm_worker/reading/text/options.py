"""What a user may say about text files, where the files themselves leave it open."""

import codecs
import re
from dataclasses import dataclass
from typing import Annotated

from pilotglm_common.errors import UsageError
from pilotglm_common.flags import READING, Flag

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def _flag(metavar: str, text: str, kind: type = str, repeats: bool = False) -> Flag:
    return Flag(READING, metavar, text, kind, repeats, from_environment=True)


@dataclass(frozen=True)
class TextOptions:
    """None means: find out from the file."""

    encoding: Annotated[str | None, _flag("NAME", "The encoding of CSV files, such as cp1250.")] = (
        None
    )
    delimiter: Annotated[
        str | None, _flag("CHAR", "The character between fields, or the word tab.")
    ] = None
    decimal: Annotated[str | None, _flag("CHAR", "The decimal mark, a point or a comma.")] = None
    date_order: Annotated[
        str | None, _flag("ORDER", "How to read a date such as 01/02/2024: dmy, mdy or ymd.")
    ] = None
    skip_lines: Annotated[int | None, _flag("N", "The number of lines above the header.", int)] = (
        None
    )
    na: Annotated[
        tuple[str, ...],
        _flag("TEXT", "Another word that means missing. It may be repeated.", repeats=True),
    ] = ()
    as_text: Annotated[
        tuple[str, ...],
        _flag(
            "COLUMN", "Read this column as text, just as written. It may be repeated.", repeats=True
        ),
    ] = ()
    every_row: bool = False  # keep rows of empty cells, so that predictions line up

    @property
    def missing_words(self) -> list[str]:
        """With a whole number's other spellings, since pandas writes -999 as -999.0."""
        words = [each.strip() for each in self.na]
        whole = (found[1] for x in words if (found := re.fullmatch(r"(-?\d+)(\.0+)?", x)))
        # Three zeros may be a group of thousands.
        zeros = ["", *(mark + "0" * count for mark in ".," for count in range(1, 7) if count != 3)]
        return [*words, *(number + each for number in whole for each in zeros)]

    def __post_init__(self) -> None:
        try:
            b"0000".decode(self.encoding or "ascii", "ignore")
        except LookupError:
            raise UsageError(
                f"Unknown --encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252."
            ) from None
        delimiter = _NAMED.get(self.delimiter or "", self.delimiter)
        if delimiter is not None and (
            len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'
        ):
            raise UsageError(f"--delimiter must be one character, or tab; it is {delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"--decimal must be . or , and is {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise UsageError(f"--date-order must be dmy, mdy or ymd; it is {self.date_order!r}.")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise UsageError("--skip-lines cannot be negative.")
        vars(self).update(
            encoding=self.encoding and codecs.lookup(self.encoding).name,
            delimiter=delimiter,
            na=tuple(map(str, self.na)),
            as_text=tuple(map(str, self.as_text)),
        )
