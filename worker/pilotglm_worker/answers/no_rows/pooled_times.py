"""Under an owner's `--min-cell`, a Cox model's times are pooled before anything is summed.

Within a stratum, the events are taken in runs of at least that many rows, and each run is given one
time. So are the censored rows, and the entries. The runs depend on the rows alone, so no choice of
grid or hazards in a request can split one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import strata_of
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import MOVES, RESPONSE, TIMES, Frame
from pilotglm_common.model.summaries import Bins, Needed, summarise
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.scanning.model_frames import ModelFrame
from pilotglm_worker.scanning.model_rows import ModelRows

_STATUSES = 3


@dataclass(frozen=True, eq=False)
class PooledTimes:
    """Called on a frame, it gives the frame with its times pooled."""

    design: Design
    runs: Mapping[str, tuple[Floats, Floats]]  # of each group: their first times, and their own

    @classmethod
    def of(cls, rows: ModelRows, design: Design, least: int) -> "PooledTimes":
        """By a scan of its own. With no policy, it pools nothing."""

        def of_frame(framed: ModelFrame) -> Census:
            summaries = {}
            for name, label, own in _groups(design, framed.frame):
                times, needed = framed.frame.numbers(label)[own], Needed(name, quantiles=True)
                summaries[name] = summarise(needed, times, loops.histogram(times, 0))
            return Census(summaries=summaries)

        found = rows.fold(of_frame, merge, Census())[0].summaries if least > 1 else {}
        # Where many rows enter at once, covariates may change, so runs avoid crossing such a time.
        entries = (x.bins for name, x in found.items() if name.startswith(TIMES[1]))
        shared = [x.lows[(x.lows == x.highs) & (x.counts >= least)] for x in entries]
        changes = np.unique(np.concatenate([np.zeros(0), *shared]))
        return cls(design, {name: _runs(x.bins, least, changes) for name, x in found.items()})

    def __call__(self, frame: Frame) -> Frame:
        if not (self.runs and frame.rows):
            return frame
        pooled = {label: frame.numbers(label).copy() for label in TIMES if label in frame.series}
        for name, label, own in _groups(self.design, frame):
            firsts, times = self.runs[name]
            pooled[label][own] = times[np.searchsorted(firsts, pooled[label][own], "right") - 1]
        moves = {
            name: x - frame.numbers(k) for name, (k, x) in zip(MOVES, pooled.items(), strict=False)
        }
        return Frame(frame.rows, {**frame.stored, **pooled, **moves})


def _groups(design: Design, frame: Frame) -> Iterator[tuple[str, str, Indices]]:
    """Each group's name, the label of its times, and its rows."""
    if not frame.rows:
        return
    status, strata = frame.series[RESPONSE], strata_of(design, frame)
    assert isinstance(status, Coded)
    for label, groups in zip(TIMES, (strata * _STATUSES + status.codes, strata), strict=True):
        if label in frame.series:
            order = np.argsort(groups, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
                yield f"{label} {groups[own[0]]}", label, own


def _runs(bins: Bins, least: int, changes: Floats) -> tuple[Floats, Floats]:
    """A run's time is about its mean, unless enough of its rows share one time already."""
    starts, held, periods = [0], 0.0, np.searchsorted(changes, bins.lows).tolist()
    for k, count in enumerate(bins.counts.tolist()):
        # A period's last few rows join its last run, if it has one.
        is_left_over = len(starts) > 1 and periods[starts[-2]] == periods[k - 1] < periods[k]
        if held >= least or is_left_over:
            starts[len(starts) - (held < least) :] = [k]
            held = 0.0
        held += count
    starts = starts if held >= least else starts[:-1] or starts
    times = []
    for run in map(slice, starts, [*starts[1:], len(bins.counts)]):
        lows, highs, counts = (each[run] for each in bins[1:])
        tied = np.where(lows == highs, counts, 0)
        mean = lows[0] + np.average(lows / 2 + highs / 2 - lows[0], weights=counts)
        times.append(lows[tied.argmax()] if tied.max() >= least else mean)
    return bins.lows[starts], np.array(times)
