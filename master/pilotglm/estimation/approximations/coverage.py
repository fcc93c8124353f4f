"""Signs that a sample lacks rows that matter, which its own sampling variance cannot show.

Most compare the sample's sums at the point of expansion with those of all rows.
"""

import math

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.bounds import sides
from pilotglm.inference.covariance import Estimate
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import sandwich

# The sample's information may be this many times too small or too large in some direction.
_MISMATCH = 4.0
_DEVIATIONS = 4.0


def poorly_sampled(surrogate: Surrogate) -> Indices:
    """Columns, worst first, if in some direction the sample's information is far from the truth."""
    space, total, sampled = surrogate.space, surrogate.total, surrogate.sampled
    none = np.zeros(0, np.int64)
    if surrogate.rows.is_whole:
        return none
    pairs = [(total.expected, sampled.expected)]
    if total.observed is not total.expected:
        pairs.append((total.observed, sampled.observed))
    for all_rows, own in pairs:
        gap, unit = space.matrix(own - all_rows), space.matrix(all_rows)
        if surrogate.apart is not None:  # those rows may be all that some direction has
            unit = space.matrix(surrogate.start.sums.expected) + unit
        elif all_rows is not total.expected and cholesky(unit) is None:
            unit = space.matrix(total.expected)
        limits = (_MISMATCH - 1) * unit - gap, (1 - 1 / _MISMATCH) * unit + gap
        if any(cholesky(each) is None for each in limits):
            with np.errstate(all="ignore"):
                ratios = np.abs(1 + gap.diagonal() / unit.diagonal())
                gaps = np.nan_to_num(np.abs(np.log(ratios)))
            order = np.argsort(-gaps, kind="stable")
            return space.free[order[: max(1, np.count_nonzero(gaps > math.log(_MISMATCH)))]]
    return none


def may_cross_bound(surrogate: Surrogate, remainders: Remainders) -> bool:
    """Whether rows that stand for others went over half way to the link's bound."""
    family, uncertain = surrogate.rows.family, surrogate.rows.chances < 1
    eta, moves = remainders.after.eta[uncertain], remainders.moves[uncertain]
    crossing = ((sign * (eta + moves - bound) < 0).any() for sign, bound in sides(family))
    return any(crossing)


def unseen_score(surrogate: Surrogate, point: Floats, remainders: Remainders) -> Floats:
    """What a pilot misses of the score, if it misjudges third derivatives as it does the second.

    A second sample needs no such allowance, as it sought out the rows that would cause it.
    """
    if all(surrogate.rows.sample.guided):
        return np.zeros(len(point))
    before, after = np.abs(remainders.before.observed), np.abs(remainders.after.observed)
    bend = np.quantile(np.nan_to_num(np.abs(after - before) / (after + before)), 0.95)
    step = point - surrogate.point
    gap = (surrogate.total.observed - surrogate.sampled.observed) @ step
    # A gap that the pilot's own rows cannot explain is in rows unlike them, which may bend at once.
    by_row = np.sqrt(1 - surrogate.rows.chances) * before * np.square(remainders.moves)
    unexplained = step @ gap > _DEVIATIONS * np.linalg.norm(by_row) > 0
    return np.asarray(gap if unexplained else bend * gap)


def unseen_information(
    surrogate: Surrogate, remainders: Remainders, direction: Floats, along: Floats
) -> float:
    """The likely error in the information in one direction, in which the rows' values are `along`.

    The sample's own spread cannot show rows that it missed, but the sums say how much they hold.
    That is taken to change over the step by the root mean square of the other rows' changes.
    """
    before, after = remainders.before.expected, remainders.after.expected
    larger = np.maximum(before, after)
    shares = (1 - surrogate.rows.chances) * np.square(along) * larger
    if not (remainders.moves.any() and shares.sum() > 0):
        return 0.0
    changes = np.nan_to_num((after - before) / larger) * (remainders.moves != 0)
    gap = direction @ ((surrogate.total.expected - surrogate.sampled.expected) @ direction)
    return float(abs(gap) * np.sqrt(np.average(np.square(changes), weights=shares)))


def unseen_variance(estimate: Estimate, remainders: Remainders) -> float:
    """The likely relative error in the dispersion, or in the sandwich's variances.

    Both are sums of squared residuals, which a few rows can dominate. The share that the sample
    misjudges at the point of expansion is taken to change, unseen, as much as typical means do.
    """
    surrogate, bread = estimate.surrogate, estimate.bread
    rows, total, sampled = surrogate.rows, surrogate.total, surrogate.sampled
    family, moves = rows.family, np.abs(remainders.moves)
    if estimate.robust:
        whole, seen = (sandwich(bread, x.meat).diagonal() for x in (total, sampled))
    elif family.has_dispersion and not family.is_quadratic:
        whole, seen = np.array([total.pearson]), np.array([sampled.pearson])
    else:
        return 0.0
    if family.is_quadratic:
        moves /= math.sqrt(max(total.deviance, 0) / rows.census.weight)
    elif family.link.is_power:
        moves /= np.abs(remainders.after.eta)
    share = np.nan_to_num(np.abs(seen / whole - 1)[whole > 0]).max(initial=0)
    return float(np.nan_to_num(share * np.quantile(moves, 0.95)))
