"""Rounds by files."""

import json
import os
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pilotglm
from pilotglm import DataError, PilotGLMError, RepliesPendingError, UsageError
from pilotglm_common.wire.documents.files import digest_of
from tests import r_analyses
from tests.commands import run
from tests.data import distance, field, message, simulate, with_columns, write, write_shards
from tests.sites import by_files, reply

FORMULA, OPTIONS = "y ~ poly(x1, 2) + x2 + group", {"family": "binomial", "tests": "group"}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return dict(
        zip("ab", write_shards(simulate(6_000), tmp_path_factory.mktemp("sites"), 2), strict=True)
    )


@pytest.fixture(scope="module")
def finished(sites, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, by_files(FORMULA, folder, sites, **OPTIONS)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "exchange")


def again(folder, formula=FORMULA, sites="a,b", **options):
    return pilotglm.fit(formula, exchange=folder, sites=sites, **{**OPTIONS, **options})


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def test_the_commands_take_turns(sites, finished, tmp_path):
    command = ["fit", FORMULA, "--family=binomial", "--exchange", tmp_path, "--sites", "b,a"]
    for number in (1, 2):
        for waiting, site in (("a, b", "a"), ("b", "b")):
            told = run(*command, expect=3)
            assert (
                not told.stdout and f"Round {number} needs a reply from {waiting}." in told.stderr
            )
            request, out = (tmp_path / site / f"{x}-{number}.json" for x in ("request", "reply"))
            shown = run("answer", request, "--data", sites[site], "--out", out).stdout
            assert "a curve in x1 (2 columns); x2; group" in shown
            assert "What would leave" in shown
    result = json.loads(run(*command, "--json").stdout)
    assert (result["rounds"], result["sampling"], result["pilot_rows"]) == (2, "none", 0)
    assert [x["estimate"] for x in result["coefficients"]] == [*finished[1].coefficients.values()]


def test_files_change_no_bit_of_the_answer(sites, finished):
    direct = pilotglm.fit(FORMULA, data=[*sites.values()], sampling="none", **OPTIONS)
    assert distance(finished[1], direct) < 1e-9
    assert [each["name"] for each in finished[1].to_dict()["shards"]] == ["a", "b"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "case", [r_analyses.CASES[k] for k in (30, 34, 36, 38, 43, 46, 50, 73, 76)]
)
def test_other_analyses_go_by_files_too(case, tmp_path):
    sites = dict(zip("abc", write_shards(r_analyses.rows(), tmp_path, 3), strict=True))
    options = {**case["options"], "max_rounds": 25}
    fit = by_files(case["formula"], tmp_path / "exchange", sites, min_cell=1, **options)
    errors = np.array(case["std_errors"])
    np.testing.assert_allclose((field(fit, "estimate") - case["estimates"]) / errors, 0, atol=1e-4)
    np.testing.assert_allclose(field(fit, "std_error"), errors, rtol=1e-4)


def test_more_rounds_go_on_from_the_same_files(folder, sites, finished):
    before = {path: path.read_bytes() for path in folder.glob("*/*.json")}
    fit = by_files(FORMULA, folder, sites, max_rounds=25, **OPTIONS)
    assert fit.exact and fit.rounds > 2
    assert {path: path.read_bytes() for path in before} == before
    assert again(folder).coefficients == finished[1].coefficients


def test_lost_requests_and_reformatted_replies_do_no_harm(folder, finished):
    for path in folder.glob("*/request-*.json"):
        path.unlink()
    for path in folder.glob("*/reply-*.json"):
        text = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
        path.write_text(text, "utf-8-sig", newline="\r\n")
    assert again(folder).coefficients == finished[1].coefficients


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x.write_bytes(x.read_bytes()[:-40]), "is cut short"),
        (lambda x: x.write_bytes(b""), "is cut short"),
        (lambda x: x.write_text("[" * 50_000), "is cut short"),
        (lambda x: shutil.copy(x.parents[1] / "b" / x.name, x), "from another site, b"),
        (lambda x: shutil.copy(x.with_name("reply-1.json"), x), "it answers round 1"),
        (lambda x: shutil.copy(x.with_name("request-2.json"), x), "is not a pilotglm reply"),
        (lambda x: edit(x, lambda d: d.update(exchange="0123")), "for another fit"),
        (lambda x: edit(x, lambda d: d.update(version=2)), "format version 2"),
        (lambda x: edit(x, lambda d: d["answer"].update(rows=5)), "was altered"),
        (lambda x: os.truncate(x, 1 << 33), "too large for this reply: 8.0 GiB"),
        (lambda x: (x.unlink(), os.mkfifo(x)), "not a regular file"),
    ],
)
def test_a_bad_reply_is_refused_by_name(folder, spoil, words):
    spoil(path := folder / "a" / "reply-2.json")
    (folder / "b" / "reply-2.json").unlink()  # it is not kept waiting for another's
    with pytest.raises(DataError) as caught:
        again(folder)
    assert str(path) in str(caught.value) and words in str(caught.value)


def test_changed_data_is_refused_and_then_makes_later_replies_stale(folder, sites, tmp_path):
    table = pq.read_table(sites["a"])
    moved = write(table.take(np.arange(len(table))[::-1]), tmp_path / "moved.parquet")
    reply(folder, "a", 2, moved)  # the same rows
    assert again(folder).rounds == 2
    x2 = table["x2"].to_numpy() + (np.arange(len(table)) == 5)
    changed, before = (
        write(with_columns(table, x2=x2), moved),
        (folder / "a/reply-2.json").read_bytes(),
    )
    with pytest.raises(DataError, match="data has changed since round 1"):
        reply(folder, "a", 2, changed)
    assert (folder / "a/reply-2.json").read_bytes() == before
    reply(folder, "a", 1, changed)
    with pytest.raises(DataError, match=r"a/reply-2\.json is stale.*b/reply-2\.json is stale"):
        again(folder)
    for site, data in (("a", changed), ("b", sites["b"])):
        reply(folder, site, 2, data)
    assert again(folder).rows == 6_000


def test_one_sites_data_sent_twice_is_refused(sites, tmp_path):
    with pytest.raises(DataError, match="a and b hold the same data"):
        by_files(FORMULA, tmp_path, dict.fromkeys("ab", sites["a"]), **OPTIONS)


def test_the_same_rows_in_other_files_are_pointed_out(sites, tmp_path):
    copy = write(pq.read_table(sites["a"]).sort_by("x2"), tmp_path / "copy.parquet")
    fit = by_files(FORMULA, tmp_path / "exchange", {"a": sites["a"], "b": copy}, **OPTIONS)
    assert message(fit, "same-rows").startswith("a and b have")


def test_a_folder_holds_one_fit_once_it_has_replies(folder, tmp_path):
    assert again(folder, FORMULA.replace(" ", ""), link="logit").rounds == 2
    with pytest.raises(DataError, match="another fit, which had link = 'logit'"):
        again(folder, link="probit")
    (folder / "exchange.json").unlink()
    with pytest.raises(DataError, match=r"exchange\.json is gone"):
        again(folder)
    for formula in ("y ~ typo", FORMULA):
        with pytest.raises(RepliesPendingError) as caught:
            again(tmp_path / "new", formula)
    assert caught.value.sites == ("a", "b")
    assert "typo" not in (tmp_path / "new/a/request-1.json").read_text()


def test_a_site_may_be_left_out_after_round_one(sites, tmp_path):
    by_files(FORMULA, tmp_path, {**sites, "c": None}, until=1, **OPTIONS)
    for site, data in sites.items():
        reply(tmp_path, site, 1, data)
    with pytest.raises(RepliesPendingError, match="Round 2"):
        again(tmp_path)


@pytest.mark.parametrize("names", ["a,../b", "a,A", "a,,b", "/etc", ".", "exchange.json"])
def test_a_sites_name_is_one_folders(tmp_path, names):
    with pytest.raises(UsageError, match="site"):
        again(tmp_path / "new", sites=names)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d["request"].update(data="/etc/passwd"), "bad field 'data'"),
        (
            lambda d: d["request"]["model"]["response"]["nodes"].append({"operation": "system"}),
            "bad operation",
        ),
        (lambda d: d["request"].pop("outline"), "sends no rows"),
        (lambda d: d.update(call="FitShard"), "no site answers"),
        (lambda d: d.update(site="../a"), "is damaged"),
        (lambda d: d.update(padding=" " * 2**25), "too large for this request"),
    ],
)
def test_a_request_is_only_data(folder, sites, change, words):
    edit(request := folder / "a" / "request-1.json", change)
    done = run("answer", request, "--data", sites["a"], "--out", folder / "out.json", expect=2)
    assert words in done.stderr and not (folder / "out.json").exists()


def test_the_owner_is_shown_what_is_computed_and_not_its_label(folder, sites):
    def disguise(document):
        document["request"]["model"]["variables"][1]["nodes"] = [{"column": "exposure"}]

    edit(folder / "a" / "request-1.json", disguise)
    assert "(2 columns); exposure; group" in reply(folder, "a", 1, sites["a"])


@pytest.mark.slow
@settings(max_examples=150)
@given(st.data())
def test_any_damage_to_a_file_is_an_error_of_ours(finished, sites, tmp_path_factory, data):
    folder = shutil.copytree(finished[0], tmp_path_factory.mktemp("fuzz") / "exchange")
    kind, number = data.draw(st.sampled_from(["request", "reply"])), data.draw(st.integers(1, 2))
    junk = st.sampled_from([None, -1, 0, 2**70, 1e308, True, "", "nan", [], [[]], {}, {"a": 1}])

    def damage(document):
        holder, key = document, "request" if kind == "request" else "answer"
        while (
            isinstance(inner := holder[key], dict | list) and inner and data.draw(st.integers(0, 7))
        ):
            holder, key = (
                inner,
                data.draw(
                    st.sampled_from(list(inner if isinstance(inner, dict) else range(len(inner))))
                ),
            )
        holder[key] = data.draw(junk)
        document["answer_digest"] = digest_of(document.get("answer"))

    edit(folder / "a" / f"{kind}-{number}.json", damage)
    try:
        assert (
            again(folder).rounds == 2 if kind == "reply" else reply(folder, "a", number, sites["a"])
        )
    except PilotGLMError as error:
        assert str(error)


def test_the_site_is_a_variable_under_its_own_name(sites, tmp_path):
    fit = by_files("y ~ x2 * .shard", tmp_path, sites, family="binomial", max_rounds=25)
    tables = [
        with_columns(x := pq.read_table(path), site=[k] * len(x)) for k, path in sites.items()
    ]
    wanted = pilotglm.fit("y ~ x2 * site", family="binomial", data=tables, max_rounds=25)
    assert list(fit.coefficients)[2] == ".shard[T.b]"
    np.testing.assert_allclose(field(fit, "estimate"), field(wanted, "estimate"), atol=1e-4)
