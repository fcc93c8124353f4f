"""Round 2 on batches of rows: the sums at every point of a request, in one scan."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.rows import is_compiled
from pilotglm_common.kernel.sums import Block
from pilotglm_common.messages import DerivativeRequest
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.model_frames import checksum, frame_of

_NUMPY_ROWS = 1 << 17  # a family's dozen temporaries cost twice as much a row when longer


class Partial(NamedTuple):
    rows: int
    packed: Floats
    checksum: int


class Summer:
    """`sum` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(
        self,
        request: DerivativeRequest,
        with_checksum: bool,
        check: Callable[[], None] = lambda: None,  # may raise, to stop a batch of many points
    ) -> None:
        self._request, self._with_checksum, self._check = request, with_checksum, check
        self.total = Partial(0, np.zeros(request.packed_size), 0)

    def sum(self, batches: Iterable[Batch]) -> Partial:
        request = self._request
        rows, packed, hashed = 0, np.zeros(request.packed_size), 0
        for batch in batches:
            framed = frame_of(request.model, batch)
            if not framed.frame.rows:
                continue
            rows += framed.frame.rows
            hashed += checksum(request.model, framed) if self._with_checksum else 0
            for frame in self._blocks(framed.frame):
                for point, (packing, span) in zip(request.points, request.packings, strict=True):
                    self._check()
                    block = Block(request.model.family, packing.layout, frame)
                    block.add_sums(point.coefficients, packing, packed[span])
        return Partial(rows, packed, hashed % 2**64)

    def absorb(self, partial: Partial) -> None:
        rows, packed, hashed = self.total
        with np.errstate(all="ignore"):
            packed += partial.packed
        self.total = Partial(rows + partial.rows, packed, (hashed + partial.checksum) % 2**64)

    def _blocks(self, frame: Frame) -> list[Frame]:
        if frame.rows <= _NUMPY_ROWS or is_compiled(self._request.model.family):
            return [frame]
        return [frame.take(slice(i, i + _NUMPY_ROWS)) for i in range(0, frame.rows, _NUMPY_ROWS)]
