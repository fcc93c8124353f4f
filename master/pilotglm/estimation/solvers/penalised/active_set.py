"""The exact minimum of a quadratic plus a penalty.

Once it is known which coefficients are zero and what signs the others have, that is one linear
system. So the search is over signs, and collinear columns do not slow it as they do coordinate
descent.
"""

import numpy as np

from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import Symmetric, among, plus_diagonal
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.linalg import Cholesky, cholesky, scale_of

# Along a null vector only the penalty changes. With this ridge, a step runs along it to a zero.
_RIDGES = (1e-12, 1e-9)
TIE = 1e-9  # a slope must pass its kink by this share, so that a twin of an active column stays out
_FEWEST_ENTERING = 32
_HALVINGS = 12


def factor_among(matrix: Symmetric, columns: Indices) -> Cholesky | None:
    return cholesky(matrix if len(columns) == len(matrix) else among(matrix, columns), _RIDGES)


def minimise_quadratic(
    curvature: Symmetric, score: Floats, start: Floats, penalty: Penalty
) -> Floats | None:
    """Of d'Hd / 2 - score'd + penalty, for d = point - start. None if it has no minimum."""
    matrix, kinks = plus_diagonal(curvature, penalty.ridges), penalty.kinks
    point, pull, is_settled = start, score - penalty.ridges * start, False
    scale = scale_of(matrix.diagonal())
    for _ in range(100 + 4 * len(start)):
        slope = pull - matrix @ (point - start)
        active = (point != 0) | (kinks == 0)
        entering = _worst((np.abs(slope) - (1 + TIE) * kinks) * scale, active)
        if is_settled and not entering.any():
            return point
        signs = np.where(active, np.sign(point), np.sign(slope) * entering)
        slope -= np.where(signs != 0, kinks, 0) * signs
        if (found := _step(matrix, slope, signs, active, entering)) is None:
            return None
        step, entered = found
        if is_settled and not entered:  # their excess was rounding
            return point
        point, is_settled = _along(matrix, slope, point, step, signs * (kinks > 0))
    return None


def _worst(excess: Floats, active: Mask) -> Mask:
    """Those that want to enter, but at most enough to double the active set."""
    entering, most = ~active & (excess > 0), max(int(active.sum()), _FEWEST_ENTERING)
    if np.count_nonzero(entering) > most:
        entering[np.argsort(np.where(entering, -excess, np.inf), kind="stable")[most:]] = False
    return np.asarray(entering)


def _step(
    matrix: Symmetric, slope: Floats, signs: Floats, active: Mask, entering: Mask
) -> tuple[Floats, bool] | None:
    """Newton's, without any that would enter with the wrong sign; and whether some remain."""
    while True:
        columns, step = np.flatnonzero(active | entering), np.zeros(len(slope))
        if (factor := factor_among(matrix, columns)) is None:
            return None
        step[columns] = factor.solve(slope[columns])
        if not np.isfinite(step).all():
            return None
        if not (wrong := entering & (step * signs <= 0)).any():
            return step, bool(entering.any())
        entering = entering & ~wrong


def _along(
    matrix: Symmetric, slope: Floats, point: Floats, step: Floats, signs: Floats
) -> tuple[Floats, bool]:
    """The best point tried, with each coefficient stopping at zero; and whether none had to."""
    if not (crossing := (point + step) * signs < 0).any():
        return point + step, True
    reach = np.divide(-point, step, out=np.full(len(point), np.inf), where=crossing)

    def stopped(share: float) -> Floats:
        return np.where(reach <= share, 0.0, point + share * step)

    def gain(trial: Floats) -> float:
        return float((trial - point) @ (slope - matrix @ (trial - point) / 2))

    first = float(reach.min())
    safe = gain(best := stopped(first))
    longer = (stopped(x) for x in 0.5 ** np.arange(_HALVINGS) if x > first)
    return next((each for each in longer if gain(each) > safe), best), False


def sparsest(curvature: Symmetric, point: Floats, penalty: Penalty) -> Floats:
    """Of a lasso's equal minima, one whose columns are independent. Later ones give way."""
    while not penalty.ridges.any():
        columns = np.flatnonzero((point != 0) | (penalty.kinks == 0))
        found = dependence(among(curvature, columns))
        if not len(found.led):
            break
        own, kinks = point[columns], penalty.kinks[columns]
        step = -found.vectors @ own[found.led]
        step[found.led] = -own[found.led]
        crossing = (kinks > 0) & ((own + step) * own <= 0)
        reach = np.divide(-own, step, out=np.full(len(own), np.inf), where=crossing)
        if not crossing.any():
            break
        moved = np.where(reach <= (1 + TIE) * reach.min(), 0.0, own + reach.min() * step)
        if kinks @ (np.abs(moved) - np.abs(own)) > 1e-6 * (kinks @ np.abs(moved - own)):
            break  # only nearly dependent, so the minimum is the only one
        point = point.copy()
        point[columns] = moved
    return point
