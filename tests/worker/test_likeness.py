"""Two scans of a Spark DataFrame must agree in all but the last bits of its floats."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from pilotglm.formula.specification import pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.messages import Sampling
from pilotglm_worker.reading.column_types import of_plain
from pilotglm_worker.scanning.model_frames import frame_of
from pilotglm_worker.spark.likeness import Likeness
from pilotglm_worker.spark.rows import Shipped, joined

FORMULA, ROWS = "y ~ x + z + log(p) + n + g + ifelse(is.na(gaps), 0, gaps)", 200_000
RNG = np.random.default_rng(0)
COLUMNS = {
    "y": RNG.normal(size=ROWS),
    "x": RNG.normal(size=ROWS) * (np.arange(ROWS) % 50 > 0),
    "z": RNG.normal(size=ROWS) * 1e-200,
    "p": 10 ** RNG.uniform(-30, 0, ROWS),
    "n": RNG.integers(5, size=ROWS) + 2**50,
    "g": RNG.choice(["a", "b"], ROWS),
    "gaps": np.where(np.arange(ROWS) < 50_000, np.nan, RNG.random(ROWS)),
}
TINY = np.argmin(COLUMNS["p"])


def seen(columns, batch=30_000, where=None, formula=FORMULA):
    table = pa.table({k: pa.array(x, from_pandas=True) for k, x in columns.items()})
    model = pilot_request(formula, FitOptions("gaussian", where=where), Sampling()).model
    model = replace(model, types={x.name: of_plain(x.type) for x in table.schema})
    shipped, total = Shipped(table.column_names, []), Likeness()
    for each in joined(iter(table.to_batches(batch)), shipped, batch):
        own = Likeness(shipped.floats(table.schema))
        own.add(model, frame_of(model, each))
        total.merge(Likeness.decoded(own.encoded()))
    return total


def changed(name, rows, values):
    column = COLUMNS[name].copy()
    column[rows] = values
    return {**COLUMNS, name: column}


@pytest.mark.parametrize("sign", ["at random", "all one way"])
def test_rounding_and_order_change_nothing(sign):
    rng, other = np.random.default_rng(1), dict(COLUMNS)
    for name in ("y", "x", "z", "p", "gaps"):
        error = 1e-12 * rng.normal(size=ROWS) if sign == "at random" else 2e-14
        other[name] = COLUMNS[name] * (1 + error)
    other["x"] += 5e-17  # where a sum of zero does not quite cancel
    order = rng.permutation(ROWS)
    assert seen(COLUMNS).matches(seen({k: x[order] for k, x in other.items()}, 7_001))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "other",
    [
        changed("x", 7, COLUMNS["x"][7] + 1e-6),
        changed("z", 7, 0),
        changed("y", slice(None), COLUMNS["y"] * (1 + 1e-8)),
        changed("y", [3, 4], COLUMNS["y"][[4, 3]]),
        changed("p", TINY, 2 * COLUMNS["p"][TINY]),
        changed("n", 7, COLUMNS["n"][7] + 1),
        changed("g", 7, "c"),
        changed("gaps", 7, 0.0),
        {name: values[1:] for name, values in COLUMNS.items()},
    ],
    ids=["one", "tiny", "scaled", "swapped", "under a log", "whole", "text", "filled", "fewer"],
)
def test_a_real_change_shows(other):
    assert not seen(COLUMNS).matches(seen(other))


def test_rows_that_the_model_leaves_out_may_change():
    other, where = changed("x", COLUMNS["g"] == "a", 1.0), "g == 'b'"
    assert seen(COLUMNS, where=where).matches(seen(other, where=where))


@pytest.mark.parametrize(("vast", "term"), [(np.inf, "I(v > 0.5)"), (1e20, "pmin(v, 1)")])
def test_one_vast_value_hides_no_change(vast, term):
    first, second = ({**COLUMNS, "v": np.append(vast, RNG.random(ROWS - 1))} for _ in range(2))
    before, same, after = (seen(x, formula=f"y ~ {term}") for x in (first, first, second))
    assert before.matches(same) and not before.matches(after)
