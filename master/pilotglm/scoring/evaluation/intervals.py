"""From sums to groups, each with a score interval for its observed total.

An interval holds every total from which the observed one is within the critical number of standard
deviations, with the variance that the model would have at that total. So it stays in the response's
range, serves a group with no events, and misses the expected total just when that is rejected.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pilotglm.results.record import Record, critical_value, numbers
from pilotglm.scoring.evaluation.scorecard import Group
from pilotglm_common.evaluation.groups import BUCKETS, EXPECTED, OBSERVED, SUMS, VARIANCE, WEIGHT
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special

_REACH, _HALVINGS = 80.0, 60  # in the log of the total over the expected one


def groups_of(record: Record, levels: Sequence[str | None], sums: Floats) -> tuple[Group, ...]:
    lows, highs = map(numbers, _ends(record, sums))
    return tuple(
        Group(level, int(own[0]), own[1], own[2], own[3], own[4], low, high)
        for level, own, low, high in zip(levels, sums.tolist(), lows, highs, strict=True)
    )


@np.errstate(all="ignore")
def _ends(record: Record, sums: Floats) -> tuple[Floats, Floats]:
    weight, observed, expected = sums[:, WEIGHT], sums[:, OBSERVED], sums[:, EXPECTED]
    family, dispersion = record.model.family, record.figures.dispersion
    dispersion = 1 if record.t_freedom is None else np.nan if dispersion is None else dispersion
    factor = critical_value(0.95, None) ** 2 * dispersion
    squared = _with_clusters(factor * sums[:, VARIANCE], sums[:, len(SUMS) :])
    if family.predicts_probabilities or family.response_kind == "levels":
        # Wilson's, at the group's effective size.
        alike = expected * (weight - expected)  # none where every prediction is 0 or 1
        k = np.where(alike > 1e-12 * weight * expected, squared / alike, factor / weight)
        half = np.sqrt(k * observed * np.maximum(weight - observed, 0) + (k * weight / 2) ** 2)
        low, high = ((observed + k * weight / 2 + sign * half) / (1 + k) for sign in (-1, 1))
        return np.maximum(low, 0), np.minimum(high, weight)
    if family.variance_power == 0:
        return observed - np.sqrt(squared), observed + np.sqrt(squared)
    power, ratio, spread = (
        min(family.variance_power, 2),
        observed / expected,
        np.sqrt(squared) / expected,
    )

    def end(sign: int) -> Floats:
        found = _root(lambda r: r - ratio - sign * spread * r ** (power / 2), len(sums))
        return np.asarray(found * expected)

    return np.where(observed > 0, end(-1), 0 * spread), end(1)


def _with_clusters(squared: Floats, residuals: Floats) -> Floats:
    """The squared half-width, with what each column of clusters adds to that of independent rows.

    A group within one cluster is taken to be about that cluster alone.
    """
    found = squared.copy()
    for start in range(0, residuals.shape[1], BUCKETS):
        own = residuals[:, start : start + BUCKETS]
        count = np.count_nonzero(own, axis=1)
        spread = (np.square(own).sum(axis=1) - np.square(own.sum(axis=1)) / count) / (1 - 1 / count)
        clustered = np.square(special("stdtrit")(count - 1, 0.975)) * spread
        found += np.where(count > 1, np.fmax(clustered - squared, 0), 0)
    return found


def _root(rising: Callable[[Floats], Floats], count: int) -> Floats:
    """Of functions that change sign once, upwards; NaN where they never do."""
    low, high = np.full(count, -_REACH), np.full(count, _REACH)
    exists = rising(np.exp(high)) > 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        above = rising(np.exp(middle)) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.where(exists, np.exp(high), np.nan)
