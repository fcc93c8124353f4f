"""Round 1's replies, checked against each other and merged."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pilotglm.columns.agreement import agreed_types, check_units, without_blank
from pilotglm.columns.constants import agreed_constants, of_old_workers
from pilotglm.columns.notices import old_workers, type_notices
from pilotglm.columns.numerals import settle_numerals
from pilotglm.columns.rows_lost import many_dropped, of_files, placed_name, unknown_levels
from pilotglm.columns.spelling import spelled_alike
from pilotglm.columns.unicode_forms import merge_forms
from pilotglm.estimation.samples.sample import Sample
from pilotglm.estimation.setup.shard_checks import check_distinct, check_faults, placed_notices
from pilotglm_common.data_warnings import similar_clusters
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.working_sums import WorkingSums, added
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Fingerprint, Notice, OwnFit, PilotReply, PilotRequest, Source
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.constants import with_constants
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model, Variable


@dataclass(frozen=True, eq=False)
class ShardSummary:
    """What later rounds and the report need to know of one shard."""

    name: str
    census: Census  # without its cells
    pilot_rows: int
    calibrated: bool  # whether the working sums cover it
    fingerprint: Fingerprint
    types: Mapping[str, ColumnType]
    set_aside: bool  # other shards showed that all its rows are incomplete, so it is asked no more
    own_fits: tuple[OwnFit, ...] = ()
    sources: tuple[Source, ...] = ()

    def reading(self, model: Model) -> Model:
        """As this shard read it in round 1, so that a replica reads it alike."""
        absent = ColumnType(Kind.MISSING)  # an empty shard has no columns for `.`
        types = {x: self.types.get(x, absent) for x in model.columns} if self.types else {}
        return replace(model, types=types, typed=bool(types))


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledReplies:
    """The census, the pilot and the working sums of all shards together."""

    census: Census
    pilot: Sample
    working: WorkingSums | None
    shards: tuple[ShardSummary, ...]
    others: tuple[str, ...]
    stored_order: tuple[str, ...]
    notices: tuple[Notice, ...]
    types: Mapping[str, ColumnType]  # none if no worker reports any
    weights: Variable | None
    constants: frozenset[str]  # the names that proved to be no columns

    @property
    def old_workers(self) -> list[str]:
        """The shards that the first release serves, which draws no second sample."""
        return [each.name for each in self.shards if each.census.rows and not each.types]


def merge_replies(
    request: PilotRequest, names: Sequence[str], arriving: Iterable[PilotReply]
) -> PooledReplies:
    """Makes the shards agree on their columns, and raises if they cannot."""
    working, whole, covered, replies = _summed(arriving)
    check_distinct(names, [reply.files for reply in replies])
    replies = spelled_alike(replies)
    named = request.model_with((), _computes_weights(request, names, replies))
    constants, notices = agreed_constants(named, names, [reply.types for reply in replies])
    alone, replies = replies, [without_blank(request.model, reply, replies) for reply in replies]
    check_faults(names, [reply.census for reply in replies])
    _check_same_columns([(n, r) for n, r in zip(names, replies, strict=True) if r.stored_order])
    first = next((reply for reply in replies if reply.census.rows), replies[0])
    model = with_constants(named, constants).with_columns(first.others)
    replies, numerals = settle_numerals(replies, model)
    replies, forms = merge_forms(replies, model)
    filled = [(_place(n, r), r) for n, r in zip(names, replies, strict=True) if r.census.rows]
    types = agreed_types(model, filled)
    check_units(model, replies)
    censuses = [reply.census for reply in replies]
    census = functools.reduce(merge, (replace(each, written={}) for each in censuses), whole)
    notices += unknown_levels(model, censuses)
    if not census.rows:
        causes = [_why_no_rows(census, names, replies), *(each.message for each in notices)]
        raise DataError(" ".join(causes))
    if columns_of(model.response.expression):  # or it waits for a summary
        check_response(model, census)

    model = replace(model, types=types)
    notices += [*numerals, *forms, *type_notices(model), *old_workers(model, names, replies)]
    notices += [*many_dropped(model, census), *similar_clusters(model, types, censuses)]
    notices += of_files(names, [reply.file_rows for reply in replies], censuses)
    notices += of_old_workers(model, names, replies)
    if request.outline and not any(each.code == "same-rows" for each in notices):
        notices += _same_rows(names, replies)
    shards = []
    for name, reply, own, calibrated in zip(names, replies, alone, covered, strict=True):
        counts = replace(reply.census, cells={}, clusters=(), written={})
        set_aside = reply.census.dropped != own.census.dropped
        working = None if set_aside and calibrated else working  # they hold rows that are dropped
        fits = () if set_aside else reply.own_fits or ()
        known = reply.pilot.rows, calibrated, reply.fingerprint, reply.types
        shards.append(ShardSummary(name, counts, *known, set_aside, fits, reply.sources))
        notices += placed_notices(name, reply.files, reply.notices)
    pilot = Sample.of([(x.pilot, x.chances) for x in replies], [False] * len(replies))
    if not pilot.rows and request.outline is None:
        raise DataError("The pilot came back empty. Raise --pilot-size.")
    return PooledReplies(
        census=census,
        pilot=pilot,
        working=working,
        shards=tuple(shards),
        others=first.others,
        stored_order=first.stored_order,
        notices=tuple(notices),
        types=types,
        weights=model.weights,
        constants=frozenset(constants),
    )


def _computes_weights(
    request: PilotRequest, names: Sequence[str], replies: Sequence[PilotReply]
) -> bool:
    found = {x.computes_weights: n for n, x in zip(names, replies, strict=True) if x.census.seen}
    if len(found) > 1 and request.computed_weights is not None:
        raise DataError(
            f"The weights {request.computed_weights.label!r} are a column in {found[False]}, but "
            f"not in {found[True]}. Add it there, or leave it out everywhere."
        )
    return True in found


def _summed(
    arriving: Iterable[PilotReply],
) -> tuple[WorkingSums | None, Census, list[bool], Sequence[PilotReply]]:
    """Working sums and summaries can be large, so each is added as it comes, and then let go."""
    working, whole, covered, replies = None, Census(), [], []
    for reply in arriving:
        working = added(working, reply.working)
        covered.append(reply.working is not None)
        whole = merge(whole, Census(summaries=reply.census.summaries))
        replies.append(replace(reply, working=None, census=replace(reply.census, summaries={})))
    return working, whole, covered, replies


def _place(name: str, reply: PilotReply) -> str:
    return placed_name(name, (reply.files and reply.files[0][0]) or name)  # a site may withhold it


def _same_rows(names: Sequence[str], replies: Sequence[PilotReply]) -> list[Notice]:
    """Small tables of a few factors can agree by chance, so it is no error."""
    groups = defaultdict(list)
    for name, reply in zip(names, replies, strict=True):
        groups[reply.fingerprint.rows, reply.fingerprint.checksum].append(name)
    ending = "have exactly the same rows in the columns used. If they are copies, list only one."
    twins = (own for (rows, _), own in groups.items() if rows and len(own) > 1)
    return [Notice("same-rows", f"{' and '.join(own)} {ending}") for own in twins]


def _check_same_columns(shards: list[tuple[str, PilotReply]]) -> None:
    for shard in shards[1:]:
        for having, lacking in ((shards[0], shard), (shard, shards[0])):
            if extra := set(having[1].others) - set(lacking[1].others):
                raise DataError(
                    f"The column {min(extra)!r} is absent from {_place(*lacking)}, though "
                    f"{_place(*having)} has it, so `.` is ambiguous. Name the terms instead."
                )


def _why_no_rows(census: Census, names: Sequence[str], replies: Sequence[PilotReply]) -> str:
    if census.excluded and not (census.dropped or census.zero_weight):
        return f"No rows are left to fit: none of the {census.excluded:,} meets --where."
    if census.zero_weight:
        return "No rows are left to fit: every complete row has a weight of zero."
    if not census.dropped:
        return f"There are no rows in {listed(names, 3)}."
    chosen = " that meet --where" * bool(census.excluded)
    worst = sorted(census.missing.items(), key=lambda pair: -pair[1])
    return (
        f"No rows are left to fit: all {census.dropped:,}{chosen} have a missing value "
        f"({listed([f'{name} in {count:,}' for name, count in worst], 3)}). Drop those columns."
    )


def check_response(model: Model, census: Census) -> None:
    moments = census.moments.get(RESPONSE)
    values = census.cells[()].levels[0] if moments is None else {moments.low, moments.high}
    if len(values) > 1 or model.times:
        return
    (value,) = values
    # Under an offset, equal counts are still unequal rates.
    if moments is None or not model.offsets or value in model.family.edges:
        shown = repr(value) if isinstance(value, str) else f"{value:g}"
        raise DataError(
            f"The response {model.response.label!r} is constant: it is {shown} in all "
            f"{counted(census.rows, 'row')}, so there is nothing to explain."
        )
