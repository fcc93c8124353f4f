"""Reasons to doubt an evaluation, beside those of `--by` and the effects."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pilotglm.columns.constants import agreed_constants
from pilotglm.columns.notices import type_notices
from pilotglm.columns.rows_lost import many_dropped, of_files, unknown_levels
from pilotglm.estimation.setup.shard_checks import placed_notices
from pilotglm.scoring.evaluation import ranking
from pilotglm.scoring.evaluation.scorecard import Measures
from pilotglm_common.evaluation.groups import SUMS, ByBin
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest, Scores
from pilotglm_common.evaluation.pairs import is_within_shards
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import merge
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_worker.predicting.predictor import not_estimable_notice

_RANK_DOUBT = 0.001  # in the AUC; Gini's index has twice the range


def of_rows_left_out(measures: Measures, scores: Scores) -> Iterator[Notice]:
    for label, levels in measures.unseen.items():
        rows = scores.unseen[label].rows
        named = [f"{level!r} ({count:,})" for level, count in levels.items()]
        unnamed = ["others that are not named"] * (sum(levels.values()) < rows or not levels)
        amount = counted(rows, "row") if rows else "a few rows"  # a site withholds a small count
        yield Notice(
            "unseen-levels",
            f"Left out: {amount} with a level of {label!r} that the fit never saw: "
            f"{', and '.join([listed(named, 5)] * bool(named) + unnamed)}.",
        )
    if measures.rows_no_mean:
        yield Notice(
            "no-mean",
            f"Left out: {counted(measures.rows_no_mean, 'row')} for which the model has no valid "
            "mean. Either that is beyond the link's bounds or too large to compute, or the row "
            "has a response but no exposure.",
        )
    if not np.isfinite(scores.totals.deviance):
        yield Notice(
            "no-mean",
            "The deviance overflows: some prediction is extremely far from the observed response.",
        )


def of_estimability(request: EvaluationRequest, scores: Scores) -> Iterator[Notice]:
    if len(request.unidentified) and (rows := scores.totals.not_estimable):
        yield not_estimable_notice(None if np.isnan(rows) else int(rows))


def of_clusters(request: EvaluationRequest, calibration: ByBin, scores: Scores) -> Iterator[Notice]:
    tables = [calibration, *(x for each in scores.by for x in (each.bins, each.levels))]
    if request.clusters and any(np.isnan(each.sums[:, len(SUMS) :]).any() for each in tables):
        yield Notice(
            "unclustered-intervals",
            f"The fit is clustered by {' and '.join(request.clusters)}, but some intervals here "
            "take the rows as independent, and may be too narrow. A shard lacks that column, sends "
            "no rows, or is served by an older pilotglm; or --by has too many groups.",
        )


def of_ranking(measures: Measures, found: ranking.Ranking | None) -> Iterator[Notice]:
    if found is not None and found.doubt > _RANK_DOUBT:
        name, factor = ("Gini's index", 2) if measures.auc is None else ("The AUC", 1)
        yield Notice(
            "coarse-ranking",
            f"{name} may be off by up to {factor * found.doubt:.2g}, since rows whose predictions "
            "differ came back in the same sums, as under a site's --min-cell.",
        )


def of_pairs(scores: Scores, shards: int) -> Iterator[Notice]:
    if shards > 1 and is_within_shards(scores.pairs):
        yield Notice(
            "coarse-ranking",
            "The concordance compares only rows of the same site, since a site's --min-cell lets "
            "no row's time and risk score leave. It may differ from the pooled one.",
        )


def of_reading(
    request: EvaluationRequest,
    names: Sequence[str],
    replies: Sequence[EvaluationReply],
    types: Mapping[str, ColumnType],
) -> Iterator[Notice]:
    for name, reply in zip(names, replies, strict=True):
        yield from placed_notices(name, reply.files, reply.notices)
    view, censuses = request.view(types), [reply.scores.census for reply in replies]
    yield from agreed_constants(view, names, [reply.types for reply in replies])[1]
    yield from unknown_levels(view, censuses)
    yield from many_dropped(request.model, functools.reduce(merge, censuses))
    yield from of_files(names, [reply.file_rows for reply in replies], censuses)
    if types.keys() >= set(view.columns):
        yield from type_notices(replace(view, types=types))
