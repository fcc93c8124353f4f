"""R's `bs` and `ns` bases, as a polynomial for each column between each pair of knots."""

import math

import numpy as np

from pilotglm.formula.parsed import SplineSpec
from pilotglm_common.model.bases import Spline
from pilotglm_common.numerics.arrays import Floats


def spline_of(argument: str, spec: SplineSpec, knots: Floats) -> Spline:
    """`knots` ascend, from one boundary knot to the other."""
    pieces = _b_splines(knots, spec.degree)[:, int(not spec.intercept) :]
    breaks = np.unique(knots)
    # Beyond the boundary, bs goes on as its outer pieces do, and ns as their tangents.
    left, right = pieces[0], _moved(pieces[-1], (breaks[-1] - breaks[-2]) / np.ptp(breaks))
    table = np.concatenate([[left], pieces, [right]])
    if spec.natural:
        curvatures = np.column_stack([left[:, 2], right[:, 2]])
        # Only the last three bend there. Rounding in another would pick another basis than R's.
        curvatures[:-3, 1] = 0
        straight = np.linalg.qr(curvatures + 0.0, mode="complete")[0][:, 2:]
        table = np.einsum("pck,cj->pjk", table, straight)
        table[[0, -1], :, 2:] = 0
    return Spline(argument, tuple(knots.tolist()), np.ascontiguousarray(table))


def _b_splines(knots: Floats, degree: int) -> Floats:
    """Pieces x splines x powers, by Cox and de Boor's recurrence on the polynomials themselves."""
    padded, unit = np.pad(knots, degree, "edge"), np.ptp(knots)
    starts = np.flatnonzero(np.diff(padded) > 0)
    table = np.zeros((len(starts), len(padded) - 1, degree + 1))
    table[np.arange(len(starts)), starts, 0] = 1
    offsets = (padded[starts, None] - padded) / unit  # of each piece's origin from each knot
    for order in range(1, degree + 1):
        spans = (padded[order:] - padded[:-order]) / unit
        rising = table * offsets[:, :-order, None] + np.roll(table, 1, axis=2)
        rising /= np.where(spans > 0, spans, math.inf)[:, None]
        table = rising[:, :-1] + (table - rising)[:, 1:]
    return table


def _moved(polynomials: Floats, distance: float) -> Floats:
    """The same, about an origin that much further on."""
    powers = range(polynomials.shape[1])
    shift = [[math.comb(k, j) * distance ** max(k - j, 0) for j in powers] for k in powers]
    return np.asarray(polynomials @ np.array(shift))
