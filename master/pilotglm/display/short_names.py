"""Names for tables, without the breaks, knots or levels that the formula already shows.

`cut(age, c(18, 25, 35))[T.(25,35]]` becomes `age[T.(25,35]]`, and `ns(age, df=4)[1]` becomes
`ns(age)[1]`. The JSON and the Python result always have the full names.
"""

import collections
import contextlib
from collections.abc import Sequence
from dataclasses import replace

from pilotglm.formula.arithmetic import parse_arguments
from pilotglm.formula.tokens import Tokens
from pilotglm_common.errors import UsageError
from pilotglm_common.model.design import Design, Term

_FACTORS, _BASES = ("cut", "factor", "relevel", "C"), ("ns", "bs", "poly")


class ShortNames:
    """The short names of one design's coefficients and terms. No two are ever alike."""

    def __init__(self, design: Design) -> None:
        self._labels = labels = _shortened(sorted(design.variables))
        short = replace(
            design,
            terms=tuple(map(self._term, design.terms)),
            levels={labels.get(k, k): x for k, x in design.levels.items()},
            level_names={labels.get(k, k): x for k, x in design.level_names.items()},
            contrasts={labels.get(k, k): x for k, x in design.contrasts.items()},
            bases={labels.get(k, k): x for k, x in design.bases.items()},
            strata=None,
            predictors=tuple(
                x._replace(terms=tuple(frozenset(labels.get(k, k) for k in t) for t in x.terms))
                for x in design.predictors
            ),
        )
        self.coefficients = short.names
        terms = {x.label: self._term(x).label for x in design.terms}
        self._names = {**labels, **terms, **dict(zip(design.names, short.names, strict=True))}

    def of(self, name: str) -> str:
        """Any text that is no variable, term or coefficient is returned as it is."""
        return self._names.get(name, name)

    def _term(self, term: Term) -> Term:
        return Term(tuple(replace(x, label=self._labels[x.label]) for x in term.parts))


def _shortened(labels: Sequence[str]) -> dict[str, str]:
    """Gives each label its shortest form that no other label could take."""
    forms = {label: _forms(label) for label in labels}
    takers = collections.Counter(x for own in forms.values() for x in {*own})
    return {k: next((x for x in own if takers[x] == 1), k) for k, own in forms.items()}


def _forms(label: str) -> list[str]:
    """The label's forms, from the shortest to the label itself."""
    function = label.partition("(")[0].rpartition("::")[2]
    if function in (*_FACTORS, *_BASES) and "," in label:
        with contextlib.suppress(UsageError):  # a column may have any name
            name = (tokens := Tokens(label)).take()
            tokens.expect("(")
            first, *others = parse_arguments(tokens, name).given
            if first[0] is None and others and tokens.peek().kind == "end":
                inner = _forms(first[1].text)[0]
                return [*[inner] * (function in _FACTORS), f"{function}({inner})", label]
    return [label]
