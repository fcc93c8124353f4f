"""The response of a model with several predictors: its levels in their order, and its checks."""

from collections.abc import Iterator

from pilotglm.formula.levels import ordered
from pilotglm.formula.terms import Formula
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import ZERO, Census
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import TIMES
from pilotglm_common.model.likelihoods.likelihood import Likelihood


def outcomes_of(
    formula: Formula, family: Likelihood, census: Census, column: ColumnType | None, stored: bool
) -> tuple[Level, ...]:
    label, found = formula.response.label, census.cells[()].levels[0]
    if family.response_kind == "counts":
        if ZERO not in found:
            raise DataError(
                f"The response {label!r} is never zero, so the {family.name} family has no zeros "
                "to model. Use --family poisson or negative-binomial."
            )
        return ()
    if family.response_kind == "times":
        if set(found) == {0} or (family.censoring == "interval" and set(found) == {2}):
            side = " on the same side" * (not family.has_risk_sets)
            raise DataError(f"{label} has no events: all {census.rows:,} rows are censored{side}.")
        times = census.moments[TIMES[0]]
        if times.low == times.high and family.censoring != "interval" and not family.has_risk_sets:
            raise DataError(
                f"Every time in {label} is {times.low:g}, so there is nothing to model."
            )
        return family.outcomes_of(label, found)
    stored |= family.name == "ordinal" and _is_ranked(column)
    return family.outcomes_of(label, ordered(label, found, formula.response_coding, column, stored))


def order_of_outcomes(
    formula: Formula, design: Design, column: ColumnType | None, stored: bool
) -> Iterator[Notice]:
    """The alphabet seldom ranks words such as low, medium and high as they are meant."""
    is_given = bool(formula.response_coding and formula.response_coding.order)
    is_given |= _is_ranked(column) or bool(stored and column and column.orders)
    is_text = column is None or column.kind is Kind.TEXT
    if design.has_cuts and isinstance(design.outcomes[0], str) and is_text and not is_given:
        yield Notice(
            "level-order",
            f"The outcomes were ranked by their spelling, as {listed(design.outcome_names, 8)}. To "
            f"give their order, write factor({formula.response.label}, levels = c(...)).",
        )


def _is_ranked(column: ColumnType | None) -> bool:
    return column is not None and Mark.ORDERED in column.marks
