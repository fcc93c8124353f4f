"""Every reason to doubt a fit, worded with its remedy."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.model_setup import ModelSetup
from pilotglm.estimation.separation import one_sided_cells
from pilotglm.inference.outcome import Outcome
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import MIXED
from pilotglm_common.model.factors import plain_text
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.numerics.arrays import Mask

MOST_MLE_DISTANCE = 0.2
_MOST_VARIANCE_ERROR = 0.02
_LEAST_PIVOT = 1e-11  # leaves about four digits


def separated_columns(setup: ModelSetup, outcome: Outcome) -> tuple[Mask, Notice | None]:
    """The user's coefficients that run off to infinity, and the warning that names them."""
    design, census = setup.design, setup.pooled.census
    concerned, causes = np.zeros(design.size, bool), []
    for cause, combination in one_sided_cells(setup.model.family, design, census):
        concerned[[column for column, value in combination.items() if value]] = True
        causes.append(cause)
    if outcome.separation.columns.size:
        # Each direction moves some linear predictor by 1; a column's typical value says how much
        # of that is its own.
        typical = np.ones(design.size)
        for term, span in zip(design.terms, design.spans, strict=True):
            for part in design.numerics(term):
                typical[span] *= math.sqrt(census.moments[part.label].squares / census.rows) or 1
        moves = setup.centring.coefficients(outcome.separation.directions)
        concerned |= np.abs(moves).max(axis=1) * typical > 1e-6
    concerned[outcome.aliased.columns] = False
    if not concerned.any():
        return concerned, None
    names = listed([design.names[j] for j in np.flatnonzero(concerned)], None)
    if causes:
        why = f"the response is {'; '.join(causes[:3])}"
        why += f", and likewise in {counted(len(causes) - 3, 'more cell')}" if causes[3:] else ""
        remedy = "Merge or drop those levels."
    else:
        why, remedy = "these columns predict some responses perfectly", "Drop or coarsen them."
    if not (causes or outcome.separation.proven):
        why += " (or so nearly that only more rounds, as with --max-rounds 25, can tell)"
    others = "" if concerned.all() else " The other coefficients are not affected."
    message = f"No finite estimate exists for {names}: {why}.{others} {remedy}"
    return concerned, Notice("separation", message)


def warnings_of(setup: ModelSetup, outcome: Outcome, distance: float) -> Iterator[Notice]:
    names, options = setup.design.names, setup.options
    yield from setup.pooled.notices
    yield from outcome.notices
    if outcome.aliased.columns.size:
        yield Notice(
            "aliased",
            f"No estimate for {listed([names[j] for j in outcome.aliased.columns], 20)}: over all "
            "rows, each is zero or a combination of earlier columns. The rest are not affected.",
        )
    remedy = _remedy(setup)
    if not outcome.converged:
        cause = "The correction found no maximum. The one-step estimate is shown, if valid."
        if options.method == "global":
            cause = "Newton's method ran out of rounds."
        yield Notice("not-converged", f"{cause} {remedy}")
    if not distance <= MOST_MLE_DISTANCE:
        far = (
            f"about {distance:,.{2 if distance < 10 else 0}f} standard errors"
            if math.isfinite(distance)
            else "far"
        )
        yield Notice("inexact", f"The estimate may be {far} from the exact MLE. {remedy}")
    if outcome.poorly_sampled.size:
        yield Notice(
            "pilot-missed",
            "The pilot missed part of the data, most of all for "
            f"{listed([names[j] for j in outcome.poorly_sampled], 5)}, so the estimate may be "
            f"further from the exact MLE than mle_distance says. {remedy}",
        )
    if outcome.variance_error > _MOST_VARIANCE_ERROR:
        yield Notice(
            "rough-errors",
            "A few rows with very large residuals decide the standard errors, and the pilot does "
            f"not represent them, so those may be off by several percent or more. {remedy}",
        )
    doubtful = [
        repr(submodel.hypothesis.text)
        for submodel, each in zip(setup.submodels[1:], outcome.comparisons, strict=True)
        if each.doubtful or (len(submodel.space.free) and not math.isfinite(each.deviance))
    ]
    if doubtful:
        yield Notice(
            "test-inexact",
            f"No maximum was found under the null of {listed(doubtful)}, so its statistic is "
            f"missing or rough. {remedy}",
        )
    if outcome.smallest_pivot < _LEAST_PIVOT:
        yield Notice(
            "ill-conditioned",
            "Some columns are so nearly collinear that their estimates have few correct digits. "
            "Centre a variable before raising it to powers, or drop a column.",
        )
    if options.robust:
        yield Notice(
            "robust-tests",
            "Standard errors are robust, but the likelihood ratio tests still assume the "
            "model's variance.",
        )
    census, model = setup.pooled.census, setup.model
    shares = RESPONSE in census.moments and MIXED in census.cells[()].levels[0]
    if shares and model.family.name == "binomial" and model.weights is None:
        yield Notice(
            "no-trials",
            f"The response {model.response.label!r} holds proportions and there are no weights, so "
            "each row counts as one trial. Give the trials with --weights, or use --family "
            "quasibinomial.",
        )
    yield from _similar_levels(setup)


def _remedy(setup: ModelSetup) -> str:
    options = setup.options
    if options.method == "global":
        return "Raise --max-rounds."
    if options.method != "corrected":
        return "Use --method corrected, the default."
    bound = (
        "A maximum may lie at the link's bound; try another --link." * setup.model.family.is_bounded
    )
    if setup.pooled.pilot.rows == setup.pooled.census.rows:
        return bound or "Simplify the model."
    if (options.max_rounds or 2) > 2:
        return f"Raise --max-rounds, if all were used. {bound}".strip()
    guard = "use --sampling guarded, " if options.sampling == "simple" else ""
    size = min(4 * setup.pooled.pilot.rows, setup.pooled.census.rows)
    return f"To mend it, {guard}raise --pilot-size (try {size}), or allow --max-rounds 25."


def _similar_levels(setup: ModelSetup) -> Iterator[Notice]:
    factors = dict(setup.design.levels)
    if RESPONSE not in setup.pooled.census.moments:
        factors[setup.model.response.label] = setup.pooled.census.cells[()].levels[0]
    for label, levels in factors.items():
        groups = defaultdict(list)
        for level in levels:
            if isinstance(level, str):
                plain = unicodedata.normalize("NFKC", plain_text(level)).casefold()
                groups[re.sub(r"(?<=\D)\.$", "", "".join(plain.split()))].append(repr(level))
        if twins := [" and ".join(group) for group in groups.values() if len(group) > 1]:
            yield Notice(
                "similar-levels",
                f"Levels of {label!r} differ only by case, spaces, a full stop or Unicode form, "
                f"and are fitted apart: "
                f"{listed(twins, 4)}. Clean the column if they mean the same.",
            )
