"""How wrong a surrogate may be at a point, away from its point of expansion.

On the way there, the sums' quadratic misses a remainder of each row. The surrogate estimates the
total of those remainders from its sample. All its error is the sampling error of such totals, whose
variance is the sum of the squares of the arrays here.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import Unsolved
from pilotglm_common.kernel.probes import pearson_terms
from pilotglm_common.kernel.rows import row_slopes
from pilotglm_common.kernel.sums import Block
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import ByRow, applied, diagonal, dot, form, only, outer
from pilotglm_common.numerics.linalg import normal_draws

DRAWS = 200
EITHER_WAY = np.resize([1.0, -1.0], DRAWS)  # for an error whose sign is not known
_ROUNDING = 1e-13  # of a linear predictor, beside its size
_DEVIATIONS = 4.0
_NUDGE, _STEEPEST = 1e-5, 4.0  # in a family's units: a move, and a rate of change


class Slopes(NamedTuple):
    """Derivatives of a GLM's rows' weighted terms in their linear predictors."""

    expected: Floats
    pearson: Floats


class DevianceError(NamedTuple):
    """The error of a surrogate's deviance at some point."""

    surrogate: Surrogate
    by_row: Floats  # its sampling variance is the sum of their squares
    unseen: float  # the part that no sampled row shows

    @property
    def alone(self) -> float:
        """One standard deviation."""
        found = math.hypot(np.linalg.norm(self.by_row), self.unseen)
        return math.inf if math.isnan(found) else found

    def less(self, other: "DevianceError") -> float:
        """The error of the difference. Where both rest on one sample, much of it may cancel."""
        unseen = math.hypot(self.unseen, other.unseen)
        if self.surrogate.rows.sample is not other.surrogate.rows.sample:
            return math.hypot(self.alone, other.alone)
        unseen = self.unseen - other.unseen if self.surrogate is other.surrogate else unseen
        return self._replace(by_row=self.by_row - other.by_row, unseen=unseen).alone


class Remainders:
    """Each row's remainder is weighted by its prior weight, and by sqrt(1 - chance) / chance."""

    def __init__(self, surrogate: Surrogate, point: Floats) -> None:
        self.surrogate, self.point, self.rows = surrogate, point, surrogate.rows
        self.before, self.after = surrogate.before, self.rows.at(point)
        self.moves = self.after.eta - self.before.eta  # the change in each row's linear predictor
        # A move within rounding changes nothing but by rounding, which no further round would cure.
        sizes = np.abs(self.after.eta)
        typical = sizes.sum(axis=-1, keepdims=True) / sizes.shape[-1]
        self.moves[np.abs(self.moves) <= _ROUNDING * (sizes + typical)] = 0
        self.step = (point - surrogate.point) * self.moves.any()

    @cached_property
    def score(self) -> Floats:
        """What the information at the point of expansion misses of the change in each score."""
        if self.rows.family.is_quadratic:
            return np.zeros(len(self.moves))
        foreseen = applied(self.surrogate.summed.observed, self.moves)
        change = self.after.score - self.before.score + foreseen
        return np.asarray(self._weighted(change + self._by_theta[0] if self._by_theta else change))

    @property
    def expected(self) -> ByRow:
        """The change in each row's expected information."""
        return self._weighted(self.after.expected - self.surrogate.summed.expected)

    @property
    def meat(self) -> ByRow:
        """The change in each row's squared score."""
        squares = outer(self.after.score) - outer(self.surrogate.summed.score)
        return self._weighted(squares * self.rows.one_of)

    @property
    def pearson(self) -> Floats:
        """The surrogate knows the deviance's quadratic, and samples only the excess over it."""
        if self.rows.family.is_quadratic or not self.rows.family.has_dispersion:
            return np.zeros(self.rows.sample.rows)
        known = self.moves * (self.before.observed * self.moves - 2 * self.before.score)
        after, before = (pearson_terms(x.score, x.expected) for x in (self.after, self.before))
        return np.asarray(self._weighted(after - before - known))

    @cached_property
    def slopes(self) -> Slopes:
        """The derivatives at the point itself, and not at the point of expansion."""
        rows, after = self.rows, self.after
        expected, pearson = np.empty((2, len(after.eta)))

        def fill(block: Block, span: slice) -> None:
            found = row_slopes(rows.family, after.eta[span], block.y, block.weights)
            _, expected[span], pearson[span] = found

        list(rows.over_blocks(fill))
        return Slopes(expected, pearson)

    def bend(self, direction: Floats, along: Floats) -> ByRow:
        """The derivative of each row's expected information in a direction, in which the rows'
        values are `along`."""
        if self.rows.family.is_glm:
            return self.slopes.expected * along
        nudge = _NUDGE / np.abs(along / self.rows.family.units(self.after.eta)).max()
        nudged = self.rows.at(self.point + nudge * direction)
        return (nudged.expected - self.after.expected) * (1 / nudge)

    def changes_within(self, moves: Floats, most: float) -> bool:
        """Whether such small moves change no row's information by more than that share of it."""
        family = self.rows.family
        if not family.is_glm:
            return bool(_STEEPEST * np.abs(moves / family.units(self.after.eta)).max() <= most)
        # Under the logit and the Poisson's log, no row's changes faster than its predictor does.
        if family.is_canonical and not family.link.is_power and np.abs(moves).max() <= most:
            return True
        changes = np.abs(self.slopes.expected * moves / self.after.expected)
        return bool(np.nan_to_num(changes).max() <= most)

    def score_errors(self, space: Subspace) -> Floats:
        """Draws of the error in the score of the free coefficients, a column each."""
        if self.is_exact:
            return np.zeros((len(space.free), DRAWS))
        lines, multiples = self._parts
        squares = self.rows.gram(outer(multiples))
        draws = normal_draws(
            space.matrix(squares if lines is None else squares + lines.T @ lines), DRAWS
        )
        unseen = self._unseen_score + (self.unsolved.score if self.unsolved else 0)
        return draws + np.outer(space.vector(unseen), EITHER_WAY) if unseen.any() else draws

    def deviance_error(self, is_poorly_sampled: bool = False) -> DevianceError:
        """A row's remainder is the integral of its score's, since deviances' differences round."""
        (lines, multiples), step = self._parts, self.step
        by_row = -2 / 3 * (dot(multiples, self.moves) + (0 if lines is None else lines @ step))
        by_row = by_row + self._weighted(self._by_theta[1]) if self._by_theta else by_row
        unseen = 2 / 3 * float(step @ self._unseen_score)
        if is_poorly_sampled or self.may_cross_bound:  # then all that the step gains is in doubt
            sums = self.surrogate.start.sums
            unseen = abs(float(step @ sums.score)) + abs(float(step @ sums.observed @ step))
        unseen = abs(unseen) + self.unsolved.deviance if self.unsolved else unseen
        return DevianceError(self.surrogate, by_row, unseen)

    @property
    def is_exact(self) -> bool:
        """Whether the surrogate's score is that of all rows."""
        return not (self.score.any() or self.unsolved)

    @cached_property
    def unsolved(self) -> Unsolved | None:
        return (
            None if self.rows.family.is_quadratic else self.rows.unsolved(self.before, self.after)
        )

    @cached_property
    def _parts(self) -> tuple[Floats | None, Floats]:
        """The rows' remainders in the score: any whole lines, and multiples of their columns."""
        start = self.surrogate.point
        if not self.score.any() or (lines := self.rows.score_remainders(start, self.point)) is None:
            return None, self.score
        lacking = applied(self.surrogate.summed.observed - self.before.observed, self.moves)
        return lines * np.sqrt(1 - self.rows.chances)[:, None], self._weighted(lacking)

    @property
    def may_cross_bound(self) -> bool:
        """Whether rows that stand for others went over half way to the link's bound."""
        slacks = self.rows.family.slacks(self.after.eta + self.moves).values()
        return any((each[self.rows.chances < 1] < 0).any() for each in slacks)

    @property
    def _unseen_score(self) -> Floats:
        """What a pilot misses of the score, if it misjudges third derivatives as it does second.

        A second sample needs no such allowance, as it sought out the rows that would cause it.
        """
        surrogate, step = self.surrogate, self.point - self.surrogate.point
        if all(self.rows.sample.guided):
            return np.zeros(len(step))
        before, after = (np.abs(diagonal(x.observed)) for x in (self.before, self.after))
        bend = np.quantile(np.nan_to_num(np.abs(after - before) / (after + before)), 0.95)
        gap = (surrogate.total.observed - surrogate.sampled.observed) @ step
        # A gap that the pilot's rows cannot explain is in rows unlike them, which may bend at once.
        by_row = np.sqrt(1 - self.rows.chances) * form(before, self.moves, self.moves)
        unexplained = step @ gap > _DEVIATIONS * np.linalg.norm(by_row) > 0
        return np.asarray(gap if unexplained else bend * gap)

    @cached_property
    def _by_theta(self) -> tuple[Floats, Floats] | None:
        return self.surrogate.missed_by_theta()

    def _weighted(self, values: ByRow) -> ByRow:
        return only(self._shares > 0, values * self._shares)

    @cached_property
    def _shares(self) -> Floats:
        has_moved = np.atleast_2d(self.moves).any(axis=0) | bool(self._by_theta)
        return np.asarray(np.sqrt(1 - self.rows.chances) * has_moved)
