"""Levels and cells whose rows all share an extreme outcome, and so have no finite estimate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm.formula.edges import edges_of
from pilotglm_common.message_text import counted
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level, level_name
from pilotglm_common.model.families import Family
from pilotglm_common.model.span import Combination, Span, combine


class OneSided(NamedTuple):
    """A level or a cell whose rows all have the same extreme response."""

    cause: str
    indicator: Combination
    edge: float  # its rows' response
    reference_of: str  # a factor's label, if the cell is that level


def one_sided_cells(family: Family, design: Design, census: Census) -> Iterator[OneSided]:
    """Round 1's counts prove these, whether or not the pilot holds such a row."""
    span, eliminated = Span(design), {*design.absorbed, *design.random} - design.variables
    for labels, cells in census.cells.items():
        if not labels or labels[0] in eliminated:
            continue
        totals = cells.counts.sum(axis=-1)
        for k, edge in enumerate(edges_of(family, design, cells.levels[-1])):
            if edge is None:
                continue
            outcome = "censored" if family.has_risk_sets else cells.levels[-1][k]
            for index in np.argwhere((totals > 0) & (cells.counts[..., k] == totals)):
                cell = {x: own[i] for x, own, i in zip(labels, cells.levels, index, strict=False)}
                if (indicator := _indicator(design, span, cell)) is None:
                    continue
                where = " and ".join(f"{x} = {design.name_of(x, own)}" for x, own in cell.items())
                count = counted(int(totals[tuple(index)]), "row")
                cause = f"{level_name(outcome)} in the {count} with {where}"
                reference = {labels[0]: design.levels.get(labels[0], (None,))[0]}
                is_reference = min(indicator.values()) < 0 and cell == reference
                yield OneSided(cause, indicator, edge, labels[0] * is_reference)


def _indicator(
    design: Design, span: Span, cell: dict[str, Level], ones: frozenset[str] = frozenset()
) -> Combination | None:
    """A cell's indicator in uncentred treatment contrasts. A 0/1 column x gives x, or 1 - x."""
    binary = next((label for label in cell if label not in design.levels), None)
    if binary is None:
        return span.express(ones, cell)
    rest = {label: level for label, level in cell.items() if label != binary}
    with_it = _indicator(design, span, rest, ones | {binary})
    if cell[binary]:
        return with_it
    return combine([(1.0, _indicator(design, span, rest, ones)), (-1.0, with_it)])
