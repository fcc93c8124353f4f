"""From the start of a UTF-8 text file: its delimiter, its header, and where its rows begin."""

import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns.types import NULL_WORDS
from pilotglm_worker.reading.text.numbers import marks_of
from pilotglm_worker.reading.text.options import TextOptions

SAMPLE_BYTES = 4 << 20
_SAMPLE_LINES = 400
_DELIMITERS = "\t;|,"  # a tie goes to the one least likely to occur within a value
_ROWS_BELOW_UNITS = 10
_TO_SHAPE = str.maketrans("23456789", "1" * 8)  # so that a wide file has few distinct cells
_NO_NAMES = ("NA", "NAN", "N/A", "NULL", "NONE")


class TextLayout(NamedTuple):
    delimiter: str
    names: list[str]  # "" for a column that has none
    lines: int  # up to and including the header
    offset: int  # the same in bytes
    decimal: str | None  # if the sample shows one mark, and never the other
    units: bool = False  # whether the last of those lines is a row of units, below the names


class _Row(NamedTuple):
    cells: list[str]
    end: int  # lines read so far


def find_layout(name: str, sample: bytes, options: TextOptions) -> TextLayout | None:
    """None if the file is blank."""
    lines = io.StringIO(sample.decode(errors="ignore"), newline="").readlines()
    skip, delimiter = options.skip_lines or 0, options.delimiter
    lines = lines[: min(skip + _SAMPLE_LINES, len(lines) - (len(sample) == SAMPLE_BYTES))]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.ASCII)):  # Excel's
        skip, delimiter = max(skip, 1), delimiter or hint[1]
    readings = {each: _rows(lines, skip, each) for each in delimiter or _DELIMITERS}
    if not all(readings.values()):
        return None
    delimiter = max(readings, key=lambda each: _agreement(readings[each]))
    rows = readings[delimiter]
    width = _usual_width(rows)
    first = 0 if options.skip_lines is not None else _past_title(rows, _header(rows, width))
    names, body = rows[first].cells, rows[first + 1 :]
    if options.skip_lines is None and 2 * sum(bool(marks_of(cell)) for cell in names) > len(names):
        raise DataError(
            f"{name} seems to have no header: line {rows[first].end} is mostly numbers. Add one; "
            f"or, if that line is the header, give --skip-lines {rows[first].end - 1}."
        )
    if body and all(len(row.cells) == len(names) + 1 for row in body):
        # Rows end in a delimiter, or begin with the row names that R's write.table gives no header.
        names = ["", *names] if any(row.cells[-1] for row in body) else [*names, ""]
    units = options.skip_lines is None and _begins_with_units(body, options.na)
    end = rows[first + units].end
    offset = len("".join(lines[:end]).encode())
    return TextLayout(delimiter, names, end, offset, options.decimal or _decimal(body), units)


def _begins_with_units(body: Sequence[_Row], na: Sequence[str]) -> bool:
    """Words above every column of numbers, and nothing in it that a later row has."""
    if len(body) < _ROWS_BELOW_UNITS or any(len(row.cells) != len(body[0].cells) for row in body):
        return False
    blank, words = {"", *NULL_WORDS, *na}, 0
    for head, *rest in zip(*(row.cells for row in body), strict=True):
        below = set(rest) - blank
        if head not in blank and (head in below or re.match(r"\W?\d", head)):
            return False
        words += head not in blank and bool(below) and all(map(marks_of, below))
    return words > 1


def _rows(lines: Sequence[str], skip: int, delimiter: str) -> list[_Row]:
    reader, rows = csv.reader(lines[skip:], delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                rows.append(_Row(stripped, skip + reader.line_num))
    except csv.Error:  # a cell too long for this reader; the rows before it will do
        pass
    return rows


def _usual_width(rows: Sequence[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _agreement(rows: Sequence[_Row]) -> tuple[bool, int]:
    """Whether it splits the rows and a header above them, and how many rows split alike."""
    width = _usual_width(rows)
    header = rows[_header(rows, width)].cells
    splits = width > 1 and not all(map(marks_of, header))
    return splits, sum(len(row.cells) == width for row in rows)


def _header(rows: Sequence[_Row], width: int) -> int:
    """The first row that is nearly full. A title is not, even if padded with delimiters."""
    fullest = max(sum(map(bool, row.cells)) for row in rows)
    for i, row in enumerate(rows):
        filled = sum(map(bool, row.cells)) + (not row.cells[0])  # an index has no name
        if 2 * filled > fullest and (len(row.cells) > 1 or width == 1):
            # A line one cell short is R's header over row names, unless a header follows.
            following = rows[i + 1].cells if i + 1 < len(rows) else []
            if len(row.cells) >= width or not following or any(map(marks_of, following)):
                return i
    return 0


def _past_title(rows: Sequence[_Row], first: int) -> int:
    """A title can have as many fields as the header. The header is then the next row of words
    alone above numbers, provided that a blank line or a number sets the title apart."""
    for i in range(first + 1, min(first + 8, len(rows) - 1)):
        cells, above, below = rows[i].cells, rows[i - 1], rows[i + 1].cells
        if len(cells) != len(below) or not any(map(marks_of, below)) or any(map(marks_of, cells)):
            continue
        names = {cell for cell in cells if cell[:1].isalpha() and cell.upper() not in _NO_NAMES}
        apart = rows[i].end > above.end + 1 or (i == first + 1 and any(map(marks_of, above.cells)))
        if len(names) == len(cells) and apart and not _is_data(rows[first + 1 : i], below):
            return i
    return first


def _is_data(rows: Sequence[_Row], like: list[str]) -> bool:
    numeric = [bool(marks_of(cell)) for cell in like]
    return any([bool(marks_of(cell)) for cell in row.cells] == numeric for row in rows)


def _decimal(rows: Sequence[_Row]) -> str | None:
    shown, marks_of_shape = set(), functools.cache(marks_of)
    for column in zip(*(row.cells for row in rows), strict=False):
        shapes = "\0".join(column).translate(_TO_SHAPE).split("\0")
        marks = [marks_of_shape(each) for each in shapes if each]
        if 2 * sum(map(bool, marks)) > len(marks):
            shown |= {min(each) for each in marks if len(each) == 1}
    return shown.pop() if len(shown) == 1 else None
