"""The jackknife over clusters (CR3), by one Newton step from the estimate.

Without cluster g, the estimate moves by (H - H_g)^-1 s_g, which for least squares is exact. So this
is the clustered sandwich, with each score s_g replaced by H (H - H_g)^-1 s_g.
"""

from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.sandwich.clustered import ClusterMeat
from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.by_row import diagonal

_SINGULAR = 1e-7  # the share of some direction's information that the other clusters have
_LONG = 0.1  # a root mean square change in the linear predictor, beside its scale
_VALUES = 1 << 20  # in the matrices of the clusters that are taken at once


class JackknifeMeat(ClusterMeat):
    def __init__(self, setup: Setup, at: Remainders, free: Indices) -> None:
        super().__init__(setup, at)
        centring, layout, self._at = setup.centring, at.rows.layout, at
        slots, self.undefined = layout.slot_of[free], np.zeros(centring.size, bool)
        self._longest = 0.0  # the squared length of any cluster's step
        for k, (_, summed) in enumerate(at.surrogate.expansion.clusters):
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
                self._longest = max(self._longest, float(np.square(along).sum(axis=1).max()))
                lost = axes.transpose(0, 2, 1)[is_lost]
                self.undefined |= (np.abs(moves @ lost.T) > _SINGULAR**0.5).any(axis=1)
            self._ways[k] = way._replace(factor=1 / way.factor, scores=scores)

    def notices(self) -> Iterator[Notice]:
        """The information is taken as constant along each step, which a long one belies."""
        family, after = self._at.rows.family, self._at.after
        # A squared change in the linear predictor, over which the information changes.
        typical = np.sum(diagonal(after.expected) * np.square(family.units(after.eta)))
        if not family.is_quadratic and self._longest > _LONG**2 * typical:
            yield Notice(
                "rough-jackknife",
                "Leaving out one cluster moves the fit far. The jackknife takes one Newton step "
                "for each, so its standard errors may be well below those from full refits.",
            )


def _matrices(triangles: Floats, slots: Indices) -> Floats:
    """Symmetric, from lower triangles in the layout's slots."""
    whole = triangles + np.swapaxes(np.tril(triangles, -1), -1, -2)
    return np.asarray(whole[..., slots[:, None], slots])
