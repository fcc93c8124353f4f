"""The master's stand-in for the log-likelihood of all rows, built from one round's sums.

With d = b - point, and each gap being (all rows) - (sample) at that point:

    l~(b) = l_sample(b) + gap_l + gap_g'd - d' gap_H d / 2

It matches the true log-likelihood to second order, and the sample supplies the higher orders. That
is the round's second sample, or else the pilot. Where no rows may be sent the sample is empty, and
this is the Taylor quadratic. Rows that were set apart are in neither side of a gap.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.samples.sample import RowValues, SampleRows
from pilotglm.estimation.setup.ridge import Ridge, penalised
from pilotglm_common.kernel.claims import set_apart
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import Point
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.bordered import Symmetric


class Start(NamedTuple):
    """A point at which every row has a valid mean, with the sums there."""

    point: Floats
    sums: Sums


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A function of the coefficients, which knows nothing of its maximum."""

    rows: SampleRows
    expansion: Expansion
    apart: Mask | None = None  # the sampled rows that the workers left out of their sums
    inside: Floats | None = None  # if there are any: a point nearby at which there would be none
    ridge: Ridge | None = None  # a penalty, which is in its `start` and `sums` but not its `total`

    @classmethod
    def of(cls, pilot: SampleRows, expansion: Expansion) -> "Surrogate":
        """The round's surrogate, on its second sample if it drew one, and else on the pilot."""
        if expansion.rows is not None:
            return cls(expansion.rows, expansion)
        rows = pilot.at_theta(expansion.family)
        if (second := expansion.second) is None:
            return cls(rows, expansion)
        found = cls(rows.on(second), expansion)
        if expansion.request.influence is None or not expansion.total.outside:
            return found
        return replace(found, apart=found.apart_at(found.point) & second.of_shards(second.guided))

    @classmethod
    def alone(cls, rows: SampleRows, point: Floats, tilt: Floats | float = 0.0) -> "Surrogate":
        """The sample's own log-likelihood, with at most a known error in its score made good."""
        sums = rows.sums(point, wanted := Wanted.information(rows.family))
        total = replace(sums, score=sums.score + tilt)
        found = cls(rows, Expansion(Point((), point, wanted), rows.family, total, np.zeros(1)))
        object.__setattr__(found, "sampled", sums)  # which need not be summed again
        return found

    def under(self, ridge: Ridge | None) -> Self:
        """With that penalty in place of any other. What it has summed is kept."""
        if ridge is self.ridge:
            return self
        other = copy.copy(self)
        vars(other).pop("start", None)
        vars(other)["ridge"] = ridge
        return other

    @property
    def point(self) -> Floats:
        return self.expansion.request.coefficients

    @property
    def total(self) -> Sums:
        """The sums over all rows at the point."""
        return self.expansion.total

    @cached_property
    def sampled(self) -> Sums:
        """The sample's estimate of `total`."""
        return self.rows.sums(self.point, self._wanted, self.apart)

    @cached_property
    def before(self) -> RowValues:
        """Each sampled row's predictor, score and information at the point of expansion."""
        return self.rows.at_expansion(self.point, self.apart)

    @property
    def summed(self) -> RowValues:
        """The same, as the workers summed them. They differ for a Cox model, or at a new theta."""
        return self.rows.as_summed(self.before)

    def missed_by_theta(self) -> tuple[Floats, Floats] | None:
        """If theta was changed, the error that this makes in each row's score and deviance."""
        return None

    @cached_property
    def start(self) -> Start:
        """Where a search may begin, with the sums there."""
        if self.inside is None:
            return Start(self.point, penalised(self.total, self.point, self.ridge))
        return Start(self.inside, self.sums(self.inside))

    @property
    def is_complete(self) -> bool:
        """Whether the sums are finite, and the sample holds every row that they lack."""
        held = 0 if self.apart is None else np.count_nonzero(self.rows.chances[self.apart] == 1)
        return bool(math.isfinite(self.total.deviance) and held == self.total.outside)

    @property
    def valid(self) -> bool:
        """Whether it stands for all rows, and some coefficients give them valid means."""
        return self.is_complete and math.isfinite(self.start.sums.deviance)

    def apart_at(self, point: Floats) -> Mask:
        """The sampled rows that a worker would set apart there."""
        values, influence = self.rows.at(point), self.expansion.request.influence
        assert influence is not None
        return set_apart(influence, self.rows.family, values.eta, *self.rows.unweighted(values))

    def sums(self, point: Floats, with_meat: bool = False) -> Sums:
        """Estimates of the sums over all rows at any point."""
        total, before = self.total, self.sampled
        now = self.rows.sums(point, self._wanted if with_meat else self._wanted & ~Wanted.MEAT)
        observed = expected = now.observed + self._gap
        if total.expected is not total.observed:
            expected = total.expected + now.expected - before.expected
        meat = total.meat + now.meat - before.meat if with_meat else now.meat
        found = replace(
            self._corrected(point, now), observed=observed, expected=expected, meat=meat
        )
        return penalised(found, point, self.ridge)

    def without_matrices(self, point: Floats) -> Sums:
        """The deviance, Pearson's statistic and the score, which cost far less than the rest."""
        return penalised(
            self._corrected(point, self.rows.sums(point, Wanted.NONE)), point, self.ridge
        )

    def first_order(self, point: Floats) -> tuple[float, Floats]:
        return (sums := self.without_matrices(point)).deviance, sums.score

    def deviance(self, point: Floats) -> float:
        return self.first_order(point)[0]

    def squared_length(self, step: Floats) -> float:
        """The squared length of a step, in standard errors at unit dispersion."""
        return float(step @ self.start.sums.expected @ step)

    def release_rows(self) -> None:
        """Empties the cache of the rows' values, which a thousand nulls should not all keep."""
        vars(self).pop("before", None)

    @property
    def _wanted(self) -> Wanted:
        asked = self.expansion.request.wanted & (Wanted.MEAT | Wanted.ROUGH)
        return Wanted.information(self.rows.family) | asked

    @cached_property
    def _gap(self) -> Symmetric:
        return self.total.observed - self.sampled.observed

    def _corrected(self, point: Floats, now: Sums) -> Sums:
        """From the sample's sums: the deviance, Pearson's statistic and the score of all rows."""
        total, before, family = self.total, self.sampled, self.rows.family
        step, gap_score = point - self.point, total.score - before.score
        bent = self._gap @ step
        quadratic = float(step @ (bent - 2 * gap_score))
        deviance = total.deviance + (now.deviance - before.deviance + quadratic)
        # Below the least possible deviance, the expansion has left the range where it holds.
        rounding = 1e-9 * abs(total.deviance) + 1e-12 * self.rows.census.weight
        deviance = deviance if deviance >= family.least_deviance - rounding else math.inf
        # Pearson's excess over the deviance varies less than it does, and is 0 for a Gaussian.
        pearson = total.pearson + (now.pearson - before.pearson + quadratic) * family.has_dispersion
        return replace(now, deviance=deviance, pearson=pearson, score=now.score + gap_score - bent)
