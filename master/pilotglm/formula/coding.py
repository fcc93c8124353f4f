"""Freezes the design from a formula and the census of all shards, with R's coding of factors."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pilotglm.formula.bases import frozen
from pilotglm.formula.calls.groupings import group_name
from pilotglm.formula.edges import separated_levels
from pilotglm.formula.levels import ordered
from pilotglm.formula.outcomes import outcomes_of
from pilotglm.formula.terms import Formula, Labels, with_intercept
from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import counted, listed
from pilotglm_common.model.bases import Smooth
from pilotglm_common.model.census import Census, check_cells
from pilotglm_common.model.centring import centred
from pilotglm_common.model.columns.labels import local_names
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.model import Model

# With any currency, separators or percent sign. A leading zero marks a code.
_AMOUNT = re.compile(r"[-+]?[$€£]? ?(?!0\d)[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?[%€]?")
_BESIDE_ABSORBED, _BESIDE_RANDOM = 256, 100  # coefficients, beside groups that are eliminated
_MOST_DENSE = 6e9  # products in each factorisation, were the absorbed levels coefficients
_FEW_AMOUNTS, _MANY_AMOUNTS, _MOSTLY = 5, 13, 0.75


def freeze(
    formula: Formula,
    model: Model,
    census: Census,
    stored: bool = False,
    may_eliminate: bool = False,
) -> Design:
    """With `stored`, levels follow the order of a column's categories."""
    formula = with_intercept(formula) if model.family.has_risk_sets else formula
    if not formula.terms:
        raise UsageError("The formula has no terms and no intercept, so there is nothing to fit.")
    labels = dict.fromkeys(label for term in formula.terms for label in term)
    variables, levels, names = formula.variables, {}, {}
    for label in labels:
        if (found := census.levels(label)) is not None:
            if variables.grouping(label):
                _check_grouping(label, len(found), model, census, variables.grouping(label))
            elif label not in formula.strata or any(label in x and x[1:] for x in formula.terms):
                _check_factor(label, found, census.observations)
            column = model.type_of(variables.by_label[label])
            levels[label] = ordered(
                label, found, variables.codings.get(label), column, stored, model.types
            )
            if local := local_names(levels[label], column):
                names[label] = local
    family, response = model.family, model.type_of(formula.response)
    event = _event(formula, census, response, stored) if family.is_glm else None
    bases = {
        label: frozen(
            label, variables.bases[label], census.summaries.get(label), census.moments[label].mean
        )
        for label in labels
        if label in variables.bases
    }
    codings = ((x, variables.codings[x]) for x in levels if x in variables.codings)
    contrasts = {label: coding.contrast for label, coding in codings if coding.contrast}
    formula, owned = _with_constants_of_smooths(formula, levels)
    bases |= {k: replace(x, owns_by=k in owned) for k, x in bases.items() if isinstance(x, Smooth)}
    terms, summaries = tuple(_coded_sides(formula, levels)), dict(variables.summaries.values)
    design = Design(terms, levels, event, names, bases, contrasts, summaries)
    design = replace(
        design, absorbed=formula.groupings("absorbed"), random=formula.groupings("random")
    )
    design = replace(
        design,
        levels=levels | {x: _finite_first(design, x, family, census) for x in design.absorbed},
    )
    if design.is_grouped[bool(design.absorbed) :].all() and design.is_grouped.any():
        raise UsageError(
            "The model has no coefficient besides the effects of its groups. Add a term, or write "
            "the factor as an ordinary one, as in y ~ C(g)."
        )
    if family.has_risk_sets:  # its strata count in the coding of other terms, but have no columns
        terms = tuple(x for x in terms if not (x.parts and x.variables <= {*formula.strata}))
        design = replace(design, terms=terms, strata=formula.strata)
        limits.enforce("strata", design.strata_count, limits.STRATA)
        limits.enforce("coefficients in a Cox model", design.size - 1, limits.COX_COEFFICIENTS)
    if isinstance(family, Likelihood):
        outcomes = outcomes_of(formula, family, census, response, stored)
        names |= {RESPONSE: local} if (local := local_names(outcomes, response)) else {}
        parts = [tuple(map(frozenset, side.terms)) for side in formula.sides]
        design = family.completed(replace(design, outcomes=outcomes), parts)
    is_eliminated = may_eliminate and are_eliminated(design)
    _check_size(own := design.without_groups() if is_eliminated else design)
    if not census.weight < 1e300:
        raise DataError("The weights are too large to add up. Rescale them.")
    for label, moments in census.moments.items():
        if not math.isfinite(moments.squares):
            name = label.lstrip("\0")
            raise DataError(f"The values of {name!r} are too large to square. Rescale them.")
        if (
            label in labels
            and moments.low < moments.high
            and moments.squares < 1e-304 * census.rows
        ):
            raise DataError(f"The values of {label!r} are too small to square. Rescale them.")
    design = centred_by(census, design)
    own = own if is_eliminated else design  # whose names are then kept for the report
    if len(set(own.names)) < own.size:
        name = Counter(own.names).most_common(1)[0][0]
        raise DataError(f"Two coefficients would be named {name!r}. Rename a column.")
    return design


def are_eliminated(design: Design) -> bool:
    """Whether a design's groups are so many that they should be summed level by level."""
    sizes = sorted(len(design.levels[label]) for label in (*design.absorbed, *design.random))
    own, most = design.without_groups(), _BESIDE_RANDOM if design.random else _BESIDE_ABSORBED
    if own.size > most or own.large or sum(sizes) * own.size > limits.BESIDE_LARGE_FACTOR:
        return False
    return sizes[-1] > limits.THIN_LEVELS or sum(sizes) * sum(sizes[:-1]) ** 2 > _MOST_DENSE


def _with_constants_of_smooths(
    formula: Formula, levels: Collection[str]
) -> tuple[Formula, set[str]]:
    """A smooth that multiplies a number needs that number too. Also returns those it added to."""
    is_smooth, sides, owned = formula.variables.is_smooth, [], set[str]()
    for side in formula.sides:
        terms = list(side.terms)
        for *margins, by in (x for x in side.terms if x and is_smooth(x[0])):
            if not (is_smooth(by) or by in levels or (by,) in terms):
                terms.append((by,))
                owned.update(margins)
        sides.append(side._replace(terms=tuple(terms)))
    return replace(formula, sides=tuple(sides)), owned


def centred_by(census: Census, design: Design) -> Design:
    means = {label: each.mean for label, each in census.moments.items()}
    spreads = {k: math.sqrt(each.squares / census.rows) for k, each in census.moments.items()}
    return centred(design, means, spreads)


def _check_factor(label: str, found: tuple[Level, ...], rows: int) -> None:
    if len(found) == 1:
        raise DataError(
            f"The factor {label!r} has only one level, {found[0]!r}, among the rows used. "
            "Leave it out of the formula."
        )
    if len(found) > 0.9 * rows and len(found) >= min(rows, 20):
        other = f" If it is numbers stored as text, write as.numeric({label})." * holds_numbers(
            found
        )
        raise DataError(
            f"The factor {label!r} has {len(found):,} levels in {counted(rows, 'row')}, so it "
            f"looks like an id. Leave it out of the formula.{other}"
        )


def _finite_first(design: Design, label: str, family: Family, census: Census) -> tuple[Level, ...]:
    """An absorbed factor's levels. Against a separated reference, no effect would be finite."""
    levels, first = (
        design.levels[label],
        int(np.argmin(separated_levels(family, design, census, label))),
    )
    return (levels[first], *levels[:first], *levels[first + 1 :])


def _check_grouping(label: str, levels: int, model: Model, census: Census, kind: str) -> None:
    name = group_name(label)
    if levels == 1:
        raise DataError(f"{name!r} has only one level among the rows used, so it groups nothing.")
    # A count, or a share of several trials, can vary more than its family says.
    is_binary = model.family.counts_events and not model.is_weighted
    if levels == census.observations and (
        kind == "absorbed" or model.family.has_dispersion or is_binary
    ):
        raise DataError(
            f"{name!r} has one row in each of its {levels:,} levels, so their effects cannot be "
            "told from the rows' own errors. Group by a coarser column."
        )


def holds_numbers(levels: Sequence[Level]) -> bool:
    """Whether these are text, of which most reads as amounts: many, or some with decimals."""
    amounts = [x for x in levels if isinstance(x, str) and _AMOUNT.fullmatch(x.strip())]
    least = _FEW_AMOUNTS if any("." in x or "," in x for x in amounts) else _MANY_AMOUNTS
    return len(amounts) >= max(least, _MOSTLY * len(levels))


def coded_terms(terms: Sequence[Labels], levels: Collection[str]) -> list[Term]:
    """R's rule: a factor gets contrasts where an earlier term contains the rest of its term.

    With no intercept, the first factor gets a column for every level instead.
    """
    containing: dict[str, list[frozenset[str]]] = defaultdict(list)
    needs_full = () not in terms
    coded = []
    for term in terms:
        parts = []
        for label in term:
            rest = frozenset(term) - {label}
            contrast = (
                label in levels
                and not needs_full
                and (not rest or any(rest <= earlier for earlier in containing[min(rest)]))
            )
            needs_full = needs_full and label not in levels
            parts.append(Part(label, contrast=contrast))
        coded.append(Term(tuple(parts)))
        for label in term:
            containing[label].append(frozenset(term))
    return coded


def _coded_sides(formula: Formula, levels: Collection[str]) -> list[Term]:
    """A term on both sides of a bar has one set of columns."""
    found: dict[frozenset[str], Term] = {}
    every = list[Term]()
    variables = formula.variables
    for side in formula.sides:  # a smooth or a grouping has every level, and is no term's margin
        smooths = [x for x in side.terms if x and variables.is_smooth(x[0])]
        apart = {*smooths, *(x for x in side.terms if x and variables.grouping(x[-1]))}
        every += coded_terms([x for x in side.terms if x not in apart], levels)
        every += [Term(tuple(map(Part, labels))) for labels in smooths]
    every += [Term((Part(x, contrast=True),)) for x in formula.groupings("absorbed")]
    for terms in ([x for x in own if x in formula.sides[0].terms] for own in variables.correlated):
        coded = coded_terms([x[:-1] for x in terms], levels)
        every += [Term((*own.parts, Part(x[-1]))) for own, x in zip(coded, terms, strict=True)]
    for term in every:
        if set(found.setdefault(term.variables, term).parts) != set(term.parts):
            raise UsageError(
                f"The term {term.label} would have other columns before the bar than after it. "
                "Give both sides an intercept, and the terms that it contains."
            )

    def rank(term: Term) -> tuple[int, int]:
        """Absorbed factors come before the slopes, so that it is a slope that is found aliased."""
        kind = variables.grouping(term.parts[-1].label) if term.parts else "absorbed"
        return ("absorbed", "", "random").index(kind), len(term.parts)

    return sorted(found.values(), key=rank)


def _event(
    formula: Formula, census: Census, column: ColumnType | None, stored: bool
) -> Level | None:
    if RESPONSE in census.moments:
        return None
    found = census.cells[()].levels[0]
    levels = ordered(formula.response.label, found, formula.response_coding, column, stored)
    if len(levels) > 2:
        raise DataError(
            f"The response {formula.response.label!r} has {len(levels):,} values "
            f"({listed([repr(level) for level in levels], 5)}), and a binomial response has two. "
            f"Name the event, as in I(y == {levels[-1]!r}), or use --family multinomial."
        )
    return levels[-1]


def _check_size(design: Design) -> None:
    for term in design.terms:
        labels = tuple(part.label for part in design.factors(term))
        check_cells(labels, [*(len(design.levels[label]) for label in labels), 1])
    large = len(design.large)
    if large > limits.LEVELS:
        raise UsageError(
            f"{design.large_factor} has more than {limits.LEVELS:,} levels. That is possible for "
            "absorbed factors or one random intercept, in the models that the manual lists under "
            "'Very many levels'. Simplify the model, or group the levels."
        )
    most = min(limits.COEFFICIENTS, limits.BESIDE_LARGE_FACTOR // max(large, 1))
    if large and design.size - large > most:
        raise UsageError(
            f"The model has {design.size - large:,} coefficients besides the {large:,} of "
            f"{design.terms[design.spans.index(design.large)].label}, and the limit is then "
            f"{most:,}. Drop terms, or group levels."
        )
    if design.size - large > most:
        beyond = (
            "Each of its linear predictors has coefficients of its own."
            if design.predictors
            else "Only the levels of one factor may go past that limit, and that factor cannot "
            "interact with a number."
        )
        raise UsageError(
            f"The model has {design.size:,} coefficients{_widest(design)}, and the limit is "
            f"{most:,}. {beyond} Drop terms, or group levels."
        )


def check_rows(design: Design, rows: int) -> None:
    if design.size > rows and not design.random:
        raise DataError(
            f"The model has more coefficients than rows: {design.size:,}{_widest(design)} against "
            f"{rows:,}. Drop terms, add data, or give a --penalty."
        )


def _widest(design: Design) -> str:
    term, span = max(zip(design.terms, design.spans, strict=True), key=lambda pair: len(pair[1]))
    return f" ({term.label} alone has {len(span):,})" if len(span) > 1 else ""
