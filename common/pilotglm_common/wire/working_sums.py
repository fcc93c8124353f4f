"""The working sums on the wire: their variables in the head, and their values ending the body."""

import itertools
import math
from collections.abc import Collection

import numpy as np

from pilotglm_common.kernel.working_sums import LOG_RESPONSE, WorkingSums
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.wire.fields import decode_floats, decode_levels, encode_levels, require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb


def encode_working(sums: WorkingSums) -> tuple[pb.PilotSummary.WorkingSums, Floats]:
    factors = sorted(label for label, levels in sums.levels.items() if levels)
    pairs = list(itertools.combinations(factors, 2)) if sums.crossed else []
    message = pb.PilotSummary.WorkingSums(
        numbers=list(sums.centres),
        factors=[pb.Design.Factor(label=x, levels=encode_levels(sums.levels[x])) for x in factors],
        crossed=bool(pairs),
    )
    tables = [np.array(list(sums.centres.values()), float), sums.dense]
    tables += [*(sums.by_level[x] for x in factors), *(sums.crossed[pair] for pair in pairs)]
    return message, np.concatenate([table.ravel() for table in tables])


def decode_working(
    message: pb.PilotSummary.WorkingSums, body: memoryview, labels: Collection[str]
) -> tuple[WorkingSums, memoryview]:
    """Also a copy of the rest of the body, which outlives the sums."""
    factors = [each.label for each in message.factors]
    named = [*message.numbers, *factors]
    sound = len(set(named)) == len(named) and set(named) <= {*labels, LOG_RESPONSE}
    require(sound and factors == sorted(factors), "variables of the working sums")
    levels = {each.label: decode_levels(each.levels) for each in message.factors}
    width, sizes = len(message.numbers) + 1, [len(own) for own in levels.values()]
    count = width - 1 + width * (width + sum(sizes))
    count += message.crossed * (sum(sizes) ** 2 - sum(size * size for size in sizes)) // 2
    require(8 * count <= len(body), "length of the working sums")
    values = decode_floats(body[len(body) - 8 * count :], count, "working sums", finite=False)
    start = 0

    def table(*shape: int) -> Floats:
        nonlocal start
        return values[start : (start := start + math.prod(shape))].reshape(shape)

    pairs = itertools.combinations(factors, 2) if message.crossed else ()
    sums = WorkingSums(
        dict(zip(message.numbers, table(width - 1).tolist(), strict=True)),
        table(width, width),
        levels,
        {label: table(len(own), width) for label, own in levels.items()},
        {(a, b): table(len(levels[a]), len(levels[b])) for a, b in pairs},
    )
    return sums, memoryview(bytes(body[: len(body) - 8 * count]))
