"""Estimates theta from log-likelihoods at a few of its values, with no rows.

They are interpolated in t = log(1 + alpha m), with alpha = 1 / theta and m the mean count. That is
regular where the counts are Poisson, and like log alpha where they are far from it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from pilotglm.estimation.approximations.expansion import ThetaFit
from pilotglm.estimation.approximations.theta_surface import POISSON, family_at
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.step import NewtonStep
from pilotglm.estimation.starts.site_fits import fits_of
from pilotglm_common.kernel.thetas import CONSTANT, DEVIANCE, SCORE
from pilotglm_common.messages import THETAS
from pilotglm_common.numerics.arrays import Floats

_NODES = 5
_FIRST_SPACING = 0.1  # of t, since shards that differ add to the spread that each finds alone


class ThetaSteps:
    """Where theta is given, or the family has none, it asks for nothing and changes nothing."""

    def __init__(self, setup: Setup) -> None:
        self.family, census = setup.model.family, setup.pooled.census
        self.nodes: tuple[float, ...] = ()  # the thetas for the next round
        self.found: ThetaFit | None = None
        if setup.options.estimates_theta:
            self._mean = census.response_total(None) / census.weight
            own = (x.likelihoods for s in setup.pooled.shards for x in fits_of(s, setup.design))
            values = sum((each for each in own if len(each)), np.zeros(len(THETAS)))
            near = np.argsort(np.abs(np.arange(len(THETAS)) - values.argmax()), kind="stable")
            at = self._at(THETAS)[near[:_NODES]]
            t, unit = _peak(_through(at, values[near[:_NODES]]), at)
            self._ask(t, max(min(2 * unit, t / 2 + census.weight**-0.5), _FIRST_SPACING * t))

    def carry(self, steps: Sequence[NewtonStep | None]) -> list[NewtonStep | None]:
        """The model's and the nulls', at the theta that the model's gives."""
        if not self.nodes or (full := steps[0]) is None or full.factor is None:
            return list(steps)
        at, sums = self._at(full.expansion.thetas), full.sums.at_thetas
        plain, scores = (
            sums[:, CONSTANT] - sums[:, DEVIANCE] / 2,
            full.space.vector(sums[:, SCORE].T),
        )
        profile = plain + np.einsum("ij,ij->j", scores, full.factor.solve(scores)) / 2
        t, _ = _peak(_through(at, profile), at)
        carried = [each and self._carried(each, t) for each in steps]
        assert carried[0] is not None
        _, unit = _peak(_through(at, plain + sums[:, SCORE] @ carried[0].newton), at, t)

        # The farthest node, left out, shows what the interpolation and its slope may be off by.
        near = np.argsort(np.abs(at - t))[:-1]
        other, other_unit = _peak(_through(at[near], profile[near]), at)
        error = math.hypot((other - t) / unit, carried[0].length ** 2 * unit / 2)
        error = error if at.min() < t < at.max() or not t else math.inf
        rough = abs(other_unit / _peak(_through(at, profile), at)[1] - 1) * (t > 0)
        rough *= min(float(np.ptp(at)) / max(t, unit), 1) / 4
        rough += min(carried[0].change.typical, carried[0].length * unit) * (t > 0)
        constant = float(_through(at, sums[:, CONSTANT])(t) + sums[0, CONSTANT])
        alpha, slope = math.expm1(t) / self._mean, math.exp(t) / self._mean
        self.found = ThetaFit(alpha, unit * slope, error, rough, constant)
        spacing = max(min(unit, np.ptp(at)) / 10, abs(t - at[0]) * min(error, 1))
        self._ask(t, spacing if error < math.inf else float(np.ptp(at)))
        return carried

    def _carried(self, step: NewtonStep, t: float) -> NewtonStep:
        at, sums = self._at(step.expansion.thetas), step.sums
        shares = np.array([math.prod((t - b) / (a - b) for b in at if b != a) for a in at])
        found = sums.at_thetas[0] + shares @ (sums.at_thetas - sums.at_thetas[0])
        total = replace(sums, deviance=float(found[DEVIANCE]), score=found[SCORE])
        return replace(step, expansion=replace(step.expansion, total=total), carried=abs(t - at[0]))

    def _ask(self, t: float, spacing: float) -> None:
        """That first, and its neighbours. Zero stands in for those below it."""
        at = t + spacing * np.array([0, 1, -1, 2.5, -2.5])
        if at.min() < 0:
            at = t + spacing * np.array([0, 1, 2.5, 5, 8])
            at[-1 if t > spacing / 1000 else 0] = 0
        alphas = np.maximum(np.expm1(at) / self._mean, POISSON)
        self.family, self.nodes = family_at(self.family, alphas[0]), tuple((1 / alphas).tolist())

    def _at(self, thetas: Sequence[float]) -> Floats:
        found = np.log1p(self._mean / np.array(thetas))
        return np.where(np.array(thetas) * POISSON > 0.5, 0.0, found)


def _through(at: Floats, values: Floats) -> Polynomial:
    """Less the first value."""
    return Polynomial.fit(at, np.nan_to_num(values - values[0]), len(at) - 1)


def _peak(curve: Polynomial, at: Floats, given: float | None = None) -> tuple[float, float]:
    """Its highest point between the nodes, unless one is `given`; and the standard error there."""
    roots = curve.deriv().roots()
    trials = np.append(np.clip(roots.real, at.min(), at.max()), [at.min(), at.max()])
    t = float(trials[np.argmax(curve(trials))]) if given is None else given
    bend = float(curve.deriv(2)(t))
    return t, (-bend) ** -0.5 if bend < 0 else float(np.ptp(at))
