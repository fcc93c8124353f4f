"""The surrogates so far. Each strength of the penalty is solved on the one that is nearest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.problem import PenalisedProblem

_VAST = 1e100


class ExpansionPoints:
    def __init__(self, problem: PenalisedProblem, surrogates: Sequence[Surrogate]) -> None:
        """The surrogates are valid, and the newest is last."""
        self.problem = problem
        self.starts = {each: problem.start(each) for each in surrogates}

    def best_at(self, strength: float) -> Surrogate:
        """A point's excess over the minimum is about its squared distance. The newest wins ties."""
        penalty = self.problem.penalty(min(strength, _VAST))
        values = {
            each: start.local.deviance + 2 * penalty.value(start.point * ~self.problem.idle)
            for each, start in self.starts.items()
        }
        least = min(values.values())
        enough = least + 1e-11 * abs(least) + 1e-3 * self.problem.unit
        return [each for each, value in values.items() if value <= enough][-1]

    def solve(
        self, strength: float, share: float, near: PenalisedFit | None = None
    ) -> PenalisedFit:
        """Begins at a `near` fit if that was on the same surrogate, and else at the start."""
        start = self.starts[self.best_at(strength)]
        start = replace(start, constraints=near.constraints) if near else start
        solved = partial(self.problem.solve, strength=strength, share=share)
        is_warm = near is not None and near.surrogate is start.surrogate
        found = near if near and is_warm else start
        if found.converged:  # or else it has failed already, on less of the way
            found = solved(found)
            if is_warm and not found.converged:  # a start right at a link's bound can be stuck
                found = solved(start)
        if not found.converged:
            if not (found := solved(found, by_quadratic=True)).converged:
                found = replace(start, strength=strength, penalty=found.penalty)
            found = replace(found, converged=False)
        return found
