"""A shard's own design, whose columns can make those of any design that the master may settle.

So every level has a column, and each term comes with all that centring its numbers would add.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common import limits
from pilotglm_common.messages import Outline
from pilotglm_common.model.bases import Basis, Polynomials
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.labels import in_order
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.likelihoods.likelihood import INTERCEPT, Likelihood
from pilotglm_common.model.model import Model


def own_design(
    terms: Sequence[tuple[str, ...]], bases: Mapping[str, Basis], census: Census
) -> Design:
    """A factor with one level here is in `levels`, but in no term."""
    labels = dict.fromkeys(label for term in terms for label in term)
    levels = {label: own for label in labels if (own := census.levels(label)) is not None}
    found: dict[tuple[str, ...], None] = {(): None}
    for term in terms:
        factors = [label for label in term if len(levels.get(label, ())) > 1]
        numbers = [label for label in term if label not in levels]
        for count in range(len(numbers) + 1):
            for some in itertools.combinations(numbers, count):
                found[tuple(sorted([*factors, *some]))] = None
        limits.enforce("terms", len(found), limits.COEFFICIENTS)

    def part(label: str) -> Part:
        is_plain = label not in levels and label not in bases
        return Part(label, census.moments[label].mean if is_plain else 0.0)

    curves = {x: _own_basis(x, bases[x], census) for x in labels if x in bases and x not in levels}
    return Design(tuple(Term(tuple(map(part, term))) for term in found), levels, bases=curves)


def own_designs(
    model: Model,
    family: Likelihood,
    design: Design,
    parts: Sequence[Sequence[tuple[str, ...]]],
    outline: Outline,
    census: Census,
) -> list[Design]:
    """With the predictors of the outcomes that are here; and the same with only intercepts."""
    outcomes: tuple[Level, ...] = ()
    if (found := census.levels(RESPONSE)) is not None:
        column = model.type_of(model.response)
        is_stored = column and (outline.stored_levels or Mark.ORDERED in column.marks)
        order = outline.outcomes or (
            column.orders[0] if is_stored and column and column.orders else ()
        )
        place = {level: k for k, level in enumerate(order)}
        ranked = sorted(in_order(found, column), key=lambda level: place.get(level, len(place)))
        outcomes = family.outcomes_of(model.response.label, ranked)
    if len(outcomes) == 1:  # the rows then say nothing of how outcomes differ
        return []
    own = (own_design(each, outline.bases, census).terms for each in parts)
    sets = [tuple(term.variables for term in each) for each in own]
    return [
        family.completed(replace(design, outcomes=outcomes), sets),
        family.completed(Design((Term(),), outcomes=outcomes), [INTERCEPT]),
    ]


def with_strata(design: Design, strata: tuple[str, ...]) -> Design:
    """Of a Cox model. Its strata need no columns, unless they are crossed with something."""
    crossed = {label for term in design.terms if term.parts[1:] for label in term.variables}
    terms = (x for x in design.terms if not (x.parts and x.variables <= {*strata} - crossed))
    return replace(design, terms=tuple(terms), strata=strata)


def spread_of(census: Census, label: str) -> float:
    return math.sqrt(census.moments[label].squares / census.rows) or 1.0


def _own_basis(label: str, basis: Basis, census: Census) -> Basis:
    """Polynomials are the powers of the standardised argument."""
    if not isinstance(basis, Polynomials):
        return basis
    step = census.moments[label].mean, 0.0, spread_of(census, label)
    return Polynomials(label, 1.0, np.tile(step, (basis.width, 1)))
