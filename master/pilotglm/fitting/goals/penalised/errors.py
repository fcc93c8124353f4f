"""How far a penalised fit may be from the exact one, and whether that would choose otherwise.

Each draw of the surrogate's error in the score moves every contending solution, and so its
criterion. Distances are in the standard errors of the active coefficients, shrunk by any ridge.
"""

import math
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.coverage import (
    may_cross_bound,
    poorly_sampled,
    unseen_score,
)
from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.solvers.penalised.active_set import TIE, factor_among
from pilotglm.fitting.goals.penalised.expansion_points import Solution
from pilotglm.fitting.goals.penalised.path import Path
from pilotglm.inference.accuracy import Accuracy, in_std_errors
from pilotglm.inference.tests import DevianceError
from pilotglm.inference.tolerances import MOST_DISTANCE
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import Symmetric, plus_diagonal
from pilotglm_common.numerics.linalg import Cholesky, normal_draws

_DRAWS = 200
_EITHER_WAY = np.resize([1.0, -1.0], _DRAWS)
_COLLAPSED = 0.01  # the least share of a standard error that a link's bound leaves
_EVERY = 11  # of the other solutions, one in so many has its error judged
_CONTENDERS, _WITHIN_DF = 12, 3  # the lowest of the criterion, within the cost of so many


class PathErrors:
    def __init__(self, choice: Path) -> None:
        self.choice, self._problem = choice, choice.problem
        best = self._best = choice.best
        self.surrogate = best.ending(self._problem.coordinates)
        self.dispersion = choice.dispersion_at(best)
        with np.errstate(all="ignore"):
            self._remainders = Remainders(self.surrogate, self.surrogate.maximum.point)

    @cached_property
    @np.errstate(all="ignore")  # an error that is not finite is reported as unknown
    def accuracy(self) -> Accuracy:
        surrogate, remainders, best = self.surrogate, self._remainders, self._best
        step = best.minimum.point - self._problem.coordinates.of(surrogate.point)
        step = step * remainders.moves.any()
        errors = self._moves(best, self._score_errors, self._may_be_active)
        if may_cross_bound(surrogate, remainders):
            errors = errors + np.outer(step, _EITHER_WAY)
        if not best.minimum.converged:
            errors = errors + math.inf
        for k in set(self._winners.tolist()) - {self.choice.index}:
            gap = self.choice.path[k].minimum.point - best.minimum.point
            errors[:, self._winners == k] += gap[:, None]
        pearson = self.dispersion * (self._problem.census.rows - best.df)
        is_free = surrogate.rows.family.has_dispersion and pearson > 0
        is_sampled = not surrogate.rows.family.is_quadratic
        return Accuracy(
            in_std_errors(errors, self._std_errors),
            dispersion=float(np.linalg.norm(remainders.pearson)) / pearson if is_free else 0.0,
            poorly_sampled=poorly_sampled(surrogate) if is_sampled else np.zeros(0, np.int64),
            step=float(np.abs(in_std_errors(step[:, None], self._std_errors)).max()),
        )

    @property
    def is_exact(self) -> bool:
        return self.accuracy.is_exact and self.rival is None

    @cached_property
    def rival(self) -> Solution | None:
        """The likeliest other choice, if those that differ enough win one draw in twenty."""
        path, unlike = self.choice.path, np.zeros(len(self.choice.path))
        for k, wins in zip(*np.unique(self._winners, return_counts=True), strict=True):
            unlike[k] = wins * self._is_unlike(path[k])
        if 20 * unlike.sum() >= _DRAWS:
            return path[int(np.argmax(unlike))]
        tried = (k for k, x in enumerate(path) if k % _EVERY == 0 or not x.minimum.converged)
        return next((path[k] for k in tried if self._is_too_rough(k)), None)

    def _is_unlike(self, solution: Solution) -> bool:
        gap = (solution.minimum.point - self._best.minimum.point)[:, None]
        return bool(np.abs(in_std_errors(gap, self._std_errors)).max() > MOST_DISTANCE)

    @np.errstate(all="ignore")
    def _is_too_rough(self, k: int) -> bool:
        """Whether a far solution's own error, which the draws do not hold, could make it win."""
        choice, solution = self.choice, self.choice.path[k]
        if choice.criterion is None or (
            solution.minimum.converged and not self._is_unlike(solution)
        ):
            return False
        own = solution.ending(self._problem.coordinates)
        point, deviance, converged, _ = own.maximum
        # A search that got nowhere says nothing of how low the deviance is there.
        error = abs(deviance - own.start.sums.deviance) / 4 or math.inf
        if converged:
            error = DevianceError.at(own, point, Remainders(own, point)).alone
        error *= choice.criterion.slope(deviance, choice.dispersion)
        return not 2 * error <= max(choice.values[k] - choice.values.min(), choice.criterion.per_df)

    @cached_property
    def tied(self) -> Mask:
        """Zeros that could take over from the active columns that they are combinations of."""
        best, matrix = self._best, self._matrix(self._best, 1)  # the observed may be indefinite
        penalty, active = self._problem.penalty(best.strength), self._active(best)
        slopes = best.minimum.local.score + best.minimum.push
        found = ~active & (np.abs(slopes) >= (1 - 1e3 * TIE) * penalty.kinks)
        if found.any() and (factor := factor_among(matrix, np.flatnonzero(active))) is not None:
            for j in np.flatnonzero(found).tolist():
                products = matrix @ np.eye(1, len(found), j)[0]
                found[j] = products[active] @ factor.solve(products[active]) > products[j] * 0.9999
        return np.asarray(found)

    @cached_property
    def smallest_pivot(self) -> float:
        factor = self._factor(self._best, self._active(self._best))
        return 0.0 if factor is None else factor.smallest_pivot

    @cached_property
    def still_to_gain(self) -> float:
        """Of the deviance, if the active coefficients were set free."""
        best, active = self._best, self._active(self._best)
        factor = factor_among(best.minimum.local.curvatures[1], np.flatnonzero(active))
        score = (best.minimum.local.score + best.minimum.push)[active]
        return 0.0 if factor is None else float(score @ factor.solve(score))

    @cached_property
    def _score_errors(self) -> Floats:
        surrogate, remainders = self.surrogate, self._remainders
        if not remainders.score.any():
            return np.zeros((len(surrogate.point), _DRAWS))
        draws = normal_draws(surrogate.rows.gram(np.square(remainders.score)), _DRAWS)
        unseen = unseen_score(surrogate, surrogate.maximum.point, remainders)
        return self._problem.coordinates.vector(draws + np.outer(unseen, _EITHER_WAY))

    @cached_property
    def _may_be_active(self) -> Mask:
        active = self._active(self._best)
        if self.choice.starts_at_null and not self.choice.index:
            return active
        moves = self._moves(self._best, self._score_errors, active)
        return np.asarray(active | self._enter(self._best, moves).any(axis=1))

    @cached_property
    def _std_errors(self) -> Floats:
        """On a link's bound they collapse, as the plain fit's do, but here only so far."""
        variances = self._variances(0)
        if np.any(self._best.minimum.push):
            variances = np.clip(self._variances(1), _COLLAPSED**2 * variances, variances)
        return np.sqrt(variances * (self.dispersion if self.dispersion > 0 else self._problem.unit))

    def _variances(self, which: int) -> Floats:
        """A zero has the one that it would get with the others held."""
        best, active = self._best, self._may_be_active
        diagonal = self._matrix(best, which).diagonal()
        variances = np.divide(1, diagonal, out=np.zeros(len(active)), where=diagonal > 0)
        if (factor := self._factor(best, active, which)) is not None:
            variances[active] = factor.inverse().diagonal()
        return variances

    @cached_property
    @np.errstate(all="ignore")
    def _winners(self) -> Indices:
        """The choice under each draw."""
        choice, criterion = self.choice, self.choice.criterion
        if criterion is None or not self._score_errors.any():
            return np.full(_DRAWS, choice.index)
        order = np.argsort(choice.values, kind="stable")[:_CONTENDERS]
        near = order[choice.values[order] <= choice.values.min() + _WITHIN_DF * criterion.per_df]
        near = np.array([choice.index, *(k for k in near if k != choice.index)])
        slope = criterion.slope(self._best.minimum.local.deviance, choice.dispersion)
        changes = [self._changes(k) for k in near]
        moved = [slope * deviances + criterion.per_df * dfs for deviances, dfs in changes]
        values = choice.values[near]
        values[0] = values.min()  # its closer search may have rounded it above a twin
        return np.asarray(near[np.argmin(values[:, None] + np.nan_to_num(moved), axis=0)])

    def _changes(self, k: int) -> tuple[Floats, Floats]:
        """In a solution's deviance beside the best's, and in its degrees of freedom."""
        solution, errors = self.choice.path[k], self._score_errors
        point, local = solution.minimum.point, solution.minimum.local
        moves = self._moves(solution, errors, self._active(solution))
        deviances = -2 * ((point - self._best.minimum.point) @ errors + local.score @ moves)
        if self.choice.starts_at_null and not k:
            return deviances, np.zeros(_DRAWS)
        penalty = self._problem.penalty(solution.strength)
        leave = (point[:, None] * (point[:, None] + moves) < 0) & (penalty.kinks > 0)[:, None]
        shares = np.nan_to_num(1 - penalty.ridges / self._matrix(solution).diagonal())
        return deviances, shares @ self._enter(solution, moves) - shares @ leave

    def _enter(self, solution: Solution, moves: Floats) -> Mask:
        slopes = self._score_errors - self._matrix(solution) @ moves
        slopes += (solution.minimum.local.score + solution.minimum.push)[:, None]
        kinks = (1 + 1e3 * TIE) * self._problem.penalty(solution.strength).kinks
        return np.asarray(np.abs(slopes) > np.where(self._active(solution), np.inf, kinks)[:, None])

    def _moves(self, solution: Solution, errors: Floats, columns: Mask) -> Floats:
        moves = np.zeros(errors.shape)
        if errors.any():
            factor = self._factor(solution, columns)
            moves[columns] = math.inf if factor is None else factor.solve(errors[columns])
        return moves

    def _active(self, solution: Solution) -> Mask:
        kinks = self._problem.penalty(solution.strength).kinks
        return np.asarray((solution.minimum.point != 0) | (kinks == 0))

    def _matrix(self, solution: Solution, which: int = 0) -> Symmetric:
        ridges = self._problem.penalty(solution.strength).ridges
        return plus_diagonal(solution.minimum.local.curvatures[which], ridges)

    def _factor(self, solution: Solution, columns: Mask, first: int = 0) -> Cholesky | None:
        count = len(solution.minimum.local.curvatures)
        tried = (self._matrix(solution, k) for k in range(first, count))
        return next(filter(None, (factor_among(x, np.flatnonzero(columns)) for x in tried)), None)
