"""A request for predictions, and its reply, on the wire."""

from pilotglm_common import limits
from pilotglm_common.evaluation.prediction import (
    RESIDUALS,
    Interval,
    PredictionReply,
    PredictionRequest,
)
from pilotglm_common.messages import Notice
from pilotglm_common.model.likelihoods.likelihood import Asked
from pilotglm_common.numerics.low_rank import LowRank
from pilotglm_common.settings import check_name
from pilotglm_common.wire import fields
from pilotglm_common.wire.evaluation import decode_fitted, encode_fitted
from pilotglm_common.wire.fields import decode_floats, encode_floats, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.replies import Encoded

_Interval = pb.PredictionRequest.Interval


def encode_request(request: PredictionRequest) -> pb.PredictionRequest:
    return pb.PredictionRequest(
        **encode_fitted(request),
        link_scale=request.link_scale,
        skips_unseen=request.skips_unseen,
        interval=_encode_interval(request.interval) if request.interval else None,
        keep=request.keep,
        residuals=request.residuals,
        parts=b"" if request.parts is None else encode_floats(request.parts),
        out=request.out,
        shard=request.shard,
        shards=request.shards,
        times=request.asked.times,
        quantiles=request.asked.quantiles,
    )


def decode_request(message: pb.PredictionRequest) -> PredictionRequest:
    model, design, coefficients, unidentified = decode_fitted(message)
    limits.enforce("columns to keep", len(message.keep), limits.COEFFICIENTS)
    out = check_name("--out", message.out)
    require(message.shard < message.shards, "shard number")
    require(message.residuals in ("", *RESIDUALS), "kind of residuals")
    parts, shape = None, (len(design.terms), design.size)
    if message.parts:
        parts = decode_floats(message.parts, shape[0] * shape[1], "parts").reshape(shape)
    has_interval = message.HasField("interval")
    limits.enforce(
        "times and quantiles", len(message.times) + len(message.quantiles), limits.POINTS
    )
    require(
        model.family.is_glm or not (has_interval or message.parts or message.residuals), "outputs"
    )
    return PredictionRequest(
        model,
        design,
        coefficients,
        message.stops_log,
        unidentified,
        message.link_scale,
        message.skips_unseen,
        _decode_interval(message.interval, design.size) if has_interval else None,
        tuple(message.keep),
        message.residuals,
        parts,
        out,
        message.shard,
        message.shards,
        Asked(tuple(message.times), tuple(message.quantiles)),
    )


def _encode_interval(interval: Interval) -> _Interval:
    critical, found = interval
    if not isinstance(found, LowRank):
        return _Interval(critical=critical, core=encode_floats(found))
    core, diagonal, basis = map(encode_floats, (found.core, found.own, found.basis))
    return _Interval(critical=critical, core=core, diagonal=diagonal, basis=basis)


def _decode_interval(message: _Interval, size: int) -> Interval:
    rank = len(message.basis) // (8 * size) if message.diagonal else size
    core = decode_floats(message.core, rank * rank, "covariance", False).reshape(rank, rank)
    if not message.diagonal:
        return Interval(message.critical, core)
    diagonal = decode_floats(message.diagonal, size, "covariance", False)
    basis = decode_floats(message.basis, size * rank, "covariance", False).reshape(size, rank)
    return Interval(message.critical, LowRank(diagonal, basis, core))


def encode_reply(reply: PredictionReply) -> Encoded:
    notices = [pb.PilotSummary.Notice(**each._asdict()) for each in reply.notices]
    summary = pb.PredictionSummary(
        rows=reply.rows, absent=reply.absent, notices=notices, mark=reply.mark
    )
    return Encoded(pb.Head(protocol=fields.PROTOCOL, prediction=summary), memoryview(b""))


def decode_reply(head: pb.Head, body: memoryview, request: PredictionRequest) -> PredictionReply:
    require(head.HasField("prediction"), "kind of reply")
    own = head.prediction
    notices = tuple(Notice(each.code, each.message) for each in own.notices)
    absent = own.absent if own.HasField("absent") else None
    return PredictionReply(own.rows, absent, notices, own.mark)
