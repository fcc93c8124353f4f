"""The pilot rows on the master, each weighted by 1 / its chance, and their fit."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pilotglm.estimation.pooling import PooledPilot
from pilotglm.estimation.submodel import Submodel
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.newton import maximise, newton_step
from pilotglm_common.kernel.sums import Block, Packing, Sums, Wanted
from pilotglm_common.model.design import Design
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import dependence
from pilotglm_common.numerics.parallel import in_order

_BLOCK_ROWS, _BLOCK_VALUES = 1 << 15, 1 << 19
_BLOCKS_UNDER_WAY = 4


class PilotRows:
    """The workers' kernel over the pilot. Per-row arrays are in the pilot's order."""

    def __init__(
        self, family: Family, design: Design, pooled: PooledPilot, pool: Executor | None
    ) -> None:
        self.family, self.layout, self.pooled = family, Layout(design), pooled
        step = max(min(_BLOCK_ROWS, _BLOCK_VALUES // max(len(design.terms), 1)), 1024)
        step = max(step, self.layout.packed_size // 16)  # each block zeroes its own sums
        self._spans = [slice(i, i + step) for i in range(0, pooled.pilot.rows, step)]
        self._blocks = [
            Block(family, self.layout, pooled.pilot.take(span), 1 / pooled.chances[span])
            for span in self._spans
        ]
        self._pool = pool if len(self._blocks) > 1 else None

    def sums(self, point: Floats, wanted: Wanted) -> Sums:
        packing = Packing(self.layout, wanted)
        packed = self._total(
            packing.size, lambda block, _, out: block.add_sums(point, packing, out)
        )
        return packing.unpack(packed)

    def each(self, function: Callable[[Block], Floats]) -> Floats:
        tasks = (functools.partial(function, block) for block in self._blocks)
        return np.concatenate(list(in_order(tasks, self._pool, _BLOCKS_UNDER_WAY)))

    def times(self, direction: Floats) -> Floats:
        slots = self.layout.to_slots(direction)
        return self.each(lambda block: block.matrix.times(slots))

    def project(self, values: Floats) -> Floats:
        slots = self._total(
            self.layout.slots,
            lambda block, rows, out: block.matrix.add_projection(values[rows], out),
        )
        return slots[self.layout.slot_of]

    def gram(self, weights: Floats) -> Floats:
        size = self.layout.packed_size
        packed = self._total(
            size, lambda block, rows, out: block.matrix.add_gram(weights[rows], out)
        )
        return self.layout.unpack(packed)

    @functools.cached_property
    def y(self) -> Floats:
        return np.concatenate([block.y for block in self._blocks])

    @functools.cached_property
    def weights(self) -> Floats:
        """The prior weights over the chances."""
        return np.concatenate([b.weights for b in self._blocks if b.weights is not None])

    def _total(self, size: int, add: Callable[[Block, slice, Floats], None]) -> Floats:
        def part(block: Block, rows: slice) -> Floats:
            add(block, rows, out := np.zeros(size))
            return out

        tasks = (
            functools.partial(part, *pair) for pair in zip(self._blocks, self._spans, strict=True)
        )
        with np.errstate(all="ignore"):
            return functools.reduce(np.add, in_order(tasks, self._pool, _BLOCKS_UNDER_WAY))


@dataclass(frozen=True, eq=False)
class PilotFit:
    """Only a point of expansion: it exists even if the pilot is separated or short of rank."""

    submodel: Submodel
    rows: PilotRows
    unseen: Indices  # columns that the pilot cannot tell from earlier ones; left at zero
    level: Floats  # the point nearest to a constant mean, which is valid if any is
    level_deviance: float
    estimate: Floats
    deviance: float  # infinite if no valid point was found

    @property
    def is_perfect(self) -> bool:
        """Whether the pilot is completely separated."""
        edges = self.rows.family.distribution.support.edges
        return len(edges) == 2 and self.deviance < 1e-6 * self.level_deviance

    @property
    def space(self) -> Subspace:
        return self.submodel.space.holding(self.unseen, self.estimate)


def fit_pilot(submodel: Submodel, rows: PilotRows, iterate: bool = True) -> PilotFit:
    """Without `iterate`, the estimate is `level`."""
    space, wanted = submodel.space, Wanted.information(rows.family)
    gram = rows.gram(np.ones(len(rows.y)))
    unseen = space.free[dependence(space.matrix(gram)).columns]
    space = space.holding(unseen, space.origin)
    starts = _starts(rows, space, gram) or [(math.inf, space.origin)]
    deviance, level = starts[0]
    if not iterate:
        return PilotFit(submodel, rows, unseen, level, deviance, level, deviance)
    start = min(starts, key=lambda pair: pair[0])[1]
    best = maximise(
        lambda b: rows.sums(b, wanted),
        space,
        start,
        rows.pooled.census.rows,
        bounded=rows.family.is_bounded,
    )
    return PilotFit(submodel, rows, unseen, level, deviance, best.point, best.deviance)


def _starts(rows: PilotRows, space: Subspace, gram: Floats) -> list[tuple[float, Floats]]:
    """Valid least-squares fits, with their deviances, to a constant and to a shrunken response."""
    mean = np.full(1, rows.weights @ rows.y / rows.weights.sum())
    fixed = rows.each(lambda block: block.eta(space.origin))
    with np.errstate(all="ignore"):
        constant, shrunken = rows.family.link.eta(mean), rows.family.link.eta((rows.y + mean) / 2)
    # Where cancelling the offset would cross the link's bound, a constant can clear it instead.
    low, high = rows.family.eta_range
    clearing = constant[0] - (fixed.min() if low == 0 else fixed.max())
    if math.isfinite(high - low):
        clearing = (low + high - fixed.min() - fixed.max()) / 2
    found: list[tuple[float, Floats]] = []
    for target in (constant - fixed, np.full(len(fixed), clearing), shrunken - fixed):
        if not np.isfinite(target).all() or (found and (target == target[0]).all()):
            continue
        step = newton_step(space, rows.project(target), gram)
        point = space.origin if step is None else space.origin + step
        if math.isfinite(deviance := rows.sums(point, Wanted.NONE).deviance):
            found.append((deviance, point))
    return found
