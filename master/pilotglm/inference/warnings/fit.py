"""Every reason to doubt a fit, worded with its remedy."""

import math
from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.setup.one_sided import one_sided_cells
from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.warnings.accuracy import accuracy_warnings
from pilotglm.inference.warnings.sandwich import fixed_effects_of, sandwich_warnings
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import MIXED, Census
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.likelihoods.likelihood import Likelihood, theta_column
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.directions import Directions

_LEAST_PIVOT = 1e-11  # leaves about four digits
_INVOLVED = 1e-5  # beside the largest part of a dependence; less may be rounding
_MOST_NAMED = 50
_CLEAR = 2  # standard errors


def separated_columns(setup: Setup, outcome: Outcome) -> tuple[Mask, Notice | None]:
    """The user's coefficients that run off to infinity, and the warning that names them."""
    design, census = setup.design, setup.census
    concerned, family = np.zeros(design.size, bool), setup.family
    cells = sorted(one_sided_cells(family, design, census), key=lambda x: not x.reference_of)
    cells = [each for each in cells if setup.shaping is None or setup.shaping.allows(each)]
    mixed, shares = np.zeros(design.size), np.random.default_rng(0).uniform(1, 2, len(cells))
    for cell, share in zip(cells, shares, strict=True):  # random, so that no two cells cancel
        mixed[list(cell.indicator)] += share * np.array(list(cell.indicator.values()))
    if cells:
        concerned = np.abs(Centring.of_contrasts(design).coefficients(mixed)) > 1e-9
    # An absorbed level whose effect is infinite does the slopes no harm, and is only counted.
    is_shown = ~design.is_grouped & (np.arange(design.size) >= bool(design.absorbed))
    cells = [each for each in cells if not design.is_grouped[list(each.indicator)].any()]
    causes = [cell.cause for cell in cells]
    if outcome.separation.columns.size:
        # Each direction moves some linear predictor by 1; a column's typical value says how much
        # of that is its own.
        typical = typical_values(setup)
        moves = setup.centring.coefficients(outcome.separation.directions.vectors)
        concerned |= np.abs(moves).max(axis=1, initial=0) * typical > 1e-6
        concerned[outcome.separation.directions.lone] = True
    concerned[outcome.aliased.columns] = concerned[: design.hidden] = False
    # A theta that runs to infinity leaves the Poisson's fit, and has a warning of its own.
    theta = theta_column(family, design)
    named = [
        j
        for j in design.shown
        if concerned[j] and is_shown[j] and not (j == theta and outcome.estimate[j] > 0)
    ]
    if not named:
        return concerned, None
    names = listed([design.names[j] for j in named], _MOST_NAMED)
    if causes:
        why = f"the response is {'; '.join(causes[:3])}"
        why += f", and likewise in {counted(len(causes) - 3, 'more cell')}" if causes[3:] else ""
        remedy = "Merge or drop those levels."
        if (label := cells[0].reference_of) and label not in design.contrasts:
            remedy += (
                f" The first is the reference of {label}, from which every level is measured; "
                "to keep the others, choose another with C(x, ref=...)."
            )
    elif isinstance(family, Likelihood):
        why, remedy = family.runs_off, "Drop those terms, merge their levels, or change the family."
    elif not family.edges:
        why = f"the best mean for some rows is zero or less, beyond the {family.link_name} link"
        remedy = "Drop those rows, or use --link identity."
    else:
        why, remedy = (
            "these columns predict some responses perfectly",
            "Drop those terms, or merge their levels.",
        )
    if not (causes or outcome.separation.proven):
        why += " (or so nearly that only more rounds, as with --max-rounds 25, can tell)"
    others = "" if concerned[design.shown].all() else " The other coefficients are not affected."
    message = f"No finite estimate exists for {names}: {why}.{others} {remedy}"
    return concerned, Notice("separation", message)


def typical_values(setup: Setup) -> Floats:
    """Of each column: 1 for a dummy, times the spread of any number in it."""
    design, typical = setup.design, np.ones(setup.design.size)
    for term, span in zip(design.terms, design.spans, strict=True):
        for part in design.numerics(term):
            typical[span] *= _spreads(design, term, part, setup.census)
    return typical


def _spreads(design: Design, term: Term, part: Part, census: Census) -> Floats | float:
    """Of a number, or of a basis in each of the term's columns."""
    _, squares, low, high = census.moments[part.label]
    if part.label not in design.bases:
        return math.sqrt(squares / census.rows) or 1
    own = design.bases[part.label].at(np.linspace(low, high, 64)).std(axis=1)
    return np.array([own[int(cell[part.label])] or 1 for cell in design.cells(term)])


def warnings_of(setup: Setup, outcome: Outcome, measured: Mask) -> Iterator[Notice]:
    """`measured` are the coefficients that have a standard error."""
    yield from setup.notices
    for name in outcome.rows.stopped:
        yield Notice(
            "old-worker",
            f"An older pilotglm serves {name}. It stops the log link at {LOG_RANGE:g}, and some "
            "rows lie beyond, so the deviance and estimate may be wrong. Upgrade it.",
        )
    yield from outcome.notices
    if (
        aliased := outcome.aliased.chosen(~setup.design.is_grouped[outcome.aliased.columns])
    ).columns.size:
        yield _aliased(setup, aliased)
    if outcome.on_bound is not None:
        yield _boundary(setup, outcome.on_bound)
    effects = fixed_effects_of(setup, outcome).columns
    yield from accuracy_warnings(setup, outcome, measured, effects)
    if outcome.smallest_pivot < _LEAST_PIVOT:
        yield Notice(
            "ill-conditioned",
            "Some columns are so nearly collinear that their estimates have few correct digits. "
            "Centre a variable before raising it to powers, or drop a column.",
        )
    if outcome.shaped is not None:
        measured = measured & ~(outcome.shaped.is_smooth | outcome.shaped.is_bound)
    measured = measured & ~setup.design.is_grouped
    measured[0] &= not setup.design.absorbed
    yield from sandwich_warnings(setup, outcome, measured & ~effects)
    if (theta := outcome.accuracy.theta) and theta.alpha < _CLEAR * theta.std_error:
        yield no_overdispersion("poisson", not theta.alpha)
    census, model = setup.census, setup.model
    shares = RESPONSE in census.moments and MIXED in census.cells[()].levels[0]
    if (
        shares
        and model.family.counts_events
        and not (model.family.has_dispersion or model.is_weighted)
    ):
        yield Notice(
            "no-trials",
            f"The response {model.response.label!r} holds proportions and there are no weights, so "
            "each row counts as one trial. Give the trials with --weights, or use --family "
            "quasibinomial.",
        )


def no_overdispersion(simpler: str, is_infinite: bool) -> Notice:
    cause = "overdispersion, so theta is infinite, and this is the Poisson fit."
    if not is_infinite:
        cause = (
            "clear overdispersion: 1 / theta is within two standard errors of zero, so theta "
            f"is poorly determined. --family {simpler} fits about as well."
        )
    return Notice("no-overdispersion", f"The counts show no {cause}")


def _aliased(setup: Setup, aliased: Directions) -> Notice:
    design = setup.design
    dropped = listed([design.names[j] for j in sorted(aliased.columns)], 20)
    typical = typical_values(setup)[:, None]
    moves = np.abs(setup.centring.coefficients(aliased.vectors)) * typical
    # Beside the centred columns, since a large mean would make the intercept's part vast.
    involved = (moves > _INVOLVED * np.abs(aliased.vectors * typical).max(axis=0)).any(axis=1)
    involved[aliased.columns] = involved[: design.hidden or bool(design.absorbed)] = False
    terms = [
        x.label for x, span in zip(design.terms, design.spans, strict=True) if involved[span].any()
    ]
    effect = "Each is zero in every row, so the other coefficients are not affected."
    if design.hidden and design.absorbed:
        terms += design.absorbed
    elif design.hidden:
        effect = (
            "Each is the same in all rows that are at risk together, as a stratum's own value is."
        )
    if terms and {*terms} <= {*design.absorbed}:
        effect = (
            f"Each is determined by {listed(terms, _MOST_NAMED)}, so it has no slope of its own."
        )
    elif terms:
        effect = (
            f"Each is a combination of the columns of {listed(terms, _MOST_NAMED)}. The "
            "estimates of those terms depend on which column was dropped, and so on the order of "
            "the formula."
        )
    return Notice("aliased", f"No estimate for {dropped}. {effect}")


def _boundary(setup: Setup, pinned: Mask) -> Notice:
    names = [setup.design.names[j] for j in np.flatnonzero(pinned)]
    fixed = (
        (f" The bound determines {listed(names, 5)}, so no standard error is given there.")
        if names
        else ""
    )
    other = setup.family.unbounded_link
    return Notice(
        "boundary",
        f"The maximum lies on the bound of the {setup.family.link_name} link: some rows' "
        f"means are at the edge of their range.{fixed} Standard errors and p-values do not have "
        f"their usual meaning there. The {other} link has no bound.",
    )
