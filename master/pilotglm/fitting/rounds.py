"""The method, in order."""

from concurrent.futures import Executor

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup, first_round
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot, require_finite
from pilotglm.estimation.solvers.theta import ThetaSearch
from pilotglm.estimation.starts.calibration import Calibration
from pilotglm.fitting.rivals import shard_fits
from pilotglm.fitting.rivals.pilot_only import conclude_from_pilot
from pilotglm.fitting.schemes.damped_search import refine
from pilotglm.fitting.schemes.near_nulls import near_nulls
from pilotglm.fitting.workers import Workers
from pilotglm.inference.judge import Judge
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.options import FitOptions

_GLOBAL_ROUNDS = 50


def estimate(
    formula: str, options: FitOptions, cluster: Workers, pool: Executor | None
) -> tuple[Setup, Outcome]:
    # Round 1: pilot rows, a census and working sums from every shard. They fix the design, and the
    # pilot is raked to them within a factor's many levels.
    with first_round(formula, options, cluster, pool) as setup:
        return setup, _from_pilot(setup)


def _from_pilot(setup: Setup) -> Outcome:
    method, newton = setup.options.method, setup.options.method == "global"

    # Fit the pilot under the model, with any theta.
    theta = ThetaSearch(setup)

    def fitted(submodel: Submodel) -> PilotFit:
        return fit_pilot(submodel, setup.pilot_rows(submodel, theta.family), not newton)

    model, nulls = fitted(setup.submodels[0]), setup.submodels[1:]
    require_finite(model)
    if method == "pilot":
        return conclude_from_pilot(setup, [model, *map(fitted, nulls)])
    if method in shard_fits.ESTIMATORS:
        return shard_fits.conclude_from_rival(setup, [model, *map(fitted, nulls)])

    # Tilt the fit by what the working sums show the pilot to get wrong. Do the same under each null
    # hypothesis, but for those so near that the model will serve.
    calibration = Calibration(model, setup.pooled)
    start = calibration.start(model)
    near = near_nulls(setup, model, start)
    others = [fitted(null) for null in nulls if null not in near]
    points = [(model, start), *((fit, calibration.start(fit)) for fit in others)]

    # Round 2: the log-likelihood and its derivatives over all rows, at each of those starts; and a
    # second sample, of the rows that matter at the model's.
    expansions = setup.compute_derivatives(points, setup.first_plan(points), theta.nodes)

    # Each start's sums and that sample make a surrogate of the log-likelihood. The estimate, the
    # tests, and the likely error of each come from these.
    first = theta.carry(list(map(Surrogate, [model, *others], expansions)))

    # Only on request: repeat round 2 until those errors vanish.
    judge = Judge(setup, near)
    rounds = setup.options.max_rounds or (_GLOBAL_ROUNDS if newton else 2)
    return conclude(judge, first[0], refine(setup, first, rounds, theta, judge.unsettled))
