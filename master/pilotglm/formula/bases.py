"""What each basis needs from round 1, and the basis that R would make of it."""

import math

import numpy as np

from pilotglm.formula.parsed import BasisSpec, CutSpec, PolySpec, ScaleSpec, SmoothSpec, SplineSpec
from pilotglm.formula.smooth_bases import smooth_of
from pilotglm.formula.splines import spline_of
from pilotglm_common.errors import DataError
from pilotglm_common.model.bases import Basis, Polynomials
from pilotglm_common.model.expressions import call, constant
from pilotglm_common.model.model import Variable
from pilotglm_common.model.summaries import Needed, Summary, mean_and_spread, recurrence
from pilotglm_common.numerics.arrays import Floats

_SHOVE = 1 / 8  # of the way to the next knot, as R does from 4.3 on


def needed_for(label: str, spec: BasisSpec) -> Needed | None:
    kind = spec.kind
    if isinstance(kind, ScaleSpec):
        return Needed(label, 1) if None in kind else None
    if isinstance(kind, PolySpec):
        return None if kind.raw else Needed(label, kind.degree)
    if isinstance(kind, CutSpec):
        return Needed(label)
    if isinstance(kind, SmoothSpec):
        return Needed(label, quantiles=True, of_rows_used=True)
    return None if kind.boundary and not kind.quantiles else Needed(label, 0, kind.quantiles > 0)


def knot_intervals(variable: Variable, spec: BasisSpec) -> Variable | None:
    """A factor for round 1 alone, so that the pilot guards an interval as it does a rare level."""
    if not (isinstance(spec.kind, SplineSpec) and spec.kind.knots):
        return None
    breaks = (-math.inf, *sorted(set(spec.kind.knots)), math.inf)
    node = call("interval", variable.expression, *map(constant, (False, True, *breaks)))
    return Variable(f"the knot intervals of {variable.label}", node, factor=True)


def frozen(label: str, spec: BasisSpec, summary: Summary | None, mean: float = math.nan) -> Basis:
    if spec.kept is not None:
        return spec.kept
    kind, argument = spec.kind, spec.argument
    assert not isinstance(kind, CutSpec)
    basis: Basis
    with np.errstate(all="ignore"):
        if isinstance(kind, ScaleSpec):
            basis = Polynomials(argument, 1.0, _scaling(label, kind, summary), numbered=False)
        elif isinstance(kind, SmoothSpec):
            if kind.knots and (mean < kind.knots[0] or mean > kind.knots[-1]):
                raise DataError(
                    f"The knots of {kind.call} miss the data, since the mean of {argument} is "
                    f"{mean:g}. Dates count days from 1970, and dates with a time count seconds."
                )
            basis = smooth_of(argument, kind, summary)
        elif isinstance(kind, SplineSpec):
            basis = spline_of(
                argument, kind, _knots(label, kind, summary), mean if summary else None
            )
        elif summary is None:
            basis = Polynomials(argument, 1.0, np.array([[0.0, 0.0, 1.0]] * kind.degree))
        else:
            basis = Polynomials(argument, summary.rows**-0.5, _orthonormal(label, kind, summary))
    if not basis.is_sound():
        raise DataError(f"The values in {label} are too large or too close. Rescale them.")
    return basis


def _scaling(label: str, kind: ScaleSpec, summary: Summary | None) -> Floats:
    centre, scale = kind
    if summary is not None:
        mean, spread = mean_and_spread(summary)
        centre = mean if centre is None else centre
        root = math.hypot(mean - centre, spread)
        scale = scale or root * math.sqrt(summary.rows / max(summary.rows - 1, 1))
    if not scale:
        raise DataError(f"{label} is undefined, since its argument is constant. Leave it out.")
    return np.array([[centre, 0.0, scale]])


def _orthonormal(label: str, kind: PolySpec, summary: Summary) -> Floats:
    diagonal, beside = recurrence(summary.rule, kind.degree + 1)
    if len(beside) < kind.degree:
        raise DataError(
            f"{label} needs more distinct values than its degree, and its argument has only "
            f"{len(diagonal)} that can be told apart. Lower the degree."
        )
    return np.column_stack([summary.low + diagonal[:-1], np.append(0, beside[:-1]), beside])


def _knots(label: str, kind: SplineSpec, summary: Summary | None) -> Floats:
    """With the boundary's."""
    low, high = kind.boundary or ((summary.low, summary.high) if summary else (0, 0))
    if low == high:
        raise DataError(f"{label} cannot be a curve, since its argument is constant. Leave it out.")
    inner = np.array(kind.knots)
    if kind.quantiles and summary is not None:
        inner = summary.quantiles(np.linspace(0, 1, kind.quantiles + 2)[1:-1], low, high)
        for end in (low, high):
            if (at_end := inner == end).all() or not low <= inner[0] <= inner[-1] <= high:
                raise DataError(
                    f"{label} would have every knot at an end of its range, {low:g} to {high:g}, "
                    "since so many rows have that value. Give the knots, as in knots = c(1, 5)."
                )
            others = inner[~at_end]
            inner[at_end] += _SHOVE * (others[np.abs(others - end).argmin()] - end)
    for knot in inner:
        if not low <= knot <= high or (kind.natural and knot in (low, high)):
            raise DataError(
                f"The knot {knot:g} of {label} is not inside its boundary, {low:g} to {high:g}. "
                "Leave it out, or give Boundary.knots."
            )
    return np.concatenate([[low], inner, [high]])
