"""An evaluation from end to end: one call to each shard, and what the merged sums say."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import replace

from pilotglm.columns.agreement import check_units_as_fitted
from pilotglm.formula.specification import condition_of
from pilotglm.formula.summaries import Summaries
from pilotglm.options import DataSource, EvaluationOptions, Security, asked
from pilotglm.refusals import require_glm
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation import ranking
from pilotglm.scoring.evaluation.breakdowns import UNKNOWN_SUMMARY, explaining, parsed_by, table_of
from pilotglm.scoring.evaluation.checks import agreed_types, check_replies
from pilotglm.scoring.evaluation.effects.plan import EffectPlan
from pilotglm.scoring.evaluation.intervals import groups_of
from pilotglm.scoring.evaluation.measures import measures_of
from pilotglm.scoring.evaluation.outcomes import outcomes_of, withheld
from pilotglm.scoring.evaluation.scorecard import Group, Scorecard
from pilotglm.scoring.evaluation.warnings import (
    of_clusters,
    of_estimability,
    of_pairs,
    of_ranking,
    of_reading,
    of_rows_left_out,
)
from pilotglm.scoring.prediction import require_no_groups
from pilotglm.transports.choice import for_one_scan
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.evaluation.groups import EXPOSURE, WEIGHT, ByBin
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest, Scores
from pilotglm_common.model.model import Variable
from pilotglm_worker.reading.text.options import TextOptions


def evaluate(
    record: Record,
    options: EvaluationOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    on_progress: OnProgress | None = None,
) -> Scorecard:
    began, ledger, record = time.perf_counter(), Ledger(on_progress), record.whole()
    by = [parsed_by(text, record) for text in dict.fromkeys(options.by)]
    limits.enforce("uses of --by", len(by), limits.BREAKDOWNS)
    if options.effects:
        require_glm(record.model.family, "--effects")
        require_no_groups(record, "--effects")
    plan = EffectPlan(record) if options.effects else None
    request = replace(
        _request(record, options),
        by=tuple(each.variable for each in by),
        effects=plan.asked if plan else (),
    )
    estimates = hashlib.sha256(record.centred_estimate.tobytes()).hexdigest()[:16]
    task = {"command": "evaluate", "formula": record.figures.formula, "estimates": estimates}
    with (
        for_one_scan(source, reading, security, ledger, task | asked(options)) as workers,
        explaining(by),
    ):
        names = workers.names
        scores, replies = _merged(
            request, workers.evaluate(dict.fromkeys(range(len(names)), request))
        )
    check_replies(record, names, replies, scores)
    types = agreed_types(names, replies)
    if record.design.summaries and request.where is not None:
        check_units_as_fitted(replace(request.view(()), variables=(), types=types), record.model)

    family = record.model.family
    by_mean = ranking.with_ties_joined(scores.by_mean)
    by_rate = ranking.with_ties_joined(scores.by_rate) if request.has_exposure else by_mean
    (total,) = groups_of(record, [None], by_rate.sums.sum(axis=0, keepdims=True))
    is_amount = not (family.takes_levels or scores.totals.negative)
    roc = ranking.roc(by_mean) if family.predicts_probabilities else None
    lorenz = ranking.lorenz(by_rate) if is_amount else None
    tables = [table_of(record, *pair, types) for pair in zip(by, scores.by, strict=True)]
    effects, doubts = plan.effects(scores.effects / total.weight) if plan else ((), [])
    measures = measures_of(record, options, scores, total, roc, lorenz)
    warnings = [
        *of_rows_left_out(measures, scores),
        *of_estimability(request, scores),
        *of_clusters(request, by_rate, scores),
        *of_ranking(measures, roc or lorenz),
        *(notice for each in tables for notice in each.notices),
        *doubts,
        *of_pairs(scores, len(names)),
        *withheld(scores.outcomes),
        *of_reading(request, names, replies, types),
        *ledger.notices,
    ]
    return Scorecard(
        record,
        len(names),
        request.has_exposure,
        replace(measures, seconds=time.perf_counter() - began),
        total,
        # Not by the mean: an event may cut its row's exposure short, and so lower its mean.
        _numbered(record, by_rate, WEIGHT),
        _numbered(record, by_rate, EXPOSURE) if is_amount else (),
        {each.variable.label: table.groups for each, table in zip(by, tables, strict=True)},
        frozenset(x.variable.label for x, table in zip(by, tables, strict=True) if table.is_banded),
        effects,
        found.curve if (found := roc or lorenz) else (),
        tuple(dict.fromkeys(warnings)),
        tuple(ledger.rounds),
        outcomes_of(record.design, scores.outcomes),
    )


def _request(record: Record, options: EvaluationOptions) -> EvaluationRequest:
    return EvaluationRequest(
        record.model_for_new_rows,
        record.design,
        record.centred_estimate,
        record.stops_log,
        None if options.where is None else _condition(options.where, record),
        unidentified=record.unidentified,
        clusters=tuple(each.column for each in record.clusters),
    )


def _condition(text: str, record: Record) -> Variable:
    found = condition_of(text, summaries := Summaries(record.design.summaries))
    if summaries.needed:
        raise UsageError(f"Bad --where: {UNKNOWN_SUMMARY}.")
    return found


def _merged(
    request: EvaluationRequest, arriving: Iterator[EvaluationReply]
) -> tuple[Scores, list[EvaluationReply]]:
    """Each shard's sums are added as they come, and only its counts are kept."""
    scores, replies = Scores(), []
    for reply in arriving:
        scores = scores.plus(reply.scores, request.model.family)
        replies.append(replace(reply, scores=Scores(reply.scores.census)))
    return scores, replies


def _numbered(record: Record, bins: ByBin, by: int) -> tuple[Group, ...]:
    sums = ranking.in_equal_parts(bins, by)
    return groups_of(record, [str(k + 1) for k in range(len(sums))], sums)
