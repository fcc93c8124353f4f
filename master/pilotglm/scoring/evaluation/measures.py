"""An evaluation's single figures, and its counts of rows."""

import math

from pilotglm.options import EvaluationOptions
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation import ranking
from pilotglm.scoring.evaluation.scorecard import Group, Measures, finite
from pilotglm_common.evaluation.messages import Scores
from pilotglm_common.evaluation.pairs import concordance
from pilotglm_common.model.columns.labels import local_names
from pilotglm_common.model.distributions import Totals
from pilotglm_common.model.factors import level_name


def measures_of(
    record: Record,
    options: EvaluationOptions,
    scores: Scores,
    total: Group,
    roc: ranking.Ranking | None,
    lorenz: ranking.Ranking | None,
) -> Measures:
    census, totals, family = scores.census, scores.totals, record.model.family
    null = max(scores.null.deviance(family), 0.0) if family.is_glm else math.nan
    squared, has_levels = totals.squared_error / total.weight, family.response_kind == "levels"
    has_spread = null > 1e-9 * totals.deviance
    variables, unseen = {each.label: each for each in record.model.variables}, {}
    for label, (_, levels) in scores.unseen.items():
        local = local_names(tuple(levels), record.model.type_of(variables[label]))
        commonest = sorted(levels.items(), key=lambda pair: -pair[1])
        unseen[label] = {local.get(x) or level_name(x): rows for x, rows in commonest}
    return Measures(
        where=options.where and options.where.strip(),
        rows=round(totals.frequencies) or census.rows,
        rows_dropped=census.dropped,
        rows_excluded=census.excluded,
        rows_zero_weight=census.zero_weight,
        rows_unseen=int(totals.unseen),
        rows_no_mean=int(totals.no_mean),
        missing=dict(census.missing),
        unseen=unseen,
        deviance=None if family.has_risk_sets else finite(totals.deviance),
        null_deviance=finite(null),
        deviance_explained=finite(1 - totals.deviance / null) if has_spread else None,
        log_likelihood=None
        if family.has_risk_sets
        else finite(_log_likelihood(record, scores, total)),
        auc=roc and roc.area,
        brier=finite(squared) if family.predicts_probabilities else None,
        gini=lorenz and 1 - 2 * lorenz.area,
        rmse=None if family.takes_levels else finite(math.sqrt(squared)),
        log_loss=finite(totals.deviance / 2 / total.weight) if has_levels else None,
        accuracy=total.observed / total.weight if has_levels else None,
        concordance=concordance(scores.pairs),
        seconds=0.0,
    )


def _log_likelihood(record: Record, scores: Scores, total: Group) -> float:
    """A free dispersion is the one in the fit's own log-likelihood, not one for these rows."""
    family, fitted = record.model.family, record.figures
    deviance = scores.totals.deviance
    totals = Totals(
        round(scores.totals.frequencies) or total.rows, total.weight, scores.totals.constant
    )
    if not family.has_dispersion:
        return family.log_likelihood(deviance, totals)
    # R divides a Gaussian deviance by the rows, and any other by the weights.
    size, fitted_size = float(totals.rows), float(fitted.rows)
    if family.variance_power and record.model.is_weighted:
        size, fitted_size = total.weight, fitted.total_weight or math.nan
    if not (dispersion := (fitted.deviance or 0) / fitted_size) > 0:
        return math.nan
    likeliest = family.log_likelihood(dispersion * size, totals)
    return likeliest - (deviance / dispersion - size) / 2
