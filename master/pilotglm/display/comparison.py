"""Several models in one table, as text, Markdown or LaTeX."""

import re
from collections.abc import Callable, Iterator

from pilotglm.display import formatting
from pilotglm.display.formatting import fixed, number
from pilotglm.display.short_names import ShortNames
from pilotglm.display.tables import labelled, paragraph, table
from pilotglm.formula.smooths import smooth_columns
from pilotglm.options import check_choice
from pilotglm.results.record import Coefficient, Record
from pilotglm.scoring.comparison import SideBySide
from pilotglm_common.message_text import listed, printable
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.design import Design, Term

STYLES = ("text", "markdown", "latex")
_MOST_LEVELS = 12  # a factor with more coefficients gets one line, as fixed effects do in a paper
_Rows = list[list[str]]
_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "rows": ("Rows", "{:,}".format),
    "parameters": ("Coefficients", formatting.effective),
    "r_squared": ("R²", "{:.4f}".format),
    "adjusted_r_squared": ("Adjusted R²", "{:.4f}".format),
    "deviance_explained": ("Deviance explained", "{:.4f}".format),
    "log_likelihood": ("Log-likelihood", fixed),
    "aic": ("AIC", fixed),
    "bic": ("BIC", fixed),
    "cv_deviance": ("Cross-validated deviance", fixed),
    "cv_excess": ("  above the best", fixed),
    "cv_excess_std_error": ("  its standard error", fixed),
}
_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # which a line break before them would read
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "²": "$^2$",
}


def rendered(found: SideBySide, style: str, exponentiate: bool) -> str:
    check_choice("as", style, STYLES)
    header, body = ["", *found.records], list(_coefficients(found, exponentiate))
    foot, notes = list(_figures(found)), list(_notes(found, exponentiate))
    if style == "markdown":
        first, *rest = (
            "| " + " | ".join(map(_markdown, row)) + " |" for row in (header, *body, *foot)
        )
        rule = "|:--|" + "--:|" * len(found.records)
        return "\n".join([first, rule, *rest, "", " ".join(map(_markdown, notes))])
    if style == "latex":
        return _latex([[header], body, foot], notes)
    formulas = labelled([(name, x.figures.formula) for name, x in found.records.items()])
    aligned = [
        [row[0], *map(_with_room, row[1:])] for row in (header, *body, [""] * len(header), *foot)
    ]
    return "\n\n".join([formulas, table(aligned[0], aligned[1:]), "\n".join(map(paragraph, notes))])


def _with_room(cell: str) -> str:
    """Leaves room for the stars, so that the digits line up."""
    return printable(cell) + " " * (3 - len(cell) + len(cell.rstrip("*)")))


def _coefficients(found: SideBySide, exponentiate: bool) -> Iterator[list[str]]:
    """Coefficients share a line only if they mean the same: a reference or a knot may differ."""
    terms: dict[tuple[str, str], list[dict[str, Coefficient]]] = {}
    names: dict[tuple[str, str], dict[str, str]] = {}  # with the short ones
    shorts: dict[tuple[str, str], str] = {}
    for k, record in enumerate(found.records.values()):
        short, design = ShortNames(record.design), record.design
        smooth = smooth_columns(design)
        for term, span in [*zip(design.terms, design.spans, strict=True)][design.hidden :]:
            if span.start in smooth:
                continue
            shorts.setdefault(key := (term.label, _coding(design, term)), short.of(term.label))
            own = terms.setdefault(key, [{} for _ in found.records])[k]
            own |= {design.names[j]: record.coefficients[j] for j in span}
            names.setdefault(key, {}).update({design.names[j]: short.coefficients[j] for j in span})
    labels, folded = [label for label, _ in terms], dict[str, list[bool]]()
    for (label, coding), columns in terms.items():
        if len(own_names := names[label, coding]) > _MOST_LEVELS:
            before = folded.get(label, [False] * len(columns))
            folded[label] = [bool(a or b) for a, b in zip(before, columns, strict=True)]
            continue
        is_clear = [*shorts.values()].count(shorts[label, coding]) == 1
        for name, short_name in own_names.items():
            cells = [_cells(own.get(name), exponentiate) for own in columns]
            shown = (short_name if is_clear else name) + f" ({coding})" * (labels.count(label) > 1)
            yield [shown, *(each[0] for each in cells)]
            yield ["", *(each[1] for each in cells)]
    curves = [{x.name: f"edf {x.edf:.1f}" for x in each.smooths} for each in found.records.values()]
    for name in dict.fromkeys(name for own in curves for name in own):
        yield [name, *(own.get(name, "") for own in curves)]
    for label, has_it in folded.items():
        yield [label, *("Yes" if each else "No" for each in has_it)]


def _coding(design: Design, term: Term) -> str:
    words = []
    for part in term.parts:
        if isinstance(basis := design.bases.get(part.label), Spline):
            words.append(f"knots {', '.join(f'{x:.6g}' for x in basis.knots)}")
        elif basis is not None:
            words.append(f"centre {basis.steps[0, 0]:.6g}")
        elif part.contrast:
            levels = [design.name_of(part.label, each) for each in design.levels[part.label]]
            words.append(
                f"against {listed(levels, 4) if part.label in design.contrasts else levels[0]}"
            )
    return "; ".join(words) or "all levels"


def _cells(each: Coefficient | None, exponentiate: bool) -> tuple[str, str]:
    if each is None:
        return "", ""
    stars = formatting.stars(each.p_value).strip(".")
    if not exponentiate:
        error = f"({number(each.std_error, 3)})" * (each.std_error is not None)
        return number(each.estimate, 4) + stars, error
    ratio, low, high = formatting.ratios(each, 3)
    return ratio + stars, f"({low}, {high})" * (each.std_error is not None)


def _figures(found: SideBySide) -> Iterator[list[str]]:
    records = list(found.records.values())
    for label, describe in (("Response", _response), ("Family", _family), ("Errors", _errors)):
        if len(set(texts := list(map(describe, records)))) > 1:
            yield [label, *texts]
    for field, (label, text) in _FIGURES.items():
        values = [getattr(each, field) for each in found.models]
        if any(each is not None for each in values):
            yield [label, *("" if each is None else text(each) for each in values)]


def _response(record: Record) -> str:
    return record.model.response.label


def _family(record: Record) -> str:
    return f"{record.model.family.name}, {record.model.family.link_name}"


def _errors(record: Record) -> str:
    if record.clusters:
        return f"clustered by {listed([each.column for each in record.clusters], 2)}"
    return "none" if record.penalised else record.figures.cov.replace("model", "classical")


def _notes(found: SideBySide, exponentiate: bool) -> Iterator[str]:
    records = found.records.values()
    kinds = {_errors(each) for each in records}
    kind = f" ({kinds.pop()})" if len(kinds) == 1 and kinds != {"classical"} else ""
    if exponentiate:
        names = dict.fromkeys(f"{formatting.ratio_name(x.model.family).lower()}s" for x in records)
        yield f"The table has {' and '.join(names)}, with 95% intervals{kind} in parentheses."
    else:
        yield f"Standard errors{kind} are in parentheses."
    yield "* p < 0.05, ** p < 0.01, *** p < 0.001."
    for each in found.tests:
        p_value = formatting.p_value(each.p_value)
        yield (
            f"Likelihood ratio test of {each.smaller} within {each.larger}: "
            f"{fixed(each.statistic)} on {each.df:,} df, p {'= ' * (p_value[0] != '<')}"
            f"{p_value.replace('<', '< ')}."
        )


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~$&]", r"\\\g<0>", printable(text))


def _latex(sections: list[_Rows], notes: list[str]) -> str:
    """It needs no package."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in printable(text))

    def cell(text: str) -> str:
        if re.fullmatch(r"\(?-?\d[-+\d,.e ]*\)?\**", text):
            text = re.sub(r"e([-+]\d+)", lambda x: rf"\times 10^{{{int(x[1])}}}", text)
            text = re.sub(r"\*+", r"{}^{\g<0>}", re.sub(r",(?=\d)", "{,}", text))
            return f"${text}$"
        return escaped(text)

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(sections[0][0]) - 1)}}}", r"\hline"]
    for rows in sections:
        lines += [
            *(" & ".join([escaped(x), *map(cell, rest)]) + r" \\" for x, *rest in rows),
            r"\hline",
        ]
    remarks = " ".join(map(escaped, notes))
    return "\n".join([*lines, r"\end{tabular}", "", rf"{{\footnotesize {remarks}\par}}"])
