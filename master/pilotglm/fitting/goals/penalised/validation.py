"""Cross-validation of penalised fits. The columns keep the scales that all rows gave them."""

import math
from dataclasses import replace
from functools import cache

from pilotglm.estimation.approximations.folds import Fold, folds_of
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.penalised.active_set import minimise_quadratic
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.losses import Local
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm.estimation.solvers.penalised.problem import ON_PATH, PenalisedProblem
from pilotglm.estimation.solvers.penalised.proximal_newton import Effort, minimise
from pilotglm.estimation.solvers.penalised.within_bounds import WithinBounds
from pilotglm.inference.cross_validation import summarised
from pilotglm.inference.summaries import CrossValidation
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric


class Validator:
    def __init__(self, problem: PenalisedProblem) -> None:
        self._problem, self._parts = problem, cache(self._parted)

    def closely(self, fit: PenalisedFit) -> tuple[CrossValidation, int]:
        """Each fold's fit is solved to the end. Also counts those that did not converge."""
        folds = [fold for fold, _, _ in self._parts(fit.surrogate)]
        refits = [self._refitted(fit, fold) for fold in folds]
        deviances = [
            x.held_out.deviance(point) for x, (point, _) in zip(folds, refits, strict=True)
        ]
        return summarised(deviances, [x.weight for x in folds]), sum(not x for _, x in refits)

    def in_one_step(self, fit: PenalisedFit) -> CrossValidation:
        """A fold moves the fit by under a standard error, so along a path one step will do."""
        if fit.surrogate.rows.family.is_bounded:
            return self.closely(fit)[0]
        deviances, parts = [], self._parts(fit.surrogate)
        for fold, own, rest in parts:
            deviance, score = fold.held_out.first_order(fit.centred)
            score = self._problem.coordinates.vector(score)
            point = minimise_quadratic(
                rest, fit.local.score - score, fit.point, self._penalty(fit, fold)
            )
            step = None if point is None else point - fit.point
            deviances.append(
                math.inf if step is None else deviance + float(step @ (own @ step - 2 * score))
            )
        return summarised(deviances, [fold.weight for fold, _, _ in parts])

    def _parted(self, surrogate: Surrogate) -> list[tuple[Fold, Symmetric, Symmetric]]:
        """Each fold, with its information and that of the others."""
        convert, whole = self._problem.coordinates.matrix, surrogate.start.sums.expected
        pairs = ((fold, fold.held_out.start.sums.expected) for fold in folds_of(surrogate))
        return [(fold, convert(own), convert(whole - own)) for fold, own in pairs]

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
