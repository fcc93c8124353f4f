"""Which rows the second sample wants. Workers apply these rules, and the master sets their rates.

A row's chance is the sum of its claims, up to 1. With v and v0 its two rough leverages, they are
in proportion to:

    influence x v      what it does to the estimate
    influence x v^2    and is alone in doing
    weight x v0        what it would do, if the point wrongly thinks it settled
    v0 / slack^2       how easily a step takes it past the link's bound, if there is one
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.probes import Claiming, Probes, influence_of
from pilotglm_common.kernel.rows import RowTerms, beyond_bounds, row_terms
from pilotglm_common.kernel.sums import OUTSIDE, Block, Packing
from pilotglm_common.kernel.thetas import add_at_thetas
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats, Mask

CLAIMS = 4
CLAIM_OF_APART = 1e300  # outranks any other when a sample is thinned


class Influence(NamedTuple):
    """How a row's terms add up to one measure of its sway."""

    dispersion: float
    pearson: float  # the rate for its part in Pearson's statistic
    # Above this, a row's terms would swamp the other rows' digits. It is set apart: left out of the
    # sums, and sent whole. So is a row with no valid mean.
    ceiling: float

    def of(self, score: Floats, observed: Floats, expected: Floats) -> Floats:
        return influence_of(score, observed, expected, 1 / self.dispersion, self.pearson)

    def is_tame(self, terms: RowTerms) -> bool:
        """A quick proof that no row is to be set apart."""
        with np.errstate(all="ignore"):  # norms bound every row, and take one quick pass each
            score, observed, expected = (each @ each for each in terms[3:6])
            most = score / self.dispersion + np.sqrt(observed) + np.sqrt(expected)
        return not terms.outside and bool(most + self.pearson * terms.pearson <= self.ceiling)

    def apart(self, family: Family, eta: Floats, *terms: Floats) -> Mask:
        wild, beyond = ~(self.of(*terms) <= self.ceiling), beyond_bounds(family, eta)
        return wild if beyond is None else wild | beyond


@dataclass(frozen=True, eq=False)
class Claims:
    directions: Floats  # coefficients x both sets of probes
    rates: Floats  # one for each claim


def nearness(family: Family, eta: Floats) -> Floats:
    """One over the square of each row's slack."""
    low, high = family.eta_range
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(1 / np.square(np.minimum(eta - low, high - eta)), 1e100))


@dataclass(frozen=True, eq=False)
class Assessor:
    """Adds a block's sums at one point, and its rows' claims there."""

    coefficients: Floats
    packing: Packing
    influence: Influence | None
    probes: Probes | None
    for_nearness: float  # its rate, over that of the weights

    @classmethod
    def at(
        cls,
        coefficients: Floats,
        packing: Packing,
        influence: Influence | None,
        claims: Claims | None,
    ) -> "Assessor":
        if influence is None or claims is None:
            return cls(coefficients, packing, influence, None, 0.0)
        rates = [*claims.rates[:3], 1 / influence.dispersion, influence.pearson]
        probes = Probes.of(packing.layout, claims.directions, rates)
        return cls(coefficients, packing, influence, probes, claims.rates[3] / claims.rates[2])

    def add_in_one_pass(self, block: Block, out: Floats, claims: Floats) -> bool:
        """If a compiled loop can. The logistic model's terms are bounded, so none is set apart."""
        return block.add_in_one_pass(self.coefficients, self.packing, out, self.probes, claims)

    def add(self, block: Block, out: Floats, claims: Floats) -> tuple[RowTerms, Mask | None]:
        """Returns the rows' terms, and the rows set apart, which `out` counts as outside."""
        family, eta, apart = block.family, block.eta(self.coefficients), None
        terms = row_terms(family, eta, block.y, block.weights)
        if self.influence is not None and not self.influence.is_tame(terms):
            apart = self.influence.apart(family, eta, terms.score, terms.observed, terms.expected)
            terms = row_terms(family, eta, block.y, block.weights, apart)
            out[OUTSIDE] += np.count_nonzero(apart)
        claiming = None
        if self.probes is not None:
            weights = block.weights
            if self.for_nearness:
                near = self.for_nearness * nearness(family, eta)
                weights = near + (1.0 if weights is None else weights)
            claiming = Claiming(self.probes, *terms[3:6], weights, claims)
        block.add_terms(terms, self.packing, out, claiming)
        if thetas := self.packing.thetas:
            with np.errstate(all="ignore"):
                add_at_thetas(block, eta, apart, terms, thetas, out[self.packing.at_thetas])
        return terms, apart
