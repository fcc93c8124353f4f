"""Sampled rows on the master, each weighted by 1 / its chance: the pilot, or a second sample."""

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.kernel.rows import is_compiled, row_terms
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.kernel.sums import Block, Packing, Sums, Wanted
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import FREQUENCIES, WEIGHTS, Frame, stack
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.by_row import ByRow, RowMatrices, joined
from pilotglm_common.numerics.parallel import in_order

_BLOCK_ROWS, _BLOCK_VALUES = 1 << 15, 1 << 19  # for NumPy's temporaries to stay in cache
_LONGER_IF_COMPILED = 4
_BLOCKS_UNDER_WAY = 4
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows from every shard in turn, each with its chance of having been sampled."""

    frame: Frame
    chances: Floats
    shards: tuple[slice, ...]  # each one's rows
    guided: tuple[bool, ...]  # whether it drew them knowing the model, as no pilot is drawn

    @classmethod
    def of(cls, parts: Sequence[tuple[Frame, Floats]], guided: Sequence[bool]) -> "Sample":
        frames, chances = zip(*parts, strict=True)
        ends = np.cumsum([len(each) for each in chances]).tolist()
        spans = tuple(map(slice, [0, *ends], ends))
        return cls(stack(frames), np.concatenate(chances), spans, tuple(guided))

    @property
    def rows(self) -> int:
        return len(self.chances)

    def levels(self, design: Design, label: str) -> Indices:
        """Each row's place among the design's levels of a factor."""
        if not self.rows:
            return np.zeros(0, np.int64)
        coded, places = match_levels(design, self.frame, label)
        return places.astype(np.int64).take(coded.stored)

    def thinned(self, step: int) -> "Sample":
        """One row in so many."""
        ends = [-(-span.stop // step) for span in self.shards]
        frame = self.frame.take(np.arange(0, self.rows, step))
        spans = tuple(map(slice, [0, *ends], ends))
        return Sample(frame, self.chances[::step] / step, spans, self.guided)

    def is_all_of(self, census: Census) -> bool:
        return self.rows == census.rows and bool((self.chances == 1).all())

    def of_shards(self, chosen: Sequence[bool]) -> Mask:
        return np.repeat(chosen, [span.stop - span.start for span in self.shards])


class RowValues(NamedTuple):
    """Each row's linear predictor, score and information at one point.

    All but `eta` are multiplied by the prior weights over the chances.
    """

    eta: Floats
    score: Floats
    observed: ByRow
    expected: ByRow
    deviance: float


class Unsolved(NamedTuple):
    """About how wrong the sums are, for want of the exact values of eliminated effects."""

    score: Floats
    deviance: float
    information: float  # as a share of it
    meat: float  # likewise, which is wrong to first order but averages out over the levels


class SampleRows:
    """The workers' kernel over a sample, which may be empty. Arrays are in the sample's order."""

    def __init__(
        self, family: Family, design: Design, sample: Sample, census: Census, pool: Executor | None
    ) -> None:
        self.family, self.layout, self.sample = family, layout_of(design), sample
        self.census, self.chances, self.pool = census, sample.chances, pool
        self.is_whole = sample.is_all_of(census)
        self._alone: dict[tuple[Term, ...], SampleRows] = {}  # by a predictor's terms
        step = max(min(_BLOCK_ROWS, _BLOCK_VALUES // max(design.width, 1)), 1024)
        step *= _LONGER_IF_COMPILED if is_compiled(family) else 1
        step = max(step, self.layout.packed_size // 16)  # each block zeroes its own sums
        # An even number of equal blocks keeps two threads busy.
        if sample.rows > min(step, _BLOCK_ROWS) // 4:
            step = -(-sample.rows // (2 * -(-sample.rows // (2 * step))))
        self._spans = [slice(i, i + step) for i in range(0, sample.rows, step)]
        self._blocks = [
            Block(family, self.layout, sample.frame.take(span), 1 / sample.chances[span])
            for span in self._spans
        ]

    def on(self, sample: Sample) -> "SampleRows":
        return SampleRows(self.family, self.layout.design, sample, self.census, self.pool)

    def of_predictor(self, k: int) -> tuple["SampleRows", Indices]:
        """One predictor's model matrix, which has no likelihood; and its columns in the design."""
        design, columns = self.layout.design.of_predictor(k)
        if design.terms not in self._alone:
            own = SampleRows(self.family, design, self.sample, self.census, self.pool)
            self._alone[design.terms] = own
        return self._alone[design.terms], columns

    def at_theta(self, family: Family) -> "SampleRows":
        """The same rows under another theta, which needs no new encoding."""
        other = copy.copy(self)
        other.family, other._blocks = family, [copy.copy(block) for block in self._blocks]
        for block in other._blocks:
            block.family = family
        return other

    def sums(self, point: Floats, wanted: Wanted, apart: Mask | None = None) -> Sums:
        """Without the rows set `apart`."""
        packing = Packing(self.layout, wanted)

        def add(block: Block, rows: slice, out: Floats) -> None:
            if packing.slope is not None:
                block.add_slopes(point, packing, out)
            if apart is None:
                block.add_sums(point, packing, out)
            else:
                block.add_terms(block.terms(point, apart[rows]), packing, out)

        return packing.unpack(self._total(packing.size, add))

    def at(self, point: Floats, apart: Mask | None = None) -> RowValues:
        """Rows set `apart`, and rows with no valid mean, have terms of zero."""
        if count := len(self.layout.design.predictors):
            return self._of_several(point, apart, count)
        eta, score, observed = np.empty((3, self.sample.rows))
        expected = observed if self.family.is_canonical else np.empty(len(eta))

        def fill(block: Block, rows: slice) -> float:
            eta[rows], own = block.eta(point), None if apart is None else apart[rows]
            terms = row_terms(self.family, eta[rows], block.y, block.weights, own)
            score[rows], observed[rows], expected[rows] = terms[3:6]
            return terms.deviance

        return RowValues(eta, score, observed, expected, sum(self.over_blocks(fill)))

    def _of_several(self, point: Floats, apart: Mask | None, count: int) -> RowValues:
        eta, score = np.empty((2, count, self.sample.rows))

        def fill(block: Block, rows: slice) -> tuple[float, RowMatrices]:
            eta[:, rows] = own = block.eta(point)
            left_out = None if apart is None else apart[rows]
            terms = row_terms(self.family, own, block.y, block.weights, left_out)
            score[:, rows] = terms.score
            return terms.deviance, terms.observed

        none = RowMatrices(count, {(k, k): np.zeros(0) for k in range(count)})
        deviances, parts = zip(*([*self.over_blocks(fill)] or [(0.0, none)]), strict=True)
        return RowValues(eta, score, information := joined(parts), information, sum(deviances))

    def for_scale(self) -> "SampleRows":
        """Rows whose `times` and `gram` measure a move alike at any coefficients."""
        return self

    def score_remainders(self, start: Floats, point: Floats) -> Floats | None:
        """Where a row's part in the score is no multiple of its columns: what the derivative at the
        start misses of its change, as a line for each row."""
        return None

    def at_expansion(self, point: Floats, apart: Mask | None) -> RowValues:
        """Those where the workers summed, if this is the point that they were sent."""
        return self.at(point, apart)

    def unsolved(self, before: RowValues, after: RowValues) -> Unsolved | None:
        """None unless some effects were eliminated."""
        return None

    def as_summed(self, values: RowValues) -> RowValues:
        """From those at the point of expansion, the values that the workers summed."""
        return values

    def unweighted(self, values: RowValues) -> list[ByRow]:
        """The score and both informations as a worker has them: with the prior weights alone."""
        return [each * self.chances for each in (values.score, values.observed, values.expected)]

    def over_blocks(self, function: Callable[[Block, slice], _Result]) -> Iterator[_Result]:
        pairs = zip(self._blocks, self._spans, strict=True)
        tasks = (functools.partial(function, *pair) for pair in pairs)
        pool = self.pool if len(self._blocks) > 1 else None
        return in_order(tasks, pool, _BLOCKS_UNDER_WAY)

    def for_each(
        self, function: Callable[["SampleRows", int], _Result], items: Iterable[int]
    ) -> Iterator[_Result]:
        """Threads share the items, and not the rows, which suits many short tasks better."""
        alone = copy.copy(self)
        alone.pool = None
        tasks = (functools.partial(function, alone, each) for each in items)
        return in_order(tasks, self.pool if len(self._blocks) > 1 else None, _BLOCKS_UNDER_WAY)

    def eta(self, point: Floats) -> Floats:
        return self.by_row(lambda block: block.eta(point))

    def times(self, direction: Floats) -> Floats:
        slots = self.layout.to_slots(direction)
        return self.by_row(lambda block: block.matrix.times(slots))

    def project(self, values: Floats) -> Floats:
        """X' times these values of the rows."""
        size = self.layout.slots
        slots = self._total(
            size, lambda x, rows, out: x.matrix.add_projection(values[..., rows], out)
        )
        return slots[self.layout.slot_of]

    def gram(self, weights: ByRow) -> Symmetric:
        """X'WX, with these weights of the rows."""
        size = self.layout.packed_size
        packed = self._total(size, lambda x, rows, out: x.matrix.add_gram(weights[..., rows], out))
        return self.layout.unpack(packed)

    @functools.cached_property
    def plain_gram(self) -> Symmetric:
        """X'X, in which each sampled row counts once."""
        return self.gram(np.ones(self.sample.rows))

    def matrix_rows(self, rows: Indices) -> Floats:
        """A few rows of the model matrix."""
        matrix = Block(self.family, self.layout, self.sample.frame.take(rows)).matrix
        slots = np.zeros((len(rows), self.layout.slots))
        for unit, out in zip(np.eye(len(rows)), slots, strict=True):
            matrix.add_projection(unit, out)
        return slots[:, self.layout.slot_of]

    @functools.cached_property
    def y(self) -> Floats:
        return np.concatenate([block.y for block in self._blocks] or [np.zeros(0)], axis=-1)

    @functools.cached_property
    def weights(self) -> Floats:
        """The prior weights over the chances."""
        prior = self.sample.frame.optional(WEIGHTS)
        return 1 / self.chances if prior is None else prior * (1 / self.chances)

    @functools.cached_property
    def one_of(self) -> Floats:
        """One over the number of observations that each row stands for."""
        counts = self.sample.frame.optional(FREQUENCIES)
        return self.chances if counts is None else self.chances / counts

    def by_row(self, function: Callable[[Block], Floats]) -> Floats:
        parts = [*self.over_blocks(lambda block, _: function(block))]
        return np.concatenate(parts or [np.zeros(0)], axis=-1)

    def _total(self, size: int, add: Callable[[Block, slice, Floats], None]) -> Floats:
        def part(block: Block, rows: slice) -> Floats:
            add(block, rows, out := np.zeros(size))
            return out

        parts = self.over_blocks(part) if self._blocks else [np.zeros(size)]
        return functools.reduce(operator.iadd, parts)
