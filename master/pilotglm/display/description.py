"""The baseline table as text: numbers and factors by group, as a paper's first table has them."""

import itertools
from collections.abc import Iterator, Sequence

from pilotglm.display.tables import WIDTH, labelled, paragraph, table
from pilotglm.scoring.description import Described, Line, shown_as
from pilotglm_common import limits
from pilotglm_common.message_text import printable
from pilotglm_common.model.columns.types import ColumnType, Kind

_MOST_LEVELS = 25


def summary(found: Described) -> str:
    rows = f"{found.rows:,}" + f"; {found.rows_excluded:,} left out by where" * bool(
        found.rows_excluded
    )
    facts = labelled([("Rows", rows), *[("By", found.by or "")] * bool(found.by)])
    header = ["", "All", *map(printable, found.groups), *["Std. diff."] * (len(found.groups) > 1)]
    body = [["Rows", *(f"{x:,}" for x in (found.rows, *found.groups.values())), ""]]
    for label, lines in itertools.groupby(found.lines, lambda x: x.column):
        by_level = [list(own) for _, own in itertools.groupby(lines, lambda x: x.level)]
        body += _rows(label, by_level, found.types.get(label))
    note = "Std. diff. is the largest standardised difference between any two groups."
    return "\n\n".join(
        [facts, *_blocks([header, *body]), *[paragraph(note)] * (len(found.groups) > 1)]
    )


def _blocks(rows: list[list[str]]) -> Iterator[str]:
    """Groups that do not fit on a line go into further tables."""
    widths = [max(len(row[j]) for row in rows) + 2 for j in range(len(rows[0]))]
    blocks: list[list[int]] = [[0]]
    for j in range(1, len(widths)):
        if len(blocks[-1]) > 2 and sum(widths[k] for k in (*blocks[-1], j)) > WIDTH + 20:
            blocks.append([0])
        blocks[-1].append(j)
    for block in blocks:
        header, *body = ([row[j] for j in block] for row in rows)
        yield table(header, body)


def _rows(label: str, by_level: list[list[Line]], column: ColumnType | None) -> Iterator[list[str]]:
    own, *levels = by_level

    def row(name: str, cells: Iterator[str], line: Line | None = None) -> list[str]:
        gap = None if line is None else line.std_difference
        return [name, *cells, "" if gap is None else f"{gap:.2f}"]

    def text(value: float | None, is_spread: bool = False) -> str:
        if value is None:
            return "NA"
        is_date = column is not None and column.kind is Kind.DATE
        time = None if is_spread and is_date else shown_as(value // 1 if is_date else value, column)
        return time or _number(value, own[0].std_dev) + " days" * is_date

    yield row(label, ("" for _ in own))
    if own[0].mean is not None or own[0].median is not None:
        yield row("  mean (SD)", (f"{text(x.mean)} ({text(x.std_dev, True)})" for x in own), own[0])
        yield row("  median", (text(x.median) for x in own))
        yield row("  quartiles", (f"{text(x.q1)} to {text(x.q3)}" for x in own))
        if any(x.min is not None for x in own):
            yield row("  range", (f"{text(x.min)} to {text(x.max)}" for x in own))
    elif not levels and own[0].rows:
        yield row(
            f"  rare values, or over {limits.DESCRIBED_LEVELS:,}", (f"{x.rows:,}" for x in own)
        )
    for lines in _commonest(levels):
        yield row(f"  {lines[0].level}", (_share(x.rows, x.share) for x in lines), lines[0])
    if len(levels) > _MOST_LEVELS:
        yield row(f"  and {len(levels) - _MOST_LEVELS:,} rarer levels", ("" for _ in own))
    if own[0].missing:
        yield row("  missing", (_share(n := x.missing or 0, n / (n + x.rows)) for x in own))


def _commonest(levels: Sequence[list[Line]]) -> list[list[Line]]:
    kept = sorted(range(len(levels)), key=lambda k: -levels[k][0].rows)[:_MOST_LEVELS]
    return [levels[k] for k in sorted(kept)]


def _share(count: int, share: float | None) -> str:
    return f"{count:,}" + ("" if share is None else f" ({share:.1%})")


def _number(value: float, spread: float | None) -> str:
    """With the decimals that give the column's standard deviation three digits."""
    exponent = int(f"{spread or value or 1:.2e}".partition("e")[2])
    if not -8 < exponent < 12:
        return f"{value:.4g}"
    return f"{value:,.{0 if value.is_integer() else max(2 - exponent, 0)}f}"
