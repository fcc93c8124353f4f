"""The pieces that requests and replies share."""

import functools
import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import WorkerError
from pilotglm_common.messages import Fingerprint
from pilotglm_common.model.factors import Level, exact_level
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.wire.generated import pilotglm_pb2 as pb

SERVICE = "pilotglm.v1.Worker"
PROTOCOL = 1
TYPED_PROTOCOL = 2  # for a request that a worker must not answer without `Model.typed`
FEATURES_PROTOCOL = 3
NO_ROWS_PROTOCOL = 4  # for one that must get no row in reply
TABLES_PROTOCOL = 5  # for one that names a table
HABITS_PROTOCOL = 6  # frequencies, summaries, the shard as a column, and joined factors
PREDICTORS_PROTOCOL = 7  # for a family of several linear predictors
NEWEST_PROTOCOL = PREDICTORS_PROTOCOL
PIECE_BYTES = 1 << 19
_REMEMBERED = 10_000  # levels of one factor
# Trailing metadata, beside the status of any fault in the data, which older masters still expect.
STORAGE_FAULT = ("pilotglm-fault", "storage")
CHANGED_FAULT = ("pilotglm-fault", "changed")


class MalformedError(WorkerError):
    """A message that no well-behaved peer would send."""


class VersionError(WorkerError):
    """The peer speaks another version of the protocol."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise MalformedError(f"Malformed message: bad {what}.")


def check_protocol(theirs: int, they: str, we: str) -> None:
    if not PROTOCOL <= theirs <= NEWEST_PROTOCOL:
        raise VersionError(
            f"The {they} speaks protocol version {theirs} and the {we} version {NEWEST_PROTOCOL}. "
            "Install the same pilotglm on both."
        )


def encode_floats(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def decode_floats(data: bytes | memoryview, count: int, what: str, finite: bool = True) -> Floats:
    require(len(data) == 8 * count, f"length of {what}")
    values = np.frombuffer(data, "<f8").astype(np.float64, copy=False)
    require(not finite or np.isfinite(values).all(), what)
    return values


def encode_level(level: Level) -> pb.Level:
    if isinstance(level, str):
        return pb.Level(text=level)
    if isinstance(level, bool):
        return pb.Level(truth=level)
    if isinstance(level, int) and -(2**63) <= level < 2**64:
        return pb.Level(integer=level) if level < 2**63 else pb.Level(large_integer=level)
    return pb.Level(number=level) if isinstance(level, float) else pb.Level(digits=str(level))


def decode_digits(text: str) -> Decimal:
    require(re.fullmatch(r"-?[0-9]{1,400}(\.[0-9]{1,400})?(E[-+][0-9]{1,3})?", text), "digits")
    return Decimal(text)


def decode_level(message: pb.Level) -> Level:
    kind = message.WhichOneof("value")
    require(kind is not None and math.isfinite(message.number), "level")
    if kind == "digits":
        return exact_level(decode_digits(message.digits))
    level: Level = getattr(message, str(kind))
    return level


def encode_levels(levels: Sequence[Level]) -> pb.Levels:
    is_text = len(levels) <= _REMEMBERED and all(type(each) is str for each in levels)
    return pb.Levels.FromString(_text_levels(tuple(levels))) if is_text else _encoded(levels)


def decode_levels(message: pb.Levels) -> tuple[Level, ...]:
    if len(message.levels) > _REMEMBERED or len(data := message.SerializeToString()) > 1 << 18:
        return _decoded(message)
    return _levels_in(data)


# A reply has each factor's levels three times, and every shard is sent the same design.
@functools.lru_cache(maxsize=16)
def _text_levels(levels: tuple[Level, ...]) -> bytes:
    return _encoded(levels).SerializeToString()


@functools.lru_cache(maxsize=16)
def _levels_in(data: bytes) -> tuple[Level, ...]:
    return _decoded(pb.Levels.FromString(data))


def _encoded(levels: Sequence[Level]) -> pb.Levels:
    return pb.Levels(levels=[encode_level(level) for level in levels])


def _decoded(message: pb.Levels) -> tuple[Level, ...]:
    limits.enforce("levels in one factor", len(message.levels), limits.GROUP_LEVELS)
    levels = tuple(decode_level(level) for level in message.levels)
    one_kind = len({isinstance(level, str) for level in levels}) == 1
    require(one_kind and len(set(levels)) == len(levels), "levels")
    return levels


def encode_fingerprint(value: Fingerprint) -> pb.Fingerprint:
    return pb.Fingerprint(**vars(value))


def decode_fingerprint(message: pb.Fingerprint) -> Fingerprint:
    checksum = message.checksum if message.HasField("checksum") else None
    return Fingerprint(message.rows, message.stamp, checksum, message.file_keys, message.file_rows)
