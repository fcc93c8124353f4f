"""The steps: drop the term whose loss lowers the criterion most, until none does."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pilotglm.estimation.solvers.theta import profiled
from pilotglm.fitting.goals.backward.bounded import EarlierFits
from pilotglm.fitting.goals.backward.candidates import Candidates, Known
from pilotglm.fitting.goals.backward.nested import Nested
from pilotglm.fitting.goals.backward.screening import Screen
from pilotglm.fitting.goals.backward.shortcut import TIED, Shortcut
from pilotglm.formula.coding import coded_terms
from pilotglm.inference.summaries import Step
from pilotglm_common.model.design import Design

_ROUGH = 0.03  # an error in the criterion, that shows in the table of steps
_MANY = 24  # terms, among which the idle ones are worth a shortcut


class CloseCall(NamedTuple):
    """A step at which the exact fits might have preferred one of the `rivals`."""

    step: int
    taken: str | None
    rivals: tuple[str | None, ...]


class Elimination:
    """The steps that one surrogate can take, after any `steps` that a larger model took."""

    def __init__(self, nested: Nested, steps: Sequence[Step]) -> None:
        self.nested, self._design, setup = nested, nested.setup.design, nested.setup
        self._criterion, self._screen = nested.criterion, Screen(setup.centring)
        self.model, self.theta = profiled(nested.whole, setup)
        self._earlier = EarlierFits(self.model.surrogate.rows)
        self.kept = list(range(len(self._design.terms)))
        last = steps[-1] if steps else Step(None, 0, 0.0, None, 0.0)
        self.steps = [*steps[:-1], self._step(last.dropped, last.df, last.change)]
        self.close_calls: list[CloseCall] = []

    def run(self, known: Known, may_pause: bool) -> list[str] | None:
        """`known` are the first step's contenders, if rounds were spent on them.

        With `may_pause`, it stops where a round would help: at a model whose deviance is rough, or
        before a close call. It then returns the terms that contend.
        """
        may_hurry = len(self.kept) > _MANY and not (may_pause or known or self.theta)
        while True:
            candidates = Candidates(self.nested, self.model, known)
            if may_hurry:
                taken = self._hurry(candidates)
                if taken:
                    continue
                may_hurry = taken is not None
            terms = self._candidates(known, self.kept)
            best, rivals, untried = candidates.decide(self._screen, self._earlier, terms)
            if may_pause and not known and (rivals or not candidates.roughness <= _ROUGH):
                return [term for term in (best.term, *rivals) if term is not None and rivals]
            call = CloseCall(len(self.steps), best.term, (*rivals, *untried))
            self.close_calls += [call] * bool(call.rivals)
            if best.term is None:
                return None
            df, known = self.model.rank - best.model.rank, {}
            self.model, self.theta = profiled(best.model, self.nested.setup)
            self.kept = [t for t in self.kept if self._design.terms[t].label != best.term]
            self.steps.append(self._step(best.term, df, best.change))
            if self._is_overturned(*self.steps[-2:]):
                return None

    def _is_overturned(self, before: Step, after: Step) -> bool:
        """As in R, where a dispersion refitted to the smaller model can overturn the choice."""
        if before.criterion is None or after.criterion is None:
            return False
        is_refitted = bool(after.df) and self._criterion.family.has_dispersion
        return is_refitted and after.criterion >= before.criterion + 1e-7

    def _hurry(self, candidates: Candidates) -> int | None:
        """Takes the steps that a shortcut can, and returns their number.

        None if it cannot be trusted: a careful fit of the model where it ends must agree with it.
        """
        spans, kept, steps = self._design.spans, self.kept, self.steps[-1:]
        shortcut = Shortcut.of(candidates.now, self._screen, self._criterion)
        if shortcut is None:
            return None
        self._screen.floors(candidates.now, [spans[t] for t in self._candidates({}, kept)])
        rank, fixed = self.model.rank, dict[int, float]()
        while found := shortcut.step({t: spans[t] for t in self._candidates({}, kept)}):
            label, span = self._design.terms[found.term].label, spans[found.term]
            value = self._value(found.deviance, rank := rank - len(span))
            step = Step(label, len(span), found.deviance, value, found.change)
            if self._is_overturned(steps[-1], step):
                break
            kept, steps = [t for t in kept if t != found.term], [*steps, step]
            fixed |= dict.fromkeys(span, 0.0)
        if not fixed:
            return 0
        model = self.nested.within(self.model, fixed)
        if not (model.valid and model.maximum.converged) or len(model.held):
            return None
        gap = abs(model.maximum.deviance - steps[-1].deviance)
        error = model.remainders.deviance_error().less(candidates.now.at.deviance_error())
        if not candidates.slope * (gap + 3 * error) <= TIED:
            return None
        self.model, self.kept, self.steps = model, kept, self.steps + steps[1:]
        return len(steps) - 1

    def _candidates(self, known: Known, kept: Sequence[int]) -> list[int]:
        design = self._design
        terms = (t for t in _outermost(design, kept) if design.terms[t].label in known or not known)
        coded = [t for t in kept if design.factors(design.terms[t]) or not design.terms[t].parts]
        is_plain = not design.terms[0].parts and all(len(design.terms[t].parts) < 2 for t in coded)
        is_plain &= not design.predictors
        return [t for t in terms if is_plain or not _recodes_others(design, kept, t)]

    def _step(self, dropped: str | None, df: int, change: float) -> Step:
        model, theta = self.model, self.theta
        deviance, size = (
            max(model.maximum.deviance, model.family.least_deviance),
            model.rank + bool(theta and theta.alpha),
        )
        return Step(dropped, df, deviance, self._value(deviance, size), change)

    def _value(self, deviance: float, size: int) -> float | None:
        size -= self._design.hidden
        value = self._criterion.of_likelihood(deviance, size, self.theta and self.theta.constant)
        return value if math.isfinite(value) else None


def _outermost(design: Design, kept: Sequence[int]) -> Iterator[int]:
    """The terms that no other contains. One term must stay, if there is no intercept."""
    higher = [design.terms[t].variables for t in kept if len(design.terms[t].parts) > 1]
    for t in kept if len(kept) > 1 else ():
        if (own := design.terms[t].variables) and not any(own < other for other in higher):
            yield t


def _recodes_others(design: Design, kept: Sequence[int], dropped: int) -> bool:
    """Whether it is a margin in effect, as the first factor is of a model with no intercept."""
    smaller = design.subset([t for t in kept if t != dropped])
    for k in range(len(design.parts) or 1):
        rest = [term.parts for term in smaller.terms if k in smaller.holders(term)]
        coded = coded_terms([tuple(part.label for part in parts) for parts in rest], design.levels)
        if any(
            old.contrast != new.contrast
            for parts, term in zip(rest, coded, strict=True)
            for old, new in zip(parts, term.parts, strict=True)
        ):
            return True
    return False
