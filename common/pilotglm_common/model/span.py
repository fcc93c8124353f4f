"""What a design's columns span: which combination of them gives a cell, or a centred column."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property

from pilotglm_common.errors import UsageError
from pilotglm_common.model.contrasts import CONTRASTS
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Level

Combination = dict[int, float]  # coefficients on uncentred columns


class Span:
    """Writes (a product of numerics) x (a cell's indicator) in a design's uncentred columns."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._terms: dict[frozenset[str], list[int]] = defaultdict(list)
        for t, term in enumerate(design.terms):
            if term.variables.isdisjoint(design.random):  # a penalty ties their coefficients
                self._terms[frozenset(part.label for part in design.numerics(term))].append(t)

    @cached_property
    def _index(self) -> dict[str, dict[Level, int]]:
        axes = {**self._design.levels, **{k: range(x.width) for k, x in self._design.bases.items()}}
        return {label: dict(zip(levels, itertools.count())) for label, levels in axes.items()}

    def express(self, numerics: frozenset[str], cell: Mapping[str, Level]) -> Combination | None:
        """None when the design does not span it. The cell names a column of each basis."""
        if not numerics & self._design.bases.keys() <= cell.keys():
            return None
        for t in self._terms.get(numerics, ()):
            parts = self._design.axes(self._design.terms[t])
            if not cell.keys() <= {part.label for part in parts}:
                continue
            if any(part.contrast and part.label not in cell for part in parts):
                continue
            columns, stride = [self._design.spans[t].start], 1
            for part in parts:
                count = len(self._index[part.label]) - part.contrast
                picked: Iterable[int] = range(count)
                if part.label in cell:
                    i = self._index[part.label][cell[part.label]] - part.contrast
                    if i < 0:
                        return self._reference(numerics, cell, part.label)
                    picked = [i]
                columns = [column + stride * i for i in picked for column in columns]
                stride *= count
            return dict.fromkeys(columns, 1.0)
        return None

    def _reference(
        self, numerics: frozenset[str], cell: Mapping[str, Level], label: str
    ) -> Combination | None:
        """A reference level is the margin less every other level."""
        margin = {other: level for other, level in cell.items() if other != label}
        others = self._design.levels[label][1:]
        return combine(
            [(1.0, self.express(numerics, margin))]
            + [(-1.0, self.express(numerics, {**margin, label: level})) for level in others]
        )

    def lower_terms(self, term: Term, cell: Mapping[str, Level]) -> Combination | None:
        """What centring adds to one column of `term`."""
        numerics = self._design.numerics(term)
        centred = [part for part in numerics if part.centre]
        labels = frozenset(part.label for part in numerics)

        def without(removed: tuple[Part, ...]) -> tuple[float, Combination | None]:
            gone = {part.label for part in removed}
            rest = {label: level for label, level in cell.items() if label not in gone}
            factor = math.prod(-self._design.centre(part, cell) for part in removed)
            return factor, self.express(labels - gone, rest)

        return combine(
            without(removed)
            for count in range(1, len(centred) + 1)
            for removed in itertools.combinations(centred, count)
        )

    def contrasted(self, term: Term) -> list[Combination]:
        """Each of the term's columns under the design's contrasts."""
        design = self._design
        numerics = frozenset(part.label for part in design.numerics(term))
        labels = [x.label for x in term.parts if x.contrast and x.label in design.contrasts]
        tables = [
            CONTRASTS[design.contrasts[x]].matrix(len(design.levels[x])).T.tolist() for x in labels
        ]
        indicator = functools.cache(lambda cell: self.express(numerics, dict(cell)))

        def column(cell: Mapping[str, Level]) -> Combination:
            choices = (
                [
                    (x, level, value)
                    for level, value in zip(
                        design.levels[x], table[self._index[x][cell[x]] - 1], strict=True
                    )
                    if value
                ]
                for x, table in zip(labels, tables, strict=True)
            )
            found = combine(
                (
                    math.prod(x[2] for x in each),
                    indicator(tuple({**cell, **{x[0]: x[1] for x in each}}.items())),
                )
                for each in itertools.product(*choices)
            )
            if found is None:
                raise UsageError(
                    f"The contrasts in {term.label} need the terms that it contains. Add them, as "
                    "a * b does, or leave the contrasts out."
                )
            return found

        return list(map(column, design.cells(term)))


def combine(addends: Iterable[tuple[float, Combination | None]]) -> Combination | None:
    total: Combination = defaultdict(float)
    for factor, combination in addends:
        if combination is None:
            return None
        for column, value in combination.items():
            total[column] += factor * value
    return total
