"""The rows of each outcome, or of each count, against those that the model expects."""

from collections.abc import Iterator

import numpy as np

from pilotglm.scoring.evaluation.scorecard import OutcomeCount
from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats

_FEW = 5  # rows, observed and expected, below which the largest counts share a line


def outcomes_of(design: Design, sums: Floats) -> tuple[OutcomeCount, ...]:
    if not len(sums) or np.isnan(sums).any():
        return ()
    names = design.outcome_names
    if not names:
        from_here = np.cumsum(sums[::-1], axis=0)[::-1]
        last = max(np.flatnonzero(from_here.max(axis=1) >= _FEW).max(initial=0), 1)
        sums, names = (
            np.vstack([sums[:last], from_here[last]]),
            [*map(str, range(last)), f"{last} or more"],
        )
    lines = zip(names, sums.tolist(), strict=True)
    return tuple(OutcomeCount(name, own[0], max(own[1], 0), tuple(own[2:])) for name, own in lines)


def withheld(sums: Floats) -> Iterator[Notice]:
    if np.isnan(sums).any():
        yield Notice(
            "withheld-counts",
            "There is no table of the outcomes, since a site's --min-cell lets none leave.",
        )
