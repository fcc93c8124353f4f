"""What must hold of the shards' replies before their sums mean anything."""

from collections.abc import Collection, Sequence

from pilotglm.columns.agreement import one_type
from pilotglm.estimation.setup.shard_checks import check_distinct, check_faults
from pilotglm.results.record import Record
from pilotglm_common.errors import DataError
from pilotglm_common.evaluation.messages import EvaluationReply, Scores
from pilotglm_common.kernel.columns import is_spelling_of
from pilotglm_common.message_text import counted, listed
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.factors import Level, level_name, plain_text


def check_replies(
    record: Record, names: Sequence[str], replies: Sequence[EvaluationReply], scores: Scores
) -> None:
    check_distinct(names, [reply.files for reply in replies])
    check_faults(names, [reply.scores.census for reply in replies])
    census, totals = scores.census, scores.totals
    _check_response(record, scores.others)
    if census.rows:
        return
    causes = {
        "left out by --where": census.excluded,
        f"with a missing value ({listed(list(census.missing), 5)})": census.dropped,
        "of zero weight": census.zero_weight,
        f"with a level that the fit never saw ({listed(list(scores.unseen), 5)})": totals.unseen,
        "with no valid mean": totals.no_mean,
    }
    why = [f"{counted(int(count), 'row')} {cause}" for cause, count in causes.items() if count]
    raise DataError(f"There is no row to evaluate{': ' * bool(why)}{'; '.join(why)}.")


def _check_response(record: Record, others: Collection[Level]) -> None:
    """A model of the first release knows only its event, so any one other level passes."""
    strange = sorted(others, key=level_name)
    if record.non_event is not None:
        strange = [x for x in strange if not is_spelling_of(x, record.non_event)]
    elif len({plain_text(level_name(x)) for x in others}) < 2:
        return
    if strange:
        against = "" if record.non_event is None else f" against {record.non_event!r}"
        raise DataError(
            f"The response {record.model.response.label!r} had two levels in the fit, with the "
            f"event {record.design.event!r}{against}. These rows have "
            f"{listed([repr(x) for x in strange], 5)}. Recode them, or leave them out by --where."
        )


def agreed_types(names: Sequence[str], replies: Sequence[EvaluationReply]) -> dict[str, ColumnType]:
    found: dict[str, list[tuple[str, ColumnType]]] = {}
    for place, reply in zip(names, replies, strict=True):
        for column, own in reply.types.items():
            found.setdefault(column, []).append((place, own))
    return {column: one_type(column, placed)[0] for column, placed in found.items()}
