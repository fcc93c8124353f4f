"""Whether round 2's information may be summed in single precision, which takes half the time.

That rounds it by under 1e-7 of its size. In a well-conditioned model, the standard errors then
change by under 1e-5 of theirs. Scores and deviances stay in full precision.
"""

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.numerics.linalg import cholesky

# It pays with so many dense columns in a predictor, and so many times the pilot's rows.
_LEAST_DENSE, _LEAST_MULTIPLE, _MOST_COEFFICIENTS = 16, 8, 1_000
_LEAST_PIVOT, _RANGE = 1e-2, 1e12


def may_be_rough(setup: Setup, fit: PilotFit) -> bool:
    """Never for a fit that could be exact."""
    family, rows, design = fit.family, fit.rows, fit.rows.layout.design
    if family.is_quadratic or family.has_risk_sets or setup.options.most_rounds > 2:
        return False
    if setup.census.rows < _LEAST_MULTIPLE * rows.sample.rows or design.size > _MOST_COEFFICIENTS:
        return False
    dense = len(Layout(design.of_predictor(0)[0] if design.predictors else design).dense)
    if dense < _LEAST_DENSE or setup.elimination or not fit.valid:
        return False
    information = rows.sums(fit.estimate, Wanted.OBSERVED | Wanted.ROUGH).observed
    sizes = information.diagonal() / setup.census.rows
    factor = cholesky(information) if np.all((sizes > 1 / _RANGE) & (sizes < _RANGE)) else None
    return (
        design.terms[0].parts == () and factor is not None and factor.smallest_pivot > _LEAST_PIVOT
    )
