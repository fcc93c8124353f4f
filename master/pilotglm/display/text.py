"""The summaries as plain text. A fit's follows R's summary.glm."""

from pilotglm.display import changes, choice, coefficients, evaluation, formatting, groups
from pilotglm.display.tables import Table, labelled, paragraph, table
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation.scorecard import Scorecard

_STARS = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


class Text(str):
    """Shows as it prints, at a prompt or in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summary(record: Record, exponentiate: bool = False, with_warnings: bool = True) -> str:
    *estimates, last = coefficients.tables(record, exponentiate)
    if last.marks:
        last = last._replace(notes=[_STARS, *last.notes])
    tables = [
        *choice.tables(record),
        *estimates,
        last,
        *groups.tables(record),
        *formatting.tests(record),
    ]
    tables += changes.tables(record)
    sections = [
        labelled(formatting.facts(record)),
        *map(_with_notes, tables),
        labelled(formatting.goodness(record)),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.with_code}") for each in record.warnings]
    return "\n\n".join(sections)


def evaluation_summary(card: Scorecard, with_warnings: bool = True) -> str:
    first, *rest = evaluation.tables(card)
    sections = [
        labelled(evaluation.facts(card)),
        labelled(evaluation.goodness(card)),
        _with_notes(first._replace(notes=[*first.notes, evaluation.intervals_note(card)])),
        *map(_with_notes, rest),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.with_code}") for each in card.warnings]
    return "\n\n".join(sections)


def _with_notes(found: Table) -> str:
    header = [f"{found.header[0]}:", *found.header[1:]]
    return "\n".join([table(header, found.rows, found.marks), *map(paragraph, found.notes)])
