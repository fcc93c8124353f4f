"""The centred coefficients that a hypothesis allows."""

from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric, among
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import Covariance, LowRank, mapped


@dataclass(frozen=True, eq=False)
class Subspace:
    """`origin` plus any values of the `free` coordinates, which the `tied` ones follow.

    A coefficient is tied when the user fixed it but centring mixed it with free ones.
    """

    origin: Floats
    free: Indices
    tied: Indices
    slope: Floats  # tied x free

    @classmethod
    def whole(cls, size: int) -> "Subspace":
        return cls(np.zeros(size), np.arange(size), np.zeros(0, np.int64), np.zeros((0, size)))

    @classmethod
    def fixing(cls, centring: Centring, fixed: Indices, values: Floats) -> "Subspace":
        """Where the user's coefficients numbered `fixed` equal `values`."""
        if not centring.is_triangular and len(fixed):
            return cls._by_pivots(centring, fixed, values)
        origin, is_free = np.zeros(centring.size), np.ones(centring.size, bool)
        origin[fixed], is_free[fixed] = values, False
        free, mixed, by = np.flatnonzero(is_free), ~is_free[centring.changed], centring.by
        tied, added = centring.changed[mixed], centring.added[mixed]
        wanted = origin[tied]
        origin[tied] = 0
        # T is a permuted unit triangle, so substitution ends, and exact zeros stay exact.
        given = np.column_stack([wanted - added @ origin[by], -added[:, is_free[by]]])
        is_tied, solved = np.isin(by, tied), given
        lower, places = added[:, is_tied], np.searchsorted(tied, by[is_tied])
        for _ in tied:
            previous, solved = solved, given - lower @ solved[places]
            if np.array_equal(previous, solved):
                break
        origin[tied] = solved[:, 0]
        moving = solved[:, 1:].any(axis=1)
        slope = np.zeros((np.count_nonzero(moving), len(free)))
        slope[:, np.searchsorted(free, by[is_free[by]])] = solved[moving, 1:]
        return cls(origin, free, tied[moving], slope)

    @classmethod
    def _by_pivots(cls, centring: Centring, fixed: Indices, values: Floats) -> "Subspace":
        """Under contrasts, a fixed coefficient may have no part in its own column."""
        axes = np.zeros((centring.size, len(fixed)))
        axes[fixed, np.arange(len(fixed))] = 1
        normals = centring.gradient(axes).T
        normals /= np.abs(normals).max(axis=1, keepdims=True)
        normals[np.abs(normals) < 1e-14] = 0
        point = centring.inverse().coefficients(axes @ values)
        origin, free, tied, slope = vars(cls.whole(centring.size).along(normals, point)).values()
        moving = slope.any(axis=1)
        return cls(origin, free, tied[moving], slope[moving])

    def direction(self, free: Floats) -> Floats:
        """A move of the free coordinates (or one in each column), in all coordinates."""
        result = np.zeros((len(self.origin), *free.shape[1:]))
        result[self.free] = free
        result[self.tied] = self.slope @ free
        return result

    def point(self, free: Floats) -> Floats:
        return self.origin + self.direction(free)

    def vector(self, gradient: Floats) -> Floats:
        """A gradient with respect to the free coordinates."""
        return gradient[self.free] + self.slope.T @ gradient[self.tied]

    def matrix(self, hessian: Symmetric) -> Symmetric:
        if len(self.free) == len(self.origin):
            return hessian
        if not len(self.tied):
            return among(hessian, self.free)
        if not isinstance(hessian, Bordered):
            return self.vector(self.vector(hessian).T)
        # A coordinate that others follow has products with all of theirs, so it joins the border.
        found = hessian.among(self.free).widened(np.flatnonzero(self.slope.any(axis=0)))
        axes = np.zeros((len(self.free), len(found.border)))
        axes[found.border, np.arange(len(found.border))] = 1
        border = self.vector(hessian @ self.direction(axes))
        return replace(found, corner=border[found.border], side=border[found.block])

    def spread(self, covariance: Covariance) -> Covariance:
        """A covariance of the free coordinates, in all coordinates."""
        if len(self.free) == len(self.origin):
            return covariance
        if isinstance(covariance, LowRank):
            covariance = replace(covariance, own=self.direction(covariance.own))
        return mapped(covariance, self.direction)

    def holding(self, held: Indices, point: Floats) -> "Subspace":
        """The same, with the coordinates `held` no longer free, but as they are in `point`."""
        if not len(held):
            return self
        stays = np.isin(self.free, held)
        origin = self.point(np.where(stays, point[self.free], 0))
        return Subspace(origin, self.free[~stays], self.tied, self.slope[:, ~stays])

    def along(self, normals: Floats, point: Floats) -> "Subspace":
        """The part through `point` on which each row of `normals` keeps its product with it."""
        if not len(normals):
            return self
        from scipy.linalg import qr, solve_triangular

        triangle, order = qr(self.vector(normals.T).T, mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        rank = int(np.count_nonzero(sizes > 1e-13 * sizes.max(initial=0)))
        bound, by_number = order[:rank], rank + np.argsort(order[rank:])
        free = order[by_number]
        slope = -solve_triangular(triangle[:rank, :rank], triangle[:rank, by_number])
        slopes = np.vstack([self.slope[:, free] + self.slope[:, bound] @ slope, slope])
        face = Subspace(point, self.free[free], np.append(self.tied, self.free[bound]), slopes)
        return replace(face, origin=point - face.direction(point[face.free]))

    def within(self, columns: Indices) -> "Subspace":
        """The same, numbered within sorted `columns`, outside which it is zero."""
        free, tied = np.searchsorted(columns, self.free), np.searchsorted(columns, self.tied)
        return Subspace(self.origin[columns], free, tied, self.slope)

    def dependent(self, gram: Symmetric) -> Directions:
        """The directions within it in which this Gram matrix is singular."""
        return dependence(self.matrix(gram)).renumbered(self.free, self.direction)
