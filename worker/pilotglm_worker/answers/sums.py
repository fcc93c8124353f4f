"""Round 2 on batches of rows: the sums at every point and any second sample, in one scan."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.claims import CLAIM_OF_APART, Assessor
from pilotglm_common.kernel.rows import is_compiled
from pilotglm_common.kernel.sums import Block
from pilotglm_common.messages import DerivativeReply, DerivativeRequest
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.answers.candidates import Candidates
from pilotglm_worker.answers.second_sample import SecondSampler
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.model_frames import checksum, frame_of

_NUMPY_ROWS = 1 << 17  # a family's dozen temporaries cost twice as much a row when longer


class Partial(NamedTuple):
    rows: int
    packed: Floats
    checksum: int
    candidates: list[Candidates]


class Summer:
    """`sum` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(
        self,
        request: DerivativeRequest,
        with_checksum: bool,
        check: Callable[[], None] = lambda: None,  # may raise, to stop a batch of many points
    ) -> None:
        self._request, self._with_checksum, self._check = request, with_checksum, check
        self.rows, self.packed, self.checksum = 0, np.zeros(request.packed_size), 0
        self.sampler = SecondSampler(request.design, request.draw) if request.draw else None
        self._assessors = [
            Assessor.at(point.coefficients, packing, point.influence, point.claims)
            for point, (packing, _) in zip(request.points, request.packings, strict=True)
        ]

    def sum(self, batches: Iterable[Batch]) -> Partial:
        request, candidates = self._request, []
        rows, packed, hashed = 0, np.zeros(request.packed_size), 0
        for batch in batches:
            framed = frame_of(request.model, batch)
            if not framed.frame.rows:
                continue
            rows += framed.frame.rows
            hashed += checksum(request.model, framed) if self._with_checksum else 0
            claims = self._assess(framed.frame, packed)
            if self.sampler is not None:
                candidates += [self.sampler.sample(framed.frame, claims, batch.start, framed.kept)]
        return Partial(rows, packed, hashed % 2**64, candidates)

    def absorb(self, partial: Partial) -> None:
        self.rows += partial.rows
        self.checksum = (self.checksum + partial.checksum) % 2**64
        with np.errstate(all="ignore"):
            self.packed += partial.packed
        if self.sampler is not None:
            self.sampler.absorb(partial.candidates)

    def finish(self) -> DerivativeReply:
        return DerivativeReply(
            self.rows, self.packed, self.sampler.finish() if self.sampler else None
        )

    def _assess(self, frame: Frame, packed: Floats) -> Floats:
        """Adds the sums, and returns the rows' claims if a sample is drawn."""
        claims, apart = np.zeros(frame.rows if self.sampler else 0), []
        for k, rows, block, out in self._blocks(frame, packed):
            if (own := self._assessors[k].add(block, out, claims[rows])) is not None:
                apart.append(rows.start + np.flatnonzero(own))
        for each in apart:
            claims[each] = CLAIM_OF_APART
        return claims

    def _blocks(self, frame: Frame, packed: Floats) -> Iterator[tuple[int, slice, Block, Floats]]:
        """For each run of rows and each point: its number, the rows, and where their sums go."""
        family = self._request.model.family
        step = frame.rows if is_compiled(family) else _NUMPY_ROWS
        for rows in (slice(first, first + step) for first in range(0, frame.rows, step)):
            run = frame if step >= frame.rows else frame.take(rows)
            for k, (packing, span) in enumerate(self._request.packings):
                self._check()
                yield k, rows, Block(family, packing.layout, run), packed[span]
