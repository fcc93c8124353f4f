"""How a goal's requests become rounds. Some models put more into each, and take it out again."""

from collections.abc import Sequence

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.settling import recounted
from pilotglm.estimation.setup.setup import Setup
from pilotglm.fitting.workers import Request, Workers, expand
from pilotglm.inference.outcome import Outcome


class Rounds:
    """For an ordinary model, whose requests go out as they are."""

    is_stalled = False  # whether no further round would lessen the error

    def expand(
        self, workers: Workers, setup: Setup, request: Request, number: int
    ) -> list[Expansion]:
        return expand(workers, setup, request, number)

    def revised(self, setup: Setup, expansions: Sequence[Expansion]) -> Setup:
        """The set-up for the goal: before round 2, and then with that round's expansions.

        Round 1 cannot count by a summary such as mean(x), so round 2 does it.
        """
        is_counted = expansions and setup.first_model is not None
        return recounted(setup, expansions[0].censuses) if is_counted else setup

    def completed(self, setup: Setup, outcome: Outcome) -> Outcome:
        return outcome
