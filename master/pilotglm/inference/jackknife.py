"""The jackknife over clusters (CR3), by one Newton step from the estimate.

Without cluster g, the estimate moves by (H - H_g)^-1 s_g, which for least squares is exact. So this
is the clustered sandwich, with each score s_g replaced by H (H - H_g)^-1 s_g.
"""

import numpy as np

from pilotglm.estimation.surrogate import Surrogate
from pilotglm.inference.clustered import ClusterMeat
from pilotglm_common.errors import DataError
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats, Indices

_SINGULAR = 1e-7  # the share of some direction's information that the other clusters have
_VALUES = 1 << 20  # in the matrices of the clusters that are taken at once


class JackknifeMeat(ClusterMeat):
    def __init__(self, surrogate: Surrogate, centring: Centring) -> None:
        super().__init__(surrogate)
        free, layout = surrogate.space.free, surrogate.rows.layout
        slots, self.undefined = layout.slot_of[free], np.zeros(centring.size, bool)
        for k, (_, summed) in enumerate(surrogate.expansion.clusters):
            way = self._ways[k]
            triangles = summed.sums[:, layout.slots :].reshape(-1, layout.slots, layout.slots)
            try:
                root = np.linalg.cholesky(_matrices(triangles.sum(axis=0), slots))
            except np.linalg.LinAlgError:
                raise DataError(
                    "The jackknife needs a positive definite information matrix, and this fit has "
                    "none. Give --max-rounds 25, or use --cov HC1."
                ) from None
            whitening, scores = np.linalg.inv(root), np.zeros_like(way.scores)
            # How each of the user's coefficients moves with the whitened ones, in standard errors.
            moves = np.zeros((centring.size, len(free)))
            moves[free] = whitening.T
            moves = centring.coefficients(moves)
            moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300
            for start in range(0, len(triangles), step := _VALUES // layout.slots**2 + 1):
                some = slice(start, start + step)
                own = whitening @ _matrices(triangles[some], slots) @ whitening.T
                shares, axes = np.linalg.eigh(own)
                is_lost = np.abs(1 - shares) < _SINGULAR
                along = np.einsum("gij,gi->gj", axes, way.scores[some, slots] @ whitening.T)
                along = np.divide(along, 1 - shares, out=np.zeros_like(along), where=~is_lost)
                scores[some, slots] = np.einsum("gij,gj->gi", axes, along) @ root.T
                lost = axes.transpose(0, 2, 1)[is_lost]
                self.undefined |= (np.abs(moves @ lost.T) > _SINGULAR**0.5).any(axis=1)
            self._ways[k] = way._replace(factor=1 / way.factor, scores=scores)


def _matrices(triangles: Floats, slots: Indices) -> Floats:
    """Symmetric, from lower triangles in the layout's slots."""
    whole = triangles + np.swapaxes(np.tril(triangles, -1), -1, -2)
    return np.asarray(whole[..., slots[:, None], slots])
