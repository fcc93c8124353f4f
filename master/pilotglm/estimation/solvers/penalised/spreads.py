"""The weighted standard deviation of each column over all rows, with divisor n, as in glmnet."""

import math

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.bordered import Symmetric

_ROUNDING = 1e-13  # of a variance, beside the mean square


def are_in_census(setup: Setup) -> bool:
    """It has those of plain numbers and factors, where rows are not weighted."""
    is_plain = not setup.design.bases and all(len(term.parts) < 2 for term in setup.design.terms)
    return is_plain and not (setup.model.is_weighted or setup.design.contrasts or setup.first_model)


def from_census(design: Design, census: Census) -> Floats:
    spreads = np.zeros(design.size)
    for term, span in zip(design.terms, design.spans, strict=True):
        for part in design.numerics(term):
            _, squares, low, high = census.moments[part.label]
            spreads[span] = math.sqrt(squares / census.rows) * (low < high)
        for part in design.factors(term):
            cells = census.cells[part.label,]
            counts = cells.at([design.levels[part.label], cells.levels[-1]]).sum(axis=1)
            shares = counts[part.contrast :] / census.rows
            spreads[span] = np.resize(np.sqrt(shares * (1 - shares)), len(span))
    return spreads


def from_moments(
    coordinates: Coordinates, moments: Symmetric, totals: Floats, weight: float
) -> Floats:
    """The standard deviations, from X'WX and X'w of the centred columns."""
    squares = coordinates.matrix(moments).diagonal() / weight
    variances = squares - np.square(coordinates.vector(totals) / weight)
    return np.sqrt(np.where(variances > _ROUNDING * squares, variances, 0))


def idle(spreads: Floats, sizes: Floats, intercepts: int) -> Mask:
    """Constant columns, but for the intercepts; or with none, the first that can serve as one."""
    constant = spreads == 0
    constant[np.flatnonzero(constant & (sizes > 0))[:1]] = constant[:intercepts] = False
    return np.asarray(constant)
