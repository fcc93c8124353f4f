"""A Cox model's baseline where no rows may be sent, from the tables of the sites' own fits."""

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.starts.site_columns import own_predictors
from pilotglm_common.kernel.columns import strata_of
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.messages import OwnFit
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.risk_sets.rows import TALLIES
from pilotglm_common.risk_sets.sets import RiskSets, regrouped


def site_sets(setup: Setup, design: Design, point: Floats) -> RiskSets | None:
    """The risk sets of all sites together, each line being carried from its site's own fit to that
    point to first order. There are none if no site has a fit."""
    family, grid, layout = setup.family, setup.grid, layout_of(design)
    assert isinstance(family, Likelihood) and grid is not None
    keys, lines = list[Indices](), list[Floats]()
    for fit in (each for shard in setup.shards for each in shard.own_fits):
        columns = own_predictors(family, fit.design, design)
        if fit.risks is None or columns is None:
            continue
        sums = fit.risks.table.sums[:, layout_of(fit.design).slot_of]
        means = sums / np.where(sums[:, :1] > 0, sums[:, :1], np.inf)
        growth = means @ (columns @ point - fit.coefficients) + fit.risks.shift - grid.shift
        own = np.zeros((len(sums), layout.slots + TALLIES))
        own[:, layout.slot_of] = (sums * np.exp(growth)[:, None]) @ columns
        own[:, -TALLIES:] = fit.risks.table.sums[:, -TALLIES:]
        keys, lines = [*keys, _keys(fit, design, grid)], [*lines, own]
    if not keys:
        return None
    table = regrouped(np.concatenate(keys), np.concatenate(lines))
    return RiskSets.of(table, grid, family.ties, is_sample=True)


def _keys(fit: OwnFit, design: Design, grid: Grid) -> Indices:
    """Of the site's lines, in the model's strata and on its grid."""
    assert fit.risks is not None
    own, levels = Grid.plain(fit.risks.edges), fit.design.levels
    cells, kinds = np.divmod(fit.risks.table.keys.astype(np.int64), KINDS)
    strata, places = np.divmod(cells, own.places)
    series = {}
    for label in (fit.design.strata or ())[::-1]:
        strata, codes = np.divmod(strata, len(levels[label]))
        series[label] = Coded(codes.astype(np.int32), levels[label])
    strata = strata_of(design, Frame(len(cells), series))
    return (strata * grid.places + grid.place_of(own.times[places])) * KINDS + kinds
