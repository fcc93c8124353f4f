"""The columns of `.` take the names that the first shard has, where others differ only in case."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from pilotglm_common.messages import PilotReply
from pilotglm_common.model.census import Cells
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.frame import Frame

_Value = TypeVar("_Value")


def spelled_alike(replies: Sequence[PilotReply]) -> list[PilotReply]:
    names = Names(reply.stored_order for reply in replies)
    first = {names.key(name): name for reply in replies[::-1] for name in reply.others}
    changes = ({x: first[names.key(x)] for x in reply.others} for reply in replies)
    return [
        _renamed(reply, new) if reply.types and any(k != v for k, v in new.items()) else reply
        for reply, new in zip(replies, changes, strict=True)
    ]


def _renamed(reply: PilotReply, new: Mapping[str, str]) -> PilotReply:
    def keyed(values: Mapping[str, _Value]) -> dict[str, _Value]:
        return {new.get(key, key): value for key, value in values.items()}

    census, cells = reply.census, {}
    for key, each in census.cells.items():
        labels = [new.get(label, label) for label in key]
        axes = [*sorted(range(len(key)), key=labels.__getitem__), len(key)]  # keys are sorted
        levels = tuple(each.levels[axis] for axis in axes)
        cells[tuple(sorted(labels))] = Cells(levels, each.counts.transpose(axes))
    return replace(
        reply,
        census=replace(
            census,
            missing=keyed(census.missing),
            moments=keyed(census.moments),
            cells=cells,
            numerals=frozenset(new.get(label, label) for label in census.numerals),
        ),
        pilot=Frame(reply.pilot.rows, keyed(reply.pilot.series)),
        others=tuple(new.values()),
        types={**reply.types, **keyed(reply.types)},
    )
