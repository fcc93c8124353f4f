"""The paper's rivals, which rest on shards' own fits and so on shards being alike.

Each ends with one more round, which measures its deviance and its distance from the MLE.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.starts.second_sample import Target
from pilotglm.fitting.rivals.pilot_only import pilot_fits
from pilotglm.fitting.schemes.sampled_requests import sampled_request
from pilotglm.fitting.workers import Workers, expand
from pilotglm.inference.accuracy import in_std_errors
from pilotglm.inference.assessment import assess
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.inference.tests import Comparison
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import LocalFit, LocalFitRequest, LocalProblem, Notice
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance

_ByShard = dict[int, tuple[LocalFit, ...]]  # a shard's fit under each submodel


def by_shard_fits(setup: Setup, workers: Workers) -> Outcome:
    """The one-shot average or CSL, with its distance from the corrected estimate."""
    fits, is_average = pilot_fits(setup), setup.options.method == "one-shot"
    filled = [k for k, shard in enumerate(setup.shards) if shard.census.rows]
    shards = filled if is_average else filled[:1]
    local, summed = _fit_shards(setup, workers, shards, fits[0], [_problem(x) for x in fits])
    if is_average:  # the plain average of the shards' own maximum likelihood estimates
        estimates = list(np.mean([[fit.estimate for fit in own] for own in local.values()], axis=0))
    else:
        estimates, local = _csl(setup, workers, fits, local)

    starts = _targets(fits, estimates)
    at_pilot, *at_rival = _expand(setup, workers, [Target(fits[0], fits[0].estimate), *starts])
    reference = SurrogateMaximum.of(fits[0], at_pilot)
    _require_identified(setup, local, reference.aliased.columns)
    corrected = conclude(assess(setup, reference, [], None), reference)

    full, *nulls = map(SurrogateMaximum.of, fits, at_rival)
    total, deviances = at_rival[0].total, [each.total.deviance for each in at_rival]
    dispersion = setup.family.dispersion(total.pearson, setup.census.rows - full.rank)
    covariance: Covariance = summed / len(local) ** 2
    # The one-shot test adds up the shards' own statistics, and their degrees of freedom.
    tested = np.sum([[fit.deviance for fit in own] for own in local.values()], axis=0).tolist()
    if not is_average:
        factor, tested = cholesky(reference.space.matrix(total.expected)), deviances
        covariance = reference.space.spread(factor.inverse()) if factor else summed * np.nan
    converged = np.all([[fit.converged for fit in own] for own in local.values()], axis=0)
    comparisons = []
    for k, null in enumerate(nulls, 1):
        df = len(local) * (full.rank - null.rank)
        comparisons.append(Comparison(deviances[k], tested[k] - tested[0], df, not converged[k]))
    gap = setup.centring.coefficients(starts[0].point - corrected.estimate)[:, None]
    std_errors = np.sqrt(np.maximum(setup.centring.variances(corrected.covariance), 0))
    distances = corrected.accuracy.distances + in_std_errors(gap, std_errors)
    return replace(
        corrected,
        estimate=starts[0].point,
        covariance=covariance * dispersion,
        dispersion=dispersion,
        deviance=total.deviance,
        comparisons=comparisons,
        accuracy=replace(corrected.accuracy, distances=distances, std_errors=0.0, dispersion=0.0),
        rows=corrected.rows._replace(shard_residuals=at_rival[0].shard_residuals),
        converged=True,
        exact=False,
        on_bound=None,
        notices=_unconverged(setup, local),
    )


def _csl(
    setup: Setup, workers: Workers, fits: Sequence[PilotFit], local: _ByShard
) -> tuple[list[Floats], _ByShard]:
    """Jordan, Lee and Yang: the first shard's likelihood, tilted to the global gradient."""
    ((k, own),) = local.items()
    name, share, tilted = setup.shards[k].name, setup.shards[k].census.rows / setup.census.rows, []
    starts = _targets(fits, [each.estimate for each in own])
    for fit, start, at in zip(fits, own, _expand(setup, workers, starts), strict=True):
        if not math.isfinite(at.total.deviance):
            raise DataError(
                f"The fit on {name} gives some rows of other shards no valid mean. Use --method "
                "corrected."
            )
        tilt = fit.submodel.embed(share * at.total.score - start.score[fit.submodel.columns])
        tilted.append(replace(_problem(fit), start=start.estimate, tilt=tilt))
    final, _ = _fit_shards(setup, workers, [k], fits[0], tilted)
    if not final[k][0].converged:
        raise DataError(
            f"The surrogate likelihood on {name} has no maximum: that shard is too unlike the "
            "others to stand for them. Use --method corrected."
        )
    return [(x if x.converged else y).estimate for x, y in zip(final[k], own, strict=True)], final


def _targets(fits: Sequence[PilotFit], estimates: Sequence[Floats]) -> list[Target]:
    return [Target(fit, b[fit.submodel.columns]) for fit, b in zip(fits, estimates, strict=True)]


def _expand(setup: Setup, workers: Workers, targets: list[Target]) -> list[Expansion]:
    """With no second sample to draw, the round's number does not matter."""
    return expand(workers, setup, sampled_request(setup, targets, (), is_drawn=False), 0)


def _problem(fit: PilotFit) -> LocalProblem:
    if fit.submodel.hypothesis.ties:
        raise UsageError(
            f"--method one-shot and csl cannot test the equation {fit.submodel.hypothesis.text!r}. "
            "Use the default method."
        )
    fixed, start = fit.submodel.hypothesis.fixed, fit.submodel.embed(fit.estimate)
    columns, values = np.array([*fixed], np.int64), np.array([*fixed.values()], np.float64)
    return LocalProblem(columns, values, start, tilt=np.zeros_like(start))


def _fit_shards(
    setup: Setup, workers: Workers, shards: list[int], fit: PilotFit, problems: list[LocalProblem]
) -> tuple[_ByShard, Floats]:
    """One round: each shard's fits, and the sum of their covariances. `fit` is the pilot's."""
    ask = partial(LocalFitRequest, design=setup.design, problems=tuple(problems))
    own = {k: setup.shards[k] for k in shards}
    requests = {k: ask(x.reading(setup.model), expect=x.fingerprint) for k, x in own.items()}
    local, covariance = {}, np.zeros((setup.design.size, setup.design.size))
    for k, reply in zip(shards, workers.fit_shards(requests), strict=True):
        local[k] = reply.fits
        covariance += reply.covariance
    _require_identified(setup, local, fit.unseen)
    return local, covariance


def _require_identified(setup: Setup, local: _ByShard, excused: Indices) -> None:
    """Columns aliased in all rows together are no shard's fault."""
    for k, own in local.items():
        if columns := sorted(set(own[0].unidentified).difference(excused)):
            raise DataError(
                f"The shard {setup.shards[k].name} cannot identify the model on its own: its rows "
                f"do not determine {listed([setup.design.names[j] for j in columns])}. Use "
                "--method corrected, which fits no shard alone."
            )


def _unconverged(setup: Setup, local: _ByShard) -> list[Notice]:
    names = [setup.shards[k].name for k, own in local.items() if not own[0].converged]
    message = (
        f"The fit on {listed(names)} alone has no finite maximum, so its estimate is where the "
        "search stopped. Use --method corrected, which fits no shard alone."
    )
    return [Notice("shard-not-converged", message)] if names else []
