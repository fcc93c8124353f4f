"""What a likelihood of several predictors must say, and what it answers as any `Family` does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, LinearPredictor, Term, TermSet
from pilotglm_common.model.distributions import Distribution, Support, Totals
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_common.numerics.by_row import RowMatrices

INTERCEPT: TermSet = (frozenset(),)


class Rows(NamedTuple):
    """At unit weight. The derivatives are in the linear predictors."""

    log_likelihood: Floats  # as R has it, with its constants
    score: Floats  # predictors x rows
    information: RowMatrices  # the observed


class Compared(NamedTuple):
    """One number of each row that `evaluate` sets against what the model expects of it."""

    observed: Floats
    expected: Floats
    variance: Floats
    rank: Floats  # by which rows are put in bins
    # Weighted sums: for each outcome, its rows and those expected; then any by the likeliest one.
    outcomes: Floats = np.zeros((0, 0))


class Asked(NamedTuple):
    """What a prediction should give besides the usual."""

    times: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()


@dataclass(frozen=True)
class Likelihood(Family, ABC):
    """Its deviance is minus twice the log-likelihood, and its errors rest on the observed
    information, as in R's packages for these models.

    Every `eta` has a line for each predictor. That of a parameter is the same in all rows.
    """

    is_glm = False
    links: ClassVar[tuple[str, ...]]  # the default first
    runs_off: ClassVar[str]  # why a coefficient may have no finite estimate

    @classmethod
    def chosen(cls, name: str, link: str | None, power: float | None, theta: float | None) -> Self:
        """Validates a user's choice."""
        found = cls(name, link or cls.links[0], None, theta)
        if link not in (None, *cls.links):
            raise UsageError(f"The {name} family has no link {link!r}. Use {', '.join(cls.links)}.")
        if power is not None or (theta is not None and not found.has_theta):
            flag = "theta" if power is None else "power"
            raise UsageError(f"--{flag} has no use in the {name} family.")
        if theta is not None and not 0 < theta < math.inf:
            raise UsageError(f"--theta must be above 0; it is {theta!r}.")
        return found

    # Each likelihood's own.

    @abstractmethod
    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        """From the names of the response's levels, and the terms on each side of any bar."""

    @abstractmethod
    def rows(self, eta: Floats, y: Floats) -> Rows:
        """Each row's log-likelihood and its derivatives, for y as `prepared` gives it."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        """A constant for each of so many predictors, near the fit of a model with no terms."""

    @abstractmethod
    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        """The columns that `predict` writes, by name. The first is "prediction"."""

    @abstractmethod
    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        """For `evaluate`."""

    def latent_share(self, eta: Floats) -> tuple[Floats, Floats] | None:
        """Of a mixture: each row's chance of the part that may be absent, and its derivatives."""
        return None

    def rough_start(self, census: Census, outcomes: Sequence[Level], count: int) -> Floats:
        """As `start`, for no offset and with no rows to see."""
        totals = np.array([census.response.get(each, 0.0) for each in outcomes])
        return self.start(np.flatnonzero(totals).astype(np.float64), totals[totals > 0], count)

    def outcomes_of(self, label: str, levels: Sequence[Level]) -> tuple[Level, ...]:
        """What stands for 0, 1 and so on, from the response's levels in their order."""
        if len(levels) > limits.OUTCOMES:
            raise DataError(
                f"The response {label!r} has {len(levels):,} values, and the {self.name} family "
                f"takes at most {limits.OUTCOMES}. Group them, as with cut()."
            )
        return tuple(levels)

    def prepared(self, y: Floats, times: Sequence[Floats]) -> Floats:
        """Whatever `rows` needs of the response, with the rows on the last axis."""
        return y

    def within_site(self, own: Sequence[Level], outcomes: Sequence[Level]) -> Floats | None:
        """The predictors of a shard that knew only its `own` outcomes, as combinations of the
        model's. None if they are the same; and it has no rows if they are no such combinations."""
        return None

    @property
    def has_theta(self) -> bool:
        return False

    def completed(self, design: Design, parts: Sequence[TermSet]) -> Design:
        """The design with this likelihood's predictors."""
        predictors = tuple(self.predictors(design.outcome_names, parts))
        is_needed = not design.intercepts and any(INTERCEPT[0] in x.terms for x in predictors)
        return replace(design, terms=(Term(),) * is_needed + design.terms, predictors=predictors)

    # The questions that any family is asked.

    @property
    def distribution(self) -> Distribution:
        raise UsageError(f"That is only for generalized linear models, and not for {self.name}.")

    @property
    def support(self) -> Support:
        return Support("a number", np.isfinite)

    @property
    def takes_levels(self) -> bool:
        return self.response_kind != "counts"

    def constant(
        self, y: AnyArray, weights: Floats | None, frequencies: Floats | None = None
    ) -> float:
        return 0.0

    def log_likelihood(self, deviance: float, totals: Totals) -> float:
        return -deviance / 2

    def size_of(self, deviance: float, weight: float) -> float:
        return deviance if self.least_deviance == 0 else weight

    def units(self, eta: Floats) -> Floats:
        return np.ones((len(eta), 1))

    is_canonical = may_separate = True
    counts_events = predicts_probabilities = has_dispersion = False
    is_quadratic = is_log_linear = False
    variance_power = 1.0  # for the intervals of an evaluation
    eta_range = (-math.inf, math.inf)

    @property
    def allows_no_exposure(self) -> bool:
        return self.response_kind == "counts"

    @property
    def limits_at_infinity(self) -> list[float]:
        return []


def of_outcomes(probabilities: Floats, outcomes: Sequence[str]) -> dict[str, Floats]:
    """The likeliest outcome's number, and each outcome's probability."""
    named = {f"probability:{x}": own for x, own in zip(outcomes, probabilities, strict=True)}
    return {"prediction": probabilities.argmax(axis=0).astype(np.float64), **named}


def by_likeliest(probabilities: Floats, y: Floats, weights: Floats) -> Compared:
    """Whether each row had its likeliest outcome, against the chance of that."""
    count, likeliest, chance = (
        len(probabilities),
        probabilities.argmax(axis=0),
        probabilities.max(axis=0),
    )
    pairs = np.bincount(y.astype(np.int64) * count + likeliest, weights, count * count)
    confusion = pairs.reshape(count, count)
    table = np.column_stack([confusion.sum(axis=1), probabilities @ weights, confusion])
    return Compared(1.0 * (y == likeliest), chance, chance * (1 - chance), chance, table)


def shares_of(y: Floats, weights: Floats, count: int) -> Floats:
    """Of each of so many outcomes. None is zero, even if these rows lack it."""
    totals = np.bincount(y.astype(np.int64), weights, count)
    totals = np.where(totals > 0, totals, weights.min() / 2)
    return np.asarray(totals / totals.sum())


def restored(family: Family, design: Design, parts: Sequence[Sequence[int]]) -> Design:
    """From `Design.parts` in a message or a file. Raises `ValueError` if they do not fit."""
    if family.has_risk_sets == (design.strata is None):
        raise ValueError("only a Cox model has strata")
    if not isinstance(family, Likelihood):
        return design
    count = len(design.outcomes)
    has_outcomes = 2 <= count <= limits.OUTCOMES and len(set(design.outcomes)) == count
    are_terms = all(0 <= t < len(design.terms) for each in parts for t in each)
    if not (parts and are_terms) or has_outcomes != family.takes_levels:
        raise ValueError("its predictors are not those of its family")
    sets = [tuple(dict.fromkeys(design.terms[t].variables for t in each)) for each in parts]
    return family.completed(design, sets)


def theta_column(family: Family, design: Design) -> int | None:
    """Where log theta is one of the coefficients."""
    is_estimated = isinstance(family, Likelihood) and family.has_theta and family.theta is None
    return design.intercepts[-1] if is_estimated else None
