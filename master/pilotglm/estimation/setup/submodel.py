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
    space = Subspace.fixing(centring, np.array([*fixed], np.int64), np.array([*fixed.values()]))
    if not hypothesis.ties:
        return space
    normals, point = np.zeros((centring.size, len(hypothesis.ties))), np.zeros(centring.size)
    for normal, each in zip(normals.T, hypothesis.ties, strict=True):
        normal[list(each.weights)] = list(each.weights.values())
    columns, values = hypothesis.solution()
    point[columns] = values
    normals = centring.gradient(normals).T
    normals /= np.abs(normals).max(axis=1, keepdims=True)
    return space.along(normals, centring.inverse().coefficients(point))
