"""A formula for sites that send no rows: nothing in it may need an extreme or a quantile."""

from collections.abc import Iterable, Mapping

import numpy as np

from pilotglm.formula.bases import frozen
from pilotglm.formula.parsed import BasisSpec, CutSpec, PolySpec, SmoothSpec, SplineSpec
from pilotglm.options import FitOptions
from pilotglm.refusals import TERM_FROM_DATA, check_features
from pilotglm_common.messages import Outline
from pilotglm_common.model.bases import Basis, Polynomials


def outline_of(
    terms: Iterable[tuple[str, ...]], bases: Mapping[str, BasisSpec], options: FitOptions
) -> Outline:
    known = {label: _in_advance(label, spec) for label, spec in bases.items()}
    return Outline(tuple(terms), known, options.estimates_theta, options.levels == "stored")


def _in_advance(label: str, spec: BasisSpec) -> Basis:
    kind, x = spec.kind, spec.argument
    features = {TERM_FROM_DATA: label, "--sampling none": "--exchange or --sampling none"}
    if isinstance(kind, CutSpec):
        check_features(features, f"Give the breaks, as in cut({x}, c(-Inf, 20, 50, Inf)).")
    if isinstance(kind, SmoothSpec):
        if not (kind.knots or spec.kept):
            ends = "the ends of each column's range" if kind.is_margin else "the range's two ends"
            check_features(features, f"Give {ends} in the call, as in knots = c(18, 90).")
        return frozen(label, spec, None)
    if not isinstance(kind, SplineSpec):
        degree = kind.degree if isinstance(kind, PolySpec) else 1
        return Polynomials(x, 1.0, np.tile([0.0, 0.0, 1.0], (degree, 1)))
    if kind.quantiles or not kind.boundary:
        knots = ", ".join(f"{each:g}" for each in kind.knots) or "..."
        call = f"{'ns' if kind.natural else 'bs'}({x}, knots = c({knots})"
        check_features(
            features, f"Give all the knots, as in {call}, Boundary.knots = c(low, high))."
        )
    return frozen(label, spec, None)
