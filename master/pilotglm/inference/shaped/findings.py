"""Effective degrees of freedom, each smooth's test, and the constraints that bind."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm.formula.hypotheses import Hypothesis
from pilotglm.formula.smooths import SmoothTerm
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.shaped.random import Mixed, mixed_findings
from pilotglm.inference.summaries import Constraint, SmoothFigures
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import among
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance, covariance_among, dense

_TOUCHING = 1e-6  # of a standard error
_FULL = 0.9  # of the basis's degrees of freedom, from which the penalty hardly acts
_FLAT = 1e-3  # degrees of freedom


class Shaped(NamedTuple):
    df: float  # the effective degrees of freedom of the whole model
    fixed_df: float  # less those of any random effects
    smooths: tuple[SmoothFigures, ...]
    constraints: tuple[Constraint, ...]
    is_smooth: Mask  # of each of the user's coefficients
    is_bound: Mask  # likewise: it is in a constraint that binds, and so has no ordinary error
    at_bounds: dict[int, float]  # the coefficients that a bound fixes, with no rounding
    tests: list[tuple[Hypothesis, int, int]]  # with its number of equations, and its freedom
    is_settled: bool
    mixed: Mixed | None

    def notices(self, smooths: list[SmoothTerm]) -> Iterator[Notice]:
        pairs = zip(self.smooths, smooths, strict=True)
        full = [
            f"{x.name} ({x.edf:.1f} of {x.basis_df})"
            for x, own in pairs
            if x.edf > _FULL * x.basis_df and not all(m.is_saturated for m in own.margins.values())
        ]
        if full:
            yield Notice(
                "small-basis",
                f"Nearly all the degrees of freedom that k allows are used by {listed(full, 5)}, "
                "so the curve may be too smooth. Double k, and see whether it changes.",
            )


def shaped_findings(estimate: Estimate) -> Shaped:
    setup, solution = estimate.setup, estimate.solution
    shaping, shape, size = setup.shaping, solution.submodel.shape, setup.design.size
    assert shaping is not None
    _require_identified(estimate)
    mixed = mixed_findings(estimate) if shaping.random else None
    covariance = mixed.covariance if mixed else estimate.covariance
    is_smooth, is_bound = np.zeros((2, size), bool)
    for each in shaping.smooths:
        is_smooth[each.columns] = True
    # A constraint that others imply touches its bound too.
    units = np.abs(shaping.normals) @ (
        np.sqrt(estimate.variances_alone) + _TOUCHING * np.abs(estimate.point)
    )
    slacks = (shaping.normals @ estimate.point - shaping.least) / units
    binds, at_bounds = dict[str, bool](), dict[int, float]()
    for (text, _, least, named), slack in zip(shaping.inequalities, slacks, strict=True):
        binds[text] = binds.get(text, False) or bool(slack < _TOUCHING)
        if slack < _TOUCHING:
            is_bound[list(named)] = True
            at_bounds |= {
                j: least / x + 0.0 for j, x in named.items() if len(named) == 1 and x == x
            }
    is_feasible = bool(slacks.min(initial=0) > -_TOUCHING)
    shares = 1 - estimate.shrinkage
    shares[solution.aliased.columns] = 0

    def counted(hypothesis: Hypothesis) -> tuple[Hypothesis, int, int]:
        fixed = np.setdiff1d(list(hypothesis.fixed), solution.aliased.columns).astype(np.int64)
        freedom = math.ceil(shares[fixed].sum() - _FLAT) + len(hypothesis.ties)
        return hypothesis, len(fixed) + len(hypothesis.ties), freedom

    return Shaped(
        estimate.df,
        float(shares[~shaping.is_random].sum()),
        tuple(_figures(estimate, each, covariance, shares, is_smooth) for each in shaping.smooths),
        tuple(map(Constraint, binds, binds.values())),
        is_smooth,
        is_bound,
        at_bounds if is_feasible else {},
        list(map(counted, [*setup.nulls[: setup.options.sandwich], *shaping.tests])),
        shape.is_settled and is_feasible,
        mixed,
    )


def _require_identified(estimate: Estimate) -> None:
    """Holding an aliased column at zero changes no fit, unless a constraint can feel it."""
    setup, aliased = estimate.setup, estimate.solution.aliased
    assert setup.shaping is not None
    normals, units = setup.shaping.normals, np.sqrt(estimate.variances_alone)
    moves = aliased.vectors / np.abs(aliased.vectors / units[:, None]).max(axis=0)
    felt = np.hstack([normals @ moves, (normals * units)[:, aliased.lone]])
    for k, j in np.argwhere(np.abs(felt) > 1e-6 * (np.abs(normals) @ units)[:, None])[:1]:
        raise DataError(
            f"The constraint {setup.shaping.inequalities[k].text!r} has no meaning, since "
            f"{setup.design.names[aliased.columns[j]]} is aliased. Drop the term that repeats "
            "another, or any level that has no rows."
        )


def _beside_the_others(estimate: Estimate, columns: Indices, is_smooth: Mask) -> Floats:
    """The rows' information on a smooth, less what the plain terms explain, such as its level."""
    solution = estimate.solution
    axes, total = np.zeros((len(is_smooth), len(columns))), solution.surrogate.total.expected
    axes[columns, np.arange(len(columns))] = 1
    assert estimate.setup.shaping is not None
    is_plain = ~(is_smooth | estimate.setup.shaping.is_random)
    products, plain = total @ axes, np.setdiff1d(np.flatnonzero(is_plain), solution.held)
    factor = cholesky(among(total, plain))
    explained = 0 if factor is None else products[plain].T @ factor.solve(products[plain])
    return np.asarray(products[columns] - explained)


def _figures(
    estimate: Estimate, smooth: SmoothTerm, covariance: Covariance, shares: Floats, is_smooth: Mask
) -> SmoothFigures:
    setup, solution, columns = estimate.setup, estimate.solution, smooth.columns
    shape, edf = solution.submodel.shape, float(shares[columns].sum())
    held = np.count_nonzero(shape.normals[:, columns].any(axis=1)) if len(shape.binding) else 0
    assert shape.ridge is not None
    shrunk = dense(covariance_among(estimate.bread, columns)) * shape.ridge.diagonal[columns]
    # This greater count allows for the penalty's bias, and is the rank of the test.
    rank = edf - held + np.trace(shrunk) - np.sum(shrunk * shrunk.T)
    figures = SmoothFigures(smooth.name, max(edf - held, 0), len(columns), None, None, None)
    if rank < _FLAT or not estimate.dispersion > 0:
        return figures
    information = _beside_the_others(estimate, columns, is_smooth)
    own = dense(covariance_among(covariance, columns)) * estimate.inflation
    statistic, weights = _wood(estimate.point[columns], own, information, rank)
    if not len(weights) or len(weights) >= min(setup.cluster_counts, default=math.inf):
        return figures
    # Its law is a weighted sum of chi-squares, for which one with the same two moments stands.
    df, ratio = weights.sum() ** 2 / (weights @ weights), statistic / weights.sum()
    p_value = special("gammaincc")(df / 2, ratio * df / 2)
    if setup.family.has_dispersion:
        freedom = min(setup.cluster_counts, default=setup.census.observations - estimate.df + 1) - 1
        p_value = special("fdtrc")(df, freedom, ratio)
    return figures._replace(statistic=statistic, df=float(weights.sum()), p_value=float(p_value))


def _wood(
    point: Floats, covariance: Floats, information: Floats, rank: float
) -> tuple[float, Floats]:
    """Wood's (2013) statistic: the fitted curve's squared z in each of its `rank` most variable
    directions, the last of which counts in part. Also returns those weights."""
    values, vectors = np.linalg.eigh(information)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    values, vectors = np.linalg.eigh(root @ np.nan_to_num(covariance) @ root.T)
    weights = np.clip(max(rank, 1) - np.arange(len(values))[::-1], 0, 1)
    kept = (weights > _FLAT) & (values > 1e-12 * values[-1])
    squares = np.square(vectors.T @ (root @ point))[kept] / values[kept]
    return float(weights[kept] @ squares), weights[kept]
