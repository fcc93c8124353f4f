"""An evaluation's charts, which set what was observed against what the model expects."""

import re
from collections.abc import Iterator, Sequence

from pilotglm.display.evaluation import MISSING, largest, per, size_name
from pilotglm.display.formatting import number
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.scoring.evaluation.scorecard import Group, Scorecard
from pilotglm_common.evaluation.tabulation import POOLED

_BARS = 0.3  # of a chart's height
_MOST_LEVELS = 26


def overall(card: Scorecard) -> Iterator[Chart]:
    yield _calibration(card.calibration)
    unit = size_name(card).lower()
    if card.lift:
        along = f"Bins of equal {unit}, from the lowest prediction"
        yield _by_group(card, "Lift", along, card.lift, in_order=True)
    if not card.curve:
        return
    if card.measures.auc is None:
        title = f"Lorenz curve (Gini index {number(card.measures.gini, 3)})"
        along, up = f"Share of {unit}, from the lowest prediction", "Share of the observed total"
    else:
        title = f"ROC curve (AUC {number(card.measures.auc, 3)})"
        along, up = "Share of non-events flagged", "Share of events flagged"
    chart = Chart(title, Scale.linear(along, (0, 1)), Scale.linear(up, (0, 1)))
    chart.line((0, 1), (0, 1), "rule")
    chart.line([x for x, _ in card.curve], [y for _, y in card.curve])
    yield chart


def by_column(card: Scorecard) -> Iterator[Chart]:
    for label, groups in card.by.items():
        chart = _by_group(
            card, label, "", shown := largest(groups, _MOST_LEVELS), label in card.banded
        )
        if len(shown) < len(groups):
            chart.note = f"The {len(shown)} largest of {len(groups):,} levels are drawn."
        yield chart


def _calibration(groups: Sequence[Group]) -> Chart:
    means = [_means(each, each.weight) for each in groups]
    values = [value for each in means for value in each]
    x, y = Scale.linear("Expected mean", values), Scale.linear("Observed mean", values)
    chart = Chart("Calibration", x, y)
    chart.line(x.axis, x.axis, "rule")
    for group, (observed, expected, low, high) in zip(groups, means, strict=True):
        chart.line((expected, expected), (low, high))
        chart.dot(expected, observed, title=_described(group, observed, expected))
    return chart


def _by_group(
    card: Scorecard, title: str, along: str, groups: Sequence[Group], in_order: bool
) -> Chart:
    """Over bars of their exposure."""
    means = [_means(each, each.exposure) for each in groups]
    values = [x for each in means for x in each[:2] if x is not None] or [0.0]
    # The wide interval of a small group runs off the chart, rather than flatten all the rest.
    room = max(max(values) - min(values), abs(max(values))) / 2
    ends = (x for each in means for x in each[2:] if x is not None)
    values += [x for x in ends if min(values) - room <= x <= max(values) + room]
    names = [MISSING if each.level is None else each.level for each in groups]
    name = "Rate" if card.has_exposure else "Mean"
    # A band goes by its lower edge, for lack of room.
    ticks = [re.sub(r"^\[(.*), .*\)$", "\\1 \N{EN DASH}", x) if in_order else x for x in names]
    chart = Chart(title, Scale.of_names(along, ticks), Scale.linear(name, values))
    most = max(each.exposure for each in groups) or 1
    for k, group in enumerate(groups):
        chart.bar(
            k - 0.4, k + 0.4, _BARS * group.exposure / most, f"{names[k]}: {group.exposure:,.0f}"
        )
    joined = [k for k, each in enumerate(groups) if in_order and each.level not in (None, POOLED)]
    chart.line(joined, [means[k][1] for k in joined], "other")
    for k, (group, (observed, expected, low, high)) in enumerate(zip(groups, means, strict=True)):
        chart.line((k, k), (low, high))
        chart.dot(k, expected, "other")
        chart.dot(k, observed, title=_described(group, observed, expected))
    chart.legend = [
        Label("main", "Observed"),
        Label("other", "Expected"),
        Label("bar", size_name(card)),
    ]
    return chart


def _means(group: Group, base: float) -> list[float | None]:
    return [per(x, base) for x in (group.observed, group.expected, group.ci_low, group.ci_high)]


def _described(group: Group, observed: float | None, expected: float | None) -> str:
    name = MISSING if group.level is None else group.level
    return f"{name}: {number(observed, 4)} against {number(expected, 4)}, in {group.rows:,} rows"
