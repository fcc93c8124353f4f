"""How a step moves the rows' linear predictors, as far as the information shows it.

The information gives the mean move of each level, and the variance of the rest. With its slope,
that is most of the third derivative, which Newton's method leaves out.
"""

import math
from collections.abc import Iterator

import numpy as np

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.design import Design
from pilotglm_common.model.span import Span
from pilotglm_common.numerics.arrays import Floats

_EMPTY = 1e-11  # of all the information: a level with less has no mean move
_FARTHEST = 1.5  # the logarithm of the change in a level's information, past which none is foreseen


class ThirdDerivatives:
    """As much of the log-likelihood's third derivatives as one point's sums show."""

    def __init__(self, design: Design, sums: Sums) -> None:
        self._information, self._slope = sums.expected, sums.slope
        self._one = constant_in(design)
        self.totals = sums.expected @ self._one
        self.weight = float(self._one @ self.totals)  # zero if the design holds no constant
        self._factors = [
            slice(span.start, span.stop)
            for term, span in zip(design.terms, design.spans, strict=True)
            if term.parts and not design.numerics(term) and self.weight > 0
        ]

    def bend(self, step: Floats) -> Floats:
        """What the score falls by over the step, beyond the information times it."""
        if not (self.weight > 0 and len(self._slope)):
            return np.zeros(len(step))
        # Coefficients that give each row about the square of its move, one factor after another.
        mean = float(self.totals @ step) / self.weight
        rest = step - mean * self._one
        rate = float(self._one @ self._slope @ self._one) / self.weight
        squares = _square(np.array(mean), rate) * self._one + 2 * _rise(mean, rate) * rest
        growth = math.exp(np.clip(rate * mean, -_FARTHEST, _FARTHEST))
        for span in self._factors:
            _, means, rates = self._by_level(span, rest)
            rest = rest - self._spread(span, means)
            squares += growth * self._spread(span, _square(means, rates))
        squares += growth * float(rest @ self._information @ rest) / self.weight * self._one
        return self._slope @ squares / 2

    def levels(self, step: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each factor, its levels' information, mean moves and relative slopes."""
        return (self._by_level(span, step) for span in self._factors)

    def _by_level(self, span: slice, step: Floats) -> tuple[Floats, Floats, Floats]:
        """Each level's values, beginning with those of the rows that have no column here."""

        def totals(products: Floats) -> Floats:
            return np.append(self._one @ products - products[span].sum(), products[span])

        weights = totals(self.totals)
        weights[weights < _EMPTY * self.weight] = 0
        over = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        slopes = totals(self._slope @ self._one) if len(self._slope) else 0
        return weights, totals(self._information @ step) * over, slopes * over

    def _spread(self, span: slice, values: Floats) -> Floats:
        """The coefficients that give each row its level's value."""
        found = values[0] * self._one
        found[span] += values[1:] - values[0]
        return np.asarray(found)


def constant_in(design: Design) -> Floats:
    """The coefficients that give every row 1; or zeros, if there are none or several predictors."""
    if design.predictors:
        return np.zeros(design.size)
    found, combination = np.zeros(design.size), Span(design).express(frozenset(), {}) or {}
    found[list(combination)] = list(combination.values())
    return found


def _square(moves: Floats, rates: Floats | float) -> Floats:
    """As it counts if the information grows exponentially, at those rates."""
    x = np.clip(moves * rates, -_FARTHEST, _FARTHEST)
    reach = np.divide(x, rates, out=np.array(moves, float), where=np.asarray(rates) != 0)
    return np.asarray(np.square(reach) * np.polyval([1 / 360, 1 / 60, 1 / 12, 1 / 3, 1], x))


def _rise(move: float, rate: float) -> float:
    return math.expm1(np.clip(move * rate, -_FARTHEST, _FARTHEST)) / rate if rate else move
