"""Makes the shards agree on whether `T`, `F` and `pi` are constants or columns."""

from collections.abc import Iterator, Mapping, Sequence

from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice, PilotReply
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.constants import possible_constants
from pilotglm_common.model.model import Model

_MEANINGS = {"T": "TRUE", "F": "FALSE", "pi": "np.pi"}


def agreed_constants(
    model: Model, names: Sequence[str], types: Sequence[Mapping[str, ColumnType]]
) -> tuple[set[str], list[Notice]]:
    """From each shard's name, and the types that it reported."""
    constants, notices = set(), []
    for name in sorted(possible_constants(model)):
        found = [
            (own[name].marks, shard)
            for shard, own in zip(names, types, strict=True)
            if name in own and own[name].kind is not Kind.MISSING
        ]
        places = {Mark.CONSTANT in marks: shard for marks, shard in found}
        if len(places) > 1:
            raise DataError(
                f"{name} is a column in {places[False]}, but not in {places[True]}. Add it there, "
                f"or write {_MEANINGS[name]} for the constant."
            )
        constants |= {name} if True in places else set()
        if any(Mark.AMBIGUOUS in marks for marks, _ in found):
            message = (
                f"{name} was taken as the constant {_MEANINGS[name]}, though a column has that "
                f"name in another letter case. Write {_MEANINGS[name]}, or spell the column as it "
                "is stored."
            )
            notices.append(Notice("ambiguous-name", message))
    return constants, notices


def of_old_workers(
    model: Model, names: Sequence[str], replies: Sequence[PilotReply]
) -> Iterator[Notice]:
    """Workers of version 0.1.0 take any of those names for a column, in any letter case."""
    named = [(name, x) for name, x in zip(names, replies, strict=True) if x.files and x.files[0][0]]
    shards = [name for name, reply in named if not reply.file_rows]
    for name in sorted(possible_constants(model)) if shards else ():
        yield Notice(
            "old-worker",
            f"An older pilotglm serves {listed(shards, 3)}, and took {name} for a column. If you "
            f"meant the constant, write {_MEANINGS[name]}.",
        )
