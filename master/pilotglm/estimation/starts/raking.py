"""Reweights the pilot within each of a factor's many levels, to match the level's working sums.

The tilt mends a level by slopes that all levels share, and so fails for one that is unlike the rest
or has few pilot rows. Raking first makes each level agree with all rows in its size, its mean
response, and its mean of a rough linear predictor.
"""

import functools
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pilotglm.estimation.samples.sample import Sample, SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.starts.working_columns import WorkingColumns
from pilotglm_common.kernel import loops
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.parallel import in_order

_MANY = 64  # levels
_AMPLE = 200  # pilot rows a level
_ALIKE = 0.25  # the deviation of the logarithms of the levels' mean responses
_SLACK = 0.01  # in a level's variances: it lets go of a mean that the level's rows cannot reach
_STEPS, _SETTLED = 6, 0.1
_MOST_TILT = 3.0  # the logarithm of a row's factor, beside its level's
_RUN_ROWS = 1 << 15


def is_thin(rows: SampleRows) -> bool:
    """Whether some factor has many levels, and the pilot few rows of each."""
    return any(_is_thin(rows.sample, rows.layout.design, x) for x in rows.layout.design.levels)


def _is_thin(pilot: Sample, design: Design, label: str) -> bool:
    return len(design.levels[label]) >= max(_MANY, pilot.rows / _AMPLE)


def raked(setup: Setup) -> Setup:
    """Each pilot row's chance becomes one over its new weight. A certain row stays so."""
    pilot, working, design = setup.pilot, setup.working, setup.design
    many = [label for label, levels in design.levels.items() if len(levels) >= _MANY]
    covered = pilot.of_shards([shard.calibrated for shard in setup.shards])
    if working is None or setup.elimination or not many or (pilot.chances[~covered] < 1).any():
        return setup
    others = 1 / pilot.chances - 1  # the rows that each stands for, beside itself
    columns = None
    for label in sorted(many, key=lambda label: len(design.levels[label])):
        if columns is None or label not in columns.design.levels:
            columns = WorkingColumns(setup, design, working, label)
        if label not in columns.design.levels:
            continue
        totals = [columns.totals(each)[1][label] for each in columns.responses]
        if not _is_thin(pilot, design, label) and _are_alike(*totals[:2]):
            continue
        own = [*columns.responses, *_predictor(columns, columns.responses[-1], label)]
        totals += [columns.totals(each)[1][label] for each in own[len(totals) :]]
        levels = pilot.levels(design, label)
        values = [*map(columns.rows.times, own[1:])]
        weighted = [columns.weights, *(columns.weights * each for each in values)]
        sampled = [np.bincount(levels, each, len(totals[0])) for each in weighted]
        weights, rest = others * columns.weights, np.array(totals) - sampled
        others *= _by_runs(levels, weights, values, rest, setup.pool)
    chances = np.where(others > 0, 1 / (1 + others), pilot.chances)
    return replace(setup, pilot=replace(pilot, chances=chances))


def _are_alike(sizes: Floats, responses: Floats | None = None) -> bool:
    return responses is not None and bool(np.log(responses / sizes).std() < _ALIKE)


def _predictor(columns: WorkingColumns, response: Floats, label: str) -> list[Floats]:
    """The slopes of that response on the other variables, within the factor's levels; or none."""
    gram, modelled = columns.rows.gram(columns.weights / columns.rows.chances), columns.modelled
    if not response[modelled:].any() or (factor := cholesky(gram, (1e-9,))) is None:
        return []
    slopes = np.zeros(len(response))
    slopes[:modelled] = factor.leading(modelled).solve((gram @ response)[:modelled])
    slopes[0] = slopes[columns.spans[label]] = 0
    return [slopes] if np.isfinite(slopes).all() else []


def _by_runs(
    levels: Indices, weights: Floats, values: list[Floats], totals: Floats, pool: Executor | None
) -> Floats:
    """Each row's factor. Levels are raked apart, so threads share them."""
    size, found = totals.shape[1], np.ones(len(levels))
    short = levels.astype(np.min_scalar_type(size))  # which sort far faster
    keys = np.where(weights > 0, short, size)
    rows, sizes = np.argsort(keys, kind="stable"), np.bincount(keys)[:size]
    seen, ends = np.flatnonzero(sizes), np.cumsum(sizes)

    def solve(run: Indices) -> None:
        own = rows[ends[run[0]] - sizes[run[0]] : ends[run[-1]]]
        taken = loops.gather([weights, *values], own)
        found[own] = _factors(sizes[run], taken[0], taken[1:], totals[:, run])

    runs = np.split(seen, np.flatnonzero(np.diff(ends[seen] // _RUN_ROWS)) + 1)
    list(in_order((functools.partial(solve, x) for x in runs if len(x)), pool, 4))
    return found


def _factors(sizes: Indices, weights: Floats, values: Floats, totals: Floats) -> Floats:
    """What brings each level's weights, and its weighted values, to those `totals`.

    The rows come level by level. Each factor is the exponential of a linear function of the row's
    values, whose slopes Newton's method finds for all levels at once.
    """
    count, size = len(values), len(sizes)
    by_level = functools.partial(np.add.reduceat, indices=np.cumsum(sizes) - sizes, axis=-1)
    by_row = functools.partial(np.repeat, repeats=sizes, axis=-1)
    shares = weights / by_row(by_level(weights))
    gaps = values - by_row(totals[1:] / totals[0])
    gaps /= by_row(np.sqrt(by_level(shares * gaps * gaps)))
    gaps[~np.isfinite(gaps)] = 0
    # Single precision is ample for the slopes, and halves the time.
    gaps, shares = gaps.astype(np.float32), shares.astype(np.float32)
    rows, columns = np.tril_indices(count)
    powers = np.vstack([shares, shares * gaps, shares * gaps[rows] * gaps[columns]])
    slopes, tilts = np.zeros((size, count), np.float32), np.ones(len(shares), np.float32)
    for _ in range(_STEPS):
        moments, second = by_level(powers * tilts).T, np.zeros((size, count, count))
        first, products = np.hsplit(moments[:, 1:] / moments[:, :1], [count])
        second[:, rows, columns] = second[:, columns, rows] = products
        second += _SLACK * np.eye(count) - first[:, :, None] * first[:, None, :]
        step = np.linalg.solve(second, (first + _SLACK * slopes)[..., None])[..., 0]
        lengths = np.linalg.norm(step, axis=1, keepdims=True)
        slopes -= step / np.maximum(lengths, 1)
        tilts = np.exp(np.clip((by_row(slopes.T) * gaps).sum(axis=0), -_MOST_TILT, _MOST_TILT))
        if lengths.max() < _SETTLED:
            break
    found = tilts * by_row(totals[0] / by_level(weights * tilts))
    return np.where(np.isfinite(found) & (found > 0), found, 1.0)
