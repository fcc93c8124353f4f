"""Rough leverages of sampled rows, by the same probes that the workers use."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.probes import PROBES, Claiming, Probes
from pilotglm_common.kernel.sums import Block
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import Cholesky, cholesky
from pilotglm_common.numerics.parallel import in_order

# A row in a direction that the sample never saw gets a leverage of about one over the ridge.
_RIDGES = (1e-9, 1e-4)
_ALIKE = 2.0  # the most by which a shared leverage may fall short of a row's own
_INFORMED, _PLAIN = (1, 0, 0, 0, 0), (0, 0, 1, 0, 0)  # rates that make a claim a bare leverage


@dataclass(frozen=True, eq=False)
class Leverages:
    """Each sampled row's leverage, scaled to average about the number of coefficients."""

    rows: SampleRows
    directions: Floats  # both sets of probes

    @functools.cached_property
    def informed(self) -> Floats:
        """Under the expected information."""
        return _lengths(self.rows, self.directions, _INFORMED)

    @functools.cached_property
    def plain(self) -> Floats:
        """Under the prior weights alone."""
        return _lengths(self.rows, self.directions, _PLAIN)

    @classmethod
    def at(cls, rows: SampleRows, space: Subspace, point: Floats) -> "Leverages":
        return cls.under(rows, space, rows.at(point).expected)

    @classmethod
    def under(
        cls, rows: SampleRows, space: Subspace, information: Floats, like: "Leverages | None" = None
    ) -> "Leverages":
        """Others of the same columns give the plain ones; or both, if no row's is far above."""

        def directions(weights: Floats) -> Floats:
            factor = cholesky(space.matrix(rows.gram(weights / weights.sum())), _RIDGES)
            return (
                np.zeros((len(space.origin), PROBES)) if factor is None else probes(factor, space)
            )

        def plain() -> Floats:
            return like.directions[:, PROBES:] if like else directions(rows.weights)

        both = in_order([lambda: directions(information), plain], rows.pool, 2)
        found = cls(rows, np.hstack([*both]))
        return like if like and (found.informed <= _ALIKE * like.informed).all() else found

    def on(self, rows: SampleRows) -> "Leverages":
        """Those of other rows."""
        return self if rows is self.rows else Leverages(rows, self.directions)


def probes(factor: Cholesky, space: Subspace) -> Floats:
    """R such that |x'R|^2 is about x'Vx, for V the factor's inverse. In few columns it is exact."""
    return space.direction(factor.unwhiten(_axes(len(space.free))))


@functools.lru_cache(maxsize=1)
def _axes(size: int) -> Floats:
    axes = np.eye(size, PROBES)
    if size > PROBES:
        # With rows of equal length, it is exact along each axis, where a level's rows lie.
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((size, PROBES)))[0]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return axes


def leverages_under(rows: SampleRows, factor: Cholesky, space: Subspace) -> Floats:
    """About x'Vx, in each predictor."""
    own = probes(factor, space)
    if not (count := len(rows.layout.design.predictors)):
        return _under(rows, own)
    each = (rows.of_predictor(k) for k in range(count))
    return np.array([_under(x, own[at]) if len(at) else 0 * rows.chances for x, at in each])


def _under(rows: SampleRows, own: Floats) -> Floats:
    # Single precision needs lengths near 1, whatever the units of the information.
    unit = float(np.abs(rows.matrix_rows(np.zeros(1, np.int64)) @ own).max(initial=0)) or 1.0
    return _lengths(rows, np.hstack([own, own]) / unit, _INFORMED) * unit * unit


def _lengths(rows: SampleRows, directions: Floats, rates: Sequence[float]) -> Floats:
    own, found = Probes.of(rows.layout, directions, rates), np.zeros(rows.sample.rows)

    def add(block: Block, span: slice) -> None:
        halves = np.full(block.matrix.columns.rows, 0.5)  # for an influence of 1
        block.matrix.add_claims(Claiming(own, halves, halves, halves, None, found[span]))

    list(rows.over_blocks(add))
    return found
