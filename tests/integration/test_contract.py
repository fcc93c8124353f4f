"""The proto file is all that another client needs."""

import re

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from pilotglm_common.model.arithmetic.evaluation import ARITY
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated.pilotglm_pb2_grpc import WorkerStub
from tests.commands import ROOT, addresses
from tests.data import binomial, field
from tests.keys import TOKEN
from tests.plain_client import one_step

PROTO = (ROOT / "protos" / "pilotglm.proto").read_text()
DIRECT = [("grpc.enable_http_proxy", 0)]


def test_a_client_of_the_stubs_alone_gets_the_papers_estimate(shards, keys, start):
    workers = addresses(start(*([x, "--token-file", keys / "token"] for x in shards[:2])))
    options = {"method": "one-step", "sampling": "simple", "pilot_size": 2_000}
    wanted = binomial("y ~ x1 + x2", workers=workers, token_file=keys / "token", **options)
    found = one_step(workers, TOKEN, "y", ["x1", "x2"], 2_000)
    np.testing.assert_allclose(found, field(wanted, "estimate"), rtol=1e-8)

    with grpc.insecure_channel(workers[0], DIRECT) as channel:
        ask = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
        listing = reflection_pb2.ServerReflectionRequest(list_services="")
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            list(ask(iter([listing])))
        (reply,) = ask(iter([listing]), metadata=[("authorization", f"Bearer {TOKEN}")])
    assert "pilotglm.v1.Worker" in [x.name for x in reply.list_services_response.service]


def test_reflection_gives_the_messages(workers):
    with grpc.insecure_channel(workers[0].address, DIRECT) as channel:
        found = ProtoReflectionDescriptorDatabase(channel).FindFileContainingSymbol(
            "pilotglm.v1.Worker"
        )
    assert "PredictionRequest" in [each.name for each in found.message_type]


def test_the_slots_and_the_packing_are_as_the_protos_example_says(workers, table):
    y, x, g = (pb.Variable(label=x, nodes=[{"column": x}]) for x in ("size", "x1", "group"))
    model = pb.Model(family="gaussian", link="identity", response=y, variables=[x, g])
    design = pb.Design(
        terms=[{}, {"parts": [{"label": "x1"}]}, {"parts": [{"label": "group", "contrast": True}]}],
        factors=[{"label": "group", "levels": {"levels": [{"text": x} for x in "abc"]}}],
    )
    point = {"terms": [0, 1, 2], "coefficients": bytes(8 * 4), "wanted": 1}
    with grpc.insecure_channel(workers[0].address, DIRECT) as channel:
        stub, shared = WorkerStub(channel), {"header": {"protocol": 1}, "model": model}
        first = stub.SamplePilot(pb.PilotRequest(**shared, size=1, shards=1))
        (seen,) = (each.head.pilot.fingerprint for each in first if each.HasField("head"))
        request = pb.DerivativeRequest(**shared, design=design, points=[point], expect=seen)
        sums = np.frombuffer(b"".join(each.piece for each in stub.ComputeDerivatives(request)))
    rows = table[:20_000].to_pandas()
    slots = np.column_stack([np.ones(len(rows)), rows.x1, *(rows.group == x for x in "abc")])
    whole = slots.T @ slots
    lines = [[*whole[k, :2], whole[k, k]] for k in (2, 3, 4)]
    expected = [*slots.T @ rows["size"], *whole[:2, :2].ravel(), *np.ravel(lines)]
    np.testing.assert_allclose(sums[4:], expected, rtol=1e-10)


def test_the_proto_lists_every_operation_and_refers_to_no_source_file():
    assert set(ARITY) <= set(re.split(r"[\s,()]+", PROTO)) and ".py" not in PROTO
