"""Likelihood ratio tests from the surrogates of the model and of a null."""

import math
from typing import NamedTuple

from pilotglm.estimation.surrogate import Surrogate
from pilotglm_common.numerics.arrays import Floats


class Comparison(NamedTuple):
    """A null hypothesis against the model."""

    deviance: float  # the null's; not finite if it could not be found
    excess: float  # the test statistic at unit dispersion
    df: int
    doubtful: bool = False


def compare(
    full: Surrogate, null: Surrogate, estimate: Floats, deviance: float, method: str
) -> Comparison:
    df = full.rank - null.rank
    if not null.valid:
        return Comparison(math.inf, math.inf, df)
    submodel, one_step = null.fit.submodel, method == "one-step"
    best = null.maximum
    own = null.deviance(null.one_step) if one_step else best.deviance
    point = submodel.embed(null.one_step if one_step else best.point)
    # Where the null's maximum is nearer to the estimate than the expansion point is, take both
    # deviances from the model's surrogate. Their errors then cancel, which keeps the test's size.
    if full.squared_length(point - estimate) < full.squared_length(full.point - estimate):
        if one_step:
            own = full.deviance(point)
        else:
            near = full.maximise(
                submodel.in_whole.holding(submodel.columns[null.held], point), point
            )
            if near.converged:
                return Comparison(near.deviance, near.deviance - deviance, df)
    return Comparison(own, own - deviance, df, doubtful=not best.converged)
