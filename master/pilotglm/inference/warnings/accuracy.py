"""The warnings that more rounds would cure."""

import math
from collections.abc import Iterator
from dataclasses import replace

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
    accuracy, remedy = outcome.accuracy, _remedy(setup, outcome)
    if outcome.sandwich is not None:
        units = np.where(effects, outcome.sandwich.share, 1)
        accuracy = replace(accuracy, distances=accuracy.distances * units[:, None])
        measured_errors = measured & ~(effects | outcome.sandwich.none)
    else:
        measured_errors = measured
    goal = f"the exact {setup.options.goal}"
    if not outcome.converged:
        cause = "The search found no maximum, so the best point that it can vouch for is shown."
        if setup.options.method == "global":
            cause = "Newton's method ran out of rounds."
        yield Notice("not-converged", f"{cause} {remedy}")
    elif better := _nulls_that_fit_better(setup, outcome):
        yield Notice(
            "not-converged",
            f"The null of {listed(better)} fits better than the model, so the estimate is only a "
            "local maximum. A few extreme rows can cause that; try another --family or --link.",
        )
    else:
        yield from outcome.rivals
    likely, most = accuracy.worst(measured)
    limit = MOST_DISTANCE_WITHOUT_ROWS if setup.options.sampling == "none" else MOST_DISTANCE
    if not most <= limit:
        digits = 2 if most < 10 else 0
        far = f"about {likely:,.{digits}f}, and at worst {most:,.{digits}f}, standard errors"
        far = far if math.isfinite(most) else "far"
        yield Notice("inexact", f"The estimate may be {far} from {goal}. {remedy}")
    elif not 2 * accuracy.theta <= limit:
        far = f"{2 * accuracy.theta:.2f} standard errors" if accuracy.theta < 50 else "far"
        yield Notice("inexact", f"Theta may be {far} from the exact MLE's. {remedy}")
    if accuracy.poorly_sampled.size and not accuracy.is_exact:
        yield Notice(
            "pilot-missed",
            "The sampled rows miss part of the data, most of all for "
            f"{listed([setup.design.names[j] for j in accuracy.poorly_sampled], 5)}, so the "
            f"estimate may be further from {goal} than mle_distance says. {remedy}",
        )
    yield from _rough_errors(setup, accuracy, measured_errors, remedy)
    yield from _of_tests(setup, outcome, remedy)


def _rough_errors(
    setup: Setup, accuracy: Accuracy, measured: Mask, remedy: str
) -> Iterator[Notice]:
    worst, buckets, subject = accuracy.std_errors, accuracy.buckets, "standard errors"
    if accuracy.each_std_error is not None:
        sampled, from_buckets = np.where(measured[:, None], accuracy.each_std_error, 0).T
        errors, buckets = np.append(sampled, accuracy.theta_std_error), float(from_buckets.max())
        names = (*setup.design.names, "theta")
        off = [names[j] for j in np.argsort(-errors) if not 2 * errors[j] <= MOST_RELATIVE_ERROR]
        worst = float(errors.max())
        if off:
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
            f"The standard errors may be {shared:.0%} off, since with so many coefficients the "
            "clusters had to share sums. Use fewer of either.",
        )


def may_be_local(setup: Setup, outcome: Outcome) -> bool:
    return bool(outcome.rivals or _nulls_that_fit_better(setup, outcome))


def _nulls_that_fit_better(setup: Setup, outcome: Outcome) -> list[str]:
    judged = setup.options.method in ("corrected", "global") and outcome.separation.proven
    # Beside the likely error, and the rounding of a perfect fit.
    margin = outcome.dispersion + 1e-9 * outcome.comparisons[0].deviance
    return [
        repr(submodel.hypothesis.text)
        for submodel, each in zip(setup.submodels[1:], outcome.comparisons, strict=True)
        if judged and each.excess < -5 * each.error - margin
    ]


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
        remedy = "Perhaps no coefficients under it give every row a valid mean."
    if causes:
        yield Notice("test-inexact", " ".join([*causes, remedy]))


def _remedy(setup: Setup, outcome: Outcome) -> str:
    options, pooled = setup.options, setup.pooled
    if options.method == "global":
        return "Raise --max-rounds, or use --method corrected."
    if options.method != "corrected":
        return "Use --method corrected, the default."
    if options.sampling == "none":
        return (
            f"To mend it, allow another round, with --max-rounds {(options.max_rounds or 2) + 1}."
        )
    if pooled.pilot.rows == pooled.census.rows:
        return "Simplify the model, or try another --link."
    older = not all(shard.types for shard in pooled.shards if shard.census.rows)
    upgrade = " Some workers are too old to draw a second sample; upgrade them." * older
    if (options.max_rounds or 2) > 2:
        return f"Raise --max-rounds.{upgrade}"
    if any(each.code == "pilot-limited" for each in pooled.notices):
        return f"Allow --max-rounds 25, or have the operator raise --max-pilot-rows.{upgrade}"
    guard = "use --sampling guarded, " if options.sampling == "simple" else ""
    size = min(4 * max(pooled.pilot.rows, outcome.second_sample_rows // 2), pooled.census.rows)
    return f"To mend it, {guard}raise --pilot-size (try {size}), or allow --max-rounds 25.{upgrade}"
