"""The log-likelihood and its derivatives at one point, summed over rows."""

import enum
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pilotglm_common.kernel import native
from pilotglm_common.kernel.columns import prepared_response, with_offsets
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.own_passes import Outputs, Pass, own_pass
from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.kernel.probes import Assessing, Claiming
from pilotglm_common.kernel.rows import (
    RowTerms,
    compiled_totals,
    is_compiled,
    row_slopes,
    row_terms,
)
from pilotglm_common.kernel.stacked import matrix_of
from pilotglm_common.model.design import Term
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import (
    FREQUENCIES,
    OFFSET,
    RESPONSE,
    TIMES,
    WEIGHTS,
    ZERO_OFFSET,
    Frame,
)
from pilotglm_common.numerics.arrays import Floats, Indices, Mask, as_stored
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.by_row import ByRow, outer

DEVIANCE, PEARSON, RESIDUAL, OUTSIDE = range(_SCALARS := 4)


class Wanted(enum.IntFlag):
    """What to sum. The scalars and the score always come."""

    NONE = 0
    OBSERVED = 1
    EXPECTED = 2
    MEAT = 4  # the outer products of the rows' scores, for the sandwich
    GRAM = 8  # X'X with no weights at all, which decides aliasing
    SCORED = 16  # with the rows' scores for weights, so that a level's row is its rows' score
    SLOPE = 32  # the observed information's derivative, as every linear predictor rises alike
    PEARSON_SLOPE = 64  # no matrix, but the gradient of Pearson's statistic
    MOMENTS = 128  # X'WX and X'w under the prior weights, by which a penalty standardises
    # Only for a Cox model: the score and the information under powers of a function of time; and
    # the outer products of the score residuals, in full.
    TIMED = 256
    RESIDUALS = 512
    ROUGH = 1024  # no sum, but leave to multiply dense columns for a matrix in single precision

    @classmethod
    def information(cls, family: Family) -> "Wanted":
        return cls.OBSERVED if family.is_canonical else cls.OBSERVED | cls.EXPECTED

    @classmethod
    def without_rows(cls, family: Family) -> "Wanted":
        """With no sample, a GLM's slope is all that is known of the third derivatives."""
        return cls.information(family) | cls.SLOPE * (family.is_glm and not family.is_quadratic)


_IN_ONE_PASS = (Wanted.OBSERVED, Wanted.EXPECTED, Wanted.MEAT)


@dataclass(frozen=True, eq=False)
class Sums:
    """At unit dispersion, for the log-likelihood -deviance / 2. A matrix not asked for is empty."""

    deviance: float  # infinite if any row has no valid mean
    pearson: float
    residual: float
    outside: int
    score: Floats
    observed: Symmetric
    expected: Symmetric  # the same object as `observed` under a canonical link
    meat: Symmetric
    gram: Symmetric
    scored: Symmetric
    slope: Symmetric
    pearson_slope: Floats
    moments: Symmetric
    totals: Floats
    at_thetas: Floats  # a row for each theta asked for, as `thetas` describes
    timed: tuple[Any, ...] = ()  # the score under the first power, and then the two matrices


class Packing:
    """`Sums` as one flat vector, so that blocks and shards combine by plain addition."""

    def __init__(self, layout: Layout, wanted: Wanted, thetas: tuple[float, ...] = ()) -> None:
        self.layout, self.wanted, self.thetas = layout, wanted, thetas
        self.score = slice(_SCALARS, _SCALARS + layout.slots)
        self.matrices: dict[Wanted, slice] = {}
        self.size = self.score.stop
        for matrix in wanted & ~(
            Wanted.PEARSON_SLOPE | Wanted.TIMED | Wanted.RESIDUALS | Wanted.ROUGH
        ):
            self.matrices[matrix] = slice(self.size, self.size + layout.packed_size)
            self.size += layout.packed_size
        self.every_matrix = dict(self.matrices)
        # No row's terms give these.
        self.slope = self.matrices.pop(Wanted.SLOPE, None)
        self.moments = self.matrices.pop(Wanted.MOMENTS, None)
        end = self.size + layout.slots * (Wanted.PEARSON_SLOPE in wanted)
        self.pearson_slope = slice(self.size, end)
        self.totals = slice(end, end := end + layout.slots * (Wanted.MOMENTS in wanted))
        self.at_thetas = slice(end, end + len(thetas) * (2 + layout.slots))
        sizes = [layout.slots, layout.packed_size, layout.packed_size] * (Wanted.TIMED in wanted)
        ends = list(itertools.accumulate(sizes, initial=self.at_thetas.stop))
        self.timed = list(map(slice, ends, ends[1:]))
        self.residuals = slice(ends[-1], ends[-1] + layout.slots**2 * (Wanted.RESIDUALS in wanted))
        self.size = self.residuals.stop

    def unpack(self, packed: Floats, apart: bool = False) -> Sums:
        """With `apart`, the rows left out are held elsewhere, and do not void the deviance."""
        none = np.zeros((0, 0))
        found = {name: self.layout.unpack(packed[at]) for name, at in self.every_matrix.items()}
        observed = found.get(Wanted.OBSERVED, none)
        valid = (apart or not packed[OUTSIDE]) and np.isfinite(packed).all()
        at_thetas = packed[self.at_thetas].reshape(-1, 2 + self.layout.slots)
        gradient, totals = (
            x[self.layout.slot_of] if len(x := packed[at]) else x
            for at in (self.pearson_slope, self.totals)
        )
        slots, timed = self.layout.slot_of, [packed[at] for at in self.timed]
        if len(squares := packed[self.residuals]):
            found[Wanted.MEAT] = squares.reshape(self.layout.slots, -1)[np.ix_(slots, slots)]
        return Sums(
            deviance=float(packed[DEVIANCE]) if valid else math.inf,
            pearson=float(packed[PEARSON]),
            residual=float(packed[RESIDUAL]),
            outside=int(packed[OUTSIDE]) if math.isfinite(packed[OUTSIDE]) else 0,
            score=packed[self.score][self.layout.slot_of],
            observed=observed,
            expected=found.get(Wanted.EXPECTED, observed),
            meat=found.get(Wanted.MEAT, none),
            gram=found.get(Wanted.GRAM, none),
            scored=found.get(Wanted.SCORED, none),
            slope=found.get(Wanted.SLOPE, none),
            pearson_slope=gradient,
            moments=found.get(Wanted.MOMENTS, none),
            totals=totals,
            at_thetas=at_thetas[:, np.append([0, 1], 2 + self.layout.slot_of)],
            timed=(timed[0][slots], *map(self.layout.unpack, timed[1:])) if timed else (),
        )


class Block:
    """Some rows under one design. Each sampled row stands for `multiplicity` rows of the data.

    With its frequency too, it stands for `repeats` observations, whose scores are squared apart.
    """

    def __init__(
        self, family: Family, layout: Layout, frame: Frame, multiplicity: Floats | None = None
    ) -> None:
        self.family, self.layout, self.frame = family, layout, frame
        self.matrix = matrix_of(layout, frame)
        self.offset = frame.optional(OFFSET)
        self.multiplicity, self.repeats = multiplicity, frame.optional(FREQUENCIES)
        self.weights = frame.optional(WEIGHTS)
        if multiplicity is not None:
            self.weights = multiplicity if self.weights is None else self.weights * multiplicity
            self.repeats = multiplicity if self.repeats is None else self.repeats * multiplicity

    @cached_property
    def y(self) -> Floats:
        return prepared_response(self.family, self.layout.design, self.frame)

    def eta(self, coefficients: Floats) -> Floats:
        eta = self.matrix.times(self.layout.to_slots(coefficients))
        return with_offsets(self.layout.design, self.frame, eta)

    def terms(self, coefficients: Floats, apart: Mask | None = None) -> RowTerms:
        return row_terms(self.family, self.eta(coefficients), self.y, self.weights, apart)

    def under(self, layout: Layout) -> "Block":
        """The same rows with other terms. A response that was prepared is kept."""
        other = Block(self.family, layout, self.frame, self.multiplicity)
        if "y" in vars(self):
            other.y = self.y
        return other

    def take(self, rows: Indices) -> "Block":
        multiplicity = None if self.multiplicity is None else self.multiplicity[rows]
        return Block(self.family, self.layout, self.frame.take(rows), multiplicity)

    def add_sums(self, coefficients: Floats, packing: Packing, out: Floats) -> None:
        left = self.add_in_one_pass(coefficients, packing, out, Assessing())
        if left is None or len(left):
            rest = self if left is None else self.take(left)
            rest.add_terms(rest.terms(coefficients), packing, out)

    @np.errstate(all="ignore")
    def slopes(self, coefficients: Floats) -> list[Floats]:
        return row_slopes(self.family, self.eta(coefficients), self.y, self.weights)

    @np.errstate(all="ignore")
    def add_slopes(self, coefficients: Floats, packing: Packing, out: Floats) -> None:
        slopes, _, pearson = self.slopes(coefficients)
        if packing.slope is not None:
            self.matrix.add_gram(slopes, out[packing.slope])
        if Wanted.PEARSON_SLOPE in packing.wanted:
            self.matrix.add_projection(pearson, out[packing.pearson_slope])

    def add_moments(self, packing: Packing, out: Floats) -> None:
        weights = np.ones(self.frame.rows) if self.weights is None else self.weights
        self.matrix.add_gram(weights, out[packing.moments])
        self.matrix.add_projection(weights, out[packing.totals])

    def add_in_one_pass(
        self,
        coefficients: Floats,
        packing: Packing,
        out: Floats,
        assessing: Assessing,
        claims: Floats | None = None,
    ) -> Indices | None:
        """Returns the rows that it left for `add_terms`; or None, where no compiled loop serves."""
        matrix, spans = self._matrix_for(packing), packing.matrices
        is_alone = spans.keys() <= {Wanted.OBSERVED}
        if is_alone and not assessing.by_predictor and (merged := self._merged):
            merged.add_terms(merged.terms(coefficients), packing, out)
            return np.zeros(0, np.int64)
        if own := self._own_pass(packing):
            rows = native.Responses(self.y, self.offset, self.weights, None)
            outputs = Outputs(out[packing.score], out[spans[Wanted.OBSERVED]], claims)
            deviance, left = own(rows, self.layout.to_slots(coefficients), assessing, outputs)
            out[DEVIANCE] += deviance
            return left
        is_plain = (
            Wanted.OBSERVED in spans and spans.keys() <= {*_IN_ONE_PASS} and not packing.thetas
        )
        if not (isinstance(matrix, native.Matrix) and is_plain and is_compiled(self.family)):
            return None
        if matrix.is_wide:
            return None
        y = self.frame.stored[RESPONSE]
        y = as_stored(y) if isinstance(y, np.ndarray) else self.y
        totals, left = matrix.add_in_one_pass(
            self.family,
            native.Responses(y, self.offset, self.weights, self.repeats),
            self.layout.to_slots(coefficients),
            out[packing.score],
            [out[spans[each]] if each in spans else None for each in _IN_ONE_PASS],
            assessing,
            claims,
        )
        with np.errstate(all="ignore"):
            out[:OUTSIDE] += compiled_totals(self.family, totals)
        return left

    def add_terms(
        self, terms: RowTerms, packing: Packing, out: Floats, claiming: Claiming | None = None
    ) -> None:
        score, own = out[packing.score], self._matrix_for(packing)
        with np.errstate(all="ignore"):
            out[:_SCALARS] += terms.deviance, terms.pearson, terms.residual, terms.outside
            for k, (matrix, span) in enumerate(packing.matrices.items()):
                weights = self.weights_of(matrix, terms)
                if k:
                    own.add_gram(weights, out[span])
                else:
                    own.add_together(terms.score, score, weights, out[span], claiming)
            if not packing.matrices:
                self.matrix.add_projection(terms.score, score)
                if claiming is not None:
                    self.matrix.add_claims(claiming)

    def needs_no_steps(self, packing: Packing) -> bool:
        """With several predictors: whether `add_in_one_pass` serves, unless claims are made."""
        is_merged = packing.matrices.keys() <= {Wanted.OBSERVED} and self._merged
        return bool(is_merged or self._own_pass(packing))

    def _own_pass(self, packing: Packing) -> Pass | None:
        is_alone = [*packing.matrices] == [Wanted.OBSERVED]
        return own_pass(self.family, self._matrix_for(packing)) if is_alone else None

    def _matrix_for(self, packing: Packing) -> Matrix:
        return self.matrix.roughened() if Wanted.ROUGH in packing.wanted else self.matrix

    @cached_property
    def _merged(self) -> "Block | None":
        """Where several predictors are the same in every row, one row for each response."""
        design, series = self.layout.design, self.frame.series
        is_constant = design.predictors and design.terms == (Term(),)
        if not is_constant or any(x in series for x in (OFFSET, ZERO_OFFSET, *TIMES)):
            return None
        if self.y.max() >= self.frame.rows:
            return None
        totals = np.bincount(self.y.astype(np.int64), self.weights).astype(np.float64)
        y = np.flatnonzero(totals)
        frame = Frame(len(y), {RESPONSE: y.astype(np.float64), WEIGHTS: totals[y]})
        return Block(self.family, self.layout, frame)

    def weights_of(self, matrix: Wanted, terms: RowTerms) -> ByRow:
        if matrix == Wanted.MEAT:
            squares = outer(terms.score)
            return squares if self.repeats is None else squares * (1 / self.repeats)
        if matrix == Wanted.SCORED:
            return terms.score
        if matrix == Wanted.GRAM:
            return np.ones(self.frame.rows)
        return terms.observed if matrix == Wanted.OBSERVED else terms.expected
