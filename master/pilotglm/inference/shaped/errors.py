"""The likely error of smooth terms: from their smoothness, and along their curves."""

import numpy as np

from pilotglm.inference.accuracy import in_std_errors
from pilotglm.inference.covariance import Estimate
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import covariance_among, dense

_POINTS = {1: 60, 2: 15, 3: 8}  # along each margin


def by_smoothness(estimate: Estimate) -> Floats:
    """How the estimate moves with the logarithm of each smoothing parameter, a column each."""
    shaping, strengths = estimate.setup.shaping, estimate.solution.submodel.shape.strengths
    if shaping is None or not len(strengths):
        return np.zeros((len(estimate.point), 0))
    return np.asarray(estimate.bread @ (-strengths * (shaping.roughness * estimate.point).T))


def with_smoothness(estimate: Estimate, errors: Floats) -> Floats:
    """From draws of the error at given smoothing parameters. That error moves those too."""
    moves = by_smoothness(estimate)
    return (
        errors + moves @ (estimate.solution.submodel.shape.rates @ errors) if moves.size else errors
    )


def along_curves(estimate: Estimate, errors: Floats, distances: Floats) -> Floats:
    """Each smooth's coefficients take its curve's worst distance, in pointwise standard errors."""
    shaping, distances = estimate.setup.shaping, distances.copy()
    for each in shaping.smooths if shaping else ():
        rows = each.at(each.grid(_POINTS[len(each.margins)])) * ~estimate.pinned[each.columns]
        variances = np.sum(
            rows @ dense(covariance_among(estimate.covariance, each.columns)) * rows, 1
        )
        units = np.sqrt(np.maximum(variances, 1e-6 * variances.max()))
        distances[each.columns] = np.abs(in_std_errors(rows @ errors[each.columns], units)).max(0)
    return distances
