"""Moves absorbed effects to their best values at fixed slopes, from one round's sums by cell.

Newton's step would take each cell's information to stay as it is. Here it follows a curve with the
rate of growth that the sums give. That is exact under the Poisson's and the gamma's log link, and
for a single row under the logit. So the master takes the many steps that would each cost a round.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.solvers.level_system import LevelSystem
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import AnyArray, Floats, Mask
from pilotglm_common.numerics.parallel import in_order

_FLAT = 1e-3  # the least rate, below which the formulas would only lose digits
# How far a curve is trusted, and how far an exact one is, in the link's own units. A cell that
# moves further meets a spring, so levels that are separated together run off only so far a round.
_FAR, _FURTHEST = 4.0, 12.0
_STEPS, _HALVINGS, _ROUGHLY = 15, 20, 1e-3
_SHORT = 0.1  # a last step, which needs no check
_LINES = 1 << 18


class Curve(NamedTuple):
    """A log-likelihood less its tangent, for each unit of information. It is that of a logit at
    this chance, or in the limit of a Poisson count, whose predictor moves at this rate."""

    rate: Floats
    chance: Floats | None
    reach: Floats

    @classmethod
    def of(cls, growth: Floats, family: Family) -> "Curve":
        size = np.abs(growth).clip(_FLAT, 2)
        if family.link_name == "logit":  # near an edge, any rows together act as one
            chance = ((1 - size) / 2).clip(1e-12)
            return cls(np.copysign(1, growth), chance, _FAR + (_FURTHEST - _FAR) * size**4)
        reach = np.full(len(size), _FAR if family.growth is None else _FURTHEST)
        return cls(np.copysign(size, growth), None, reach)

    def among(self, places: AnyArray | slice) -> "Curve":
        if len(self.rate) == 1:
            return self
        chance = None if self.chance is None else self.chance[places]
        return Curve(self.rate[places], chance, self.reach[places])

    def at(self, moves: Floats) -> tuple[Floats, Floats, Floats]:
        """What is lost of the log-likelihood and of the score; and the information."""
        rate, chance, _ = self
        grown = np.expm1(scaled := rate * moves)
        if chance is None:
            return (grown - scaled) / rate**2, grown / rate, 1 + grown
        total = 1 + chance * grown
        lost = (np.log1p(chance * grown) / chance - scaled) / (1 - chance)
        return lost, rate * grown / total, (1 + grown) / total**2

    def move(self, newton: Floats) -> Floats:
        """That at which so much score is lost."""
        scaled = self.rate * newton
        grown = scaled if self.chance is None else scaled / (1 - self.chance * scaled).clip(0)
        return np.asarray((np.log1p(grown.clip(-1)) / self.rate).clip(-_FAR, _FAR))


class Losses(NamedTuple):
    total: float  # of the log-likelihood
    scores: Floats  # each level's
    diagonal: Floats  # each level's information
    weights: Floats  # each cell's


class CurvedCells(NamedTuple):
    spans: Sequence[slice]
    codes: Sequence[AnyArray]
    information: Floats
    curve: Curve
    pool: Executor | None

    def at(self, moves: Floats, has_springs: bool = False) -> Losses:
        weights, sizes = np.empty(len(self.information)), [x.stop - x.start for x in self.spans]

        def of_lines(lines: slice) -> tuple[float, Floats]:
            codes, own = [x[lines].astype(np.intp) for x in self.codes], self.information[lines]
            move = np.sum([moves[x].take(y) for x, y in zip(self.spans, codes, strict=True)], 0)
            lost, scores, shares = (curve := self.curve.among(lines)).at(move)
            if has_springs and max(move.max(), -move.min()) > _FAR:
                beyond = move - move.clip(-curve.reach, curve.reach)
                lost, scores, shares = lost + beyond**2 / 2, scores + beyond, shares + (beyond != 0)
            both = scores * own, np.multiply(shares, own, out=weights[lines])
            sums = (
                np.concatenate([*map(np.bincount, codes, [x] * len(codes), sizes)]) for x in both
            )
            return float(own @ lost), np.array([*sums])

        step, total, sums = max(_LINES, len(moves)), 0.0, np.zeros((2, len(moves)))
        tasks = (partial(of_lines, slice(x, x + step)) for x in range(0, len(weights), step))
        for lost, own in in_order(tasks, self.pool, 8):
            total, sums = total + lost, sums + own
        return Losses(total, sums[0], sums[1], weights)

    def best(self, scores: Floats, start: Floats, is_held: Mask, settled: float) -> Floats:
        """By Newton's method, until a step would gain less log-likelihood than is `settled`."""
        moves, now = start, self.at(start, True)
        for _ in range(_STEPS):
            system = LevelSystem(self.spans, now.diagonal, self.codes, now.weights, self.pool)
            left = scores - now.scores
            step = system.solve(left[:, None], is_held, None, _ROUGHLY)[:, 0]
            del system
            if not (gain := left @ step) > settled:
                return np.asarray(moves + step * (np.abs(step).max() < _SHORT))
            for _ in range(_HALVINGS):
                then = self.at(moves + step, True)
                if then.total - now.total < (scores - left / 10) @ step:
                    break
                step /= 2
            else:
                break
            moves, now = moves + step, then
            # Levels that are running off gain a third as much again at each step.
            if (scores - now.scores) @ step > gain / 4:
                then = self.at(moves + 2 * step, True)
                if then.total - now.total < 2 * scores @ step:
                    moves, now = moves + 2 * step, then
        return moves
