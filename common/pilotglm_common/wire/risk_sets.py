"""A Cox model's grid, hazards, tables and baseline on the wire."""

import math

import numpy as np

from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.messages import OwnRisks
from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import TALLIES
from pilotglm_common.wire.fields import decode_floats, encode_floats, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb


def ascending(data: bytes, what: str) -> Floats:
    values = decode_floats(data, len(data) // 8, what)
    require((values[1:] > values[:-1]).all(), what)
    return values


def check_keys(keys: Floats, end: int) -> None:
    is_ordered = (keys[1:] > keys[:-1]).all() and (keys == np.rint(keys)).all()
    require(is_ordered and (not len(keys) or 0 <= keys[0] <= keys[-1] < end), "keys")


def encode_grid(grid: Grid) -> pb.DerivativeRequest.Grid:
    edges, timing = map(encode_floats, grid[:2])
    return pb.DerivativeRequest.Grid(edges=edges, timing=timing, shift=grid.shift)


def decode_grid(message: pb.DerivativeRequest.Grid) -> Grid:
    edges = ascending(message.edges, "edges")
    require(len(edges) and math.isfinite(message.shift), "grid")
    return Grid(edges, decode_floats(message.timing, 2 * len(edges) + 1, "timing"), message.shift)


def encode_hazards(hazards: Hazards) -> pb.DerivativeRequest.Hazards:
    return pb.DerivativeRequest.Hazards(**{k: encode_floats(getattr(hazards, k)) for k in _HAZARDS})


_HAZARDS = "cells", "rises", "discounts", "means"


def decode_hazards(
    message: pb.DerivativeRequest.Hazards, design: Design, grid: Grid, with_means: bool
) -> Hazards:
    check_keys(cells := ascending(message.cells, "cells"), design.strata_count * grid.places)
    slots = layout_of(design).slots * with_means
    rises, discounts, means = (
        decode_floats(getattr(message, name), len(cells) * width, name).reshape(len(cells), width)
        for name, width in zip(_HAZARDS[1:], (slots or 1, slots or 1, slots), strict=True)
    )
    return Hazards(cells.astype(np.int64), rises, discounts, means)


def encode_own_risks(risks: OwnRisks) -> pb.PilotSummary.OwnFit:
    return pb.PilotSummary.OwnFit(
        edges=encode_floats(risks.edges),
        shift=risks.shift,
        table=encode_floats(np.column_stack(risks.table)),
        information=encode_floats(risks.information),
    )


def decode_own_risks(message: pb.PilotSummary.OwnFit, design: Design) -> OwnRisks:
    edges, width = ascending(message.edges, "edges"), 1 + layout_of(design).slots + TALLIES
    count = len(message.table) // (8 * width)
    require(len(edges) and count and math.isfinite(message.shift), "table")
    lines = decode_floats(message.table, count * width, "table").reshape(count, width)
    check_keys(lines[:, 0], KINDS * design.strata_count * (2 * len(edges) + 1))
    information = decode_floats(message.information, design.size**2, "information")
    table = ClusterSums(lines[:, 0], lines[:, 1:])
    return OwnRisks(edges, message.shift, table, information.reshape(design.size, -1))


def encode_baseline(baseline: Baseline) -> pb.Design.Baseline:
    return pb.Design.Baseline(
        strata=encode_floats(baseline.strata),
        times=encode_floats(baseline.times),
        cumulative=encode_floats(baseline.cumulative),
        discounts=encode_floats(baseline.discounts),
        centre=baseline.centre,
        spread=baseline.spread,
    )


def decode_baseline(message: pb.Design.Baseline) -> Baseline:
    strata, times, cumulative, discounts = (
        decode_floats(each, len(each) // 8, "baseline")
        for each in (message.strata, message.times, message.cumulative, message.discounts)
    )
    found = Baseline(strata, times, cumulative, discounts, message.centre, message.spread)
    require(found.is_sound(), "baseline")
    return found
