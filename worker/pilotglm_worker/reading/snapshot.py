"""A shard's parts as one call found them: their columns, and the one type that each has."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from pilotglm_common.errors import ChangedError, DataError, UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.messages import Notice, Source
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import (
    NULL_WORDS,
    ColumnType,
    Kind,
    Mark,
    are_too_many,
    clash,
    combine,
    described,
)
from pilotglm_common.model.factors import Level, spelled_numbers
from pilotglm_common.model.model import SHARD
from pilotglm_common.numerics.parallel import in_order
from pilotglm_worker.reading.column_types import DOUBT, has_listed_categories
from pilotglm_worker.reading.derived import Derived, crossing_of, field_of, index_of
from pilotglm_worker.reading.parts import Part, Retyping, digest
from pilotglm_worker.reading.remote_file import REQUESTS_AT_ONCE, requests
from pilotglm_worker.reading.renamed import Renamed

_Result = TypeVar("_Result")


class Snapshot:
    """Files with no rows have no say in anything."""

    sources: Sequence[Source] = ()  # the files and tables that the parts came from
    file_keys = b""  # as a `Fingerprint` has them

    def __init__(
        self,
        parts: Sequence[Part],
        served: Collection[str] | None,
        notices: Sequence[Notice],
        as_text: Iterable[str] = (),
    ) -> None:
        self.everything, self._notices = parts, notices
        self.parts = [part for part in parts if part.rows]
        self.rows = sum(part.rows for part in parts)
        self.stamp = digest(b"".join(part.stamp for part in self.parts))
        self.names = names = Names(part.columns for part in self.parts)
        self._served = None if served is None else set(map(names.key, served))
        self._as_text = set(map(names.key, as_text))
        stored = names.distinct(name for part in self.parts or parts for name in part.columns)
        self.columns = [name for name in stored if self._is_served(name)]
        twins: dict[bytes, Part] = {}
        for part in self.parts:
            if (twin := twins.setdefault(part.mark, part)) is not part:
                raise DataError(
                    f"{twin.name} and {part.name} are the same data, so its rows would count "
                    "twice. Remove one."
                )

    def others(self, excluded: Collection[str]) -> list[str]:
        """The columns that `.` stands for."""
        skipped = set(excluded).union(*(part.index_columns for part in self.parts))
        keys = set(map(self.names.key, skipped))
        return [x for x in self.columns if self.names.key(x) not in keys] if self.parts else []

    def offers(self, column: str) -> bool:
        """Whether `having` would find it."""
        with contextlib.suppress(DataError, UsageError):
            return bool(self.having([column], "any"))
        return False

    def having(self, columns: Iterable[str], shard: str = "") -> "Snapshot":
        """The same rows, with each of these columns under that name in every part.

        `shard` is the value of the column `.shard`.
        """
        wanted = list(dict.fromkeys(columns))
        for name in wanted:
            if not (self._is_served(name) or self._is_derived_from_served(name)):
                hint = suggestion(name, self.columns)
                raise UsageError(f"The column {name!r} is not among those served. {hint}")
        parts = [self._with_columns(part, wanted, shard) for part in self.parts]
        present = [(part, set(part.columns)) for part in parts]
        for name in wanted:
            lacking = [part for part, names in present if name not in names]
            if lacking and len(lacking) == len(parts):
                hint = suggestion(name, self.columns)
                if not hint.startswith("Did") and lacking[0].is_text:
                    hint += " If its header was misread, give --delimiter or --skip-lines."
                raise DataError(f"There is no column {name!r} in {lacking[0].name}. {hint}")
            if lacking:
                having = next(part for part, names in present if name in names)
                raise DataError(
                    f"The column {name!r} is absent from {lacking[0].name}, though "
                    f"{having.name} has it. Add it there, or leave it out."
                )
        found = self._with(parts)
        found._as_text = self._as_text | {SHARD}
        return found

    def retyped(self, retyping: Retyping) -> "Snapshot":
        found = self._with([part.retyped(retyping) for part in self.parts])
        found._as_text = self._as_text | set(map(self.names.key, retyping.as_text))
        return found

    def column_type(self, column: str, may_mix: bool = False, orders: bool = False) -> ColumnType:
        """With `may_mix`, numbers in one file and text in another are text. `orders` reads rows."""
        found = [(p.column_type(column), p) for p in self.parts if column not in p.from_path]
        if in_paths := [part for part in self.parts if column in part.from_path]:
            found.append((self._folder_type(column), in_paths[0]))
        if len({each.kind for each, _ in found} - {Kind.MISSING}) > 1:
            # Writers give an all-missing column any type.
            absent = self._overlapped(
                lambda _, p: column not in p.from_path and p.is_all_missing(column), found
            )
            found = [each for each, is_absent in zip(found, absent, strict=True) if not is_absent]
        for (a, first), (b, second) in itertools.combinations(dict(found[::-1]).items(), 2):
            if clash(a, b) or (not may_mix and {a.kind, b.kind} == {Kind.NUMBER, Kind.TEXT}):
                if self.parts.index(first) > self.parts.index(second):
                    a, first, b, second = b, second, a, first
                raise DataError(
                    f"The column {column!r} holds {described(a)} in {first.name} but "
                    f"{described(b)} in {second.name}. Store it as one type."
                )
        if orders and any(Mark.CATEGORY in each.marks for each, _ in found):
            return combine(self._overlapped(functools.partial(_with_orders, column), found))
        return combine(each for each, _ in found)

    def doubt(self, column: str) -> str | None:
        """Why a text column may have been meant as something else."""
        stored = (part.field(column) for part in self.parts if column not in part.from_path)
        found = ((field.metadata or {}).get(DOUBT) for field in stored)
        return next((each.decode(errors="replace") for each in found if each), None)

    def folder_values(self, column: str) -> set[str]:
        return {value for part in self.parts if (value := part.from_path.get(column)) is not None}

    def spellings(self, column: str) -> set[str]:
        """How folder names and text files write a column of numbers."""
        stored = (part.spellings(column) for part in self.parts if column not in part.from_path)
        return self.folder_values(column).union(*stored) - NULL_WORDS

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        guesses = (notice for part in self.parts for notice in part.notices(columns))
        return [*self._notices, *{notice.code: notice for notice in guesses}.values()]

    def check_unchanged(self) -> None:
        changes = self._overlapped(lambda part: part.has_changed(), zip(self.parts))
        for part, has_changed in zip(self.parts, changes, strict=True):
            if has_changed:
                raise ChangedError(f"{part.name} changed while it was being read. Try again.")

    def drops_zeros(self, column: str) -> bool:
        in_paths = (len(x) > 1 and x[0] == "0" and x.isdigit() for x in self.folder_values(column))
        return any(part.drops_zeros(column) for part in self.parts) or (
            any(in_paths) and self._folder_type(column).kind is Kind.NUMBER
        )

    def _overlapped(
        self, function: Callable[..., _Result], arguments: Iterable[Iterable[Any]]
    ) -> Iterator[_Result]:
        """For work on each part that may wait on a store."""
        pool = requests() if any(part.is_remote for part in self.parts) else None
        tasks = (functools.partial(function, *each) for each in arguments)
        return in_order(tasks, pool, REQUESTS_AT_ONCE)

    def _is_served(self, name: str) -> bool:
        return self._served is None or self.names.key(name) in self._served

    def _is_derived_from_served(self, name: str) -> bool:
        """Never so for a stored column whose name only looks like a field or a crossing."""
        if any(self.names.key(name) in map(self.names.key, x.columns) for x in self.parts):
            return False
        if ":" in name:
            return all(
                self._is_served(x) or self._is_derived_from_served(x) for x in _crossed(name)
            )
        return name == SHARD or self._is_served(name.partition(".")[0])

    def _with_columns(self, part: Part, wanted: Sequence[str], shard: str) -> Part:
        """A stored column wins over any other meaning of its name."""
        if not (absent := set(wanted).difference(part.columns)):
            return part
        key, stored = self.names.key, {self.names.key(name): name for name in part.columns}
        aliases = {x: stored[key(x)] for x in absent if key(x) in stored}
        absent -= aliases.keys()
        ranges = {key(name): index_of(own) for name, own in part.ranges.items()}
        recipes = {x: own for x in absent if (own := ranges.get(key(x)) or field_of(part, x, key))}
        constants = {SHARD: shard} if SHARD in absent and shard else {}
        part = Derived(part, recipes, constants) if recipes or constants else part
        part = Renamed(part, aliases) if aliases else part
        for name in (x for x in absent - recipes.keys() if ":" in x):
            inner = self._with_columns(part, names := _crossed(name), shard)
            if set(names) <= set(inner.columns):
                part = Derived(inner, {name: crossing_of(inner, names)}, {})
        return part

    def _with(self, parts: list[Part]) -> "Snapshot":
        found = copy.copy(self)
        found.parts = parts
        return found

    def _folder_type(self, column: str) -> ColumnType:
        values = self.folder_values(column)
        rest = sorted(values - NULL_WORDS)
        if self.names.key(column) in self._as_text:
            return ColumnType(Kind.TEXT).marked(Mark.FOLDER, Mark.AS_WRITTEN)
        if spelled_numbers(rest) is None:
            return ColumnType(Kind.TEXT).marked(Mark.FOLDER)
        if not rest:
            return ColumnType(Kind.BLANK if values else Kind.MISSING).marked(Mark.FOLDER)
        words = [Mark.NULL_WORDS] * (len(rest) < len(values))
        return ColumnType(Kind.NUMBER).marked(Mark.FOLDER, *words)


def _crossed(name: str) -> list[str]:
    return [each.strip() for each in name.split(":")]


def _with_orders(column: str, found: ColumnType, part: Part) -> ColumnType:
    if Mark.CATEGORY not in found.marks or found.orders:
        return found
    orders: dict[tuple[Level, ...], None] = {}
    for order in part.dictionaries(column) if has_listed_categories(part.field(column)) else ():
        if order is None or are_too_many(orders := orders | {order: None}):
            return found.marked(Mark.ORDER_LOST)
    return replace(found, orders=tuple(orders))
