"""The rounds of a penalised fit."""

import math
from dataclasses import replace
from typing import NamedTuple

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.approximations.theta_surface import POISSON, family_at
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.problem import PenalisedProblem
from pilotglm.estimation.solvers.penalised.spreads import are_in_census
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.solvers.theta import profiled
from pilotglm.estimation.starts.second_sample import Target
from pilotglm.fitting.goals.goal import Result
from pilotglm.fitting.goals.penalised.errors import PathErrors
from pilotglm.fitting.goals.penalised.expansion_points import ExpansionPoints
from pilotglm.fitting.goals.penalised.path import Path
from pilotglm.fitting.goals.penalised.report import penalised_outcome
from pilotglm.fitting.goals.penalised.starts import PilotPath
from pilotglm.fitting.schemes.sampled_requests import (
    has_second_sample,
    next_thetas,
    sampled_request,
    with_pilot_theta,
)
from pilotglm.fitting.workers import Request
from pilotglm.inference.assessment import require_valid
from pilotglm_common.kernel.sums import Wanted

_VAST_ALPHA = 1e3  # 1 / theta


class Reached(NamedTuple):
    """The state after a round."""

    problem: PenalisedProblem
    newest: Surrogate
    null: SurrogateMaximum  # the overall one, whose deviance is reported
    errors: PathErrors | None  # with the path; none until some surrogate is valid
    reach: float = 1.0  # the share of the way to its aim that the next round goes


class PenalisedGoal:
    """Minimises the deviance plus a penalty, at one strength or along a path."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        families = [setup.family]
        if setup.options.estimates_theta and setup.options.strength:
            # A small theta lets a penalty drop columns, whose misfit then keeps theta small. So
            # there can be two minima, and one is sought from each side.
            families = [family_at(setup.family, alpha) for alpha in (POISSON, _VAST_ALPHA)]
        found = [with_pilot_theta(PilotPath(setup, each), setup) for each in families]
        self._starts, self._thetas = min(found, key=lambda pair: pair[0].objective())

    def first(self) -> Request:
        """If the census cannot standardise the columns, the first point asks for their moments."""
        setup, is_drawn = self._setup, has_second_sample(self._setup, is_round_two=True)
        request = sampled_request(setup, self._starts.targets(), self._thetas, is_drawn)
        first, *others = request.points
        first = replace(first, wanted=first.wanted | Wanted.MOMENTS * (not are_in_census(setup)))
        return request._replace(points=[first, *others])

    def solve(self, state: Reached | None, expansions: list[Expansion], is_last: bool) -> Reached:
        problem = (state.problem if state else self._starts.problem).standardised(
            expansions[0].total
        )
        null = SurrogateMaximum.of(self._starts.null, expansions[-1], state and state.null.aliased)
        fit = replace(self._starts.fit, constraints=problem.constraints)
        # They are reversed so that the first point wins a tie.
        new = [SurrogateMaximum.of(fit, each).surrogate for each in expansions[-2::-1]]
        kept = _still_used(state.errors.path) if state and state.errors else []
        if not (valid := [*kept, *(each for each in new if each.valid)]):
            if is_last:
                require_valid(new[-1])
            return Reached(problem, new[-1], null, None)

        points, reach = ExpansionPoints(problem, valid), 1.0
        if state and state.errors:  # go less far next time if this round was in vain
            is_better = points.best_at(_aim(state.errors).strength) is new[-1]
            reach = min(4 * state.reach, 1) if is_better else state.reach / 3
        path, theta = profiled(Path(self._setup, points), self._setup)
        problem = replace(problem, constraints=path.fits[-1].constraints)
        null = null.at_theta(path.family) if theta else null
        return Reached(problem, new[-1], null, PathErrors(path, theta), reach)

    def next(self, state: Reached) -> Request | None:
        (_, newest, null, errors, reach), fit = state, self._starts.fit
        if errors is None:  # retreat toward a constant mean
            target = Target(fit, (newest.point + fit.level) / 2, fit.rows)
        elif errors.is_exact:
            return None
        else:
            start = (aim := _aim(errors)).surrogate.start.point
            target = Target(fit, start + reach * (aim.centred - start), aim.surrogate.rows)
        at_null = null.maximum.point if null.valid else null.surrogate.point
        targets = [target, Target(null.fit, at_null, null.surrogate.rows)]
        thetas = next_thetas(errors.theta if errors else None, newest)
        return sampled_request(self._setup, targets, thetas, has_second_sample(self._setup))

    def report(self, state: Reached) -> Result:
        assert state.errors is not None
        return self._setup, penalised_outcome(self._setup, state.errors, state.null)


def _still_used(path: Path) -> list[Surrogate]:
    """The others are let go, with their samples. A path's strengths come from the null's."""
    used = {each.surrogate for each in path.fits}
    used |= {path.points.best_at(math.inf)} if path.criterion else set()
    return [each for each in path.points.starts if each in used]


def _aim(errors: PathErrors) -> PenalisedFit:
    """The chosen fit; or once that is exact, the rival that might still beat it."""
    return errors.rival if errors.rival and errors.accuracy.is_exact else errors.path.best
