"""The estimator and the test from the pilot rows alone, in one round."""

import math
from collections.abc import Sequence

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.inference.accuracy import Accuracy, in_std_errors
from pilotglm.inference.covariance import dispersion_of, information_at
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.tests import Comparison
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import dense, sandwich


def conclude_from_pilot(setup: Setup, fits: Sequence[PilotFit]) -> Outcome:
    """Deviances are estimates for all rows. Errors and tests count only the pilot's information."""
    full, *nulls = [_alone(fit) for fit in fits]
    rows, chances, estimate = full.fit.rows, setup.pooled.pilot.chances, full.point
    factor, sums = information_at(full, full.total, full.space)
    bread = full.space.spread(factor.inverse())
    dispersion = dispersion_of(full, sums)
    # The variance of each row's weighted score: by the model, or as observed.
    if setup.options.robust:
        spread = np.square(full.before.score)
    else:
        spread = dispersion * full.before.expected / chances
    covariance = sandwich(bread, rows.gram(spread))
    of_mle = setup.centring.variances(sandwich(bread, rows.gram(spread * chances)))
    errors = np.sqrt(np.maximum(setup.centring.variances(covariance) - of_mle, 0))
    with np.errstate(all="ignore"):
        residuals = rows.weights * (rows.y - rows.family.link.mu(full.before.eta))
    return Outcome(
        estimate=estimate,
        covariance=covariance,
        dispersion=dispersion,
        deviance=sums.deviance,
        comparisons=[_compare(full, null) for null in nulls],
        aliased=full.aliased,
        separation=full.separation,
        accuracy=Accuracy(in_std_errors(errors[:, None], np.sqrt(np.maximum(of_mle, 0)))),
        shard_residuals=np.array([residuals[span].sum() for span in rows.sample.shards]),
        smallest_pivot=factor.smallest_pivot,
        pilot=estimate,
    )


def _alone(fit: PilotFit) -> Surrogate:
    wanted = Wanted.information(fit.rows.family) | Wanted.GRAM
    return Surrogate(fit, Expansion(fit.estimate, fit.rows.sums(fit.estimate, wanted), np.zeros(0)))


def _compare(full: Surrogate, null: Surrogate) -> Comparison:
    """The weighted likelihood ratio over its mean design effect (Rao and Scott's correction).

    With equal chances that is the plain likelihood ratio on the pilot rows.
    """
    df, rows = full.rank - null.rank, full.fit.rows
    if not null.valid or df <= 0:
        return Comparison(null.total.deviance, 0.0 if null.valid else math.inf, max(df, 0))
    submodel = null.fit.submodel
    inflated = rows.gram(full.before.expected / rows.chances)
    traces = []
    for space in (full.space, submodel.in_whole.holding(submodel.columns[null.held], full.point)):
        factor = cholesky(space.matrix(full.total.expected))
        own = dense(space.matrix(inflated))
        trace = math.nan if factor is None else float(np.vdot(dense(factor.inverse()), own))
        traces.append((trace, len(space.free)))
    tested = traces[0][1] - traces[1][1]
    effect = (traces[0][0] - traces[1][0]) / tested if tested > 0 else 1.0
    return Comparison(null.total.deviance, (null.total.deviance - full.total.deviance) / effect, df)
