"""Clustered errors. Their agreement with `vcovCL` is in test_against_r.py."""

import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import pilotglm
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.trials import on_all_rows, trial
from pilotglm import DataError, UsageError
from pilotglm.estimation.setup import cluster_buckets
from pilotglm_common.model.cluster_keys import distinct_of
from tests.data import binomial, codes, field, message, simulate, split, with_columns, write

IDS = np.arange(3_000) % 60
ROWS = simulate(3_000)


def by_dense_algebra(fit, table, ids):
    x = np.column_stack([np.ones(len(ids)), table["x1"], table["x2"]])
    mu = fit.predict(table)
    bread = np.linalg.inv(x.T * (mu * (1 - mu)) @ x)
    _, places = np.unique(ids, return_inverse=True)
    sums = np.array([np.bincount(places, (table["y"].to_numpy() - mu) * each) for each in x.T])
    return np.sqrt(np.diag(bread @ sums @ sums.T @ bread) * (places.max() + 1) / places.max())


@pytest.mark.sweep
@pytest.mark.parametrize("count", [20, 5_000, 100_000, 1_000_000])
def test_two_rounds_agree_with_dense_algebra_for_any_number_of_clusters(count):
    table = simulate(max(3 * count // 2, 300_000))
    ids = np.random.default_rng(1).integers(count, size=len(table))
    table = with_columns(table, id=ids, x2=table["x2"].to_numpy() + np.sin(ids))
    fit = binomial("y ~ x1 + x2", split(table, 4), cluster="id", memory="64MiB")
    wanted, result = by_dense_algebra(fit, table, ids), fit.to_dict()
    np.testing.assert_allclose(field(fit, "std_error"), wanted, rtol=0.006)
    assert (fit.rounds, codes(fit)) == (2, ["few-clusters"] * (count < 50))
    (found,) = result["clusters"]
    assert found["clusters"] == pytest.approx(len(np.unique(ids)), rel=0.01 * (count > 100_000))
    assert result["communication"][1]["bytes_received"] < 4 * 5_000_000 + 8_000_000


def test_too_few_buckets_are_warned_of_and_are_not_called_exact(monkeypatch):
    monkeypatch.setattr(cluster_buckets, "_VALUES", 1_000)
    data = with_columns(ROWS, id=np.arange(3_000) // 2)
    fit = binomial("y ~ x1 + x2", data, cluster="id", max_rounds=25)
    assert "keep every cluster's sums apart" in message(fit, "rough-errors")
    assert (fit.exact, fit.rounds <= 3) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis", ["25 clusters", "50,000 clusters", "two ways", "least squares"]
)
def test_two_rounds_are_right_on_a_hard_table(analysis):
    problem = hard_analysis("a dozen hidden rows", analysis, count=100_000)
    found = trial(problem, on_all_rows(problem))
    assert (found.rounds, found.warned, found.worst < 0.5) == (2, False, True)


def _days(kind):
    return pa.array([datetime.date(2020, 1, 1) + datetime.timedelta(int(k)) for k in IDS]).cast(
        kind
    )


@pytest.mark.parametrize(
    "forms",
    [
        (np.float32(IDS / 10), IDS / 10),
        (IDS.astype(np.int8), IDS * 1.0, pa.array([Decimal(int(k)) for k in IDS])),
        (
            IDS + 2**62,
            (IDS + 2**62).astype(np.uint64),
            pa.array(map(Decimal, (IDS + 2**62).tolist())),
        ),
        ([f"é{k}" for k in IDS], pa.array([f"e\u0301{k}" for k in IDS]).dictionary_encode()),
        (_days(pa.date32()), _days(pa.timestamp("s")), _days(pa.timestamp("ns"))),
    ],
    ids=["fractions", "numbers", "long ids", "text", "dates"],
)
def test_a_cluster_is_one_whatever_type_each_shard_stores(forms):
    shards = [split(with_columns(ROWS, id=x), len(forms))[k] for k, x in enumerate(forms)]
    fit = binomial("y ~ x1 + x2", shards, cluster="id")
    assert fit.to_dict()["clusters"] == [{"column": "id", "clusters": 60}]
    np.testing.assert_allclose(field(fit, "std_error"), by_dense_algebra(fit, ROWS, IDS), rtol=1e-5)


def test_text_files_and_folders_name_the_same_clusters_as_numbers_do(tmp_path):
    first, second = split(with_columns(ROWS, id=IDS), 2)
    pyarrow.csv.write_csv(
        with_columns(first, id=[f"{k:03}" for k in IDS[:1_500]]), tmp_path / "a.csv"
    )
    for k in range(60):
        write(
            second.take(np.arange(k, 1_500, 60)).drop_columns("id"),
            tmp_path / f"b/id={k}/x.parquet",
        )
    fit = binomial("y ~ x1 + x2", [tmp_path / "a.csv", tmp_path / "b"], cluster="id")
    np.testing.assert_allclose(field(fit, "std_error"), by_dense_algebra(fit, ROWS, IDS), rtol=1e-5)
    with pytest.raises(DataError, match="could go by two names"):
        binomial("y ~ x1", [first, with_columns(second, id=["a", "1"] * 750)], cluster="id")


def test_a_row_with_no_cluster_is_dropped_from_everything_and_counted():
    data = with_columns(ROWS, id=pa.array(IDS, mask=IDS < 6))
    fit, kept = binomial("y ~ x1", data, cluster="id"), binomial("y ~ x1", data.filter(IDS >= 6))
    assert (fit.rows, fit.to_dict()["missing"]) == (2_700, {"id": 300})
    assert fit.coefficients == pytest.approx(kept.coefficients)
    assert "clustered by id (54)" in " ".join(str(fit).split())
    assert len(fit.predict(ROWS.select(["x1"]))) == 3_000


def test_a_wald_test_of_more_coefficients_than_the_clusters_allow_has_no_statistic():
    data = with_columns(ROWS, id=IDS % 4)
    fit = binomial("y ~ x1 + x2 + group", data, cluster="id", tests=["x1 = 0.8", "x2, group"])
    overall, own, _ = fit.wald_tests
    z = (fit.coefficients["x1"] - 0.8) / fit.std_errors["x1"]
    assert (overall.statistic, own.statistic, own.df) == (None, pytest.approx(z * z), 1)
    assert "no Wald test of 'x2, group':" in message(fit, "no-wald-test")
    assert "Wald tests:" in str(fit)
    assert "Wald test" in fit._repr_html_()


def test_an_effect_for_each_cluster_still_settles():
    data = with_columns(simulate(), id=np.arange(60_000) % 60)
    fit = binomial("y ~ factor(id)", data, cluster="id", max_rounds=25)
    assert (fit.exact, fit.rounds <= 5) == (True, True)
    assert np.isnan(field(fit, "std_error")).all()
    assert "as good as zero" in message(fit, "no-variance")


def test_what_cannot_be_clustered_is_refused():
    with pytest.raises(DataError, match="several clusters"):
        binomial("y ~ x1", with_columns(ROWS, id=0 * IDS), cluster="id")
    with pytest.raises(DataError, match=r"no column 'grup'.*Did you mean 'group'"):
        binomial("y ~ x1", ROWS, cluster="grup")
    for columns in (["group", "group"], ["x1", "x2", "group"]):
        with pytest.raises(UsageError, match="two different"):
            pilotglm.fit("y ~ x1", family="binomial", data=ROWS, cluster=columns)


@pytest.mark.parametrize("count", [1, 300, 30_000, 400_000])
def test_the_quick_grouping_equals_numpys(count):
    rng = np.random.default_rng(count)
    keys = rng.choice(rng.integers(2**53, size=count), 400_000).astype(float)
    np.testing.assert_equal(distinct_of(keys), np.unique(keys, return_inverse=True))
