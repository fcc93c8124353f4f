from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from pilotglm.formula.coding import freeze
from pilotglm.formula.specification import pilot_request
from pilotglm.formula.terms import parse_formula
from pilotglm.options import FitOptions
from pilotglm_common.kernel.claims import Claims
from pilotglm_common.kernel.probes import Influence
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import DerivativeRequest, Draw, Point, Sampling
from pilotglm_common.model.frame import RESPONSE
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import Worker
from tests.data import simulate, with_columns, write

FORMULA = "count ~ x1 + group"


def asking(sources, link="log", slope=0.4, threads=1, limit=None):
    """A function from a draw to the sums and the second sample."""
    worker = Worker(Shard(sources), Scanner(1 << 26, threads), limit)
    first = pilot_request(FORMULA, FitOptions("poisson", link), Sampling(size=100))
    reply = worker.sample_pilot(first, Watch())
    model = replace(first.model, types=reply.types)
    design = freeze(parse_formula(FORMULA), model, reply.census)
    directions = np.random.default_rng(0).standard_normal((design.size, 16))
    claims = Claims(directions, np.array([2e-4, 1e-6, 2e-4, 0]))
    coefficients = np.array([1, slope, 0, 0, 0])
    point = Point((0, 1, 2), coefficients, Wanted.OBSERVED, Influence(1, 0, 1e9), claims)

    def ask(seed=0, most=10**6, number=2):
        draw = Draw(seed, number, most)
        request = DerivativeRequest(model, design, (point,), reply.fingerprint, draw)
        answer = worker.compute_derivatives(request, Watch())
        return request.unpack(answer.packed, apart=True)[0], *answer.drawn

    return ask


@pytest.mark.sweep
@pytest.mark.parametrize("most", [10**6, 150])
def test_weighting_by_the_chances_is_unbiased_thinned_or_not(most):
    table, totals = simulate(20_000), []
    ask = asking([table])
    for seed in range(200):
        _, frame, chances = ask(seed, most)
        assert frame.rows == most or (most > 20_000 and 300 < frame.rows < 3_000)
        x = frame.numbers("x1")
        totals.append(np.array([x**0, x**4, frame.numbers(RESPONSE)]) @ (1 / chances))
    truth = [20_000, np.sum(np.array(table["x1"]) ** 4), np.sum(table["count"])]
    assert (np.abs(np.mean(totals, 0) - truth) < 3.5 * np.std(totals, 0) / np.sqrt(200)).all()


@pytest.mark.parametrize("most", [10**6, 2_000])
def test_it_is_the_same_whatever_the_files_batches_and_threads(tmp_path, most):
    table = simulate(300_000)
    table = with_columns(
        table, x1=pa.array(table["x1"].to_numpy(), mask=np.arange(300_000) % 7 == 0)
    )
    pieces = [
        write(table.slice(i, 90_001), tmp_path / "many" / f"{i:06}.parquet", row_group_size=7_000)
        for i in range(0, 300_000, 90_001)
    ]
    (_, frame, chances), (_, other, again) = (
        asking(sources, threads=threads)(most=most)
        for sources, threads in (([table], 1), (pieces, 3))
    )
    np.testing.assert_array_equal(other.numbers("x1"), frame.numbers("x1"))
    np.testing.assert_allclose(again, chances, rtol=1e-6)


def test_each_round_draws_afresh(table):
    first, second = (set(asking([table])(number=k)[1].numbers("x1")) for k in (2, 3))
    assert len(first & second) < 0.3 * len(first)


def test_the_operators_limit_holds_for_it_too(table):
    assert asking([table], limit=77)()[1].rows == 77


@pytest.mark.parametrize(("link", "slope"), [("identity", 0.3), ("log", 6.5)])
def test_rows_with_no_mean_or_a_wild_one_are_sent_whole_and_not_summed(table, link, slope):
    x, y = np.array(table["x1"]), np.array(table["count"])
    eta = 1 + slope * (x - x.mean())
    mu = eta if link == "identity" else np.exp(eta)
    apart = mu <= 0 if link == "identity" else 2 * mu + (y - mu) ** 2 > 1e9
    sums, frame, chances = asking([table], link, slope)(most=6_000)
    assert 10 < sums.outside == apart.sum() < 6_000
    assert set(x[apart]) <= set(frame.numbers("x1")[chances == 1])
    assert sums.residual == pytest.approx(np.sum((y - mu)[~apart]))


def test_working_sums_from_a_subsample_are_unbiased_and_exact_for_a_rare_level(monkeypatch):
    monkeypatch.setattr("pilotglm_worker.answers.pilot_reply.working_share", lambda *_: 0.2)
    table, totals = simulate(20_000), []
    group = table["group"].to_numpy().copy()
    group[[5, 900, 19_000]] = "rare"
    worker = Worker(Shard([with_columns(table, group=group)]), Scanner(1 << 26, 1))
    for seed in range(100):
        plan = Sampling(size=300, seed=seed, calibrated=True)
        request = pilot_request(FORMULA, FitOptions("poisson"), plan)
        sums = worker.sample_pilot(request, Watch()).working
        counts = dict(zip(sums.levels["group"], sums.by_level["group"][:, 0], strict=True))
        assert counts["rare"] == pytest.approx(3)
        totals.append(counts["a"])
    assert 0 < abs(np.mean(totals) - np.sum(group == "a")) < 3.5 * np.std(totals) / 10
