"""Round 1's replies, checked against each other and merged."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.folder_names import settle_types
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Fingerprint, Notice, PilotReply
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.frame import RESPONSE, Frame, stack
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class ShardSummary:
    name: str
    census: Census  # without its cells
    pilot_rows: slice
    fingerprint: Fingerprint


@dataclass(frozen=True, eq=False)
class PooledPilot:
    census: Census
    pilot: Frame
    chances: Floats
    shards: tuple[ShardSummary, ...]
    others: tuple[str, ...]
    stored_order: tuple[str, ...]
    notices: tuple[Notice, ...]


def merge_replies(model: Model, names: Sequence[str], replies: Sequence[PilotReply]) -> PooledPilot:
    _check_distinct(names, replies)
    _check_faults(names, replies)
    replies = settle_types(replies, model)
    filled = [
        (name, reply) for name, reply in zip(names, replies, strict=True) if reply.census.rows
    ]
    _check_same_columns([(n, r) for n, r in zip(names, replies, strict=True) if r.stored_order])
    for name, reply in filled[1:]:
        _check_alike(model, filled[0], (name, reply))
    census = functools.reduce(merge, (reply.census for reply in replies))
    if not census.rows:
        raise DataError(_why_no_rows(census, names, replies))
    _check_response(model, census)

    shards, notices, start = [], [], 0
    for name, reply in zip(names, replies, strict=True):
        rows = slice(start, start := start + reply.pilot.rows)
        shards.append(ShardSummary(name, replace(reply.census, cells={}), rows, reply.fingerprint))
        notices += [
            Notice(code, text if name in text else f"Shard {name}: {text}")
            for code, text in reply.notices
        ]
    if not start:
        raise DataError("The pilot came back empty. Raise --pilot-size.")
    first = filled[0][1]
    return PooledPilot(
        census,
        stack([reply.pilot for reply in replies]),
        np.concatenate([reply.chances for reply in replies]),
        tuple(shards),
        first.others,
        first.stored_order,
        tuple(notices),
    )


def _place(name: str, reply: PilotReply) -> str:
    file = reply.files[0][0] if reply.files else name
    return file if file.startswith(name.rstrip("/")) else f"{file} (on {name})"


def _check_distinct(names: Sequence[str], replies: Sequence[PilotReply]) -> None:
    seen: dict[bytes, tuple[int, str]] = {}
    for k, reply in enumerate(replies):
        for file, mark in reply.files:
            other, twin = seen.setdefault(mark, (k, file))
            if other != k:
                files = "" if (twin, file) == (names[other], names[k]) else f" ({twin} and {file})"
                raise DataError(
                    f"The shards {names[other]} and {names[k]} hold the same data{files}, so its "
                    "rows would count twice. List it once; replicas are joined with |."
                )


def _check_faults(names: Sequence[str], replies: Sequence[PilotReply]) -> None:
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for name, reply in zip(names, replies, strict=True):
        for message, count in reply.census.faults.items():
            found[message][name] = count
    for message, counts in found.items():
        rows = f"{counted(sum(counts.values()), 'row')} of {listed(list(counts), 3)}"
        raise DataError(message.replace("{rows}", rows))


def _check_same_columns(shards: list[tuple[str, PilotReply]]) -> None:
    for shard in shards[1:]:
        for having, lacking in ((shards[0], shard), (shard, shards[0])):
            if extra := set(having[1].others) - set(lacking[1].others):
                raise DataError(
                    f"The column {min(extra)!r} is absent from {_place(*lacking)}, though "
                    f"{_place(*having)} has it, so `.` is ambiguous. Name the terms instead."
                )


def _check_alike(model: Model, a: tuple[str, PilotReply], b: tuple[str, PilotReply]) -> None:
    def holds(census: Census, label: str) -> str:
        if label in census.moments:
            return "numbers"
        levels = census.cells[() if label == RESPONSE else (label,)].levels[0]
        return "text" if isinstance(levels[0], str) else "numbers"

    for label in (RESPONSE, *(each.label for each in model.variables), *a[1].others):
        first, second = holds(a[1].census, label), holds(b[1].census, label)
        if first != second:
            raise DataError(
                f"{model.response.label if label == RESPONSE else label!r} holds {first} in "
                f"{_place(*a)} but {second} in {_place(*b)}. Store it as one type; for CSV, "
                "give --as-text or --na."
            )


def _why_no_rows(census: Census, names: Sequence[str], replies: Sequence[PilotReply]) -> str:
    if census.zero_weight:
        return "No rows are left to fit: every complete row has a weight of zero."
    if not census.dropped:
        return f"There are no rows in {listed(names, 3)}."
    worst = sorted(census.missing.items(), key=lambda pair: -pair[1])
    return (
        f"No rows are left to fit: all {census.dropped:,} have a missing value "
        f"({listed([f'{name} in {count:,}' for name, count in worst], 3)}). Drop those columns."
    )


def _check_response(model: Model, census: Census) -> None:
    moments = census.moments.get(RESPONSE)
    values = census.cells[()].levels[0] if moments is None else {moments.low, moments.high}
    if len(values) > 1:
        return
    (value,) = values
    # Under an offset, equal counts are still unequal rates.
    if moments is None or not model.offsets or value in model.family.distribution.support.edges:
        shown = repr(value) if isinstance(value, str) else f"{value:g}"
        raise DataError(
            f"The response {model.response.label!r} is constant: it is {shown} in all "
            f"{counted(census.rows, 'row')}, so there is nothing to explain."
        )
