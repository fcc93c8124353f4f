"""The calibrated start: the pilot's fit, tilted by what its score is known to get wrong.

A row's score is nearly a linear function of its working weight times its variables and response.
The working sums give that function's total over all rows, and so the pilot's error in it.
"""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import RowValues, SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.bounds import maximise_within
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.solvers.separation import proposed_directions
from pilotglm.estimation.starts.level_means import at_level_means
from pilotglm.estimation.starts.raking import is_thin
from pilotglm.estimation.starts.working_columns import WorkingColumns
from pilotglm_common.kernel.working_sums import (
    WorkingSums,
)
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky

# Of the scores' variance. With more left, as in nearly separated data, a tilt does harm.
_MOST_UNEXPLAINED = 0.5
_RIDGE = 1e-9  # a level that is sampled whole has no weight in the regression


class Tilt(NamedTuple):
    """The pilot's log-likelihood, with what its score is known to get wrong near a point added."""

    surrogate: Surrogate
    inflation: float  # the score's sampling variance over the information, in a typical direction

    def is_plausible(self, point: Floats, size: int) -> bool:
        """A move far beyond the pilot's likely error comes of extrapolating to rows it lacks."""
        slope = self.surrogate.total.score - self.surrogate.sampled.score
        return bool(slope @ (point - self.surrogate.point) <= (2 * size + 10) * self.inflation)


class Calibration:
    """The regression is made once, at the model's fit, and then serves every submodel."""

    def __init__(self, model: PilotFit, setup: Setup) -> None:
        self._model, self._setup, self._regression = model, setup, None
        self._is_wanted = not (setup.working is None or setup.elimination or model.rows.is_whole)
        # Slopes that all levels share would undo what raking did for thinly sampled ones.
        if self._is_wanted and setup.working is not None and not is_thin(model.rows):
            self._regression = _Regression(model, setup, setup.working)

    def start(self, fit: PilotFit) -> Floats:
        """The point of expansion: the fit's estimate, tilted where that helps."""
        if (shares := _at_shares(fit, self._setup)) is not None:
            return shares
        if not (self._is_wanted and fit.valid):
            return fit.estimate
        if fit.is_constant:  # the census gives its MLE
            census = self._setup.census
            mean = census.response_total(fit.rows.layout.design.event) / census.weight
            point = fit.family.link.eta(np.array([mean]))
            low, high = fit.family.eta_range
            if low < point[0] < high:
                return point
        if self._regression is None:
            return at_level_means(fit, self._setup)
        values = fit.values if fit is self._model else fit.rows.at(fit.estimate)
        if (tilt := self.tilt(fit.rows, fit.estimate, values)) is None:
            return fit.estimate
        # Along a direction in which the pilot is separated, a tilt could run off without end.
        spent = proposed_directions(fit.rows, fit.space, values).directions
        space = fit.space.holding(spent.columns, fit.estimate)
        tilted = tilt.surrogate.under(fit.submodel.shape.ridge)
        search = tilted.sums, fit.rows, fit.constraints, space, fit.estimate
        found = maximise_within(*search, at_start=tilted.start.sums, roughly=True)
        is_sound = found.converged and tilt.is_plausible(found.point, len(space.free))
        return found.point if is_sound else fit.estimate

    def tilt(self, rows: SampleRows, point: Floats, values: RowValues) -> Tilt | None:
        return self._regression.tilt(rows, point, values) if self._regression else None


def _at_shares(fit: PilotFit, setup: Setup) -> Floats | None:
    """The census gives the MLE of outcomes whose chances are the same in every row."""
    family, design = fit.family, fit.rows.layout.design
    if not (isinstance(family, Likelihood) and family.response_kind == "levels" and fit.is_bare):
        return None
    totals = np.array([setup.census.response.get(x, 0.0) for x in design.outcomes])
    if not (totals.all() and setup.options.guided and len(fit.space.free) == design.size):
        return None
    return family.start(np.arange(len(totals), dtype=float), totals, design.size)


class _Regression:
    """Of the pilot's scores on the working sums' columns, weighted by their errors' cost."""

    def __init__(self, fit: PilotFit, setup: Setup, working: WorkingSums) -> None:
        self._columns = WorkingColumns(setup, setup.design, working)
        self._rows, self._weights = self._columns.rows, self._columns.weights
        self._leverages = fit.leverages.informed
        self._costs = (1 - fit.rows.chances) / fit.rows.chances**2 * fit.leverages.plain
        self._factor = cholesky(self._rows.gram(self._costs * self._weights**2), (_RIDGE,))

    def tilt(self, model: SampleRows, point: Floats, values: RowValues) -> Tilt | None:
        """Adds to each pilot row's weighted score there, so that their sums are calibrated."""
        rows, weights, costs = self._rows, self._weights, self._costs
        if self._factor is None:
            return None
        own = values.score * rows.chances * (weights != 0)
        slopes = self._factor.solve(rows.project(costs * weights * own))
        fitted = weights * rows.times(slopes)
        if not costs @ np.square(own - fitted) < _MOST_UNEXPLAINED * (costs @ np.square(own)):
            return None
        gap = self._columns.totals(slopes)[0] - rows.project(fitted / rows.chances)
        # Spread over the rows, the gap also reaches an interaction, by its regression on the rest.
        spread, modelled = np.zeros(len(gap)), self._columns.modelled
        spread[:modelled] = self._factor.leading(modelled).solve(gap[:modelled])
        if not np.isfinite(added := costs * weights**2 * rows.times(spread)).all():
            return None
        variance = (1 - rows.chances) * np.square(values.score) @ self._leverages
        inflation = float(variance / (values.expected @ self._leverages))
        return Tilt(Surrogate.alone(model, point, model.project(added)), inflation)
