"""Warnings about files and ids, which a site that sends neither must work out for itself."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import FileRows, Notice
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.spellings import alike, gist, number_spelled
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.factors import plain_text
from pilotglm_common.model.frame import CLUSTERS
from pilotglm_common.model.model import Model

_NEARLY_ALL = 0.9


def repeated_files(files: Sequence[FileRows]) -> Iterator[Notice]:
    def copies(keys: Iterable[bytes]) -> list[str]:
        groups = defaultdict(list)
        for key, each in zip(keys, files, strict=True):
            groups[key].append(each.name)
        return [" and ".join(names) for key, names in groups.items() if key and len(names) > 1]

    whole = copies(each.likeness for each in files)
    partly = [x for x in copies(each.opening for each in files) if x not in whole]
    for found, verb in ((whole, "hold"), (partly, "begin with")):
        if found:
            yield Notice(
                "same-rows",
                f"These files seem to {verb} the same rows, which then count twice: "
                f"{listed(found, 4)}. If one replaces the other, remove the older.",
            )


def lost_files(files: Sequence[FileRows]) -> Iterator[Notice]:
    """Of those that lose nearly all their rows, where others do not."""
    filled = [each for each in files if each.used + each.dropped]
    lost = [each for each in filled if each.dropped >= _NEARLY_ALL * (each.used + each.dropped)]
    if 0 < len(lost) < len(filled):
        named = [
            f"{x.name} ({x.dropped:,} of {counted(x.used + x.dropped, 'row')}, for {x.cause})"
            for x in lost
        ]
        yield Notice(
            "many-dropped",
            f"Missing values leave out all or nearly all of {listed(named, 4)}. Check that the "
            "data there is complete.",
        )


def similar_clusters(
    model: Model, types: Mapping[str, ColumnType], censuses: Sequence[Census]
) -> Iterator[Notice]:
    for label, variable in zip(CLUSTERS, model.clusters, strict=False):
        names = frozenset[str]().union(*(each.written.get(label, ()) for each in censuses))
        if not names or (column := types.get(name := variable.label)) is None:
            continue
        if column.kind is Kind.NUMBER:
            groups = alike(sorted(names), number_spelled)
            cause = "spell one number, and are taken as one cluster"
            remedy = f"If they are different ids, give --as-text {name}."
        else:
            keyed = names if Mark.AS_WRITTEN in column.marks else set(map(plain_text, names))
            groups = alike(sorted(keyed), gist)
            cause = (
                "differ only by case, spaces or a full stop, and are taken as different clusters"
            )
            remedy = "Clean the column if they mean the same."
        if groups:
            message = f"Some values of {name!r} {cause}: {listed(groups, 4)}. {remedy}"
            yield Notice("similar-levels", message)
