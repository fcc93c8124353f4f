"""How many clusters, or rows, each coefficient's robust error really rests on.

A sandwich estimates each cluster's variance by one squared score, which the fit has shrunk. That
serves only where many clusters share in a coefficient. With g_k the share of cluster k in the
model's variance of it, the effective number is 1 / sum(g_k^2), as Carter, Schnepel and Steigerwald
(2017) have it for uncorrelated rows.
"""

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.sandwich.fixed_effects import column_groups
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.cluster_keys import distinct_of
from pilotglm_common.model.frame import CLUSTERS
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import form
from pilotglm_common.numerics.low_rank import Covariance

_EXAMINED = 256  # columns of one group
_MANY, _OF_MANY = 1_024, 64  # the columns of so large a group are judged together, by a sample
_ROUNDING = 1e-9


def effective_clusters(setup: Setup, at: Remainders, bread: Covariance) -> Floats:
    """For each of the user's coefficients; NaN for those of a large group that are passed over."""
    frame, centring = at.rows.sample.frame, setup.centring
    if not frame.rows:
        return _from_scores(at.surrogate, centring)
    ways = [distinct_of(frame.numbers(x))[1] for x in CLUSTERS if x in frame.series]
    found = np.full(centring.size, np.nan)
    groups, others = column_groups(setup), 1 - (at.rows.chances if ways else at.rows.one_of)
    steps = (len(x) // (_EXAMINED if len(x) < _MANY else _OF_MANY) + 1 for x in groups)
    examined = [j for group, step in zip(groups, steps, strict=True) for j in group[::step]]

    def effective(rows: SampleRows, j: int) -> float:
        direction = bread @ (row := centring.row(j))
        direction /= np.sqrt(np.abs(row @ direction))  # so that the shares sum to about 1
        along = rows.times(direction)
        shares = form(at.after.expected, along, along)
        # A sampled row stands for 1 / chance rows, which are mostly not in its own cluster.
        noise = (others * shares) @ shares
        sums: list[Floats] = [np.asarray(np.bincount(x, shares), float) for x in ways] or [shares]
        squares = (max(each @ each for each in sums) - noise) / sums[0].sum() ** 2
        return float(1 / np.maximum(squares, 1e-18))

    found[examined] = list(at.rows.for_each(effective, examined))
    return found


def _from_scores(surrogate: Surrogate, centring: Centring) -> Floats:
    """With no rows: the clusters in which a column is not all 0, or not all 1, if those are fewer.

    A cluster's score is zero in a column of zeros, and the intercept's in a column of ones.
    The information's diagonal tells rounding from a score.
    """
    found = np.full(centring.size, np.nan)
    sizes = np.sqrt(np.abs(surrogate.total.expected.diagonal()))[:, None] + 1e-300
    for grouping, own in surrogate.expansion.clusters[: len(CLUSTERS)]:
        centred = own.sums[:, surrogate.rows.layout.slot_of].T
        rounding = _ROUNDING * sizes * np.abs(centred / sizes).max()
        scores = centring.inverse().gradient(centred)
        of_ones = np.vstack([scores[:1], scores[1:] - scores[0]])
        for gaps in () if grouping.shared else (scores, of_ones):
            # At the estimate, the score of a column that lies in one cluster is zero there too.
            found = np.fmin(found, np.maximum((np.abs(gaps) > rounding).sum(axis=1), 1))
    return found
