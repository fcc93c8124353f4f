"""Whatever arrives is either usable or refused: seeded mutations of real messages."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st

from pilotglm import PilotGLMError, UsageError
from pilotglm.estimation.setup.pooling import merge_replies
from pilotglm.formula.coding import freeze
from pilotglm.formula.specification import pilot_request
from pilotglm.formula.terms import parse_formula
from pilotglm.options import FitOptions
from pilotglm_common import limits
from pilotglm_common.kernel.claims import Claims
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.probes import Influence
from pilotglm_common.kernel.sums import Block, Wanted
from pilotglm_common.messages import (
    DerivativeRequest,
    Draw,
    LocalFitRequest,
    LocalProblem,
    Point,
    Sampling,
)
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.wire import fields, replies, requests
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.zeros import with_zeros, without_zeros
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import Worker
from tests.data import simulate

FORMULA = (
    "count ~ x1 * group + C(y > 0) + I(x2 ^ 2) + I(group == 'b') + offset(log(exposure))"
    " + ns(size, 2) + poly(exposure, 2) + cut(x2, c(-9, 0, 9)) + ifelse(y %in% 1, x2, 0)"
)
OPTIONS = FitOptions(
    "negative-binomial", weights="2 * exposure", where="x2 < 2", cluster=("group",)
)
WORKER = Worker(Shard([simulate(300)]), Scanner(1 << 20, 1))
PILOT = pilot_request(FORMULA, OPTIONS, Sampling(size=50, calibrated=True))
REPLY = WORKER.sample_pilot(PILOT, Watch())
MODEL = replace(PILOT.model_with((), True), types=REPLY.types)
DESIGN = freeze(parse_formula(FORMULA), MODEL, REPLY.census)
ZEROS = np.zeros(DESIGN.size)
CLAIMS = Claims(np.ones((DESIGN.size, 16)), np.array([0.01, 0, 0.01, 0]))
POINT = Point(
    tuple(range(len(DESIGN.terms))),
    ZEROS,
    Wanted.OBSERVED,
    Influence(1, 0, 1e9),
    CLAIMS,
    (Grouping(4, False, True),),
)
DERIVATIVES = DerivativeRequest(
    MODEL, DESIGN, (POINT,), REPLY.fingerprint, Draw(3, 2, 40, 1), (1.0, 2.0)
)
LOCAL = LocalFitRequest(
    MODEL,
    DESIGN,
    (LocalProblem(np.array([1]), np.zeros(1), ZEROS, ZEROS),),
    REPLY.fingerprint,
)
CALLS = {
    "pilot": (
        requests.encode_pilot_request(PILOT),
        requests.decode_pilot_request,
        WORKER.sample_pilot,
    ),
    "derivatives": (
        requests.encode_derivative_request(DERIVATIVES),
        requests.decode_derivative_request,
        WORKER.compute_derivatives,
    ),
    "local": (
        requests.encode_local_fit_request(LOCAL),
        requests.decode_local_fit_request,
        WORKER.fit_shard,
    ),
}
VALUES = {
    FieldDescriptor.CPPTYPE_DOUBLE: [0.0, -1.0, 0.5, 1e308, math.nan, math.inf],
    FieldDescriptor.CPPTYPE_BOOL: [True, False],
    FieldDescriptor.CPPTYPE_STRING: [
        "",
        "x1",
        "group",
        "y",
        "log",
        "+",
        "==",
        "gamma",
        *("ifelse", "label", "interval", "match", "NA", "month", "pmin.rm", "ns(size, 2)"),
        "\0.",
        "\0response",
        "/etc/hosts",
    ],
}


def places(message):
    for field in message.DESCRIPTOR.fields:
        yield message, field
        value = getattr(message, field.name)
        if field.message_type and (field.is_repeated or message.HasField(field.name)):
            for child in value if field.is_repeated else [value]:
                yield from places(child)


def mutated(original, data):
    """A copy with a few fields cleared, cut, repeated or set to awkward values."""
    message = type(original).FromString(original.SerializeToString())
    for _ in range(data.draw(st.integers(1, 3))):
        found = list(places(message))
        owner, field = found[data.draw(st.integers(0, len(found) - 1))]
        value = getattr(owner, field.name)
        if field.is_repeated and len(value):
            i = data.draw(st.integers(0, len(value) - 1))
            value.append(value[i]) if data.draw(st.booleans()) else value.pop(i)
        elif field.is_repeated or field.message_type:
            owner.ClearField(field.name)
        elif field.type == FieldDescriptor.TYPE_BYTES:
            setattr(
                owner,
                field.name,
                data.draw(
                    st.sampled_from(
                        [b"", value[:-1], value * 2, b"\xff" * len(value), b"\x7f" * len(value)]
                    )
                ),
            )
        else:
            setattr(
                owner,
                field.name,
                data.draw(st.sampled_from(VALUES.get(field.cpp_type, [0, 1, 7, 2**32 - 1]))),
            )
    return message


def flipped(raw, data):
    raw = bytearray(raw)
    for _ in range(data.draw(st.integers(1, 4))):
        raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    return raw


def test_requests_and_replies_survive_the_wire():
    assert requests.decode_pilot_request(CALLS["pilot"][0]) == PILOT
    again = requests.decode_derivative_request(CALLS["derivatives"][0])
    assert (again.model, again.expect, again.thetas) == (MODEL, REPLY.fingerprint, (1, 2))
    assert replace(again.design, bases=DESIGN.bases) == DESIGN
    for label, basis in DESIGN.bases.items():
        np.testing.assert_array_equal(again.design.bases[label].at(ZEROS), basis.at(ZEROS))
    head, body = replies.encode_pilot(REPLY)
    reply = replies.decode_pilot(head, bytearray(body), PILOT)
    assert reply.census.moments == REPLY.census.moments
    np.testing.assert_array_equal(reply.chances, REPLY.chances)
    assert (reply.working.centres, reply.working.levels) == (
        REPLY.working.centres,
        REPLY.working.levels,
    )
    np.testing.assert_equal(reply.working.crossed, REPLY.working.crossed)
    sent = WORKER.compute_derivatives(again, Watch())
    frame, chances = replies.decode_derivatives(*replies.encode_derivatives(sent), again).drawn
    assert (again.draw, frame.rows) == (DERIVATIVES.draw, 40)
    np.testing.assert_array_equal(chances, sent.drawn.chances)
    np.testing.assert_array_equal(
        frame.series["group"].codes, sent.drawn.frame.series["group"].codes
    )


@pytest.mark.parametrize("level", ["", "é\0", True, -(2**63), 2**53 + 1, 2**64 - 1, 0.1])
def test_a_level_keeps_its_value_and_type(level):
    assert repr(fields.decode_level(fields.encode_level(level))) == repr(level)


@pytest.mark.sweep
@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=400)
@given(data=st.data())
def test_a_worker_answers_or_refuses_any_request(call, data):
    original, decode, answer = CALLS[call]
    try:
        if data.draw(st.booleans()):
            message = mutated(original, data)
        else:
            message = type(original).FromString(bytes(flipped(original.SerializeToString(), data)))
        assert answer(decode(message), Watch()) is not None
    except (PilotGLMError, DecodeError) as error:
        assert str(error)


@pytest.mark.slow
@settings(max_examples=800)
@given(data=st.data())
def test_a_master_can_use_or_refuses_any_pilot(data):
    head, body = replies.encode_pilot(REPLY)
    head, body = (
        (mutated(head, data), bytearray(body))
        if data.draw(st.booleans())
        else (head, flipped(body, data))
    )
    with contextlib.suppress(PilotGLMError):
        reply = replies.decode_pilot(head, body, PILOT)
        pooled = merge_replies(PILOT, ["a", "b"], [reply, replace(REPLY, files=())])
        design = freeze(parse_formula(FORMULA), replace(MODEL, types=pooled.types), pooled.census)
        block = Block(PILOT.model.family, Layout(design), pooled.pilot.frame)
        assert len(block.eta(np.zeros(design.size))) == pooled.pilot.rows


@pytest.mark.slow
@settings(max_examples=200)
@given(data=st.data())
def test_sums_of_the_wrong_size_or_kind_are_refused(data):
    head, body = replies.encode_derivatives(WORKER.compute_derivatives(DERIVATIVES, Watch()))
    cut = data.draw(st.sampled_from([0, 1, 8, len(body)]))
    with contextlib.suppress(PilotGLMError):
        reply = replies.decode_derivatives(mutated(head, data), bytearray(body[cut:]), DERIVATIVES)
        assert (cut, len(reply.packed)) == (0, DERIVATIVES.packed_size)


@pytest.mark.slow
@settings(max_examples=300)
@given(data=st.data())
def test_a_master_can_use_or_refuses_any_second_sample(data):
    head, body = replies.encode_derivatives(WORKER.compute_derivatives(DERIVATIVES, Watch()))
    with contextlib.suppress(PilotGLMError), np.errstate(all="ignore"):
        frame, chances = replies.decode_derivatives(head, flipped(body, data), DERIVATIVES).drawn
        assert len(Block(MODEL.family, Layout(DESIGN), frame).eta(ZEROS)) == len(chances) == 40
        assert 0 < chances.min() <= chances.max() <= 1


def with_factors(sizes, points=1, crossed=False):
    labels = ["group", "x1"][: len(sizes)]
    parts = [Part(label) for label in labels]
    terms = (Term(tuple(parts)),) if crossed else tuple(Term((part,)) for part in parts)
    design = Design(
        terms, {label: tuple(range(size)) for label, size in zip(labels, sizes, strict=True)}
    )
    point = Point(tuple(range(len(terms))), np.zeros(min(design.size, 101_000)), Wanted.OBSERVED)
    return requests.encode_derivative_request(
        DerivativeRequest(MODEL, design, (point,) * points, REPLY.fingerprint)
    )


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (([100_001],), "cells in one term: 100,001, and the limit is 100,000"),
        (([limits.GROUP_LEVELS + 1],), "levels in one factor"),
        (([5_000, 5_000],), "coefficients: 10,000, and the limit is 8,192"),
        (([8_000, 8_000], 1, True), "cells in one term"),
        (([100_000, 400],), "products with the large factor"),
        (([2], 1_025), "points"),
        (([4_000, 4_000], 20), "points x coefficients x coefficients"),
    ],
)
def test_limits_hold_alone_and_multiplied(arguments, text):
    with pytest.raises(UsageError, match=text):
        requests.decode_derivative_request(with_factors(*arguments))


def test_a_request_within_the_limits_but_beyond_the_workers_memory_is_refused():
    request = requests.decode_derivative_request(with_factors([4_000, 4_000], 2))
    with pytest.raises(UsageError, match="working memory"):
        WORKER.compute_derivatives(request, Watch())


def test_a_deep_expression_is_refused():
    message = requests.encode_pilot_request(PILOT)
    message.model.response.nodes.extend([pb.Node(operation="abs")] * 5_000)
    with pytest.raises(UsageError, match="nested operations"):
        requests.decode_pilot_request(message)


@pytest.mark.parametrize("odd", [0, 5])
@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_body_comes_back_whole_from_its_nonzero_words(share, odd):
    rng, head = np.random.default_rng(0), pb.Head()
    values = np.where(rng.random(20_003) < share, rng.standard_normal(20_003), 0.0)
    values[:2] = -0.0, np.nan
    body = values.tobytes() + rng.bytes(odd)
    short = without_zeros(head, memoryview(body))
    assert len(short) == len(body) if share > 0.75 else len(short) < (share + 0.03) * len(body)
    assert bytes(with_zeros(head, short)) == body
    for damaged in (short[8:], short[:100], b"\1" * len(short)) if head.whole_bytes else ():
        with pytest.raises(PilotGLMError, match="length of reply"):
            with_zeros(head, memoryview(damaged))
