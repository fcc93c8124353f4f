"""Centred columns, and the way back to the coefficients that the user asked for.

Sums are formed from centred columns, so that a mean of 1e9 costs no digits. Centring x in a term
adds multiples of lower terms, so it is allowed only where the model holds those terms. Then the
centred matrix is X T, and the user's coefficients are T times the centred ones.

Sums are also formed in treatment contrasts, which are sparse. Other contrasts are a part of T,
and so is the way to an ordinal model's cuts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.model.bases import Smooth, Spline
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.span import Combination, Span
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.low_rank import Covariance, mapped


def centred(design: Design, means: Mapping[str, float], spreads: Mapping[str, float]) -> Design:
    """Centre every numeric variable in every term that allows it."""
    if design.predictors:
        each = (design.of_predictor(k)[0] for k in range(len(design.predictors)))
        distinct = {own.terms: own for own in each}.values()
        found = {term for own in distinct for term in centred(own, means, spreads).terms}
        # A term that one predictor cannot centre as another does is left as it is.
        ways = ([x for x in found if x.variables == term.variables] for term in design.terms)
        pairs = zip(design.terms, ways, strict=True)
        return replace(design, terms=tuple(term if own[1:] else own[0] for term, own in pairs))
    span, terms = Span(design), []
    for plain, columns in zip(design.terms, design.spans, strict=True):
        # A spline's columns are near zero as they are.
        splines = {label for label, basis in design.bases.items() if isinstance(basis, Spline)}
        term, numerics = plain, [x for x in design.numerics(plain) if x.label not in splines]
        is_smooth = any(isinstance(design.bases.get(x.label), Smooth) for x in plain.parts)
        if is_smooth or not plain.variables.isdisjoint(design.random):
            numerics = []  # so that its penalty stays on its own columns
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
    is_triangular: bool = True  # in some order of the columns, as it is but for contrasts

    @classmethod
    def of(cls, design: Design) -> "Centring":
        if design.predictors:
            return cls._of_predictors(design)
        span = Span(design)
        lower: dict[int, Combination] = {}
        for term, columns in zip(design.terms, design.spans, strict=True):
            if any(part.centre for part in term.parts):
                cells = zip(columns, design.cells(term), strict=True)
                lower |= {j: span.lower_terms(term, cell) or {} for j, cell in cells}
        found = cls._adding(design.size, lower)
        return cls.of_contrasts(design)._after(found) if design.contrasts else found

    @classmethod
    def of_contrasts(cls, design: Design) -> "Centring":
        """From the coefficients of uncentred treatment contrasts to the user's."""
        span, added = Span(design), dict[int, Combination]()
        for term, columns in zip(design.terms, design.spans, strict=True):
            if any(part.contrast and part.label in design.contrasts for part in term.parts):
                pairs = zip(columns, span.contrasted(term), strict=True)
                added |= {j: {**own, j: own.get(j, 0) - 1} for j, own in pairs}
        return replace(cls._adding(design.size, added), is_triangular=not added).inverse()

    @classmethod
    def _of_predictors(cls, design: Design) -> "Centring":
        added, parts = dict[int, Combination](), dict[object, Centring]()
        for k in range(len(design.predictors)):
            own, columns = design.of_predictor(k)
            part = parts[own.terms] = parts.get(own.terms) or cls.of(own)
            for j, values in zip(columns[part.by].tolist(), part.added.T, strict=True):
                added[j] = dict(zip(columns[part.changed].tolist(), values, strict=True))
        found = replace(cls._adding(design.size, added), is_triangular=not design.contrasts)
        if not design.has_cuts:
            return found
        cuts = cls._adding(design.size, {0: {**dict.fromkeys(design.intercepts, -1.0), 0: -2.0}})
        return replace(cuts, is_triangular=False)._after(found)

    @classmethod
    def _adding(cls, size: int, columns: Mapping[int, Combination]) -> "Centring":
        changed = np.array(sorted(set[int]().union(*columns.values())), np.int64)
        added = np.zeros((len(changed), len(columns)))
        for k, own in enumerate(columns.values()):
            added[np.searchsorted(changed, list(own)), k] = list(own.values())
        return cls(size, changed, np.array(list(columns), np.int64), added)

    def _after(self, first: "Centring") -> "Centring":
        changed, by = np.union1d(self.changed, first.changed), np.union1d(self.by, first.by)
        axes = np.zeros((self.size, len(by)))
        axes[by, np.arange(len(by))] = 1
        added = (self.coefficients(first.coefficients(axes)) - axes)[changed]
        return Centring(self.size, changed, by, added, self.is_triangular)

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
        """From the user's coefficients to the centred ones."""
        linked = np.isin(self.by, self.changed)
        places, added = np.searchsorted(self.changed, self.by[linked]), -self.added
        if not self.is_triangular:
            system = np.eye(len(self.changed))
            system[:, places] += self.added[:, linked]
            return replace(self, added=np.asarray(np.linalg.solve(system, added)))
        for _ in places:  # substitution, which keeps exact zeros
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
        if not isinstance(centred, np.ndarray):
            return mapped(centred, self.coefficients)
        result = self.coefficients(centred).T  # and then in place, as it may be large
        result[self.changed] += self.added @ result[self.by]
        return result

    def variances(self, centred: Covariance) -> Floats:
        """The diagonal of `covariance`."""
        if not isinstance(centred, np.ndarray):
            return self.covariance(centred).diagonal()
        result, changed, by = centred.diagonal().copy(), self.changed, self.by
        across = 2 * centred[np.ix_(changed, by)] + self.added @ centred[np.ix_(by, by)]
        result[changed] += np.einsum("ij,ij->i", across, self.added)
        return result
