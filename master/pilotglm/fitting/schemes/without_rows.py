"""The method where no row may leave a shard, in order."""

from concurrent.futures import Executor

from pilotglm.estimation.setup.setup import Setup, sample_pilot
from pilotglm.estimation.starts.site_fits import SiteFits
from pilotglm.fitting.schemes.line_search import Track, advance
from pilotglm.fitting.schemes.theta_nodes import ThetaSteps
from pilotglm.fitting.workers import Workers
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.step_accuracy import Conclusion
from pilotglm.options import FitOptions
from pilotglm_common.numerics.parallel import single_threaded_blas


def estimate_without_rows(
    formula: str, options: FitOptions, cluster: Workers, pool: Executor | None
) -> tuple[Setup, Outcome]:
    # An exchange runs this again and again, and each time must reach the same points.
    with single_threaded_blas():
        # Round 1: a census from every shard, and its sums at a fit to its own rows. Pooled, those
        # give a start for the model, and one for each null hypothesis.
        setup = sample_pilot(formula, options, cluster, pool)
        fits, theta = SiteFits(setup), ThetaSteps(setup)
        tracks = [Track(setup, submodel, fits) for submodel in setup.submodels]

        # Round 2: the sums over all rows at each start, and then one step from it. Only on request
        # is that repeated, for those whose step still leaves a doubt.
        pending = tracks
        for _ in range(1, options.max_rounds or 2):
            advance(setup, pending, theta)
            if not (pending := (found := Conclusion(setup, tracks, theta)).unsettled()):
                break
        return setup, found.outcome()
