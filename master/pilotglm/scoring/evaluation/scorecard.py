"""A finished evaluation as plain data, and as JSON. What does not exist is None."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from pilotglm.results.record import Record
from pilotglm.transports.ledger import Round
from pilotglm_common.messages import Notice


class Group(NamedTuple):
    """Weighted sums over some rows. The interval is for the total that `observed` estimates."""

    level: str | None  # None for rows that lack the column
    rows: int
    weight: float
    exposure: float
    observed: float
    expected: float
    ci_low: float | None
    ci_high: float | None


class OutcomeCount(NamedTuple):
    """Weighted rows of one outcome, or of one count."""

    outcome: str
    observed: float
    expected: float
    by_likeliest: tuple[float, ...]  # a line of the confusion table; counts have none


class Effect(NamedTuple):
    name: str
    kind: str  # "slope" or "contrast"
    estimate: float | None
    std_error: float | None
    statistic: float | None
    p_value: float | None
    ci_low: float | None
    ci_high: float | None


@dataclass(frozen=True, eq=False)
class Measures:
    """The JSON's plain fields, under their names there."""

    where: str | None
    rows: int
    rows_dropped: int
    rows_excluded: int
    rows_zero_weight: int
    rows_unseen: int
    rows_no_mean: int
    missing: dict[str, int]
    unseen: dict[str, dict[str, int]]
    deviance: float | None
    null_deviance: float | None
    deviance_explained: float | None
    log_likelihood: float | None
    auc: float | None
    brier: float | None
    gini: float | None
    rmse: float | None
    log_loss: float | None
    accuracy: float | None
    concordance: float | None
    seconds: float


@dataclass(frozen=True, eq=False)
class Scorecard:
    record: Record  # of the fit
    shards: int
    has_exposure: bool
    measures: Measures
    total: Group
    calibration: tuple[Group, ...]
    lift: tuple[Group, ...]  # none for a binomial or a negative response
    by: dict[str, tuple[Group, ...]]
    banded: frozenset[str]  # those of `by` that are numbers or dates
    effects: tuple[Effect, ...]
    curve: tuple[tuple[float, float], ...]  # the ROC curve, or the Lorenz curve
    warnings: tuple[Notice, ...]
    communication: tuple[Round, ...]
    outcomes: tuple[OutcomeCount, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        def rows(found: tuple[Group, ...] | tuple[Effect, ...]) -> list[dict[str, Any]]:
            return [{k: finite(x) for k, x in each._asdict().items()} for each in found]

        family, (total,) = self.record.model.family, rows((self.total,))
        return {
            "formula": self.record.figures.formula,
            "family": family.name,
            "link": family.link_name,
            **dataclasses.asdict(self.measures),
            **{name: value for name, value in total.items() if name not in ("level", "rows")},
            "calibration": rows(self.calibration),
            "outcomes": [x._asdict() | {"by_likeliest": [*x.by_likeliest]} for x in self.outcomes],
            "lift": rows(self.lift),
            "by": {label: rows(groups) for label, groups in self.by.items()},
            "effects": rows(self.effects),
            "warnings": [each._asdict() for each in self.warnings],
            "communication": [dataclasses.asdict(each) for each in self.communication],
        }


def finite(value: Any) -> Any:
    """None for a float that is not."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
