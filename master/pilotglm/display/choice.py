"""How the model was chosen, as tables that the text, the notebook and the report share."""

from collections.abc import Iterator
from typing import NamedTuple

from pilotglm.display import folding, formatting
from pilotglm.display.formatting import fixed, number
from pilotglm.inference.summaries import Penalised, Selected
from pilotglm.results.record import Record

_EVERY = 11  # of the path's penalties, one in so many is shown


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def tables(record: Record) -> Iterator[Table]:
    if record.selected:
        yield _steps(record.selected, has_intercept=not record.design.terms[0].parts)
    if record.penalised and record.penalised.path:
        yield _path(record.penalised)


def estimates(record: Record, exponentiate: bool) -> Table:
    """Of a penalised fit."""
    assert record.penalised
    spreads = dict(zip(record.design.names, record.penalised.spreads, strict=True))
    ratio = [formatting.ratio_name(record.model.family)] if exponentiate else []

    def row(name: str, value: float | None) -> list[str]:
        scaled = number(value * spreads[name], 3) if value and spreads[name] else ""
        ratios = [number(formatting.exp(value))] * exponentiate
        return [name, "0" if value == 0 else number(value), *ratios, scaled]

    return Table(
        ["Coefficients", "Estimate", *ratio, "Standardised"],
        [row(each.name, each.estimate) for each in folding.shown(record)],
        [*folding.notes(record), "Penalised estimates have no standard errors or p-values."],
    )


def _steps(selected: Selected, has_intercept: bool) -> Table:
    name = selected.criterion.upper()
    has_likelihood = selected.steps[0].criterion is not None
    rows = [
        [
            "Whole model" if each.dropped is None else f"{k}. Drop {each.dropped}",
            "" if each.dropped is None else f"{each.df:,}",
            fixed(each.deviance),
            *[fixed(each.criterion)] * has_likelihood,
            "" if each.dropped is None else fixed(each.change),
        ]
        for k, each in enumerate(selected.steps)
    ]
    notes = [f"No term was dropped: none that may go would lower {name}."] * (len(rows) == 1)
    if not has_intercept:
        notes.append("With no intercept, one term stays, as does a first factor that codes others.")
    if not has_likelihood:
        notes.append("With no likelihood, the deviance over the dispersion stands in for it.")
    return Table(
        [f"Steps by {name}", "Df", "Deviance", *[name] * has_likelihood, "Change"], rows, notes
    )


def _path(penalised: Penalised) -> Table:
    name = str(penalised.criterion).upper()
    rows = [
        [
            number(each.penalty, 4) + " (chosen)" * (each.penalty == penalised.penalty),
            f"{each.nonzero:,}",
            formatting.effective(each.df),
            fixed(each.deviance),
            "0" if each.criterion == 0 else fixed(each.criterion),
        ]
        for k, each in enumerate(penalised.path)
        if k % _EVERY == 0 or each.penalty == penalised.penalty
    ]
    return Table(
        ["Path of penalties", "Nonzero", "Df", "Deviance", f"{name} above best"],
        rows,
        [f"The JSON and fit.path have all {len(penalised.path)}."],
    )
