"""Directions in which the likelihood rises for ever, so that no finite estimate exists.

The pilot proposes a direction; the sums over all rows decide whether it is real.
"""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.pilot import PilotFit
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.message_text import counted
from pilotglm_common.model.census import POSITIVE, ZERO, Census
from pilotglm_common.model.centring import Combination, Span, combine
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level, level_name
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import dependence

# In rows' worth of deviance. Newton stops with 1e-6 left in all separated rows together.
_SPENT, _FLAT = 1e-4, 1e-3


class Separation(NamedTuple):
    columns: Indices  # one for each direction; holding them leaves the rest identified
    directions: Floats  # in columns, each scaled to move a linear predictor by at most 1
    proven: bool = True  # False where rows outside the pilot lie too near the boundary to tell


def find_separation(fit: PilotFit, point: Floats, total: Sums) -> Separation:
    rows, space = fit.rows, fit.space
    none = Separation(np.zeros(0, np.int64), np.zeros((len(point), 0)))
    edges = _edges_at_infinity(rows.family)
    if not edges:
        return none
    census = rows.pooled.census
    own = rows.sums(point, Wanted.NONE).deviance
    unit = (own + 1e-3 * min(census.weight, census.rows)) / census.rows
    score = rows.each(lambda block: block.terms(point).score)
    spent = np.isin(rows.y, edges) & (np.abs(score) < _SPENT * unit)
    if not spent.any():
        return none

    # Directions that only the spent rows can feel.
    found = dependence(space.matrix(rows.gram((~spent).astype(np.float64))))
    directions, outward = space.direction(found.vectors), np.where(rows.y > 0, 1.0, -1.0)
    real, proven, undecided = [], True, []
    for j, direction in enumerate(directions.T):
        moves = rows.times(np.ascontiguousarray(direction)) * outward
        size = np.abs(moves).max() * (1 if moves.max() >= -moves.min() else -1)
        direction /= size
        slope, curvature = direction @ total.score, direction @ total.expected @ direction
        if max(abs(slope), curvature) < _FLAT * unit:
            real.append(j)
        elif (moves / size).min() < -1e-6:
            undecided.append(j)
        elif slope > 0:  # all rows together still push outward
            real.append(j)
            proven = False
    if undecided and fit.is_perfect and _only_near_rows_are_wrong(fit, point, total):
        real, proven = list(range(directions.shape[1])), False
    return Separation(space.free[found.columns[real]], directions[:, real], proven)


def _only_near_rows_are_wrong(fit: PilotFit, point: Floats, total: Sums) -> bool:
    """A plane that splits the pilot misses a few rows even of data that some plane splits.

    Those lie in the thin slab that the pilot's nearest rows span. With r the rows' scores,
    sum((r eta)^2) / |sum(r eta)| is about the largest |r eta|, and shows how far out they lie.
    """
    rows, census = fit.rows, fit.rows.pooled.census
    distances, nearest = np.abs(rows.times(point)), 3 * len(point) + 5
    if nearest > 0.05 * len(distances) or not len(total.meat):
        return False
    slab, weight = (
        np.partition(distances, nearest)[[nearest]],
        np.array([census.weight / census.rows]),
    )
    at_edge = float(slab @ row_terms(rows.family, -slab, np.ones(1), weight).score)
    return bool(point @ total.meat @ point <= at_edge * abs(point @ total.score))


def _edges_at_infinity(family: Family) -> list[float]:
    """Responses that the mean approaches only as the linear predictor runs off."""
    edges = np.array(family.distribution.support.edges)
    with np.errstate(divide="ignore"):
        return list(edges[np.isinf(family.link.eta(edges))])


def one_sided_cells(
    family: Family, design: Design, census: Census
) -> list[tuple[str, Combination]]:
    """Levels and cells whose rows all share an extreme outcome, with the coefficients concerned.

    Round 1's counts prove these, whether or not the pilot holds such a row.
    """
    edges, span, found = _edges_at_infinity(family), Span(design), []
    for labels, cells in census.cells.items() if edges else ():
        totals = cells.counts.sum(axis=-1)
        for k, outcome in enumerate(cells.levels[-1] if labels else ()):
            as_number = {ZERO: 0, POSITIVE: 1}.get(int(outcome)) if design.event is None else None
            if (as_number if design.event is None else outcome == design.event) not in edges:
                continue
            for index in np.argwhere((totals > 0) & (cells.counts[..., k] == totals)):
                cell = {
                    x: cells.levels[a][i]
                    for a, (x, i) in enumerate(zip(labels, index, strict=True))
                }
                if (combination := _indicator(design, span, cell)) is not None:
                    where = " and ".join(
                        f"{x} = {design.name_of(x, value)}" for x, value in cell.items()
                    )
                    count = counted(int(totals[tuple(index)]), "row")
                    found.append(
                        (f"{level_name(outcome)} in the {count} with {where}", combination)
                    )
    return found


def _indicator(
    design: Design, span: Span, cell: dict[str, Level], ones: frozenset[str] = frozenset()
) -> Combination | None:
    """A cell's indicator in the user's columns. A 0/1 column x gives x, or 1 - x."""
    binary = next((label for label in cell if label not in design.levels), None)
    if binary is None:
        return span.express(ones, cell)
    rest = {label: level for label, level in cell.items() if label != binary}
    with_it = _indicator(design, span, rest, ones | {binary})
    if cell[binary]:
        return with_it
    return combine([(1.0, _indicator(design, span, rest, ones)), (-1.0, with_it)])
