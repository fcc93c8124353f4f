"""Results in a notebook: plain HTML tables, which take the notebook's own style."""

import html
from collections.abc import Iterable, Sequence

from pilotglm.display import changes, choice, coefficients, evaluation, formatting, groups
from pilotglm.display.tables import Table
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation.scorecard import Scorecard
from pilotglm_common.message_text import printable
from pilotglm_common.messages import Notice


def as_html(record: Record) -> str:
    tables = [*choice.tables(record), *coefficients.tables(record, False)]
    tables += [*groups.tables(record), *formatting.tests(record), *changes.tables(record)]
    facts, closing = _pairs(formatting.facts(record)), _pairs(formatting.goodness(record))
    body = "".join(map(_with_notes, tables))
    return f"<div>{_warnings(record.warnings)}{facts}{body}{closing}</div>"


def evaluation_as_html(card: Scorecard) -> str:
    head = _pairs(evaluation.facts(card)) + _pairs(evaluation.goodness(card))
    tables, note = (
        "".join(map(_with_notes, evaluation.tables(card))),
        evaluation.intervals_note(card),
    )
    return f"<div>{_warnings(card.warnings)}{head}{tables}<p>{note}</p></div>"


def _warnings(found: Iterable[Notice]) -> str:
    return "".join(f"<p><b>Warning:</b> {_escaped(each.message)}</p>" for each in found)


def _pairs(pairs: Iterable[tuple[str, str]]) -> str:
    return f"<p>{'<br>'.join(f'<b>{label}:</b> {_escaped(text)}' for label, text in pairs)}</p>"


def _with_notes(found: Table) -> str:
    return _table(found.header, found.rows) + "".join(f"<p>{_escaped(x)}</p>" for x in found.notes)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{_escaped(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{_escaped(name)}</th><td>{'</td><td>'.join(map(_escaped, cells))}</td></tr>"
        for name, *cells in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _escaped(text: str) -> str:
    return html.escape(printable(text)).replace("$", "<span>$</span>")  # or MathJax would read it
