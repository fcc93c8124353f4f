"""The model itself, or the model under a null hypothesis."""

from dataclasses import dataclass

import numpy as np

from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Submodel:
    """Works in its own columns only, so that a term it drops costs the workers nothing."""

    hypothesis: Hypothesis
    terms: tuple[int, ...]
    columns: Indices  # within the whole design
    design: Design
    space: Subspace  # in its own columns
    in_whole: Subspace  # the same, in the whole design's

    @classmethod
    def under(cls, hypothesis: Hypothesis, design: Design, centring: Centring) -> "Submodel":
        space = space_under(hypothesis, centring)
        needed = space.origin != 0
        needed[space.free] = needed[space.tied] = True
        terms = tuple(t for t, span in enumerate(design.spans) if needed[span].any())
        columns = design.columns(terms)
        return cls(hypothesis, terms, columns, design.subset(terms), space.within(columns), space)

    def embed(self, point: Floats) -> Floats:
        whole = np.zeros(len(self.in_whole.origin))
        whole[self.columns] = point
        return whole


def space_under(hypothesis: Hypothesis, centring: Centring) -> Subspace:
    """The whole design's centred coefficients that the hypothesis allows."""
    fixed = hypothesis.fixed
    return Subspace.fixing(centring, np.array([*fixed], np.int64), np.array([*fixed.values()]))
