"""What the method needs of a transport, and how one round of sums is asked for and added up."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion, FoldSums
from pilotglm.estimation.setup.cluster_buckets import are_levels, groupings_for
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.shard_checks import check_faults
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.starts.second_sample import gathered
from pilotglm_common.errors import WorkerError
from pilotglm_common.kernel.cells import CellSums, joined
from pilotglm_common.kernel.cluster_sums import ClusterSums, all_added
from pilotglm_common.kernel.sums import RESIDUAL, Wanted
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    Draw,
    Drawn,
    Folds,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
    Point,
)
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats

OVERFLOW = (
    "The estimate so far makes the sums overflow, as a far-out value can. Look for those, or take "
    "a larger --pilot-size."
)


class Workers(Protocol):
    """Each call is one round. Requests are keyed by shard number, and replies come in that order.

    A call yields every reply or raises, naming the shard.
    """

    @property
    def names(self) -> Sequence[str]: ...

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]: ...

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]: ...

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]: ...


class Request(NamedTuple):
    """What a goal asks of the next round. It carries its design, which a selection changes."""

    design: Design
    points: Sequence[Point]
    thetas: tuple[float, ...] = ()  # at which each point is summed too; the first is the model's
    most_rows: Sequence[int] = ()  # of a second sample, if there is one, for each shard
    levels: bytes = b""  # as a `Draw` has them


def point_for(setup: Setup, submodel: Submodel, coefficients: Floats, wanted: Wanted) -> Point:
    """The model's own point also asks for whatever its robust or clustered errors need."""
    point = Point(submodel.terms, coefficients, wanted)
    if not submodel.is_model or not setup.options.sandwich:
        return point
    if setup.options.robust:
        return replace(point, wanted=wanted | Wanted.MEAT)
    if setup.options.cov != "jackknife" and are_levels(setup):
        return replace(point, wanted=wanted | Wanted.SCORED)
    return replace(point, groupings=groupings_for(setup))


def expand(workers: Workers, setup: Setup, request: Request, number: int) -> list[Expansion]:
    """Makes the round of that number. Each shard's sums are added to the others' as they come."""
    (design, points, thetas, most, levels), shards = request, setup.shards
    family = replace(setup.family, theta=thetas[0]) if thetas else setup.family
    model = replace(setup.model, family=family)
    # The model's own points come first, and only they are summed by fold.
    leading = sum(1 for _ in itertools.takewhile(lambda x: x.terms == points[0].terms, points))
    folds = Folds(setup.options.folds, leading) if setup.options.folds else None
    asked = DerivativeRequest(
        model, design, tuple(points), thetas=thetas, folds=folds, grid=setup.grid
    )
    requests = {}
    for k, shard in ((k, shard) for k, shard in enumerate(shards) if not shard.set_aside):
        draw = Draw(setup.sampling.seed, number, most[k], k, levels) if most else None
        own, first = shard.reading(model), setup.first_model and shard.reading(setup.first_model)
        requests[k] = replace(
            asked, model=own, expect=shard.fingerprint, draw=draw, first_model=first
        )
    packed, residuals = np.zeros(asked.packed_size), np.zeros((len(points), len(shards)))
    clusters, drawn = tuple[ClusterSums, ...](), list[Drawn | None]([None] * len(shards))
    censuses, tables = [shard.census for shard in shards], tuple[ClusterSums, ...]()
    cells = {k: list[CellSums]() for k in asked.cell_shapes}
    for k, reply in zip(requests, workers.compute_derivatives(requests), strict=True):
        censuses[k] = reply.census or censuses[k]
        if reply.rows != censuses[k].rows:
            raise WorkerError(
                f"{shards[k].name} summed {reply.rows:,} rows after counting "
                f"{shards[k].census.rows:,} in round 1."
            )
        packed += reply.packed
        residuals[:, k] = [reply.packed[span.start + RESIDUAL] for _, span in asked.packings]
        clusters, drawn[k] = all_added(clusters, reply.clusters), reply.drawn
        for parts, part in zip(cells.values(), reply.cells, strict=False):
            parts.append(part)
        asked, tables = reply.answered or asked, all_added(tables, reply.tables)

    check_faults([shard.name for shard in shards], censuses)
    second, family = gathered(design, setup.pilot, drawn), asked.model.family
    totals = asked.unpack(packed, apart=second is not None)
    found = [
        Expansion(x, family, total, residual, second, asked.thetas, clusters, censuses)
        for x, total, residual in zip(asked.points, totals, residuals, strict=True)
    ]
    for k in [*cells]:
        found[k] = replace(found[k], cells=joined(cells.pop(k)))
    for k, (packing, span) in enumerate(asked.packings[: leading * bool(folds)]):
        lines = asked.by_fold(packed)
        found[k] = replace(found[k], folds=FoldSums(packing, lines[:, span], lines[:, -1]))
    return [replace(x, table=own) for x, own in zip(found, tables, strict=False)] or found
