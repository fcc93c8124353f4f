"""Directions in which the likelihood rises for ever, so that no finite estimate exists.

The pilot proposes a direction. The sums over all rows prove it real, or a search runs off along it.
"""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import RowValues, SampleRows
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.census import Census
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.directions import Directions

# In rows' worth of deviance. Newton stops with 1e-6 left in all separated rows together.
_SPENT, FLAT = 1e-4, 1e-3


class Separation(NamedTuple):
    """The directions in which the likelihood rises for ever."""

    directions: Directions  # each scaled to move a linear predictor by at most 1
    proven: bool = True  # False where rows outside the pilot lie too near the boundary to tell

    @property
    def columns(self) -> Indices:
        return self.directions.columns

    def joined(self, other: "Separation") -> "Separation":
        return Separation(self.directions.joined(other.directions), self.proven and other.proven)


class Proposal(NamedTuple):
    """Directions in which a sample is separated, though all rows may not be."""

    directions: Directions  # as in `Separation`
    one_way: Mask  # whether no sampled row moves away from its response
    unit: float  # one row's worth of deviance

    def flat(self, total: Sums) -> Mask:
        """Which of them have neither slope nor curvature in these sums over all rows."""
        slopes = self.directions.slopes(total.score)
        curvatures = self.directions.curvatures(total.expected)
        return np.asarray(np.maximum(np.abs(slopes), curvatures) < FLAT * self.unit)

    def accepting(self, real: Mask, proven: bool = True) -> Separation:
        return Separation(self.directions.chosen(real), proven)


def one_rows_worth(deviance: float, census: Census) -> float:
    """The unit in which a score or a gain counts as nothing. A perfect fit has one too."""
    return (abs(deviance) + 1e-3 * min(census.weight, census.rows)) / census.rows


def proposed_directions(rows: SampleRows, space: Subspace, values: RowValues) -> Proposal:
    """Those that only the sample's spent rows can feel: rows that have nothing left to gain."""
    unit = one_rows_worth(values.deviance, rows.census)
    spent = np.abs(values.score) < _SPENT * unit
    spent[spent] = _lie_beyond_reach(rows.family, rows.y[spent], values.eta[spent])
    rises = (rows.y > 0) & bool(rows.family.edges)
    found = Directions.none(len(space.origin))
    if spent.any():
        found = space.dependent(rows.gram((~spent).astype(np.float64)))
    one_way = np.ones(len(found.columns), bool)
    for j, direction in enumerate(found.vectors.T):
        moves = rows.times(np.ascontiguousarray(direction)) * np.where(rises, 1.0, -1.0)
        size = np.abs(moves).max() * (1 if moves.max() >= -moves.min() else -1)
        direction /= size
        one_way[j] = (moves / size).min() >= -1e-6
    if len(found.lone):
        ups, downs = (rows.project(x.astype(float))[found.lone] > 0 for x in (rises, ~rises))
        found, one_way[len(found.led) :] = found._replace(signs=2.0 * ups - 1), ups != downs
    return Proposal(found, one_way, unit)


def _lie_beyond_reach(family: Family, y: Floats, eta: Floats) -> Mask:
    """Whether these rows' means could be running off. A Gaussian's may, whatever its response."""
    if family.edges:
        return np.asarray((y[:, None] == family.limits_at_infinity).any(axis=1))
    mu = family.link.mu(eta)
    return np.asarray((y * mu <= 0) | (np.abs(mu) < FLAT * np.abs(y)))


def find_separation(fit: PilotFit, point: Floats, total: Sums, has_second: bool) -> Separation:
    """A second sample holds the rows that contradict the pilot, so a search on it will tell."""
    if not fit.family.limits_at_infinity or fit.is_constant:
        return Separation(Directions.none(len(point)))
    proposal = proposed_directions(fit.rows, fit.space, fit.rows.at(point))
    flat = proposal.flat(total)
    if flat.all() or has_second:
        return proposal.accepting(flat)
    if (~flat & ~proposal.one_way).any() and _only_near_rows_are_wrong(fit, point, total):
        return proposal.accepting(np.ones(len(flat), bool), proven=False)
    pushing = ~flat & proposal.one_way & (proposal.directions.slopes(total.score) > 0)
    return proposal.accepting(flat | pushing, proven=not pushing.any())


def _only_near_rows_are_wrong(fit: PilotFit, point: Floats, total: Sums) -> bool:
    """A plane that splits the pilot misses a few rows even of data that some plane splits.

    Those lie in the thin slab that the pilot's nearest rows span. With r the rows' scores,
    sum((r eta)^2) / |sum(r eta)| is about the largest |r eta|, and shows how far out they lie.
    """
    rows, census = fit.rows, fit.rows.census
    distances, nearest = np.abs(rows.times(point)), 3 * len(point) + 5
    if not fit.is_perfect or nearest > 0.05 * len(distances) or not len(total.meat):
        return False
    slab = np.partition(distances, nearest)[[nearest]]
    weight = np.array([census.weight / census.rows])
    at_edge = float(slab @ row_terms(rows.family, -slab, np.ones(1), weight).score)
    return bool(point @ total.meat @ point <= at_edge * abs(point @ total.score))
