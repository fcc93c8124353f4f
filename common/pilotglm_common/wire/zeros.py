"""A body without its zeros. Most pairs of two factors' levels have no row in any one shard."""

import numpy as np

from pilotglm_common import limits
from pilotglm_common.wire.fields import require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb

_LEAST_BYTES = 1 << 16


def without_zeros(head: pb.Head, body: memoryview) -> memoryview:
    """The body in the form that `Head.whole_bytes` describes, if that saves a quarter of it."""
    if len(body) < _LEAST_BYTES:
        return body
    words = np.frombuffer(body, np.uint64, len(body) // 8)
    if 4 * np.count_nonzero(is_sent := words != 0) > 3 * len(words):
        return body
    parts = words.compress(is_sent), np.packbits(is_sent, bitorder="little")
    short = b"".join([*(each.data for each in parts), body[8 * len(words) :]])
    head.whole_bytes, head.body_bytes = len(body), len(short)
    return memoryview(short)


def with_zeros(head: pb.Head, body: memoryview) -> memoryview:
    """The body as it was before `without_zeros`."""
    if not head.whole_bytes:
        return body
    limits.enforce("bytes in a reply", head.whole_bytes, limits.REPLY_BYTES)
    count, odd = divmod(head.whole_bytes, 8)
    end = len(body) - odd
    require((start := end - -(-count // 8)) >= 0, "length of reply")
    bits = np.unpackbits(np.frombuffer(body[start:end], np.uint8), count=count, bitorder="little")
    places = np.flatnonzero(bits.view(bool))
    require(8 * len(places) == start, "length of reply")
    whole = np.zeros(head.whole_bytes, np.uint8)
    whole[: 8 * count].view(np.uint64)[places] = np.frombuffer(body[:start], np.uint64)
    whole[8 * count :] = np.frombuffer(body[end:], np.uint8)
    return whole.data
