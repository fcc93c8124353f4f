"""Where robust or clustered errors are not to be trusted."""

import math
from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.covariance import Errors
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.sandwich.fixed_effects import Incidental, incidental
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Mask

_ENOUGH_CLUSTERS = 50
# With fewer effective clusters than this, tests reject markedly too often.
_ENOUGH_EFFECTIVE, _ALONE = 8, 1.5
_MOST_SHRINKAGE = 0.05  # of the errors, for want of the correction n / (n - k)


def fixed_effects_of(setup: Setup, outcome: Outcome) -> Incidental:
    if (errors := outcome.sandwich) is None:
        return Incidental((), np.zeros(setup.design.size, bool))
    invalid = errors.none | errors.tiny | _rests_on_few(setup, errors)
    return incidental(setup, invalid | ~np.isnan(errors.effective), invalid)


def sandwich_warnings(setup: Setup, outcome: Outcome, judged: Mask) -> Iterator[Notice]:
    """`judged` are the coefficients that have an estimate, and are no fixed effects."""
    options, counts = setup.options, setup.cluster_counts
    is_jackknife = options.cov == "jackknife"
    has_jackknife = (
        not is_jackknife
        and options.sampling != "none"
        and not setup.family.has_risk_sets
        and not (setup.shaping or setup.design.absorbed)
    )
    for name, count in zip(options.cluster, counts, strict=False):
        if count < _ENOUGH_CLUSTERS and not is_jackknife:
            yield Notice(
                "few-clusters",
                f"{name!r} has only {count} clusters. With under {_ENOUGH_CLUSTERS}, clustered "
                "errors tend to be too small, and tests reject too often."
                + " --cov jackknife is safer."
                * has_jackknife,
            )
    yield from _small_sample(setup, outcome)
    if (errors := outcome.sandwich) is None:
        return

    def named(which: Mask) -> str:
        return listed([setup.design.names[j] for j in np.flatnonzero(which)], 5)

    if (none := judged & errors.none).any():
        cause = "is negative or as good as zero. That can happen with two columns of few clusters"
        if is_jackknife:
            cause = "is not defined, as when one cluster alone gives the estimate"
        message = f"The clustered variance of {named(none)} {cause}. There is no standard error."
        yield Notice("no-variance", message)
    few = judged & _rests_on_few(setup, errors) & ~none & (not is_jackknife)
    if (tiny := judged & errors.tiny & ~(none | few)).any():
        rough = "" if outcome.exact else " They and those estimates may also be inexact."
        yield Notice(
            "tiny-errors",
            f"The clustered standard errors of {named(tiny)} are under 1% of the model's. That "
            "happens for the effect of a cluster itself, whose own noise they leave out. Do not "
            f"use them for tests.{rough}",
        )
    unit, is_alone = "cluster" if options.cluster else "row", errors.effective < _ALONE
    remedy = "Use --cov jackknife" if options.cluster and has_jackknife else "Do not rely on it"
    for which, amount, advice in (
        (few & is_alone, f"one {unit}", "No robust error is valid for it"),
        (few & ~is_alone, f"fewer than {_ENOUGH_EFFECTIVE} {unit}s", remedy),
    ):
        if which.any():
            yield Notice(
                "few-effective-clusters",
                f"In effect, the estimate of {named(which)} rests on {amount}, so its standard "
                f"error may be far too small. {advice}.",
            )


def _rests_on_few(setup: Setup, errors: Errors) -> Mask:
    """Beyond what the number of clusters, or rows, already says."""
    units = min(setup.cluster_counts, default=setup.census.observations)
    return errors.effective < max(min(_ENOUGH_EFFECTIVE, units / 3), _ALONE)


def _small_sample(setup: Setup, outcome: Outcome) -> Iterator[Notice]:
    """Effects within clusters cost the clusters' scores no degrees of freedom."""
    design, rows = setup.design, setup.census.observations
    if not setup.options.sandwich or setup.options.cov in ("HC1", "jackknife"):
        return
    counted = np.ones(design.size, bool)
    counted[outcome.aliased.columns] = False
    if setup.options.cluster:
        counted &= ~fixed_effects_of(setup, outcome).columns
    size = int(counted.sum())
    if setup.elimination and not setup.options.cluster:
        size -= setup.uncounted
    if (shrinkage := 1 - math.sqrt(1 - size / rows)) > _MOST_SHRINKAGE:
        yield Notice(
            "small-sample",
            f"With {size:,} coefficients for {rows:,} rows, these standard errors are about "
            f"{shrinkage:.0%} too small. --cov HC1 corrects for that.",
        )
