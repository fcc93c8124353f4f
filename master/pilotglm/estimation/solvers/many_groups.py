"""Maximises the criterion of one random intercept of very many levels."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.laplace import (
    SMALLEST_VARIANCE,
    Curved,
    WholeLevels,
    corrections,
)
from pilotglm.estimation.solvers.variances import PERFECT
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Bordered
from pilotglm_common.numerics.linalg import cholesky, made_positive

# In rough standard errors. With rare events, the curvature holds only near where it was found.
_NUDGE, _SETTLED, _NEAR = 1e-3, 1e-6, 0.02
_STEPS, _CURVATURES = 12, 4


class GroupsMaximum(NamedTuple):
    point: Floats
    spread: float  # the effects' standard deviation
    dispersion: float
    covariance: Floats  # of the coefficients
    criterion: float  # as a deviance; under REML, with the residuals' variance profiled out
    deviance: float  # of the rows, given the effects
    effects: Floats
    variances: Floats  # of those, given the rows and the coefficients
    df: float  # the effects' share of the effective degrees of freedom
    converged: bool
    # What each random part of the sample adds: to the coefficients and the spread, and to the
    # coefficients' variances.
    by_part: tuple[Floats, Floats] | None = None


def rough_axes(sums: Curved, space: Subspace, x: Floats) -> Floats:
    """A column for each free coefficient and for the spread, each about a standard error long."""
    shares = 1 / (1 + sums.informations * x[-1] ** 2)
    between = sums.weights * sums.informations * shares
    information = space.matrix(sums.within + (sums.means.T * between) @ sums.means)
    factor = cholesky(information) or cholesky(made_positive(information))
    assert factor is not None
    axes = np.pad(space.direction(factor.unwhiten(np.eye(len(space.free)))), (0, 1))
    error = math.sqrt(2 / np.sum(sums.weights * np.square(sums.informations * shares)))
    axes[-1, -1] = error / (2 * abs(x[-1]) + math.sqrt(error))  # from that of its square
    return axes


def curved_maximum(
    sums: Curved,
    space: Subspace,
    start: Floats,
    settled: float,
    added: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """By quasi-Newton steps, with any totals that are `added` to those of the sums."""
    from scipy.optimize import minimize

    axes, first = rough_axes(sums, space, start), list[float]()

    def loss(steps: Floats) -> tuple[float, Floats]:
        totals = sums.value(x := start + axes @ steps).totals + (added(x) if added else 0)
        first.append(totals[0])
        return (
            (first[0] - totals[0], -totals[2:] @ axes)
            if np.isfinite(totals).all()
            else (1e300, steps)
        )

    found = minimize(
        loss, np.zeros(axes.shape[1]), jac=True, options={"gtol": settled, "maxiter": 100}
    )
    return np.asarray(start + axes @ found.x)


def by_laplace(
    sums: Curved,
    parts: Sequence[WholeLevels],
    space: Subspace,
    spread: float,
    pool: Executor | None,
) -> GroupsMaximum:
    """The curvature is found by differences of the gradient, and then serves Newton's steps."""
    x = curved_maximum(sums, space, np.append(sums.point, spread), 1.0)
    x = curved_maximum(
        sums,
        space,
        x,
        _NEAR / 4,
        lambda x: np.asarray(sum(own for own, _ in corrections(parts, x, 2, pool))),
    )
    axes = rough_axes(sums, space, x)

    def slopes(x: Floats, turns: int) -> Floats:
        """A line for the sums, and then one for each part."""
        lines = [sums.value(x).totals, *(own for own, _ in corrections(parts, x, turns, pool))]
        return np.asarray(np.array(lines)[:, 2:] @ axes)

    def curvatures(x: Floats) -> tuple[Floats, Floats]:
        now = slopes(x, 2)
        found = np.stack([now - slopes(x + _NUDGE * axis, 1) for axis in axes.T], axis=1) / _NUDGE
        return now, (found + found.swapaxes(1, 2)) / 2

    for _ in range(_CURVATURES):
        (now, bends), found_at = curvatures(x), x
        inverse, is_settled, moved = _inverse(bends.sum(axis=0)), False, np.zeros(axes.shape[1])
        for _ in range(_STEPS):
            moved += (step := inverse @ now.sum(axis=0))
            x = found_at + axes @ moved
            if is_settled := bool(np.abs(step).max() < _SETTLED ** (0.5 if parts else 1)):
                break
            now = slopes(x, 2)
        if is_settled := is_settled and bool(np.abs(moved).max() < _NEAR):
            break
    value, added = sums.value(x), corrections(parts, x, 2, pool)
    for each, (_, exact) in zip(parts, added, strict=True):
        value.effects[each.levels], value.variances[each.levels] = exact[-2:]
    totals, ways = np.array([value.totals, *(own for own, _ in added)]), axes @ inverse
    changes = -np.einsum("ji,kil,jl->kj", ways[:-1], bends[1:], ways[:-1])
    covariance, variance = (ways @ axes.T)[:-1, :-1], x[-1] ** 2 + SMALLEST_VARIANCE
    return GroupsMaximum(
        x[:-1],
        abs(x[-1]),
        1.0,
        covariance,
        -2 * totals[:, 0].sum(),
        totals[:, 1].sum(),
        value.effects,
        value.variances,
        _freedom(sums.means, value.variances / variance, covariance / variance),
        is_settled,
        (now[1:] @ ways.T, changes),
    )


def by_reml(sums: Sums, point: Floats, space: Subspace, rows: int) -> GroupsMaximum:
    """Of least squares, from its sums at that point and at effects of zero."""
    from scipy.optimize import minimize_scalar

    matrix, freedom = sums.observed, rows - len(space.free)
    assert isinstance(matrix, Bordered)
    score, scores = np.split(sums.score, [len(point)])

    def at(ratio: float) -> GroupsMaximum:
        """At that ratio of the effects' variance to the residuals'."""
        variances = ratio / (1 + ratio * matrix.own)
        weighted = matrix.side.T * variances
        factor = cholesky(space.matrix(matrix.corner - weighted @ matrix.side), (0, 1e-13, 1e-8))
        assert factor is not None
        step = space.direction(factor.solve(space.vector(own := score - weighted @ scores)))
        squares = float(sums.deviance - variances @ np.square(scores) - step @ own)
        if not squares > 1e-13 * sums.deviance:
            raise DataError(PERFECT)
        pulls = (scores - matrix.side @ step) / (1 + ratio * matrix.own)
        criterion = freedom * math.log(squares) + np.log1p(ratio * matrix.own).sum()
        scale, inverse = squares / freedom, np.asarray(space.spread(factor.inverse()))
        shares = 1 / (1 + ratio * matrix.own)
        return GroupsMaximum(
            point + step,
            math.sqrt(ratio * scale),
            scale,
            inverse * scale,
            criterion + factor.log_determinant,
            squares - ratio * float(pulls @ pulls),
            ratio * pulls,
            scale * variances,
            _freedom(matrix.side / matrix.own[:, None], shares, inverse / (ratio or math.inf)),
            True,
        )

    unit = 1 / matrix.own.mean()
    found = minimize_scalar(
        lambda x: at(unit * math.exp(x)).criterion, bounds=(-20, 25), options={"xatol": 1e-7}
    )
    return min(at(0.0), at(unit * math.exp(found.x)), key=lambda each: each.criterion)


def _freedom(means: Floats, shrinkage: Floats, relative: Floats) -> float:
    """From each effect's shrinkage, and the coefficients' covariance over the effects' variance."""
    ways = means * (1 - shrinkage)[:, None]
    return float(np.sum(1 - shrinkage) - np.sum((ways.T @ ways) * relative))


def _inverse(matrix: Floats) -> Floats:
    factor = cholesky(matrix) or cholesky(made_positive(matrix))
    assert factor is not None
    return np.asarray(factor.inverse())
