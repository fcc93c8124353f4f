"""A model frame: some complete rows, with each of the model's variables evaluated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pilotglm_common.model import factors
from pilotglm_common.model.factors import Coded
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices

# Keys beside the variables' labels. No formula can spell one, as none holds a NUL.
RESPONSE, OFFSET, WEIGHTS = "\0response", "\0offset", "\0weights"
FREQUENCIES = "\0frequencies"  # the weights are multiplied by them already
ZERO_OFFSET = "\0offset of the zeros"
# Of `Surv`, whose response is each row's status. The second is an interval's end, or a late entry.
TIMES = ("\0time", "\0other time")
MOVES = ("\0move of the time", "\0move of the other time")  # where an owner's policy pools times
NOT_VARIABLES = (RESPONSE, OFFSET, WEIGHTS, FREQUENCIES, ZERO_OFFSET, *TIMES)
CLUSTERS = ("\0cluster", "\0second cluster")  # keys, in a second sample only
FOLD = "\0fold"  # likewise

Series: TypeAlias = Floats | Coded


class _Widening(Mapping[str, Series]):
    """Makes doubles of a narrow column when it is first asked for."""

    def __init__(self, stored: Mapping[str, Series]) -> None:
        self._series = dict(stored)

    def __getitem__(self, label: str) -> Series:
        values = self._series[label]
        if not isinstance(values, Coded):
            self._series[label] = values = values.astype(np.float64, copy=False)
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __contains__(self, label: object) -> bool:
        return label in self._series


@dataclass(frozen=True, eq=False)
class Frame:
    rows: int = 0
    # Numbers may have any of the `STORED_TYPES`. All but the inner loops read `series` instead.
    stored: Mapping[str, Series] = field(default_factory=dict)

    @cached_property
    def series(self) -> Mapping[str, Series]:
        return _Widening(self.stored)

    def stored_numbers(self, label: str) -> AnyArray:
        values = self.stored[label]
        assert not isinstance(values, Coded), label
        return values

    def numbers(self, label: str) -> Floats:
        values = self.series[label]
        assert not isinstance(values, Coded), label
        return values

    def optional(self, label: str) -> Floats | None:
        return self.numbers(label) if label in self.series else None

    @property
    def numeric(self) -> list[str]:
        return [label for label, values in self.stored.items() if not isinstance(values, Coded)]

    def take(self, rows: slice | Indices) -> "Frame":
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)
        return Frame(count, {label: values[rows] for label, values in self.stored.items()})

    @property
    def row_bytes(self) -> int:
        return sum(4 if isinstance(values, Coded) else 8 for values in self.stored.values())


def stack(frames: Sequence[Frame]) -> Frame:
    """The rows of all the frames. Those that have rows must have the same kinds of series."""
    frames = [frame for frame in frames if frame.rows]
    if len(frames) < 2:
        return frames[0] if frames else Frame()
    series: dict[str, Series] = {}
    rows = sum(frame.rows for frame in frames)
    # One large array gets huge pages, where a hundred small ones would fault page by page.
    room = iter(np.empty((len(frames[0].numeric), rows)))
    for label in frames[0].stored:
        parts = [frame.stored[label] for frame in frames]
        coded = [part for part in parts if isinstance(part, Coded)]
        series[label] = (
            factors.concatenate(coded)
            if coded
            else np.concatenate([frame.stored_numbers(label) for frame in frames], out=next(room))
        )
    return Frame(rows, series)
