"""Summaries, a fit's after R's summary.glm: plain text within 80 columns."""

from pilotglm.display import choice, evaluation, folding, formatting
from pilotglm.display.formatting import number
from pilotglm.display.tables import labelled, paragraph, table
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation.scorecard import Scorecard


class Text(str):
    """Shows as it prints, at a prompt or in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summary(record: Record, exponentiate: bool = False, with_warnings: bool = True) -> str:
    estimates = [_coefficients(record), _intervals(record, exponentiate)]
    if record.penalised:
        estimates = [_with_notes(choice.estimates(record, exponentiate))]
    sections = [
        labelled(formatting.facts(record)),
        *map(_with_notes, choice.tables(record)),
        *estimates,
        *(_tests(each) for each in formatting.tests(record)),
        labelled(formatting.goodness(record)),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.message}") for each in record.warnings]
    return "\n\n".join(sections)


def evaluation_summary(card: Scorecard, with_warnings: bool = True) -> str:
    first, *rest = evaluation.tables(card)
    sections = [
        labelled(evaluation.facts(card)),
        labelled(evaluation.goodness(card)),
        _with_notes(first._replace(notes=[evaluation.intervals_note(card)])),
        *map(_with_notes, rest),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.message}") for each in card.warnings]
    return "\n\n".join(sections)


def _with_notes(found: choice.Table) -> str:
    header = [f"{found.header[0]}:", *found.header[1:]]
    return "\n".join([table(header, found.rows), *map(paragraph, found.notes)])


def _coefficients(record: Record) -> str:
    letter = "z" if record.t_freedom is None else "t"
    header = [
        "Coefficients:",
        "Estimate",
        "One-step",
        "Std. Error",
        f"{letter} value",
        f"Pr(>|{letter}|)",
    ]
    shown = folding.shown(record)
    rows, marks = (
        map(formatting.coefficient_row, shown),
        [formatting.stars(x.p_value) for x in shown],
    )
    lines = "\n".join([table(header, list(rows), marks), *map(paragraph, folding.notes(record))])
    return f"{lines}\n---\nSignif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def _intervals(record: Record, exponentiate: bool) -> str:
    if exponentiate:
        header = [
            "95% Wald intervals:",
            formatting.ratio_name(record.model.family),
            "2.5 %",
            "97.5 %",
        ]
        rows = [
            [
                c.name,
                *(number(formatting.exp(value)) for value in (c.estimate, c.ci_low, c.ci_high)),
            ]
            for c in folding.shown(record)
        ]
    else:
        header = ["95% Wald intervals:", "2.5 %", "97.5 %"]
        rows = [[c.name, number(c.ci_low), number(c.ci_high)] for c in folding.shown(record)]
    return table(header, rows)


def _tests(tests: formatting.Tests) -> str:
    rows = [formatting.test_row(each) for each in tests.rows]
    header = [f"{tests.heading}:", "Chisq", "Df", f"Pr(>{tests.law})"]
    lines = table(header, rows, [formatting.stars(each.p_value) for each in tests.rows])
    return f"{lines}\n{paragraph(tests.note)}" if tests.note else lines
