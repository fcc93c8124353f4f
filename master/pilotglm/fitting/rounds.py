"""The method, in order."""

from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pilotglm.estimation.setup.pooling import merge_replies
from pilotglm.estimation.setup.settling import first_requests, settle
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.starts.raking import raked
from pilotglm.fitting.goals.goal import Goal, Result
from pilotglm.fitting.goals.maximum import MaximumGoal
from pilotglm.fitting.plain_rounds import Rounds
from pilotglm.fitting.rivals.pilot_only import by_pilot_alone
from pilotglm.fitting.rivals.shard_fits import by_shard_fits
from pilotglm.fitting.schemes.with_rows import WithRows
from pilotglm.fitting.workers import Workers
from pilotglm.formula.specification import explaining_weights
from pilotglm.options import FitOptions
from pilotglm.progress import ShowProgress
from pilotglm_common.numerics.heap import on_huge_pages
from pilotglm_common.numerics.parallel import single_threaded_blas

# Below this, idle BLAS threads take more from ours, by spinning, than they give.
_COEFFICIENTS_FOR_BLAS_THREADS = 2_000
_HEAP_PER_PILOT_ROW = 1 << 10  # bytes, for each predictor
_LEAST_HEAP, _MOST_HEAP = 45 << 20, 240 << 20
RIVALS = {"pilot": by_pilot_alone, "one-shot": by_shard_fits, "csl": by_shard_fits}


def fit(
    formula: str, options: FitOptions, workers: Workers, pool: Executor | None, show: ShowProgress
) -> Result:
    """Fits the model in two rounds of communication, or in more if that is asked for."""
    # Round 1. Each shard sends a census of its rows, and a pilot sample of them; or where no rows
    # may leave, its sums at a fit of its own. The replies settle the design.
    requests = first_requests(formula, options, len(workers.names))
    with ExitStack() as blas_limit:
        blas_limit.enter_context(single_threaded_blas())
        with explaining_weights(options.weights):
            _heap = on_huge_pages(_LEAST_HEAP)
            pooled = merge_replies(requests[0], workers.names, workers.sample_pilot(requests))
            setup = settle(formula, options, requests[0].sampling, pooled, pool)
            values = pooled.pilot.rows * max(len(setup.design.predictors), 1)
            _heap = on_huge_pages(min(_HEAP_PER_PILOT_ROW * values, _MOST_HEAP))
            setup = raked(setup)
        if _wants_blas_threads(setup):
            blas_limit.close()

        if options.method in RIVALS:
            return setup, RIVALS[options.method](setup, workers)

        # The goal makes a rough fit to those replies, and asks to expand there.
        rounds = _rounds_for(setup := replace(setup, show_progress=show))
        goal = _goal_for(setup := rounds.revised(setup, ()))
        request, state = goal.first(), None
        for number in range(2, options.most_rounds + 1):
            # Round 2. The shards sum the log-likelihood and its derivatives at each point, and
            # send a second sample of the rows that matter most there.
            expansions = rounds.expand(workers, setup, request, number)
            if number == 2 and (revised := rounds.revised(setup, expansions)) is not setup:
                goal = _goal_for(setup := revised)

            # Those approximate the log-likelihood of all rows. The goal solves its problem on the
            # approximations, and estimates how far that may be from the exact answer.
            is_last = number == options.most_rounds or rounds.is_stalled
            state = goal.solve(state, expansions, is_last)

            # Only on request: expand again, wherever that error is not yet negligible.
            if is_last or (following := goal.next(state)) is None:
                break
            request = following
        setup, outcome = goal.report(state)
        return setup, replace(rounds.completed(setup, outcome), rounds=number)


def _rounds_for(setup: Setup) -> Rounds:
    if setup.elimination is not None and setup.design.absorbed:
        from pilotglm.fitting.level_rounds import LevelRounds

        return LevelRounds(setup)
    if setup.grid is not None:  # a Cox model's sums are by time
        from pilotglm.fitting.risk_rounds import RiskRounds

        return RiskRounds()
    return Rounds()


def _goal_for(setup: Setup) -> Goal[Any]:
    """The rarer kinds of fit are imported only if they are asked for, to spare the others' time."""
    if setup.options.is_penalised:
        from pilotglm.fitting.goals.penalised.goal import PenalisedGoal

        return PenalisedGoal(setup)
    if setup.options.select:
        from pilotglm.fitting.goals.backward.goal import BackwardGoal

        return BackwardGoal(setup)
    if setup.elimination is not None and setup.design.random:
        from pilotglm.fitting.goals.many_groups import ManyGroupsGoal

        return ManyGroupsGoal(setup)
    if setup.options.sampling == "none":
        from pilotglm.fitting.schemes.without_rows import WithoutRows

        return MaximumGoal(WithoutRows(setup))
    return MaximumGoal(WithRows(setup))


def _wants_blas_threads(setup: Setup) -> bool:
    """The linear algebra stays on one thread, but for a wide model with sampled rows.

    A fit with no rows may be an exchange of files, whose every run must reach the same points.
    """
    is_wide = setup.design.size - len(setup.design.large) >= _COEFFICIENTS_FOR_BLAS_THREADS
    return is_wide and setup.pilot.rows > 0
