"""Audits `worker --no-rows` as an owner would: plants values, and searches all that leaves."""

import json
import struct
from dataclasses import replace

import grpc
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm import DataError, PilotGLMError
from pilotglm.demo.processes import running_workers
from pilotglm.formula.specification import pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import DerivativeRequest, Draw, Fingerprint, Point, Sampling
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.wire import requests
from pilotglm_common.wire.documents.answers import answer_from_plain
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from tests.commands import run, spawn
from tests.data import codes, distance, message
from tests.relay import wiretap
from tests.sites import by_files, reply

ROWS = 3_000
HIGH, LOW = 987.654321, -876.54321
SECRETS = [
    "kuru",
    "zebra",
    "Q-17-secret",
    "hush-hush",
    "987.654",
    "876.543",
    "4242.42",
    "90031337009",
]


def planted():
    rng = np.random.default_rng(5)
    rows = pd.DataFrame(
        {
            "id": np.arange(ROWS),
            "y": rng.integers(2, size=ROWS),
            "x": 100 * rng.normal(size=ROWS),
            "site": rng.choice(["north", "south"], ROWS),
            "arm": rng.choice(["drug", "placebo"], ROWS),
            "dx": rng.choice(["flu", "cold"], ROWS),
            "ward": rng.integers(60, size=ROWS),
            "dose": rng.integers(1, 9, ROWS).astype(str),
            "answer": rng.choice(["no", "yes"], ROWS),
            "flat": np.zeros(ROWS),
            "gappy": rng.normal(size=ROWS),
        }
    )
    rows.loc[[10, 20], "x"], rows.loc[[30, 31], "dx"] = (HIGH, LOW), "kuru"
    rows.loc[40, ["dose", "answer", "flat"]] = "zebra", "Q-17-secret", 4242.42
    rows.loc[[50, 51], "ward"], rows.loc[60, "gappy"] = 90031337009, np.nan
    rows["room"] = rows.id % 50
    rows["pair"] = np.where(
        (rows.arm == "drug") & (rows.id > 3), "one", rng.choice(["one", "two"], ROWS)
    )
    rows.loc[:3, ["arm", "pair"]] = "drug", "two"
    rows["rare"] = np.where(
        rows.site == "north", rows.id == rows.id[rows.site == "north"].min(), rows.y
    )
    rows["holes"] = rows.gappy.mask(rows.id.between(100, 119))
    rows["grade"] = pd.Categorical(rows.dx, ["cold", "kuru", "flu"], ordered=True)
    rows["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.room, "D")
    rows["stage"] = pd.Categorical(rows.site, ["south", "zebra", "north"], ordered=True)
    return rows


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A worker behind a relay that keeps every byte that it sends."""
    folder = tmp_path_factory.mktemp("hush-hush")
    (folder / "data").mkdir()
    planted().to_parquet(folder / "data" / "hush-hush.parquet")
    (folder / "data" / "hush-hush-too.parquet").touch()  # which gives a warning, with its path
    arguments = [folder / "data", "--no-rows", "--audit-log", folder / "audit.jsonl"]
    with running_workers([arguments]) as (worker,), wiretap(worker.address) as tap:
        worker.folder, (worker.tapped, worker.sent) = folder, tap
        yield worker


def assert_nothing_left(sent):
    numbers = [struct.pack("<d", value) for value in (HIGH, LOW, 4242.42)]
    assert not [each for each in [*map(str.encode, SECRETS), *numbers] if each in sent]


def fit(site, formula, **options):
    options = {"family": "binomial", "sampling": "none", **options}
    try:
        return pilotglm.fit(formula, workers=site.tapped, **options)
    finally:
        assert_nothing_left(site.sent)
        for line in (site.folder / "audit.jsonl").read_text().splitlines():
            assert_nothing_left(json.dumps(json.loads(line)["sent"]).encode())


def evaluated(site, formula, **options):
    model = pilotglm.fit(formula, family="binomial", data=planted().replace("Q-17-secret", "no"))
    try:
        return model.evaluate(workers=site.tapped, **options)
    finally:
        assert_nothing_left(site.sent)


def test_an_evaluation_shows_no_planted_value(site):
    by = ["x", "dx", "dose", "flat", "ward", "C(ward)", "grade", "stage", "gappy", "C(x)"]
    found = evaluated(site, "y ~ x + arm + offset(x / 1000)", by=by, effects=True)
    assert found.rows == ROWS and [x.rows for x in found.by["C(x)"]] == [ROWS]
    assert all(each.rows >= 5 for groups in found.by.values() for each in groups)


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ x", {"where": "id < 3"}, "--where keeps fewer"),
        ("y ~ x", {"where": "id != 10"}, "--where leaves out fewer"),
        ("y ~ holes", {"where": "id < 100 | id > 122"}, "--where leaves out fewer"),
        ("I(id < 2) ~ x", {}, "differs from its usual value"),
        ("y ~ dx", {"effects": True}, "a level of 'dx'"),
        ("answer ~ x", {}, "column 'answer' does not suit"),
        ("y ~ x", {"by": "log(dose)"}, "column 'dose' does not suit"),
    ],
)
def test_an_evaluation_that_would_single_out_rows_is_refused(site, formula, options, text):
    with pytest.raises(DataError, match=text):
        evaluated(site, formula, **options)


ALLOWED = [
    ("y ~ x + stage * arm", {"anova": True, "cov": "robust"}),
    ("y ~ poly(x, 3) + scale(id)", {"cluster": "room"}),
    ("y ~ ns(x, knots = c(-50, 50), Boundary.knots = c(-200, 200)) + gappy", {}),
    ("y ~ x + grade", {"where": "!(id %in% c(28, 29, 30, 31, 32))", "levels": "stored"}),
    ("room ~ x", {"family": "negative-binomial", "where": "id > 99"}),
]
REFUSED = [
    ("y ~ dx", {}, "a level of 'dx' has fewer than 5 rows", "dx = kuru has 2 rows"),
    ("y ~ x:dx", {}, "a level of 'dx'", "kuru"),
    ("y ~ C(x)", {}, "a level of 'C(x)'", "has 1 row"),
    ("y ~ I(id == 7)", {}, "a level of 'I(id == 7)'", "has 1 row"),
    ("y ~ arm * pair", {}, "a cell of 'arm:pair'", "arm = drug and pair = two has 4 rows"),
    ("y ~ flat", {}, "'flat' differs from its usual value", "4242.42"),
    ("y ~ I(x * (id < 9)):I(id * (id > 6))", {}, "differs from its usual value", "all but 2 rows"),
    ("y ~ arm:I(x * (pair == 'two'))", {}, "is other than zero in fewer", "all but 4 rows"),
    ("y ~ bs(x, knots = 900, Boundary.knots = c(-1000, 1000))", {}, "a knot interval", "has 1 row"),
    ("I(id == 7) ~ x", {}, "differs from its usual value", "all but 1 row"),
    ("answer ~ x", {}, "a level of 'answer'", "Q-17-secret"),
    ("y ~ x", {"where": "id < 3"}, "--where keeps fewer", "only 3 rows"),
    ("y ~ x", {"where": "id != 10"}, "--where leaves out fewer", "only 1 row"),
    ("y ~ holes", {"where": "id < 100 | id > 122"}, "--where leaves out fewer", "only 3 rows"),
    ("y ~ ifelse(id == 7, NA, x)", {}, "leaves out fewer", "only 1 row"),
    ("y ~ x", {"weights": "id != 7"}, "leaves out fewer", "only 1 row"),
    ("rare ~ site", {}, "one level of 'site' and one outcome", "1 row where site = north and rare"),
    ("rare ~ site", {"family": "gaussian"}, "one outcome of 'rare'", "1 row where"),
    ("y ~ arm + pair", {}, "one level of 'arm' and one level of 'pair'", "4 rows where arm = drug"),
    ("y ~ x:arm + I(pair == 'two')", {}, "share one level of", "4 rows where"),
    ("y ~ I(id < 60)", {"cluster": "room"}, "one cluster and one level of", "1 row where"),
    ("y ~ x", {"where": "grade > 'cold'"}, "a category of 'grade'", "kuru"),
    ("y ~ x", {"weights": "id < 2"}, "the model has fewer", "only 2 rows"),
    ("y ~ x", {"weights": "1 + 1e9 * (id == 10)"}, "differs from its usual value", "all but 1"),
    ("y ~ x", {"cluster": "ward"}, "a cluster of 'ward'", "ward = 90031337009 has 2 rows"),
    ("y ~ x", {"cluster": ["arm", "pair"]}, "a cluster of 'arm:pair'", "arm = drug and pair = two"),
    (
        "y ~ poly(x, 8)",
        {"where": "id < 20"},
        "fewer than 3 rows for each",
        "9 coefficients need 27",
    ),
    ("y ~ log(dose)", {}, "column 'dose' does not suit", "dose"),
    ("dose ~ x", {"family": "gaussian"}, "column 'dose' does not suit", "such as"),
    ("y ~ log(x)", {}, "log(x) is undefined in some rows", "of its rows"),
    ("x ~ id", {"family": "poisson"}, "is not in some rows", "of its rows"),
    ("y ~ day", {}, "The column 'day' holds dates or times. Write factor(day)", "hush-hush"),
    ("y ~ absent", {}, "has no column 'absent'", "hush-hush"),
    ("y ~ x", {"sampling": "guarded"}, "sends no rows", "sends no rows"),
    ("y ~ x", {"sampling": "simple", "method": "csl"}, "sends no rows", "sends no rows"),
]


@pytest.mark.parametrize(("formula", "options"), ALLOWED)
def test_a_fit_is_right_and_sends_nothing_planted(site, formula, options):
    found = fit(site, formula, **options, max_rounds=25)
    exact = pilotglm.fit(formula, data=site.folder / "data", **{"family": "binomial", **options})
    assert distance(found, exact) < 1e-3
    assert "Ask its owner for the details" in message(found, "no-data")
    assert "hush-hush-too.parquet is zero bytes" in site.log.read_text()
    assert_nothing_left(json.dumps(found.to_dict()).encode())


@pytest.mark.sweep
@pytest.mark.parametrize(("formula", "options", "told", "logged"), REFUSED)
def test_a_refusal_names_the_value_to_the_owner_alone(site, formula, options, told, logged):
    with pytest.raises(DataError) as caught:
        fit(site, formula, **options)
    assert told in str(caught.value)
    assert logged in site.log.read_text().splitlines()[-1]
    entry = json.loads((site.folder / "audit.jsonl").read_text().splitlines()[-1])
    assert str(caught.value).endswith(entry["sent"]["error"])


@pytest.mark.parametrize(("formula", "options"), [each[:2] for each in ALLOWED + REFUSED[:-2]])
def test_by_files_the_same_holds(site, tmp_path, formula, options):
    sites, allowed = {"a": site.folder / "data"}, (formula, options) in ALLOWED
    try:
        by_files(formula, tmp_path, sites, **{"family": "binomial", **options})
    except DataError as error:
        assert not allowed and not list(tmp_path.glob("a/reply*"))
        assert_nothing_left(str(error).encode())
    else:
        assert allowed
    for path in tmp_path.rglob("*.json"):
        assert_nothing_left(path.read_bytes())


@pytest.mark.parametrize(
    ("formula", "smallest"),
    [
        ("rare ~ site", "1 row where site = north and rare is not zero"),
        ("y ~ arm + pair", "where arm = drug and pair = two"),
    ],
)
def test_an_owner_who_allows_small_subcells_is_told_the_smallest(site, tmp_path, formula, smallest):
    by_files(formula, tmp_path, {"a": None}, until=1, family="binomial")
    shown = reply(tmp_path, "a", 1, site.folder / "data", min_subcell=1)
    assert smallest in " ".join(shown.split())


def test_the_one_row_of_a_level_in_which_a_number_is_not_zero_does_not_leave(tmp_path):
    rng, arm = np.random.default_rng(0), np.repeat(["drug", "control"], 500)
    dose = np.concatenate([rng.gamma(2, size=500), [7.25], np.zeros(499)])
    pq.write_table(
        pa.table({"y": rng.normal(size=1_000), "arm": arm, "dose": dose}),
        data := tmp_path / "a.parquet",
    )
    with pytest.raises(DataError, match="share a value of 'dose' other than zero and one level"):
        by_files("y ~ arm + dose", tmp_path / "both", {"a": data}, family="gaussian")
    assert by_files("y ~ dose", tmp_path / "alone", {"a": data}, family="gaussian").rows == 1_000


def test_a_small_count_of_missing_values_is_withheld_and_that_is_said(site):
    found = fit(site, "y ~ gappy")
    assert (found.rows, found.rows_dropped, found.to_dict()["missing"]) == (ROWS - 1, 0, {})
    assert "Counts under 5 are withheld" in message(found, "withheld-counts")
    assert fit(site, "y ~ holes").rows_dropped == 21


def test_the_owner_is_told_of_values_that_the_sums_show(site):
    fit(site, "y ~ I(x ** 5)")
    assert "is so far from nearly all the rest" in site.log.read_text()


def test_a_basis_does_not_show_the_one_row_that_is_left_out(site):
    found = fit(site, "y ~ scale(x) + gappy", max_rounds=25)
    assert "scale(x) was computed without" in message(found, "site-basis")
    complete = pilotglm.fit(
        "y ~ scale(x) + gappy", family="binomial", data=planted().dropna(subset="gappy")
    )
    assert distance(found, complete) < 1e-4
    assert found.std_errors == pytest.approx(complete.std_errors, rel=1e-5)


def call(site, name, message):
    message.header.protocol = 4
    with grpc.insecure_channel(site.tapped) as channel:
        return list(getattr(pilotglm_pb2_grpc.WorkerStub(channel), name)(message))


def first_request(formula, **options):
    return pilot_request(formula, FitOptions("binomial", sampling="none", **options), Sampling())


def test_the_audit_log_holds_the_very_bytes(site):
    request = first_request("y ~ poly(x, 2) + site * arm", cluster=("room",))
    sent = call(site, "SamplePilot", requests.encode_pilot_request(request))
    entry = json.loads((site.folder / "audit.jsonl").read_text().splitlines()[-1])
    head, body = answer_from_plain(entry["sent"], request)
    assert [each.head for each in sent if each.HasField("head")] == [head]
    assert b"".join(each.piece for each in sent) == bytes(body)
    assert not any(each.progress.rows_total for each in sent)
    assert entry["request"]["model"]["clusters"] == ["room"]


def test_a_later_round_is_checked_on_its_own(site):
    def refusal(formula, design, **changes):
        model = first_request(formula, cluster=("room",)).model
        point = Point(tuple(range(len(design.terms))), np.zeros(design.size), Wanted.OBSERVED)
        point = replace(point, groupings=changes.pop("groupings", ()))
        request = DerivativeRequest(model, design, (point,), Fingerprint(ROWS, b"", 1), **changes)
        with pytest.raises(grpc.RpcError) as caught:
            call(site, "ComputeDerivatives", requests.encode_derivative_request(request))
        assert_nothing_left(site.sent)
        return caught.value.details()

    plain = Design((Term(), Term((Part("x"),))))
    assert "sends no rows" in refusal("y ~ x", plain, draw=Draw(0, 2, 100))
    assert "sends no rows" in refusal("y ~ x", plain, groupings=(Grouping(50, False, True),))
    assert "usual value" in refusal("y ~ flat", Design((Term((Part("flat", 3.0),)),)))
    guessed = Design((Term((Part("dx"),)),), {"dx": ("cold", "flu")})
    assert "has changed" in refusal("y ~ dx", guessed)


def test_status_shows_the_policy_and_a_lost_shard_no_path(site):
    assert "no rows; --min-cell 5" in run("status", "--workers", site.tapped).stdout
    (site.folder / "data").rename(site.folder / "moved")
    try:
        shown = run("status", "--workers", site.tapped, expect=1).stdout
        assert "cannot get at its data" in shown
        with pytest.raises(PilotGLMError, match="cannot get at its data"):
            fit(site, "y ~ x")
    finally:
        (site.folder / "moved").rename(site.folder / "data")


def test_nothing_is_sent_that_cannot_be_logged(site):
    log = site.folder / "audit.jsonl"
    log.rename(log.with_suffix(".1"))
    log.mkdir()
    try:
        with pytest.raises(DataError, match="cannot write its audit log"):
            pilotglm.fit("y ~ x", family="binomial", workers=site.address, sampling="none")
    finally:
        log.rmdir()
        log.with_suffix(".1").rename(log)


@pytest.mark.slow
def test_the_owner_may_choose_the_cell_and_replicas_serve(site, start):
    arguments = [site.folder / "data", "--no-rows", "--min-cell", 2]
    replicas = "|".join(each.address for each in start(arguments, arguments))
    found = pilotglm.fit("y ~ dx", family="binomial", workers=replicas, sampling="none")
    assert "dx[T.kuru]" in found.coefficients and "replica-failed" not in codes(found)


@pytest.mark.sweep
@pytest.mark.parametrize("flag", [["--min-cell", "3"], ["--min-subcell", "3"]])
def test_a_policys_flags_need_it(site, flag):
    assert "needs --no-rows" in spawn("worker", "--data", site.folder, *flag, expect=2).stderr
