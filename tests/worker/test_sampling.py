from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from pilotglm import UsageError
from pilotglm.formula.specification import pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.messages import Sampling
from pilotglm_common.model.frame import RESPONSE
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import Worker
from tests.data import binomial, simulate, with_columns, write


def sample(sources, formula="y ~ x1 + group", most=None, **plan):
    request = pilot_request(formula, FitOptions("binomial"), replace(Sampling(), **plan))
    return Worker(Shard(sources), Scanner(0, 1), most).sample_pilot(request, Watch())


def test_a_simple_pilot_has_exactly_its_size_with_no_row_twice(table):
    reply = sample([table], guarded=False, size=1_001, shards=2)
    assert len(set(reply.pilot.numbers("x1"))) == reply.pilot.rows == 501
    assert set(reply.chances) == {501 / 60_000}
    assert sample([table], guarded=False, fraction=0.05).pilot.rows == 3_000


@pytest.mark.sweep
@pytest.mark.parametrize(
    "plan", [{"size": 500}, {"size": 500, "guarded": False}, {"most": 300}], ids=str
)
def test_weighting_by_the_chances_is_unbiased(plan):
    table, totals = simulate(20_000), []
    for seed in range(150):
        reply = sample([table], seed=seed, **plan)
        x = reply.pilot.numbers("x1")
        totals.append(np.array([x**0, x**4, reply.pilot.numbers(RESPONSE)]) @ (1 / reply.chances))
    truth = [20_000, np.sum(np.array(table["x1"]) ** 4), np.sum(table["y"])]
    assert (
        np.abs(np.mean(totals, 0) - truth) <= 3.5 * np.std(totals, 0) / np.sqrt(150) + 1e-6
    ).all()


@pytest.mark.parametrize("guarded", [True, False])
def test_the_pilot_is_the_same_however_the_rows_are_stored(tmp_path, guarded):
    table = simulate(500_000)
    pieces = [
        write(table.slice(i, 90_001), tmp_path / "many" / f"{i:06}.parquet", row_group_size=7_000)
        for i in range(0, 500_000, 90_001)
    ]
    first, *others = (
        sample(each, guarded=guarded)
        for each in ([table], pieces, [write(table, tmp_path / "one.parquet")])
    )
    for other in others:
        np.testing.assert_array_equal(other.pilot.numbers("x1"), first.pilot.numbers("x1"))
        np.testing.assert_allclose(other.chances, first.chances, rtol=1e-9)


def test_a_wide_pilot_is_the_same_whatever_share_has_its_products_summed(monkeypatch):
    """Far-out rows are looked for among that share alone, in batches where none can be outside."""
    x = np.random.default_rng(0).normal(size=(40, 300_000))
    x[7, -5] = 400
    table = pa.table({"y": x[0] > x[1], **{f"x{j}": x[j] for j in range(1, 40)}})
    replies = []
    for share in (0.2, 1.0):
        monkeypatch.setattr(
            "pilotglm_worker.answers.pilot_reply.working_share", lambda *_, own=share: own
        )
        replies.append(sample([table], "y ~ .", size=500, calibrated=True))
    np.testing.assert_array_equal(*(each.pilot.numbers("x7") for each in replies))
    np.testing.assert_array_equal(*(each.chances for each in replies))
    assert replies[0].pilot.numbers("x7").max() == 400


def test_guards_keep_far_out_rows_rare_levels_and_rare_outcomes(table):
    x, group, y = table["x1"].to_numpy().copy(), table["group"].to_numpy().copy(), np.zeros(60_000)
    x[17], group[[5, 59_000]], y[100:150] = 500, "rare", 1
    pilot = sample([with_columns(table, x1=x, group=group, y=y)], size=1_000).pilot
    assert pilot.numbers("x1").max() == 500
    assert np.sum(pilot.series["group"].codes == pilot.series["group"].levels.index("rare")) == 2
    assert pilot.numbers(RESPONSE).sum() == 50


def test_thousands_of_levels_leave_the_pilot_bounded():
    rng = np.random.default_rng(0)
    table = pa.table({"y": rng.random(2 * 10**6) < 0.5, "f": rng.integers(8_000, size=2 * 10**6)})
    assert sample([table], "y ~ C(f)", shards=4).pilot.rows < 1.05 * 800_000 / 4


def test_a_pilot_too_large_for_memory_is_refused(table):
    with pytest.raises(UsageError, match="pilot outgrew"):
        binomial("y ~ x1 + x2", pa.concat_tables([table] * 20), pilot_fraction=1, memory=0)
