"""Whether an information matrix may be summed in single precision, which takes half the time.

That rounds it by under 1e-7 of its size. In a well-conditioned model, the standard errors then
change by under 1e-5 of theirs. Scores and deviances stay in full precision.
"""

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.rough_products import LEAST_DENSE, LEAST_PIVOT, are_in_range
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky

_LEAST_MULTIPLE, _MOST_COEFFICIENTS = 8, 1_000  # it pays with so many times the pilot's rows


class QuickSums:
    """The pilot's sums at any point. They are rough until one is found not to bear it."""

    def __init__(self, rows: SampleRows, may_be_rough: bool) -> None:
        self._rows, self._wanted = rows, Wanted.information(rows.family)
        self.is_rough = may_be_rough and _pays(rows)

    def __call__(self, point: Floats) -> Sums:
        sums = self._rows.sums(point, self._wanted | Wanted.ROUGH * self.is_rough)
        if not self.is_rough:
            return sums
        is_in_range = are_in_range(sums.observed.diagonal(), self._rows.census.rows)
        factor = cholesky(sums.observed) if is_in_range else None
        self.is_rough = factor is not None and factor.smallest_pivot > LEAST_PIVOT
        return sums if self.is_rough else self(point)


def _pays(rows: SampleRows) -> bool:
    """Least squares is exact in two rounds, and stays so. The intercept shows the weights' size."""
    family, design = rows.family, rows.layout.design
    if family.is_quadratic or family.has_risk_sets or not design.intercepts:
        return False
    if rows.census.rows < _LEAST_MULTIPLE * rows.sample.rows or design.size > _MOST_COEFFICIENTS:
        return False
    own = Layout(design.of_predictor(0)[0]) if design.predictors else rows.layout
    return len(own.dense) >= LEAST_DENSE
