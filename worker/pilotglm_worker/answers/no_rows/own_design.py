"""A shard's own design, whose columns can make those of any design that the master may settle.

So every level has a column, and each term comes with all that centring its numbers would add.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from pilotglm_common import limits
from pilotglm_common.model.bases import Basis, Polynomials
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Part, Term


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


def spread_of(census: Census, label: str) -> float:
    return math.sqrt(census.moments[label].squares / census.rows) or 1.0


def _own_basis(label: str, basis: Basis, census: Census) -> Basis:
    """Polynomials are the powers of the standardised argument."""
    if not isinstance(basis, Polynomials):
        return basis
    step = census.moments[label].mean, 0.0, spread_of(census, label)
    return Polynomials(label, 1.0, np.tile(step, (basis.width, 1)))
