"""The summary, after R's summary.glm: plain text within 80 columns."""

import textwrap
import unicodedata
from collections.abc import Sequence

from pilotglm.display import folding, formatting
from pilotglm.display.formatting import number
from pilotglm.results.record import Record, Test
from pilotglm_common.message_text import printable

WIDTH = 80


def summary(record: Record, exponentiate: bool = False, with_warnings: bool = True) -> str:
    sections = [
        _labelled(formatting.facts(record)),
        _coefficients(record),
        _intervals(record, exponentiate),
        *(_tests(*each) for each in formatting.tests(record)),
        _labelled(formatting.goodness(record)),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.message}") for each in record.warnings]
    return "\n\n".join(sections)


def paragraph(text: str, indent: int = 2) -> str:
    return textwrap.fill(
        printable(text), WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def _labelled(pairs: Sequence[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in pairs) + 2
    return "\n".join(
        paragraph(f"{label + ':':<{width}}{' '.join(text.split(chr(10)))}", width)
        for label, text in pairs
    )


def _coefficients(record: Record) -> str:
    letter = "z" if record.t_freedom is None else "t"
    header = [
        "Coefficients:",
        "Estimate",
        "One-step",
        "Std. Error",
        f"{letter} value",
        f"Pr(>|{letter}|)",
    ]
    shown = folding.shown(record)
    rows, marks = (
        map(formatting.coefficient_row, shown),
        [formatting.stars(x.p_value) for x in shown],
    )
    table = "\n".join([_table(header, list(rows), marks), *map(paragraph, folding.notes(record))])
    return f"{table}\n---\nSignif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def _intervals(record: Record, exponentiate: bool) -> str:
    if exponentiate:
        header = [
            "95% Wald intervals:",
            formatting.ratio_name(record.model.family),
            "2.5 %",
            "97.5 %",
        ]
        rows = [
            [
                c.name,
                *(number(formatting.exp(value)) for value in (c.estimate, c.ci_low, c.ci_high)),
            ]
            for c in folding.shown(record)
        ]
    else:
        header = ["95% Wald intervals:", "2.5 %", "97.5 %"]
        rows = [[c.name, number(c.ci_low), number(c.ci_high)] for c in folding.shown(record)]
    return _table(header, rows)


def _tests(heading: str, tests: Sequence[Test]) -> str:
    rows = [formatting.test_row(each) for each in tests]
    header = [f"{heading}:", "Chisq", "Df", "Pr(>Chisq)"]
    return _table(header, rows, [formatting.stars(each.p_value) for each in tests])


def _table(header: list[str], rows: list[list[str]], marks: Sequence[str] = ()) -> str:
    """Names left, numbers right. A name too long for its column gets a line to itself."""
    widths = [max(len(row[j]) for row in (header, *rows)) + 1 for j in range(1, len(header))]
    names = [printable(row[0]) for row in (header, *rows)]
    room = WIDTH - sum(widths) - 4
    first = max((width for width in map(_width, names) if width <= room), default=0)
    if first + len(widths) <= room:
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
