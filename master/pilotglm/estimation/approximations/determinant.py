"""How the log-determinant in Laplace's approximation changes with the coefficients.

With A the random effects' penalised information, its gradient is the sum over rows of x times the
slope of the row's information times z'A^-1 z. The workers' sums give that exactly for a function of
the row's levels that is close to this leverage, and a sample gives the rest. With one random
intercept, there is no rest.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.formula.random_terms import RandomTerms
from pilotglm_common.kernel.rows import row_slopes
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.low_rank import Covariance, block_of, entries


class DeterminantSlope(NamedTuple):
    gradient: Floats
    doubts: Floats  # a multiple of each sampled row, whose squares add up to the sampling variance


def determinant_slope(
    surrogate: Surrogate,
    point: Floats,
    random: Sequence[RandomTerms],
    places: Indices,
    inverse: Covariance,
    by_level: Floats,
) -> DeterminantSlope:
    """`places` are those of the design's columns in `inverse`. A row's leverage is about its
    columns times `by_level`."""
    rows, known = surrogate.rows, surrogate.total.slope
    gradient = known @ by_level if len(known) else np.zeros(len(point))
    if not rows.sample.rows:
        return DeterminantSlope(gradient, np.zeros(0))
    by_row = _slopes(rows, point) * _leverages(rows, random, places, inverse)
    if len(known):
        by_row -= _slopes(rows, surrogate.point) * rows.times(by_level)
    return DeterminantSlope(gradient + rows.project(by_row), by_row * np.sqrt(1 - rows.chances))


def _slopes(rows: SampleRows, point: Floats) -> Floats:
    return np.nan_to_num(row_slopes(rows.family, rows.eta(point), rows.y, rows.weights)[0])


def _leverages(
    rows: SampleRows, random: Sequence[RandomTerms], places: Indices, inverse: Covariance
) -> Floats:
    effects, design = [], rows.layout.design
    for label, _, columns in random:
        levels = rows.sample.levels(design, label)
        for own in columns.T:
            effects.append(
                (places[own], levels, rows.times(np.bincount(own, None, design.size).astype(float)))
            )
    found = np.zeros(rows.sample.rows)
    for a, b in itertools.combinations_with_replacement(effects, 2):
        if a[1] is b[1]:  # of one factor, so each level's entry serves all its rows
            products = entries(inverse, a[0], b[0])[a[1]]
        else:
            products = block_of(inverse, a[0], b[0])[a[1], b[1]]
        found += (1 if a is b else 2) * a[2] * b[2] * products
    return found
