"""The clustered sandwich of a Cox model, which as in `coxph` has no factor for few clusters."""

from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.samples.risk_rows import RiskRows
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.sandwich.clustered import ClusterMeat
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.frame import Frame


class RiskClusterMeat(ClusterMeat):
    """A score residual is no multiple of its row's columns. So the changes in the sampled rows'
    residuals stand in for a model matrix, and each row's change of score is then 1."""

    def __init__(self, setup: Setup, at: Remainders) -> None:
        rows, expansion, size = at.rows, at.surrogate.expansion, len(at.point)
        changes = np.zeros((0, size))
        if isinstance(rows, RiskRows):
            sent = rows.residuals(at.surrogate.point, expansion.request.hazards)
            changes = rows.residuals(at.point) - sent
        columns = {str(j): each for j, each in enumerate(np.ascontiguousarray(changes.T))}
        design = Design(tuple(Term((Part(label),)) for label in columns))
        sample = replace(rows.sample, frame=Frame(len(changes), columns))
        self._changes, self._foreseen = np.ones(len(changes)), np.zeros(len(changes))
        self._step, slots = np.zeros(size), rows.layout.slot_of
        known = [(by, ClusterSums(x.keys, x.sums[:, slots])) for by, x in expansion.clusters]
        own = SampleRows(rows.family, design, sample, rows.census, rows.pool)
        self._carry(own, rows.sample.frame, known, [1.0] * len(known))
