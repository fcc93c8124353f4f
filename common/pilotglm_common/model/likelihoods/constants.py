"""Where no rows can be seen: a point with every predictor constant, and the predictors' units."""

import numpy as np

from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats


def constant_point(family: Likelihood, design: Design, census: Census) -> Floats:
    """The intercepts of a rough fit with no terms, which clear the mean of any offset."""
    values = family.rough_start(census, design.outcomes, len(design.predictors))
    for k, predictor in enumerate(design.predictors):
        values[k] -= own.mean if (own := census.moments.get(predictor.offset)) else 0
    return with_intercepts(design, values)


def with_intercepts(design: Design, values: Floats) -> Floats:
    """The point that has one of these for each predictor with an intercept, and else zeros."""
    point = np.zeros(design.size)
    point[design.intercepts] = values[design.holders(Term())][: len(design.intercepts)]
    return point


def units_at(family: Likelihood, design: Design, point: Floats) -> Floats:
    """A line for each predictor. They depend on the parameters alone."""
    eta = np.zeros((len(design.predictors), 1))
    eta[design.holders(Term())[: len(design.intercepts)], 0] = point[design.intercepts]
    return family.units(eta)


def units_of(family: Likelihood, design: Design, point: Floats) -> Floats:
    """For each coefficient, those of its predictor."""
    found = np.empty(design.size)
    for k, (unit,) in enumerate(units_at(family, design, point)):
        found[design.of_predictor(k)[1]] = unit
    return found
