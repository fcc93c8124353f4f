"""Everything that is fixed once round 1 is in, and the derivative rounds that follow from it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pilotglm.estimation.cluster import Cluster
from pilotglm.estimation.expansion import Expansion
from pilotglm.estimation.pilot import PilotFit
from pilotglm.estimation.pooling import PooledPilot, merge_replies
from pilotglm.estimation.sample import SampleRows
from pilotglm.estimation.second_sample import (
    Plan,
    Target,
    claiming_points,
    gathered,
    plan_second_sample,
    second_size,
)
from pilotglm.estimation.submodel import Submodel
from pilotglm.formula.coding import freeze
from pilotglm.formula.hypotheses import Hypothesis, hypotheses_of
from pilotglm.formula.levels import order_notices, unkept_orders
from pilotglm.formula.specification import expanded, model_of, pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.errors import WorkerError
from pilotglm_common.kernel.sums import RESIDUAL, Wanted
from pilotglm_common.messages import DerivativeRequest, Draw, Drawn, Point, Sampling
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class ModelSetup:
    formula: str
    options: FitOptions
    cluster: Cluster
    pooled: PooledPilot
    model: Model
    design: Design
    centring: Centring
    submodels: tuple[Submodel, ...]  # the model, the overall null, then each test's null
    sampling: Sampling
    pool: Executor | None

    def pilot_rows(self, submodel: Submodel) -> SampleRows:
        pilot, census = self.pooled.pilot, self.pooled.census
        return SampleRows(self.model.family, submodel.design, pilot, census, self.pool)

    def first_plan(self, points: Sequence[tuple[PilotFit, Floats]]) -> Plan | None:
        """Of round 2's second sample, if it has one. The first point is the model's."""
        if not self.options.guided or points[0][0].rows.is_whole:
            return None
        claiming = claiming_points(self.model.family)
        return self.plan(
            [
                Target(x.rows, b, x.leverages if k < claiming and len(b) else None)
                for k, (x, b) in enumerate(points)
            ]
        )

    def plan(self, targets: Sequence[Target]) -> Plan:
        size = second_size(self.sampling, self.pooled)
        # Squared scores have heavier tails than the scores.
        return plan_second_sample(targets, 2 * size if self.options.robust else size)

    def compute_derivatives(
        self, points: Sequence[tuple[PilotFit, Floats]], plan: Plan | None = None, number: int = 2
    ) -> list[Expansion]:
        """The round of that number: the sums over all rows at each point, and any second sample."""
        asked = [self._point(*pair, with_rank=number == 2) for pair in points]
        if plan is not None:
            asked = [
                replace(point, influence=influence, claims=claims)
                for point, influence, claims in zip(
                    asked, plan.influences, plan.claims, strict=True
                )
            ]
        request = DerivativeRequest(self.model, self.design, tuple(asked))
        packed = np.zeros(request.packed_size)
        places = [span.start + RESIDUAL for _, span in request.packings]
        shards = self.pooled.shards
        residuals = np.zeros((len(shards), len(points)))
        drawn: list[Drawn | None] = [None] * len(shards)
        requests = {
            k: replace(
                request,
                model=each.reading(self.model),
                expect=each.fingerprint,
                draw=plan and Draw(self.sampling.seed, number, plan.most[k], k),
            )
            for k, each in enumerate(shards)
            if not each.set_aside
        }
        for k, reply in zip(requests, self.cluster.compute_derivatives(requests), strict=True):
            if reply.rows != shards[k].census.rows:
                raise WorkerError(
                    f"{shards[k].name} summed {reply.rows:,} rows after counting "
                    f"{shards[k].census.rows:,} in round 1."
                )
            with np.errstate(all="ignore"):
                packed += reply.packed
            residuals[k], drawn[k] = reply.packed[places], reply.drawn
        second = gathered(self.design, self.pooled.pilot, drawn)
        totals = request.unpack(packed, apart=second is not None)
        return [
            Expansion(point.coefficients, total, own, second, point.influence)
            for point, total, own in zip(asked, totals, residuals.T, strict=True)
        ]

    def _point(self, fit: PilotFit, coefficients: Floats, with_rank: bool) -> Point:
        wanted = Wanted.information(self.model.family)
        if (self.options.robust and fit.submodel is self.submodels[0]) or fit.is_perfect:
            wanted |= Wanted.MEAT
        if with_rank and len(fit.unseen):
            wanted |= Wanted.GRAM
        return Point(fit.submodel.terms, coefficients, wanted)


def sample_pilot(
    text: str, options: FitOptions, cluster: Cluster, pool: Executor | None
) -> ModelSetup:
    """Round 1, and the design that its replies settle."""
    size = None if options.pilot_size is None else int(options.pilot_size)
    guarded, shards = options.sampling == "guarded", len(cluster.names)
    plan = Sampling(guarded, size, options.pilot_fraction, int(options.seed), shards)
    plan = replace(plan, calibrated=options.guided)
    request = pilot_request(text, options.chosen_family, options.weights, plan)
    requests = {k: replace(request, sampling=replace(plan, shard=k)) for k in range(plan.shards)}
    pooled = merge_replies(request.model, cluster.names, cluster.sample_pilot(requests))

    formula = expanded(text, pooled.others, pooled.stored_order)
    model = model_of(formula, options.chosen_family, options.weights)
    types = {name: pooled.types[name] for name in model.columns} if pooled.types else {}
    model, stored = replace(model, types=types, typed=bool(types)), options.levels == "stored"
    if stored and (old := [x.name for x in pooled.shards if x.census.rows and not x.types]):
        raise WorkerError(f"An older pilotglm serves {old[0]}, and --levels stored needs a newer.")
    design = freeze(formula, model, pooled.census, stored)
    chosen = set(formula.references)
    notices = (
        unkept_orders(model) if stored else order_notices(model, design, pooled.census, chosen)
    )
    pooled = replace(pooled, notices=(*pooled.notices, *notices))
    centring = Centring.of(design)
    hypotheses = [Hypothesis("", {}), *hypotheses_of(design, options.tests, options.anova)]
    submodels = tuple(Submodel.under(each, design, centring) for each in hypotheses)
    return ModelSetup(
        text, options, cluster, pooled, model, design, centring, submodels, plan, pool
    )
