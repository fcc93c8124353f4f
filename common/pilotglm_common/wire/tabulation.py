"""A request to describe columns, and its reply, on the wire. All of the reply is in its head."""

from dataclasses import replace

from pilotglm_common import limits
from pilotglm_common.evaluation.groups import SUMS, ByBin
from pilotglm_common.evaluation.tabulation import (
    Stratum,
    Tabulated,
    TabulationReply,
    TabulationRequest,
)
from pilotglm_common.messages import Notice
from pilotglm_common.model.summaries import bin_starts
from pilotglm_common.wire import fields, models
from pilotglm_common.wire.evaluation import decode_breakdown, encode_breakdown
from pilotglm_common.wire.fields import require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.replies import Encoded

_BYTES_A_BIN, _FEWEST_BINS = 8 * (len(SUMS) + 2), 64


def encode_request(request: TabulationRequest) -> pb.TabulationRequest:
    model, by = models.encode_model(request.model), models.encode_variable(request.by)
    return pb.TabulationRequest(model=model, by=by)


def decode_request(message: pb.TabulationRequest) -> TabulationRequest:
    model = models.decode_model(message.model, needs_columns=False)
    require(len(model.measures) == 1 + len(model.variables), "model")
    return TabulationRequest(
        replace(model, types={}), models.decode_variable(message.by) if message.by.nodes else None
    )


def encode_reply(reply: TabulationReply) -> Encoded:
    found, shared = reply.tabulated, pb.PilotSummary
    tables = sum(len(each.columns) for each in found.strata.values()) or 1
    most = max(limits.SUMMARY_BYTES // (2 * _BYTES_A_BIN * tables), _FEWEST_BINS)
    strata = (
        pb.TabulationSummary.Stratum(
            level=None if level is None else fields.encode_level(level),
            rows=rows,
            labels=columns,
            columns=(
                encode_breakdown(replace(x, bins=_fewer(x.bins, most))) for x in columns.values()
            ),
        )
        for level, (rows, columns) in found.strata.items()
    )
    shard = pb.EvaluationSummary(
        excluded=found.excluded,
        types=models.encode_types(reply.types),
        files=[shared.File(name=name, mark=mark) for name, mark in reply.files],
        notices=[shared.Notice(code=code, message=text) for code, text in reply.notices],
    )
    summary = pb.TabulationSummary(strata=strata, crowded=sorted(found.crowded), shard=shard)
    return Encoded(pb.Head(protocol=fields.PROTOCOL, tabulation=summary), memoryview(b""))


def decode_reply(head: pb.Head, body: memoryview, request: TabulationRequest) -> TabulationReply:
    require(head.HasField("tabulation") and not len(body), "kind of reply")
    own, shard = head.tabulation, head.tabulation.shard
    require(all(len(each.labels) == len(each.columns) for each in own.strata), "columns")
    strata = {
        fields.decode_level(each.level) if each.HasField("level") else None: Stratum(
            each.rows,
            {
                k: decode_breakdown(x, k, len(SUMS))
                for k, x in zip(each.labels, each.columns, strict=True)
            },
        )
        for each in own.strata
    }
    return TabulationReply(
        Tabulated(strata, shard.excluded, frozenset(own.crowded)),
        models.decode_types(shard.types, [each.column for each in shard.types]),
        tuple((each.name, each.mark) for each in shard.files),
        tuple(Notice(each.code, each.message) for each in shard.notices),
    )


def _fewer(bins: ByBin, most: int) -> ByBin:
    """Wider bins, so that many columns and groups fit in one message."""
    while bins.shift is not None and bins.shift < 63 and len(bins.sums) > most:
        bins = bins.joined(slice(None), *bin_starts(bins.lows, bins.shift + 1))
    return bins
