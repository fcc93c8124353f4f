"""What the loop of rounds needs of a goal."""

from typing import Protocol, TypeVar

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.fitting.workers import Request
from pilotglm.inference.outcome import Outcome

_State = TypeVar("_State")
Result = tuple[Setup, Outcome]  # a selection's outcome is of another set-up than it began with


class Goal(Protocol[_State]):
    """A goal keeps nothing from round to round. All that it has learned is in its state."""

    def first(self) -> Request:
        """Where round 2 should expand."""

    def solve(self, state: _State | None, expansions: list[Expansion], is_last: bool) -> _State:
        """Takes in a round's sums. There is no state before round 2."""

    def next(self, state: _State) -> Request | None:
        """Where another round should expand, unless none could change what is reported."""

    def report(self, state: _State) -> Result:
        """What the fit found."""
