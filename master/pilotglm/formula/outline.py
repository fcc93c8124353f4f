"""A formula for sites that send no rows: nothing in it may need an extreme or a quantile."""

from collections.abc import Iterable, Mapping

import numpy as np

from pilotglm.formula.bases import frozen
from pilotglm.formula.parsed import BasisSpec, CutSpec, PolySpec, SplineSpec
from pilotglm.options import FitOptions
from pilotglm_common.errors import UsageError
from pilotglm_common.messages import Outline
from pilotglm_common.model.bases import Basis, Polynomials


def outline_of(
    terms: Iterable[tuple[str, ...]], bases: Mapping[str, BasisSpec], options: FitOptions
) -> Outline:
    known = {label: _in_advance(label, spec) for label, spec in bases.items()}
    return Outline(tuple(terms), known, options.estimates_theta, options.levels == "stored")


def _in_advance(label: str, spec: BasisSpec) -> Basis:
    kind, x = spec.kind, spec.argument
    if isinstance(kind, CutSpec):
        raise UsageError(
            f"{label} needs the least and greatest {x}, which --sampling none does not send. Give "
            f"the breaks, as in cut({x}, c(-Inf, 20, 50, Inf))."
        )
    if not isinstance(kind, SplineSpec):
        degree = kind.degree if isinstance(kind, PolySpec) else 1
        return Polynomials(x, 1.0, np.tile([0.0, 0.0, 1.0], (degree, 1)))
    if kind.quantiles or not kind.boundary:
        needs = "quantiles" if kind.quantiles else "least and greatest value"
        knots = ", ".join(f"{each:g}" for each in kind.knots) or "..."
        raise UsageError(
            f"{label} needs the {needs} of {x}, which --sampling none does not send. Give all the "
            f"knots, as in {'ns' if kind.natural else 'bs'}({x}, knots = c({knots}), "
            "Boundary.knots = c(low, high))."
        )
    return frozen(label, spec, None)
