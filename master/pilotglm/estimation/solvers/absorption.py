"""Takes the absorbed effects out of one point's sums, and leaves an expansion in the slopes.

With A the information among the levels and B that between them and the slopes, the effects take
Newton's step, and from there fall by A^-1 B times any move of the slopes. The sums give the
quadratic along those ways, and a sample of rows gives the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.sample import Sample
from pilotglm.estimation.samples.within_rows import Moved, WithinRows, dense_columns, with_columns
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.level_system import LevelSystem
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.cluster_keys import groupings
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Bordered

_LONGEST = 3.0  # step of an effect, in the link's own units
_CALM, _HASTE = 0.01, 4  # a typical step, below which those that go on are made so much longer
_ROUNDING = 1e-11  # of a column's information, before its levels' means are taken off


class Solved(NamedTuple):
    """The effects that suit some coefficients, and how they follow others."""

    terms: tuple[int, ...]
    point: Floats
    effects: Floats
    means: Floats  # levels x coefficients, with zero for the intercept
    step: Floats  # that led to these effects

    def at(self, point: Floats) -> Floats:
        return np.asarray(self.effects - self.means @ (point - self.point))


class Absorption:
    """Matrices here have a last row and column for the effects' step, of which all is taken."""

    def __init__(
        self,
        setup: Setup,
        terms: tuple[int, ...],
        raw: Expansion,
        growth: Floats,
        known: Solved | None,
    ) -> None:
        """`raw` is at a point of those terms and then the effects. `growth` is that of the first
        factor's information, as a share of it."""
        assert setup.elimination is not None
        self._setup, self._groups, self._raw = setup, setup.elimination, raw
        self._columns, self._design = setup.design.columns(terms), setup.design.subset(terms)
        size, sums = len(self._columns), raw.total
        point, effects = np.split(raw.request.coefficients, [size])
        self._systems = {x: self._system(x) for x in Wanted(raw.request.wanted)}
        # Newton's own step needs the observed information, which a few links can make negative.
        own = self._lines(Wanted.OBSERVED)
        is_observed = own is None or bool(own.min() >= 0)
        is_observed &= bool(sums.observed.diagonal()[size:].min() >= 0)
        kind = Wanted.OBSERVED if is_observed else Wanted.EXPECTED
        solved = self._solution(kind, sums.score[size:], known)
        self._means, self._step = solved[:, :-1], solved[:, -1]
        # For each level: what the quadratic misses of its score and deviance, over its information.
        self._missed = np.zeros((2, len(effects)))
        if not setup.family.is_quadratic:
            self._bend(growth, known)
        self.solved = Solved(terms, point, effects + self._step, self._means, self._step)
        self._weighted_means = self._means  # as the sandwich's bread has them
        if Wanted.EXPECTED in self._systems and is_observed:
            self._weighted_means = self._solution(Wanted.EXPECTED, 0 * self._step, self.solved)[
                :, :-1
            ]
        self._rows(raw.second or setup.pilot)

    def expansion(self, asked: Point) -> Expansion:
        """At that point, which under least squares may have only some of the terms."""
        setup, raw, columns = self._setup, self._raw, self._setup.design.columns(asked.terms)
        kept, point = np.searchsorted(self._columns, columns), np.eye(len(self._columns) + 1)[-1]
        point[kept] = asked.coefficients
        sums = self._surrogate.sums(point, with_meat=Wanted.MEAT in asked.wanted)

        score, deviance = self._known_remainders

        def among(matrix: Floats) -> Floats:
            return matrix[np.ix_(kept, kept)] if len(matrix) else matrix

        observed = among(np.asarray(sums.observed))
        expected = observed if sums.expected is sums.observed else among(np.asarray(sums.expected))
        total = replace(
            sums,
            deviance=sums.deviance + deviance,
            score=(sums.score + score)[kept],
            observed=observed,
            expected=expected,
            meat=among(np.asarray(sums.meat)),
            gram=among(self._gram),
            residual=raw.total.residual,
        )
        moved = self._moved, asked.coefficients
        rows = WithinRows(raw.family, self._within, columns, setup.census, setup.pool, *moved)
        clusters = self._clusters() if asked.groupings else ()
        own = replace(asked, influence=None, claims=None)
        found = replace(raw, request=own, total=total, cluster_sums=clusters, rows=rows, cells=None)
        return replace(found, summed_deviance=raw.total.deviance)

    def _matrix(self, kind: Wanted) -> Bordered:
        sums = self._raw.total
        found = {Wanted.OBSERVED: sums.observed, Wanted.EXPECTED: sums.expected}.get(
            kind, sums.meat
        )
        assert isinstance(found, Bordered)
        return found

    def _lines(self, kind: Wanted) -> Floats | None:
        """The cells' weights in that matrix, if there are several factors."""
        if (cells := self._raw.cells) is None or len(self._groups.labels) < 2:
            return None
        return np.asarray(cells.sums[list(Wanted(self._raw.request.wanted)).index(kind)])

    def _system(self, kind: Wanted) -> LevelSystem:
        codes = self._raw.cells.keys if self._raw.cells else ()
        return LevelSystem(self._groups.spans, self._matrix(kind).own, codes, self._lines(kind))

    def _solution(self, kind: Wanted, score: Floats, known: Solved | None) -> Floats:
        """The levels' means of each column, and then their step."""
        columns = np.column_stack([self._matrix(kind).side, score])
        columns[:, 0] = 0
        start = known and np.column_stack([known.means, 0 * score])
        return self._systems[kind].solve(columns, self._groups.is_separated, start)

    def _bend(self, growth: Floats, known: Solved | None) -> None:
        """A level's information grows about exponentially along its step, and exactly so under a
        log link. Newton's step would move its rows by their score over that information."""
        first, step, system = self._groups.spans[0], self._step, self._systems[Wanted.OBSERVED]
        inverse, later = system.inverse_diagonal(self._groups.is_separated), slice(first.stop, None)
        if len(step[later]):
            typical, changes = np.median(growth) * self._setup.family.is_log_linear, 0 * step
            own = _bent(step[later], np.array([typical]))[0]
            # Levels that several factors separate together would run off by only one a round.
            if (
                known is not None
                and np.average(step**2, weights=np.abs(system.diagonal)) < _CALM**2
            ):
                own[(np.abs(own) > 0.2) & (own * known.step[later] > 0.1 * own**2)] *= _HASTE
            changes[later] = own - step[later]
            changes[first] = -(inverse * (system @ changes[:, None])[:, 0])[first]
            step += changes
        newton = (self._raw.total.score[len(self._columns) :] * inverse)[first]
        move, self._missed[0, first], self._missed[1, first] = _bent(newton, growth)
        step[first] += move - newton

    def _along(self, kind: Wanted, means: Floats) -> tuple[Floats, Floats]:
        """That matrix along the ways; and its products with each level's own column."""
        matrix, ways = self._matrix(kind), np.column_stack([-means, self._step])
        side = np.column_stack([matrix.side, 0 * self._step])
        products = side + self._systems[kind] @ ways
        found = np.pad(matrix.corner, (0, 1)) + ways.T @ products + side.T @ ways
        return (found + found.T) / 2, products

    def _total(self) -> tuple[Sums, Floats]:
        """Before the step; and the levels' scores after it, by the quadratic."""
        sums, size = self._raw.total, len(self._columns)
        observed, products = self._along(Wanted.OBSERVED, self._means)
        expected, meat = (
            self._along(kind, self._weighted_means)[0] if kind in self._systems else otherwise
            for kind, otherwise in ((Wanted.EXPECTED, observed), (Wanted.MEAT, sums.meat))
        )
        own, of_levels = np.split(sums.score, [size])
        score = np.append(own - of_levels @ self._means, of_levels @ self._step)
        noise = _ROUNDING * self._matrix(Wanted.EXPECTED).corner.diagonal()
        is_kept = expected.diagonal()[:size] > 2 * noise
        self._gram = (np.asarray(expected)[:size, :size] - np.diag(noise)) * np.outer(
            is_kept, is_kept
        )
        found = replace(sums, score=score, observed=observed, expected=expected, meat=meat)
        return found, of_levels - products[:, -1]

    def _rows(self, sample: Sample) -> None:
        setup, raw, (_, point, effects, means, _) = self._setup, self._raw, self.solved
        levels = self._groups.levels_of(sample)
        columns = dense_columns(setup.rows_of(sample, self._design, raw.family))
        columns -= sum(means[each].T for each in levels)
        offsets = effects + means @ point
        offset, step = (np.asarray(sum(x[each] for each in levels)) for x in (offsets, self._step))
        named = dict(zip(self._columns.tolist(), columns, strict=True))
        self._within = with_columns(sample, self._design, named, offset)
        before = with_columns(sample, self._design, {**named, -1: step}, offset - step)
        rows = WithinRows(
            raw.family, before, np.append(self._columns, -1), setup.census, setup.pool
        )
        total, scores = self._total()
        start = Point((), np.append(point, 0), raw.request.wanted)
        self._surrogate = Surrogate(rows, Expansion(start, raw.family, total, raw.shard_residuals))
        variances = self._systems[Wanted.OBSERVED].inverse_diagonal(self._groups.is_separated)
        # What a level's rows share of their remainders needs no sample, as its total is known.
        own, information = self._surrogate.before, self._matrix(Wanted.OBSERVED).own
        lost, bent = (own.observed * each[levels[0]] for each in self._missed)
        totals, score = self._missed @ information, rows.project(lost)
        score[0] -= totals[0]
        self._known_remainders = score, float(totals[1] - bent.sum())
        scores -= information * self._missed[0]
        self._moved = Moved(own._replace(score=own.score - lost), own, levels, variances, scores)

    def _clusters(self) -> tuple[ClusterSums, ...]:
        """Each cluster's score along the ways, after the effects' step."""
        raw, groups, layout = self._raw, self._groups, Layout(self._design)
        assert raw.cells is not None
        factors, lines = len(groups.labels), raw.cells.sums[-layout.slots - 1 :]
        levels = [x + span.start for x, span in zip(raw.cells.keys, groups.spans, strict=False)]
        step = sum(self._step[each] for each in levels) + self._missed[0, levels[0]]
        scores, found = lines[0] - lines[1] * step, []  # the first slot is the intercept's
        keys = groupings(raw.cells.keys[factors:])
        for (grouping, known), own in zip(raw.clusters, keys, strict=True):
            _, places, signs = grouping.places(own)
            sums = known.sums[:, layout.slot_of]
            for j, (slot, means) in enumerate(
                zip(layout.slot_of, self._weighted_means.T, strict=True)
            ):
                lost = lines[1 + slot] * step + scores * sum(means[each] for each in levels)
                sums[:, j] -= np.bincount(places, lost * signs)
            found.append(ClusterSums(known.keys, sums))
        return tuple(found)


def _bent(newton: Floats, growth: Floats) -> tuple[Floats, Floats, Floats]:
    """The move that Newton's stands for, and what a quadratic misses of its score and deviance."""
    rate = np.where(np.abs(growth) < 1e-3, 1e-3, growth)
    move = (np.log1p(np.maximum(rate * newton, -1)) / rate).clip(-_LONGEST, _LONGEST)
    lost = np.expm1(rate * move) / rate - move
    return move, lost, 2 * lost / rate - move**2
