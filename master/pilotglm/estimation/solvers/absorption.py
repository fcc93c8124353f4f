"""Takes the absorbed effects out of one point's sums, and leaves an expansion in the slopes.

With A the information among the levels and B that between them and the slopes, the effects take
their step, and from there fall by A^-1 B times any move of the slopes. The sums give the quadratic
along those ways, and a sample of rows gives the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.within_rows import Moved, WithinRows, dense_columns, with_columns
from pilotglm.estimation.solvers.level_sums import LevelSums
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.cluster_keys import groupings
from pilotglm_common.numerics.arrays import Floats, Indices

_ROUNDING = 1e-11  # of a column's information, before its levels' means are taken off


class _Foreseen(NamedTuple):
    """What the levels' curves foresee of the step's remainders needs no sample, as its total is
    known. The score and the deviance are that total less the sample's estimate of it."""

    score: Floats | float
    deviance: float
    lost: Floats  # of the score of each of the first factor's levels, over its information
    moved: Moved


class Absorption:
    """Matrices here have a last row and column for the effects' step, of which all is taken."""

    def __init__(self, sums: LevelSums) -> None:
        setup, raw, (terms, point, effects, means) = sums.setup, sums.raw, sums.solved
        self._sums, self._design = sums, setup.design.subset(terms)
        self._columns, sample = setup.design.columns(terms), raw.second or setup.pilot
        levels = sums.groups.levels_of(sample)
        columns = dense_columns(setup.rows_of(sample, self._design, raw.family))
        columns -= sum(means[each].T for each in levels)
        offsets = effects + means @ point
        offset, step = (np.asarray(sum(x[each] for each in levels)) for x in (offsets, sums.step))
        named = dict(zip(self._columns.tolist(), columns, strict=True))
        self._within = with_columns(sample, self._design, named, offset)
        before = with_columns(sample, self._design, {**named, -1: step}, offset - step)
        rows = WithinRows(
            raw.family, before, np.append(self._columns, -1), setup.census, setup.pool
        )
        total, linear = _along_ways(sums)
        start = Point((), np.append(point, 0), raw.request.wanted)
        self._surrogate = Surrogate(rows, Expansion(start, raw.family, total, raw.shard_residuals))
        self._foreseen = _foreseen(sums, self._surrogate, levels, step, linear)

    def expansion(self, asked: Point) -> Expansion:
        """At that point, which under least squares may have only some of the terms."""
        setup, raw, foreseen = self._sums.setup, self._sums.raw, self._foreseen
        columns = setup.design.columns(asked.terms)
        kept, point = np.searchsorted(self._columns, columns), np.eye(len(self._columns) + 1)[-1]
        point[kept] = asked.coefficients
        sums = self._surrogate.sums(point, with_meat=Wanted.MEAT in asked.wanted)

        def among(matrix: Floats) -> Floats:
            return matrix[np.ix_(kept, kept)] if len(matrix) else matrix

        observed = among(np.asarray(sums.observed))
        expected = observed if sums.expected is sums.observed else among(np.asarray(sums.expected))
        total = replace(
            sums,
            deviance=sums.deviance + foreseen.deviance,
            score=(sums.score + foreseen.score)[kept],
            observed=observed,
            expected=expected,
            meat=among(np.asarray(sums.meat)),
            gram=among(self._gram()),
            residual=raw.total.residual,
        )
        moved = foreseen.moved, asked.coefficients
        rows = WithinRows(raw.family, self._within, columns, setup.census, setup.pool, *moved)
        clusters = self._clusters() if asked.groupings else ()
        own = replace(asked, influence=None, claims=None)
        found = replace(raw, request=own, total=total, cluster_sums=clusters, rows=rows, cells=None)
        return replace(found, summed_deviance=raw.total.deviance)

    def _gram(self) -> Floats:
        """The information less its rounding, by which aliasing is decided."""
        noise = _ROUNDING * self._sums.matrix(Wanted.EXPECTED).corner.diagonal()
        own = np.asarray(self._surrogate.total.expected)[:-1, :-1]
        is_kept = own.diagonal() > 2 * noise
        return np.asarray((own - np.diag(noise)) * np.outer(is_kept, is_kept))

    def _clusters(self) -> tuple[ClusterSums, ...]:
        """Each cluster's score along the ways, after the effects' step."""
        raw, groups, layout = self._sums.raw, self._sums.groups, Layout(self._design)
        assert raw.cells is not None
        factors, lines = len(groups.labels), raw.cells.sums[-layout.slots - 1 :]
        levels = [x + span.start for x, span in zip(raw.cells.keys, groups.spans, strict=False)]
        step = sum(self._sums.step[each] for each in levels) + self._foreseen.lost[levels[0]]
        scores, found = lines[0] - lines[1] * step, []  # the first slot is the intercept's
        keys = groupings(raw.cells.keys[factors:])
        for (grouping, known), own in zip(raw.clusters, keys, strict=True):
            _, places, signs = grouping.places(own)
            sums = known.sums[:, layout.slot_of]
            for j, (slot, means) in enumerate(
                zip(layout.slot_of, self._sums.weighted_means.T, strict=True)
            ):
                lost = lines[1 + slot] * step + scores * sum(means[each] for each in levels)
                sums[:, j] -= np.bincount(places, lost * signs)
            found.append(ClusterSums(known.keys, sums))
        return tuple(found)


def _along_ways(sums: LevelSums) -> tuple[Sums, Floats]:
    """The sums before the step; and what it takes of each level's score, by their quadratic."""

    def along(kind: Wanted, means: Floats) -> tuple[Floats, Floats]:
        matrix, ways = sums.matrix(kind), np.column_stack([-means, sums.step])
        side = np.column_stack([matrix.side, 0 * sums.step])
        products = side + sums.systems[kind] @ ways
        found = np.pad(matrix.corner, (0, 1)) + ways.T @ products + side.T @ ways
        return (found + found.T) / 2, products[:, -1]

    total, means = sums.raw.total, sums.solved.means
    observed, linear = along(Wanted.OBSERVED, means)
    expected, meat = (
        along(kind, sums.weighted_means)[0] if kind in sums.systems else otherwise
        for kind, otherwise in ((Wanted.EXPECTED, observed), (Wanted.MEAT, total.meat))
    )
    score = np.append(total.score[: means.shape[1]] - sums.scores @ means, sums.scores @ sums.step)
    return replace(total, score=score, observed=observed, expected=expected, meat=meat), linear


def _foreseen(
    sums: LevelSums, surrogate: Surrogate, levels: list[Indices], moves: Floats, linear: Floats
) -> _Foreseen:
    """The sampled rows have those `levels`, and so make those `moves`."""
    own, first, system = surrogate.before, sums.groups.spans[0], sums.systems[Wanted.OBSERVED]
    variances = system.inverse_diagonal(sums.groups.is_separated)
    if sums.setup.family.is_quadratic:
        return _Foreseen(
            0.0,
            0.0,
            np.zeros(first.stop),
            Moved(own, own, levels, variances, 0 * linear, own.score),
        )
    losses = sums.cells_by_level().at(sums.step)
    bent, drops, _ = sums.curve.among(levels[0]).at(moves)
    deviance = 2 * losses.total - sums.step @ linear - own.observed @ (2 * bent - moves**2)
    # For the slopes, the total is known only of each level's mean: their columns sum to zero in it.
    totals = (losses.scores - linear)[first]
    lost = np.nan_to_num(totals / system.diagonal[first])
    by_row, by_level = own.observed * (drops - moves), own.observed * lost[levels[0]]
    score = surrogate.rows.project(by_level)
    score[0] = by_row.sum() - totals.sum()
    before = own._replace(score=own.score - (by_level if len(sums.solved.point) > 1 else by_row))
    moved = Moved(before, own, levels, variances, sums.scores - losses.scores, own.score - by_row)
    return _Foreseen(score, float(deviance), lost, moved)
