"""The negative binomial's log-likelihood and score at other values of theta, to estimate it."""

from collections.abc import Sequence
from dataclasses import replace

from pilotglm_common.kernel.rows import RowTerms, row_terms
from pilotglm_common.kernel.sums import Block
from pilotglm_common.model.distributions import negative_binomial_constants, tallied
from pilotglm_common.numerics.arrays import Floats, Mask

CONSTANT, DEVIANCE, SCORE = 0, 1, slice(2, None)  # in the row for each theta


def add_at_thetas(
    block: Block,
    eta: Floats,
    apart: Mask | None,
    known: RowTerms,
    thetas: Sequence[float],
    out: Floats,
) -> None:
    """`known` are the terms at the block's own theta. The constants include the rows set apart."""
    counts, weights = tallied(block.y, block.weights)
    for theta, row in zip(thetas, out.reshape(len(thetas), -1), strict=True):
        family, terms = replace(block.family, theta=theta), known
        if family != block.family:
            terms = row_terms(family, eta, block.y, block.weights, apart)
        row[CONSTANT] += weights @ negative_binomial_constants(counts, theta)
        row[DEVIANCE] += terms.deviance
        block.matrix.add_projection(terms.score, row[SCORE])
