"""The estimator and the test from the pilot rows alone, in one round."""

import math

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.fitting.workers import Workers
from pilotglm.inference.accuracy import Accuracy, in_std_errors
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.row_checks import RowChecks
from pilotglm.inference.tests import Comparison
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import dense, sandwich


def by_pilot_alone(setup: Setup, _: Workers) -> Outcome:
    """Deviances are estimates for all rows. Errors and tests count only the pilot's information."""
    full, *nulls = map(_alone, pilot_fits(setup))
    estimate = Estimate(setup, full, full.surrogate.point)
    rows, values, centring = full.fit.rows, estimate.at.before, setup.centring
    # The variance of each row's weighted score: as observed, or by the model.
    by_model = estimate.dispersion * values.expected / rows.chances
    spread = np.square(values.score) if setup.options.robust else by_model
    covariance = sandwich(estimate.bread, rows.gram(spread))
    of_mle = centring.variances(sandwich(estimate.bread, rows.gram(spread * rows.chances)))
    errors = np.sqrt(np.maximum(centring.variances(covariance) - of_mle, 0))
    accuracy = Accuracy(in_std_errors(errors[:, None], np.sqrt(np.maximum(of_mle, 0))))
    residuals = rows.weights * (rows.y - rows.family.link.mu(values.eta))
    by_shard = np.array([residuals[span].sum() for span in rows.sample.shards])
    return Outcome(
        estimate=estimate.point,
        covariance=covariance,
        dispersion=estimate.dispersion,
        deviance=estimate.deviance,
        comparisons=[_compare(full, null) for null in nulls],
        aliased=full.aliased,
        separation=full.separation,
        accuracy=accuracy,
        rows=RowChecks(0, by_shard, False, 0.0, []),
        smallest_pivot=estimate.factor.smallest_pivot,
        start=estimate.point,
    )


def pilot_fits(setup: Setup) -> list[PilotFit]:
    fits = [fit_pilot(each, setup.pilot_rows(each, setup.family)) for each in setup.submodels]
    fits[0].require_valid()
    return fits


def _alone(fit: PilotFit) -> SurrogateMaximum:
    own = Surrogate.alone(fit.rows, fit.estimate)
    aliased = fit.submodel.space.dependent(fit.rows.gram(np.ones(len(fit.rows.y))))
    return SurrogateMaximum(own, fit.submodel, aliased, fit)


def _compare(full: SurrogateMaximum, null: SurrogateMaximum) -> Comparison:
    """The weighted likelihood ratio over its mean design effect (Rao and Scott's correction).

    With equal chances that is the plain likelihood ratio on the pilot rows.
    """
    df, model, deviance = full.rank - null.rank, full.surrogate, null.surrogate.total.deviance
    if not null.valid or df <= 0:
        return Comparison(deviance, 0.0 if null.valid else math.inf, max(df, 0))
    inflated = model.rows.gram(model.before.expected / model.rows.chances)

    def trace(space: Subspace) -> float:
        factor, own = cholesky(space.matrix(model.total.expected)), dense(space.matrix(inflated))
        return math.nan if factor is None else float(np.vdot(dense(factor.inverse()), own))

    inner = null.submodel.in_whole.holding(null.submodel.columns[null.held], model.point)
    tested = len(full.space.free) - len(inner.free)
    effect = (trace(full.space) - trace(inner)) / tested if tested > 0 else 1.0
    return Comparison(deviance, (deviance - model.total.deviance) / effect, df)
