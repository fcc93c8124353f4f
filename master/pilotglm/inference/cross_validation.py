"""Cross-validation on the master: each fold is scored at the maximum of the other folds."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pilotglm.estimation.approximations.folds import Fold, folds_of
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.inference.summaries import CrossValidation
from pilotglm_common.kernel.newton import first_factor
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats

_STEPS = 6  # with one information matrix, before Newton's own method takes over
_CLOSE = 1e-3  # of a step's squared length, beside the first one's
_ONLY_THERE = 1e-8  # the share of a column's information that other folds hold by rounding
_FAR = 10.0  # standard errors, which no fold moves a well-determined fit in any one direction


def cross_validated(
    full: SurrogateMaximum, point: Floats, sums: Sums, dispersion: float
) -> tuple[CrossValidation, list[Notice]]:
    """`sums` are those of all rows at the estimate, which is `point`."""
    folds, deviances, doubts = list(folds_of(full.surrogate)), [], 0
    for fold in folds:
        own, is_sound = _refitted(full, fold, point, fold.rest(sums, point))
        far = full.surrogate.squared_length(own - point) > (_FAR**2 + len(point)) * dispersion
        deviances.append(fold.held_out.deviance(own))
        doubts += not (is_sound and math.isfinite(deviances[-1])) or far
    found = summarised(deviances, [each.weight for each in folds])
    return found, list(doubtful_folds(doubts))


def summarised(deviances: Sequence[float], weights: Sequence[float]) -> CrossValidation:
    total, share = sum(deviances), np.array(weights) / sum(weights)
    # As in glmnet: the weighted spread of the folds' mean deviances, over the root of K - 1.
    error = math.sqrt(share @ (np.array(deviances) / share - total) ** 2 / (len(weights) - 1))
    known = [each if math.isfinite(each) else None for each in (total, error, *deviances)]
    return CrossValidation(len(weights), known[0], known[1], tuple(known[2:]), tuple(weights))


def doubtful_folds(count: int) -> Iterator[Notice]:
    if count:
        yield Notice(
            "rough-cv",
            f"Without {count} of the folds, some coefficient is not determined or has no finite "
            "estimate, as when one fold holds all the rows or all the events of a level. The "
            "cross-validated deviance is then rough. Group rare levels, or use a penalty.",
        )


def _refitted(full: SurrogateMaximum, fold: Fold, point: Floats, sums: Sums) -> tuple[Floats, bool]:
    """A coefficient that only the fold determines is zero, as an aliased one is in `predict`."""
    space, surrogate = full.space, full.surrogate
    is_lost = sums.expected.diagonal() <= _ONLY_THERE * full.start.sums.expected.diagonal()
    lost = np.intersect1d(np.flatnonzero(is_lost), space.free)
    space = space.holding(lost, 0 * point)
    if len(lost) or (factor := first_factor(space, sums.observed, sums.expected)) is None:
        space = space.holding(space.dependent(sums.expected).columns, 0 * point)
        point, factor = space.point(point[space.free]), None
    is_whole, found, first = space is full.space, point, math.inf
    for _ in range(_STEPS if factor and not surrogate.rows.family.is_bounded else 0):
        assert factor is not None
        step = space.direction(factor.solve(space.vector(sums.score)))
        found, length = found + step, float(step @ sums.score)
        first = length if first == math.inf else first
        if surrogate.rows.family.is_quadratic or length <= _CLOSE * first:
            return found, True
        sums = fold.rest(surrogate.without_matrices(found), found)
    best = full.maximise(lambda x: fold.rest(surrogate.sums(x), x), space, point)
    return best.point, is_whole and best.converged
