"""Rough leverages. If R's columns have covariance V, then |x'R|^2 is about a multiple of x'Vx."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.numerics.arrays import Floats, Singles

PROBES = 8  # in each of two sets: one for the information, and one for the prior weights alone
LARGEST_LEVERAGE, LARGEST_CLAIM = 1e30, 1e200


class Probes(NamedTuple):
    """In single precision. Each column is scaled first, so that its units cannot overflow it."""

    table: Singles  # slots x both sets, over the scales
    scales: Floats  # of each dense column, then each coded term
    rates: Floats  # the five of `Claiming`
    reaches: Floats  # for each slot, the greater of the two sets' lengths
    # Where no other claim is made on the rows, one that is surely below its draw may be left out.
    draws: Draws | None = None

    @classmethod
    def of(cls, layout: Layout, directions: Floats, rates: Sequence[float]) -> "Probes":
        table = np.zeros((layout.slots, 2 * PROBES))
        table[layout.slot_of] = directions
        widths = np.array([1] * len(layout.dense) + [term.slots for term in layout.coded])
        scales = np.maximum.reduceat(np.abs(table).max(axis=1), np.cumsum(widths) - widths)
        table /= (units := np.repeat(np.where(scales > 0, scales, 1), widths))[:, None]
        reaches = units * np.linalg.norm(table.reshape(-1, 2, PROBES), axis=2).max(axis=1)
        return cls(table.astype(np.float32), scales, np.array(rates, float), reaches)


class Influence(NamedTuple):
    """How a row's terms add up to one measure of its sway."""

    dispersion: float
    pearson: float  # the rate for its part in Pearson's statistic
    # Above this, a row's terms would swamp the other rows' digits. It is set apart: left out of the
    # sums, and sent whole. So is a row with no valid mean.
    ceiling: float

    @property
    def rates(self) -> tuple[float, float]:
        return 1 / self.dispersion, self.pearson

    def of(self, score: Floats, observed: Floats, expected: Floats) -> Floats:
        return influence_of(score, observed, expected, *self.rates)


class Assessing(NamedTuple):
    """What is asked of each row besides its sums."""

    influence: Influence | None = None
    probes: Probes | None = None
    for_nearness: float = 0.0  # its rate, over that of the weights
    by_predictor: tuple[tuple[int, Probes], ...] = ()  # in place of `probes`, if there are several


class Claiming(NamedTuple):
    """out += influence v (r1 + r2 v) + r3 weights v0, with v and v0 the two leverages.

    A row's influence is |observed| + expected + r4 score^2 + r5 score^2 / expected.
    """

    probes: Probes
    score: Floats
    observed: Floats
    expected: Floats
    weights: Floats | None
    out: Floats


@np.errstate(all="ignore")
def influence_of(score: Floats, observed: Floats, expected: Floats, *rates: float) -> Floats:
    """By the last two rates."""
    found = rates[0] * score * score + np.abs(observed) + expected
    return found + rates[1] * pearson_terms(score, expected) if rates[1] else found


def pearson_terms(score: Floats, expected: Floats) -> Floats:
    return score * (score / (expected + 1e-300))
