"""A table of contrasts as text."""

from pilotglm.display import formatting
from pilotglm.display.formatting import number
from pilotglm.display.tables import paragraph, table
from pilotglm.results.record import Record
from pilotglm.scoring.contrasts import Contrast

_ADJUSTED = {
    "tukey": "The p-values and intervals of pairs are adjusted by Tukey's method.",
    "holm": "The p-values are adjusted by Holm's method, and the intervals by Bonferroni's.",
    "bonferroni": "The p-values and intervals are adjusted by Bonferroni's method.",
}


def as_ratios(record: Record, rows: list[Contrast]) -> list[Contrast]:
    """The standard errors and the tests stay on the link's scale."""
    formatting.ratio_name(record.model.family)
    fields = ("estimate", "ci_low", "ci_high")
    return [x._replace(**{k: formatting.exp(getattr(x, k)) for k in fields}) for x in rows]  # type: ignore[arg-type]


def summary(record: Record, rows: list[Contrast], level: float, exponentiate: bool) -> str:
    letter, sections = "z" if record.t_freedom is None else "t", []
    joint = [x for x in rows if x.estimate is None and (x.df > 1 or x.statistic is not None)]
    if single := [each for each in rows if each not in joint]:
        first = (
            [formatting.ratio_name(record.model.family)]
            if exponentiate
            else ["Estimate", "Std. Error"]
        )
        ends = [f"{50 + sign * 50 * level:g} %" for sign in (-1, 1)]
        cells = [
            [
                x.contrast,
                *map(
                    number, (x.estimate, *[x.std_error] * (not exponentiate), x.ci_low, x.ci_high)
                ),
                formatting.statistic(x.statistic),
                formatting.p_value(x.p_value),
            ]
            for x in single
        ]
        header = ["Contrast", *first, *ends, f"{letter} value", f"Pr(>|{letter}|)"]
        sections.append(table(header, cells, [formatting.stars(x.p_value) for x in single]))
    if joint:
        cells = [
            [x.contrast, formatting.fixed(x.statistic), str(x.df), formatting.p_value(x.p_value)]
            for x in joint
        ]
        header = ["Wald test", "Chisq", "Df", "Pr(>F)" if record.t_freedom else "Pr(>Chisq)"]
        sections.append(table(header, cells, [formatting.stars(x.p_value) for x in joint]))
    sections += [
        paragraph(x) for how, x in _ADJUSTED.items() if how in {each.adjustment for each in rows}
    ]
    return "\n\n".join(sections)
