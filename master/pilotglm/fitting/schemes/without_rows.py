"""`--sampling none`: start at the sites' own fits pooled, and approximate by the sums alone."""

from collections.abc import Iterator
from dataclasses import replace

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.step import NewtonStep
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.estimation.starts.site_fits import SiteFits
from pilotglm.fitting.schemes.line_search import LineSearch, first_trials
from pilotglm.fitting.schemes.theta_nodes import first_thetas, later_thetas
from pilotglm.fitting.workers import Request, point_for
from pilotglm.inference.assessment import Assessment, require_valid
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.step_accuracy import (
    compare_steps,
    deviance_error,
    step_accuracy,
    with_step_errors,
)
from pilotglm.inference.tolerances import EXACT_SHARE
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import Notice, Point
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky

_CLEAR_PIVOT = 1e-9


class WithoutRows:
    """The `Scheme` of a fit in which no row leaves a shard."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._sites = setup, SiteFits(setup)
        self._submodels = [self._sites.model, *setup.submodels[1:]]
        self._trials = [first_trials(self._sites, each, setup.family) for each in self._submodels]

    def first_request(self) -> Request:
        first, *others = self._points(self._submodels, self._trials)
        first = replace(first, wanted=first.wanted | Wanted.GRAM * self._sites.may_be_aliased)
        thetas = first_thetas(self.setup) if self.setup.options.estimates_theta else ()
        return Request(self.setup.design, [first, *others], thetas)

    def first_searches(self, expansions: list[Expansion]) -> list[LineSearch]:
        sites, arriving, found = self._sites, iter(expansions), []
        for submodel, trials in zip(self._submodels, self._trials, strict=True):
            own = [next(arriving) for _ in trials]
            start = Surrogate.of(self.setup.pilot_rows(submodel, self.setup.family), own[0])
            start = start.under(submodel.shape.ridge)
            known = sites.information(submodel), sites.move_to(submodel, start.point)
            step = NewtonStep(start, submodel, _aliased(submodel, expansions[0].total), *known)
            found.append(LineSearch(sites, step).updated(own))
        return found

    def next_request(self, searches: list[LineSearch], theta: ThetaFit | None) -> Request:
        points = self._points([x.best.submodel for x in searches], [x.trials for x in searches])
        thetas = (step := searches[0].best).surrogate.expansion.thetas
        if theta is not None:
            thetas = later_thetas(with_step_errors(theta, step), thetas, self.setup.census)
        return Request(self.setup.design, list(points), thetas)

    def assess(self, searches: list[LineSearch], theta: ThetaFit | None) -> Assessment:
        step, nulls = searches[0].best, searches[1:]
        require_valid(step.surrogate)
        estimate = Estimate(self.setup, step)
        accuracy = step_accuracy(estimate, step, theta and with_step_errors(theta, step))
        comparisons, settled = [compare_steps(step, x.best) for x in nulls], [accuracy.is_exact]
        for null, comparison in zip(nulls, comparisons, strict=True):
            if null.best.valid:
                own = comparison._replace(error=deviance_error(null.best))
                settled.append(own.is_within(EXACT_SHARE, estimate.dispersion))
            else:  # after two rounds, every point that is known to be worth trying has been tried
                settled.append(null.rounds > 1)
        settled = [all(settled)] * len(settled) if theta else settled  # all need the new theta
        notices = [_at_bound(step.family)] * step.is_blocked
        return Assessment(estimate, accuracy, comparisons, settled, notices)

    def _points(self, submodels: list[Submodel], trials: list[list[Floats]]) -> Iterator[Point]:
        """Clusters can be summed at only one point of a round, which is the model's first."""
        setup, family = self.setup, self.setup.family
        slope = Wanted.PEARSON_SLOPE * (family.has_dispersion and not family.is_quadratic)
        for submodel, own in zip(submodels, trials, strict=True):
            wanted = Wanted.without_rows(family) | slope * submodel.is_model
            yield (first := point_for(setup, submodel, own[0], wanted))
            yield from (replace(first, coefficients=each, groupings=()) for each in own[1:])


def _aliased(submodel: Submodel, sums: Sums) -> Directions:
    """From the model's sums. One far-out row can swamp X'X, and yet weigh nothing in the fit."""
    if len(sums.gram):
        factor = cholesky(submodel.in_whole.matrix(sums.expected), (0,))
        if factor is None or factor.smallest_pivot < _CLEAR_PIVOT:
            return submodel.in_whole.dependent(submodel.identifying(sums.gram)).within(
                submodel.columns
            )
    return Directions.none(len(submodel.columns))


def _at_bound(family: Family) -> Notice:
    return Notice(
        "boundary",
        f"Newton's step crosses the bound of the {family.link_name} link, so the best valid point "
        "is shown. If the maximum lies on the bound, --sampling none cannot reach it in any "
        f"number of rounds. The {family.unbounded_link} link has no bound.",
    )
