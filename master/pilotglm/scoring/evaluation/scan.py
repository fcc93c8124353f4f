"""An evaluation from end to end: one call to each shard, and what the merged sums say."""

import itertools
import math
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from pilotglm.columns.notices import type_notices
from pilotglm.estimation.shard_checks import check_distinct, check_faults
from pilotglm.formula.levels import local_names
from pilotglm.formula.specification import condition_of
from pilotglm.options import DataSource, EvaluationOptions, Security
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation import ranking
from pilotglm.scoring.evaluation.breakdowns import explaining, parsed_by, table_of
from pilotglm.scoring.evaluation.effects.plan import EffectPlan
from pilotglm.scoring.evaluation.intervals import groups_of
from pilotglm.scoring.evaluation.scorecard import Group, Measures, Scorecard, finite
from pilotglm.transports.choice import connected, own_scanner
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.evaluation.groups import EXPOSURE, WEIGHT, ByBin
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest, Scores
from pilotglm_common.kernel.columns import is_spelling_of
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.types import ColumnType, clash, combine, described
from pilotglm_common.model.factors import Level, level_name, plain_text
from pilotglm_worker.reading.text.options import TextOptions

_RANK_DOUBT = 0.001  # in the AUC; Gini's index has twice the range


def evaluate(
    record: Record,
    options: EvaluationOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    on_progress: OnProgress | None = None,
) -> Scorecard:
    if source.exchange is not None:
        raise UsageError("evaluate has no --exchange. Each site can run it on its own --data.")
    began, ledger = time.perf_counter(), Ledger(on_progress)
    by = [parsed_by(text, record) for text in dict.fromkeys(options.by)]
    limits.enforce("uses of --by", len(by), limits.BREAKDOWNS)
    plan = EffectPlan(record) if options.effects else None
    request = replace(
        _request(record, options),
        by=tuple(each.variable for each in by),
        effects=plan.asked if plan else (),
    )
    with (
        own_scanner(source, ledger) as scanner,
        connected(source, reading, security, scanner, ledger, most_rounds=1) as cluster,
        explaining(by),
    ):
        names = cluster.names
        scores, replies = _merged(
            request, cluster.evaluate(dict.fromkeys(range(len(names)), request))
        )
    _check(record, names, replies, scores)
    types = _agreed_types(names, replies)

    family, sums = record.model.family, scores.by_mean.sums.sum(axis=0, keepdims=True)
    (total,) = groups_of(record, [None], sums)
    by_mean = ranking.with_ties_joined(scores.by_mean)
    by_rate = ranking.with_ties_joined(scores.by_rate) if request.has_exposure else by_mean
    is_amount = not (family.distribution.is_binomial or scores.totals.negative)
    roc = ranking.roc(by_mean) if family.distribution.is_binomial else None
    lorenz = ranking.lorenz(by_rate) if is_amount else None
    tables = [table_of(record, *pair, types) for pair in zip(by, scores.by, strict=True)]
    effects, doubts = plan.effects(scores.effects / total.weight) if plan else ((), [])
    measures = _measures(record, options, scores, total, roc, lorenz)
    warnings = [
        *_left_out(measures, scores),
        *_of_ranking(measures, roc or lorenz),
        *(notice for each in tables for notice in each.notices),
        *doubts,
        *_of_reading(request, names, replies, types),
        *ledger.notices,
    ]
    return Scorecard(
        record,
        len(names),
        request.has_exposure,
        replace(measures, seconds=time.perf_counter() - began),
        total,
        _numbered(record, by_mean, WEIGHT),
        _numbered(record, by_rate, EXPOSURE) if is_amount else (),
        {each.variable.label: table.groups for each, table in zip(by, tables, strict=True)},
        frozenset(x.variable.label for x, table in zip(by, tables, strict=True) if table.is_banded),
        effects,
        found.curve if (found := roc or lorenz) else (),
        tuple(dict.fromkeys(warnings)),
        tuple(ledger.rounds),
    )


def _request(record: Record, options: EvaluationOptions) -> EvaluationRequest:
    """The fit's own `where` and clusters have no say in which rows are scored."""
    model = replace(record.model, where=None, clusters=())
    return EvaluationRequest(
        replace(model, types={x: model.types[x] for x in model.columns if x in model.types}),
        record.design,
        record.centred_estimate,
        model.family.link_name == "log" and record.log_range == "stopped",
        None if options.where is None else condition_of(options.where),
    )


def _merged(
    request: EvaluationRequest, arriving: Iterator[EvaluationReply]
) -> tuple[Scores, list[EvaluationReply]]:
    """Each shard's sums are added as they come, and only its counts are kept."""
    scores, replies = Scores(), []
    for reply in arriving:
        scores = scores.plus(reply.scores, request.model.family)
        replies.append(replace(reply, scores=Scores(reply.scores.census)))
    return scores, replies


def _check(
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


def _agreed_types(
    names: Sequence[str], replies: Sequence[EvaluationReply]
) -> dict[str, ColumnType]:
    found: dict[str, dict[ColumnType, str]] = {}
    for place, reply in zip(names, replies, strict=True):
        for column, own in reply.types.items():
            found.setdefault(column, {}).setdefault(own, place)
    for column, places in found.items():
        examples = {replace(x, orders=(), spellings=frozenset()): at for x, at in places.items()}
        for (a, first), (b, second) in itertools.combinations(examples.items(), 2):
            if clash(a, b):
                raise DataError(
                    f"{column!r} holds {described(a)} in {first} but {described(b)} in {second}. "
                    "Store it as one type."
                )
    return {column: combine(places) for column, places in found.items()}


def _measures(
    record: Record,
    options: EvaluationOptions,
    scores: Scores,
    total: Group,
    roc: ranking.Ranking | None,
    lorenz: ranking.Ranking | None,
) -> Measures:
    census, totals, family = scores.census, scores.totals, record.model.family
    null, squared = max(scores.null.deviance(family), 0.0), totals.squared_error / total.weight
    has_spread = null > 1e-9 * totals.deviance
    variables, unseen = {each.label: each for each in record.model.variables}, {}
    for label, (_, levels) in scores.unseen.items():
        local = local_names(tuple(levels), record.model.type_of(variables[label]))
        commonest = sorted(levels.items(), key=lambda pair: -pair[1])
        unseen[label] = {local.get(x) or level_name(x): rows for x, rows in commonest}
    return Measures(
        where=options.where and options.where.strip(),
        rows=census.rows,
        rows_dropped=census.dropped,
        rows_excluded=census.excluded,
        rows_zero_weight=census.zero_weight,
        rows_unseen=int(totals.unseen),
        rows_no_mean=int(totals.no_mean),
        missing=dict(census.missing),
        unseen=unseen,
        deviance=finite(totals.deviance),
        null_deviance=finite(null),
        deviance_explained=finite(1 - totals.deviance / null) if has_spread else None,
        auc=roc and roc.area,
        brier=finite(squared) if family.distribution.is_binomial else None,
        gini=lorenz and 1 - 2 * lorenz.area,
        rmse=None if family.distribution.is_binomial else finite(math.sqrt(squared)),
        seconds=0.0,
    )


def _numbered(record: Record, bins: ByBin, by: int) -> tuple[Group, ...]:
    sums = ranking.in_equal_parts(bins, by)
    return groups_of(record, [str(k + 1) for k in range(len(sums))], sums)


def _left_out(measures: Measures, scores: Scores) -> Iterator[Notice]:
    for label, levels in measures.unseen.items():
        rows = scores.unseen[label].rows
        named = [f"{level!r} ({count:,})" for level, count in levels.items()]
        unnamed = ["others that are not named"] * (sum(levels.values()) < rows)
        yield Notice(
            "unseen-levels",
            f"Left out: {counted(rows, 'row')} with a level of {label!r} that the fit never saw: "
            f"{', and '.join([listed(named, 5)] * bool(named) + unnamed)}.",
        )
    if measures.rows_no_mean:
        yield Notice(
            "no-mean",
            f"Left out: {counted(measures.rows_no_mean, 'row')} for which the model has no valid "
            "mean: it is beyond the link's bounds, or too vast for a number.",
        )
    if measures.deviance is None:
        yield Notice(
            "no-mean", "The deviance overflows: some prediction is vastly far from its row."
        )


def _of_ranking(measures: Measures, found: ranking.Ranking | None) -> Iterator[Notice]:
    if found is not None and found.doubt > _RANK_DOUBT:
        name, factor = ("Gini's index", 2) if measures.auc is None else ("The AUC", 1)
        yield Notice(
            "coarse-ranking",
            f"{name} may be off by up to {factor * found.doubt:.2g}, since rows whose predictions "
            "differ came back in the same sums, as under a site's --min-cell.",
        )


def _of_reading(
    request: EvaluationRequest,
    names: Sequence[str],
    replies: Sequence[EvaluationReply],
    types: Mapping[str, ColumnType],
) -> Iterator[Notice]:
    for name, reply in zip(names, replies, strict=True):
        has_paths = all(file for file, _ in reply.files)
        for code, text in reply.notices:
            yield Notice(code, text if has_paths and name in text else f"Shard {name}: {text}")
    view = request.view(types)
    if types.keys() >= set(view.columns):
        yield from type_notices(replace(view, types=types))
