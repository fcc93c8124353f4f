"""What it costs that rows' times were put into bins, or pooled under an owner's policy.

A row then meets some hazard that it should not, or misses some. That is spread evenly over the
baseline's rise across its bin or its run. Those errors add noise to the score. They bias it too,
since the rows of higher risk are those that leave first.
"""

import math

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.tolerances import MOST_DISTANCE
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.expansion import RiskExpansion
from pilotglm_common.risk_sets.grid import CENSORED, EVENT, KINDS
from pilotglm_common.risk_sets.rows import COUNT, MOVED

# The bias, over what the squares suggest, for bins and for runs. Both were set against exact fits.
_BIAS = np.array([1.5, 0.6])
_AT_WORST = 3.0  # the 95% point of the worst coefficient's error, beside its median


def coarseness(setup: Setup, expansion: RiskExpansion, spread: float) -> tuple[float, list[Notice]]:
    """The likely error of the worst coefficient, in standard errors; and any warning of it.

    `spread` is that of the linear predictor within risk sets.
    """
    sums, events = expansion.table.sums, expansion.sets.weights.sum()
    squares = np.square(sums[:, 0] * np.array(_rises(expansion))) @ (1 / sums[:, COUNT]) / 12
    each = events / expansion.sets.counts.sum()  # an event's weight
    worst = math.sqrt(2 * math.log(1 + setup.design.size))
    error = math.hypot(worst * math.sqrt(squares.sum()), spread * (_BIAS @ squares) / each)
    error *= (setup.design.size > 1) / math.sqrt(events)
    cost = f"about {error:.2g}, and at worst {_AT_WORST * error:.2g}, standard errors"
    if sums[:, MOVED].any():
        message = (
            "Because of their --min-cell, sites pooled the times of neighbouring rows. That may "
            f"have moved the estimate by {cost}, which no further round would mend."
        )
        return error, [Notice("pooled-times", message)]
    if _AT_WORST * error <= MOST_DISTANCE / 2:
        return error, []
    is_finest = setup.options.most_rounds > 2 or setup.options.sampling == "none"
    remedy = "Use fewer strata or fewer tests." if is_finest else "--max-rounds 25 uses finer bins."
    message = (
        "There was no room to keep every time apart in every stratum, so times were put into bins. "
        f"That may have moved the estimate by {cost}. {remedy}"
    )
    return error, [Notice("coarse-times", message)]


def _rises(expansion: RiskExpansion) -> tuple[Floats, Floats]:
    """For each line of the table, the baseline's rise across its bin, and across its run."""
    grid, sums, hazards = expansion.grid, expansion.table.sums, expansion.sets.hazards()
    cells, kinds = np.divmod(expansion.table.keys.astype(np.int64), KINDS)

    def between(first: Indices, last: Indices) -> Floats:
        ends = (hazards.met(x * KINDS + CENSORED, grid)[:, 0] for x in (last, first))
        return np.subtract(*ends)

    # An event that is alone in its bin has no other to be out of order with.
    others = np.where(kinds == EVENT, np.sqrt(1 - 1 / np.maximum(sums[:, COUNT], 1)), 1)
    own = np.searchsorted(hazards.cells, cells).clip(max=len(hazards.cells) - 1)
    binned = hazards.rises[own, 0] * (hazards.cells[own] == cells) * grid.is_gap(cells) * others
    places, half = cells % grid.places, np.sqrt(3 * sums[:, MOVED] / sums[:, COUNT])
    first, last = (cells - places + grid.place_of(grid.times[places] + x) for x in (-half, half))
    return binned, between(first, last)
