"""What the sampled rows show at an estimate, beyond its errors."""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance

_SHARE, _ROWS = 0.05, 50  # of Pearson's statistic; and as much as so many average rows
_CLEAR = 9  # a squared z, to which each coefficient of a mixture's share adds 2


class RowChecks(NamedTuple):
    second_sample_rows: int
    shard_residuals: Floats  # each shard's sum of y - mu
    far_out: bool  # whether some linear predictor is beyond `LOG_RANGE`
    # The share of Pearson's statistic in a row that may give the likelihood other maxima, or zero.
    extreme_share: float
    # Shards whose workers, of the first release, summed rows beyond `LOG_RANGE` as if at its end.
    stopped: list[str]
    is_faint: bool = False  # whether the extra zeros are too few to be sure that there are any


def check_rows_at(setup: Setup, at: Remainders, counted: Surrogate) -> RowChecks:
    """The second sample that is reported is that of the `counted` surrogate."""
    second, spans = counted.expansion.second, zip(setup.shards, at.rows.sample.shards, strict=True)
    drawn = 0 if second is None else int(second.of_shards(second.guided).sum())
    if not setup.family.is_glm:  # the rest is about a GLM's mean
        return RowChecks(drawn, np.full(len(setup.shards), np.nan), False, 0.0, [])
    is_far = (np.abs(at.before.eta) > LOG_RANGE) & setup.family.is_log_linear
    return RowChecks(
        drawn,
        _shard_residuals(at),
        bool(np.abs(at.after.eta).max(initial=0) > LOG_RANGE),
        _extreme_share(at),
        [shard.name for shard, span in spans if not shard.types and is_far[span].any()],
    )


def is_mixture_faint(at: Remainders, covariance: Covariance) -> bool:
    """Whether its rarer part is no clearer than one that a search over its terms finds in noise."""
    rows, family = at.rows, at.rows.family
    if not isinstance(family, Likelihood) or not rows.sample.rows:
        return False
    if (found := family.latent_share(at.after.eta)) is None:
        return False
    total, gradient = float(rows.weights @ found[0]), rows.project(rows.weights * found[1])
    clear = _CLEAR + 2 * np.count_nonzero(gradient)
    unit = rows.census.weight / rows.census.rows
    return bool(total < unit or total * total < clear * (gradient @ (covariance @ gradient)))


def _shard_residuals(at: Remainders) -> Floats:
    """Each shard's sum is carried from the point of expansion by its own sampled rows."""
    rows, link = at.rows, at.rows.family.link
    if rows.family.is_canonical and not link.is_power:  # the scores are the residuals
        change = at.before.score - at.after.score
    else:
        before = link.mu(at.before.eta)
        if (apart := at.surrogate.apart) is not None:  # they have no residual in the sums
            before = np.where(apart, rows.y, before)
        change = rows.weights * (link.mu(at.after.eta) - before)
    moved = [change[span].sum() for span in rows.sample.shards]
    return np.asarray(at.surrogate.expansion.shard_residuals - moved)


def _extreme_share(at: Remainders) -> float:
    """A row that fits so badly that its likelihood is convex gains ever more from a move toward it.

    If it also holds much of the misfit, a fit that gives up other rows for it can be better.
    """
    rows, terms = at.rows, at.after
    if not (terms.observed < 0).any():
        return 0.0
    misfits = np.nan_to_num(np.square(terms.score) / terms.expected, posinf=0)
    convex = terms.observed < -1e-6 * (terms.expected + np.abs(terms.score))  # beyond rounding
    share = float((misfits * rows.one_of)[convex].max(initial=0) / misfits.sum())
    return share if share > max(_SHARE, _ROWS / rows.census.observations) else 0.0
