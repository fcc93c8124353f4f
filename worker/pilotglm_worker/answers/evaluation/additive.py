"""The effects of factors that only shift the linear predictor, for all of them in one pass."""

from collections.abc import Sequence

import numpy as np

from pilotglm_common.evaluation.messages import EvaluationRequest, Setting, Slope
from pilotglm_common.kernel import native, portable
from pilotglm_common.kernel.layout import CodedTerm, Layout
from pilotglm_common.model.arithmetic.slopes import substituted
from pilotglm_common.model.expressions import Column
from pilotglm_common.numerics.arrays import Floats

_LARGEST = 100  # of eta, a coefficient and a shift, so that no product of exponentials overflows
_IN_ETA = Slope(None)


class AdditiveSettings:
    """Those of a request's settings that the compiled loop can sum."""

    def __init__(self, request: EvaluationRequest, layout: Layout) -> None:
        self._layout, self._link = layout, request.model.family.link_name
        self._places: dict[Setting, tuple[CodedTerm, int]] = {}
        is_plain = not any(layout.design.numerics(each.term) for each in layout.coded)
        beta, tables = layout.to_slots(request.coefficients), [np.ones((layout.slots, 0))]
        for each in request.effects if is_plain and self._link in ("log", "logit") else ():
            if isinstance(each, Setting) and (place := _place_of(each, request, layout)):
                own = _slots(place[0])
                moves = np.add.outer(beta[place[1]] - beta[own], each.shifts)
                if np.abs(moves).max() < _LARGEST:
                    self._places[each] = place
                    tables.append(np.ones((layout.slots, len(each.shifts))))
                    tables[-1][own] = np.exp(moves)
        # The log link's mean is its own slope, so no shift at all gives the slope in eta too.
        has_slope = self._link == "log" and bool(self._places) and _IN_ETA in request.effects
        self._factors = np.hstack([*tables, np.ones((layout.slots, int(has_slope)))])

    def sums(
        self, matrix: portable.Matrix, eta: Floats, weights: Floats | None
    ) -> dict[Setting | Slope, Sequence[Floats]]:
        """Their lines; or none, where the general way must be taken."""
        is_tame = self._places and eta.min() > -_LARGEST and eta.max() < _LARGEST
        if not (is_tame and isinstance(matrix, native.Matrix)):
            return {}
        sums = iter(matrix.shifted_sums(eta, weights, self._link == "log", self._factors).T)
        found: dict[Setting | Slope, Sequence[Floats]] = {
            each: [self._line(next(sums), *place) for _ in each.shifts]
            for each, place in self._places.items()
        }
        for own in sums:
            found[_IN_ETA] = [np.append([own[-1], 0], own[self._layout.slot_of])]
        return found

    def _line(self, sums: Floats, term: CodedTerm, slot: int) -> Floats:
        sums[_slots(term)] = 0
        sums[slot] = sums[-1]  # every row is at that level
        return np.append(sums[-2:], sums[self._layout.slot_of])


def _slots(term: CodedTerm) -> slice:
    return slice(term.start, term.start + term.slots)


def _place_of(
    asked: Setting, request: EvaluationRequest, layout: Layout
) -> tuple[CodedTerm, int] | None:
    """The term and the level's slot, if the source is a term by itself and enters nothing else."""
    model, levels = request.model, layout.design.levels
    moved = [
        each
        for each in (*model.variables, *model.offsets)
        if substituted(each.expression, asked.source, Column("\0")) != each.expression
    ]
    if [each.expression for each in moved] != [asked.source] or moved[0] in model.offsets:
        return None
    terms = [each for each in layout.coded if moved[0].label in each.term.variables]
    if [len(each.term.parts) for each in terms] != [1]:
        return None
    (part,), start = terms[0].term.parts, terms[0].start
    if asked.level not in levels[part.label]:
        return None
    return terms[0], start + levels[part.label].index(asked.level) + (not part.contrast)
