"""Where a submodel expands when no rows may be sent.

That is at the end of its last step. Where that step is in doubt, one round tries several lengths.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.ridge import penalty_at
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.step import LastMove, NewtonStep
from pilotglm.estimation.starts.site_fits import SPENT, SiteFits
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

_SAFE = 0.3  # a relative change in the information, up to which the whole step alone is tried
_SHORTER, _LONGER, _TO_LEVEL = (1, 0.5, 0.125), (3, SPENT), (0.03, 0.25, 1)
_NEAR_BOUND = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.125, 0.06)  # where the information shows no bound
_LONGEST_MOVE = 4.0  # of a typical row, beyond the size of its linear predictor


def first_trials(sites: SiteFits, submodel: Submodel, family: Family) -> list[Floats]:
    """No sum over the sites' own fits can tell whether a start is within a link's bound."""
    start = sites.start(submodel)
    may_fail = family.is_bounded or submodel.design.has_cuts  # which may come out of order
    return _toward_level(start, sites.level(submodel)) if may_fail else [start]


def _toward_level(start: Floats, level: Floats) -> list[Floats]:
    """A start that may not be valid, and points on the way from it to a constant mean."""
    return [start, *(start + x * (level - start) for x in _TO_LEVEL if (start != level).any())]


@dataclass(frozen=True, eq=False)
class LineSearch:
    """One submodel's best step so far, and how much of it to try."""

    sites: SiteFits
    best: NewtonStep  # it is not valid until some point gives every row a valid mean
    rounds: int = 0
    reach: float = 1.0  # the share of the step to try first

    @cached_property
    def trials(self) -> list[Floats]:
        """The points to ask for next."""
        best, family, point = self.best, self.best.family, self.best.point
        if not best.valid:
            return _toward_level(point, self.sites.level(best.submodel))
        if max(best.change) < _SAFE and self.reach == 1:
            return [best.whole.point]
        point = point + best.jump
        step, reach = best.whole.point - point, self.reach
        pooled = self.sites.move_to(best.submodel, point).expected
        move, size = (math.sqrt(abs(x @ pooled(x)) / best.sites.intercept) for x in (step, point))
        if not family.link.is_power and move:
            reach = min(reach, (_LONGEST_MOVE + size) / move)
        shares = [*(_NEAR_BOUND if family.is_bounded else _SHORTER), *_LONGER * self._may_run_off]
        found = [point + reach * share * step for share in shares + [0] * self._starts_anew]
        census = best.surrogate.rows.census
        if self._may_run_off and 0 <= best.sums.deviance < census.weight / census.rows:
            # No row is on the wrong side, so the point itself separates them all.
            found += [point + x * (point - best.submodel.space.origin) for x in (9, 999)]
        if best.is_stuck or (self.rounds == 1 and max(best.change) > 1):
            found += [point + x * (self.sites.level(best.submodel) - point) for x in _TO_LEVEL[1:]]
        return found

    def updated(self, expansions: Sequence[Expansion]) -> "LineSearch":
        """Moves to the trial of least deviance, unless that is no better than the best so far."""
        best, reach, has_earlier = self.best, self.reach, self.rounds and self.best.valid
        ridge = best.submodel.shape.ridge
        deviances = [
            x.total.deviance + penalty_at(x.request.coefficients, ridge) for x in expansions
        ]
        lowest = min(deviances)
        # What a step gains may be lost in the rounding of the deviance.
        rounding = 1e-13 * (abs(lowest) + best.surrogate.rows.census.weight)
        crossed = expansions[0].total.outside or (best.is_blocked and reach < 1)
        is_blocked = bool(has_earlier and crossed)
        is_worse = has_earlier and not self._starts_anew and lowest > best.sums.deviance + rounding
        if is_worse or not math.isfinite(lowest):
            best = replace(best, is_blocked=is_blocked)
            return LineSearch(self.sites, best, self.rounds + 1, reach * _SHORTER[-1] ** 1.5)

        near = [x for x, own in zip(expansions, deviances, strict=True) if own <= lowest + rounding]
        chosen = near[-1] if has_earlier and self._may_run_off else near[0]
        new = Surrogate.of(best.surrogate.rows, chosen).under(ridge)
        move = self.sites.move_to(best.submodel, new.point)
        if has_earlier:
            move = _move_from(best.surrogate.total, went := new.point - best.point)
            if best.length:
                share = math.sqrt(abs(went @ best.sums.expected @ went)) / best.length
                reach = min(max(4 * share, reach * _SHORTER[-1]), 1)
        best = replace(best, surrogate=new, last_move=move, is_blocked=is_blocked)
        return LineSearch(self.sites, best, self.rounds + 1, reach)

    @property
    def _starts_anew(self) -> bool:
        """Under a new theta or constraint, earlier sums cannot be compared with the next ones."""
        has_jumped = self.best.surrogate.squared_length(self.best.jump) > 1e-12
        return bool(self.best.surrogate.expansion.thetas) or has_jumped

    @property
    def _may_run_off(self) -> bool:
        return self.best.family.may_separate and self.best.change.unseen >= _SAFE


def _move_from(sums: Sums, step: Floats) -> LastMove:
    expected, observed, went = sums.expected, sums.observed, sums.expected @ step
    return LastMove(
        lambda x: expected @ x,
        lambda x: observed @ x,
        lambda x: float((x @ went) ** 2 / (x @ expected @ x)),
    )
