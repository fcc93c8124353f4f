"""The chosen model's outcome: its tests, its formula, and what selection means for both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pilotglm.estimation.setup.setup import Setup
from pilotglm.fitting.goals.backward.chosen import Chosen
from pilotglm.fitting.goals.backward.elimination import CloseCall, Elimination
from pilotglm.fitting.goals.backward.nested import Nested
from pilotglm.formula.hypotheses import Hypothesis, hypotheses_of
from pilotglm.formula.specification import expanded
from pilotglm.inference.judge import Judge
from pilotglm.inference.outcome import Outcome, conclude
from pilotglm.inference.summaries import Selected
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel.newton import newton_step
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectedOutcome(Outcome):
    selected: Selected


class Reporter:
    def __init__(self, whole: Setup) -> None:
        self._whole, self._options = whole, whole.options
        self._formula = expanded(whole.formula, whole.pooled.others, whole.pooled.stored_order)
        # The coefficients that each test names.
        self._tested = {
            each.hypothesis.text: {whole.design.names[j] for j in each.hypothesis.fixed}
            for each in whole.submodels[2 : 2 + len(set(whole.options.tests))]
        }

    def nulls(self, design: Design) -> list[Hypothesis]:
        """The overall one, and those asked for whose terms remain."""
        tests = [text for text, names in self._tested.items() if names <= set(design.names)]
        return hypotheses_of(design, self._formula.variables, tests, self._options.anova)

    def dropping(self, design: Design, terms: Sequence[str]) -> list[Hypothesis]:
        """The overall null, and one without each of these."""
        spans = {term.label: span for term, span in zip(design.terms, design.spans, strict=True)}
        overall = hypotheses_of(design, self._formula.variables, (), anova=False)
        return [*overall, *(Hypothesis(x, dict.fromkeys(spans[x], 0.0)) for x in terms)]

    def on_surrogate(
        self, nested: Nested, walk: Elimination, chosen: Chosen, own: Setup
    ) -> Outcome:
        model, whole = walk.model, nested.setup
        if len(model.total.scored) and own.design.large_factor != whole.design.large_factor:
            raise UsageError(
                f"Selection dropped {whole.design.large_factor}, whose levels are the clusters, "
                f"and their sums do not serve without it. Fit {self._text(own.design)!r} anew."
            )
        nulls = [
            nested.within(model, text, {int(chosen.columns[j]): x for j, x in fixed.items()})
            for text, fixed in (each.hypothesis for each in own.submodels[2:])
        ]
        surrogates = [model, walk.null, *nulls]
        judge = Judge(replace(whole, submodels=tuple(x.fit.submodel for x in surrogates)))
        found = conclude(judge, model, surrogates)
        return chosen.outcome(replace(found, one_step=_one_step(walk)))

    def finished(
        self, own: Setup, outcome: Outcome, walk: Elimination
    ) -> tuple[Setup, SelectedOutcome]:
        """With a model that needs only the chosen terms' columns."""
        labels = {label for term in own.design.terms for label in term.variables}
        variables = tuple(each for each in own.model.variables if each.label in labels)
        model = replace(own.model, variables=variables)
        model = replace(model, types={x: model.types[x] for x in model.columns if model.types})
        calls = list(_that_matter(walk, own.design))
        notices = [*outcome.notices, *self._notices(own.design, calls)]
        selected = Selected(str(self._options.select), self._whole.formula, tuple(walk.steps))
        outcome = replace(outcome, notices=notices, exact=outcome.exact and not calls)
        setup = replace(own, formula=self._text(own.design), model=model)
        return setup, SelectedOutcome(**vars(outcome), selected=selected)

    def _text(self, design: Design) -> str:
        terms = tuple(tuple(part.label for part in term.parts) for term in design.terms)
        return str(replace(self._formula, terms=terms))

    def _notices(self, design: Design, calls: Sequence[CloseCall]) -> Iterator[Notice]:
        yield Notice(
            "after-selection",
            "Standard errors, intervals and p-values ignore that the same rows chose the terms, so "
            "they overstate the evidence for those that were kept.",
        )
        if calls:
            has_more = (self._options.max_rounds or 2) > 2 and self._whole.has_rounds_left
            remedy = (
                "They tie, but for rounding." if has_more else "More --max-rounds can settle it."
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


def _one_step(walk: Elimination) -> Floats | None:
    """From the whole model's point of expansion, into the chosen one."""
    model, space = walk.model, walk.model.space
    start, total = space.point(model.point[space.free]), model.total
    step = newton_step(space, total.score + total.expected @ (model.point - start), total.expected)
    return None if step is None or model.apart is not None else start + step


def _that_matter(walk: Elimination, design: Design) -> Iterator[CloseCall]:
    """The order of two terms does not, if both are dropped in the end."""
    remaining = {None, *(term.label for term in design.terms)}
    for call in walk.close_calls:
        if rivals := tuple(each for each in call.rivals if each in remaining):
            yield call._replace(rivals=rivals)


def _described(call: CloseCall) -> str:
    taken, *rivals = (
        "stopping" if each is None else f"dropping {each}" for each in (call.taken, *call.rivals)
    )
    return f"step {call.step} ({taken}, against {' or '.join(rivals[:3])})"
