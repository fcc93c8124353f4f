"""One step: which term's loss lowers the criterion most, and whether that is certain."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pilotglm.estimation.approximations.remainders import DevianceError, Remainders
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.fitting.goals.backward.bounded import EarlierFits
from pilotglm.fitting.goals.backward.nested import Nested
from pilotglm.fitting.goals.backward.screening import Screen
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.tests import Comparison

_DEVIATIONS = 3  # of their difference's error, within which two options are too close to call
_ROUNDING = 1e-14  # of a deviance
_PROBED = 4  # times what a term must be worth, which a part of the way to dropping it should cost

# What rounds of their own showed of some terms' loss. It replaces what the surrogate shows.
Known = Mapping[str, Comparison]


class Option(NamedTuple):
    """One thing that a step could do: drop a term, or stop."""

    term: str | None  # None is to stop
    change: float  # in the criterion
    model: SurrogateMaximum
    error: DevianceError | None  # None where no maximum was found


class Decision(NamedTuple):
    best: Option
    rivals: list[str | None]  # too close to it to call
    untried: list[str]  # that might have been better


class Candidates:
    """Compares the models that lack one more term than this one."""

    def __init__(self, nested: Nested, model: SurrogateMaximum, known: Known) -> None:
        self._nested, self._model, self._known = nested, model, known
        self._criterion = criterion = nested.criterion
        self.now = now = Estimate(nested.setup, model)
        self._stop = Option(None, 0.0, model, present := now.at.deviance_error())
        self.slope = criterion.slope(now.deviance, now.dispersion)
        self.roughness = self.slope * present.alone  # of the model's own criterion

    def decide(self, screen: Screen, earlier: EarlierFits, terms: Sequence[int]) -> Decision:
        design, rank, deviance = self._nested.setup.design, self._model.rank, self.now.deviance
        spans, may_be_idle = [design.spans[t] for t in terms], len(self._model.aliased.columns) > 0
        is_bound = len(self._model.maximum.tight) and not (may_be_idle or self._known)
        floors = earlier.floors(deviance, spans) if is_bound else screen.floors(self.now, spans)
        late = earlier.to_pass_over(spans) if is_bound else set()
        changes = map(self._change, floors, map(len, spans))
        options, margin, untried = {-1: self._stop}, 0.0, list[str]()
        queue = sorted(zip((x in late for x in spans), changes, terms, strict=True))
        for is_late, floor, t in queue:
            label, lowest = design.terms[t].label, min(each.change for each in options.values())
            if margin and not may_be_idle and floor > lowest + margin:
                continue
            if is_late and lowest < 0:
                untried.append(label)
                continue
            title = f"Selecting among {len(terms):,} terms"
            self._nested.setup.show_progress(title, len(options) - 1, 0)
            found = self._shrinking(label, design.spans[t], 1.0)
            if found is not None and is_bound:
                is_known = (
                    found.error is not None and not self._nested.setup.options.estimates_theta
                )
                earlier.add(design.spans[t], found.model.maximum.deviance * is_known, found.change)
            if found is not None and not self._is_plainly_worse(found, label, design.spans[t]):
                options[t] = found
                margin = max(margin, 2 * _DEVIATIONS * self._error(found, self._stop), 1e-9)
        # As in R, a term that frees nothing goes first, and of those the last.
        if (idle := max(t for t, each in options.items() if each.model.rank == rank)) >= 0:
            return Decision(options[idle]._replace(change=0.0), [], [])
        best = min(options.values(), key=lambda each: each.change)
        rivals = [x for x in options.values() if x is not best and not self._beats(best, x)]
        return Decision(best, [each.term for each in rivals], untried)

    def _is_plainly_worse(self, option: Option, label: str, span: range) -> bool:
        """Than stopping, though the surrogate is too rough at that option to show it."""
        if option.change <= 0 or self._beats(self._stop, option) or self._known:
            return False
        # The deviance is convex, so part of the way tells.
        share = math.sqrt(_PROBED / (1 + option.change / self._criterion.per_df / len(span)))
        part = self._shrinking(label, span, share) if 0 < share < 1 else None
        return part is not None and self._beats(self._stop, part)

    def _shrinking(self, label: str, span: range, share: float) -> Option | None:
        """The option of moving the term's coefficients that share of the way to zero."""
        kept = (1 - share) * self._nested.setup.centring.coefficients(self.now.point)[span] + 0.0
        own = self._nested.within(self._model, dict(zip(span, kept.tolist(), strict=True)))
        if not own.valid:  # no such coefficients give every row a valid mean
            return None
        point, deviance, converged, *_ = own.maximum
        rise = self._known[label].excess if self._known else deviance - self.now.deviance
        error = Remainders(own.surrogate, point).deviance_error() if converged else None
        return Option(label, self._change(rise / share, self._model.rank - own.rank), own, error)

    def _change(self, rise: float, df: int) -> float:
        return self._criterion.change(self.now.deviance, rise, df, self.now.dispersion)

    def _beats(self, one: Option, other: Option) -> bool:
        return other.change - one.change > _DEVIATIONS * self._error(one, other)

    def _error(self, one: Option, other: Option) -> float:
        """One standard deviation of the error in the difference of their criteria."""
        if self._known:
            sampling = math.hypot(*(self._known[x.term].error for x in (one, other) if x.term))
        elif one.error is None or other.error is None:
            return math.inf
        else:
            sampling = one.error.less(other.error)
        return self.slope * math.hypot(sampling, _ROUNDING * self.now.deviance)
