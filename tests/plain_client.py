"""The paper's one-step estimate of a logistic regression, by the proto file's contract alone."""

import grpc
import numpy as np
import pyarrow as pa

from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated.pilotglm_pb2_grpc import WorkerStub


def one_step(addresses, token, response, columns, pilot_size):
    def call(method, request):
        request.header.protocol = 1
        replies = list(method(request, metadata=[("authorization", f"Bearer {token}")], timeout=60))
        (head,) = (each.head for each in replies if each.HasField("head"))
        return head, b"".join(each.piece for each in replies)

    stubs = [
        WorkerStub(grpc.insecure_channel(x, [("grpc.enable_http_proxy", 0)])) for x in addresses
    ]
    y, *xs = (pb.Variable(label=x, nodes=[pb.Node(column=x)]) for x in (response, *columns))
    model = pb.Model(family="binomial", link="logit", response=y, variables=xs)

    # Round 1: a simple random sample of each shard.
    fingerprints, samples = [], []
    for k, stub in enumerate(stubs):
        request = pb.PilotRequest(model=model, size=pilot_size, shards=len(stubs), shard=k)
        head, body = call(stub.SamplePilot, request)
        *series, chances = pa.ipc.open_stream(body).read_all().columns
        named = dict(zip(head.pilot.series, series, strict=True))
        samples.append(np.column_stack([chances, named["\0response"], *map(named.get, columns)]))
        fingerprints.append(head.pilot.fingerprint)
    chances, outcomes, *values = np.concatenate(samples).T
    rows, pilot = np.column_stack([np.ones(len(chances)), *values]), np.zeros(d := len(xs) + 1)
    for _ in range(25):
        mu = 1 / (1 + np.exp(-rows @ pilot))
        information = rows.T * (mu * (1 - mu) / chances) @ rows
        pilot += np.linalg.solve(information, rows.T @ ((outcomes - mu) / chances))

    # Round 2: the score and the information of all rows, at the pilot's fit.
    terms = [pb.Design.Term(), *(pb.Design.Term(parts=[{"label": x}]) for x in columns)]
    point = pb.DerivativeRequest.Point(terms=range(d), coefficients=pilot.tobytes(), wanted=1)
    asked = {"model": model, "design": pb.Design(terms=terms), "points": [point]}
    sums = sum(
        np.frombuffer(call(stub.ComputeDerivatives, pb.DerivativeRequest(**asked, expect=seen))[1])
        for stub, seen in zip(stubs, fingerprints, strict=True)
    )
    return pilot + np.linalg.solve(sums[4 + d :].reshape(d, d), sums[4 : 4 + d])
