"""Moves each level of a large factor by the error that raking left in its mean response.

That is much where the pilot has only a few of its rows. Where those all have one extreme outcome,
the pilot's fit has run off to infinity, and is brought back.
"""

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.starts.working_columns import WorkingColumns
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.numerics.arrays import Floats

_ROUNDING = 1e-9  # of the overall mean; the sums are about a centre, so no mean is exactly zero


def at_level_means(fit: PilotFit, setup: Setup) -> Floats:
    rows, design, family = fit.rows, fit.rows.layout.design, fit.rows.family
    label = design.large_factor
    if label is None or setup.working is None or family.is_bounded or fit.is_perfect:
        return fit.estimate
    columns = WorkingColumns(setup, design, setup.working, label)
    if label not in columns.design.levels or len(columns.responses) < 2:
        return fit.estimate
    levels, weights = rows.sample.levels(design, label), columns.weights / rows.chances
    sizes, responses = (columns.totals(each)[1][label] for each in columns.responses[:2])
    overall = responses.sum() / sizes.sum()

    def means(values: Floats) -> Floats:
        totals = [np.bincount(levels, each, len(sizes)) for each in (weights * values, weights)]
        return np.asarray(totals[0] / totals[1])

    def linked(means: Floats) -> Floats:
        for edge in family.edges:
            means = np.where(np.abs(means - edge) < _ROUNDING * overall, edge, means)
        return family.link.eta(means)

    point, sampled = fit.estimate.copy(), linked(means(columns.rows.times(columns.responses[1])))
    if (missed := np.isinf(sampled)).any():
        is_rate = family.link_name == "log" and OFFSET in rows.sample.frame.series
        eta = rows.eta(point) - (rows.sample.frame.numbers(OFFSET) if is_rate else 0)
        sampled[missed] = means(eta)[missed]
    moves = linked(responses / sizes) - sampled
    moves[~np.isfinite(moves)] = 0  # as for a level that all its rows separate
    if len(moves) > len(design.large) and not design.terms[0].parts:  # the intercept is the first's
        point[0], moves = point[0] + moves[0], moves - moves[0]
    point[design.large] += moves[-len(design.large) :]
    return fit.space.point(point[fit.space.free])  # a column that may be aliased must stay zero
