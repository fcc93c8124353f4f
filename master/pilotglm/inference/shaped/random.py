"""What a model with random effects reports: their spread, its likelihood, and the fixed errors."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.solvers.shapes import criterion_at
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm.estimation.solvers.variances import DIFFERENCE, Criterion, Trial
from pilotglm.formula.calls.groupings import group_name
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.summaries import RandomEffect
from pilotglm.inference.tolerances import (
    MOST_DISTANCE,
    MOST_DISTANCE_WITHOUT_ROWS,
    MOST_RELATIVE_ERROR,
)
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.distributions import Totals
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky, normal_draws
from pilotglm_common.numerics.low_rank import Covariance, covariance_among, dense, plus_products

ZERO = 1e-6  # a variance, beside the sampling variance of an average level's own mean
_PERFECT = 1e-5  # the share of an effect's variance that the others of its set leave unexplained
_FEW_GROUPS = 10
_NUDGE = 0.01  # standard errors
_MOST_DIFFERENCED = 200  # fixed coefficients


class Mixed(NamedTuple):
    effects: tuple[RandomEffect, ...]
    covariance: Covariance  # of all the centred coefficients, and right for the fixed ones
    log_likelihood: float
    parameters: int  # that the AIC counts, besides any dispersion
    distance: float  # the fixed coefficients' likely error from a sampled or unknown determinant
    roughness: float  # the same for their standard errors, as a share
    notices: list[Notice]


def mixed_findings(estimate: Estimate) -> Mixed:
    setup, solution = estimate.setup, estimate.solution
    quadratic, shape = solution.quadratic(), solution.submodel.shape
    (criterion := criterion_at(setup, quadratic, shape)).with_slope(shape.covariances)
    trial = criterion.tried(shape.covariances)
    variances = trial.factor.inverse().diagonal()
    covariance, distance, roughness = estimate.covariance, 0.0, 0.0
    if not setup.family.is_quadratic:
        found, rows = None, solution.surrogate.rows
        with contextlib.suppress(DataError):  # a poor sample's information may not be positive
            found = _by_curvature(estimate, criterion, trial)
        covariance = covariance if found is None else found
        if found is not None and (drawn := np.count_nonzero(rows.chances < 1)):
            changes = (found.diagonal() / estimate.covariance.diagonal())[criterion.fixed] - 1
            roughness = float(np.abs(changes).max(initial=0)) / math.sqrt(drawn)
        if found is None or not setup.pilot.rows:  # the curvature matters as the effects are vague
            intercepts = (x.columns[:, 0] for x in criterion.random if x.names[0] == "Intercept")
            roughness = sum(float(variances[criterion.places[x]].mean()) for x in intercepts) / 8
        distance = _from_determinant(estimate, criterion, trial)
    effects = tuple(_effects(estimate, criterion, variances))
    return Mixed(
        effects,
        covariance,
        _log_likelihood(estimate, criterion, trial),
        sum(1 + len(each.correlations) for each in effects),
        distance,
        roughness,
        [*_notices(estimate, criterion, effects), *_if_rough(estimate, distance, roughness)],
    )


def _effects(estimate: Estimate, criterion: Criterion, variances: Floats) -> Iterator[RandomEffect]:
    design, scale = estimate.setup.design, estimate.dispersion
    every = criterion.random, criterion.roots, estimate.solution.submodel.shape.covariances
    for (label, names, columns), root, covariance in zip(*every, strict=True):
        levels = tuple(design.name_of(label, each) for each in design.levels[label])
        varies = covariance.diagonal() * np.sum(root * root, axis=1) > ZERO
        spreads, used = (
            np.sqrt(covariance.diagonal()),
            (1 - estimate.shrinkage[columns]).sum(axis=0),
        )
        for k in np.flatnonzero(varies & (np.abs(used) < 1e-8)).tolist():
            raise DataError(
                f"The fixed terms already give each level of {group_name(label)} its own "
                f"{names[k]}, so that random effect has no variance to estimate. Drop one of them."
            )
        for k, (name, own) in enumerate(zip(names, columns.T, strict=True)):
            ratios = (covariance[k] / spreads / spreads[k]).clip(-1, 1).tolist()
            yield RandomEffect(
                group_name(label),
                name,
                float(spreads[k] * math.sqrt(scale) * varies[k]),
                tuple(ratios[j] if varies[j] and varies[k] else None for j in range(k)),
                levels,
                tuple((estimate.point[own] * varies[k] + 0.0).tolist()),
                tuple((np.sqrt(scale * variances[criterion.places[own]]) * varies[k]).tolist()),
            )


def _notices(
    estimate: Estimate, criterion: Criterion, effects: tuple[RandomEffect, ...]
) -> Iterator[Notice]:
    causes = [f"the variance of {x.term} by {x.group} is zero" for x in effects if not x.std_dev]
    for terms, covariance in zip(
        criterion.random, estimate.solution.submodel.shape.covariances, strict=True
    ):
        root = np.linalg.cholesky(covariance)
        if not causes and (root.diagonal() ** 2 < _PERFECT * covariance.diagonal()).any():
            causes.append(f"the effects of {group_name(terms.label)} are perfectly correlated")
    yield from on_boundary(causes)
    if few := list(dict.fromkeys(x.group for x in effects if len(x.levels) < _FEW_GROUPS)):
        yield Notice(
            "few-groups",
            f"There are under {_FEW_GROUPS} levels of {listed(few, 4)}, so the variance is rough, "
            "and the intervals for terms that differ between those levels are too narrow.",
        )


def on_boundary(causes: list[str]) -> Iterator[Notice]:
    if causes:
        yield Notice(
            "singular-fit",
            f"The estimate lies on a boundary, since {listed(causes, 4)}. A model with fewer "
            "random effects fits as well.",
        )


def _if_rough(estimate: Estimate, distance: float, roughness: float) -> Iterator[Notice]:
    has_rows = bool(estimate.setup.pilot.rows)
    limit = MOST_DISTANCE / 2 if has_rows else MOST_DISTANCE_WITHOUT_ROWS
    if not (distance <= limit and 2 * roughness <= MOST_RELATIVE_ERROR):
        yield Notice(
            "rough-laplace",
            "The sums do not give all of Laplace's approximation, so the estimates may be "
            f"{distance:.2g} standard errors off, and those errors {2 * roughness:.0%}. More "
            f"rounds would not mend that{', but a larger --pilot-size would' * has_rows}.",
        )


def _log_likelihood(estimate: Estimate, criterion: Criterion, trial: Trial) -> float:
    """REML's, or Laplace's. Under REML, a smooth's penalised columns count as random effects."""
    setup, sums = estimate.setup, criterion.quadratic.sums
    census, family, deviance = setup.census, setup.family, sums.deviance + trial.excess
    totals = Totals(census.observations, census.weight, census.constant)
    factor = cholesky(trial.information, (0, 1e-13, 1e-10, 1e-6))
    assert factor is not None and setup.shaping is not None
    deviance -= float(trial.score @ factor.solve(trial.score)) * family.is_quadratic
    found = family.log_likelihood(deviance, totals) - trial.determinants / 2
    if not (family.is_quadratic and math.isfinite(found)):
        return found
    smooth = estimate.solution.submodel.shape.strengths @ setup.shaping.roughness
    rows = census.observations
    freedom = rows - len(criterion.fixed) + np.count_nonzero(smooth)
    plain, restricted = (n * (1 + math.log(2 * math.pi * deviance / n)) for n in (rows, freedom))
    design = setup.design.without_groups()  # other contrasts change the determinant
    turned = np.linalg.slogdet(Centring.of_contrasts(design).coefficients(np.eye(design.size)))[1]
    of_fixed = factor.log_determinant - 2 * turned - np.log(smooth[smooth > 0]).sum()
    return float(found + (plain - restricted - of_fixed) / 2)


def _by_curvature(estimate: Estimate, criterion: Criterion, trial: Trial) -> Covariance | None:
    """From the criterion's second derivatives in the fixed coefficients and the covariances
    together, by differences of its gradient. None if there are too many, or it is no minimum."""
    setup, shape = estimate.setup, estimate.solution.submodel.shape
    point, _, space, surrogate = criterion.quadratic
    fixed, scale, start = (
        criterion.fixed,
        estimate.dispersion,
        criterion.parameters(shape.covariances),
    )
    if len(fixed) > _MOST_DIFFERENCED or (factor := cholesky(trial.information)) is None:
        return None
    assert surrogate is not None
    steps = _NUDGE * math.sqrt(scale) * factor.unwhiten(np.eye(len(fixed)))
    turns, still = _NUDGE * np.eye(len(start)), np.zeros(len(fixed))

    def gradient(step: Floats, turn: Floats | None) -> Floats:
        """Half of it, along the `steps`, and after a turn along the `turns` too."""
        covariances = shape.covariances if turn is None else criterion.covariances(start + turn)
        moved = point.copy()
        moved[fixed] += step
        moved[criterion.effects] += (
            trial if turn is None else criterion.tried(covariances)
        ).effects_moved(step)
        own = criterion_at(setup, Quadratic(moved, surrogate.sums(moved), space, surrogate), shape)
        own.roots = criterion.roots
        own.with_slope(covariances)
        found = own.tried(covariances)
        slopes = [*((found.tilt - found.score / scale) @ steps)]
        if turn is None:
            return np.array(slopes)
        for each in np.eye(len(start)) * DIFFERENCE:
            ends = (own.tried(own.covariances(start + turn + x)) for x in (each, -each))
            up, down = (x.excess / scale + x.determinants for x in ends)
            slopes.append((up - down) / (4 * DIFFERENCE) * _NUDGE)
        return np.array(slopes)

    base = gradient(still, 0 * start)
    plain = (
        np.array([gradient(each, None) for each in steps.T]).reshape(len(fixed), -1)
        - base[: len(fixed)]
    )
    turned = np.array([gradient(still, x) - gradient(still, -x) for x in turns]) / 2
    across, own = np.split(turned, [len(fixed)], axis=1)
    values, vectors = np.linalg.eigh(own + own.T)
    kept = values > 1e-2 * _NUDGE**2  # a correlation has no meaning beside a variance of zero
    lost = (vectors[:, kept] / np.sqrt(values[kept] / 2)).T @ across
    if (curvature := cholesky((plain + plain.T) / 2 - lost.T @ lost, (0,))) is None:
        return None
    change = curvature.solve(np.eye(len(fixed)))
    change = steps @ change @ steps.T - dense(covariance_among(estimate.covariance, fixed))
    units = np.linalg.norm(steps, axis=1)
    values, vectors = np.linalg.eigh(change / units / units[:, None])
    columns = np.zeros((len(point), len(fixed)))
    columns[fixed] = vectors * units[:, None]
    return plus_products(estimate.covariance, columns, values)


def _from_determinant(estimate: Estimate, criterion: Criterion, trial: Trial) -> float:
    """With no rows, a slope that the sums do not give exactly may be wholly wrong."""
    surrogate, (first, *others) = criterion.quadratic.surrogate, criterion.random
    assert surrogate is not None
    if not criterion.is_concave:
        return math.inf
    if surrogate.rows.sample.rows:
        draws = normal_draws(surrogate.rows.gram(np.square(criterion.slope.doubts)), 21)
        whitened = trial.factor.whiten(draws[criterion.effects])
        tilts = (draws[criterion.fixed] - trial.whitened[:, 2:].T @ whitened) / 2
    elif others or first.names != ["Intercept"]:
        tilts = trial.tilt[:, None]
    else:
        return 0.0
    factor = cholesky(trial.information)
    lengths = np.linalg.norm(factor.whiten(tilts), axis=0) if factor else [math.inf]
    return float(np.median(lengths)) * math.sqrt(estimate.dispersion)
