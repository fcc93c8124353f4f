"""Absorbed factors, or one random intercept, with so many levels that they are no coefficients.

The model's design then has only the other terms. Each round sums by level, and the master solves
for the levels' effects and takes them out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.samples.sample import Sample
from pilotglm.formula.edges import separated_levels
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Indices, Mask


@dataclass(frozen=True, eq=False)
class Elimination:
    """A vector of effects has every level of each of the `labels` in turn."""

    whole: Design  # with the groups' columns, as it is saved
    labels: tuple[str, ...]  # the factor with most levels first
    counts: Indices  # of each level's rows
    is_separated: Mask  # whether its effect is infinite, as a random one never is
    # For each absorbed factor but the first, once round 2 has shown them: an earlier factor's
    # number, and the set of each level of the two, where sets share no row.
    sets: tuple[tuple[int, Indices], ...] = ()

    @classmethod
    def of(cls, whole: Design, family: Family, census: Census) -> "Elimination":
        labels = sorted((*whole.absorbed, *whole.random), key=lambda x: -len(whole.levels[x]))
        cells = [(census.cells[(label,)], whole.levels[label]) for label in labels]
        counts = [own.at([levels, own.levels[-1]]).sum(axis=1) for own, levels in cells]
        are_separated = np.concatenate([separated_levels(family, whole, census, x) for x in labels])
        return cls(
            whole, tuple(labels), np.concatenate(counts), are_separated & bool(whole.absorbed)
        )

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([len(self.whole.levels[label]) for label in self.labels]).tolist()
        return list(map(slice, [0, *ends], ends))

    def levels_of(self, sample: Sample) -> list[Indices]:
        """For each factor, every row's place in a vector of effects."""
        pairs = zip(self.labels, self.spans, strict=True)
        return [sample.levels(self.whole, label) + span.start for label, span in pairs]

    @cached_property
    def summed(self) -> Design:
        """The design that workers are sent."""
        own, last = self.whole.without_groups(), (Term((Part(x),)) for x in self.labels)
        return replace(own, terms=(*own.terms, *last), apart=self.labels, random=())

    @property
    def rank(self) -> int:
        """The degrees of freedom that absorbed factors take, their intercept's included."""
        if not self.whole.absorbed:
            return 0
        lost = [int(own.max()) + 1 for _, own in self.sets] or [1] * len(self.labels[1:])
        return len(self.counts) - sum(lost)
