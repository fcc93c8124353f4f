"""A factor that only shifts the linear predictor needs sums at a few shifts, not at every level.

The summed mean is a smooth function of the shift. So is its gradient, and both are interpolated.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilotglm_common.numerics.arrays import AnyArray, Floats

_WINDOW = 4.0  # of shifts that share one polynomial
_ERROR = 1e-8
# How far from the real line each mean stays tame, which decides how fast polynomials converge.
_STRIPS = {"logit": 2.8, "probit": 2.0, "cloglog": 1.2}


class Interpolation(NamedTuple):
    nodes: Floats
    weights: sparse.csr_array  # shifts x nodes


def interpolation(link: str, shifts: Floats) -> Interpolation:
    if link == "log":
        with np.errstate(over="ignore"):
            return Interpolation(np.zeros(1), sparse.csr_array(np.exp(shifts)[:, None]))
    distinct, places = np.unique(shifts, return_inverse=True)
    nodes, blocks, start = list[Floats](), list[AnyArray](), 0
    while start < len(distinct):
        width = math.inf if link == "identity" else _WINDOW if link in _STRIPS else 0
        own = distinct[
            start : (start := int(np.searchsorted(distinct, distinct[start] + width, "right")))
        ]
        count = 2 if link == "identity" else _nodes_for(link, float(own[-1] - own[0]) / 2)
        if len(own) <= count:
            nodes.append(own)
            blocks.append(np.eye(len(own)))
            continue
        unit = -np.cos(np.linspace(0, np.pi, count))
        nodes.append(own[0] + (unit + 1) / 2 * (own[-1] - own[0]))
        at = 2 * (own - own[0]) / (own[-1] - own[0]) - 1
        basis = np.polynomial.chebyshev.chebvander
        blocks.append(np.linalg.solve(basis(unit, count - 1).T, basis(at, count - 1).T).T)
    weights = sparse.csr_array(sparse.block_diag([sparse.csr_array(each) for each in blocks]))
    return Interpolation(np.concatenate(nodes), weights[places])


def _nodes_for(link: str, half_width: float) -> int:
    if not half_width:
        return 1
    return 1 + math.ceil(-math.log(_ERROR) / math.asinh(_STRIPS[link] / half_width))
