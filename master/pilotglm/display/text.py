"""A fit's summary as plain text, which follows R's summary.glm."""

from pilotglm.display import changes, choice, coefficients, formatting, groups
from pilotglm.display.tables import labelled, paragraph, with_notes
from pilotglm.results.record import Record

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
        *map(with_notes, tables),
        labelled(formatting.goodness(record)),
    ]
    if with_warnings:
        sections += [paragraph(f"Warning: {each.with_code}") for each in record.warnings]
    return "\n\n".join(sections)
