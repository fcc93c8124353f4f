"""Nulls so near the estimate that the model's own surrogate gives their maximum.

They need no pilot fit and no point in round 2, which is most of what many tests cost.
"""

import math

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.flat_directions import flat_directions
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.solvers.separation import proposed_directions
from pilotglm.estimation.solvers.surrogate_maximum import nearest_in
from pilotglm.estimation.starts.second_sample import second_size
from pilotglm.inference.tolerances import most_test_error
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import applied, dot

_FEW = 3  # tests cost little, and points of their own give them more digits
_SHARE = 0.2  # of the limit on a test's error, which two deviations as foreseen may take


def near_nulls(setup: Setup, fit: PilotFit, start: Floats, draws: bool) -> list[Submodel]:
    """Judged from the model's pilot. The overall null is never one, as its deviance is shown."""
    options, rows, tested = setup.options, fit.rows, setup.submodels[2:]
    is_default = (options.method, options.sampling) == ("corrected", "guarded")
    if len(tested) <= _FEW or not is_default or options.most_rounds > 2 or rows.is_whole:
        return []
    if setup.first_model is not None:  # they would be chosen again, and perhaps not alike
        return []
    before = rows.at(start)
    # A null may be aliased, separated or on a bound in its own way.
    if len(fit.unseen) or fit.family.is_bounded:
        return []
    if fit.family.limits_at_infinity and len(proposed_directions(rows, fit.space, before).one_way):
        return []
    sums = rows.sums(start, Wanted.information(fit.family))
    if not fit.family.is_glm and len(flat_directions(rows, fit.space, start, sums).columns):
        return []
    dispersion = fit.family.dispersion(min(sums.pearson, sums.deviance), setup.census.observations)
    if not dispersion > 0:  # a perfect fit
        return []
    is_drawn = draws and all(each.types for each in setup.shards)
    drawn = second_size(setup) if is_drawn else rows.sample.rows

    def is_near(null: Submodel) -> bool:
        if (point := nearest_in(null.in_whole, start, sums.expected)) is None:
            return False
        after = rows.at(point)
        moves = after.eta - before.eta
        remainders = (
            2 / 3 * dot(after.score - before.score + applied(before.observed, moves), moves)
        )
        error = np.linalg.norm(remainders) * math.sqrt(max(rows.sample.rows / drawn, 0.5))
        statistic = float((point - start) @ sums.expected @ (point - start)) / dispersion
        return bool(2 * error / dispersion <= _SHARE * most_test_error(statistic))

    return list(filter(is_near, tested))
