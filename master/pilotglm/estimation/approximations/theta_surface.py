"""The negative binomial's surrogate at any theta, from one round's sums at three.

Its gaps in the log-likelihood and the score are interpolated in alpha = 1 / theta. Unlike log
theta, alpha is regular where the counts are Poisson, which a pilot can suggest and all rows deny.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.expansion import Carried
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.kernel.thetas import CONSTANT, DEVIANCE, SCORE
from pilotglm_common.model.distributions import negative_binomial_constants, tallied
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

POISSON = 1e-30  # the alpha that stands for zero


def family_at(family: Family, alpha: float) -> Family:
    return replace(family, theta=1 / max(alpha, POISSON))


class Counts:
    """A sample's weighted log-likelihood, as a function of alpha."""

    def __init__(self, rows: SampleRows) -> None:
        self._rows, self._tally = rows, tallied(rows.y, rows.weights)

    def constant(self, alpha: float) -> float:
        counts, weights = self._tally
        return float(weights @ negative_binomial_constants(counts, 1 / max(alpha, POISSON)))

    def total(self, eta: Floats, alpha: float) -> float:
        rows = self._rows
        terms = row_terms(family_at(rows.family, alpha), eta, rows.y, rows.weights)
        return self.constant(alpha) - terms.deviance / 2

    @np.errstate(all="ignore")
    def deviances(self, eta: Floats, alpha: float) -> Floats:
        rows, family = self._rows, family_at(self._rows.family, alpha)
        own = family.distribution
        assert own.deviance and own.log_terms
        is_log = family.link_name == "log"
        found = (
            own.log_terms(rows.y, eta).deviance
            if is_log
            else own.deviance(rows.y, family.link.mu(eta))
        )
        return np.asarray(np.where(np.isfinite(found), rows.weights * found, 0))

    def by_row(self, eta: Floats, alpha: float) -> Floats:
        rows, found = self._rows, -self.deviances(eta, alpha) / 2
        positive = np.flatnonzero(rows.y)
        constants = negative_binomial_constants(rows.y[positive], 1 / max(alpha, POISSON))
        found[positive] += rows.weights[positive] * constants
        return found


class Surface:
    def __init__(self, base: Surrogate) -> None:
        self.base, self.counts = base, Counts(base.rows)
        self.nodes = [1 / theta for theta in base.expansion.thetas]
        self.gaps = base.total.at_thetas.copy()
        for gap, alpha in zip(self.gaps, self.nodes, strict=True):
            sums = self.rows_at(alpha).sums(base.point, Wanted.NONE, base.apart)
            gap -= [self.counts.constant(alpha), sums.deviance, *sums.score]

    def rows_at(self, alpha: float) -> SampleRows:
        return self.base.rows.under(family_at(self.base.rows.family, alpha))

    def shares(self, alpha: float) -> Floats:
        """Lagrange's, for each node."""
        nodes = self.nodes
        return np.array([math.prod((alpha - b) / (a - b) for b in nodes if b != a) for a in nodes])

    def gap(self, point: Floats, alpha: float) -> float:
        """In the log-likelihood, but for what alpha does not change."""
        gaps, step = self.gaps, point - self.base.point
        at_nodes = gaps[:, CONSTANT] - gaps[:, DEVIANCE] / 2 + gaps[:, SCORE] @ step
        return float(self.shares(alpha) @ (at_nodes - at_nodes[0]))

    def constant(self, alpha: float) -> float:
        return self.counts.constant(alpha) + float(self.shares(alpha) @ self.gaps[:, CONSTANT])

    def scores(self) -> Floats:
        """Of the sampled rows at the point, for each node."""
        base = self.base
        return np.array([self.rows_at(x).at(base.point, base.apart).score for x in self.nodes])

    def remainders(self, eta: Floats, alphas: Floats) -> Floats:
        """What `gap` misses of each sampled row's log-likelihood, for each alpha."""
        before = self.base.before.eta
        known = [self.counts.by_row(before, x) for x in self.nodes] + self.scores() * (eta - before)
        found = np.array([self.counts.by_row(eta, x) - self.shares(x) @ known for x in alphas])
        return np.asarray(found * np.sqrt(1 - self.base.rows.chances))


class AtTheta(Surrogate):
    """As if the round had been made at this theta, but for the errors that `carried` holds."""

    def __init__(self, surface: Surface, alpha: float) -> None:
        self.surface, self.alpha, base = surface, alpha, surface.base
        rows, total, before = surface.rows_at(alpha), base.total, base.sampled
        now, gap = (
            rows.sums(base.point, base.wanted, base.apart),
            surface.shares(alpha) @ surface.gaps,
        )
        total = replace(
            total,
            deviance=now.deviance + float(gap[DEVIANCE]),
            score=now.score + gap[SCORE],
            observed=total.observed + (now.observed - before.observed),
            expected=total.expected + (now.expected - before.expected),
            meat=total.meat + (now.meat - before.meat),
        )
        pilot = base.fit.rows.under(rows.family)
        level = pilot.sums(base.fit.level, Wanted.NONE).deviance
        fit = replace(base.fit, rows=pilot, level_deviance=level)
        super().__init__(fit, replace(base.expansion, total=total), base.aliased)
        self.apart, self.sampled, self.begins_at = base.apart, now, base.begins_at

    @cached_property
    def carried(self) -> Carried:
        surface, now = self.surface, self.before
        shares, then = surface.shares(self.alpha), surface.base.before
        deviances = [surface.counts.deviances(now.eta, x) for x in (self.alpha, *surface.nodes)]
        deviance = deviances[0] - shares @ np.array(deviances[1:])
        return Carried(then, now.score - shares @ surface.scores(), deviance)

    def release_rows(self) -> None:
        super().release_rows()
        self.__dict__.pop("carried", None)
        self.surface.base.release_rows()

    def on_pilot(self) -> None:
        return None
