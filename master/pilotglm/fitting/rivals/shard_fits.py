"""The paper's rivals, which rest on shards' own fits and so on shards being alike.

Each ends with one more round, which measures its deviance and its distance from the MLE.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.inference.accuracy import in_std_errors
from pilotglm.inference.covariance import dispersion_of
from pilotglm.inference.judge import Judge
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.inference.tests import Comparison
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import LocalFit, LocalFitRequest, LocalProblem, Notice
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance


class _Rival(NamedTuple):
    estimates: list[Floats]  # one for each submodel, over the whole design
    local: dict[int, tuple[LocalFit, ...]]  # by shard
    covariance: Floats | None  # of an average, at unit dispersion


def conclude_from_rival(setup: Setup, fits: Sequence[PilotFit]) -> Outcome:
    if setup.options.robust:
        raise UsageError(f"--cov robust is not defined for --method {setup.options.method}.")
    rival = ESTIMATORS[setup.options.method](setup, fits)
    points = [(fit, b[fit.submodel.columns]) for fit, b in zip(fits, rival.estimates, strict=True)]
    at_pilot, *at_rival = setup.compute_derivatives([(fits[0], fits[0].estimate), *points])
    reference = Surrogate(fits[0], at_pilot)
    _require_identified(setup, rival.local, reference.aliased.columns.tolist())
    corrected = conclude(Judge(setup), reference, [reference])
    full, *nulls = [Surrogate(fit, each) for fit, each in zip(fits, at_rival, strict=True)]

    dispersion = dispersion_of(full, full.total)
    covariance: Covariance
    if rival.covariance is not None:
        # The one-shot test adds up the shards' own statistics, and their degrees of freedom.
        covariance, shards = rival.covariance, len(rival.local)
        summed = np.sum([[fit.deviance for fit in own] for own in rival.local.values()], axis=0)
        excesses = (summed[1:] - summed[0]).tolist()
    else:
        factor, shards = cholesky(reference.space.matrix(full.total.expected)), 1
        unknown = np.full((setup.design.size,) * 2, math.nan)
        covariance = unknown if factor is None else reference.space.spread(factor.inverse())
        excesses = [null.total.deviance - full.total.deviance for null in nulls]
    converged = np.all([[fit.converged for fit in own] for own in rival.local.values()], axis=0)
    gap = setup.centring.coefficients(full.point - corrected.estimate)[:, None]
    std_errors = np.sqrt(np.maximum(setup.centring.variances(corrected.covariance), 0))
    distances = corrected.accuracy.distances + in_std_errors(gap, std_errors)
    return replace(
        corrected,
        estimate=full.point,
        covariance=covariance * dispersion,
        dispersion=dispersion,
        deviance=full.total.deviance,
        comparisons=[
            Comparison(null.total.deviance, excess, shards * (full.rank - null.rank), not found)
            for null, excess, found in zip(nulls, excesses, converged[1:], strict=True)
        ],
        accuracy=replace(corrected.accuracy, distances=distances, std_errors=0.0, dispersion=0.0),
        shard_residuals=full.expansion.shard_residuals,
        converged=True,
        exact=False,
        on_bound=None,
        notices=_unconverged(setup, rival.local),
    )


def _one_shot(setup: Setup, fits: Sequence[PilotFit]) -> _Rival:
    """The plain average of the shards' own maximum likelihood estimates."""
    local, covariance = _fit_shards(setup, fits, _filled(setup), _problems(fits))
    estimates = np.mean([[fit.estimate for fit in own] for own in local.values()], axis=0)
    return _Rival(list(estimates), local, covariance / len(local) ** 2)


def _csl(setup: Setup, fits: Sequence[PilotFit]) -> _Rival:
    """Jordan, Lee and Yang: the first shard's likelihood, tilted to the global gradient."""
    first, problems = _filled(setup)[0], _problems(fits)
    own = _fit_shards(setup, fits, [first], problems)[0][first]
    points = [
        (fit, each.estimate[fit.submodel.columns]) for fit, each in zip(fits, own, strict=True)
    ]
    share = setup.pooled.shards[first].census.rows / setup.pooled.census.rows
    name, tilted = setup.pooled.shards[first].name, []
    expansions = setup.compute_derivatives(points)
    for fit, problem, local, expansion in zip(fits, problems, own, expansions, strict=True):
        if not math.isfinite(expansion.total.deviance):
            raise DataError(f"The fit on {name} gives other shards' rows no valid mean.")
        tilt = fit.submodel.embed(share * expansion.total.score - local.score[fit.submodel.columns])
        tilted.append(replace(problem, start=local.estimate, tilt=tilt))
    final, _ = _fit_shards(setup, fits, [first], tilted)
    if not final[first][0].converged:
        raise DataError(
            f"The surrogate likelihood on {name} has no maximum: that shard is too unlike the "
            "others to stand for them. Use --method corrected."
        )
    estimates = [
        (fit if fit.converged else start).estimate
        for fit, start in zip(final[first], own, strict=True)
    ]
    return _Rival(estimates, final, None)


ESTIMATORS: dict[str, Callable[[Setup, Sequence[PilotFit]], _Rival]] = {
    "one-shot": _one_shot,
    "csl": _csl,
}


def _filled(setup: Setup) -> list[int]:
    return [k for k, shard in enumerate(setup.pooled.shards) if shard.census.rows]


def _problems(fits: Sequence[PilotFit]) -> list[LocalProblem]:
    return [
        LocalProblem(
            np.array(list(fit.submodel.hypothesis.fixed), np.int64),
            np.array(list(fit.submodel.hypothesis.fixed.values()), np.float64),
            start=fit.submodel.embed(fit.estimate),
            tilt=np.zeros_like(fit.submodel.in_whole.origin),
        )
        for fit in fits
    ]


def _fit_shards(
    setup: Setup,
    fits: Sequence[PilotFit],
    shards: Sequence[int],
    problems: Sequence[LocalProblem],
) -> tuple[dict[int, tuple[LocalFit, ...]], Floats]:
    """One round: each shard's fits, and the sum of their covariances."""
    request = LocalFitRequest(setup.model, setup.design, tuple(problems))
    asked = {k: setup.pooled.shards[k] for k in shards}
    requests = {
        k: replace(request, model=x.reading(setup.model), expect=x.fingerprint)
        for k, x in asked.items()
    }
    local, covariance = {}, np.zeros((setup.design.size, setup.design.size))
    for k, reply in zip(shards, setup.cluster.fit_shards(requests), strict=True):
        local[k] = reply.fits
        covariance += reply.covariance
    _require_identified(setup, local, fits[0].unseen.tolist())
    return local, covariance


def _require_identified(
    setup: Setup, local: dict[int, tuple[LocalFit, ...]], excused: Iterable[int]
) -> None:
    """Columns aliased in all rows together are no shard's fault."""
    for k, own in local.items():
        if columns := sorted(set(own[0].unidentified).difference(excused)):
            raise DataError(
                f"The shard {setup.pooled.shards[k].name} cannot identify the model on its own: "
                f"its rows do not determine {listed([setup.design.names[j] for j in columns])}. "
                "Use --method corrected, which needs no shard to."
            )


def _unconverged(setup: Setup, local: dict[int, tuple[LocalFit, ...]]) -> list[Notice]:
    names = [setup.pooled.shards[k].name for k, own in local.items() if not own[0].converged]
    message = (
        f"The fit on {listed(names)} alone has no finite maximum, so its estimate is where the "
        "search stopped. Use --method corrected, which fits no shard alone."
    )
    return [Notice("shard-not-converged", message)] if names else []
