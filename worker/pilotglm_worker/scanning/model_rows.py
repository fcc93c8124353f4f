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

    @property
    def chooser(self) -> Model:
        """The model whose `where` picks the rows."""
        return self.model

    def framed(self, batch: Batch) -> ModelFrame:
        return frame_of(self.model, batch, is_round_one=True)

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
        return self.fold_batches(
            lambda x: of_frame(self.framed(x)), merge, nothing, width, every_row
        )

    def fold_batches(
        self,
        of_batch: Callable[[Batch], _Total],
        merge: Callable[[_Total, _Total], _Total],
        nothing: _Total,
        width: int = 0,
        every_row: bool = False,
        result_bytes: int = 0,
    ) -> tuple[_Total, int]:
        total, chooser = nothing, replace(self.chooser, where=None) if every_row else self.chooser

        def work(batches: Iterable[Batch]) -> _Total:
            return functools.reduce(merge, map(of_batch, batches), nothing)

        def absorb(part: _Total) -> None:
            nonlocal total
            total = merge(total, part)

        needs = Needs(max(width, len(self.model.inputs)), result_bytes, result_bytes)
        scan = work, absorb, needs, self.watch, functools.partial(cannot_match, chooser)
        columns = tuple(dict.fromkeys((*self.model.columns, *self.chooser.columns)))
        skipped = self.scanner.scan(self.snapshot, columns, *scan)
        return total, skipped
