"""A design's random effects, in sets that share a covariance matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm.formula.variables import Variables
from pilotglm_common.errors import UsageError
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Indices

_MOST_CORRELATED = 6


class RandomTerms(NamedTuple):
    label: str  # of their factor
    names: list[str]  # of the effects, such as Intercept and x
    columns: Indices  # a line for each level, with a column for each effect


def random_terms_of(design: Design, variables: Variables) -> Iterator[RandomTerms]:
    """A term that is written twice stays in the first of its sets."""
    spans = {term.variables: span for term, span in zip(design.terms, design.spans, strict=True)}
    for terms in variables.correlated:
        if not (own := [spans.pop(key) for key in map(frozenset, terms) if key in spans]):
            continue
        label = terms[0][-1]
        columns = np.hstack([np.reshape(span, (len(design.levels[label]), -1)) for span in own])
        if columns.shape[1] > _MOST_CORRELATED:
            raise UsageError(
                f"{label} has {columns.shape[1]} correlated effects, and the limit is "
                f"{_MOST_CORRELATED}. For a factor within it, write (1 | g) + (1 | g:h)."
            )
        names = (design.names[j].partition(label)[0].removesuffix(":") for j in columns[0])
        yield RandomTerms(label, [name or "Intercept" for name in names], columns)
