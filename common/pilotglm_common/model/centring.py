"""Centred columns, and the way back to the coefficients that the user asked for.

Sums are formed from centred columns, so that a mean of 1e9 costs no digits. Centring x in a term
adds multiples of lower terms, so it is allowed only where the model holds those terms. Then the
centred matrix is X T, and the user's coefficients are T times the centred ones.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.model.bases import Spline
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Level
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.low_rank import Covariance, mapped

Combination = dict[int, float]  # coefficients on uncentred columns


class Span:
    """Writes (a product of numerics) x (a cell's indicator) in a design's uncentred columns."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._terms: dict[frozenset[str], list[int]] = defaultdict(list)
        for t, term in enumerate(design.terms):
            self._terms[frozenset(part.label for part in design.numerics(term))].append(t)
        self._index = {
            label: {level: i for i, level in enumerate(levels)}
            for label, levels in design.levels.items()
        }
        self._index |= {k: {j: j for j in range(x.width)} for k, x in design.bases.items()}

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


def combine(addends: Iterable[tuple[float, Combination | None]]) -> Combination | None:
    total: Combination = defaultdict(float)
    for factor, combination in addends:
        if combination is None:
            return None
        for column, value in combination.items():
            total[column] += factor * value
    return total


def centred(design: Design, means: Mapping[str, float], spreads: Mapping[str, float]) -> Design:
    """Centre every numeric variable in every term that allows it."""
    span, terms = Span(design), []
    for plain, columns in zip(design.terms, design.spans, strict=True):
        # A spline's columns are near zero as they are.
        splines = {label for label, basis in design.bases.items() if isinstance(basis, Spline)}
        term, numerics = plain, [x for x in design.numerics(plain) if x.label not in splines]
        # The largest relative mean first, in case not all can be centred.
        for part in sorted(numerics, key=lambda p: spreads[p.label] / (abs(means[p.label]) or 1)):
            mean = means[part.label]
            trial = Term(tuple(replace(p, centre=mean) if p == part else p for p in term.parts))
            added = [span.lower_terms(trial, cell) for cell in design.cells(trial)]
            if any(each is None for each in added):
                continue
            # Leaning on a later column can change which column is found aliased, so that is
            # done only where the digits are at stake.
            earlier = all(column < columns.start for each in added for column in each or ())
            if earlier or abs(mean) > 100 * spreads[part.label] > 0:
                term = trial
        terms.append(term)
    return replace(design, terms=tuple(terms))


@dataclass(frozen=True, eq=False)
class Centring:
    """The matrix T, held as what it adds to the identity."""

    size: int
    changed: Indices  # rows
    by: Indices  # columns
    added: Floats  # changed x by

    @classmethod
    def of(cls, design: Design) -> "Centring":
        span = Span(design)
        lower: dict[int, Combination] = {}
        for term, columns in zip(design.terms, design.spans, strict=True):
            if any(part.centre for part in term.parts):
                cells = zip(columns, design.cells(term), strict=True)
                lower |= {j: span.lower_terms(term, cell) or {} for j, cell in cells}
        changed = np.array(sorted(set[int]().union(*lower.values())), np.int64)
        added = np.zeros((len(changed), len(lower)))
        for k, own in enumerate(lower.values()):
            added[np.searchsorted(changed, list(own)), k] = list(own.values())
        return cls(design.size, changed, np.array(list(lower), np.int64), added)

    def coefficients(self, centred: Floats) -> Floats:
        """T times a vector, or times each column of a matrix."""
        result = centred.copy("K")
        result[self.changed] += self.added @ centred[self.by]
        return result

    def gradient(self, users: Floats) -> Floats:
        """T' times a vector, or times each column of a matrix."""
        result = users.copy()
        result[self.by] += self.added.T @ users[self.changed]
        return result

    def inverse(self) -> "Centring":
        """From the user's coefficients to the centred ones. What T adds is nilpotent."""
        linked = np.isin(self.by, self.changed)
        places, added = np.searchsorted(self.changed, self.by[linked]), -self.added
        for _ in places:
            previous, added = added, -self.added - self.added[:, linked] @ added[places]
            if np.array_equal(previous, added):
                break
        return replace(self, added=added)

    def row(self, j: int) -> Floats:
        """Of T: the user's coefficient j, in the centred ones."""
        result = np.eye(1, self.size, j)[0]
        result[self.by] += self.added[self.changed == j].sum(axis=0)
        return np.asarray(result)

    def covariance(self, centred: Covariance) -> Covariance:
        return mapped(centred, self.coefficients)

    def variances(self, centred: Covariance) -> Floats:
        """The diagonal of `covariance`."""
        if not isinstance(centred, np.ndarray):
            return self.covariance(centred).diagonal()
        result, changed, by = centred.diagonal().copy(), self.changed, self.by
        across = 2 * centred[np.ix_(changed, by)] + self.added @ centred[np.ix_(by, by)]
        result[changed] += np.einsum("ij,ij->i", across, self.added)
        return result
