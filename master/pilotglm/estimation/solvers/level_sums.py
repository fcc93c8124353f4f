"""One point's sums beside absorbed factors, and the effects that they call for."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.level_moves import Curve, CurvedCells
from pilotglm.estimation.solvers.level_system import LevelSystem
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Bordered

_SETTLED = 1e-8  # what a further step may gain for each level, as a share of a row's deviance


class Solved(NamedTuple):
    """The effects that suit some coefficients, and how they follow others."""

    terms: tuple[int, ...]
    point: Floats
    effects: Floats
    means: Floats  # levels x coefficients, with zero for the intercept

    def at(self, point: Floats) -> Floats:
        return np.asarray(self.effects - self.means @ (point - self.point))


class LevelSums:
    def __init__(
        self,
        setup: Setup,
        terms: tuple[int, ...],
        raw: Expansion,
        known: Solved | None,
    ) -> None:
        """`raw` is at a point of those terms and then the effects."""
        assert setup.elimination is not None
        self.setup, self.groups, self.raw = setup, setup.elimination, raw
        size, spans, family = len(setup.design.columns(terms)), self.groups.spans, setup.family
        self.scores = raw.total.score[size:]
        # With one factor, its levels are the cells.
        cells = raw.cells if spans[1:] else None
        self._codes = cells.keys[: len(spans)] if cells else (np.arange(spans[0].stop),)
        kinds = [*Wanted(raw.request.wanted & ~Wanted.SLOPE)]
        lines = cells.sums if cells else [self.matrix(x).own for x in Wanted(raw.request.wanted)]
        self._lines = dict(zip([*kinds, Wanted.SLOPE], lines, strict=False))
        self.systems = {
            x: LevelSystem(spans, self.matrix(x).own, self._codes, self._lines[x], setup.pool)
            for x in kinds
        }
        # Newton's own step needs the observed information, which a few links can make negative.
        is_observed = bool(self._lines[Wanted.OBSERVED].min() >= 0)
        self._kind = Wanted.OBSERVED if is_observed else Wanted.EXPECTED
        self.curve = Curve.of(self._growth(by_level=True), family)

        found = self._solution(self._kind, self.scores * family.is_quadratic, known)
        self.step = found[:, -1] if family.is_quadratic else self._moves()
        point, effects = np.split(raw.request.coefficients, [size])
        self.solved = Solved(terms, point, effects + self.step, found[:, :-1])

    @cached_property
    def weighted_means(self) -> Floats:
        """As the sandwich's bread has them."""
        if self._kind == Wanted.EXPECTED or Wanted.EXPECTED not in self.systems:
            return self.solved.means
        return self._solution(Wanted.EXPECTED, 0 * self.scores, self.solved)[:, :-1]

    def matrix(self, kind: Wanted) -> Bordered:
        sums = self.raw.total
        own = {
            Wanted.OBSERVED: sums.observed,
            Wanted.EXPECTED: sums.expected,
            Wanted.SLOPE: sums.slope,
        }
        found = own.get(kind, sums.meat)
        assert isinstance(found, Bordered)
        return found

    def cells_by_level(self) -> CurvedCells:
        """Their observed information, each with the curve of its level of the first factor."""
        return self._cells(Wanted.OBSERVED, self.curve.among(self._codes[0]))

    def _cells(self, kind: Wanted, curve: Curve) -> CurvedCells:
        return CurvedCells(
            self.groups.spans, self._codes, self._lines[kind], curve, self.setup.pool
        )

    def _growth(self, by_level: bool = False) -> Floats:
        """Of the information of each cell, or of each level of the first factor; or of all."""
        if (family := self.setup.family).growth is not None or self._kind == Wanted.EXPECTED:
            return np.array([family.growth or family.is_log_linear], float)
        lines = [self._lines[x] for x in (Wanted.SLOPE, Wanted.OBSERVED)]
        slopes, own = (np.bincount(self._codes[0], x) if by_level else x for x in lines)
        return np.asarray(np.nan_to_num(slopes / own))

    def _solution(self, kind: Wanted, score: Floats, known: Solved | None) -> Floats:
        """The levels' means of each column, and then Newton's step for that score."""
        columns = np.column_stack([self.matrix(kind).side, score])
        columns[:, 0] = 0
        start = known and np.column_stack([known.means, 0 * score])
        return self.systems[kind].solve(columns, self.groups.is_separated, start)

    def _moves(self) -> Floats:
        """The first factor's levels each move alone, and then any others join in."""
        first, is_held, kind = self.groups.spans[0], self.groups.is_separated, self._kind
        moves = self.scores * self.systems[kind].inverse_diagonal(is_held)
        moves[first], moves[first.stop :] = self.curve.move(moves[first]), 0
        if len(self._codes) == 1:
            return moves
        cells = self._cells(kind, Curve.of(self._growth(), self.setup.family))
        scale = self.raw.total.deviance / self.setup.census.rows
        return cells.best(self.scores, moves, is_held, _SETTLED * scale * len(moves))
