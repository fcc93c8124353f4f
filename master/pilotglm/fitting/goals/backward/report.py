"""The chosen model's outcome: its tests, its formula, and what selection means for both."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum, nearest_in
from pilotglm.fitting.goals.backward.chosen import Chosen
from pilotglm.fitting.goals.backward.elimination import CloseCall, Elimination
from pilotglm.fitting.goals.goal import Result
from pilotglm.formula.hypotheses import Hypothesis, hypotheses_of
from pilotglm.formula.specification import expanded
from pilotglm.formula.summaries import Summaries
from pilotglm.inference.assessment import assess
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.inference.summaries import Selected
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats


class Reporter:
    """Restates the user's formula and tests for whichever terms are kept."""

    def __init__(self, whole: Setup) -> None:
        self._whole, self._options = whole, whole.options
        self._formula = expanded(
            whole.formula, whole.others, whole.stored_order, Summaries(whole.design.summaries)
        )
        asked, names = whole.nulls[1 : 1 + len(set(whole.options.tests))], whole.design.names
        self._tested = {each.text: {names[j] for j in each.named} for each in asked}

    def nulls(self, design: Design, dropped: Sequence[str] | None) -> list[Hypothesis]:
        """The overall null; then one without each `dropped` term, or else the tests that remain."""
        if dropped is None:
            tests = [text for text, names in self._tested.items() if names <= set(design.names)]
            return hypotheses_of(design, self._formula.variables, tests, self._options.anova)
        spans = {term.label: span for term, span in zip(design.terms, design.spans, strict=True)}
        overall = hypotheses_of(design, self._formula.variables, (), anova=False)
        return [*overall, *(Hypothesis(x, dict.fromkeys(spans[x], 0.0)) for x in dropped)]

    def on_surrogate(self, done: Elimination, chosen: Chosen, own: Setup) -> Outcome:
        """The chosen model's outcome, from the surrogate on which it was chosen."""
        model, nested, whole = done.model, done.nested, done.nested.setup
        is_by_level = len(model.surrogate.total.scored)
        if is_by_level and own.design.large_factor != whole.design.large_factor:
            raise UsageError(
                f"Selection dropped {whole.design.large_factor}, whose levels are also the "
                "clusters, so the clustered errors cannot be computed in this run. Fit the "
                f"chosen model directly: {self._text(own.design)!r}."
            )
        columns = chosen.columns.tolist()
        asked = [each.renumbered(columns) for each in own.nulls[1:]]
        overall = nested.null.at_theta(model.family) if done.theta else nested.null
        nulls = [overall, *(nested.within(model, x.fixed, x.ties) for x in asked)]
        found = conclude(assess(whole, model, nulls, done.theta), model)
        return chosen.outcome(replace(found, one_step=_one_step(model)))

    def finished(self, own: Setup, outcome: Outcome, done: Elimination, is_last: bool) -> Result:
        """Adds the steps and their warnings, and keeps only the chosen terms' variables."""
        variables = tuple(x for x in own.model.variables if x.label in own.design.variables)
        model = replace(own.model, variables=variables)
        model = replace(model, types={x: model.types[x] for x in model.columns if model.types})
        calls = list(_that_matter(done, own.design))
        notices = [*outcome.notices, *self._notices(own.design, calls, is_last)]
        selected = Selected(str(self._options.select), self._whole.formula, tuple(done.steps))
        is_exact = outcome.exact and not calls
        outcome = replace(outcome, notices=notices, exact=is_exact, selected=selected)
        return replace(own, formula=self._text(own.design), model=model), outcome

    def _text(self, design: Design) -> str:
        return str(self._formula.keeping({term.variables for term in design.terms}))

    def _notices(self, design: Design, calls: list[CloseCall], is_last: bool) -> Iterator[Notice]:
        yield Notice(
            "after-selection",
            "Standard errors, intervals and p-values ignore that the same rows chose the terms, so "
            "they overstate the evidence for those that were kept.",
        )
        if calls:
            remedy = (
                ("A larger --max-rounds can settle it.")
                if is_last
                else "The options are tied, apart from rounding."
            )
            yield Notice(
                "close-call",
                f"Selection was too close to call at {listed(list(map(_described, calls)), 5)}. "
                f"The exact fits may choose another model. {remedy}",
            )
        if gone := [repr(x) for x, names in self._tested.items() if not names <= set(design.names)]:
            yield Notice(
                "not-tested",
                f"There is no test of {listed(gone, 5)}: selection dropped a term of it.",
            )


def _one_step(model: SurrogateMaximum) -> Floats | None:
    """From the whole model's point of expansion, into the chosen one."""
    whole, total = model.surrogate, model.surrogate.total
    found = nearest_in(model.space, whole.point, total.expected, total.score)
    return found if whole.apart is None else None


def _that_matter(done: Elimination, design: Design) -> Iterator[CloseCall]:
    """The order of two terms does not, if both are dropped in the end."""
    remaining = {None, *(term.label for term in design.terms)}
    for call in done.close_calls:
        if rivals := tuple(each for each in call.rivals if each in remaining):
            yield call._replace(rivals=rivals)


def _described(call: CloseCall) -> str:
    taken, *rivals = (
        "stopping" if each is None else f"dropping {each}" for each in (call.taken, *call.rivals)
    )
    return f"step {call.step} ({taken}, against {' or '.join(rivals[:3])})"
