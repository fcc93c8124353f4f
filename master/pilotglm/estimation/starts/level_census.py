"""Starts every level of a factor from round 1's sums, since no sample has rows of them all.

The sums give each level's mean response, and the means of its numbers. Its rows' linear predictors
are taken to vary about their mean as the pilot's do about theirs.
"""

from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import Sample
from pilotglm.estimation.samples.within_rows import dense_columns, with_columns
from pilotglm.estimation.setup.setup import Setup
from pilotglm.formula.edges import edges_of
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.working_sums import LOG_RESPONSE, added, working_rows, working_sums
from pilotglm_common.model.factors import positions
from pilotglm_common.model.frame import OFFSET, RESPONSE, Frame
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import cholesky

_RUN_OFF = 36.0  # a separated level's linear predictor, at which its rows weigh nothing
_STEPS, _SETTLED, _NUDGE = 30, 1e-4, 1e-3
_TURNS, _SETTLED_ON_PILOT = 8, 0.5  # the last in its own standard errors


class Spread(NamedTuple):
    """Some of the first factor's levels at given slopes. Three rows stand for each one's own."""

    census: "LevelCensus"
    levels: Indices | slice
    eta: Floats  # without the level's effect
    weights: Floats

    def at(self, effects: Floats) -> tuple[float, Floats, Floats]:
        """The deviance, and each level's score and information."""
        y = np.tile(self.census.responses[self.levels], len(self.eta))
        terms = row_terms(self.census.family, (self.eta + effects).ravel(), y, self.weights.ravel())
        score, information = (x.reshape(self.eta.shape).sum(axis=0) for x in terms[3:5])
        return terms.deviance, score, information

    def growth(self, effects: Floats) -> Floats:
        """The rate at which each level's information changes with its effect, as a share of it."""
        above, below = (self.at(effects + x)[2] for x in (_NUDGE, -_NUDGE))
        return np.nan_to_num((above - below) / (above + below) / _NUDGE).clip(-2, 2)

    def modes(self, precision: float = 0.0) -> Floats:
        """Under a normal prior of that precision. Without one, a separated level has run off."""
        family, y = self.census.family, self.census.responses[self.levels]
        centres = (self.eta * self.weights).sum(axis=0) / self.weights.sum(axis=0)
        own = np.zeros(len(y)) if precision else family.link.eta(y) - centres
        is_finite = np.isfinite(own)
        effects = np.where(is_finite, own, np.where(own > 0, _RUN_OFF, -_RUN_OFF) - centres)
        for _ in range(_STEPS):
            _, score, information = self.at(effects)
            step = (score - precision * effects) / (np.abs(information) + precision + 1e-300)
            step = np.where(is_finite, step if family.is_quadratic else step.clip(-1, 1), 0)
            effects += step
            if not np.abs(step).max() > _SETTLED:
                break
        return effects


class LevelCensus:
    def __init__(self, setup: Setup) -> None:
        assert setup.elimination is not None
        self.setup, self.family, self._groups = setup, setup.family, setup.elimination
        self.rows = setup.rows_of(setup.pilot, setup.design, setup.family)
        frame, weights = working_rows(setup.family, setup.pilot.frame)
        self._weights = (1.0 if weights is None else weights) / setup.pilot.chances
        offset = frame.numbers(OFFSET) if OFFSET in frame.series else np.zeros(frame.rows)
        self._columns = np.vstack([dense_columns(self.rows), offset])  # the offset has a slope of 1
        self.levels = self._groups.levels_of(setup.pilot)
        self._from_sums(frame)
        self._weigh_later_factors(frame)

    def spread(self, slopes: Floats, levels: Indices | slice | None = None) -> Spread:
        slopes, first = np.append(slopes, 1), self._groups.spans[0]
        levels = first if levels is None else levels
        within = slopes @ self._columns - (self.means @ slopes)[self.levels[0]]
        later = np.where(self._groups.is_separated, 0, self._later_effects(slopes))
        within += sum(later[each] for each in self.levels[1:])
        free = 1 - 1 / self._groups.counts[first]
        variance = (
            self._weights @ np.square(within) / (self._weights @ free[self.levels[0]] + 1e-300)
        )
        nodes, shares = _quadrature(within, self._weights)
        eta = self.means[levels] @ slopes + np.outer(nodes, np.sqrt(variance * free[levels]))
        return Spread(self, levels, eta, np.outer(shares, self.sizes[levels]))

    def effects(self, slopes: Floats) -> Floats:
        """Of absorbed factors, at those slopes."""
        if self.family.is_quadratic and not self.is_known:
            return np.zeros(len(self.sizes))
        found = self._later_effects(np.append(slopes, 1))
        found[self._groups.spans[0]] = self.spread(slopes).modes()
        return found

    def within(self) -> Floats:
        """The pilot's columns, less the means of their levels. The intercept stays."""
        means = self.means[:, :-1] * self._shares[:, None]
        later = slice(self._groups.spans[0].stop, None)
        means[later] -= np.outer(self._shares[later], self._overall[:-1])
        found = self._columns[:-1] - sum(means[each].T for each in self.levels)
        found[0] = 1
        return np.asarray(found)

    def absorbed_pilot(self) -> Sample:
        """At slopes that fit the pilot, each with the effects that the census then gives."""
        setup, within, slopes = self.setup, self.within(), np.zeros(self.setup.design.size)
        for turn in range(_TURNS):
            effects = self.effects(slopes)
            offset = sum(effects[x] for x in self.levels) + slopes @ (self._columns[:-1] - within)
            found = with_columns(setup.pilot, setup.design, dict(enumerate(within)), offset)
            eta = slopes @ within + found.frame.numbers(OFFSET)
            terms = row_terms(self.family, eta, self.rows.y, self.rows.weights)
            factor = cholesky((within * terms.expected) @ within.T, (1e-6,))
            if factor is None or not self.is_known or turn + 1 == _TURNS:
                break
            step = factor.solve(score := within @ terms.score) * (np.arange(len(slopes)) > 0)
            scale = (
                self.family.dispersion(terms.pearson, setup.census.rows)
                * setup.census.rows
                / setup.pilot.rows
            )
            if not step @ score > _SETTLED_ON_PILOT**2 * scale * len(slopes):
                break
            typical = np.sqrt(np.average(np.square(step @ within), weights=terms.expected))
            slopes = slopes + step / (1 if self.family.is_quadratic else max(typical, 1))
        return found

    def _from_sums(self, frame: Frame) -> None:
        """Each level's weight, mean response and mean columns. A column that is no plain number
        has those of its regression on the plain numbers."""
        setup, groups, working = self.setup, self._groups, self.setup.working
        if len(
            rest := np.flatnonzero(~setup.pilot.of_shards([x.calibrated for x in setup.shards]))
        ):
            is_whole = bool((setup.pilot.chances[rest] == 1).all())
            own = working_sums(self.family, setup.pilot.frame.take(rest), 1.0) if is_whole else None
            working = added(working, own) if is_whole else None
        self.sizes, self._shares = (
            groups.counts * (setup.census.weight / setup.census.rows),
            np.ones(len(groups.counts)),
        )
        self._overall = self._columns @ self._weights / self._weights.sum()
        self.means = np.tile(self._overall, (len(self.sizes), 1))
        self.responses = self._counted_responses()
        self.is_known = working is not None and working.by_level.keys() >= {*groups.labels}
        if working is None or not self.is_known:
            return
        labels = [
            x for x in working.centres if x in frame.numeric and x not in (RESPONSE, LOG_RESPONSE)
        ]
        numbers = np.array(
            [np.ones(frame.rows), *(frame.numbers(x) - working.centres[x] for x in labels)]
        )
        factor = cholesky((weighted := numbers * self._weights) @ numbers.T, (1e-12, 1e-8))
        places = {label: j for j, label in enumerate(working.centres, 1)}
        for label, span in zip(groups.labels, groups.spans, strict=True):
            at, table = (
                positions(groups.whole.levels[label], working.levels[label]),
                working.by_level[label],
            )
            known = span.start + np.flatnonzero(at >= 0)
            table = table[at[at >= 0]]
            self.sizes[known], means = table[:, 0], table / table[:, :1]
            if factor is not None:
                self.means[known] = means[:, [0, *(places[x] for x in labels)]] @ factor.solve(
                    weighted @ self._columns.T
                )
            if RESPONSE in places:
                mean = means[:, places[RESPONSE]] + working.centres[RESPONSE]
                is_edge = np.isin(self.responses[known], self.family.edges)  # as the counts prove
                self.responses[known] = np.where(is_edge, self.responses[known], self._inside(mean))

    def _counted_responses(self) -> Floats:
        """From the census: a binomial's shares of events, an edge where every row is at it, and
        otherwise the mean of all rows."""
        setup, groups, found = self.setup, self._groups, []
        overall = setup.census.response_total(setup.design.event) / setup.census.weight
        for label in groups.labels:
            cells = setup.census.cells[(label,)]
            counts = cells.at([groups.whole.levels[label], cells.levels[-1]])
            edges = edges_of(self.family, setup.design, cells.levels[-1])
            own = (
                counts @ np.array([overall if x is None else x for x in edges]) / counts.sum(axis=1)
            )
            found.append(
                own
                if len(self.family.edges) == 2
                else np.where(np.isin(own, self.family.edges), own, overall)
            )
        return np.concatenate(found)

    def _inside(self, means: Floats) -> Floats:
        """The sums are about a centre, so a mean may have been rounded past an edge."""
        if self.family.is_quadratic:
            return means
        least = 1e-9 * np.abs(means).mean()
        return means.clip(least, 1 - 1e-9 if len(self.family.edges) == 2 else None)

    def _weigh_later_factors(self, frame: Frame) -> None:
        """The share of a later factor's own means that the earlier ones leave: 1 if their levels
        meet at random, and 0 if it is nested."""
        y = frame.numbers(RESPONSE) if RESPONSE in frame.numeric else self.rows.y
        left, first = y - self.responses[self.levels[0]], self._groups.spans[0]
        self._mean = np.average(self.responses[first], weights=self.sizes[first])
        for levels, span in zip(self.levels[1:], self._groups.spans[1:], strict=True):
            own = self.responses[levels] - self._mean
            share = np.nan_to_num((self._weights * own) @ left / (self._weights @ np.square(own)))
            self._shares[span] = share = np.clip(share, 0, 1)
            left = left - share * own

    def _later_effects(self, slopes: Floats) -> Floats:
        """Those of the first factor are zero."""
        found, later, link = (
            np.zeros(len(self.sizes)),
            slice(self._groups.spans[0].stop, None),
            self.family.link,
        )
        counts, y = self._groups.counts[later], self.responses[later]
        own = link.eta((counts * y + self._mean / 2) / (counts + 1 / 2)) - link.eta(
            np.array([self._mean])
        )
        own = self._shares[later] * (own - (self.means[later] - self._overall) @ slopes)
        found[later] = np.where(
            self._groups.is_separated[later], np.where(y > 0, _RUN_OFF, -_RUN_OFF), own
        )
        return found


def _quadrature(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Three standardised values and their shares, with the skewness and kurtosis of these."""
    gaps = values - np.average(values, weights=weights)
    squares = np.square(gaps)
    second, third, fourth = (
        np.average(x, weights=weights) for x in (squares, squares * gaps, squares**2)
    )
    skew = float(np.nan_to_num(third / second**1.5).clip(-3, 3))
    kurtosis = float(np.nan_to_num(fourth / second**2).clip(skew**2 + 1, skew**2 + 6))
    low, high = skew / 2 + np.array([-1, 1]) * np.sqrt(kurtosis - 0.75 * skew**2)
    ends = 1 / (low * (low - high)), 1 / (high * (high - low))
    return np.array([low, 0, high]), np.array([ends[0], max(1 - sum(ends), 0), ends[1]])
