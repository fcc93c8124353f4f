"""The model itself, or the model under a null hypothesis."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.setup.ridge import Ridge
from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric, plus_diagonal


class Shape(NamedTuple):
    """The smoothness, variances and binding constraints under which a model is being solved."""

    ridge: Ridge | None = None
    binding: Indices = np.zeros(0, np.int64)  # independent ones among the set-up's inequalities
    normals: Floats = np.zeros((0, 0))  # they hold as equations: these times the coefficients
    values: Floats = np.zeros(0)  # are these
    strengths: Floats = np.zeros(0)  # the smoothing parameters
    rates: Floats = np.zeros((0, 0))  # of their logarithms, as the score's error moves the estimate
    covariances: tuple[Floats, ...] = ()  # of each set of random effects, over the dispersion
    is_chosen: bool = False  # or else its ridge only marks the columns that will have a penalty
    is_settled: bool = True


@dataclass(frozen=True, eq=False)
class Submodel:
    """Works in its own columns only, so that a term it drops costs the workers nothing."""

    hypothesis: Hypothesis
    terms: tuple[int, ...]
    columns: Indices  # within the whole design
    design: Design
    space: Subspace  # in its own columns
    in_whole: Subspace  # the same, in the whole design's
    shape: Shape = field(default_factory=Shape)  # only the model itself has any

    @classmethod
    def under(cls, hypothesis: Hypothesis, design: Design, centring: Centring) -> "Submodel":
        space = space_under(hypothesis, centring)
        needed = space.origin != 0
        needed[space.free] = needed[space.tied] = True
        terms = tuple(t for t, span in enumerate(design.spans) if needed[span].any())
        columns = design.columns(terms)
        return cls(hypothesis, terms, columns, design.subset(terms), space.within(columns), space)

    @property
    def is_model(self) -> bool:
        return not self.hypothesis.text

    def holding(self, held: Indices, point: Floats) -> Subspace:
        """Its coefficients, with some held as they are in `point`, and any constraints binding."""
        space, (_, binding, normals, values, *_) = self.space.holding(held, point), self.shape
        if not len(binding):
            return space
        point = space.point(point[space.free])
        move = np.linalg.lstsq(space.vector(normals.T).T, values - normals @ point, rcond=None)[0]
        return space.along(normals, point + space.direction(np.asarray(move, float)))

    def identifying(self, gram: Symmetric) -> Symmetric:
        """What decides aliasing. A penalised column has an estimate, whatever the rows hold."""
        if (ridge := self.shape.ridge) is None:
            return gram
        return plus_diagonal(
            gram, np.sign(ridge.diagonal) * np.where(gram.diagonal() > 0, gram.diagonal(), 1)
        )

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
