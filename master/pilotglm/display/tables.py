"""Plain text for a terminal: paragraphs, labelled lines and tables."""

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from pilotglm_common.message_text import printable

WIDTH = 80
# A table whose numbers leave less than this room for names may be wider, to keep each on its line.
_NAME_ROOM, _WIDEST = 28, 100


class Table(NamedTuple):
    """Cells as text, before they are laid out for a terminal or a page."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    marks: Sequence[str] = ()  # significance stars, one for each row


def paragraph(text: str, indent: int = 2) -> str:
    return textwrap.fill(
        printable(text), WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def labelled(pairs: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in pairs) + 2
    return "\n".join(
        paragraph(f"{label + ':':<{width}}{' '.join(text.split(chr(10)))}", width)
        for label, text in pairs
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]], marks: Sequence[str] = ()) -> str:
    """Names left, numbers right. A name too long for its column gets a line to itself."""
    widths = [max(len(row[j]) for row in (header, *rows)) + 1 for j in range(1, len(header))]
    names = [printable(row[0]) for row in (header, *rows)]
    numbers = sum(widths) + 4 * bool(marks)
    most = _WIDEST if numbers > WIDTH - _NAME_ROOM else WIDTH
    first = max((width for width in map(_width, names) if width + numbers <= most), default=0)
    if first + numbers + len(widths) <= WIDTH:
        widths = [width + 1 for width in widths]
    lines = []
    for name, row, mark in zip(
        names, (header, *rows), ("", *(marks or [""] * len(rows))), strict=True
    ):
        if _width(name) > first:
            lines.append(paragraph(name))
            name = ""
        cells = "".join(cell.rjust(width) for cell, width in zip(row[1:], widths, strict=True))
        lines.append(f"{name}{' ' * (first - _width(name))}{cells} {mark}".rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    """In a terminal's columns: an accent takes none, and a Chinese character two."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text
    )


def with_notes(found: Table) -> str:
    header = [f"{found.header[0]}:", *found.header[1:]]
    return "\n".join([table(header, found.rows, found.marks), *map(paragraph, found.notes)])
