"""An evaluation's facts and tables, which the text, the notebook and the report share."""

import itertools
from collections.abc import Iterator, Sequence

from pilotglm.display import folding, formatting
from pilotglm.display.formatting import fixed, number
from pilotglm.display.short_names import ShortNames
from pilotglm.display.tables import Table, labelled, paragraph, with_notes
from pilotglm.scoring.evaluation.scorecard import Group, Scorecard
from pilotglm_common.message_text import counted, listed

MISSING = "(missing)"
_MOST_LEVELS = 40
_COUNTED = {"levels": "Predicted right", "times": "Events"}
_MEANINGS = {
    "levels": "A row counts as 1 if it had its likeliest outcome. ",
    "times": "Events are set against the cumulative hazard, in bins from the lowest risk. ",
}
_MOST_CONFUSED = 12  # outcomes


def facts(card: Scorecard) -> list[tuple[str, str]]:
    found, model = card.measures, card.record.model
    lacking = listed([f"{name} {count:,}" for name, count in found.missing.items()], 6)
    left_out = {
        "left out by where": found.rows_excluded,
        f"dropped as missing ({lacking})": found.rows_dropped,
        "left out for zero weight": found.rows_zero_weight,
        f"left out for unseen levels ({listed(list(found.unseen), 6)})": found.rows_unseen,
        "left out with no valid mean": found.rows_no_mean,
    }
    rows = [f"{found.rows:,} in {counted(card.shards, 'shard')}"]
    rows += [f"{count:,} {cause}" for cause, count in left_out.items() if count]
    where = [found.where or "all rows"]
    where += [] if model.where is None else [f"the fit was on {model.where.label}"]
    return [
        ("Formula", card.record.figures.formula),
        ("Family", formatting.family(card.record)),
        *[("Where", "; ".join(where))] * bool(found.where or model.where),
        ("Rows", "; ".join(rows)),
    ]


def goodness(card: Scorecard) -> list[tuple[str, str]]:
    found, total = card.measures, card.total
    explained = "NA" if found.deviance_explained is None else f"{found.deviance_explained:.2%}"
    ratio, low, high = _ratios(total)
    against = f"{_total(total.observed)}, against {_total(total.expected)} expected"
    if _has_ratios(card):
        against += f"; ratio {ratio} ({low} to {high})"
    measures = {"Brier score": found.brier, "Gini index": found.gini, "RMS error": found.rmse}
    if card.record.model.family.predicts_probabilities:
        measures = {"AUC": found.auc, **measures}
    measures |= {"Log loss": found.log_loss, "Accuracy": found.accuracy}
    measures |= {"Concordance": found.concordance}
    family = card.record.model.family
    deviances = [
        ("Null deviance", fixed(found.null_deviance)),
        ("Deviance", f"{fixed(found.deviance)}; {explained} explained"),
    ]
    return [
        *deviances * family.is_glm,
        *[("Log-likelihood", fixed(found.log_likelihood))] * (found.log_likelihood is not None),
        (_COUNTED.get(family.response_kind, "Observed"), against),
        *((k, number(x, 4)) for k, x in measures.items() if x is not None or k == "AUC"),
        ("Cost", formatting.cost(card.communication, found.seconds)),
    ]


def tables(card: Scorecard) -> list[Table]:
    return [*group_tables(card), *([effects(card)] if card.effects else [])]


def group_tables(card: Scorecard) -> Iterator[Table]:
    """Without an exposure, the bins of the lift are those of the calibration."""
    yield _groups(card, "Calibration", card.calibration, per_exposure=False)
    yield from _outcomes(card)
    if card.lift and card.has_exposure:
        yield _groups(card, "Lift by rate", card.lift)
    for label, groups in card.by.items():
        found = _groups(card, f"By {label}", shown := largest(groups))
        more = f"The {len(shown)} largest of {len(groups):,} levels are shown. The JSON has all."
        yield found._replace(notes=[more] * (len(shown) < len(groups)))


def _outcomes(card: Scorecard) -> Iterator[Table]:
    if found := card.outcomes:
        rows = [[x.outcome, _total(x.observed), _total(x.expected)] for x in found]
        yield Table(["Rows by outcome", "Observed", "Expected"], rows, [])
    if found and 0 < len(found[0].by_likeliest) <= _MOST_CONFUSED:
        rows = [[x.outcome, *map(_total, x.by_likeliest)] for x in found]
        note = "Each line is an observed outcome, and each column the likeliest by the model."
        yield Table(["Confusion", *(x.outcome for x in found)], rows, [note])


def intervals_note(card: Scorecard) -> str:
    ratios = "Ratios are observed over expected. " if _has_ratios(card) else ""
    ratios = _MEANINGS.get(card.record.model.family.response_kind, "") + ratios
    clusters = " and ".join(each.column for each in card.record.clusters)
    if clusters and not any(each.code == "unclustered-intervals" for each in card.warnings):
        return f"{ratios}The 95% intervals allow for the clusters of {clusters}."
    return f"{ratios}The 95% intervals take the rows as independent."


def largest(groups: Sequence[Group], most: int = _MOST_LEVELS) -> list[Group]:
    """In their own order."""
    order = sorted(
        range(len(groups)), key=lambda k: (groups[k].level is not None, -groups[k].exposure)
    )
    return [groups[k] for k in sorted(order[:most])]


def effects(card: Scorecard) -> Table:
    by_factor = itertools.groupby(card.effects, key=lambda each: each.name.partition("[T.")[0])
    runs, kinds = (list(run) for _, run in by_factor), {each.kind for each in card.effects}
    names = ShortNames(card.record.design)
    shown = [x._replace(name=names.of(x.name)) for run in runs for x in folding.folded(run)]
    meanings = ["per unit of a number (or day of a date)"] * ("slope" in kinds)
    meanings += ["from the first level to another, or from 0 to 1"] * ("contrast" in kinds)
    notes = [f"Each is the average change in the mean {', or '.join(meanings)}."]
    if len(shown) < len(card.effects):
        notes.append(f"Only {len(shown):,} of {len(card.effects):,} are shown. The JSON has all.")
    if card.record.penalised:
        notes.append("The fit is penalised, so they have no standard errors.")
        return Table(
            ["Marginal effects", "Estimate"], [[x.name, number(x.estimate)] for x in shown], notes
        )
    rows = [
        [x.name, *(number(v, 4) for v in (x.estimate, x.std_error, x.ci_low, x.ci_high))]
        for x in shown
    ]
    return Table(["Marginal effects", "Estimate", "Std. Error", "2.5 %", "97.5 %"], rows, notes)


def _groups(
    card: Scorecard, title: str, groups: Sequence[Group], per_exposure: bool = True
) -> Table:
    """Observed and expected are shown as means, or as rates where there is an exposure."""
    is_rate = per_exposure and card.has_exposure
    size = size_name(card, per_exposure)
    rows = []
    for each in groups:
        base = each.exposure if is_rate else each.weight
        means = [number(per(x, base), 4) for x in (each.observed, each.expected)]
        ends = [number(per(x, base), 4) for x in (each.ci_low, each.ci_high)]
        cells = [_total(base), *means, *(_ratios(each) if _has_ratios(card) else ends)]
        rows.append([MISSING if each.level is None else each.level, *cells])
    header = [
        title,
        size,
        "Observed",
        "Expected",
        *["Ratio"] * _has_ratios(card),
        "2.5 %",
        "97.5 %",
    ]
    return Table(header, rows, [])


def size_name(card: Scorecard, per_exposure: bool = True) -> str:
    if per_exposure and card.has_exposure:
        return "Exposure"
    return "Weight" if card.record.model.is_weighted else "Rows"


def per(value: float | None, base: float) -> float | None:
    return None if value is None or not base else value / base


def _has_ratios(card: Scorecard) -> bool:
    return card.record.model.family.variance_power != 0


def _ratios(group: Group) -> list[str]:
    found = (per(x, group.expected) for x in (group.observed, group.ci_low, group.ci_high))
    return [f"{x:.3f}" if x is not None and x < 100 else number(x, 3) for x in found]


def _total(value: float) -> str:
    return f"{value:,.0f}" if value < 1e12 and value.is_integer() else fixed(value, 1)


def summary(card: Scorecard, with_warnings: bool = True) -> str:
    first, *rest = tables(card)
    sections = [
        labelled(facts(card)),
        labelled(goodness(card)),
        with_notes(first._replace(notes=[*first.notes, intervals_note(card)])),
        *map(with_notes, rest),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.with_code}") for each in card.warnings]
    return "\n\n".join(sections)
