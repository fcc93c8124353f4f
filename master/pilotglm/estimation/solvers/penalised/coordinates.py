"""Coordinates in which a penalty acts on each coefficient alone.

They are the user's coefficients. Only intercepts, which are free, stay those of centred columns.
"""

from dataclasses import replace

import numpy as np

from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Bordered, Symmetric


class Coordinates:
    def __init__(self, design: Design, centring: Centring) -> None:
        self._centring, self.intercepts = centring, len(design.intercepts)
        kept = centring.changed >= self.intercepts
        self._there = replace(centring, changed=centring.changed[kept], added=centring.added[kept])
        self._back = self._there.inverse()

    def of(self, centred: Floats) -> Floats:
        return self._there.coefficients(centred)

    def centred(self, point: Floats) -> Floats:
        return self._back.coefficients(point)

    def users(self, point: Floats) -> Floats:
        """Zeros stay exact."""
        found = point.copy()
        found[: self.intercepts] = self._centring.coefficients(self.centred(point))[
            : self.intercepts
        ]
        return found

    def vector(self, gradient: Floats) -> Floats:
        return self._back.gradient(gradient)

    def matrix(self, hessian: Symmetric) -> Symmetric:
        if not len(self._back.changed):
            return hessian
        if not isinstance(hessian, Bordered):
            return self.vector(self.vector(hessian).T)
        axes = np.zeros((len(hessian), len(hessian.border)))  # only numbers are centred
        axes[hessian.border, np.arange(len(hessian.border))] = 1
        border = self.vector(hessian @ self.centred(axes))
        return replace(hessian, corner=border[hessian.border], side=border[hessian.block])
