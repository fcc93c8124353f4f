"""The surrogates so far. Each strength of the penalty is solved on the one that is nearest."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.penalised.losses import Local, of_quadratic, of_surrogate
from pilotglm.estimation.solvers.penalised.problem import PenalisedProblem
from pilotglm.estimation.solvers.penalised.proximal_newton import Minimum
from pilotglm_common.numerics.arrays import Floats

_VAST = 1e100


class PenalisedFit(NamedTuple):
    strength: float
    minimum: Minimum
    df: float
    surrogate: Surrogate  # on which it was solved
    centred: Floats  # the minimum's point in centred coefficients


class ExpansionPoints:
    def __init__(self, problem: PenalisedProblem, surrogates: Sequence[Surrogate]) -> None:
        """The surrogates are valid, and the newest is last."""
        self.problem = problem
        self.starts = {x: problem.at(x.start.point, Local.of(x.start.sums)) for x in surrogates}

    def best_at(self, strength: float) -> Surrogate:
        """A point's excess over the minimum is about its squared distance. The newest wins ties."""
        penalty = self.problem.penalty(min(strength, _VAST))
        values = {
            each: start.local.deviance + 2 * penalty.value(start.point * ~self.problem.idle)
            for each, start in self.starts.items()
        }
        enough = min(values.values()) * (1 + 1e-11) + 1e-3 * self.problem.unit
        return [each for each, value in values.items() if value <= enough][-1]

    def solve(
        self, strength: float, share: float, near: PenalisedFit | None = None
    ) -> PenalisedFit:
        """Begins at a `near` fit if that was on the same surrogate, and else at the start."""
        problem, surrogate = self.problem, self.best_at(strength)
        start = self.starts[surrogate]._replace(constraints=near and near.minimum.constraints)
        solved = partial(problem.solve, rows=surrogate.rows, strength=strength, share=share)
        found = near.minimum if near is not None and near.surrogate is surrogate else start
        if found.converged:  # or else it has failed already, on less of the way
            is_warm, found = found is not start, solved(of_surrogate(surrogate), start=found)
            if is_warm and not found.converged:  # a start right at a link's bound can be stuck
                found = solved(of_surrogate(surrogate), start=start)
        if not found.converged:
            loss, point = of_quadratic(surrogate), problem.coordinates.centred(found.point)
            begin = problem.at(point, loss(point, True))
            found = solved(loss, start=begin._replace(constraints=found.constraints))
            found = (found if found.converged else start)._replace(converged=False)
        centred = problem.coordinates.centred(found.point)
        return PenalisedFit(strength, found, problem.df(found, strength), surrogate, centred)
