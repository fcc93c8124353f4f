"""Cross-validation of penalised fits. The columns keep the scales that all rows gave them."""

import math
import operator
from dataclasses import replace
from functools import cache, reduce

from pilotglm.estimation.approximations.folds import Fold, folds_of
from pilotglm.estimation.solvers.penalised.active_set import minimise_quadratic
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.losses import EXPECTED, Local
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm.estimation.solvers.penalised.problem import ON_PATH, PenalisedProblem
from pilotglm.estimation.solvers.penalised.proximal_newton import Effort, minimise
from pilotglm.estimation.solvers.penalised.within_bounds import WithinBounds
from pilotglm.inference.cross_validation import summarised
from pilotglm.inference.summaries import CrossValidation
from pilotglm_common.numerics.arrays import Floats


class Validator:
    def __init__(self, problem: PenalisedProblem) -> None:
        self._problem, self._folds = problem, cache(lambda x: list(folds_of(x)))

    def closely(self, fit: PenalisedFit) -> tuple[CrossValidation, int]:
        """Each fold's fit is solved to the end. Also counts those that did not converge."""
        folds = self._folds(fit.surrogate)
        refits = [self._refitted(fit, fold) for fold in folds]
        deviances = [
            x.held_out.deviance(point) for x, (point, _) in zip(folds, refits, strict=True)
        ]
        return summarised(deviances, [x.weight for x in folds]), sum(not x for _, x in refits)

    def in_one_step(self, fit: PenalisedFit) -> CrossValidation:
        """A fold moves the fit by under a standard error, so along a path one step will do."""
        if fit.surrogate.rows.family.is_bounded:
            return self.closely(fit)[0]
        folds, deviances = self._folds(fit.surrogate), []
        sums = [each.held_out.sums(fit.centred) for each in folds]
        parts = [Local.of(each).converted(self._problem.coordinates) for each in sums]
        whole = reduce(operator.add, (each.curvatures[EXPECTED] for each in parts))
        for fold, (deviance, score, curvatures) in zip(folds, parts, strict=True):
            own, penalty = curvatures[EXPECTED], self._penalty(fit, fold)
            point = minimise_quadratic(whole - own, fit.local.score - score, fit.point, penalty)
            step = None if point is None else point - fit.point
            deviances.append(
                math.inf if step is None else deviance + step @ (own @ step - 2 * score)
            )
        return summarised(list(map(float, deviances)), [each.weight for each in folds])

    def _penalty(self, fit: PenalisedFit, fold: Fold) -> Penalty:
        """It is for each unit of weight, as in glmnet."""
        share = 1 - fold.weight / self._problem.census.weight
        return replace(
            fit.penalty, kinks=share * fit.penalty.kinks, ridges=share * fit.penalty.ridges
        )

    def _refitted(self, fit: PenalisedFit, fold: Fold) -> tuple[Floats, bool]:
        surrogate, coordinates = fit.surrogate, self._problem.coordinates

        def loss(point: Floats, curved: bool) -> Local:
            centred = coordinates.centred(point)
            whole = surrogate.sums(centred) if curved else surrogate.without_matrices(centred)
            return Local.of(fold.rest(whole, centred)).converted(coordinates)

        within = WithinBounds(surrogate.rows, fit.constraints, coordinates)
        subproblem = within if surrogate.rows.family.is_bounded else minimise_quadratic
        start, effort = (
            (fit.point, loss(fit.point, True)),
            Effort(ON_PATH * self._problem.unit, False),
        )
        point, _, converged = minimise(loss, self._penalty(fit, fold), subproblem, start, effort)
        return coordinates.centred(point), converged
