"""Plans the second sample: the rates of its claims, and how many rows each shard may send."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.sample import RowValues, Sample, SampleRows
from pilotglm.estimation.setup.pooling import PooledPilot
from pilotglm_common.kernel.claims import Claims, nearness
from pilotglm_common.kernel.columns import conformed
from pilotglm_common.kernel.probes import Influence, pearson_terms
from pilotglm_common.kernel.rows import beyond_bounds
from pilotglm_common.messages import Drawn, Sampling
from pilotglm_common.model.design import Design
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats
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
_LARGEST = 1e150


class Target(NamedTuple):
    """A point, and the best sample so far. With leverages, it makes claims."""

    rows: SampleRows
    point: Floats
    leverages: Leverages | None


class Plan(NamedTuple):
    influences: list[Influence | None]  # for each point
    claims: list[Claims | None]
    most: list[int]  # rows, for each shard


def claiming_points(family: Family, coefficients: int) -> int:
    """How many of a round's points make claims. Near a bound, each has its own rows to watch."""
    return min(16, max(_MOST_PROBED // coefficients, 1)) if family.is_bounded else 1


def second_size(sampling: Sampling, pooled: PooledPilot, coefficients: int) -> float:
    """Twice the pilot's base size, or most or all of its own size if that is more."""
    numerics = pooled.census.numerics
    base = sum(base_size(sampling, shard.census.rows, numerics) for shard in pooled.shards)
    rows = pooled.pilot.rows
    size = max(2 * base, _OF_PILOT * rows, min(_PER_COEFFICIENT * coefficients, rows))
    size = max(size, min(_LEAST_PER_COEFFICIENT * coefficients, 2 * rows))
    most = 3 * max(2 * base, rows)
    # Rare levels start further off as rows grow, and beside such scans more rows cost little.
    has_levels = any(pooled.census.cells)
    return max(size, min(_SHARE_WITH_LEVELS * pooled.census.rows, most)) if has_levels else size


@np.errstate(all="ignore")
def plan_second_sample(targets: Sequence[Target], size: float) -> Plan:
    # The first point gets the whole size. Others want much the same rows, and share half as many.
    others = sum(each.leverages is not None for each in targets[1:])
    shards = len(targets[0].rows.sample.shards)
    foreseen = np.zeros(shards)
    influences: list[Influence | None] = []
    claims: list[Claims | None] = []
    for rows, point, leverages in targets:
        share = size / 2 / max(others, 1) if claims else size
        values = rows.at(point)
        is_valid = beyond_bounds(rows.family, values.eta) is None
        influence, by_row = _influence(
            rows, values, 1.0 if leverages is None else leverages.informed
        )
        # Where even the sample has rows with no mean, so many might that they would crowd it out.
        influences.append(influence if is_valid or not claims else None)
        if leverages is None or influences[-1] is None:
            claims.append(None)
            continue
        _, informed, plain = leverages
        kinds = [by_row * informed, by_row * informed**2, rows.weights * rows.chances * plain]
        if rows.family.is_bounded:
            kinds.append(plain * nearness(rows.family, values.eta))
        rates, chances = np.zeros(len(_SHARES)), np.zeros(len(by_row))
        for k, kind in enumerate(kinds):
            rates[k] = _rate(kind, rows.chances, _SHARES[k] * share)
            chances += rates[k] * kind
        claims.append(Claims(leverages.directions, rates))
        counts = np.fmin(chances, 1) / rows.chances
        foreseen += [counts[span].sum() for span in rows.sample.shards]
    most = _MARGIN * foreseen + max(_SPARE * size / shards, _LEAST_SPARE)
    return Plan(influences, claims, [math.ceil(each) for each in most])


def _influence(
    rows: SampleRows, values: RowValues, leverage: Floats | float
) -> tuple[Influence, Floats]:
    """The measure, and each row's value by it."""
    dispersion, rate = 1.0, 0.0
    if rows.family.has_dispersion:
        pearson = pearson_terms(values.score, values.expected)
        # A few rows can inflate Pearson's dispersion without limit.
        dispersion = _usable(min(pearson.sum(), values.deviance) / rows.census.rows, 1.0)
        ratio = np.sum(values.expected * leverage) / np.sum(pearson * leverage)
        rate = _usable(_PEARSON_SHARE * ratio, 0.0)
    influence = Influence(dispersion, rate, math.inf)
    by_row = np.fmin(influence.of(*rows.unweighted(values)), _LARGEST)
    return influence._replace(ceiling=_CEILING * float(np.sum(by_row / rows.chances))), by_row


def _rate(claims: Floats, chances: Floats, size: float) -> float:
    """The c for which min(1, c x claim) adds up to `size` over all rows, judged by the sample."""
    counts = 1 / chances
    totals, rate, certain = claims * counts, 0.0, np.zeros(len(claims), bool)
    for _ in range(100):  # it rises to the answer, as more rows become certain
        previous, rest = rate, totals.sum(where=~certain)
        rate = min((size - counts @ certain) / rest, _LARGEST) if rest > 0 else _LARGEST
        if not 1.02 * previous < rate < _LARGEST:
            return _usable(max(rate, previous), 1.0)
        certain = rate * claims >= 1
    return rate


def _usable(value: float, otherwise: float) -> float:
    return float(value) if 0 < value < math.inf else otherwise


def gathered(design: Design, pilot: Sample, drawn: Sequence[Drawn | None]) -> Sample | None:
    """All shards' second samples. One whose worker sent none is stood for by its pilot rows."""
    if not any(each is not None and each.frame.rows for each in drawn):
        return None
    parts = [
        own or Drawn(conformed(design, pilot.frame.take(span)), pilot.chances[span])
        for own, span in zip(drawn, pilot.shards, strict=True)
    ]
    guided = [
        own is not None or not part.frame.rows for own, part in zip(drawn, parts, strict=True)
    ]
    return Sample.of(parts, guided)
