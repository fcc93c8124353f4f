"""The warnings that more rounds would cure."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.inference.accuracy import Accuracy
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.tolerances import (
    MOST_DISTANCE,
    MOST_DISTANCE_WITHOUT_ROWS,
    MOST_RELATIVE_ERROR,
    most_test_error,
)
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Mask

_ROUNDING = 1e-15  # of a sum, beside its size
_LONG_SEARCH = 8  # rounds; near one clear maximum, about five are enough


def statistic_errors(outcome: Outcome) -> list[float]:
    """Of each test, with the dispersion's part and rounding: one standard deviation."""
    dispersion, relative = outcome.dispersion, outcome.accuracy.dispersion
    return [
        math.hypot(each.error, each.excess * relative, _ROUNDING * each.deviance) / dispersion
        if each.df > 0 and dispersion > 0 and math.isfinite(each.excess)
        else 0.0
        for each in outcome.comparisons
    ]


def accuracy_warnings(
    setup: Setup, outcome: Outcome, measured: Mask, effects: Mask
) -> Iterator[Notice]:
    """`effects` have no valid standard error, so their distance is judged by the model's."""
    accuracy, remedy, has_error = outcome.accuracy, _remedy(setup, outcome), measured
    if outcome.sandwich is not None:
        units = np.where(effects, outcome.sandwich.share, 1)
        accuracy = replace(accuracy, distances=accuracy.distances * units[:, None])
        has_error = measured & ~(effects | outcome.sandwich.none)
    goal = f"the exact {setup.options.goal}"
    if not outcome.converged:
        cause = "The search found no maximum, so the best estimate that it reached is shown."
        if setup.options.method == "global":
            cause = "Newton's method ran out of rounds."
        yield Notice("not-converged", f"{cause} {remedy}")
    if outcome.converged or outcome.rows.is_faint:
        yield from islice(other_maxima(setup, outcome), 1)

    likely, most = accuracy.worst(measured)
    limit = MOST_DISTANCE_WITHOUT_ROWS if setup.options.sampling == "none" else MOST_DISTANCE
    if not most <= limit:
        digits = 2 if most < 10 else 0
        far = f"about {likely:,.{digits}f}, and at worst {most:,.{digits}f}, standard errors"
        far = far if math.isfinite(most) else "far"
        yield Notice("inexact", f"The estimate may be {far} from {goal}. {remedy}")
    elif accuracy.theta and not (most := 2 * accuracy.theta.error) <= limit:
        far = f"{most:.2f} standard errors" if most < 100 else "far"
        yield Notice("inexact", f"Theta may be {far} from {goal}'s. {remedy}")
    if accuracy.poorly_sampled.size and not accuracy.is_exact:
        yield Notice(
            "pilot-missed",
            "The sampled rows do not represent all the data, above all for "
            f"{listed([setup.design.names[j] for j in accuracy.poorly_sampled], 5)}, so the "
            f"estimate may be further from {goal} than the reported distance (mle_distance) says. "
            f"{remedy}",
        )
    yield from _rough_errors(setup, accuracy, has_error, remedy)
    yield from _of_tests(setup, outcome, remedy)


def _rough_errors(
    setup: Setup, accuracy: Accuracy, measured: Mask, remedy: str
) -> Iterator[Notice]:
    errors, names = np.where(measured, accuracy.std_errors, 0), (*setup.design.names, "theta")
    errors = np.append(errors, accuracy.theta.rough if accuracy.theta else 0)
    off = [names[j] for j in np.argsort(-errors) if not 2 * errors[j] <= MOST_RELATIVE_ERROR]
    worst, buckets = float(errors.max()), float(np.where(measured, accuracy.buckets, 0).max())
    subject = f"standard error{'s' * (len(off) > 1)} of {listed(off, 5)}"
    rough = {subject: 2 * worst, "dispersion": 2 * accuracy.dispersion}
    if rough := {name: error for name, error in rough.items() if not error <= MOST_RELATIVE_ERROR}:
        amount = f"as much as {most:.0%}" if (most := max(rough.values())) < 1 else "far"
        yield Notice(
            "rough-errors",
            f"The {' and the '.join(rough)} may be {amount} off the exact {setup.options.goal}'s. "
            + remedy,
        )
    elif (shared := 2 * math.hypot(worst, buckets)) > MOST_RELATIVE_ERROR:
        yield Notice(
            "rough-errors",
            f"The standard errors may be {shared:.0%} off, because there was not memory enough to "
            "keep every cluster's sums apart. Use fewer coefficients or fewer clusters.",
        )


def other_maxima(setup: Setup, outcome: Outcome) -> Iterator[Notice]:
    """Signs that the maximum may be only a local one, which no further round would cure."""
    if outcome.rows.is_faint:
        yield Notice(
            "local-maximum",
            "The counts show no clear excess of zeros. The likelihood is then nearly flat in the "
            "zeros' coefficients and may have several maxima, so do not rely on those or on their "
            f"standard errors. Try --family {setup.family.name.removeprefix('zero-inflated-')}.",
        )
    if setup.family.name.startswith("zero-inflated") and outcome.rounds > _LONG_SEARCH:
        yield Notice(
            "local-maximum",
            f"The search took {outcome.rounds} rounds, as it may where the likelihood has several "
            "maxima because either part can explain some zeros. This may not be the highest. "
            "Compare it with the hurdle model.",
        )
    judged = setup.options.method in ("corrected", "global") and outcome.separation.proven
    # Beside the likely error, and the rounding of a perfect fit.
    margin = outcome.dispersion + 1e-9 * abs(outcome.comparisons[0].deviance)
    tests = zip(setup.nulls, outcome.comparisons, strict=True)
    if better := [
        repr(null.text) for null, x in tests if judged and x.excess < -5 * x.error - margin
    ]:
        yield Notice(
            "not-converged",
            f"The null of {listed(better)} fits better than the model, so the estimate is only a "
            "local maximum. A few extreme rows can cause that; try another --family or --link.",
        )
    if share := outcome.rows.extreme_share:
        yield Notice(
            "local-maximum",
            f"One extreme row holds {share:.0%} of Pearson's statistic. Under this family and "
            "link, that can give the likelihood several maxima, and this may not be the highest. "
            "Check the extreme responses, or try another --family or --link.",
        )


def _of_tests(setup: Setup, outcome: Outcome, remedy: str) -> Iterator[Notice]:
    unfound, rough = [], []
    errors = statistic_errors(outcome)
    for submodel, each, error in zip(setup.submodels[1:], outcome.comparisons, errors, strict=True):
        name = repr(submodel.hypothesis.text)
        if each.doubtful or (len(submodel.space.free) and not math.isfinite(each.deviance)):
            unfound.append(name)
        elif error and not 2 * error <= most_test_error(each.excess / outcome.dispersion):
            rough.append(f"{name} by {2 * error:,.1f}" if math.isfinite(error) else name)
    causes = []
    if unfound:
        causes.append(
            f"No maximum was found under the null of {listed(unfound)}, so its statistic is "
            "missing or rough."
        )
    if rough:
        causes.append(f"A test's statistic may be off: that of {listed(rough)}.")
    if rough and 2 * _ROUNDING * outcome.deviance > most_test_error(0) * outcome.dispersion:
        remedy = (
            f"The deviance, {outcome.deviance:.2g}, is so large that differences are lost in its "
            "rounding. Look for responses that are nearly zero."
        )
    elif outcome.exact:  # so no round could find one
        remedy = "Under that null, there may be no coefficients that give every row a valid mean."
    if causes:
        yield Notice("test-inexact", " ".join([*causes, remedy]))


def _remedy(setup: Setup, outcome: Outcome) -> str:
    options = setup.options
    if options.method == "global":
        return "Raise --max-rounds, or use --method corrected."
    if options.method != "corrected":
        return "Use --method corrected, the default."
    if options.sampling == "none":
        return f"To fix this, allow another round, with --max-rounds {options.most_rounds + 1}."
    if setup.elimination is not None:
        return (
            "Raise --max-rounds."
            if options.most_rounds > 2
            else "To fix this, allow --max-rounds 25."
        )
    if setup.pilot.rows == setup.census.rows:
        return f"Simplify the model{', or try another --link' * setup.family.is_glm}."
    upgrade = " Some workers are too old to draw a second sample; upgrade them."
    upgrade *= bool(setup.old_workers)
    if options.most_rounds > 2:
        return f"Raise --max-rounds.{upgrade}"
    if any(each.code == "pilot-limited" for each in setup.notices):
        return f"Allow --max-rounds 25, or have the operator raise --max-pilot-rows.{upgrade}"
    guard = "use --sampling guarded, " if options.sampling == "simple" else ""
    size = min(4 * max(setup.pilot.rows, outcome.rows.second_sample_rows // 2), setup.census.rows)
    return (
        f"To fix this, {guard}raise --pilot-size (try {size}), or allow --max-rounds 25.{upgrade}"
    )
