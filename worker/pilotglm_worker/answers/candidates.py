"""Rows that may end up in a sample: each is in it while its draw is below its chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.model.frame import Frame, stack
from pilotglm_common.numerics.arrays import Floats, Indices


class Candidates(NamedTuple):
    frame: Frame
    draws: Floats
    chances: Floats  # the lowest that each row has had to pass; may exceed 1

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        frames, draws, chances = zip(cls(Frame(), np.zeros(0), np.zeros(0)), *parts, strict=True)
        return cls(stack(frames), np.concatenate(draws), np.concatenate(chances))

    @property
    def size(self) -> int:
        """In bytes."""
        return self.frame.rows * (self.frame.row_bytes + 16)

    def take(self, rows: Indices) -> "Candidates":
        return Candidates(rows_of(self.frame, rows), self.draws.take(rows), self.chances.take(rows))

    def limited(self, most: int) -> "Candidates":
        """At most `most` rows, by priority sampling: weights of 1 / chance stay unbiased."""
        kept = self
        if self.frame.rows > most:
            priority = self.draws / self.chances
            threshold = np.partition(priority, most)[most]
            kept = self._replace(chances=self.chances * threshold)
            kept = kept.take(np.flatnonzero(priority < threshold))
        return kept._replace(chances=np.minimum(kept.chances, 1))


def rows_of(frame: Frame, rows: Indices, numbers: Floats | None = None) -> Frame:
    """`Frame.take` by the compiled loop, unless the `numbers` were gathered in passing."""
    numeric = frame.numeric
    if numbers is None:
        numbers = loops.gather([frame.stored_numbers(label) for label in numeric], rows)
    own = dict(zip(numeric, numbers, strict=True))
    return Frame(len(rows), {k: own[k] if k in own else x[rows] for k, x in frame.stored.items()})


def key_of(seed: int, round_number: int, shard: int) -> int:
    """For `loops.uniforms`. Each round's and each shard's draws are independent of the others'."""
    entropy = np.random.SeedSequence(seed, spawn_key=(round_number, shard))
    return int(entropy.generate_state(1, np.uint64)[0])


def foremost(draws: Floats, chances: Floats, count: int) -> Indices:
    """The rows that decide `limited(count - 1)`, whichever others join them."""
    if len(draws) <= count:
        return np.arange(len(draws))
    return np.sort(np.argpartition(draws / chances, count)[:count])
