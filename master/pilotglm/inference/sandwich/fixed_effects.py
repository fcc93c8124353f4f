"""Which terms are fixed effects whose own robust or clustered errors cannot be valid.

A model has them to adjust its other terms. So the summary notes them, and no warning is about them.
"""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.model.design import Term
from pilotglm_common.numerics.arrays import Indices, Mask

_MANY = 20  # coefficients of one term


class Incidental(NamedTuple):
    terms: tuple[str, ...]
    columns: Mask


def column_groups(setup: Setup) -> list[Indices]:
    """The columns of each term that may be fixed effects, and last all the others.

    Each group is examined apart, so that a thousand dummies cannot hide one slope.
    """
    spans = zip(setup.design.terms, setup.design.spans, strict=True)
    groups = [
        np.array(span)
        for term, span in spans
        if setup.design.is_grouped[span.start] or _may_be_effects(setup, term, span)
    ]
    rest = np.ones(setup.design.size, bool)
    for each in groups:
        rest[each] = False
    return [*groups, np.flatnonzero(rest)]


def incidental(setup: Setup, examined: Mask, invalid: Mask) -> Incidental:
    """The clusters' own effects, and others of which most examined errors are `invalid`.

    The intercept is their reference's effect. A coefficient that a test names is not among them.
    """
    design, terms = setup.design, []
    columns = np.zeros(design.size, bool)
    for term, span in zip(design.terms, design.spans, strict=True):
        if _may_be_effects(setup, term, span) and (
            _is_of_clusters(setup, term) or 2 * invalid[span].sum() > examined[span].sum()
        ):
            terms.append(term.label)
            columns[span] = True
    if len(terms) == sum(bool(term.parts) for term in design.terms):  # they are the whole point
        return Incidental((), np.zeros(design.size, bool))
    columns[0] |= bool(terms) and not design.terms[0].parts
    for null in (each for each in setup.nulls[1:] if each.text in setup.options.tests):
        columns[list(null.named)] = False
    return Incidental(tuple(terms), columns)


def _may_be_effects(setup: Setup, term: Term, span: range) -> bool:
    if not (setup.options.sandwich and term.parts) or setup.design.numerics(term):
        return False
    return _is_of_clusters(setup, term) or (len(span) >= _MANY and _covers_most_rows(setup, term))


def _covers_most_rows(setup: Setup, term: Term) -> bool:
    """Dummies that leave most rows in the reference, as an event study's do, are a treatment."""
    census, parts = setup.census, sorted(term.parts, key=lambda part: part.label)
    if (cells := census.cells.get(tuple(part.label for part in parts))) is None:
        return False
    own = [setup.design.levels[part.label][part.contrast :] for part in parts]
    return bool(2 * cells.at([*own, cells.levels[-1]]).sum() > census.rows)


def _is_of_clusters(setup: Setup, term: Term) -> bool:
    """Whether it is one factor with a level for each cluster."""
    return len(term.parts) == 1 and setup.has_level_for_each_cluster(term.parts[0].label)
