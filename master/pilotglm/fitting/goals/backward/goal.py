"""The rounds of a backward selection.

Round 2 is the whole model's, and every model within it is fitted on that one surrogate. Further
rounds, on request, go to the terms whose loss is too close to call, and last to the chosen model.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pilotglm.estimation.approximations.coverage import poorly_sampled
from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.fitting.goals.backward.chosen import Chosen
from pilotglm.fitting.goals.backward.elimination import Elimination
from pilotglm.fitting.goals.backward.nested import Nested
from pilotglm.fitting.goals.backward.report import Reporter
from pilotglm.fitting.goals.goal import Result
from pilotglm.fitting.goals.maximum import MaximumGoal, Progress
from pilotglm.fitting.schemes.with_rows import WithRows
from pilotglm.fitting.workers import Request


class Stage(NamedTuple):
    """A model that rounds are being spent on."""

    goal: MaximumGoal
    progress: Progress | None = None
    elimination: Elimination | None = None  # the steps that led to it, unless it is the whole model
    contenders: Sequence[str] | None = ()  # the terms that its nulls drop; None for the chosen one


State = Stage | Result


class BackwardGoal:
    """Drops terms by AIC or BIC. Its state is a `Stage` until the result is known."""

    def __init__(self, setup: Setup) -> None:
        self._reporter = Reporter(setup)
        # No test can have a point before the model is chosen.
        self._whole = MaximumGoal(WithRows(replace(setup, nulls=setup.nulls[:1])))

    def first(self) -> Request:
        return self._whole.first()

    def solve(self, state: State | None, expansions: list[Expansion], is_last: bool) -> State:
        stage, reporter = state if isinstance(state, Stage) else Stage(self._whole), self._reporter
        progress = stage.goal.solve(stage.progress, expansions, is_last)
        will_do = is_last or (state is None and _is_sound(progress.searches[0].best))
        if not will_do and progress.pending:
            return stage._replace(progress=progress)
        if stage.elimination and stage.contenders is None:
            return reporter.finished(*stage.goal.report(progress), stage.elimination, is_last)

        nested, terms = Nested(stage.goal.setup, *progress.searches[:2]), stage.contenders or ()
        known = dict(zip(terms, progress.assessment.comparisons[1:] if terms else (), strict=True))
        elimination = Elimination(nested, stage.elimination.steps if stage.elimination else ())
        contenders = elimination.run(known, may_pause=not is_last)
        chosen = Chosen(nested.setup, elimination.kept)
        start = chosen.point(elimination.model.maximum.point)
        # Its model keeps every variable, so that further rounds drop the same rows.
        nulls = reporter.nulls(chosen.design, contenders)
        own = replace(nested.setup, design=chosen.design, nulls=nulls)
        if contenders is None:
            outcome = reporter.on_surrogate(elimination, chosen, own)
            if is_last or outcome.exact:
                return reporter.finished(own, outcome, elimination, is_last)
        return Stage(MaximumGoal(WithRows(own, start)), None, elimination, contenders)

    def next(self, state: State) -> Request | None:
        if not isinstance(state, Stage):
            return None
        return state.goal.first() if state.progress is None else state.goal.next(state.progress)

    def report(self, state: State) -> Result:
        assert not isinstance(state, Stage)
        return state


def _is_sound(whole: SurrogateMaximum) -> bool:
    """Whether its errors can be taken at their word."""
    is_found = whole.valid and whole.maximum.converged and whole.separation.proven
    return is_found and not len(poorly_sampled(whole.surrogate, whole.space))
