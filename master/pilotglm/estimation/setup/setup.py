"""Everything that is fixed once round 1 is in, and the derivative rounds that follow from it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.samples.second_sample import (
    Plan,
    Target,
    claiming_points,
    gathered,
    plan_second_sample,
    second_size,
)
from pilotglm.estimation.setup.cluster_buckets import (
    are_levels,
    check_clusters,
    groupings_for,
    groupings_for_jackknife,
)
from pilotglm.estimation.setup.large_models import check_large
from pilotglm.estimation.setup.pooling import PooledPilot, merge_replies
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.starts.raking import raked
from pilotglm.fitting.workers import Workers
from pilotglm.formula.coding import check_rows, freeze
from pilotglm.formula.even_cuts import settle_cuts
from pilotglm.formula.hypotheses import Hypothesis, hypotheses_of
from pilotglm.formula.levels import order_notices, unkept_orders
from pilotglm.formula.notices import coding_notices
from pilotglm.formula.parsed import Coding
from pilotglm.formula.specification import expanded, explaining_weights, model_of, pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.errors import WorkerError
from pilotglm_common.kernel.cluster_sums import ClusterSums, all_added
from pilotglm_common.kernel.sums import RESIDUAL, Wanted
from pilotglm_common.messages import DerivativeRequest, Draw, Drawn, Point, Sampling
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.constants import with_constants
from pilotglm_common.model.design import Design
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.parallel import single_threaded_blas

# Below this, idle BLAS threads take more from ours, by spinning, than they give.
_COEFFICIENTS_FOR_BLAS_THREADS = 1_000


class Total(NamedTuple):
    request: DerivativeRequest  # as it was answered
    packed: Floats
    residuals: Floats  # shards x points
    drawn: list[Drawn | None]
    clusters: tuple[ClusterSums, ...]


@dataclass(frozen=True, eq=False)
class Setup:
    formula: str
    options: FitOptions
    cluster: Workers
    pooled: PooledPilot
    model: Model
    design: Design
    centring: Centring
    submodels: tuple[Submodel, ...]  # the model, the overall null, then each test's null
    sampling: Sampling
    pool: Executor | None
    first_round: int = 2  # of this design; a selection goes on in a smaller one
    answered: list[int] = field(default_factory=lambda: [1])  # the rounds so far

    @property
    def next_round(self) -> int:
        return len(self.answered) + 1

    @property
    def has_rounds_left(self) -> bool:
        return self.next_round <= (self.options.max_rounds or 2)

    def pilot_rows(self, submodel: Submodel, family: Family) -> SampleRows:
        pilot, census = self.pooled.pilot, self.pooled.census
        return SampleRows(family, submodel.design, pilot, census, self.pool)

    @property
    def draws(self) -> bool:
        """Whether the next round has a second sample. Only one knows its rows' clusters."""
        options, pooled = self.options, self.pooled
        is_whole = pooled.pilot.rows == pooled.census.rows and (pooled.pilot.chances == 1).all()
        wanted = options.guided if self.next_round == 2 else options.method != "global"
        return bool(options.cluster or (wanted and not is_whole))

    def first_plan(self, points: Sequence[tuple[PilotFit, Floats]]) -> Plan | None:
        """Of the next second sample, if there is one, by the pilot. The model's point is first."""
        if not self.draws:
            return None
        claiming = claiming_points(self.model.family, self.design.size)
        return self.plan(
            [
                Target(x.rows, b, x.leverages if k < claiming and len(b) else None)
                for k, (x, b) in enumerate(points)
            ]
        )

    def plan(self, targets: Sequence[Target]) -> Plan:
        size = second_size(self.sampling, self.pooled, self.design.size)
        # Squared scores have heavier tails than the scores.
        return plan_second_sample(targets, 2 * size if self.options.sandwich else size)

    def compute_derivatives(
        self,
        points: Sequence[tuple[PilotFit, Floats]],
        plan: Plan | None = None,
        thetas: tuple[float, ...] = (),
        at_first: Wanted = Wanted.NONE,
    ) -> list[Expansion]:
        """The next round: the sums over all rows at each point, and any second sample."""
        self.answered.append(number := self.next_round)
        asked = [self._point(*pair, with_rank=number == self.first_round) for pair in points]
        asked[0] = replace(asked[0], wanted=asked[0].wanted | at_first)
        if plan is not None:
            asked = [
                replace(point, influence=influence, claims=claims)
                for point, influence, claims in zip(
                    asked, plan.influences, plan.claims, strict=True
                )
            ]
        model = replace(self.model, family=points[0][0].rows.family)
        request = DerivativeRequest(model, self.design, tuple(asked), thetas=thetas)
        total = self.summed(
            request, lambda k: plan and Draw(self.sampling.seed, number, plan.most[k], k)
        )
        second = gathered(self.design, self.pooled.pilot, total.drawn)
        totals = request.unpack(total.packed, apart=second is not None)
        return [
            Expansion(
                point.coefficients,
                sums,
                own,
                second,
                point.influence,
                thetas,
                tuple(zip(point.groupings, total.clusters, strict=False)),
            )
            for point, sums, own in zip(asked, totals, total.residuals.T, strict=True)
        ]

    def summed(
        self, request: DerivativeRequest, draw_of: Callable[[int], Draw | None] = lambda k: None
    ) -> Total:
        """One round: every shard's reply to it, each added as it comes."""
        clusters: tuple[ClusterSums, ...] = ()
        packed, shards = np.zeros(request.packed_size), self.pooled.shards
        places = [span.start + RESIDUAL for _, span in request.packings]
        residuals = np.zeros((len(shards), len(places)))
        drawn: list[Drawn | None] = [None] * len(shards)
        requests = {
            k: replace(
                request, model=x.reading(request.model), expect=x.fingerprint, draw=draw_of(k)
            )
            for k, x in enumerate(shards)
            if not x.set_aside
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
            clusters, request = all_added(clusters, reply.clusters), reply.answered or request
        return Total(request, packed, residuals, drawn, clusters)

    def _point(self, fit: PilotFit, coefficients: Floats, with_rank: bool) -> Point:
        wanted, is_model = Wanted.information(self.model.family), fit.submodel is self.submodels[0]
        if (self.options.robust and is_model) or fit.is_perfect:
            wanted |= Wanted.MEAT
        if with_rank and len(fit.unseen):
            wanted |= Wanted.GRAM
        if is_model and self.options.cov == "jackknife":
            groupings = groupings_for_jackknife(self.pooled.census, fit.rows.layout.slots)
            return Point(fit.submodel.terms, coefficients, wanted, groupings=groupings)
        if is_model and are_levels(self.model, self.design, self.pooled.census):
            return Point(fit.submodel.terms, coefficients, wanted | Wanted.SCORED)
        to_be_exact = (self.options.max_rounds or 2) > 2
        groupings = groupings_for(self.pooled.census, fit.rows.layout.slots, to_be_exact)
        return Point(fit.submodel.terms, coefficients, wanted, groupings=groupings * is_model)


@contextlib.contextmanager
def first_round(
    text: str, options: FitOptions, cluster: Workers, pool: Executor | None
) -> Iterator[Setup]:
    """`sample_pilot`, and then the BLAS threads that suit its design."""
    with single_threaded_blas():
        setup = sample_pilot(text, options, cluster, pool)
        if setup.design.size - len(setup.design.large) < _COEFFICIENTS_FOR_BLAS_THREADS:
            yield setup
            return
    yield setup


def sample_pilot(text: str, options: FitOptions, cluster: Workers, pool: Executor | None) -> Setup:
    """Round 1, and the design that its replies settle."""
    size = None if options.pilot_size is None else int(options.pilot_size)
    guarded, shards = options.sampling == "guarded", len(cluster.names)
    plan = Sampling(guarded, size, options.pilot_fraction, int(options.seed), shards)
    plan = replace(plan, calibrated=options.guided)
    request = pilot_request(text, options, plan)
    requests = {k: replace(request, sampling=replace(plan, shard=k)) for k in range(plan.shards)}
    if request.outline is not None:  # nothing is drawn, so no site need know of the others
        requests = dict.fromkeys(requests, replace(request, sampling=Sampling(guarded=False)))
    with explaining_weights(options.weights):
        pooled = merge_replies(request, cluster.names, cluster.sample_pilot(requests))

    formula = expanded(text, pooled.others, pooled.stored_order)
    census, frame = settle_cuts(formula.variables, pooled.census, pooled.pilot.frame)
    pooled = replace(pooled, census=census, pilot=replace(pooled.pilot, frame=frame))
    model = with_constants(
        replace(model_of(formula, options), weights=pooled.weights), pooled.constants
    )
    check_clusters(model, pooled.census)
    types = {name: pooled.types[name] for name in model.columns} if pooled.types else {}
    model, stored = replace(model, types=types, typed=bool(types)), options.levels == "stored"
    if stored and (old := [x.name for x in pooled.shards if x.census.rows and not x.types]):
        raise WorkerError(f"An older pilotglm serves {old[0]}, and --levels stored needs a newer.")
    design = freeze(formula, model, pooled.census, stored)
    if not options.is_penalised:
        check_rows(design, pooled.census.rows)
    check_large(design, model, options, pooled.census)
    codings = {**formula.variables.codings, model.response.label: formula.response_coding}
    chosen = {label for label, coding in codings.items() if coding not in (None, Coding())}
    notices = (
        unkept_orders(model) if stored else order_notices(model, design, pooled.census, chosen)
    )
    pooled = replace(
        pooled,
        notices=(*pooled.notices, *notices, *coding_notices(formula, model, design, pooled.census)),
    )
    pooled = replace(pooled, pilot=raked(pooled, model.family, design, pool))
    centring = Centring.of(design)
    hypotheses = [
        Hypothesis("", {}),
        *hypotheses_of(design, formula.variables, options.tests, options.anova),
    ]
    submodels = tuple(Submodel.under(each, design, centring) for each in hypotheses)
    return Setup(text, options, cluster, pooled, model, design, centring, submodels, plan, pool)
