"""A frame's rows, encoded by a design. Plain numeric columns and factor codes are not copied."""

import contextlib
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.layout import CodedColumns, Columns, Layout
from pilotglm_common.message_text import listed
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.columns.dates import is_iso
from pilotglm_common.model.columns.labels import level_of
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.design import Design, Part
from pilotglm_common.model.factors import (
    Coded,
    Level,
    Same,
    factorise,
    level_name,
    picked,
    plain_text,
    positions,
    spelled_numbers,
)
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import (
    CLUSTERS,
    FOLD,
    NOT_VARIABLES,
    OFFSET,
    RESPONSE,
    TIMES,
    Frame,
    Series,
)
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices, as_stored

_FEW = 4  # levels, which are quicker to look for than all are to count


def encode(layout: Layout, frame: Frame) -> Columns:
    design = layout.design

    @functools.cache
    def expanded(label: str) -> Floats:
        basis, x = design.bases[label], as_numbers(frame.series[label], label)
        with np.errstate(all="ignore"):
            return (
                loops.spline(basis, basis.wrapped(x)) if isinstance(basis, Spline) else basis.at(x)
            )

    def values(part: Part, picks: Mapping[str, int]) -> Floats:
        if part.label in picks:
            return np.asarray(expanded(part.label)[picks[part.label]])
        return as_numbers(frame.series[part.label], part.label)

    def product(parts: Sequence[Part], picks: Mapping[str, int]) -> Floats | None:
        if len(parts) == 1 and not parts[0].centre:
            return values(parts[0], picks)
        factors = [values(part, picks) - design.centre(part, picks) for part in parts]
        for factor in factors[1:]:
            factors[0] *= factor
        return factors[0] if factors else None

    dense: list[AnyArray | None] = []
    centres = np.zeros(len(layout.dense))
    for j, (term, picks) in enumerate(layout.dense):
        if len(term.parts) == 1:
            stored = frame.stored[term.parts[0].label]
            if picks or isinstance(stored, Coded):
                stored = values(term.parts[0], picks)
            dense.append(as_stored(stored))
            centres[j] = design.centre(term.parts[0], picks)
        else:
            dense.append(product(term.parts, picks))
    codes = functools.cache(lambda term: _cell_codes(design, frame, design.factors(term)))
    coded = [
        CodedColumns(*codes(each.term), product(design.numerics(each.term), each.picks))
        for each in layout.coded
    ]
    return Columns(layout, frame.rows, dense, centres, coded)


def response_of(design: Design, frame: Frame) -> Floats:
    values = frame.series[RESPONSE]
    if not isinstance(values, Coded):
        return values
    if design.outcomes:
        outcomes = Design((), {RESPONSE: design.outcomes})
        codes, places = known_levels(outcomes, frame, RESPONSE)
        return np.asarray(places.astype(np.float64).take(codes))
    if design.event is None:
        return as_numbers(values, "the response")
    return np.array([level == design.event for level in values.levels], float)[values.codes]


@np.errstate(divide="ignore")
def prepared_response(family: Family, design: Design, frame: Frame) -> Floats:
    """As that family's terms for each row need it."""
    y, times = response_of(design, frame), [frame.numbers(x) for x in TIMES if x in frame.series]
    return family.prepared(y, times) if isinstance(family, Likelihood) else y


def strata_of(design: Design, frame: Frame) -> Indices:
    """Each row's number among the combinations of the strata's levels, the last fastest."""
    found = np.zeros(frame.rows, np.int64)
    for label in design.strata or ():
        codes, places = known_levels(design, frame, label)
        found = found * len(design.levels[label]) + places[codes]
    return found


def with_offsets(design: Design, frame: Frame, eta: Floats) -> Floats:
    """Adds them to the linear predictors, in place."""
    labels = [each.offset for each in design.predictors] or [OFFSET]
    for line, label in zip(np.atleast_2d(eta), labels, strict=True):
        if label in frame.series:
            line += frame.numbers(label)
    return eta


def series_of(design: Design, others: Collection[str]) -> list[str]:
    """The labels in a frame that `conformed` gives, from one that has these `others`."""
    labels = dict.fromkeys(part.label for term in design.terms for part in term.parts)
    labels |= dict.fromkeys(design.strata or ())
    return [*labels, *(x for x in (*NOT_VARIABLES, *CLUSTERS, FOLD) if x in others)]


def conformed(design: Design, frame: Frame) -> Frame:
    """The same rows with the design's own levels, and all else as numbers."""

    def series(label: str) -> Series:
        if label in design.levels:
            codes, places = known_levels(design, frame, label)
            return Coded(places[codes], design.levels[label])
        if label == RESPONSE:
            return response_of(design, frame)
        return as_numbers(frame.series[label], label)

    labels = series_of(design, frame.series)
    return Frame(frame.rows, {label: series(label) for label in labels} if frame.rows else {})


def match_levels(design: Design, frame: Frame, label: str) -> tuple[Coded, Codes]:
    """A factor's rows, and the place of each of their levels in the design, or -1."""
    values, known = frame.series[label], design.levels[label]
    coded = values if isinstance(values, Coded) else factorise(values)
    return coded, _places(Same(coded.levels), Same(known)).copy()


@functools.lru_cache(maxsize=4)  # each block and point asks again
def _places(own: Same, known: Same) -> Codes:
    places = positions(own.levels, known.levels)
    if places.min(initial=0) < 0:
        strange = np.flatnonzero(places < 0)
        places[strange] = _other_spellings(picked(own.levels, strange), known.levels)
    return places


def is_spelling_of(level: Level, known: Level) -> bool:
    return level == known or bool(_other_spellings([level], (known,))[0] == 0)


def _other_spellings(levels: Sequence[Level], known: tuple[Level, ...]) -> Codes:
    if isinstance(known[0], str):  # numbers here and text on another shard, or another spelling
        index = _spellings(known)
        names = map(level_name, levels)
        return np.array([index.get(x, index.get(_plain(x), -1)) for x in names], np.int32)
    if not any(isinstance(x, str) for x in levels):
        return np.full(len(levels), -1, np.int32)
    # Numerals, or new rows with a stray word among them.
    exact = {str(level): level for level in known if isinstance(level, Decimal)}
    spelled = [(x, spelled_numbers([x]) if isinstance(x, str) else None) for x in levels]
    return positions(
        [exact.get(str(x), number[0] if number else x) for x, number in spelled], known
    )


@functools.lru_cache(maxsize=16)  # every batch asks, and reading a level as a date is slow
def _spellings(known: tuple[Level, ...]) -> dict[Level, int]:
    index = {level: i for i, level in enumerate(known)}
    return {_plain(str(level)): i for level, i in index.items()} | index


def _plain(text: str) -> str:
    with contextlib.suppress(ValueError):
        return level_of(text, ColumnType(Kind.DATE)) if is_iso(text) else plain_text(text)
    return text


def _cell_codes(design: Design, frame: Frame, parts: list[Part]) -> tuple[AnyArray, Codes]:
    matched = [known_levels(design, frame, part.label) for part in parts]
    if len(parts) == 1:
        codes, places = matched[0]
        return codes, places + np.int32(not parts[0].contrast)
    # Number the cells over all levels, then map each to its slot; 0 for any reference level.
    sizes = [len(design.levels[part.label]) for part in parts]
    joint = np.zeros(frame.rows, np.int32)
    for (codes, places), size in zip(matched[::-1], sizes[::-1], strict=True):
        joint *= size
        joint += places[codes]
    table = np.zeros(sizes[::-1], np.int32)
    with_column = table[tuple(slice(part.contrast, None) for part in parts[::-1])]
    with_column[...] = np.arange(1, math.prod(with_column.shape) + 1).reshape(with_column.shape)
    for codes, places in (each for each in matched if each[1].min(initial=0) < 0):
        joint[places[codes] < 0] = table.size
    return joint, np.append(table.ravel(), np.int32(0))


def known_levels(design: Design, frame: Frame, label: str) -> tuple[AnyArray, Codes]:
    coded, places = match_levels(design, frame, label)
    if label in design.random:  # a new level keeps its place of -1, and so has no column
        return coded.stored, places
    if places.min(initial=0) < 0:
        unknown = np.flatnonzero(places < 0)
        if len(unknown) > _FEW:
            unknown = np.unique(coded.stored[(places < 0).take(coded.stored)])
        for i in unknown.tolist():
            if (coded.stored == i).any():
                lacks = f"has a level the model lacks: {coded.levels[i]!r}."
                known = listed([repr(x) for x in design.levels[label]], 8)
                own = f"The response {lacks} It was fitted with the outcomes {known}."
                raise DataError(own if label == RESPONSE else f"{label!r} {lacks}")
    return coded.stored, np.maximum(places, 0)
