"""One model's rows in one snapshot, for an answer that scans them more than once."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

from pilotglm_common.model.model import Model
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.model_frames import ModelFrame, frame_of
from pilotglm_worker.scanning.scan import Needs, Scanner, Watch
from pilotglm_worker.scanning.skipping import cannot_match

_Total = TypeVar("_Total")


@dataclass(frozen=True, eq=False)
class ModelRows:
    scanner: Scanner
    snapshot: Snapshot
    model: Model
    watch: Watch

    def fold(
        self,
        of_frame: Callable[[ModelFrame], _Total],
        merge: Callable[[_Total, _Total], _Total],
        nothing: _Total,
        width: int = 0,
        every_row: bool = False,
    ) -> tuple[_Total, int]:
        """Also how many rows `where` left unread; with `every_row` it leaves none.

        `width` is the arrays that `of_frame` makes of a batch, if more than the model's inputs.
        """
        total, model = nothing, self.model

        def work(batches: Iterable[Batch]) -> _Total:
            frames = (frame_of(model, batch, is_round_one=True) for batch in batches)
            return functools.reduce(merge, map(of_frame, frames), nothing)

        def absorb(part: _Total) -> None:
            nonlocal total
            total = merge(total, part)

        skips = functools.partial(cannot_match, replace(model, where=None) if every_row else model)
        needs = Needs(max(width, len(model.inputs)))
        scan = work, absorb, needs, self.watch, skips
        skipped = self.scanner.scan(self.snapshot, model.columns, *scan)
        return total, skipped
