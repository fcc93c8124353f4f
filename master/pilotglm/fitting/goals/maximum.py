"""The maximum likelihood estimate, with a likelihood ratio test of each null hypothesis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.solvers.shapes import shaped
from pilotglm.estimation.solvers.solution import Solution
from pilotglm.estimation.solvers.theta import ThetaFit, profiled
from pilotglm.fitting.goals.goal import Result
from pilotglm.fitting.schemes.scheme import Scheme
from pilotglm.fitting.workers import Request
from pilotglm.inference.assessment import Assessment
from pilotglm.inference.outcome import conclude
from pilotglm_common.errors import DataError

# In standard errors: a change of shape that is negligible in an exact fit, and in any other.
_SETTLED, _ROUGH, _TURNS = 1e-6, 1e-3, 10


@dataclass(frozen=True, eq=False)
class Progress:
    """The state after a round: the best solution of each submodel so far."""

    scheme: Scheme[Any]
    searches: list[Any]  # the model's, and then the nulls'
    theta: ThetaFit | None
    first: Solution  # the model's after round 2

    @cached_property
    def assessment(self) -> Assessment:
        return self.scheme.assess(self.searches, self.theta)

    @cached_property
    def pending(self) -> list[Any]:
        """The searches for which another round could change what is reported."""
        try:
            return [
                self.searches[k] for k, is_so in enumerate(self.assessment.settled) if not is_so
            ]
        except DataError:  # the model has no usable solution yet
            return self.searches


class MaximumGoal:
    """Maximises the likelihood of the model and of each null, by either scheme."""

    def __init__(self, scheme: Scheme[Any]) -> None:
        self.setup, self._scheme = scheme.setup, scheme

    def first(self) -> Request:
        return self._scheme.first_request()

    def solve(self, state: Progress | None, expansions: list[Expansion], is_last: bool) -> Progress:
        if state is None:
            searches = self._scheme.first_searches(expansions)
        else:
            arriving = iter(expansions)
            moved = {x: x.updated([next(arriving) for _ in x.trials]) for x in state.pending}
            searches = [moved.get(each, each) for each in state.searches]
        best, theta = profiled(searches[0].best, self.setup)
        if self.setup.shaping is not None:
            best, theta = self._shaped(best, theta)
            searches = [replace(searches[0], best=best), *searches[1:]]
        if theta is not None:  # as in R, each null is tested at the model's theta
            solutions = [best, *(each.best.at_theta(best.family) for each in searches[1:])]
            searches = [replace(x, best=own) for x, own in zip(searches, solutions, strict=True)]
        # With no rows, a start that is not valid has nothing to show.
        has_first = state is not None and (state.first.valid or self.setup.pilot.rows)
        return Progress(self._scheme, searches, theta, state.first if state and has_first else best)

    def _shaped(self, best: Solution, theta: ThetaFit | None) -> tuple[Solution, ThetaFit | None]:
        """The smoothness and theta hardly interact, so each is chosen in turn."""
        setup = self.setup
        is_exact = setup.family.is_quadratic or setup.pilot.is_all_of(setup.census)
        settled = (
            _SETTLED
            if is_exact or setup.options.most_rounds > 2 or not setup.pilot.rows
            else _ROUGH
        )
        for _ in range(_TURNS if theta else 1):
            if (found := shaped(best, setup, settled)) is best:
                break
            best, theta = profiled(found, setup)
        return best, theta

    def next(self, state: Progress) -> Request | None:
        return self._scheme.next_request(state.pending, state.theta) if state.pending else None

    def report(self, state: Progress) -> Result:
        return self.setup, conclude(state.assessment, state.first)
