"""Draws conclusions from the latest surrogates, and says which of them are not yet exact."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.inference.accuracy import Accuracy, assess
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.sandwich.fixed_effects import column_groups
from pilotglm.inference.tests import (
    Comparison,
    DevianceError,
    compare,
    compare_near,
    compare_one_step,
)
from pilotglm.inference.tolerances import EXACT_SHARE, most_test_error
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.newton import newton_step

# Of the limit on a test's error. Below it, no other surrogate is tried in a fit of two rounds.
_FINE_SHARE = 0.02
# In standard errors. Plain Newton stops at a step this short, which leaves about its square.
_SHORT_STEP = 1e-3


class Verdict(NamedTuple):
    estimate: Estimate
    accuracy: Accuracy
    error: DevianceError
    comparisons: dict[Surrogate, Comparison]
    near: dict[Submodel, Comparison]


class Judge:
    """Keeps its last verdict, since the last round's is asked for twice."""

    def __init__(self, setup: Setup, near: Sequence[Submodel] = ()) -> None:
        """The nulls that are `near` have no surrogate of their own."""
        self.setup, self._near = setup, near
        self._last: Verdict | None = None

    def verdict(self, surrogates: Sequence[Surrogate]) -> Verdict:
        """Of the model's valid surrogate, then each null's."""
        (full, *nulls), options = surrogates, self.setup.options
        one_step, last = options.method == "one-step", self._last
        if last is None or last.estimate.surrogate is not full:
            point = full.one_step if one_step else full.maximum.point
            estimate = Estimate.at(full, point, self.setup.centring, options.cov)
            with np.errstate(all="ignore"):
                remainders = Remainders(full, point)
                error = DevianceError.at(full, point, remainders)
            accuracy = assess(estimate, remainders, self.setup.centring, column_groups(self.setup))
            near = {each: compare_near(estimate, error, each) for each in self._near}
            last = Verdict(estimate, accuracy, error, {}, near)
        estimate, _, error, known, _ = last
        share = _FINE_SHARE if (options.max_rounds or 2) == 2 else EXACT_SHARE

        def compared(null: Surrogate) -> Comparison:
            if one_step:
                return compare_one_step(estimate, null)
            found = compare(estimate, error, null, lambda x: _is_within(x, estimate, share))
            null.release_rows()
            return found

        self._last = last._replace(comparisons={x: known.get(x) or compared(x) for x in nulls})
        return self._last

    def unsettled(self, surrogates: Sequence[Surrogate]) -> list[bool]:
        """For each, whether another round could change what is reported."""
        try:
            verdict = self.verdict(surrogates) if surrogates[0].valid else None
        except DataError:  # its information is singular
            verdict = None
        if verdict is None:
            return [True] * len(surrogates)
        estimate, full = verdict.estimate, surrogates[0]
        tests = [_is_within(x, estimate, EXACT_SHARE) for x in verdict.comparisons.values()]
        own = verdict.accuracy.is_exact and full.maximum.converged and full.separation.proven
        own = own and all(_is_within(x, estimate, EXACT_SHARE) for x in verdict.near.values())
        if not all(tests):  # the fault may be in the model's deviance
            alone = verdict.error.alone
            own = own and _is_within(Comparison(0, 0, 0, error=2 * alone), estimate, EXACT_SHARE)
        settled = [
            own,
            *(x and null.separation.proven for x, null in zip(tests, surrogates[1:], strict=True)),
        ]
        if self.setup.options.method == "global":
            settled = [
                x and _is_at_rest(each, estimate)
                for x, each in zip(settled, surrogates, strict=True)
            ]
        return [not each for each in settled]


def _is_within(comparison: Comparison, estimate: Estimate, share: float) -> bool:
    if comparison.doubtful or not np.isfinite(comparison.deviance):
        return False
    if not comparison.error or not estimate.dispersion > 0:
        return True
    statistic, error = np.array([comparison.excess, comparison.error]) / estimate.dispersion
    return bool(2 * error <= share * most_test_error(statistic))


def _is_at_rest(surrogate: Surrogate, estimate: Estimate) -> bool:
    """By Newton's own test, which takes no help from the pilot."""
    total = surrogate.total
    step = newton_step(surrogate.space, total.score, total.observed, total.expected)
    if surrogate.rows.family.is_quadratic or not estimate.dispersion > 0:
        return True
    return step is not None and float(step @ total.score) < _SHORT_STEP**2 * estimate.dispersion
