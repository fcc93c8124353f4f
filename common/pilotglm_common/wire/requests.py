"""Requests on the wire. Sizes are checked before anything is built from them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from pilotglm_common import limits
from pilotglm_common.kernel.claims import CLAIMS, Claims
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.kernel.probes import PROBES, Influence
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import (
    ANY_OTHER,
    DerivativeRequest,
    Draw,
    Folds,
    LocalFitRequest,
    LocalProblem,
    Outline,
    PilotRequest,
    Point,
    Sampling,
)
from pilotglm_common.model.design import Design
from pilotglm_common.model.model import Model
from pilotglm_common.model.summaries import Needed
from pilotglm_common.risk_sets.grid import Grid
from pilotglm_common.wire.fields import (
    decode_fingerprint,
    decode_floats,
    encode_fingerprint,
    encode_floats,
    require,
)
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.models import (
    decode_basis,
    decode_design,
    decode_model,
    decode_variable,
    encode_basis,
    encode_design,
    encode_model,
    encode_variable,
)
from pilotglm_common.wire.risk_sets import decode_grid, decode_hazards, encode_grid, encode_hazards

_MOST_THETAS = 8
_OF_COX = Wanted.TIMED | Wanted.RESIDUALS
_OF_GLMS = Wanted.SCORED | Wanted.SLOPE | Wanted.PEARSON_SLOPE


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
        calibrated=sampling.calibrated,
        event_times=sampling.event_times,
        is_enlarged=sampling.is_enlarged,
        has_groups=sampling.has_groups,
        summaries=[pb.PilotRequest.Needed(**each._asdict()) for each in request.summaries],
        computed_weights=encode_variable(request.computed_weights),
        outline=None if request.outline is None else _encode_outline(request.outline),
    )


def _encode_outline(outline: Outline) -> pb.PilotRequest.Outline:
    return pb.PilotRequest.Outline(
        terms=[pb.Labels(labels=each) for each in outline.terms],
        bases=[encode_basis(label, basis) for label, basis in outline.bases.items()],
        estimates_theta=outline.estimates_theta,
        stored_levels=outline.stored_levels,
        parts=[pb.Design.Terms(numbers=each) for each in outline.parts],
        outcomes=outline.outcomes,
        strata=outline.strata,
    )


def _decode_outline(message: pb.PilotRequest, model: Model) -> Outline:
    own, labels = message.outline, {each.label for each in model.variables}
    terms = _decode_terms(own.terms)
    require(all(set(term) <= {*labels, ANY_OTHER} for term in terms), "terms")
    require(len(own.bases) <= len(labels), "bases")
    bases = {each.label: decode_basis(each) for each in own.bases}
    require(bases.keys() <= labels and all(each.is_sound() for each in bases.values()), "bases")
    require(all(each.degree and not each.quantiles for each in message.summaries), "summaries")
    require(model.typed and (model.family.theta or not own.estimates_theta), "outline")
    parts = tuple(tuple(each.numbers) for each in own.parts)
    require(len(parts) in ((0,) if model.family.is_glm else (1, 2)), "predictors")
    require(all(t < len(terms) for each in parts for t in each), "predictors")
    require(set(own.strata) <= labels, "strata")
    names = tuple(own.outcomes), tuple(own.strata)
    return Outline(terms, bases, own.estimates_theta, own.stored_levels, parts, *names)


def _decode_terms(messages: Sequence[pb.Labels]) -> tuple[tuple[str, ...], ...]:
    limits.enforce("interactions", len(messages), limits.COEFFICIENTS)
    longest = max((len(each.labels) for each in messages), default=0)
    limits.enforce("variables in one interaction", longest, limits.INTERACTION_ORDER)
    return tuple(tuple(each.labels) for each in messages)


def decode_pilot_request(message: pb.PilotRequest) -> PilotRequest:
    size = message.size if message.HasField("size") else None
    fraction = message.fraction if message.HasField("fraction") else None
    require(size != 0 and (fraction is None or 0 < fraction <= 1), "pilot size")
    require(message.shard < message.shards <= limits.SHARDS, "shard number")
    named = max(len(message.mentioned), len(message.all_except.labels))
    limits.enforce("columns", named, limits.EXPRESSION_NODES)
    place = message.seed, message.shards, message.shard
    model, computed = decode_model(message.model), message.computed_weights
    summaries = tuple(
        Needed(x.label, x.degree, x.quantiles, x.of_rows_used) for x in message.summaries
    )
    labels = {each.label for each in model.variables}
    require(len(summaries) <= len(labels), "summaries")
    require(all(x.label in labels and x.degree <= limits.DEGREE for x in summaries), "summaries")
    require(not computed.nodes or (model.typed and model.weights and not model.types), "weights")
    require(message.event_times <= limits.EVENT_TIMES * model.family.has_risk_sets, "event times")
    calibrated = message.guarded and message.calibrated
    return PilotRequest(
        model,
        Sampling(
            message.guarded,
            size,
            fraction,
            *place,
            calibrated,
            message.event_times,
            message.is_enlarged,
            message.has_groups,
        ),
        _decode_terms(message.crossings),
        tuple(message.all_except.labels) if message.HasField("all_except") else None,
        tuple(message.mentioned),
        message.checksum,
        summaries,
        decode_variable(computed) if computed.nodes else None,
        _decode_outline(message, model) if message.HasField("outline") else None,
    )


def encode_derivative_request(request: DerivativeRequest) -> pb.DerivativeRequest:
    return pb.DerivativeRequest(
        model=encode_model(request.model),
        design=encode_design(request.design),
        points=[_encode_point(each) for each in request.points],
        expect=encode_fingerprint(request.expect),
        draw=None if request.draw is None else pb.DerivativeRequest.Draw(**asdict(request.draw)),
        thetas=request.thetas,
        first_model=encode_model(request.first_model) if request.first_model else None,
        folds=request.folds.number if request.folds else 0,
        folded_points=request.folds.points if request.folds else 0,
        grid=encode_grid(request.grid) if request.grid else None,
    )


def _encode_point(point: Point) -> pb.DerivativeRequest.Point:
    message = pb.DerivativeRequest.Point(
        terms=point.terms,
        coefficients=encode_floats(point.coefficients),
        wanted=point.wanted & ~Wanted.ROUGH,
        rough=Wanted.ROUGH in point.wanted,
    )
    message.groupings.extend(pb.DerivativeRequest.Grouping(**x._asdict()) for x in point.groupings)
    if point.influence is not None:
        message.influence = encode_floats(np.array(point.influence))
    if point.claims is not None:
        message.directions = encode_floats(point.claims.directions)
        message.rates = encode_floats(point.claims.rates)
    if point.hazards is not None:
        message.hazards.CopyFrom(encode_hazards(point.hazards))
    return message


def decode_derivative_request(message: pb.DerivativeRequest) -> DerivativeRequest:
    require(message.points, "points")
    limits.enforce("points", len(message.points), limits.POINTS)
    model = decode_model(message.model)
    design = decode_design(message.design, model)
    own, draw = message.draw, None
    if message.HasField("draw"):
        draw = Draw(own.seed, own.round, own.most, own.shard, own.levels)
        bits = len(design.levels[design.apart[0]]) if design.apart else 0
        require(len(own.levels) in (0, -(-bits // 8)), "levels to draw")
        require(draw.most, "size of the second sample")
    points = tuple(_decode_point(each, design, draw is not None) for each in message.points)
    grid = decode_grid(message.grid) if model.family.has_risk_sets else None
    if grid is None:
        require(not any(each.wanted & _OF_COX for each in points), "matrices")
    else:
        require(not message.folds, "folds")
        points = tuple(
            _with_hazards(*x, design, grid) for x in zip(points, message.points, strict=True)
        )
    thetas, grouped = tuple(message.thetas), [len(x.groupings) for x in points if x.groupings]
    require(grouped in ([], [2 * len(model.clusters) - 1]), "groupings")
    require(
        len(thetas) <= _MOST_THETAS * (model.family.is_glm and model.family.theta is not None),
        "thetas",
    )
    require(all(0 < each < math.inf for each in thetas), "thetas")
    expect = decode_fingerprint(message.expect)
    first = decode_model(message.first_model) if message.HasField("first_model") else None
    require(first is None or set(model.columns) <= set(first.columns), "columns")
    folds = Folds(message.folds, message.folded_points) if message.folds else None
    require(
        not folds or (folds.number <= limits.FOLDS and 0 < folds.points <= len(points)), "folds"
    )
    require(not (design.apart and (folds or thetas or first)), "factors that are apart")
    request = DerivativeRequest(model, design, points, expect, draw, thetas, first, folds, grid)
    require(request.packed_size, "points")  # which also holds the reply to its limit
    limits.enforce("bytes of clusters' sums", request.cluster_bytes, limits.REPLY_BYTES)
    return request


def _decode_point(message: pb.DerivativeRequest.Point, design: Design, draws: bool) -> Point:
    terms = _ascending(message.terms, len(design.terms), "terms")
    require(message.wanted < Wanted.ROUGH, "matrices")
    require(not (design.predictors and message.wanted & _OF_GLMS), "matrices")
    apart = sum(design.is_apart(design.terms[t]) for t in terms)
    require(apart in (0, len(design.apart)), "terms")
    require(not (design.apart and message.groupings) or apart, "groupings")
    size = sum(len(design.spans[t]) for t in terms)
    coefficients = decode_floats(message.coefficients, size, "coefficients")
    influence = claims = None
    if draws and message.influence:
        influence = Influence(*decode_floats(message.influence, 3, "influence").tolist())
        require(influence.dispersion > 0 and min(influence) >= 0, "influence")
    if influence and message.directions:
        directions = decode_floats(message.directions, size * 2 * PROBES, "directions")
        rates = decode_floats(message.rates, CLAIMS * (len(design.predictors) or 1), "rates")
        claims = Claims(directions.reshape(size, -1), rates)
        require(claims.rates.min() >= 0 and claims.rates[2] > 0, "rates")
    groupings = tuple(Grouping(x.most, x.shared, x.curved, x.sparse) for x in message.groupings)
    may_be_sparse = not (design.predictors or design.apart) and any(
        design.factors(design.terms[t]) for t in terms
    )
    for each in groupings:
        require(each.most and (not each.sparse or (may_be_sparse and not each.curved)), "groupings")
    wanted = Wanted(message.wanted) | Wanted.ROUGH * message.rough
    return Point(terms, coefficients, wanted, influence, claims, groupings)


def _with_hazards(
    point: Point, message: pb.DerivativeRequest.Point, design: Design, grid: Grid
) -> Point:
    require(point.terms[:1] == (0,) and not any(x.curved for x in point.groupings), "terms")
    if not message.HasField("hazards"):
        require(not (point.wanted or point.groupings), "matrices")
        return point
    require(point.wanted & ~(_OF_COX | Wanted.MOMENTS) == Wanted.OBSERVED, "matrices")
    with_means = bool(point.groupings or Wanted.RESIDUALS in point.wanted)
    own = design.subset(point.terms)
    return replace(point, hazards=decode_hazards(message.hazards, own, grid, with_means))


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
    require(model.family.is_glm, "family")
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
