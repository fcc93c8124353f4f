"""Maximum likelihood on one shard alone. Only the rival estimators ask for it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel.newton import maximise
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import LocalFit, LocalFitReply, LocalFitRequest, LocalProblem
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import dense

SumsAt = Callable[[Floats, Wanted], Sums]


def fit_locally(request: LocalFitRequest, sums_at: SumsAt) -> LocalFitReply:
    centring = Centring.of(request.design)
    fits, first = [], None
    for problem in request.problems:
        space = Subspace.fixing(centring, problem.fixed, problem.values)
        fit, covariance = _solve(request, problem, space, sums_at)
        fits.append(fit)
        first = covariance if first is None else first
    assert first is not None
    return LocalFitReply(tuple(fits), first)


@np.errstate(all="ignore")  # a fit with no maximum runs off, and is reported as that
def _solve(
    request: LocalFitRequest, problem: LocalProblem, space: Subspace, sums_at: SumsAt
) -> tuple[LocalFit, Floats]:
    family, rows = request.model.family, request.expect.rows
    wanted, start = Wanted.information(family), problem.start

    def tilted(point: Floats, sums: Sums) -> Sums:
        gain = float(problem.tilt @ (point - start))
        return replace(sums, deviance=sums.deviance - 2 * gain, score=sums.score + problem.tilt)

    first = sums_at(start, wanted | Wanted.GRAM)
    if not math.isfinite(first.deviance):
        raise DataError("The starting point gives some rows an invalid mean. Try --link log.")
    unidentified = space.free[dependence(space.matrix(first.gram)).columns]
    space = space.holding(unidentified, start)
    best = maximise(
        lambda b: tilted(b, sums_at(b, wanted)), space, start, rows, tilted(start, first)
    )
    last = sums_at(best.point, wanted)
    factor, unweighted = cholesky(space.matrix(last.expected)), cholesky(space.matrix(first.gram))
    covariance = None if factor is None else dense(factor.inverse())
    if (
        covariance is None
        or unweighted is None
        or not np.isfinite([last.deviance, covariance.sum()]).all()
    ):
        fit = LocalFit(start, first.score, first.deviance, False, tuple(unidentified.tolist()))
        return fit, np.zeros((len(start), len(start)))
    # Under separation the information vanishes in some direction while the design does not.
    inflation = covariance.diagonal() / unweighted.inverse().diagonal()
    typical = max(last.deviance / rows, 1e-3)
    separated = bool(family.edges) and (inflation * typical > 1e4).any()
    converged = best.converged and not separated
    fit = LocalFit(best.point, last.score, last.deviance, converged, tuple(unidentified.tolist()))
    return fit, dense(space.spread(covariance))
