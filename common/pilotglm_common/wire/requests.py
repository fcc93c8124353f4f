"""Requests on the wire. Sizes are checked before anything is built from them."""

import itertools
from collections.abc import Sequence

import numpy as np

from pilotglm_common import limits
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import (
    DerivativeRequest,
    LocalFitRequest,
    LocalProblem,
    PilotRequest,
    Point,
    Sampling,
)
from pilotglm_common.wire.fields import (
    decode_fingerprint,
    decode_floats,
    encode_fingerprint,
    encode_floats,
    require,
)
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.models import decode_design, decode_model, encode_design, encode_model


def encode_pilot_request(request: PilotRequest) -> pb.PilotRequest:
    sampling = request.sampling
    return pb.PilotRequest(
        model=encode_model(request.model),
        guarded=sampling.guarded,
        size=sampling.size,
        fraction=sampling.fraction,
        seed=sampling.seed,
        shards=sampling.shards,
        shard=sampling.shard,
        crossings=[pb.Labels(labels=each) for each in request.crossings],
        all_except=None if request.all_except is None else pb.Labels(labels=request.all_except),
        mentioned=request.mentioned,
        checksum=request.checksum,
    )


def decode_pilot_request(message: pb.PilotRequest) -> PilotRequest:
    size = message.size if message.HasField("size") else None
    fraction = message.fraction if message.HasField("fraction") else None
    require(size != 0 and (fraction is None or 0 < fraction <= 1), "pilot size")
    require(message.shard < message.shards <= limits.SHARDS, "shard number")
    limits.enforce("interactions", len(message.crossings), limits.COEFFICIENTS)
    longest = max((len(each.labels) for each in message.crossings), default=0)
    limits.enforce("variables in one interaction", longest, limits.INTERACTION_ORDER)
    named = max(len(message.mentioned), len(message.all_except.labels))
    limits.enforce("columns", named, limits.EXPRESSION_NODES)
    return PilotRequest(
        decode_model(message.model),
        Sampling(message.guarded, size, fraction, message.seed, message.shards, message.shard),
        tuple(tuple(each.labels) for each in message.crossings),
        tuple(message.all_except.labels) if message.HasField("all_except") else None,
        tuple(message.mentioned),
        message.checksum,
    )


def encode_derivative_request(request: DerivativeRequest) -> pb.DerivativeRequest:
    return pb.DerivativeRequest(
        model=encode_model(request.model),
        design=encode_design(request.design),
        points=[
            pb.DerivativeRequest.Point(
                terms=each.terms, coefficients=encode_floats(each.coefficients), wanted=each.wanted
            )
            for each in request.points
        ],
        expect=encode_fingerprint(request.expect),
    )


def decode_derivative_request(message: pb.DerivativeRequest) -> DerivativeRequest:
    require(message.points, "points")
    limits.enforce("points", len(message.points), limits.POINTS)
    model = decode_model(message.model)
    design = decode_design(message.design, model)
    points = []
    for each in message.points:
        terms = _ascending(each.terms, len(design.terms), "terms")
        require(each.wanted < 2 * max(Wanted), "matrices")
        size = sum(len(design.spans[t]) for t in terms)
        coefficients = decode_floats(each.coefficients, size, "coefficients")
        points.append(Point(terms, coefficients, Wanted(each.wanted)))
    request = DerivativeRequest(model, design, tuple(points), decode_fingerprint(message.expect))
    require(request.packed_size, "points")  # which also holds the reply to its limit
    return request


def encode_local_fit_request(request: LocalFitRequest) -> pb.LocalFitRequest:
    return pb.LocalFitRequest(
        model=encode_model(request.model),
        design=encode_design(request.design),
        problems=[
            pb.LocalFitRequest.Problem(
                fixed=np.sort(each.fixed).tolist(),
                values=encode_floats(each.values[np.argsort(each.fixed)]),
                start=encode_floats(each.start),
                tilt=encode_floats(each.tilt),
            )
            for each in request.problems
        ],
        expect=encode_fingerprint(request.expect),
    )


def decode_local_fit_request(message: pb.LocalFitRequest) -> LocalFitRequest:
    require(message.problems, "problems")
    limits.enforce("points", len(message.problems), limits.POINTS)
    model = decode_model(message.model)
    design = decode_design(message.design, model)
    problems = tuple(
        LocalProblem(
            np.array(_ascending(each.fixed, design.size, "fixed coefficients"), np.int64),
            decode_floats(each.values, len(each.fixed), "fixed values"),
            decode_floats(each.start, design.size, "start"),
            decode_floats(each.tilt, design.size, "tilt"),
        )
        for each in message.problems
    )
    return LocalFitRequest(model, design, problems, decode_fingerprint(message.expect))


def _ascending(indices: Sequence[int], count: int, what: str) -> tuple[int, ...]:
    require(len(indices) <= count, what)
    require(all(a < b for a, b in itertools.pairwise([*indices, count])), what)
    return tuple(indices)
