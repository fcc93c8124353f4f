"""The table of coefficients that the text summary and the notebook share."""

import itertools
from collections.abc import Iterator

from pilotglm.display import folding, formatting
from pilotglm.display.formatting import exp, number
from pilotglm.display.tables import Table
from pilotglm.results.record import Record


def tables(record: Record, exponentiate: bool) -> list[Table]:
    """One line for each coefficient, and a table for each part of a model that has several."""
    if not (groups := folding.shown(record)):  # a Cox model may have none
        return [Table(["Coefficients"], [["(none)"]], [])]
    exponentiate |= record.model.family.has_risk_sets
    parts = itertools.groupby(groups, lambda each: each.title)
    *found, last = (
        _table(record, title, [x for each in own for x in each.lines], exponentiate)
        for title, own in parts
    )
    return [*found, last._replace(notes=list(_notes(record, groups, exponentiate)))]


def _table(record: Record, title: str, lines: list[folding.Line], exponentiate: bool) -> Table:
    """With `exponentiate`, the interval is that of the ratio."""
    ratio = [formatting.ratio_name(record.model.family)] if exponentiate else []
    if record.penalised:
        spreads = record.penalised.spreads
        rows = [_penalised(line, spreads[line.column], exponentiate) for line in lines]
        return Table([title, "Estimate", *ratio, "Standardised"], rows, [])
    letter = "z" if record.t_freedom is None else "t"
    middle = [*ratio, "2.5 %", "97.5 %", *[f"{letter} value"] * (not exponentiate)]
    header = [title, "Estimate", "Std. Error", *middle, f"Pr(>|{letter}|)"]
    marks = [formatting.stars(line.coefficient.p_value) for line in lines]
    return Table(header, [_plain(line, exponentiate) for line in lines], [], marks)


def _plain(line: folding.Line, exponentiate: bool) -> list[str]:
    each = line.coefficient
    middle = [number(each.ci_low, 4), number(each.ci_high, 4), formatting.statistic(each.statistic)]
    if exponentiate:
        middle = formatting.ratios(each) if line.has_ratio else [""] * 3
    first = [line.name, number(each.estimate), number(each.std_error, 4)]
    return [*first, *middle, formatting.p_value(each.p_value)]


def _penalised(line: folding.Line, spread: float, exponentiate: bool) -> list[str]:
    value = line.coefficient.estimate
    ratio = [number(exp(value)) * line.has_ratio] * exponentiate
    scaled = number(value * spread, 3) if value and spread else ""
    return [line.name, "0" if value == 0 else number(value), *ratio, scaled]


def _notes(record: Record, groups: list[folding.Group], exponentiate: bool) -> Iterator[str]:
    lines = [line for each in groups if each.term.parts for line in each.lines]
    yield from folding.notes(record)
    if exponentiate and not record.penalised:
        yield "The intervals are those of the ratios."
    if exponentiate and not all(line.has_ratio for line in lines):
        yield (
            "One column of a spline or a polynomial has no ratio of its own. pilotglm report "
            "draws the whole curve."
        )
    if any(not line.coefficient.name.endswith(line.name) for line in lines):
        yield "Long names are shortened here. The JSON has them in full."
    if record.penalised:
        yield "Penalised estimates have no standard errors or p-values."
