"""Draws the second sample, in the scan that makes the sums.

A row's draw is fixed by the seed, the round and its position, and its claim by its own values. If
too many pass, those with the least draw for their claim stay. Batches and threads change nothing.
"""

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import conformed
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.messages import Draw, Drawn
from pilotglm_common.model.design import Design
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.answers.candidates import Candidates, foremost, key_of, rows_of


class SecondSampler:
    """`sample` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(self, design: Design, draw: Draw) -> None:
        self._design, self._most = design, draw.most
        self._key = key_of(draw.seed, draw.round, draw.shard)
        self._kept: list[Candidates] = []
        self._rows = 0

    def draws(self, rows: int, start: int, places: Indices | None) -> Draws:
        """Of rows that are at `start` plus their `places` in the shard."""
        return Draws(rows, self._key, start, places)

    def sample(self, frame: Frame, claims: Floats, all_draws: Draws) -> Candidates:
        rows = loops.below(all_draws, claims)
        draws = loops.uniforms(all_draws.take(rows))
        first = foremost(draws, claims[rows], self._most + 1)
        rows, draws = rows[first], draws[first]
        return Candidates(conformed(self._design, rows_of(frame, rows)), draws, claims[rows])

    def absorb(self, candidates: list[Candidates]) -> None:
        self._kept += candidates
        self._rows += sum(each.frame.rows for each in candidates)
        if self._rows > 1.5 * self._most:
            self.thinned()

    def thinned(self) -> Candidates:
        """The rows held, less those that can no longer be in the sample."""
        kept, self._kept = Candidates.joined(self._kept), []
        if kept.frame.rows > self._most + 1:
            kept = kept.take(foremost(kept.draws, kept.chances, self._most + 1))
        self._kept, self._rows = [kept], kept.frame.rows
        return kept

    def finish(self) -> Drawn:
        kept = self.thinned().limited(self._most)
        return Drawn(kept.frame, kept.chances)
