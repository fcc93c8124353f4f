"""The method under a penalty, in order."""

import math
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.second_sample import Target
from pilotglm.estimation.setup.setup import Setup, first_round
from pilotglm.estimation.solvers.penalised import spreads
from pilotglm.estimation.solvers.penalised.problem import CLOSELY, Problem
from pilotglm.fitting.goals.penalised.errors import PathErrors
from pilotglm.fitting.goals.penalised.expansion_points import ExpansionPoints
from pilotglm.fitting.goals.penalised.path import Path
from pilotglm.fitting.goals.penalised.report import PenalisedOutcome, penalised_outcome
from pilotglm.fitting.goals.penalised.starts import Starts
from pilotglm.fitting.workers import Workers
from pilotglm.inference.criteria import Criterion
from pilotglm.inference.outcome import require_valid
from pilotglm.options import FitOptions
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats


def estimate_penalised(
    formula: str, options: FitOptions, cluster: Workers, pool: Executor | None
) -> tuple[Setup, PenalisedOutcome]:
    with first_round(formula, options, cluster, pool) as setup:
        # Fit the pilot under the penalty, or at a few places along its path; and calibrate each.
        starts, strength, criterion = Starts(setup), options.strength, None
        if strength is None:
            criterion = Criterion(str(options.penalty), setup.model.family, setup.pooled.census)
            points = starts.along_path(criterion)
        else:
            points = starts.at(strength)

        # Round 2: the sums at each, a second sample, and what standardising still needs.
        also = Wanted.NONE if starts.knows_spreads else Wanted.MOMENTS
        expansions = setup.compute_derivatives(points, setup.first_plan(points), at_first=also)
        *surrogates, null = (Surrogate(x, y) for (x, _), y in zip(points, expansions, strict=True))
        problem = _standardised(starts.problem, expansions[0].total)
        anchors = ExpansionPoints(problem, _valid(setup, surrogates))

        # Minimise the surrogate plus the penalty, at each strength.
        strengths = _path(anchors) if strength is None else np.array([strength])
        is_thorough = setup.has_rounds_left or null.rows.is_whole
        doubt = PathErrors(Path(anchors, strengths, criterion, is_thorough))

        # Only on request: expand again at the choice or its rival, and less far if in vain.
        reach = 1.0
        while setup.has_rounds_left and not doubt.is_exact:
            aim = doubt.rival if doubt.rival and doubt.accuracy.is_exact else doubt.choice.best
            old = aim.ending(problem.coordinates)
            point = old.start.point + reach * (old.maximum.point - old.start.point)
            new, null = _expanded(setup, old, point, null)
            anchors.keep(doubt.choice.path)
            anchors.add(new)
            is_better = anchors.best_at(aim.strength) is new
            reach = min(4 * reach, 1) if is_better else reach / 3
            doubt = PathErrors(Path(anchors, strengths, criterion, is_thorough))
        return setup, penalised_outcome(setup, doubt, null)


def _standardised(problem: Problem, total: Sums) -> Problem:
    if not len(total.totals):
        return problem
    coordinates, weight = problem.coordinates, problem.census.weight
    found = spreads.from_moments(coordinates, total.moments, total.totals, weight)
    return replace(problem, spreads=found, idle=spreads.idle(found, total.moments.diagonal()))


def _valid(setup: Setup, surrogates: list[Surrogate]) -> list[Surrogate]:
    """If none is, further rounds retreat toward a constant mean."""
    fit, point = surrogates[0].fit, surrogates[0].point
    while not any(each.valid for each in surrogates) and setup.has_rounds_left:
        points = [(fit, point := (point + fit.level) / 2)]
        (expansion,) = setup.compute_derivatives(points, setup.first_plan(points))
        surrogates = [Surrogate(fit, expansion)]
    require_valid(setup, max(surrogates, key=lambda each: each.valid))
    return surrogates[::-1]  # so that the first wins a tie


def _path(anchors: ExpansionPoints) -> Floats:
    strengths = anchors.problem.path(anchors.solve(math.inf, CLOSELY).minimum)
    if not strengths[0] > 0:
        raise DataError(
            "There is no penalty to choose: no column of the model varies with the response."
        )
    return strengths


def _expanded(
    setup: Setup, old: Surrogate, point: Floats, null: Surrogate
) -> tuple[Surrogate, Surrogate]:
    points = [(old.fit, point), (null.fit, null.maximum.point if null.valid else null.point)]
    leverages = Leverages.at(old.rows, old.space, point)
    targets = [Target(old.rows, point, leverages), Target(null.rows, points[1][1], None)]
    first, second = setup.compute_derivatives(points, setup.plan(targets) if setup.draws else None)
    return Surrogate(old.fit, first), Surrogate(null.fit, second, null.aliased)
