"""Which rows the second sample wants. Workers apply these rules, and the master sets their rates.

A row's chance is the sum of its claims, up to 1. With v and v0 its two rough leverages, they are
in proportion to:

    influence x v      what it does to the estimate
    influence x v^2    and is alone in doing
    weight x v0        what it would do, if the point wrongly thinks it settled
    v0 / slack^2       how easily a step takes it past the link's bound, if there is one

With several predictors, each makes such claims, by its own leverages and at its own rates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.probes import Assessing, Claiming, Influence, Probes
from pilotglm_common.kernel.rows import RowTerms, beyond_bounds, row_terms
from pilotglm_common.kernel.stacked import StackedLayout
from pilotglm_common.kernel.sums import OUTSIDE, Block, Packing
from pilotglm_common.kernel.thetas import add_at_thetas
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.by_row import diagonal, sizes

CLAIMS = 4
CLAIM_OF_APART = 1e300  # outranks any other when a sample is thinned
STEP_ROWS = 1 << 15  # so that the many temporaries of several predictors stay in cache


def is_tame(influence: Influence, terms: RowTerms) -> bool:
    """A quick proof that no row is to be set apart."""
    with np.errstate(all="ignore"):  # norms bound every row, and take one quick pass each
        score, observed, expected = (each @ each for each in sizes(*terms[3:6]))
        most = score / influence.dispersion + np.sqrt(observed) + np.sqrt(expected)
    return not terms.outside and bool(most + influence.pearson * terms.pearson <= influence.ceiling)


def set_apart(influence: Influence, family: Family, eta: Floats, *terms: Floats) -> Mask:
    wild, beyond = ~(influence.of(*sizes(*terms)) <= influence.ceiling), beyond_bounds(family, eta)
    return wild if beyond is None else wild | beyond


@dataclass(frozen=True, eq=False)
class Claims:
    directions: Floats  # coefficients x both sets of probes
    rates: Floats  # one for each claim of each predictor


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
    assessing: Assessing

    @classmethod
    def at(
        cls,
        coefficients: Floats,
        packing: Packing,
        influence: Influence | None,
        claims: Claims | None,
    ) -> "Assessor":
        if influence is None or claims is None:
            return cls(coefficients, packing, Assessing(influence))
        if isinstance(packing.layout, StackedLayout):
            pairs = zip(packing.layout.strands, claims.rates.reshape(-1, CLAIMS), strict=True)
            each = tuple(
                (k, Probes.of(x.layout, claims.directions[x.columns], [*own[:3], *influence.rates]))
                for k, (x, own) in enumerate(pairs)
                if len(x.columns) and own[0]
            )
            return cls(coefficients, packing, Assessing(influence, by_predictor=each))
        probes = Probes.of(packing.layout, claims.directions, [*claims.rates[:3], *influence.rates])
        for_nearness = claims.rates[3] / claims.rates[2]
        return cls(coefficients, packing, Assessing(influence, probes, for_nearness))

    def screened(self, draws: Draws | None) -> "Assessor":
        """For rows with those draws, on which no other point makes a claim."""
        probes = self.assessing.probes and self.assessing.probes._replace(draws=draws)
        each = self.assessing.by_predictor
        each = tuple((k, x._replace(draws=draws)) for k, x in each) if len(each) == 1 else each
        return replace(self, assessing=self.assessing._replace(probes=probes, by_predictor=each))

    def add(self, block: Block, out: Floats, claims: Floats) -> Indices:
        """Returns the rows set apart, which `out` counts as outside."""
        left = block.add_in_one_pass(self.coefficients, self.packing, out, self.assessing, claims)
        if left is None:
            return self.add_in_steps(block, out, claims)[1]
        apart = [left[:0]]
        for rows in (left[k : k + STEP_ROWS] for k in range(0, len(left), STEP_ROWS)):
            own = claims[rows] if len(claims) else claims
            apart.append(rows[self.screened(None).add_in_steps(block.take(rows), out, own)[1]])
            claims[rows[: len(own)]] = own
        return np.concatenate(apart)

    def add_in_steps(self, block: Block, out: Floats, claims: Floats) -> tuple[RowTerms, Indices]:
        """The same, with the rows' terms."""
        influence, probes, for_nearness, by_predictor = self.assessing
        family, eta, apart = block.family, block.eta(self.coefficients), None
        terms = row_terms(family, eta, block.y, block.weights)
        if influence is not None and not is_tame(influence, terms):
            apart = set_apart(influence, family, eta, *terms[3:6])
            terms = row_terms(family, eta, block.y, block.weights, apart)
            out[OUTSIDE] += np.count_nonzero(apart)
        claiming: Any = None
        if by_predictor:
            own = np.abs(diagonal(terms.observed))
            claiming = {
                k: Claiming(x, terms.score[k], own[k], own[k], block.weights, claims)
                for k, x in by_predictor
            }
        if probes is not None:
            weights = block.weights
            if for_nearness:
                near = for_nearness * nearness(family, eta)
                weights = near + (1.0 if weights is None else weights)
            claiming = Claiming(probes, *terms[3:6], weights, claims)
        block.add_terms(terms, self.packing, out, claiming)
        if thetas := self.packing.thetas:
            with np.errstate(all="ignore"):
                add_at_thetas(block, eta, apart, terms, thetas, out[self.packing.at_thetas])
        return terms, np.flatnonzero(() if apart is None else apart)
