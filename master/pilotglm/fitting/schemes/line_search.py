"""Each submodel's way from its start. Where a step is in doubt, a round tries several lengths."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.cluster_buckets import are_levels, groupings_for
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.separation import can_separate, one_sided_cells
from pilotglm.estimation.solvers.step import Earlier, Ground, NewtonStep
from pilotglm.estimation.starts.site_fits import SiteFits
from pilotglm.fitting.schemes.theta_nodes import ThetaSteps
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import DerivativeRequest, Point
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky

_SPENT = 45.0  # a row has e to the minus this of its information left, which is below rounding
_SAFE = 0.3  # a relative change in the information, up to which the whole step alone is tried
_SHORTER, _LONGER, _TO_LEVEL = (1, 0.5, 0.125), (3, _SPENT), (0.03, 0.25, 1)
_NEAR_BOUND = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.125, 0.06)  # where the information shows no bound
_LONGEST_MOVE = 4.0  # of a typical row, beyond the size of its linear predictor
_CLEAR_PIVOT = 1e-9


class Track:
    def __init__(self, setup: Setup, submodel: Submodel, fits: SiteFits) -> None:
        self._setup, self.submodel, self._fits = setup, submodel, fits
        self.start, self._level = fits.start(submodel), fits.level(submodel)
        self.start = self.start + _beyond_cells(setup, submodel, self._level)
        self.aliased = Directions.none(setup.design.size)  # in the whole design
        self.first: NewtonStep | None = None
        self.best: NewtonStep | None = None  # None while no point has given every row a valid mean
        self.rounds, self._reach = 0, 1.0
        self.is_blocked = False  # whether the last whole step crossed the link's bound

    def points(self, anew: bool) -> list[Point]:
        """With `anew`, the sums of earlier rounds cannot be compared with this one's."""
        setup, terms, family = self._setup, self.submodel.terms, self._setup.model.family
        wanted, groupings = Wanted.without_rows(family), tuple[Grouping, ...]()
        if self.submodel is not setup.submodels[0]:
            return [Point(terms, each, wanted) for each in self._trials(anew)]
        wanted |= Wanted.MEAT if setup.options.robust else Wanted.NONE
        if family.has_dispersion and not family.is_quadratic:
            wanted |= Wanted.PEARSON_SLOPE
        if are_levels(setup.model, setup.design, setup.pooled.census):
            wanted |= Wanted.SCORED
        else:  # a cluster's own information would tell too much of its few rows
            own = groupings_for(setup.pooled.census, Layout(setup.design).slots, to_be_exact=True)
            groupings = tuple(each._replace(curved=False) for each in own)
        first, *others = self._trials(anew)
        gram = Wanted.GRAM if self._fits.may_be_aliased and not self.rounds else Wanted.NONE
        return [
            Point(terms, first, wanted | gram, groupings=groupings),
            *(Point(terms, each, wanted) for each in others),
        ]

    def find_aliased(self, sums: Sums) -> None:
        """From the model's. One far-out row can swamp X'X, and yet weigh nothing in the fit."""
        space = self.submodel.in_whole
        factor = cholesky(space.matrix(sums.expected), (0,))
        if factor is None or factor.smallest_pivot < _CLEAR_PIVOT:
            found = dependence(space.matrix(sums.gram))
            self.aliased = found.renumbered(space.free, space.direction)

    def update(self, expansions: Sequence[Expansion], family: Family, anew: bool) -> None:
        self.rounds += 1
        lowest = min(each.total.deviance for each in expansions)
        # What a step gains may be lost in the rounding of the deviance.
        rounding = 1e-13 * (abs(lowest) + self._setup.pooled.census.weight)
        earlier = self.best
        if earlier is not None:
            crossed = bool(expansions[0].total.outside)
            self.is_blocked = crossed or (self.is_blocked and self._reach < 1)
        if not math.isfinite(lowest) or (
            earlier and not anew and lowest > earlier.sums.deviance + rounding
        ):
            self._reach *= _SHORTER[-1] ** 1.5
            return
        near = [each for each in expansions if each.total.deviance <= lowest + rounding]
        chosen = near[-1] if earlier and self._may_run_off(earlier) else near[0]
        if earlier and earlier.length:
            went = chosen.point - earlier.point
            share = math.sqrt(abs(went @ earlier.sums.expected @ went)) / earlier.length
            self._reach = min(max(4 * share, self._reach * _SHORTER[-1]), 1)
        self.best = NewtonStep(self._ground(family), chosen, self._way_to(chosen.point, earlier))
        self.first = self.first or self.best

    def _trials(self, anew: bool) -> list[Floats]:
        best, family = self.best, self._setup.model.family
        to_level = [self.start + share * (self._level - self.start) for share in _TO_LEVEL]
        if best is None:
            # No sum over the shards' own fits can tell whether a point is within a link's bound.
            is_risky = self.rounds or family.is_bounded
            return [
                self.start,
                *(to_level if is_risky and (self.start != self._level).any() else ()),
            ]
        step = best.estimate - best.point
        if max(best.change) < _SAFE and self._reach == 1:
            return [best.estimate]
        move, size = (
            math.sqrt(abs(x @ self._pooled_times(x)) / (self._fits.weight or 1))
            for x in (step, best.point)
        )
        reach = self._reach
        if not family.link.is_power and move:
            reach = min(reach, (_LONGEST_MOVE + size) / move)
        shares = [
            *(_NEAR_BOUND if family.is_bounded else _SHORTER),
            *_LONGER * self._may_run_off(best),
            *[0] * anew,
        ]
        found = [best.point + reach * share * step for share in shares]
        census = self._setup.pooled.census
        if self._may_run_off(best) and best.sums.deviance < census.weight / census.rows:
            # No row is on the wrong side, so the point itself separates them all.
            found += [best.point + x * (best.point - self.submodel.space.origin) for x in (9, 999)]
        if best.is_stuck or (self.rounds == 1 and max(best.change) > 1):
            found += [best.point + share * (self._level - best.point) for share in _TO_LEVEL[1:]]
        return found

    def _may_run_off(self, step: NewtonStep) -> bool:
        return can_separate(self._setup.model.family) and step.change.unseen >= _SAFE

    def _pooled_times(self, vector: Floats) -> Floats:
        return (self._fits.information @ self.submodel.embed(vector))[self.submodel.columns]

    def _way_to(self, point: Floats, last: NewtonStep | None) -> Earlier:
        if last is None:
            embed, columns = self.submodel.embed, self.submodel.columns
            travelled = self._fits.travelled(embed(point))
            return Earlier(
                self._pooled_times,
                lambda x: travelled(embed(x)),
                lambda x: (self._fits.observed @ embed(x))[columns],
            )
        matrix = last.sums.expected
        went = matrix @ (point - last.point)
        return Earlier(
            lambda x: matrix @ x,
            lambda x: float((x @ went) ** 2 / (x @ matrix @ x)),
            lambda x: last.sums.observed @ x,
        )

    def _ground(self, family: Family) -> Ground:
        columns, fits = self.submodel.columns, self._fits
        aliased = np.searchsorted(columns, self.aliased.columns)
        sizes = fits.information.diagonal()[columns], fits.weight or 1.0
        return Ground(self.submodel, family, self._setup.pooled.census, aliased, *sizes)


def advance(setup: Setup, tracks: Sequence[Track], theta: ThetaSteps) -> None:
    """One round. Under an estimated theta it is for every track, and the first is the model's."""
    anew = bool(theta.nodes)
    asked = [track.points(anew) for track in tracks]
    points = tuple(point for own in asked for point in own)
    model = replace(setup.model, family=theta.family)
    total = setup.summed(DerivativeRequest(model, setup.design, points, thetas=theta.nodes))
    request = total.request
    expansions = [
        Expansion(
            point.coefficients,
            sums,
            residuals,
            thetas=request.thetas,
            clusters=tuple(zip(point.groupings, total.clusters, strict=False)),
        )
        for point, sums, residuals in zip(
            request.points, request.unpack(total.packed), total.residuals.T, strict=True
        )
    ]
    if len(expansions[0].total.gram):
        for track in tracks:
            track.find_aliased(expansions[0].total)
    for track, own in zip(tracks, asked, strict=True):
        track.update(expansions[: len(own)], request.model.family, anew)
        del expansions[: len(own)]
    for track, step in zip(tracks, theta.carry([track.best for track in tracks]), strict=True):
        track.best = step


def _beyond_cells(setup: Setup, submodel: Submodel, level: Floats) -> Floats:
    """A move that leaves nothing of the cells that the census shows to be separated."""
    family, design = setup.model.family, submodel.design
    users, fixed = np.zeros(design.size), submodel.hypothesis.fixed
    far = _SPENT / (2 - min(family.variance_power, 1.9))
    if family.link.is_power:
        far = -1e6 * float(np.abs(level).max(initial=0))
    for cell in one_sided_cells(family, design, setup.pooled.census) if design.terms else ():
        own = {column: value for column, value in cell.indicator.items() if value}
        if not any(submodel.columns[column] in fixed for column in own):
            users[list(own)] += (far if cell.edge else -far) * np.array(list(own.values()))
    return Centring.of(design).inverse().coefficients(users)
