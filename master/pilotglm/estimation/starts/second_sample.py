"""Plans the second sample: the rates of its claims, and how many rows each shard may send."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.risk_rows import RiskRows
from pilotglm.estimation.samples.sample import RowValues, Sample, SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm_common.kernel.claims import CLAIMS, Claims, nearness
from pilotglm_common.kernel.columns import conformed
from pilotglm_common.kernel.probes import PROBES, Influence, pearson_terms
from pilotglm_common.kernel.rows import beyond_bounds
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import Drawn, Point
from pilotglm_common.model.design import Design
from pilotglm_common.model.likelihoods.likelihood import INTERCEPT
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import diagonal, sizes
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.sample_sizes import base_size

_SHARES = (0.5, 0.25, 0.25, 0.25)  # of the size, for each claim; the last is seldom made
_PEARSON_SHARE = 0.25  # beside the expected information's, within a row's influence
_CEILING = 1e6  # times all other rows' influence, which leaves their sums ten digits
# A shard may send this much more than was foreseen, and this share of an even part besides.
_MARGIN, _SPARE, _LEAST_SPARE = 1.25, 0.25, 1_000
_OF_PILOT, _PER_COEFFICIENT = 0.6, 100
_LEAST_PER_COEFFICIENT = 35  # or among many thousands of levels, some would get next to none
_SHARE_WITH_LEVELS = 0.005  # of all rows
_MOST_PROBED = 1 << 17  # coefficients, over all points: their probes are half of a request's limit
_FOR_PARAMETERS = 0.25  # of the size, for a model's cuts, scale or theta
_ORDINARY_EXCESS, _MOST_GROWTH, _MOST_FOR_TAILS = 2.0, 8.0, 250_000  # the last in rows
_TO_FORESEE, _TO_FORESEE_A_SHARD = 50_000, 2_000  # rows
_LARGEST = 1e150


class Target(NamedTuple):
    """A point of the next round, for the submodel of a pilot's fit."""

    fit: PilotFit
    point: Floats
    rows: SampleRows | None = None  # the best sample so far, once a round has been made

    def leverages(self) -> Leverages:
        if self.rows is None:
            return self.fit.leverages
        return Leverages.at(self.rows, self.fit.submodel.space, self.point)


def second_size(setup: Setup) -> float:
    """Twice the pilot's base size, or most or all of its own size if that is more."""
    census, rows, coefficients = setup.census, setup.pilot.rows, setup.design.size
    base = sum(base_size(setup.sampling, x.census.rows, census.numerics) for x in setup.shards)
    size = max(2 * base, _OF_PILOT * rows, min(_PER_COEFFICIENT * coefficients, rows))
    size = max(size, min(_LEAST_PER_COEFFICIENT * coefficients, 2 * rows))
    # Rare levels start further off as rows grow, and beside such scans more rows cost little.
    with_levels = min(_SHARE_WITH_LEVELS * census.rows, 3 * max(2 * base, rows))
    return max(size, with_levels) if any(census.cells) else size


def plan_second_sample(
    setup: Setup, points: Sequence[Point], targets: Sequence[Target]
) -> tuple[list[Point], list[int]]:
    """Returns the points with their claims on rows, and the most rows that each shard may send.

    The first point's claims get the whole size. Near a link's bound, other points have their own
    rows to watch. They want much the same rows, and so share half as many.
    """
    size = second_size(setup) * (1 + setup.options.sandwich)  # squared scores have heavier tails
    if (more := min(size * _for_heavy_tails(targets[0]), _MOST_FOR_TAILS)) > size:
        # Over half of the rows cost nearly as much as all, which leave no error.
        size = more if 2 * more < setup.census.rows else setup.census.rows / min(_SHARES)
    most = min(16, max(_MOST_PROBED // setup.design.size, 1)) if setup.family.is_bounded else 1
    claiming = [k for k, each in enumerate(targets[:most]) if len(each.point)]
    planned, foreseen = list[Point](), np.zeros(len(setup.shards))
    for k, (point, target) in enumerate(zip(points, targets, strict=True)):
        rows = _enough_of(target.rows or target.fit.rows, len(setup.shards))
        values, is_glm = rows.at(target.point), setup.family.is_glm
        own = target.leverages().on(rows) if k in claiming and is_glm else None
        influence, by_row = _influence(rows, values, 1.0 if own is None else own.informed)
        # Where even the sample has rows with no mean, so many might that they would crowd it out.
        if k and beyond_bounds(rows.family, values.eta) is not None:
            planned.append(point)
            continue
        planned.append(replace(point, influence=influence))
        if k in claiming:
            share = size / 2 / (len(claiming) - (0 in claiming)) if k else size
            if own is None:
                claims, counts = _claims_of_each(rows, values, influence, share)
            else:
                claims, counts = _claims(rows, values, by_row, own, share)
            planned[k] = replace(planned[k], claims=claims)
            foreseen += [counts[span].sum() for span in rows.sample.shards]
    return planned, _limits(foreseen, size)


def _enough_of(rows: SampleRows, shards: int) -> SampleRows:
    """To foresee how many rows each shard will send. Near a link's bound, every row may matter."""
    step = rows.sample.rows // max(_TO_FORESEE, _TO_FORESEE_A_SHARD * shards)
    is_plain = type(rows) is SampleRows and rows.family.is_glm and not rows.family.is_bounded
    return rows.on(rows.sample.thinned(step)) if step > 2 and is_plain else rows


def claiming_point(rows: SampleRows, point: Point, size: float) -> tuple[Point, list[int]]:
    """The same for one point of a GLM, and a sample of that size."""
    values, whole = rows.at(point.coefficients), Subspace.whole(len(point.coefficients))
    leverages = Leverages.under(rows, whole, values.expected)
    influence, by_row = _influence(rows, values, leverages.informed)
    claims, counts = _claims(rows, values, by_row, leverages, size)
    foreseen = np.array([counts[span].sum() for span in rows.sample.shards])
    return replace(point, influence=influence, claims=claims), _limits(foreseen, size)


def _limits(foreseen: Floats, size: float) -> list[int]:
    spare = max(_SPARE * size / len(foreseen), _LEAST_SPARE)
    return [math.ceil(each) for each in _MARGIN * foreseen + spare]


def _for_heavy_tails(target: Target) -> float:
    """How many times more rows a Cox model wants. A few lasting rows of great risk can move it by
    many standard errors each, and the pilot misses most of them, so the start may be far off."""
    if not isinstance(pilot := target.fit.rows, RiskRows) or target.rows or pilot.is_whole:
        return 1.0
    space, point = target.fit.space, target.point
    factor = cholesky(space.matrix(pilot.sums(point, Wanted.OBSERVED).observed))
    if factor is None or not len(space.free):
        return 1.0
    moves = factor.whiten(space.vector(pilot.residuals(point).T))
    usual = pilot.census.rows / pilot.sample.rows  # the variance that a simple sample would have
    variance = (moves * (1 - pilot.chances)) @ moves.T
    excess = np.linalg.eigvalsh(variance)[-1] / usual if np.isfinite(variance).all() else 0
    return min(_usable(excess / _ORDINARY_EXCESS, 1.0), _MOST_GROWTH)


def _claims(
    rows: SampleRows, values: RowValues, influence: Floats, leverages: Leverages, size: float
) -> tuple[Claims, Floats]:
    """Returns claims for about `size` rows, and how many of those each sampled row stands for."""
    informed, plain = leverages.informed, leverages.plain
    kinds = [influence * informed, influence * informed**2, rows.weights * rows.chances * plain]
    if rows.family.is_bounded:
        kinds.append(plain * nearness(rows.family, values.eta))
    rates, chances = np.zeros(len(_SHARES)), np.zeros(len(influence))
    for k, kind in enumerate(kinds):
        rates[k] = _rate(kind, rows.chances, _SHARES[k] * size)
        chances += rates[k] * kind
    return Claims(leverages.directions, rates), np.fmin(chances, 1) / rows.chances


def _claims_of_each(
    rows: SampleRows, values: RowValues, influence: Influence, size: float
) -> tuple[Claims, Floats]:
    """The same for several predictors. They share the size, and parameters get a little more."""
    predictors, information = rows.layout.design.predictors, np.abs(diagonal(values.observed))
    are_parameters = [each.terms == INTERCEPT for each in predictors]
    directions, counts = (
        np.zeros((rows.layout.design.size, 2 * PROBES)),
        np.zeros(len(rows.chances)),
    )
    rates, found = np.ones((len(predictors), CLAIMS)), dict[SampleRows, Leverages]()
    for k, is_parameter in enumerate(are_parameters):
        own, columns = rows.of_predictor(k)
        if len(columns):
            whole = Subspace.whole(len(columns))
            leverages = Leverages.under(own, whole, information[k], found.get(own))
            found.setdefault(own, leverages)
            terms = (x[k] * rows.chances for x in (values.score, information, information))
            share = _FOR_PARAMETERS if is_parameter and not all(are_parameters) else 1
            share /= are_parameters.count(is_parameter)
            by_row = np.fmin(influence.of(*terms), _LARGEST)
            claims, stood_for = _claims(own, values, by_row, leverages, share * size)
            directions[columns], rates[k], counts = (
                claims.directions,
                claims.rates,
                counts + stood_for,
            )
    # Predictors with the first's terms have its plain leverage, which need be found only once.
    for k in (k for k, x in enumerate(predictors) if k and x.terms == predictors[0].terms):
        rates[[0, k], 2] = rates[0, 2] + rates[k, 2], 0
    return Claims(directions, rates.ravel()), np.fmin(counts, 1 / rows.chances)


def _influence(
    rows: SampleRows, values: RowValues, leverage: Floats | float
) -> tuple[Influence, Floats]:
    """Returns how workers should measure a row's influence, and each sampled row's value."""
    dispersion, rate = 1.0, 0.0
    if rows.family.has_dispersion:
        pearson = pearson_terms(values.score, values.expected)
        # A few rows can inflate Pearson's dispersion without limit.
        dispersion = _usable(min(pearson.sum(), values.deviance) / rows.census.observations, 1.0)
        ratio = np.sum(values.expected * leverage) / np.sum(pearson * leverage)
        rate = _usable(_PEARSON_SHARE * ratio, 0.0)
    influence = Influence(dispersion, rate, math.inf)
    by_row = np.fmin(influence.of(*sizes(*rows.unweighted(values))), _LARGEST)
    return influence._replace(ceiling=_CEILING * float(np.sum(by_row / rows.chances))), by_row


def _rate(claims: Floats, chances: Floats, size: float) -> float:
    """The c for which min(1, c x claim) adds up to `size` over all rows, judged by the sample."""
    counts = 1 / chances
    totals, rate, certain = claims * counts, 0.0, np.zeros(0, np.int64)
    for _ in range(100):  # it rises to the answer, as more rows become certain
        totals[certain] = 0
        previous, rest = rate, totals.sum()
        rate = min((size - counts[certain].sum()) / rest, _LARGEST) if rest > 0 else _LARGEST
        if not 1.02 * previous < rate < _LARGEST:
            return _usable(max(rate, previous), 1.0)
        certain = np.flatnonzero(claims >= 1 / rate)
    return rate


def _usable(value: float, otherwise: float) -> float:
    return float(value) if 0 < value < math.inf else otherwise


def gathered(design: Design, pilot: Sample, drawn: Sequence[Drawn | None]) -> Sample | None:
    """All shards' second samples. One whose worker sent none is stood for by its pilot rows."""
    if not any(each is not None and each.frame.rows for each in drawn):
        return None
    parts, guided = [], []
    for own, span in zip(drawn, pilot.shards, strict=True):
        parts.append(own or Drawn(conformed(design, pilot.frame.take(span)), pilot.chances[span]))
        guided.append(own is not None or span.start == span.stop)
    return Sample.of(parts, guided)
