"""From the last steps to an outcome. With no rows, each error is judged by the step's own size."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pilotglm.estimation.setup.cluster_buckets import cluster_counts
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.estimation.solvers.step import NewtonStep
from pilotglm.fitting.schemes.line_search import Track
from pilotglm.fitting.schemes.theta_nodes import ThetaSteps
from pilotglm.inference.accuracy import Accuracy, in_std_errors
from pilotglm.inference.covariance import Errors
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.sandwich.effective_clusters import from_scores
from pilotglm.inference.step_clustered import clustered_covariance
from pilotglm.inference.tests import Comparison
from pilotglm.inference.tolerances import EXACT_SHARE, most_test_error
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.messages import Notice
from pilotglm_common.model.families import Family
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.linalg import Cholesky, cholesky
from pilotglm_common.numerics.low_rank import Covariance, sandwich

# Set against exact fits, by `python -m benchmarks.honesty`.
_SPREAD = np.geomspace(1 / 4, 4, 21)  # of the true distance about the likely one
_TYPICAL, _UNSEEN, _CORRECTED = 0.5, 0.5, 0.3


class Conclusion:
    def __init__(self, setup: Setup, tracks: Sequence[Track], theta: ThetaSteps) -> None:
        self._setup, self._tracks, self._theta = setup, tracks, theta

    def unsettled(self) -> list[Track]:
        """Those for which another round could change what is reported."""
        model, *nulls = self._tracks
        if model.best is None or self._factor is None:
            return list(self._tracks)
        wanting = [not self._accuracy.is_exact, *(not self._is_settled(each) for each in nulls)]
        if self._theta.nodes:
            wanting = [any(wanting)] * len(wanting)
        return [track for track, wants in zip(self._tracks, wanting, strict=True) if wants]

    def outcome(self) -> Outcome:
        model, *nulls = self._tracks
        if model.best is None or model.first is None or self._factor is None:
            family = self._setup.model.family
            cause = f"gives some row no valid mean under the {family.link_name} link"
            cause = cause if model.best is None else "has a singular information"
            raise DataError(
                f"Every point so far {cause}. Allow more rounds (--max-rounds 25), add an "
                "intercept, or choose another --link."
            )
        step, errors, accuracy = model.best, self._errors, self._accuracy
        setup = self._setup
        effective = from_scores(
            step.expansion.clusters,
            Layout(setup.design),
            step.sums.expected.diagonal(),
            setup.centring,
        )
        return Outcome(
            estimate=step.point if self._is_blocked else step.estimate,
            covariance=self._covariance,
            dispersion=self._dispersion,
            deviance=step.sums.deviance if self._is_blocked else step.deviance,
            notices=[_at_bound(self._setup.model.family)] if self._is_blocked else [],
            comparisons=[self._compared(each) for each in nulls],
            aliased=model.aliased,
            separation=Separation(step.separated),
            accuracy=accuracy,
            shard_residuals=step.expansion.shard_residuals,
            smallest_pivot=self._factor.smallest_pivot,
            pilot=model.first.point,
            one_step=model.first.point + model.first.newton,
            exact=not (self.unsettled() or accuracy.buckets),
            far_out=bool(len(step.separated.columns)) and np.abs(step.point).max() > LOG_RANGE / 2,
            theta=self._theta.found,
            sandwich=errors._replace(effective=effective) if setup.options.sandwich else None,
        )

    @property
    def _step(self) -> NewtonStep:
        assert self._tracks[0].best is not None
        return self._tracks[0].best

    @property
    def _is_blocked(self) -> bool:
        """The step would most likely cross the bound again, so it is not taken."""
        return self._tracks[0].is_blocked

    @cached_property
    def _factor(self) -> Cholesky | None:
        return cholesky(self._step.space.matrix(self._step.sums.expected))

    @cached_property
    def _bread(self) -> Covariance:
        assert self._factor is not None
        return self._step.space.spread(self._factor.inverse())

    @cached_property
    @np.errstate(all="ignore")
    def _drift(self) -> float:
        """The relative change in Pearson's statistic over the step, to first order."""
        step, sums = self._step, self._step.sums
        if not (len(sums.pearson_slope) and sums.pearson > 0):
            return 0.0
        change = sums.pearson_slope @ (step.estimate - step.point) + step.length**2
        return float(np.nan_to_num(change / sums.pearson, nan=math.inf))

    @cached_property
    def _dispersion(self) -> float:
        step, setup = self._step, self._setup
        if not setup.model.family.has_dispersion:
            return 1.0
        freedom = setup.pooled.census.rows - _rank(self._tracks[0])
        pearson = step.sums.pearson - (step.sums.deviance - step.deviance)
        if len(step.sums.pearson_slope):
            pearson = step.sums.pearson * math.exp(np.clip(self._drift, -1, 1))
        return max(pearson, 0.0) / freedom if freedom else math.nan

    @cached_property
    def _covariance(self) -> Covariance:
        step, options = self._step, self._setup.options
        if step.expansion.clusters or len(step.sums.scored):
            return clustered_covariance(step, self._bread)
        return (
            sandwich(self._bread, step.sums.meat)
            if options.robust
            else self._bread * self._dispersion
        )

    @cached_property
    def _errors(self) -> Errors:
        plain = self._bread * self._dispersion if self._setup.options.cluster else None
        return Errors.of(self._setup.centring, self._covariance, plain)

    @cached_property
    @np.errstate(all="ignore")
    def _accuracy(self) -> Accuracy:
        step, setup, theta = self._step, self._setup, self._theta.found
        family, centring, change = setup.model.family, setup.centring, step.change
        anywhere = _missed(step) * step.length * np.sqrt(np.abs(centring.variances(self._bread)))
        likely = np.hypot(anywhere, _CORRECTED * centring.coefficients(step.correction))
        if self._is_blocked:
            gain = abs(float(step.sums.score @ step.newton))
            likely = np.sqrt(gain * np.abs(centring.variances(self._bread)))
        likely = np.where(np.isnan(likely), np.inf, likely)
        distances = in_std_errors(np.outer(likely, _SPREAD), self._errors.judged)

        information = max(change)
        free = family.has_dispersion and not family.is_quadratic
        dispersion = (abs(self._drift) / 2 + max(change.typical, change.unseen) / 4) * free
        variances, buckets = math.hypot(information, dispersion), 0.0
        if setup.options.sandwich:
            # The scores move too, by the step's share of their own size.
            counts = cluster_counts(setup.pooled.census) or [setup.pooled.census.rows]
            noise = (
                float(
                    np.max(
                        in_std_errors(
                            centring.coefficients(step.newton)[:, None], self._errors.judged
                        )
                        ** 2,
                        initial=0,
                    )
                )
                ** 0.5
            )
            variances = 2 * information + 2 * noise / math.sqrt(min(counts))
            shared = [2 / by.most for by, _ in step.expansion.clusters if by.shared]
            buckets = math.sqrt(sum(shared)) / 2
            if setup.options.cluster and not (step.expansion.clusters or len(step.sums.scored)):
                variances = math.inf  # they were summed at another of the round's points
        return Accuracy(
            distances,
            max(variances / 2, theta.rough if theta else 0),
            dispersion,
            theta=theta.error if theta else math.inf if self._theta.nodes else 0.0,
            buckets=buckets,
        )

    def _compared(self, null: Track) -> Comparison:
        df, full = _rank(self._tracks[0]) - _rank(null), self._step
        if null.best is None:
            return Comparison(math.inf, math.inf, df)
        error = math.hypot(
            *(_missed(x) * x.length**2 if x.length else 0 for x in (full, null.best))
        )
        return Comparison(
            null.best.deviance, null.best.deviance - full.deviance, df, null.best.is_stuck, error
        )

    def _is_settled(self, null: Track) -> bool:
        if null.best is None:  # every point that is known to be worth trying has been
            return null.rounds > 1
        error, unit = _missed(null.best) * null.best.length**2, self._dispersion
        statistic = self._compared(null).excess / unit if unit > 0 else math.inf
        return bool(2 * error <= EXACT_SHARE * most_test_error(statistic) * unit) or not unit > 0


def _at_bound(family: Family) -> Notice:
    other = family.unbounded_link
    return Notice(
        "boundary",
        f"Newton's step crosses the bound of the {family.link_name} link, so the best valid point "
        f"is shown. If the maximum lies on the bound, no rounds without rows will reach it. The "
        f"{other} link has no bound.",
    )


def _missed(step: NewtonStep) -> float:
    """The share of its length by which it is likely to miss the maximum."""
    return math.hypot(_TYPICAL * step.change.typical, _UNSEEN * step.change.unseen)


def _rank(track: Track) -> int:
    return len(track.submodel.space.free) - len(track.aliased.columns)
