"""What the latest round's solutions give, and which of them another round could still change."""

from collections.abc import Sequence
from typing import NamedTuple

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.solution import Solution
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.inference.accuracy import Accuracy
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.sampled_accuracy import sampled_accuracy
from pilotglm.inference.sandwich.jackknife import JackknifeMeat
from pilotglm.inference.tests import Comparison, LikelihoodRatios, exact_deviance
from pilotglm.inference.tolerances import EXACT_SHARE
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.newton import newton_step
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice

# Of the limit on a test's error. Below it, no other surrogate is tried in a fit of two rounds.
_FINE_SHARE = 0.02
# In standard errors. Plain Newton stops at a step this short, which leaves about its square.
_SHORT_STEP = 1e-3
_NOISE = 0.01  # likewise


class Assessment(NamedTuple):
    """A round's estimate and tests, with their likely errors."""

    estimate: Estimate
    accuracy: Accuracy
    comparisons: list[Comparison]  # for each null hypothesis
    settled: list[bool]  # for the model's solution, and then for each null's
    notices: Sequence[Notice] = ()


def assess(
    setup: Setup,
    full: SurrogateMaximum,
    nulls: Sequence[SurrogateMaximum | Submodel],
    theta: ThetaFit | None,
) -> Assessment:
    """From sampled rows. A null that is near the estimate has no solution of its own."""
    require_valid(full.surrogate)
    method = setup.options.method
    estimate = Estimate(setup, full, full.one_step if method == "one-step" else None)
    accuracy, ratios = sampled_accuracy(estimate, theta), LikelihoodRatios(full, estimate)
    share = _FINE_SHARE if (setup.options.max_rounds or 2) == 2 else EXACT_SHARE
    found = [ratios.of_near(x) if isinstance(x, Submodel) else ratios.of(x, share) for x in nulls]

    def is_exact(comparison: Comparison) -> bool:
        return comparison.is_within(EXACT_SHARE, estimate.dispersion)

    def is_found(solution: SurrogateMaximum) -> bool:
        is_at_rest = method != "global" or _is_at_rest(solution, estimate.dispersion)
        return is_at_rest and solution.separation.proven

    # Each round samples a part of Laplace's approximation afresh, so its steps never vanish.
    random = setup.shaping.random if setup.shaping and not setup.family.is_quadratic else ()
    is_in_noise = sum(len(x.names) for x in random) > 1 and accuracy.step < _NOISE
    settled = [(accuracy.is_exact or is_in_noise) and full.maximum.converged and is_found(full)]
    for null, comparison in zip(nulls, found, strict=True):
        if isinstance(null, Submodel):
            settled[0] &= is_exact(comparison)
            continue
        if not is_exact(comparison):  # the fault may be in the model's deviance
            settled[0] &= is_exact(Comparison(0, 0, 0, error=2 * ratios.error.alone))
        # If the pilot has no valid point under a null, nor have all rows.
        is_known = comparison.is_final or is_exact(comparison)
        is_known = is_known and (exact_deviance(null) is not None or is_found(null))
        settled.append(not null.fit.valid or is_known)
    meat = estimate.clustered
    notices = list(meat.notices()) if isinstance(meat, JackknifeMeat) else []
    return Assessment(estimate, accuracy, found, settled, notices)


def require_valid(surrogate: Surrogate) -> None:
    """Raises, with the cause and a remedy, unless the surrogate can be solved."""
    if surrogate.valid:
        return
    family, outside, sample = surrogate.rows.family, surrogate.total.outside, surrogate.rows.sample
    cause = "makes the sums overflow"
    remedy = "take a larger pilot" if sample.rows else "add an intercept"
    if outside and family.is_bounded:
        cause = f"gives {counted(outside, 'row')} no valid mean under the {family.link_name} link"
        remedy += f", or choose a link with no bounds, such as {family.unbounded_link}"
    elif outside:
        cause = f"gives {counted(outside, 'row')} a mean that is far from any plausible value"
    if surrogate.apart is not None and (sample.chances[surrogate.apart] < 1).any():
        cause += ", which is more rows than a worker may send"
    raise DataError(
        f"The estimate so far {cause}. Allow more rounds (--max-rounds 25), or {remedy}."
    )


def _is_at_rest(solution: Solution, dispersion: float) -> bool:
    """Whether Newton's next step is negligible, by a test that takes no help from the pilot."""
    if solution.family.is_quadratic or not dispersion > 0:
        return True
    total = solution.surrogate.total
    step = newton_step(solution.space, total.score, total.observed, total.expected)
    return step is not None and float(step @ total.score) < _SHORT_STEP**2 * dispersion
