"""Knows a Delta, Iceberg or Hudi table by the folder that holds its log."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from pilotglm_common.errors import DataError
from pilotglm_worker.reading.files import LOG_FOLDERS, Place, local_place

DELTA, ICEBERG, HUDI = "Delta", "Iceberg", "Hudi"
ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[0-9a-f-]{36})(?:\.gz)?\.metadata\.json(?:\.gz)?")
_DELTA_LOG, _HUDI_LOG = LOG_FOLDERS


class Lake(NamedTuple):
    format: str
    place: Place
    metadata: str | None = None  # of an Iceberg table, the path of one such file if it was named

    @property
    def described(self) -> str:
        return f"{'an' if self.format == ICEBERG else 'a'} {self.format} table"


def lake_at(place: Place) -> Lake | None:
    path = PurePosixPath(place.path)
    if ICEBERG_METADATA.fullmatch(path.name):
        return Lake(ICEBERG, place.parent().parent(), place.path)
    if not place.is_folder():
        return None
    found = _format_at(place)
    return None if found is None else Lake(found, place)


def check_not_inside(place: Place) -> None:
    """A folder above may be closed to this user, and is then taken for no table."""
    inner = place
    if place.store is None:
        inner = local_place(real := os.path.realpath(place.path), real)
    while (outer := inner.parent()).path not in (inner.path, ""):
        if (found := _format_above(outer)) is not None:
            lake = Lake(found, outer)
            remedy = "Export it as Parquet." if found == HUDI else f"Give {outer.name} instead."
            raise DataError(
                f"{place.name} is inside {lake.described}, whose files alone are not its rows: "
                f"they may be outdated or deleted. {remedy}"
            )
        inner = outer


def check_holds_none(place: Place, below: Sequence[str]) -> None:
    """Nor a link into one."""
    if place.store is None:
        entries = {str(x) for each in map(PurePosixPath, below) for x in (each, *each.parents[:-1])}
        for link in (x for x in map(place.child, sorted(entries)) if os.path.islink(x.path)):
            check_not_inside(link)
    for relative in below:
        found = re.match(
            rf"(.+?)/(?:({_DELTA_LOG})/|({re.escape(_HUDI_LOG)})/|metadata/(.*))", relative
        )
        if found and (found[4] is None or ICEBERG_METADATA.fullmatch(found[4])):
            lake = Lake(DELTA if found[2] else HUDI if found[3] else ICEBERG, place.child(found[1]))
            raise DataError(
                f"{place.name} holds {lake.described}, {lake.place.name}, whose files alone are "
                "not its rows. Name each table, or the files that you mean."
            )


def _format_above(folder: Place) -> str | None:
    def find() -> str | None:
        with contextlib.suppress(OSError):
            return _format_at(folder)
        return None

    return find() if folder.store is None else folder.store.connection.remembered(folder.path, find)


def _format_at(folder: Place) -> str | None:
    if folder.child(_DELTA_LOG).is_folder():
        return DELTA
    if (metadata := folder.child("metadata")).is_folder() and any(
        map(ICEBERG_METADATA.fullmatch, metadata.entries())
    ):
        return ICEBERG
    return HUDI if folder.child(_HUDI_LOG).is_folder() else None
