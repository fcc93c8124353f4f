"""A surrogate for each fold's rows alone, and so by subtraction for all the other rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.approximations.theta_surface import AtTheta, carried_to
from pilotglm.estimation.samples.sample import Sample
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.frame import FOLD
from pilotglm_common.numerics.arrays import Floats


class Fold(NamedTuple):
    held_out: Surrogate
    weight: float

    def rest(self, whole: Sums, point: Floats) -> Sums:
        """The sums of the other folds, from those of all rows at that point."""
        own, is_curved = self.held_out, bool(len(whole.observed))
        sums = own.sums(point) if is_curved else own.without_matrices(point)
        found = replace(
            whole, deviance=whole.deviance - sums.deviance, score=whole.score - sums.score
        )
        if not is_curved:
            return found
        observed = whole.observed - sums.observed
        expected = observed if whole.expected is whole.observed else whole.expected - sums.expected
        return replace(found, observed=observed, expected=expected)


def folds_of(surrogate: Surrogate) -> Iterator[Fold]:
    base = surrogate.surface.base if isinstance(surrogate, AtTheta) else surrogate
    sums, sample = base.expansion.folds, base.rows.sample
    assert sums is not None and base.expansion.second is not None
    if not sums.weights.all():
        raise DataError(
            f"Of the {len(sums.weights)} folds, only {np.count_nonzero(sums.weights)} got any "
            "rows. Either there are very few rows or clusters, or --where holds out one of these "
            "very folds. Ask for fewer with --cv."
        )
    numbers = sample.frame.numbers(FOLD)
    for k, (packed, weight) in enumerate(zip(sums.packed, sums.weights.tolist(), strict=True), 1):
        own = np.flatnonzero(numbers == k)
        rows = base.rows.on(Sample.of([(sample.frame.take(own), sample.chances[own])], [True]))
        expansion = replace(base.expansion, total=sums.packing.unpack(packed, apart=True))
        found = Surrogate(
            rows, expansion, None if base.apart is None else base.apart[own], base.inside
        )
        yield Fold(found if base is surrogate else carried_to(found, surrogate.rows.family), weight)
