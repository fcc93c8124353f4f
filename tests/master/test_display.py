"""What is printed and drawn: the command's streams, the summary, the notebook and the report."""

import contextlib
import inspect
import json
import os
import pty
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import pilotglm
from pilotglm.nightly import Nightly
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm_common.flags import HEADINGS, declared
from pilotglm_worker.reading.text.options import TextOptions
from tests.commands import COMMAND, run, spawn
from tests.data import binomial, split, with_columns, write

HOSTILE = "<script>alert(1)</script>\x1b[2J[red]\u202e"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def hostile(table):
    levels = np.where(np.arange(60_000) == 5, "z" + HOSTILE, table["group"])
    return with_columns(
        table, group=levels, a_column_with_a_name_that_goes_on_and_on_and_on_for_ever=table["x2"]
    )


def test_results_go_to_standard_output_and_warnings_to_standard_error(shards, tmp_path):
    arguments = [
        "fit",
        "--data",
        *shards,
        "y ~ x1 + I(-x1)",
        "--family",
        "binomial",
        "--test",
        "x1 = 1",
    ]
    text, as_json = (
        spawn(*arguments, "--exponentiate"),
        run(*arguments, "--json", "--save", tmp_path / "m.json"),
    )
    assert text.stderr == as_json.stderr and text.stderr.startswith(
        "Warning: No estimate for I(-x1)"
    )
    assert as_json.stdout == (tmp_path / "m.json").read_text()
    result = json.loads(as_json.stdout, parse_constant=pytest.fail)
    assert result["coefficients"][2]["estimate"] is None
    assert [test["hypothesis"] for test in result["tests"]] == ["model", "x1 = 1"]
    for part in (
        "One-step",
        "Pr(>|z|)",
        "Odds ratio",
        "Residual deviance",
        "2 rounds",
        "in 3 shards",
    ):
        assert part in text.stdout


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["y ~ x1 +", "--family=binomial"], "Bad formula"),
        (["y ~ x1", "--family=binomial", "--workers=a:1"], "exactly one of"),
        (["y ~ x1", "--family=binomial", "--memory=lots"], "--memory"),
        (["y ~ x1", "--family=binomial", "--save=no/such/m.json"], "no folder"),
        (["y ~ x1"], "--family"),
    ],
)
def test_a_faulty_call_exits_with_2(shards, arguments, text):
    done = run("fit", *arguments, "--data", *shards, expect=2)
    assert text in done.stderr and done.stdout == ""


def test_a_fit_is_never_saved_over_its_data(table, tmp_path):
    path = write(table, tmp_path / "a.parquet")
    assert (
        "one of the inputs"
        in run(
            "fit", "y ~ x1", "--family=binomial", "--data", tmp_path, "--save", path, expect=2
        ).stderr
    )


def test_the_keywords_of_fit_are_the_declared_options_and_each_is_documented():
    records = FitOptions, DataSource, TextOptions, Security, Nightly
    defaults = {each.keyword: each.default for record in records for each in declared(record)}
    _, *keywords = inspect.signature(pilotglm.fit).parameters.values()
    assert {each.name: each.default for each in keywords} == defaults | {"family": None}
    assert [x for x in defaults if x not in pilotglm.fit.__doc__ and "tls_" not in x] == []


def test_help_lists_the_everyday_flags_first_under_headings():
    shown = run("fit", "--help").stdout
    headings = re.findall(r"(?m)^(\w.*):$", shown)
    assert headings == ["Arguments", *HEADINGS, "Options"]
    assert re.search(r"Model:\n  --family", shown) and re.search(r"Data:\n  --data", shown)


def test_help_imports_nothing_heavy_and_a_fit_neither_spark_nor_pandas(shards):
    def imported(*arguments):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
            capture_output=True,
            text=True,
            check=True,
        )
        return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}

    assert not imported("fit", "--help") & {"numpy", "pyarrow", "scipy", "grpc", "rich"}
    assert not imported("fit", "y ~ x1 + group", "--family=binomial", "--data", *shards) & {
        "pandas",
        "pyspark",
        "grpc",
        "pydantic",
        "scipy.special",
    }


def test_a_terminal_gets_a_progress_bar_and_no_escape_from_the_data(hostile, tmp_path):
    ours, theirs = pty.openpty()
    command = [
        *COMMAND,
        "fit",
        "y ~ group",
        "--family=binomial",
        "--data",
        write(hostile, tmp_path / "a.parquet"),
    ]
    with subprocess.Popen(
        command,
        stdout=theirs,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm", "TTY_COMPATIBLE": "1"},
    ):
        os.close(theirs)
        seen = b""
        with open(ours, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # at its end
            while chunk := screen.read(4096):
                seen += chunk
    assert b"Round 2" in seen and b"\x1b[2J" not in seen
    assert seen.count(rb"\x1b[2J[red]\u202e") == 3  # in the table, and twice in the warning


def test_only_long_names_in_the_coefficients_take_the_summary_past_80_columns(hostile):
    fit = binomial(
        "y ~ I(x1 / 1e9) + a_column_with_a_name_that_goes_on_and_on_and_on_for_ever * group",
        hostile,
        anova=True,
    )
    lines = fit.summary().splitlines()
    assert max(map(len, lines)) <= 100 and all(line.isprintable() for line in lines)
    others = re.sub(r"(?s)Coefficients:.*Signif", "", fit.summary())
    assert max(map(len, others.splitlines())) <= 80
    assert repr(fit.summary()) == str(fit)


def test_the_report_and_the_notebook_escape_the_data_and_load_nothing(hostile, tmp_path):
    fit = binomial("y ~ x1 + I(-x1) + group", split(hostile, 64), tests="group")
    fit.save(tmp_path / "m.json")
    run("report", tmp_path / "m.json", "--out", tmp_path / "r.html")
    html = (tmp_path / "r.html").read_text()
    for page in (Page(html), Page(fit._repr_html_())):
        assert "<script>alert(1)</script>\\x1b[2J" in page.text
        assert (
            not {"script", "link", "img"} & set(page.tags) and not {"src", "href"} & page.attributes
        )
    assert not re.search(r"url\(|@import|https?:|nan%", html)
    order = [
        "Warning (separation)",
        "<h2>Effects",
        "<h2>Coefficients",
        "<h2>Likelihood",
        "<h2>Pilot",
        "<h2>Cost",
        "table 64",
    ]
    assert sorted(order, key=html.index) == order


def test_an_evaluations_text_page_and_notebook_escape_the_data(hostile, tmp_path):
    rows = with_columns(hostile, **{HOSTILE: hostile["group"]})
    found = binomial("y ~ x1 + group", rows).evaluate(rows, by=[HOSTILE, "x2"], effects=True)
    found.report(tmp_path / "e.html")
    html = (tmp_path / "e.html").read_text()
    for page in (Page(html), Page(found._repr_html_())):
        assert "<script>alert(1)</script>\\x1b[2J" in page.text
        assert not {"script", "link", "img"} & set(page.tags) and "href" not in page.attributes
    assert not re.search(r"url\(|@import|https?:|nan%|\x1b", html)
    assert all(len(line) <= 80 and line.isprintable() for line in found.summary().splitlines())


@pytest.mark.parametrize("formula", ["y ~ 1", "I(x1 > 0) ~ x1", "count ~ x1", "size ~ x1"])
@pytest.mark.parametrize("rows", [1, 2_000])
def test_degenerate_evaluations_are_drawn(table, tmp_path, formula, rows):
    family = {"c": "poisson", "s": "gaussian"}.get(formula[0], "binomial")
    fit = pilotglm.fit(formula, family=family, data=table)
    found = fit.evaluate(table.slice(0, rows), by=["x2", "group"], effects=True)
    found.report(tmp_path / "e.html")
    json.dumps(found.to_dict(), allow_nan=False)
    assert "Calibration" in found.summary() and "nan" not in (tmp_path / "e.html").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ 1"},
        {"formula": "y ~ x1", "method": "global"},
        {"formula": "I(x1 > 0) ~ x1"},
    ],
)
def test_the_report_draws_degenerate_fits(table, tmp_path, options):
    binomial(data=[table.slice(0, 0), table.slice(29_000, 2_000)], **options).save(
        tmp_path / "m.json"
    )
    run("report", tmp_path / "m.json", "--out", tmp_path / "r.html", "--exponentiate")
    assert "Odds ratio" in (tmp_path / "r.html").read_text()
