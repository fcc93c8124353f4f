"""Warnings that the rows used may not be the rows that were meant."""

from collections.abc import Iterator, Sequence

from pilotglm_common.data_warnings import lost_files, repeated_files
from pilotglm_common.message_text import listed
from pilotglm_common.messages import FileRows, Notice
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.spellings import gist
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.factors import plain_text
from pilotglm_common.model.model import Model

_MANY, _FEW = 0.2, 9  # a share of the rows that were asked for, and a number of rows


def of_files(
    names: Sequence[str], files: Sequence[Sequence[FileRows]], censuses: Sequence[Census]
) -> Iterator[Notice]:
    """Each shard has a name, files and a census. One that withholds its files stands for them."""
    placed = []
    for name, own, census in zip(names, files, censuses, strict=True):
        placed += [each._replace(name=placed_name(name, each.name)) for each in own]
        if not own:
            cause = max(census.missing, key=census.missing.__getitem__, default="")
            placed.append(FileRows(name, census.rows, census.dropped, cause, b""))
    yield from repeated_files(placed)
    yield from lost_files(placed)


def placed_name(shard: str, file: str) -> str:
    return file if file.startswith(shard.rstrip("/")) else f"{file} (on {shard})"


def many_dropped(model: Model, census: Census) -> Iterator[Notice]:
    asked = census.rows + census.dropped
    if census.dropped <= max(_MANY * asked, _FEW):
        return
    worst = sorted(census.missing.items(), key=lambda pair: (-pair[1], pair[0]))
    causes = [
        f"{count:,} lack {name}" if name in model.columns else f"{count:,} fall outside {name}"
        for name, count in worst
    ]
    yield Notice(
        "many-dropped",
        f"{census.dropped:,} of {asked:,} rows ({census.dropped / asked:.0%}) were left out: "
        f"{listed(causes, 3)}. The result describes only the rest. If you intend that, select the "
        "rows with --where, which ends this warning.",
    )


def unknown_levels(model: Model, censuses: Sequence[Census]) -> Iterator[Notice]:
    """Of text that a column is compared with, and that no row of any shard has."""
    filled = [each for each in censuses if each.seen]
    conditions = columns_of(model.where.expression) if model.where else []
    for column, texts in model.compared_texts.items():
        if not all(column in each.written for each in filled):  # some shard does not say
            if conditions == [column] and not any(each.excluded for each in filled):
                message = (
                    f"--where left out no row. Check how the values of {column!r} are spelled."
                )
                yield Notice("unknown-level", message)
            continue
        values = frozenset[str]().union(*(each.written[column] for each in filled))
        known = set(map(plain_text, values))
        if unknown := [x for x in dict.fromkeys(texts) if x and plain_text(x) not in known]:
            near = sorted(x for x in values if gist(x) in set(map(gist, unknown)))
            hint = (
                f"Did you mean {listed([*map(repr, near)], 5)}?" if near else "Check the spelling."
            )
            message = f"No row has {column!r} equal to {listed([*map(repr, unknown)], 5)}. {hint}"
            yield Notice("unknown-level", message)
