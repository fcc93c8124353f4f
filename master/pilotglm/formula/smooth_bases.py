"""The bases of mgcv's `cr`, `cc` and `ps` smooths, turned so that each penalty is a diagonal."""

from dataclasses import replace

import numpy as np

from pilotglm.formula.parsed import SmoothSpec, SplineSpec
from pilotglm.formula.splines import spline_of
from pilotglm_common.errors import DataError
from pilotglm_common.model.bases import Smooth, Spline
from pilotglm_common.model.summaries import Bins, Summary
from pilotglm_common.numerics.arrays import Floats

_WIDER = 1e-3  # of the range, at each end of a P-spline's
# The four cubic B-splines that cover a piece of length one, by the powers of the distance into it.
_PIECE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def smooth_of(argument: str, spec: SmoothSpec, summary: Summary | None) -> Smooth:
    """It lacks the constant, and sums to zero over the rows. In a tensor product, or with given
    knots, it sums to zero over its knots instead, which needs no `summary`."""
    knots, distinct = _knots(argument, spec, summary)
    if spec.basis in ("cr", "cc"):
        spline = _by_values(argument, knots, spec.basis == "cc")
        root, places = _curvatures(spline), knots[: spline.width] - knots[0]
    else:
        spline = _p_spline(argument, knots)
        root, places = np.diff(np.eye(spline.width), 2, axis=0), np.arange(spline.width)
    free = 1 if spline.is_cyclic else 2  # the constant, and the straight line
    axes = np.linalg.qr(np.vander(places / places[-1], free, increasing=True), "complete")[0]
    _, sizes, turn = np.linalg.svd(root @ axes[:, free:], full_matrices=False)
    axes = np.hstack([axes[:, 1:free], axes[:, free:] @ turn[::-1].T])
    axes *= np.sign(np.sqrt(np.arange(len(axes))) @ axes + 1e-9 * axes[0])  # for any LAPACK's signs
    spline = replace(spline, table=np.einsum("pck,cj->pjk", spline.table, axes, order="C"))
    if summary is not None and not (spec.is_margin or spec.knots):
        _, lows, highs, counts = summary.bins
        spline.table[:, :, 0] -= spline.at(lows / 2 + highs / 2) @ counts / counts.sum()
    sign = {"mpi": 1, "mpd": -1}.get(spec.basis, 0)
    return Smooth(
        **vars(spline),
        call=spec.call,
        roughness=np.append(np.zeros(free - 1), np.square(sizes[::-1] / sizes[-1])),
        rises=sign * np.diff(axes, axis=0) if sign else axes[:0],
        is_saturated=distinct <= spec.size,
    )


def _knots(argument: str, spec: SmoothSpec, summary: Summary | None) -> tuple[Floats, float]:
    """Also the number of distinct values, if that is known."""
    ends, distinct, is_even = spec.knots, np.inf, spec.basis not in ("cr", "cc")
    if summary is not None:
        bins = summary.bins._replace(counts=_distinct(summary.bins))
        ends, distinct = ends or (summary.low, summary.high), float(bins.counts.sum())
        if distinct < (3 if spec.knots or is_even else spec.size):
            remedy = f"Give k = {distinct:.0f}, or write" if distinct > 3 else "Write"
            raise DataError(
                f"{argument} has only {distinct:.0f} distinct value{'s' * (distinct > 1)}, "
                f"which is too few for {spec.call}. {remedy} it as a factor or a plain number."
            )
        if not (spec.knots or is_even):
            of_values = summary._replace(rows=round(distinct), bins=bins)
            return of_values.quantiles(np.linspace(0, 1, spec.size), *ends), distinct
    if len(ends) > 2:
        return np.array(ends), distinct
    wider = is_even * _WIDER * (ends[1] - ends[0])
    return np.linspace(ends[0] - wider, ends[1] + wider, spec.size - 2 * is_even), distinct


def _distinct(bins: Bins) -> Floats:
    """How many values each bin has. Where one has several, they are taken to be as close as any two
    that are known, and a bin that far outweighs its neighbours to hold one tied value."""
    _, lows, highs, counts = bins
    if (lows == highs).all():
        return np.ones(len(counts))
    room = 1 + np.rint((highs - lows) / (lows[1:] - highs[:-1]).min(initial=np.inf))
    beside = np.maximum(np.roll(counts, 1), np.roll(counts, -1))
    return np.asarray(np.minimum(np.minimum(counts, room), 4 * beside + 8))


def _by_values(argument: str, knots: Floats, is_cyclic: bool) -> Spline:
    """The natural or periodic cubic spline whose coefficients are its values at the knots."""
    spline = spline_of(
        argument, SplineSpec(False, 3, True, (), 0, ()), knots, float(np.median(knots))
    )
    first, last = spline.table[0], spline.table[-1]
    at_ends = [first[:, 2], last[:, 2]]  # which must be zero
    values = spline.at(knots).T
    if is_cyclic:
        at_ends, values = list((first - last)[:, :3].T), values[:-1]
    conditions = np.vstack([values, *(each / np.abs(each).max() for each in at_ends)])
    columns = np.linalg.solve(conditions, np.eye(len(conditions), len(values)))
    table = np.einsum("pck,cj->pjk", spline.table, columns)
    table[[0, -1], :, 2:] = 0
    return replace(spline, table=table, is_cyclic=is_cyclic)


def _curvatures(spline: Spline) -> Floats:
    """R such that b'R'Rb is the integral of the squared second derivative, by Gauss's rule."""
    inner, lengths = spline.table[1:-1], np.diff(spline.breaks)[:, None] / spline.unit
    nodes = (lengths * (0.5 + side / np.sqrt(12)) for side in (-1, 1))
    return np.vstack(
        [(2 * inner[..., 2] + 6 * inner[..., 3] * x) * np.sqrt(lengths) for x in nodes]
    )


def _p_spline(argument: str, knots: Floats) -> Spline:
    """Evenly spaced cubic B-splines, which go on as their tangents."""
    pieces = len(knots) - 1
    table = np.zeros((pieces + 2, pieces + 4, 4))
    for k in range(pieces + 1):
        table[k + 1, k : k + 4] = _PIECE * pieces ** np.arange(4.0)
    table[0] = table[1]
    table[[0, -1], :, 2:] = 0
    return Spline(argument, tuple(knots.tolist()), table[:, :-1])
