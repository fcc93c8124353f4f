"""What the search for a maximum needs to be told: its starts, its requests and its errors."""

from typing import Protocol, TypeVar

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.fitting.workers import Request
from pilotglm.inference.assessment import Assessment

_Search = TypeVar("_Search")


class Scheme(Protocol[_Search]):
    """Each submodel has a search, which is a frozen dataclass that controls its steps.

    A search's field `best` is its solution so far, and its `trials` are the points that it wants
    next. Its method `updated` takes their expansions, and returns the search that follows.
    """

    setup: Setup

    def first_request(self) -> Request:
        """Asks for the sums at a start for the model, and then at one for each null."""

    def first_searches(self, expansions: list[Expansion]) -> list[_Search]: ...

    def next_request(self, searches: list[_Search], theta: ThetaFit | None) -> Request: ...

    def assess(self, searches: list[_Search], theta: ThetaFit | None) -> Assessment:
        """Raises `DataError` if the model has no usable solution yet."""
