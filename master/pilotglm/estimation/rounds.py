"""The method, in order."""

import math
from concurrent.futures import Executor

from pilotglm.estimation.calibration import calibrated_starts
from pilotglm.estimation.cluster import Cluster
from pilotglm.estimation.further_rounds import refine
from pilotglm.estimation.model_setup import ModelSetup, sample_pilot
from pilotglm.estimation.pilot import fit_pilot
from pilotglm.estimation.rivals import shard_fits
from pilotglm.estimation.rivals.pilot_only import conclude_from_pilot
from pilotglm.estimation.surrogate import Surrogate
from pilotglm.estimation.theta import ThetaSearch
from pilotglm.inference.judge import Judge
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.options import FitOptions
from pilotglm_common.errors import DataError
from pilotglm_common.numerics.parallel import single_threaded_blas

# Below this, idle BLAS threads take more from ours, by spinning, than they give.
_COEFFICIENTS_FOR_BLAS_THREADS = 1_000
_GLOBAL_ROUNDS = 50


def estimate(
    formula: str, options: FitOptions, cluster: Cluster, pool: Executor | None
) -> tuple[ModelSetup, Outcome]:
    with single_threaded_blas():
        # Round 1: pilot rows, a census and working sums from every shard. They fix the design.
        setup = sample_pilot(formula, options, cluster, pool)
        if setup.design.size < _COEFFICIENTS_FOR_BLAS_THREADS:
            return setup, _from_pilot(setup)
    return setup, _from_pilot(setup)


def _from_pilot(setup: ModelSetup) -> Outcome:
    method, newton = setup.options.method, setup.options.method == "global"

    # Fit the pilot under the model, with any theta; and under each null hypothesis.
    theta = ThetaSearch(setup)
    fits = [fit_pilot(x, setup.pilot_rows(x, theta.family), not newton) for x in setup.submodels]
    if not math.isfinite(fits[0].deviance):
        link = setup.model.family.link_name
        raise DataError(
            f"Found no coefficients that give every row a valid mean under the {link} link. "
            "Add an intercept, or choose another --link."
        )
    if method == "pilot":
        return conclude_from_pilot(setup, fits)
    if method in shard_fits.ESTIMATORS:
        return shard_fits.conclude_from_rival(setup, fits)

    # Tilt each fit by what the working sums show the pilot to get wrong.
    starts = calibrated_starts(fits, setup.pooled)

    # Round 2: the log-likelihood and its derivatives over all rows, at each of those starts; and a
    # second sample, of the rows that matter at the model's.
    points = list(zip(fits, starts, strict=True))
    expansions = setup.compute_derivatives(points, setup.first_plan(points), 2, theta.nodes)

    # Each start's sums and that sample make a surrogate of the log-likelihood. The estimate, the
    # tests, and the likely error of each come from these.
    first = theta.carry([Surrogate(*pair) for pair in zip(fits, expansions, strict=True)])

    # Only on request: repeat round 2 until those errors vanish.
    judge, rounds = Judge(setup), setup.options.max_rounds or (_GLOBAL_ROUNDS if newton else 2)
    return conclude(judge, first[0], refine(setup, first, rounds, theta, judge.unsettled))
