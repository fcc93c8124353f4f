"""An evaluation's request and reply on the wire. All of the reply is in its head."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pilotglm_common import limits
from pilotglm_common.evaluation import null_model
from pilotglm_common.evaluation.groups import SUMS, Breakdown, ByBin, ByLevel
from pilotglm_common.evaluation.messages import (
    EvaluationReply,
    EvaluationRequest,
    Scores,
    Setting,
    Slope,
    Totals,
    Unseen,
)
from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Expression, columns_of
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.wire import fields, models
from pilotglm_common.wire.census import (
    decode_file_rows,
    decode_written,
    encode_file_rows,
    encode_written,
)
from pilotglm_common.wire.fields import decode_floats, encode_floats, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.replies import Encoded

_Groups = pb.EvaluationSummary.Groups


def encode_request(request: EvaluationRequest) -> pb.EvaluationRequest:
    def source(node: Expression | None) -> pb.Variable:
        return models.encode_variable(None if node is None else Variable("", node))

    effect = pb.EvaluationRequest.Effect
    return pb.EvaluationRequest(
        **encode_fitted(request),
        where=models.encode_variable(request.where),
        by=map(models.encode_variable, request.by),
        clusters=request.clusters,
        effects=[
            effect(source=source(each.source))
            if isinstance(each, Slope)
            else effect(
                source=source(each.source),
                level=fields.encode_level(each.level),
                shifts=encode_floats(np.array(each.shifts)),
            )
            for each in request.effects
        ],
    )


def encode_fitted(request: EvaluationRequest | PredictionRequest) -> dict[str, Any]:
    """The fields that describe a fitted model."""
    return {
        "model": models.encode_model(request.model),
        "design": models.encode_design(request.design),
        "coefficients": encode_floats(request.coefficients),
        "stops_log": request.stops_log,
        "unidentified": encode_floats(request.unidentified),
    }


def decode_fitted(
    message: pb.EvaluationRequest | pb.PredictionRequest,
) -> tuple[Model, Design, Floats, Floats]:
    """The model, its design, its coefficients and the directions that it leaves unidentified."""
    model = models.decode_model(message.model)
    require(
        model.where is None and not model.clusters and model.typed <= bool(model.types), "model"
    )
    design = models.decode_design(message.design, model)
    count = min(len(message.unidentified) // (8 * design.size), 2)
    directions = decode_floats(message.unidentified, count * design.size, "directions")
    coefficients = decode_floats(message.coefficients, design.size, "coefficients")
    require(model.family.has_risk_sets == (design.baseline is not None), "baseline")
    return model, design, coefficients, directions.reshape(count, design.size)


def decode_request(message: pb.EvaluationRequest) -> EvaluationRequest:
    model, design, coefficients, unidentified = decode_fitted(message)
    limits.enforce("uses of --by", len(message.by), limits.BREAKDOWNS)
    lines = sum(len(each.shifts) // 8 or 1 for each in message.effects)
    limits.enforce("sums for the effects", lines * (design.size + 2), limits.EFFECT_SUMS)
    by = tuple(map(models.decode_variable, message.by))
    require(len({each.label for each in by}) == len(by), "labels")
    require(len(message.clusters) <= 2, "clusters")
    require(model.family.is_glm or not message.effects, "effects")
    return EvaluationRequest(
        model,
        design,
        coefficients,
        message.stops_log,
        models.decode_variable(message.where) if message.where.nodes else None,
        by,
        tuple(_decode_effect(each, model) for each in message.effects),
        unidentified,
        tuple(message.clusters),
    )


def _decode_effect(message: pb.EvaluationRequest.Effect, model: Model) -> Slope | Setting:
    source = models.decode_variable(message.source).expression if message.source.nodes else None
    require(source is None or set(columns_of(source)) <= set(model.columns), "source")
    if source is None or not message.HasField("level"):
        return Slope(source)
    shifts = decode_floats(message.shifts, max(len(message.shifts) // 8, 1), "shifts")
    return Setting(source, fields.decode_level(message.level), tuple(shifts.tolist()))


def encode_reply(reply: EvaluationReply) -> Encoded:
    scores, census, kind = reply.scores, reply.scores.census, pb.EvaluationSummary
    shared = pb.PilotSummary
    summary = kind(
        rows=census.rows,
        dropped=census.dropped,
        zero_weight=census.zero_weight,
        excluded=census.excluded,
        missing=[shared.Count(key=key, rows=rows) for key, rows in sorted(census.missing.items())],
        faults=[shared.Count(key=key, rows=rows) for key, rows in census.faults.items()],
        totals=kind.Totals(**scores.totals._asdict()),
        unseen=[
            kind.Unseen(
                label=label,
                rows=each.rows,
                levels=map(fields.encode_level, each.levels),
                counts=each.levels.values(),
            )
            for label, each in sorted(scores.unseen.items())
        ],
        other_responses=map(fields.encode_level, sorted(scores.others, key=str)),
        by_offset=_encode_bins(scores.null.bins, null_model.SUMS),
        deviance_within_offsets=scores.null.within,
        by_mean=_encode_bins(scores.by_mean),
        by_rate=_encode_bins(scores.by_rate),
        by=map(encode_breakdown, scores.by),
        effects=encode_floats(scores.effects),
        outcomes=encode_floats(scores.outcomes),
        pairs=encode_floats(scores.pairs),
        types=models.encode_types(reply.types),
        files=[shared.File(name=name, mark=mark) for name, mark in reply.files],
        notices=[shared.Notice(code=code, message=text) for code, text in reply.notices],
        file_rows=encode_file_rows(reply.file_rows),
        written=encode_written(census),
    )
    tables = [x for each in summary.by for x in (each.bins, each.levels)]
    while summary.ByteSize() > limits.SUMMARY_BYTES - 64 and any(x.buckets for x in tables):
        max(tables, key=lambda each: len(each.buckets)).buckets = b""
    return Encoded(pb.Head(protocol=fields.PROTOCOL, evaluation=summary), memoryview(b""))


def decode_reply(head: pb.Head, body: memoryview, request: EvaluationRequest) -> EvaluationReply:
    require(head.HasField("evaluation") and not len(body), "kind of reply")
    own, width = head.evaluation, request.design.size + 2
    lines = request.effect_lines * bool(own.rows)
    require(len(own.by) == len(request.by) * bool(own.rows), "number of breakdowns")
    require(all(len(each.levels) == len(each.counts) for each in own.unseen), "unseen levels")
    count = len(request.design.outcomes)
    shapes = {"levels": (count, 2 + count), "counts": (limits.TABULATED_COUNTS + 1, 2)}
    shape = shapes.get(request.model.family.response_kind, (0, 0)) if own.rows else (0, 0)
    missing, faults = ({x.key: x.rows for x in each} for each in (own.missing, own.faults))
    scores = Scores(
        Census(
            own.rows,
            own.dropped,
            own.zero_weight,
            own.excluded,
            missing=missing,
            faults=faults,
            written=decode_written(own.written),
        ),
        _decode_totals(own),
        {
            x.label: Unseen(
                x.rows, dict(zip(map(fields.decode_level, x.levels), x.counts, strict=True))
            )
            for x in own.unseen
        },
        frozenset(map(fields.decode_level, own.other_responses)),
        null_model.NullSums(
            _decode_bins(own.by_offset, null_model.SUMS), own.deviance_within_offsets
        ),
        _decode_bins(own.by_mean, width=request.width),
        _decode_bins(own.by_rate, width=request.width),
        tuple(
            decode_breakdown(x, by.label, request.width)
            for x, by in zip(own.by, request.by, strict=False)
        ),
        decode_floats(own.effects, lines * width, "effects", finite=False).reshape(lines, width),
        decode_floats(own.outcomes, shape[0] * shape[1], "outcomes", finite=False).reshape(shape),
        decode_floats(own.pairs, len(own.pairs) // 32 * 4, "pairs", finite=False).reshape(-1, 4),
    )
    require(scores.by_mean.sums[:, 0].sum() == own.rows, "row count")
    return EvaluationReply(
        scores,
        models.decode_types(own.types, [each.column for each in own.types]),
        tuple((each.name, each.mark) for each in own.files),
        tuple(Notice(each.code, each.message) for each in own.notices),
        decode_file_rows(own.file_rows),
    )


def _decode_totals(summary: pb.EvaluationSummary) -> Totals:
    totals = Totals(*(getattr(summary.totals, name) for name in Totals._fields))
    is_told = summary.totals.HasField("constant") or not summary.rows
    return totals if is_told else totals._replace(not_estimable=np.nan, constant=np.nan)


def _encode_sums(sums: Floats, names: Sequence[str] = SUMS) -> _Groups:
    message = _Groups(buckets=encode_floats(sums[:, len(names) :]))
    for name, column in zip(names, sums.T, strict=False):
        setattr(message, name, encode_floats(column))
    return message


def _decode_sums(message: _Groups, count: int, names: Sequence[str], width: int) -> Floats:
    """Buckets that were not sent are unknown, unless their group has no rows."""
    columns = [decode_floats(getattr(message, x), count, "sums", finite=False) for x in names]
    extra = max(width - len(names), 0)
    buckets = np.outer(np.where(columns[0] > 0, np.nan, 0.0), np.ones(extra))
    if message.buckets:
        buckets = decode_floats(message.buckets, count * extra, "buckets", finite=False)
    return np.column_stack([*columns, buckets.reshape(count, extra)])


def _encode_bins(bins: ByBin, names: Sequence[str] = SUMS) -> _Groups:
    message = _encode_sums(bins.sums, names)
    message.lows, message.highs = encode_floats(bins.lows), encode_floats(bins.highs)
    if bins.shift is not None:
        message.shift = bins.shift
    return message


def _decode_bins(message: _Groups, names: Sequence[str] = SUMS, width: int = 0) -> ByBin:
    count, ends = len(message.lows) // 8, (message.lows, message.highs)
    lows, highs = (decode_floats(each, count, "bins", finite=False) for each in ends)
    require((lows <= highs).all() and (lows[1:] >= highs[:-1]).all() and message.shift < 64, "bins")
    shift = message.shift if message.HasField("shift") else None
    return ByBin(shift, lows, highs, _decode_sums(message, count, names, width))


def encode_breakdown(found: Breakdown) -> pb.EvaluationSummary.Breakdown:
    levels = _encode_sums(found.levels.sums)
    levels.levels.CopyFrom(fields.encode_levels(found.levels.levels))
    return pb.EvaluationSummary.Breakdown(
        bins=_encode_bins(found.bins),
        levels=levels,
        missing=_encode_sums(found.missing[None]),
        pooled=_encode_sums(found.pooled[None]),
    )


def decode_breakdown(message: pb.EvaluationSummary.Breakdown, label: str, width: int) -> Breakdown:
    levels = tuple(map(fields.decode_level, message.levels.levels.levels))
    require(len(set(levels)) == len(levels), "levels")
    return Breakdown(
        _decode_bins(message.bins, width=width),
        ByLevel(label, levels, _decode_sums(message.levels, len(levels), SUMS, width)),
        _decode_sums(message.missing, 1, SUMS, width)[0],
        _decode_sums(message.pooled, 1, SUMS, width)[0],
    )
