"""The negative binomial's surrogate at any theta, from one round's sums at a few.

The parameter is alpha = 1 / theta, which is zero for Poisson counts. The gaps in the log-likelihood
and the score are interpolated in it. With no sample, a gap is the whole sum and bends far more. It
is then interpolated in t = log(1 + alpha m), with m the mean count, which is regular at zero and
like log alpha far from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import RowValues, SampleRows
from pilotglm_common.kernel.rows import row_deviances, row_terms
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.kernel.thetas import CONSTANT, DEVIANCE, SCORE
from pilotglm_common.model.census import Census
from pilotglm_common.model.distributions import negative_binomial_constants, tallied
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats, Indices

POISSON = 1e-30  # the alpha that stands for zero
_REACH = 10.0  # times a mean count's variance at the highest node

Curve = Callable[[float], float]  # a log-likelihood as a function of alpha, up to a constant


def family_at(family: Family, alpha: float) -> Family:
    """The negative binomial whose theta is 1 / alpha."""
    return replace(family, theta=1 / max(alpha, POISSON))


def alpha_of(family: Family) -> float:
    return 1 / (family.theta or math.inf)


def mean_count(census: Census) -> float:
    return census.response_total(None) / census.weight


def interpolation(nodes: Floats, alpha: float, mean: float | None) -> Floats:
    """Lagrange's weight for the value at each of these alphas: in t if given the mean count."""
    alphas = np.append(alpha, nodes)
    x, *at = (alphas if mean is None else np.log1p(alphas * mean)).tolist()
    return np.array([math.prod((x - b) / (a - b) for b in at if b != a) for a in at])


class ThetaSurface:
    """What is known, for every alpha, from a surrogate whose round summed at several."""

    def __init__(self, base: Surrogate) -> None:
        self.base, self._rows = base, base.rows
        self.nodes = 1 / np.array(base.expansion.thetas)
        self._mean = None if base.rows.sample.rows else mean_count(base.rows.census)
        self._tally = tallied(base.rows.y, base.rows.weights)
        self._gaps = base.total.at_thetas.copy()
        for gap, alpha in zip(self._gaps, self.nodes, strict=True):
            sums = self._under(alpha).sums(base.point, Wanted.NONE, base.apart)
            gap -= [self._sampled_constant(alpha), sums.deviance, *sums.score]

    @property
    def trusted(self) -> tuple[float, float]:
        """The range of alpha. A sample reaches some way beyond the nodes, but not without limit."""
        if self._rows.is_whole or not len(self.nodes):
            return POISSON, math.inf
        if not self._rows.sample.rows:
            return self.nodes.min(), self.nodes.max()
        return POISSON, _REACH * (self.nodes.max() + 1 / mean_count(self._rows.census))

    def shares(self, alpha: float) -> Floats:
        """The weight of each node's sums in those at this alpha."""
        return interpolation(self.nodes, alpha, self._mean)

    def gaps(self, alpha: float) -> Floats:
        """All rows' constant, deviance and score at the point of expansion, less the sample's."""
        return np.asarray(self._gaps[0] + self.shares(alpha) @ (self._gaps - self._gaps[0]))

    def constant(self, alpha: float) -> float:
        """The part of the log-likelihood that is not in the deviance."""
        return self._sampled_constant(alpha) + float(self.shares(alpha) @ self._gaps[:, CONSTANT])

    def gap_curve(self, point: Floats, among: Indices | slice = slice(None)) -> Curve:
        """The gap in the log-likelihood at these coefficients, interpolated `among` the nodes."""
        gaps, nodes = self._gaps[among], self.nodes[among]
        values = gaps[:, CONSTANT] - gaps[:, DEVIANCE] / 2
        values = values - values[:1] + (gaps - gaps[:1])[:, SCORE] @ (point - self.base.point)
        return lambda alpha: float(interpolation(nodes, alpha, self._mean) @ values)

    def curve(self, point: Floats, eta: Floats) -> Curve:
        """The log-likelihood at these coefficients, which give the sample these predictors."""
        rows, gap = self._rows, self.gap_curve(point)

        def whole(alpha: float) -> float:
            terms = row_terms(family_at(rows.family, alpha), eta, rows.y, rows.weights)
            return self._sampled_constant(alpha) - terms.deviance / 2 + gap(alpha)

        return whole if len(eta) else gap

    def misses(self, eta: Floats, alphas: Floats) -> Floats:
        """What `gap_curve` misses of each sampled row's log-likelihood, at each alpha."""
        before = self.base.before.eta
        known = self.at_nodes(lambda x: self._by_row(before, x) + self.scores(x) * (eta - before))
        found = np.array([self._by_row(eta, x) - self.shares(x) @ known for x in alphas])
        return np.asarray(found * np.sqrt(1 - self._rows.chances))

    def at_nodes(self, by_row: Callable[[float], Floats]) -> Floats:
        """A function of alpha for the sampled rows, with a row of values for each node."""
        return np.reshape([by_row(x) for x in self.nodes], (len(self.nodes), len(self._rows.y)))

    def scores(self, alpha: float) -> Floats:
        return self._under(alpha).at(self.base.point, self.base.apart).score

    def deviances(self, eta: Floats, alpha: float) -> Floats:
        found = row_deviances(family_at(self._rows.family, alpha), eta, self._rows.y)
        return np.where(np.isfinite(found), self._rows.weights * found, 0)

    def _by_row(self, eta: Floats, alpha: float) -> Floats:
        rows, found = self._rows, -self.deviances(eta, alpha) / 2
        positive = np.flatnonzero(rows.y)
        constants = negative_binomial_constants(rows.y[positive], 1 / alpha)
        found[positive] += rows.weights[positive] * constants
        return found

    def _sampled_constant(self, alpha: float) -> float:
        counts, weights = self._tally
        return float(weights @ negative_binomial_constants(counts, 1 / max(alpha, POISSON)))

    def _under(self, alpha: float) -> SampleRows:
        return self._rows.at_theta(family_at(self._rows.family, alpha))


@dataclass(frozen=True, eq=False, kw_only=True)
class AtTheta(Surrogate):
    """A surrogate as if its round had been made at another theta, which is that of its rows."""

    surface: ThetaSurface

    @cached_property
    def total(self) -> Sums:
        total, before, now = self.expansion.total, self.surface.base.sampled, self.sampled
        gaps = self.surface.gaps(alpha_of(self.rows.family))
        return replace(
            total,
            deviance=now.deviance + float(gaps[DEVIANCE]),
            score=now.score + gaps[SCORE],
            observed=total.observed + (now.observed - before.observed),
            expected=total.expected + (now.expected - before.expected),
            meat=total.meat + (now.meat - before.meat),
        )

    @property
    def summed(self) -> RowValues:
        return self.surface.base.before

    def missed_by_theta(self) -> tuple[Floats, Floats]:
        surface, now, alpha = self.surface, self.before, alpha_of(self.rows.family)
        deviances, shares = partial(surface.deviances, now.eta), surface.shares(alpha)
        score = now.score - shares @ surface.at_nodes(surface.scores)
        return score, deviances(alpha) - shares @ surface.at_nodes(deviances)

    def release_rows(self) -> None:
        super().release_rows()
        self.surface.base.release_rows()


def surface_of(surrogate: Surrogate) -> ThetaSurface:
    """A surrogate that was carried to another theta shares the surface that it came from."""
    return surrogate.surface if isinstance(surrogate, AtTheta) else ThetaSurface(surrogate)


def carried_to(surrogate: Surrogate, family: Family) -> Surrogate:
    """The surrogate under the same family with another theta. An invalid one is left as it is."""
    if not surrogate.valid or (isinstance(surrogate, AtTheta) and surrogate.rows.family == family):
        return surrogate
    parts = surrogate.rows.at_theta(family), surrogate.expansion, surrogate.apart, surrogate.inside
    return AtTheta(*parts, surrogate.ridge, surface=surface_of(surrogate))
