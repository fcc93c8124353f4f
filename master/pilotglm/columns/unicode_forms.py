"""Levels that are the same text in other code points, such as é in one and in two, are one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pilotglm.columns.numerals import factors_of, with_levels
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice, PilotReply
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Level, plain_text, union
from pilotglm_common.model.model import Model


def merge_forms(
    replies: Sequence[PilotReply], model: Model
) -> tuple[list[PilotReply], list[Notice]]:
    merged, notices = list(replies), []
    filled = [reply for reply in replies if reply.census.rows]
    for label, variable in factors_of(model) if all(reply.types for reply in filled) else ():
        node, name = variable.expression, variable.label
        if not isinstance(node, Column) or any(
            Mark.AS_WRITTEN in x.types[node.name].marks for x in filled
        ):
            continue
        groups = defaultdict(list)
        levels = union(reply.census.levels(label) or () for reply in filled)
        for level in () if "".join(map(str, levels)).isascii() else levels:
            if isinstance(level, str):
                groups[plain_text(level)].append(level)
        if twins := {plain: group for plain, group in groups.items() if len(group) > 1}:
            names: dict[Level, Level] = {x: plain for plain, group in twins.items() for x in group}
            merged = [_merged(reply, label, node.name, names) for reply in merged]
            shown = listed([" and ".join(map(ascii, sorted(group))) for group in twins.values()], 4)
            message = (
                f"Levels of {name!r} that differ only in Unicode form are taken as one: {shown}."
            )
            notices.append(Notice("similar-levels", message))
    return merged, notices


def _merged(reply: PilotReply, label: str, column: str, names: dict[Level, Level]) -> PilotReply:
    if not reply.census.rows:
        return reply
    reply = with_levels(reply, label, lambda levels: [names.get(level, level) for level in levels])
    return replace(reply, types={**reply.types, column: reply.types[column].marked(Mark.RESPELLED)})
