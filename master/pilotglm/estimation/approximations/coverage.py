"""Signs that a sample lacks rows that matter, which its own sampling variance cannot show.

Each compares the sample's sums at the point of expansion with those of all rows.
"""

import math

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.ridge import stiffened
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.by_row import form
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance, sandwich

# The sample's information may be this many times too small or too large in some direction.
_MISMATCH = 4.0


def poorly_sampled(surrogate: Surrogate, space: Subspace) -> Indices:
    """Columns, worst first, if in some direction the sample's information is far from the truth."""
    total, sampled, rows = surrogate.total, surrogate.sampled, surrogate.rows
    # Least squares takes nothing from the sample, but for a sandwich.
    is_unused = rows.family.is_quadratic and not (len(total.meat) or rows.census.clusters)
    if rows.is_whole or is_unused:
        return np.zeros(0, np.int64)
    informations = [(total.expected, sampled.expected), (total.observed, sampled.observed)]
    for all_rows, own in informations[: 1 if rows.family.is_canonical else 2]:
        gap, unit = space.matrix(own - all_rows), space.matrix(stiffened(all_rows, surrogate.ridge))
        if surrogate.apart is not None:  # those rows may be all that some direction has
            unit = space.matrix(surrogate.start.sums.expected) + unit
        elif all_rows is not total.expected and cholesky(unit) is None:
            unit = space.matrix(surrogate.start.sums.expected)
        limits = (_MISMATCH - 1) * unit - gap, (1 - 1 / _MISMATCH) * unit + gap
        if not all(map(cholesky, limits)):
            gaps = np.nan_to_num(np.abs(np.log(np.abs(1 + gap.diagonal() / unit.diagonal()))))
            order = np.argsort(-gaps, kind="stable")
            return space.free[order[: max(1, np.count_nonzero(gaps > math.log(_MISMATCH)))]]
    return np.zeros(0, np.int64)


def unseen_information(at: Remainders, direction: Floats, along: Floats) -> float:
    """The likely error in the information in one direction, in which the rows' values are `along`.

    The sample's own spread cannot show rows that it missed, but the sums say how much they hold.
    That is taken to change over the step by the root mean square of the other rows' changes.
    """
    before, after = (form(x.expected, along, along) for x in (at.before, at.after))
    larger, surrogate = np.maximum(np.abs(before), np.abs(after)), at.surrogate
    shares = (1 - at.rows.chances) * larger
    if not (at.moves.any() and shares.sum() > 0):
        return 0.0
    changes = np.nan_to_num((after - before) / larger) * np.atleast_2d(at.moves).any(axis=0)
    gap = direction @ ((surrogate.total.expected - surrogate.sampled.expected) @ direction)
    return float(abs(gap) * np.sqrt(np.average(np.square(changes), weights=shares)))


def unseen_variance(at: Remainders, bread: Covariance | None) -> float:
    """The likely relative error in the dispersion; or, given its `bread`, in the sandwich.

    Both are sums of squared residuals, which a few rows can dominate. The share that the sample
    misjudges at the point of expansion is taken to change, unseen, as much as typical means do.
    """
    total, sampled = at.surrogate.total, at.surrogate.sampled
    family, moves = at.rows.family, np.abs(at.moves)
    if bread is not None:
        whole, seen = (sandwich(bread, x.meat).diagonal() for x in (total, sampled))
    elif family.has_dispersion and not family.is_quadratic:
        whole, seen = np.array([total.pearson]), np.array([sampled.pearson])
    else:
        return 0.0
    if family.is_quadratic:
        moves /= math.sqrt(max(total.deviance, 0) / at.rows.census.weight)
    else:
        moves /= family.units(at.after.eta)
    share = np.nan_to_num(np.abs(seen / whole - 1)[whole > 0]).max(initial=0)
    return float(np.nan_to_num(share * np.quantile(moves, 0.95)))
