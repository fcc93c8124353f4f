"""R's `bs` and `ns` bases, as a polynomial for each column between each pair of knots."""

import math

import numpy as np

from pilotglm.formula.parsed import SplineSpec
from pilotglm_common import limits
from pilotglm_common.model.bases import Spline
from pilotglm_common.numerics.arrays import Floats

_LOPSIDED, _JOINTS = 1e3, np.array([1e-3, 1e-6, 1e-9, 1e-12])


def spline_of(argument: str, spec: SplineSpec, knots: Floats, mean: float | None) -> Spline:
    """`knots` ascend, from one boundary knot to the other. `mean` is the argument's, if known."""
    joints = np.zeros(0) if mean is None else _joints(np.unique(knots), mean)
    breaks = np.union1d(knots, joints)
    pieces = _b_splines(knots, spec.degree, breaks)[:, int(not spec.intercept) :]
    # Beyond the boundary, bs goes on as its outer pieces do, and ns as their tangents.
    left, right, table = pieces[0], pieces[-1], np.concatenate([pieces[:1], pieces])
    if spec.natural:
        curvatures = np.column_stack([left[:, 2], right[:, 2]])
        # Only the last three bend there. Rounding in another would pick another basis than R's.
        curvatures[:-3, 1] = 0
        straight = np.linalg.qr(curvatures + 0.0, mode="complete")[0][:, 2:]
        table = np.einsum("pck,cj->pjk", table, straight)
        table[[0, -1], :, 2:] = 0
    every = tuple(np.sort(np.append(knots, joints)).tolist())
    return Spline(argument, every, np.ascontiguousarray(table), tuple(joints.tolist()))


def _joints(breaks: Floats, mean: float) -> Floats:
    """Further origins, in a piece that begins at a far value and has its rows near its end.

    About the far origin, the polynomials of those rows would lose all their digits.
    """
    lengths = np.diff(breaks)
    is_far = lengths > np.append(_LOPSIDED * lengths[1:], 20 * abs(breaks[-1] - mean))
    found = breaks[1:][is_far, None] - np.outer(lengths[is_far], _JOINTS)
    return np.setdiff1d(found, breaks)[: limits.KNOTS - len(breaks)]


def _b_splines(knots: Floats, degree: int, origins: Floats) -> Floats:
    """Pieces x splines x powers, by Cox and de Boor's recurrence on the polynomials themselves."""
    padded, unit = np.pad(knots, degree, "edge"), np.ptp(knots)
    table = np.zeros((len(origins), len(padded) - 1, degree + 1))
    # The last origin takes the piece before it, so that all but one spline are exactly zero there.
    starts = np.minimum(
        np.searchsorted(padded, origins, "right"), np.searchsorted(padded, knots[-1])
    )
    table[np.arange(len(origins)), starts - 1, 0] = 1
    offsets = (origins[:, None] - padded) / unit  # of each piece's origin from each knot
    for order in range(1, degree + 1):
        spans = (padded[order:] - padded[:-order]) / unit
        table = table / np.where(spans > 0, spans, math.inf)[:, None]
        raised = np.roll(table, 1, axis=2)
        rising = table * offsets[:, :-order, None] + raised
        falling = -table * offsets[:, order:, None] - raised
        table = rising[:, :-1] + falling[:, 1:]
    return table
