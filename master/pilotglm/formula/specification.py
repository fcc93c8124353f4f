"""What a formula and its options ask of the workers, before the data's columns are known."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from pilotglm.formula.arithmetic import parse_value
from pilotglm.formula.bases import knot_intervals, needed_for
from pilotglm.formula.deferring import deferring
from pilotglm.formula.earlier import keep_bases, known_summaries
from pilotglm.formula.outline import outline_of
from pilotglm.formula.parsed import Coding
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.terms import Formula, Labels, parse_formula
from pilotglm.formula.tokens import without_comments
from pilotglm.options import FitOptions
from pilotglm.refusals import ABSORBED, RANDOM, SMOOTH, SUMMARY, check_features
from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.messages import ANY_OTHER, PilotRequest, Sampling
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.expressions import Column, columns_of, varies, walk
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model, Variable

# Two stand-ins for the columns of `.`, so that `.^2` shows that it crosses them.
_STAND_INS = (ANY_OTHER + "1", ANY_OTHER + "2")


def model_of(formula: Formula, options: FitOptions) -> Model:
    """With weights from the column of their name, unless they hold a summary."""
    family, summaries = options.chosen_family, formula.variables.summaries
    _check_family(formula, family)
    kind = family.response_kind
    labels = dict.fromkeys(x for term in formula.terms for x in term if x not in _STAND_INS)
    model = Model(
        replace(family, censoring=formula.censoring, ties=options.ties or family.ties),
        replace(formula.response, factor=True) if kind == "levels" else formula.response,
        tuple(formula.variables.by_label[label] for label in labels),
        formula.offsets,
        None if options.weights is None else _weights_of(options.weights, summaries),
        failures=formula.failures,
        where=None if options.where is None else condition_of(options.where, summaries),
        clusters=tuple(map(Variable.of_column, options.cluster)),
        frequencies=None
        if options.frequencies is None
        else Variable.of_column(options.frequencies),
        times=formula.times,
        zero_offsets=formula.sides[-1].offsets if kind == "counts" else (),
    )
    nodes = sum(1 for each in model.inputs for _ in walk(each.expression))
    limits.enforce("operations in the formula", nodes, limits.EXPRESSION_NODES)
    return model


def _check_family(formula: Formula, family: Family) -> None:
    """Refuses a response, or a bar, that the family has no use for."""
    label, kind = formula.response.label, family.response_kind
    if formula.failures is not None and not family.counts_events:
        raise UsageError(
            f"{label} counts successes and failures, so it needs --family binomial or "
            "quasibinomial."
        )
    if formula.times and kind != "times":
        raise UsageError(
            f"{label} holds censored times, which the {family.name} family has no use for. Use "
            "--family cox, weibull, loglogistic, lognormal or exponential, or gaussian for a "
            "Tobit model."
        )
    if kind == "times" and not formula.times:
        raise UsageError(
            f"The {family.name} family needs a response such as Surv(time, event). If no row is "
            f"censored, write Surv({label})."
        )
    if formula.censoring not in family.censorings:
        raise UsageError(
            f"{label} has late entry, which needs --family cox."
            if formula.censoring == "counting"
            else f"{label} has {formula.censoring} censoring, which a Cox model cannot have. Use "
            "--family weibull, loglogistic or lognormal."
        )
    if formula.strata and not family.has_risk_sets:
        raise UsageError(
            f"{formula.strata[0]} needs --family cox. Otherwise, write it as a factor."
        )
    if len(formula.sides) > 1 and kind != "counts":
        raise UsageError(
            f"The {family.name} family cannot absorb factors. Write + C(g) in place of | g, or in "
            "a Cox model + strata(g)."
        )


def condition_of(text: str, summaries: Summaries) -> Variable:
    if not varies(node := parse_value(text, "--where", summaries)):
        raise UsageError(f"--where names no column: {text!r}. Write a condition, as in 'x > 0'.")
    return Variable(without_comments(text).strip(), node)


def _weights_of(text: str, summaries: Summaries) -> Variable:
    with contextlib.suppress(UsageError):
        if columns_of(parse_value(text, "--weights", trial := Summaries())) and trial.values:
            return Variable(text, parse_value(text, "--weights", summaries))
    return Variable.of_column(text)


def _computed_weights(weights: Variable | None) -> Variable | None:
    """For shards that have no column of that very name."""
    if weights is not None and isinstance(weights.expression, Column):
        with contextlib.suppress(UsageError):
            node = parse_value(weights.label, "--weights", trial := Summaries())
            return (
                None
                if node == weights.expression or trial.values
                else Variable(weights.label, node)
            )
    return None


@contextlib.contextmanager
def explaining_weights(text: str | None) -> Iterator[None]:
    """Where the weights were sought as a column, says why they were not taken as arithmetic."""
    try:
        yield
    except (DataError, UsageError) as error:
        if text is None or f"column {text!r}" not in str(error):
            raise
        try:
            is_plain = parse_value(text, "--weights") == Column(text)
        except UsageError as cause:
            raise type(error)(f"{error} {cause}") from None
        hint = " Arithmetic in --weights needs a worker of this release."
        raise type(error)(f"{error}{hint * (not is_plain and 'no column' in str(error))}") from None


def pilot_request(text: str, options: FitOptions, sampling: Sampling) -> PilotRequest:
    absorbs = options.chosen_family.is_glm
    formula = parse_formula(text, (), known_summaries(options), absorbs)
    named = _bare_columns(formula)
    if formula.has_dot:
        formula = parse_formula(text, [*named, *_STAND_INS], known_summaries(options), absorbs)
    keep_bases(formula, options)
    whole = model_of(formula, options)
    model, _, for_summaries = deferring(whole, formula.variables) or (whole, {}, ())
    if model is not whole:
        shown = (
            {"--sampling none": "--exchange or --sampling none"}
            if options.sampling == "none"
            else {}
        )
        check_features(
            {**options.features, **shown, SUMMARY: min(formula.variables.summaries.values)}
        )
        is_alike = replace(model, variables=whole.variables) == whole  # as the working sums need
        sampling = replace(sampling, calibrated=sampling.calibrated and is_alike)
    bases, is_private = formula.variables.bases, options.sampling == "none"
    if smooths := [x.label for x in whole.variables if formula.variables.is_smooth(x.label)]:
        check_features({**options.features, SMOOTH: smooths[0]})
        sampling = replace(sampling, is_enlarged=True)
    groups = {
        x: formula.groupings(kind) for x, kind in ((ABSORBED, "absorbed"), (RANDOM, "random"))
    }
    if features := {name: name for name, labels in groups.items() if labels}:
        check_features({**options.features, **options.family_features, **features})
    if model is whole and may_eliminate(formula, options):
        # The levels' own means make the start, which least squares needs only for a sandwich.
        calibrated = sampling.calibrated or (sampling.guarded and options.sandwich)
        is_enlarged = sampling.is_enlarged or options.guided
        sampling = replace(
            sampling, has_groups=True, calibrated=calibrated, is_enlarged=is_enlarged
        )
    grouping = [x for x in whole.variables if formula.variables.grouping(x.label)]
    apart = [name for x in grouping for name in columns_of(x.expression) if name not in named]
    dotted = any(label in _STAND_INS for term in formula.terms for label in term)
    needed = (needed_for(x.label, bases[x.label]) for x in model.variables if x.label in bases)
    request = PilotRequest(
        model,
        sampling,
        all_except=(*formula.response_columns, *named, *dict.fromkeys(apart)) if dotted else None,
        mentioned=tuple(named),
        summaries=(*(x for x in needed if x and not (x.quantiles and is_private)), *for_summaries),
        computed_weights=_computed_weights(model.weights),
    )
    if is_private:
        used = {x.label: bases[x.label] for x in model.variables if x.label in bases}
        outline = outline_of(terms := _labelled(formula.terms, {}), used, options)
        if not model.family.is_glm:
            parts = tuple(tuple(map(terms.index, _labelled(x.terms, {}))) for x in formula.sides)
            order = (formula.response_coding or Coding()).order
            outline = replace(outline, parts=parts, outcomes=order, strata=formula.strata)
        return replace(request, outline=outline)
    guards = {
        each.label: guard
        for each in model.variables
        if each.label in bases and (guard := knot_intervals(each, bases[each.label]))
    }
    terms = _labelled(formula.terms, {label: guard.label for label, guard in guards.items()})
    waiting = {each.label for each in {*whole.variables} - {*model.variables}}
    crossings = tuple(x for x in terms if len(x) > 1 and waiting.isdisjoint(x))
    model = replace(model, variables=(*model.variables, *guards.values()))
    return replace(request, model=model, crossings=crossings)


def may_eliminate(formula: Formula, options: FitOptions) -> bool:
    """Whether the groups' levels could be solved for one by one, if they prove to be very many."""
    family, variables = options.chosen_family, formula.variables
    is_usual = (options.method, options.sampling) == ("corrected", "guarded")
    if not (is_usual and family.is_glm) or family.is_bounded or options.estimates_theta:
        return False
    if not (random := formula.groupings("random")):
        return bool(formula.groupings("absorbed"))
    is_plain = () in formula.terms and not any(
        x and variables.is_smooth(x[0]) for x in formula.terms
    )
    is_intercept = [x for x in formula.terms if x and x[-1] in random] == [random]
    return is_plain and is_intercept and (family.is_quadratic or not family.has_dispersion)


def _labelled(written: Sequence[Labels], renamed: Mapping[str, str]) -> list[tuple[str, ...]]:
    """The distinct terms, with `ANY_OTHER` for a column of `.`."""
    names = {**renamed, **dict.fromkeys(_STAND_INS, ANY_OTHER)}
    terms = (tuple(sorted(names.get(label, label) for label in term)) for term in written)
    return list(dict.fromkeys(terms))


def expanded(
    text: str,
    others: Sequence[str],
    stored_order: Sequence[str],
    summaries: Summaries,
    absorbs: bool = False,
) -> Formula:
    """The formula once round 1 has said what `.` stands for. Its terms follow the stored order."""
    formula = parse_formula(text, (), summaries, absorbs)
    if not formula.has_dot:
        return formula
    names = Names([stored_order])
    place = {names.key(name): i for i, name in enumerate(stored_order)}
    dot = sorted([*others, *_bare_columns(formula)], key=lambda x: place.get(names.key(x), 0))
    return parse_formula(text, dot, summaries, absorbs)


def _bare_columns(formula: Formula) -> list[str]:
    return [
        node.name
        for each in formula.variables.by_label.values()
        if isinstance(node := each.expression, Column)
        and not each.factor
        and node.name not in formula.response_columns
    ]
