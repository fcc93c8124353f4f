"""A design's smooth terms: one for each level of a `by` factor, in each linear predictor."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.model.bases import Smooth
from pilotglm_common.model.design import Design, Term
from pilotglm_common.numerics.arrays import Floats, Indices


class SmoothTerm(NamedTuple):
    name: str  # as in s(age):sex[F]
    call: str  # without its options, as in s(age)
    margins: dict[str, Smooth]  # by label
    columns: Indices
    picks: Indices  # for each margin and column: the margin's own column in it, or -1 for none
    by_number: str | None

    @property
    def roughness(self) -> Floats:
        """A line for each margin, and so for each smoothing parameter."""
        margins = self.margins.values()
        # The constant that a column has in place of a margin is not of unit length.
        lengths = np.where(self.picks < 0, [[x.width + 1] for x in margins], 1).prod(axis=0)
        pairs = zip(margins, self.picks, strict=True)
        return np.array([np.append(x.roughness, 0)[own] * lengths for x, own in pairs])

    def at(self, values: Sequence[Floats]) -> Floats:
        """Its columns where each margin has those values, with a line for each point."""
        found = np.ones((len(self.columns), len(values[0])))
        for basis, own, x in zip(self.margins.values(), self.picks, values, strict=True):
            found *= np.vstack([basis.at(x), np.ones(len(x))])[own]
        return found.T

    def grid(self, points: int) -> list[Floats]:
        """Every combination of so many values of each margin, spread as its knots are."""
        knots = ([x for x in own.knots if x not in own.joints] for own in self.margins.values())
        axes = (np.interp(np.linspace(0, len(x) - 1, points), range(len(x)), x) for x in knots)
        return [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]


def margins_of(design: Design, term: Term) -> dict[str, Smooth]:
    return {
        x.label: own for x in term.parts if isinstance(own := design.bases.get(x.label), Smooth)
    }


def smooths_of(design: Design) -> list[SmoothTerm]:
    if not any(isinstance(each, Smooth) for each in design.bases.values()):
        return []
    found = []
    for k in range(len(design.predictors) or 1):
        own, columns = design.of_predictor(k)
        prefix = design.predictors[k].prefix if design.predictors else ""
        smooths = list(_of_one_predictor(own))
        for each in smooths:
            name = each.name
            if sum(name == other.name for other in smooths) > 1:
                name = name.replace(each.call, next(iter(each.margins.values())).call, 1)
            found.append(each._replace(name=prefix + name, columns=columns[each.columns]))
    return found


def smooth_columns(design: Design) -> set[int]:
    return {int(j) for each in smooths_of(design) for j in each.columns}


def _of_one_predictor(design: Design) -> Iterator[SmoothTerm]:
    spans = {term.variables: span for term, span in zip(design.terms, design.spans, strict=True)}
    by_call = defaultdict[str, list[Term]](list)
    for term in design.terms:
        for call in {each.call for each in margins_of(design, term).values()}:
            by_call[call].append(term)
    for call, terms in by_call.items():
        margins = margins_of(design, terms[-1])
        by = min(terms[-1].variables - margins.keys(), default=None)
        cells = [
            x for term in terms for x in zip(spans[term.variables], design.cells(term), strict=True)
        ]
        if by and next(iter(margins.values())).owns_by:
            cells += [(j, {}) for j in spans.get(frozenset([by]), ())]
        arguments = ", ".join(each.argument for each in margins.values())
        short = f"{call.partition('(')[0].removeprefix('mgcv::')}({arguments})"
        for level in design.levels.get(by or "", [None]):
            own = [(j, cell) for j, cell in cells if level is None or cell[by or ""] == level]
            name = short + f":{by}" * bool(by)
            yield SmoothTerm(
                name if level is None else f"{name}[{design.name_of(by or '', level)}]",
                short,
                margins,
                np.array([j for j, _ in own]),
                np.array([[cell.get(label, -1) for _, cell in own] for label in margins]),
                by if level is None else None,
            )
