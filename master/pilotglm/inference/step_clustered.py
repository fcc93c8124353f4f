"""Clustered errors from the clusters' scores at the last point, which no sample carries further."""

import numpy as np

from pilotglm.estimation.setup.cluster_buckets import cluster_counts
from pilotglm.estimation.solvers.step import NewtonStep
from pilotglm.inference.sandwich.level_clusters import by_level, level_sandwich
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.numerics.low_rank import Covariance, LowRank, plus_products, sandwich


def clustered_covariance(step: NewtonStep, bread: Covariance) -> Covariance:
    design, sums = step.ground.submodel.design, step.sums
    counts = cluster_counts(step.ground.census)
    if len(sums.scored):
        (side, own), weights = by_level(design, sums.scored), by_level(design, sums.expected)
        means = np.divide(*weights, out=np.zeros_like(side), where=weights.own > 0)
        scores = side - own * means
        return level_sandwich(design, bread, scores.T @ scores)
    slots = Layout(design).slot_of
    factors = [sign * x / (x - 1) for x, sign in zip(counts, (1, 1, -1), strict=False)]
    ways = list(zip(factors, (x.sums[:, slots] for _, x in step.expansion.clusters), strict=True))
    if not isinstance(bread, LowRank) or sum(len(scores) for _, scores in ways) >= len(bread):
        return sandwich(bread, sum((x * (scores.T @ scores) for x, scores in ways), np.zeros(1)))
    found: Covariance = LowRank(np.zeros(len(bread)), np.zeros((len(bread), 0)), np.zeros((0, 0)))
    for factor, scores in ways:
        found = plus_products(found, bread @ scores.T, factor)
    return found
