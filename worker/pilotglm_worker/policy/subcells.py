"""Finds the smallest group of rows that a design's counts and sums tell apart.

Beside each level, those are its rows of one outcome, and its rows in a level of any other term or
in one cluster. The sums of products have an entry for each such pair. A number adds to them only
where it is not zero, so those rows count as its level.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm_common.message_text import counted
from pilotglm_common.model.census import MIXED, POSITIVE, ZERO, Cells, Census, merge
from pilotglm_common.model.cluster_keys import distinct_of, groupings
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Coded, Level, level_name
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.model import Model
from pilotglm_worker.answers.census import Strata
from pilotglm_worker.policy.tallies import Tallies
from pilotglm_worker.scanning.model_frames import ModelFrame, cluster_keys
from pilotglm_worker.scanning.model_rows import ModelRows

_OUTCOME = "\0outcome"  # a copy of the response, which has levels if it is only ever 0 or 1
_CLUSTER, _NONZERO = "\0cluster ", "\0nonzero "
_CLASSES: dict[Level, str] = {ZERO: "is zero", POSITIVE: "is not zero", MIXED: "is a proportion"}


class Subcell(NamedTuple):
    rows: int
    kind: str  # in the request's words alone
    described: str  # with its levels, for the owner


def smallest_subcell(
    rows: ModelRows, design: Design, tallies: Tallies, pairs_by_outcome: bool
) -> Subcell | None:
    """With `pairs_by_outcome`, the sums of products depend on the response too."""
    model = rows.model
    terms = {term.variables.difference(design.bases) for term in design.terms}
    terms.add(frozenset(design.strata or ()))
    sparse = {
        x for term in terms for x in term & tallies.with_zeros if (x,) not in tallies.census.cells
    }
    terms |= {frozenset(_NONZERO * (x in sparse) + x for x in term) for term in terms}
    clusters = [f"{_CLUSTER}{k}" for k in range(2 * len(model.clusters) - 1)]
    pairs = {a | b for a, b in itertools.combinations(terms, 2)} | terms
    by_outcome = {frozenset[str](), *(pairs if pairs_by_outcome else terms)}
    by_outcome |= {frozenset([label]) for label in clusters}
    crossings = pairs | {term | {label} for term in terms for label in clusters}
    crossings |= {each | {_OUTCOME} for each in by_outcome}

    def of_frame(framed: ModelFrame) -> Census:
        if not (frame := framed.frame).rows:
            return Census()
        series = {label: x for label, x in frame.series.items() if label not in design.bases}
        series |= {_NONZERO + x: 1.0 * (frame.numbers(x) != 0) for x in sparse}
        if not (
            model.family.edges or model.family.takes_levels
        ):  # or the census has classes of its own
            series[_OUTCOME] = series[RESPONSE]
        for label, keys in zip(clusters, groupings(cluster_keys(model, framed)), strict=True):
            distinct, places = distinct_of(keys)
            series[label] = Coded(places.astype(np.int32), tuple(distinct.tolist()))
        strata = Strata(model.family, Frame(frame.rows, series))
        return strata.census([tuple(sorted(each)) for each in crossings], Census())[0]

    census = rows.fold(of_frame, merge, Census(), design.width)[0]
    found = (
        subcell
        for labels, cells in sorted(census.cells.items(), key=lambda pair: (len(pair[0]), pair[0]))
        for subcell in _smallest(
            model,
            labels,
            cells,
            any(each.issuperset(labels) for each in by_outcome),
        )
    )
    return min(found, key=lambda each: each.rows, default=None)


def _smallest(
    model: Model, labels: tuple[str, ...], cells: Cells, by_outcome: bool
) -> Iterator[Subcell]:
    """Of the cells, and then of each cell's outcomes."""
    levels = zip((*labels, RESPONSE), cells.levels, strict=True)
    kept = [tuple(x for x in own if x or not label.startswith(_NONZERO)) for label, own in levels]
    cells = Cells(tuple(kept), cells.at(kept))
    tables = [cells.counts.sum(axis=-1), cells.counts][: 1 + by_outcome]
    for counts in map(np.asarray, tables if cells.counts.any() else ()):
        place = np.unravel_index(np.where(counts > 0, counts, np.inf).argmin(), counts.shape)
        named = [
            _named(model, label, levels[k])
            for label, levels, k in zip((*labels, RESPONSE), cells.levels, place, strict=False)
        ]
        kind = " and ".join(kind for kind, _ in named)
        described = " and ".join(text for _, text in named) or "the model is fitted"
        yield Subcell(
            int(counts[place]), kind, f"{counted(int(counts[place]), 'row')} where {described}"
        )


def _named(model: Model, label: str, level: Level) -> tuple[str, str]:
    """Without the level, and with it."""
    if label.startswith(_CLUSTER):
        return "one cluster", "the cluster is the same"
    if label.startswith(_NONZERO):
        name = label.removeprefix(_NONZERO)
        return f"a value of {name!r} other than zero", f"{name} is not zero"
    if label not in (RESPONSE, _OUTCOME):
        return f"one level of {label!r}", f"{label} = {level_name(level)}"
    response = model.response.label
    own = None if model.family.response_kind in ("levels", "times") else _CLASSES.get(level)
    return f"one outcome of {response!r}", f"{response} {own or f'= {level}'}"
