"""How far a penalised fit may be from the exact one, and whether that would choose otherwise.

Each draw of the surrogate's error in the score moves every contending fit, and so its
criterion. Distances are in the standard errors of the active coefficients, shrunk by any ridge.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.coverage import (
    poorly_sampled,
)
from pilotglm.estimation.approximations.remainders import DRAWS, EITHER_WAY, Remainders
from pilotglm.estimation.solvers.penalised.active_set import TIE, factor_among
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.losses import EXPECTED
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.fitting.goals.penalised.path import Path
from pilotglm.inference.accuracy import Accuracy, in_std_errors, largest_move
from pilotglm.inference.tolerances import MOST_DISTANCE
from pilotglm_common.numerics.arrays import Floats, Indices, Mask

_COLLAPSED = 0.01  # the least share of a standard error that a link's bound leaves
_EVERY = 11  # of the other fits, one in so many has its error judged
_CONTENDERS, _WITHIN_DF = 12, 3  # the lowest of the criterion, within the cost of so many


class PathErrors:
    """The likely error of the chosen fit, and of the choice itself."""

    def __init__(self, path: Path, theta: ThetaFit | None) -> None:
        theta = theta and theta._replace(rough=0.0)  # its standard error is not reported
        self.path, self._problem, self._best, self.theta = path, path.problem, path.best, theta
        self.dispersion = path.dispersion_at(path.best)

    @cached_property
    def accuracy(self) -> Accuracy:
        at, best, space = self.path.remainders, self._best, self.path.setup.submodels[0].space
        step = self._problem.coordinates.of(at.step)
        errors = self._moves(best)
        errors += np.outer(step, EITHER_WAY) if at.may_cross_bound else 0
        errors += 0 if best.converged else math.inf
        for k in set(self._winners.tolist()) - {self.path.index}:
            gap = self.path.fits[k].point - best.point
            errors[:, self._winners == k] += gap[:, None]
        pearson = self.dispersion * (self._problem.census.observations - best.df)
        dispersion = float(np.linalg.norm(at.pearson)) / pearson if pearson > 0 else 0.0
        found = Accuracy(in_std_errors(errors, self._std_errors), dispersion, self.theta)
        poor, length = poorly_sampled(at.surrogate, space), largest_move(step, self._std_errors)
        return replace(found, poorly_sampled=poor, step=length)

    @property
    def is_exact(self) -> bool:
        return self.accuracy.is_exact and self.rival is None

    @cached_property
    def rival(self) -> PenalisedFit | None:
        """The likeliest other choice, if those that differ enough win one draw in twenty."""
        fits, unlike = self.path.fits, np.zeros(len(self.path.fits))
        for k, wins in zip(*np.unique(self._winners, return_counts=True), strict=True):
            unlike[k] = wins * self._is_unlike(fits[k])
        if 20 * unlike.sum() >= DRAWS:
            return fits[int(np.argmax(unlike))]
        tried = (k for k, x in enumerate(fits) if k % _EVERY == 0 or not x.converged)
        return next((fits[k] for k in tried if self._is_too_rough(k)), None)

    def _is_unlike(self, fit: PenalisedFit) -> bool:
        gap = fit.point - self._best.point
        return largest_move(gap, self._std_errors) > MOST_DISTANCE

    def _is_too_rough(self, k: int) -> bool:
        """Whether a far fit's own error, which the draws do not hold, could make it win."""
        path, fit = self.path, self.path.fits[k]
        if path.criterion is None or path.validated or (fit.converged and not self._is_unlike(fit)):
            return False
        deviance = fit.local.deviance
        # A search that got nowhere says nothing of how low the deviance is there.
        error = abs(deviance - fit.surrogate.start.sums.deviance) / 4 or math.inf
        if fit.converged:
            error = Remainders(fit.surrogate, fit.centred).deviance_error().alone
        error *= path.criterion.slope(deviance, path.dispersion)
        return not 2 * error <= max(path.values[k] - path.values.min(), path.criterion.per_df)

    @cached_property
    def tied(self) -> Mask:
        """Zeros that could take over from the active columns that they are combinations of."""
        best, active = self._best, self._best.active
        found = ~active & (np.abs(best.slopes) >= (1 - 1e3 * TIE) * best.penalty.kinks)
        # The observed information may be indefinite.
        if found.any() and (factor := best.factor(active, EXPECTED)) is not None:
            matrix = best.matrix(EXPECTED)
            for j in np.flatnonzero(found).tolist():
                products = matrix @ np.eye(1, len(found), j)[0]
                found[j] = products[active] @ factor.solve(products[active]) > products[j] * 0.9999
        return np.asarray(found)

    @cached_property
    def still_to_gain(self) -> float:
        """How far the deviance would fall if the active coefficients were not penalised."""
        best, active = self._best, self._best.active
        factor = factor_among(best.local.curvatures[EXPECTED], np.flatnonzero(active))
        score = best.slopes[active]
        return 0.0 if factor is None else float(score @ factor.solve(score))

    @cached_property
    def _score_errors(self) -> Floats:
        draws = self.path.remainders.score_errors(self.path.setup.submodels[0].space)
        return self._problem.coordinates.vector(draws)

    @cached_property
    def _std_errors(self) -> Floats:
        """The unit of distance. On a link's bound it collapses, though only so far."""
        variances = self._variances(0)
        if np.any(self._best.push):
            variances = np.clip(self._variances(EXPECTED), _COLLAPSED**2 * variances, variances)
        return np.sqrt(variances * (self.dispersion if self.dispersion > 0 else self._problem.unit))

    def _variances(self, which: int) -> Floats:
        """A coefficient at zero gets the variance that it would have with the others held."""
        best, active = self._best, self._best.active
        diagonal = best.matrix(which).diagonal()
        variances = np.divide(1, diagonal, out=np.zeros(len(active)), where=diagonal > 0)
        if (factor := best.factor(active, which)) is not None:
            variances[active] = factor.inverse().diagonal()
        return variances

    @cached_property
    def _winners(self) -> Indices:
        """The place on the path that the criterion chooses, under each draw of the error."""
        path, criterion = self.path, self.path.criterion
        if criterion is None or path.validated or not self._score_errors.any():
            return np.full(DRAWS, path.index)
        order = np.argsort(path.values, kind="stable")[:_CONTENDERS]
        near = order[path.values[order] <= path.values.min() + _WITHIN_DF * criterion.per_df]
        near = np.array([path.index, *(k for k in near if k != path.index)])
        slope = criterion.slope(self._best.local.deviance, path.dispersion)
        changes = [self._changes(k) for k in near]
        moved = [slope * deviances + criterion.per_df * dfs for deviances, dfs in changes]
        values = path.values[near]
        values[0] = values.min()  # its closer search may have rounded it above a twin
        return np.asarray(near[np.argmin(values[:, None] + np.nan_to_num(moved), axis=0)])

    def _changes(self, k: int) -> tuple[Floats, Floats]:
        """How each draw changes a fit's deviance beside the best's, and its degrees of freedom."""
        fit, errors = self.path.fits[k], self._score_errors
        point, local = fit.point, fit.local
        moves = self._moves(fit)
        deviances = -2 * ((point - self._best.point) @ errors + local.score @ moves)
        if self.path.starts_at_null and not k:
            return deviances, np.zeros(DRAWS)
        leave = (point[:, None] * (point[:, None] + moves) < 0) & (fit.penalty.kinks > 0)[:, None]
        shares = np.nan_to_num(1 - fit.penalty.ridges / fit.matrix().diagonal())
        slopes = np.abs(errors - fit.matrix() @ moves + fit.slopes[:, None])
        enter = slopes > np.where(fit.active, np.inf, (1 + 1e3 * TIE) * fit.penalty.kinks)[:, None]
        return deviances, shares @ enter - shares @ leave

    def _moves(self, fit: PenalisedFit) -> Floats:
        """How each draw of the score's error moves that fit."""
        moves = np.zeros((errors := self._score_errors).shape)
        if errors.any():
            factor = fit.factor(fit.active)
            moves[fit.active] = math.inf if factor is None else factor.solve(errors[fit.active])
        return moves
