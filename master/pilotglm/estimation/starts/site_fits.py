"""Starts where no rows may be sent, from the sums that each site made at a fit to its own rows.

Pooled, those sums are a rough log-likelihood of all rows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pilotglm.estimation.approximations.third_derivatives import ThirdDerivatives, constant_in
from pilotglm.estimation.setup.one_sided import one_sided_cells
from pilotglm.estimation.setup.pooling import ShardSummary
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.shapes import reshaped
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm.estimation.solvers.step import LastMove, SiteInformation
from pilotglm.estimation.starts.site_columns import own_columns, own_predictors
from pilotglm_common.errors import WorkerError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.messages import OwnFit
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.families import Family
from pilotglm_common.model.likelihoods.constants import constant_point, with_intercepts
from pilotglm_common.model.likelihoods.likelihood import INTERCEPT, Likelihood
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Bordered, Symmetric, plus_diagonal
from pilotglm_common.numerics.linalg import Cholesky, cholesky, made_positive

_RIDGE, _SUSPECT = 1e-10, 1e-6  # at unit diagonal; and a pivot that may be an aliased column's
_TURNS = 8
SPENT = 45.0  # a row has e to the minus this of its information left, which is below rounding


class _Site(NamedTuple):
    columns: sparse.csr_array
    point: Floats
    sums: Sums
    third: ThirdDerivatives


class _Pool:
    def __init__(self, family: Family, design: Design, fits: Sequence[OwnFit]) -> None:
        sites = (_site(family, design, each) for each in fits)
        self._sites, self._size = [each for each in sites if each is not None], design.size
        self.expected = self.observed = self._total(design, lambda sums: sums.expected)
        if not family.is_canonical:
            self.observed = self._total(design, lambda sums: sums.observed)
        self._is_concave = _factor(Subspace.whole(design.size), self.observed) is not None
        self.observed = self.observed if self._is_concave else self.expected
        self.weight, self.has_sites = sum(x.third.weight for x in self._sites), bool(self._sites)

    def maximum(self, space: Subspace, start: Floats | None = None) -> Floats:
        """First the quadratics'. Each turn then takes in their bends, while that settles.

        It stays at any `start` in the directions of which no site knows anything.
        """
        factor, last = _factor(space, self.observed), math.inf
        point = space.origin if start is None else space.point(start[space.free])
        if factor is None:
            return point
        for turn in range(_TURNS):
            score = space.vector(self._score(point, bent=turn > 0))
            step = factor.solve(score)
            if not step @ score < last:
                break
            point, last = point + space.direction(step), float(step @ score) if turn else math.inf
        return point

    def quadratic(self, point: Floats) -> Quadratic:
        """About that point, with the deviance that the sites reached on their own."""
        sums = replace(
            self._sites[0].sums,
            deviance=sum(site.sums.deviance for site in self._sites),
            pearson=sum(site.sums.pearson for site in self._sites),
            score=self._score(point, bent=False),
            observed=_firm(self.observed),
            expected=_firm(self.expected),
        )
        return Quadratic(point, sums, Subspace.whole(self._size))

    def nearest_to_constant(self, space: Subspace, eta: float) -> Floats:
        totals = sum((x.columns.T @ x.third.totals for x in self._sites), np.zeros(self._size))
        score, factor = eta * totals - self.expected @ space.origin, _factor(space, self.expected)
        return space.origin if factor is None else space.point(factor.solve(space.vector(score)))

    def travelled(self, point: Floats, direction: Floats) -> float:
        """The squared length, along a direction, of the moves from the sites' fits to the point."""
        total = 0.0
        for columns, own, sums, _ in self._sites:
            pull = sums.expected @ (move := columns @ direction)
            if (size := move @ pull) > 0:
                total += (pull @ (columns @ point - own)) ** 2 / size
        return total

    def _score(self, point: Floats, bent: bool) -> Floats:
        found = np.zeros(self._size)
        for columns, own, sums, third in self._sites:
            step = columns @ point - own
            curvature = sums.observed if self._is_concave else sums.expected
            found += columns.T @ (sums.score - curvature @ step - bent * third.bend(step))
        return found

    def _total(self, design: Design, pick: Callable[[Sums], Symmetric]) -> Symmetric:
        total = sparse.csr_array((design.size, design.size))
        for site in self._sites:
            total += site.columns.T @ _sparse(pick(site.sums)) @ site.columns
        if not design.large:
            return np.asarray(total.toarray())
        block = np.array(design.large)
        border = np.delete(np.arange(design.size), block)
        beside = total[:, border].toarray()
        return Bordered(border, block, beside[border], beside[block], total.diagonal()[block])


class SiteFits:
    """The sites' own fits, pooled to give a start for any submodel."""

    def __init__(self, setup: Setup) -> None:
        family, design, census = setup.family, setup.design, setup.census
        own = [fits for shard in setup.shards if (fits := fits_of(shard, design))]
        try:
            self._setup, self._model = setup, _Pool(family, design, [fits[0] for fits in own])
        except (LookupError, ValueError, TypeError):
            raise WorkerError(
                "A shard replied with a fit of another model. Have it answer round 1 again."
            ) from None
        factor = _factor(Subspace.whole(design.size), information := self._model.expected)
        is_clear = factor and factor.smallest_pivot > _SUSPECT and information.diagonal().all()
        self.may_be_aliased = not is_clear
        self._constants: Floats | None = None  # of several predictors
        if isinstance(family, Likelihood):
            alone = family.completed(Design((Term(),), outcomes=design.outcomes), [INTERCEPT])
            self._constants = constant_point(family, alone, census)
            is_known = family.response_kind == "levels" and (
                design.has_cuts or not setup.model.offsets
            )
            if not (is_known or family.has_risk_sets):
                pool = _Pool(family, alone, [fits[-1] for fits in own])
                self._constants = pool.maximum(Subspace.whole(alone.size), self._constants)
            return
        mean = np.array([census.response_total(design.event) / census.weight])
        self._constant = float(np.nan_to_num(family.link.eta(mean)[0], posinf=0, neginf=0))
        if setup.model.offsets:
            bare = _Pool(family, Design((Term(),)), [x[-1] for x in own if x[-1].design.size == 1])
            self._constant = float(bare.maximum(Subspace.whole(1))[0])

    @property
    def model(self) -> Submodel:
        """With any smoothing parameters and binding constraints that the sites' fits suggest."""
        return self._shaped[0]

    @cached_property
    def _shaped(self) -> tuple[Submodel, Floats | None]:
        setup, model = self._setup, self._setup.submodels[0]
        if setup.shaping is None or not self._model.has_sites:
            return model, None
        point = self._model.maximum(model.in_whole, self.level(model))
        found = reshaped(setup, model, self._model.quadratic(point), settled=0.1)
        return found.submodel, found.point

    def _maximum(self, submodel: Submodel, start: Floats | None = None) -> Floats:
        if submodel.is_model and (point := self._shaped[1]) is not None:
            return point
        return self._model.maximum(submodel.in_whole, start)[submodel.columns]

    def level(self, submodel: Submodel) -> Floats:
        """The point nearest to a constant mean, which is valid if any is."""
        one, space = constant_in(submodel.design), submodel.space
        if self._constants is not None:
            return space.point(with_intercepts(submodel.design, self._constants)[space.free])
        if one.any() and not space.origin.any() and np.isin(np.flatnonzero(one), space.free).all():
            return self._constant * one
        return self._model.nearest_to_constant(submodel.in_whole, self._constant)[submodel.columns]

    def start(self, submodel: Submodel) -> Floats:
        """The pooled maximum, moved far out for any cell that the census shows to be separated."""
        family, design, fixed = self._setup.family, submodel.design, submodel.hypothesis.named
        if design.terms == (Term(),):
            return self.level(submodel)
        if not (family.is_glm or family.has_risk_sets):
            level = submodel.embed(self.level(submodel))
            return self._maximum(submodel, level)
        users, far = np.zeros(design.size), SPENT / (2 - min(family.variance_power, 1.9))
        for cell in one_sided_cells(family, design, self._setup.census) if design.terms else ():
            far = -1e6 * float(np.abs(self.level(submodel)).max()) if family.link.is_power else far
            own = {column: value for column, value in cell.indicator.items() if value}
            shaping = self._setup.shaping if submodel.is_model else None
            is_free = shaping is None or shaping.allows(cell)
            if is_free and not any(submodel.columns[column] in fixed for column in own):
                users[list(own)] += (far if cell.edge else -far) * np.array(list(own.values()))
        found = self._maximum(submodel)
        return found + Centring.of(replace(design, contrasts={})).inverse().coefficients(users)

    def information(self, submodel: Submodel) -> SiteInformation:
        """The submodel's part of the pooled information."""
        diagonal = self._model.expected.diagonal()[submodel.columns]
        return SiteInformation(diagonal, self._model.weight or self._least_class)

    @property
    def _least_class(self) -> float:
        """With several predictors, the rarest outcome's weight stands for an intercept's."""
        if self._setup.family.is_glm:
            return 1.0
        census = self._setup.census
        return float(census.cells[()].counts.min() * census.weight / census.rows)

    def move_to(self, submodel: Submodel, point: Floats) -> LastMove:
        """The move from the sites' own fits to that point."""
        pool, embed, columns = self._model, submodel.embed, submodel.columns
        return LastMove(
            lambda x: (pool.expected @ embed(x))[columns],
            lambda x: (pool.observed @ embed(x))[columns],
            lambda x: pool.travelled(embed(point), embed(x)),
        )


def _factor(space: Subspace, matrix: Symmetric) -> Cholesky | None:
    return cholesky(_firm(space.matrix(matrix)))


def _firm(matrix: Symmetric) -> Symmetric:
    return plus_diagonal(matrix, np.where(matrix.diagonal() == 0, 1, _RIDGE * matrix.diagonal()))


def fits_of(shard: ShardSummary, design: Design) -> list[OwnFit]:
    """Those for the design's event. A shard with no row of it made up a name, and put it last."""
    events = [each.design.event for each in shard.own_fits]
    event = design.event if design.event in events or not events else events[-1]
    return [each for each in shard.own_fits if each.design.event == event]


def _site(family: Family, design: Design, fit: OwnFit) -> _Site | None:
    sums = OwnFit.packing(family, fit.design).unpack(fit.packed)
    if fit.risks is not None:  # a site's intercept says nothing of another's
        information = fit.risks.information * (np.arange(fit.design.size) > 0)
        sums = replace(sums, observed=information, expected=information)
    if not isinstance(family, Likelihood):
        columns = own_columns(fit.design, design)
    elif (columns := own_predictors(family, fit.design, design)) is None:
        return None
    if not (family.is_concave or cholesky(sums.observed)):
        sums = replace(sums, observed=(own := made_positive(sums.observed)), expected=own)
    return _Site(columns, fit.coefficients, sums, ThirdDerivatives(fit.design, sums))


def _sparse(matrix: Symmetric) -> sparse.csr_array:
    if not isinstance(matrix, Bordered):
        return sparse.csr_array(matrix)
    corner, side = sparse.csr_array(matrix.corner), sparse.csr_array(matrix.side)
    whole = sparse.block_array([[corner, side.T], [side, sparse.diags_array(matrix.own)]]).tocsr()
    order = np.argsort(np.append(matrix.border, matrix.block))
    return whole[order][:, order]
