"""The surrogates so far. Each strength is solved on the one whose point is best at it."""

from collections.abc import Sequence
from typing import NamedTuple

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.penalised import losses
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.problem import Problem
from pilotglm.estimation.solvers.penalised.proximal_newton import Minimum
from pilotglm_common.kernel.newton import Maximum

_VAST = 1e100


class Solution(NamedTuple):
    strength: float
    minimum: Minimum
    df: float
    surrogate: Surrogate

    def ending(self, coordinates: Coordinates) -> Surrogate:
        """Its surrogate, with this for the maximum."""
        point, local, converged, _ = self.minimum
        found = Maximum(coordinates.centred(point), local.deviance, converged)
        return self.surrogate.ending_at(found)


class ExpansionPoints:
    def __init__(self, problem: Problem, surrogates: Sequence[Surrogate]) -> None:
        """At least one of them is valid."""
        self.problem = problem
        self._starts: dict[Surrogate, Minimum] = {}
        for each in surrogates:
            self.add(each)

    def add(self, surrogate: Surrogate) -> None:
        if surrogate.valid:
            (point, sums), coordinates = surrogate.start, self.problem.coordinates
            local = losses.converted(losses.Local.of(sums), coordinates)
            self._starts[surrogate] = Minimum(coordinates.of(point), local)

    def keep(self, solutions: Sequence[Solution]) -> None:
        """Frees the samples of the others."""
        used = {each.surrogate for each in solutions}
        self._starts = {each: start for each, start in self._starts.items() if each in used}

    def best_at(self, strength: float) -> Surrogate:
        """Its excess over the minimum is about its squared distance. Ties go to the newest."""
        penalty = self.problem.penalty(min(strength, _VAST))
        values = {
            each: start.local.deviance + 2 * penalty.value(start.point * ~self.problem.idle)
            for each, start in self._starts.items()
        }
        enough = min(values.values()) * (1 + 1e-11) + 1e-3 * self.problem.unit
        return [each for each, value in values.items() if value <= enough][-1]

    def solve(self, strength: float, share: float, near: Solution | None = None) -> Solution:
        surrogate = self.best_at(strength)
        start, loss = self._starts[surrogate], losses.of_surrogate(surrogate)
        found = near.minimum if near is not None and near.surrogate is surrogate else start
        if found.converged:  # or else it has failed already, on less of the way
            is_warm = found is not start
            found = self.problem.solve(loss, surrogate.rows, strength, found, share)
            if is_warm and not found.converged:  # a start right at a link's bound can be stuck
                found = self.problem.solve(loss, surrogate.rows, strength, start, share)
        if not found.converged:
            loss = losses.of_quadratic(surrogate)
            begin = self.problem.start(loss, self.problem.coordinates.centred(found.point))
            found = self.problem.solve(loss, surrogate.rows, strength, begin, share)
            found = (found if found.converged else start)._replace(converged=False)
        return Solution(strength, found, self.problem.df(found, strength), surrogate)
