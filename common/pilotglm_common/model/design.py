"""A frozen design: which columns the model matrix has, in which order, under which names."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.bases import Basis
from pilotglm_common.model.contrasts import CONTRASTS
from pilotglm_common.model.factors import Level, level_name
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.numerics.arrays import Indices, Mask

_LARGE = 128


@dataclass(frozen=True)
class Part:
    """One variable within one term."""

    label: str
    # Subtracted from a numeric variable before any product is formed. For a basis, its columns'
    # values there are; zero stands for no centring.
    centre: float = 0.0
    contrast: bool = False  # a factor whose first level, the reference, has no column


@dataclass(frozen=True)
class Term:
    parts: tuple[Part, ...] = ()  # none for the intercept

    @property
    def label(self) -> str:
        return ":".join(part.label for part in self.parts) if self.parts else "Intercept"

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(part.label for part in self.parts)


TermSet: TypeAlias = tuple[frozenset[str], ...]  # the variables of each of some terms


class LinearPredictor(NamedTuple):
    """One of several. With only an intercept it is a parameter, such as a log scale."""

    title: str  # over its coefficients in a summary
    terms: TermSet  # in the order in which they are shown
    prefix: str = ""  # of its coefficients' names
    intercept: str = ""  # that coefficient's name, if it has one of its own
    offset: str = ""  # the series that is added to it


@dataclass(frozen=True)
class Design:
    """Within a term's columns, the first of its `axes` varies fastest, as in R.

    With several predictors, a term has those columns for each predictor that holds it, in turn.
    """

    terms: tuple[Term, ...]
    levels: Mapping[str, tuple[Level, ...]] = field(default_factory=dict)  # of each factor
    event: Level | None = None  # the level of a two-valued response that counts as 1
    # Names that are not the levels themselves: zoned dates are matched in UTC, and named locally.
    level_names: Mapping[str, Mapping[Level, str]] = field(default_factory=dict)
    bases: Mapping[str, Basis] = field(default_factory=dict)  # of numbers that make several columns
    # Workers are sent neither of these. They sum in treatment contrasts: see `Centring`.
    contrasts: Mapping[str, str] = field(default_factory=dict)  # by label, a name in `CONTRASTS`
    summaries: Mapping[str, float] = field(default_factory=dict)  # such as mean(x), by that name
    # A GLM has none of these.
    predictors: tuple[LinearPredictor, ...] = ()
    outcomes: tuple[Level, ...] = ()  # the response's levels, which stand for 0, 1 and so on
    # Whether the intercepts are an ordinal model's. The user's first cut is then minus the first
    # predictor's intercept, and each other predictor is a later cut's distance from the first.
    has_cuts: bool = False
    # Only a Cox model has these: the factors within which it compares rows, and once it is fitted
    # its baseline hazard. Its intercept is not shown.
    strata: tuple[str, ...] | None = None
    baseline: Baseline | None = None
    # The labels of factors whose levels' effects are no coefficients of the user's. A random
    # factor's new level has no effect, and workers are sent only those.
    absorbed: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    # Factors with a column for every level, in the last terms. Their products with one another are
    # left out of the packed sums, since few pairs of their levels occur.
    apart: tuple[str, ...] = ()

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(self.strata or ()).union(*(term.variables for term in self.terms))

    @property
    def hidden(self) -> int:
        """How many of the first columns are no coefficients of the user's."""
        return int(self.strata is not None or (bool(self.absorbed) and not self.is_grouped.any()))

    @cached_property
    def is_grouped(self) -> Mask:
        """Whether each column is the effect of a level of an absorbed or a random factor."""
        labels = {*self.absorbed, *self.random}
        return np.repeat(
            [bool(x.variables & labels) for x in self.terms], list(map(len, self.spans))
        )

    def without_groups(self) -> "Design":
        """The intercept of absorbed factors is then hidden."""
        return self.subset(
            [t for t, span in enumerate(self.spans) if not self.is_grouped[span.start]]
        )

    @property
    def strata_count(self) -> int:
        return math.prod(len(self.levels[label]) for label in self.strata or ())

    def name_of(self, label: str, level: Level) -> str:
        return self.level_names.get(label, {}).get(level) or level_name(level)

    @property
    def outcome_names(self) -> list[str]:
        return [self.name_of(RESPONSE, level) for level in self.outcomes]

    def factors(self, term: Term) -> list[Part]:
        return [part for part in term.parts if part.label in self.levels]

    def numerics(self, term: Term) -> list[Part]:
        return [part for part in term.parts if part.label not in self.levels]

    def axes(self, term: Term) -> list[Part]:
        """The factors and bases, which multiply the term's columns."""
        return [x for x in term.parts if x.label in self.levels or x.label in self.bases]

    def along(self, part: Part) -> Sequence[Level]:
        """The levels of a factor that have a column, or the numbers of a basis's columns."""
        if part.label in self.bases:
            return range(self.bases[part.label].width)
        return self.levels[part.label][part.contrast :]

    def centre(self, part: Part, cell: Mapping[str, Level]) -> float:
        if part.label not in self.bases or not part.centre:
            return part.centre
        return float(self.bases[part.label].at(np.array([part.centre]))[int(cell[part.label]), 0])

    @cached_property
    def width(self) -> int:
        """How many of a row's columns can be other than zero."""
        return sum(
            math.prod(self.bases[x.label].width for x in term.parts if x.label in self.bases)
            for term in self.terms
        )

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """Each term's columns."""
        widths = [self._breadth(term) * len(self.holders(term)) for term in self.terms]
        return tuple(
            itertools.starmap(range, itertools.pairwise([0, *itertools.accumulate(widths)]))
        )

    def holders(self, term: Term) -> list[int]:
        """The numbers of the predictors that have this term."""
        return self._holders[term.variables] if self.predictors else [0]

    def of_predictor(self, k: int) -> tuple["Design", Indices]:
        """One predictor's own design, and which of this design's columns are its."""
        terms, columns = [], list[int]()
        for term, span in zip(self.terms, self.spans, strict=True):
            if k in (holders := self.holders(term)):
                terms.append(term)
                columns += span[holders.index(k) * self._breadth(term) :][: self._breadth(term)]
        own = replace(self, terms=tuple(terms), predictors=(), has_cuts=False)
        return own, np.array(columns, np.int64)

    @cached_property
    def shown(self) -> Indices:
        """The columns in the order in which users see them: by predictor, and then by term."""
        found = [] if self.predictors else list(range(self.size))
        for k, predictor in enumerate(self.predictors):
            own, columns = self.of_predictor(k)
            spans = {x.variables: span for x, span in zip(own.terms, own.spans, strict=True)}
            found += [columns[j] for each in predictor.terms for j in spans.get(each, ())]
        return np.array(found[self.hidden :], np.int64)

    @property
    def parts(self) -> list[list[int]]:
        """The numbers of the first two predictors' terms, from which a family makes all of them."""
        places = {term.variables: t for t, term in enumerate(self.terms)}
        return [[places[x] for x in each.terms if x in places] for each in self.predictors[:2]]

    @property
    def intercepts(self) -> range:
        """Their columns, which come first."""
        return self.spans[0] if self.terms and not self.terms[0].parts else range(0)

    @property
    def size(self) -> int:
        return self.spans[-1].stop if self.terms else 0

    @cached_property
    def large(self) -> range:
        """The columns of a term of factors alone that has most of them, and many; or none.

        Their block of the information is diagonal, and is kept so. Factors that are `apart` count
        as one such term.
        """
        if own := [
            x for term, x in zip(self.terms, self.spans, strict=True) if self.is_apart(term)
        ]:
            return range(own[0].start, self.size)
        for term, span in () if self.predictors else zip(self.terms, self.spans, strict=True):
            is_plain = not self.numerics(term) and term.variables.isdisjoint(self.contrasts)
            if len(span) >= _LARGE and 2 * len(span) > self.size and is_plain:
                return span
        return range(0)

    def is_apart(self, term: Term) -> bool:
        return not term.variables.isdisjoint(self.apart)

    def without_apart(self) -> "Design":
        return self.subset([t for t, term in enumerate(self.terms) if not self.is_apart(term)])

    @property
    def large_factor(self) -> str | None:
        """Its label, if that term is one factor."""
        parts = self.terms[self.spans.index(self.large)].parts if self.large else ()
        return parts[0].label if len(parts) == 1 else None

    def cells(self, term: Term) -> list[dict[str, Level]]:
        """For each of a term's columns, its place along each of the axes."""
        parts = self.axes(term)[::-1]
        labels = [part.label for part in parts]
        combinations = itertools.product(*map(self.along, parts))
        cells = [dict(zip(labels, each, strict=True)) for each in combinations]
        return cells * len(self.holders(term))

    @cached_property
    def names(self) -> tuple[str, ...]:
        names: list[str] = []
        for term in self.terms:
            by_part = [self._part_names(part) for part in term.parts[::-1]] or [["Intercept"]]
            own = [":".join(each[::-1]) for each in itertools.product(*by_part)]
            for k in self.holders(term):
                by = self.predictors[k] if self.predictors else LinearPredictor("", ())
                is_named = by.intercept and not term.parts
                names += [by.intercept] if is_named else [by.prefix + each for each in own]
        return tuple(names)

    def check(self, labels: Collection[str]) -> None:
        """Refuse a design from a message or a file, unless the kernel can safely use it."""
        for term in self.terms:
            sizes = [len(self.levels[part.label]) for part in self.factors(term)]
            most = limits.CELLS if len(sizes) > 1 else limits.most_levels(term.label)
            limits.enforce("cells in one term", math.prod(sizes), most)
            sound = (
                len(term.variables) == len(term.parts)
                and min(sizes, default=2) >= 2
                and self.holders(term)
                and all(part.label in labels and math.isfinite(part.centre) for part in term.parts)
            )
            if not sound:
                raise UsageError(f"The design's term {term.label!r} does not fit its model.")
        for label, basis in self.bases.items():
            if label in self.levels or not basis.is_sound():
                raise UsageError(f"The design's basis {label!r} is not valid.")
        if not self.terms:
            raise UsageError("The design has no terms.")
        last = tuple(Term((Part(label),)) for label in self.apart)
        if last and (self.predictors or self.terms != (*self.without_apart().terms, *last)):
            raise UsageError("The design's factors that are apart do not fit its model.")
        if self.strata is not None:
            if not (self.intercepts and all(x in labels and x in self.levels for x in self.strata)):
                raise UsageError("The design's strata do not fit its model.")
            limits.enforce("strata", self.strata_count, limits.STRATA)
            limits.enforce("coefficients in a Cox model", self.size - 1, limits.COX_COEFFICIENTS)
        limits.enforce("coefficients", self.size - len(self.large), limits.COEFFICIENTS)
        beside = len(self.large) * (self.size - len(self.large))
        limits.enforce(
            "products with the large factor's levels", beside, limits.BESIDE_LARGE_FACTOR
        )

    def subset(self, terms: Sequence[int]) -> "Design":
        if len(terms) == len(self.terms):
            return self
        return replace(self, terms=tuple(self.terms[t] for t in terms))

    def columns(self, terms: Sequence[int]) -> Indices:
        return np.array([column for t in terms for column in self.spans[t]], np.int64)

    def _breadth(self, term: Term) -> int:
        return math.prod(len(self.along(x)) for x in self.axes(term))

    @cached_property
    def _holders(self) -> dict[frozenset[str], list[int]]:
        found = defaultdict(list)
        for k, predictor in enumerate(self.predictors):
            for variables in predictor.terms:
                found[variables].append(k)
        return found

    def _part_names(self, part: Part) -> list[str]:
        label, mark = part.label, "T." * part.contrast
        if label in self.bases:
            basis = self.bases[label]
            return [label + f"[{k + 1}]" * basis.numbered for k in range(basis.width)]
        if label not in self.levels:
            return [label]
        if part.contrast and label in self.contrasts:
            names = [self.name_of(label, level) for level in self.levels[label]]
            return [label + each for each in CONTRASTS[self.contrasts[label]].names(names)]
        name = partial(self.name_of, label) if label in self.level_names else level_name
        return [f"{label}[{mark}{each}]" for each in map(name, self.along(part))]
