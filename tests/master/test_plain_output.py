"""What a reader sees: the summary's table, its knots, suggestions, and an owner's account."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm_common.wire.documents import files
from tests.commands import addresses, run

BANDS = "cut(age, c(17, 25, 35, 50, 90))"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.poisson(1, 2_000),
            "age": rng.integers(18, 90, 2_000),
            "bmi": rng.uniform(18, 40, 2_000),
            "g": rng.choice(["a", "b"], 2_000),
        }
    )


def poisson(formula, rows, **options):
    return pilotglm.fit(formula, family="poisson", data=rows, **options)


def lines(text):
    """The cells of each line of the table of coefficients, by name."""
    table = text.partition("Coefficients:")[2].partition("Signif.")[0].splitlines()[1:]
    return {line.split()[0]: line.rstrip("*. ").split()[1:] for line in table}


def test_each_coefficient_is_printed_once_with_its_interval(rows):
    fit = poisson(f"y ~ {BANDS} + bmi", rows)
    assert fit.summary().count("Intercept") == 1 and max(map(len, str(fit).splitlines())) <= 80
    shown = lines(fit.summary()).values()
    for (name, interval), cells in zip(fit.confidence_intervals().items(), shown, strict=True):
        expected = [fit.coefficients[name], fit.std_errors[name], *interval]
        assert list(map(float, cells[:4])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "shown"),
    [
        (BANDS, "age[T.(25,35]]"),
        (f"{BANDS} + age", "cut(age)[T.(25,35]]"),
        (f"bmi:{BANDS}", "bmi:age[(25,35]]"),
        ("relevel(factor(g), ref = 'b')", "factor(g)[T.a]"),
        ("splines::ns(age, knots = c(30, 50))", "ns(age)[2]"),
        ("pmin(age, 50)", "pmin(age, 50)"),
        ("cut(breaks = c(0, 40, 99), x = age)", "cut(breaks=c(0, 40, 99), x=age)[T.(40,99]]"),
        ("ns(age, 2) + ns(age, knots = 30)", "ns(age, knots=30)[1]"),
    ],
)
def test_names_are_shortened_only_for_display_and_only_where_they_stay_clear(rows, terms, shown):
    fit = poisson(f"y ~ {terms}", rows)
    assert f"\n{shown} " in fit.summary() or f"\n{shown}\n" in fit.summary()
    assert f"<th>{shown}</th>" in fit._repr_html_()
    assert (shown in fit.coefficients) == ("are shortened" not in fit.summary())
    assert [each["name"] for each in fit.to_dict()["coefficients"]] == list(fit.coefficients)


def test_a_column_that_looks_like_a_call_keeps_its_name(rows):
    fit = poisson("y ~ `cut(a, b`", rows.rename(columns={"bmi": "cut(a, b"}))
    assert "cut(a, b" in fit.summary().partition("Coefficients:")[2]


@pytest.mark.parametrize("options", [{}, {"penalty": 0.001, "l1_ratio": 0}])
def test_a_splines_columns_get_no_ratio(rows, options, tmp_path):
    fit = poisson("y ~ ns(age, 2) + bmi", rows, **options)
    shown = lines(fit.summary(exponentiate=True).replace("One column", "Signif."))
    assert len(shown["ns(age)[1]"]) == len(shown["bmi"]) - (1 if options else 3)
    ratio = float(shown["bmi"][1 if options else 2])
    assert ratio == pytest.approx(np.exp(fit.coefficients["bmi"]), rel=1e-4)
    fit.save(tmp_path / "m.json")
    run("report", tmp_path / "m.json", "--exponentiate", "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert re.search(r"(?s)<th>ns\(age\)\[1\]</th>.*?</td>\s*<td>(.*?)</td>", page)[1] == ""


@pytest.mark.parametrize(
    ("times", "knots"),
    [
        (pd.date_range("2020-01-01", periods=365).date, "2020-07-01; boundary 2020-01-01 and"),
        (pd.date_range("2020-01-01", periods=25, freq="h"), "2020-01-01 12:00:00; boundary"),
        (
            pd.date_range("2020-06-01", periods=25, freq="h", tz="Europe/Berlin"),
            "2020-06-01 12:00:00; boundary 2020-06-01 and 2020-06-02",
        ),
    ],
)
def test_a_date_splines_knots_print_as_dates_on_the_columns_clock(rows, times, knots, tmp_path):
    poisson("y ~ ns(t, 2)", rows[: len(times)].assign(t=times)).save(tmp_path / "m.json")
    assert f"ns(t): {knots}" in " ".join(str(pilotglm.load(tmp_path / "m.json")).split())


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        *((name, None) for name in ("Surv", "lag", "cosh", "diff", "pspline")),
        *[("fctor", "factor"), ("lgo", "log"), ("sqr", "sqrt"), ("Log", "log"), ("rel", "relevel")],
    ],
)
def test_only_a_near_function_is_offered(typed, offered):
    with pytest.raises(pilotglm.UsageError, match="is not available") as refused:
        poisson(f"y ~ {typed}(x)", "nowhere")
    assert re.findall(r"did you mean (\w+)", str(refused.value)) == [offered] * bool(offered)


def test_a_column_that_is_near_to_none_gets_the_list(rows):
    with pytest.raises(pilotglm.DataError, match="Choose from: y, age, bmi, g"):
        poisson("y ~ wages2", rows)


@pytest.mark.parametrize("term", ["cut(bmi, c(0, 25, 30, Inf))", "factor(g, levels=c('b', 'a'))"])
def test_an_owner_is_shown_a_term_as_it_was_typed_in_both_rounds(rows, term, tmp_path):
    rows.to_csv(data := tmp_path / "rows.csv")
    for number in (1, 2):
        with pytest.raises(pilotglm.RepliesPendingError):
            pilotglm.fit(f"y ~ {term}", family="poisson", exchange=tmp_path / "x", sites="a")
        request, reply = (tmp_path / f"x/a/{kind}-{number}.json" for kind in ("request", "reply"))
        shown = run("answer", request, "--data", data, "--out", reply).stdout
        assert f"Terms:    the levels of {term}\n" in shown


def test_an_owner_is_never_shown_a_label_that_misdescribes_the_request(rows, tmp_path):
    rows.to_csv(data := tmp_path / "rows.csv")
    with pytest.raises(pilotglm.RepliesPendingError):
        pilotglm.fit("y ~ I(age > 40)", family="poisson", exchange=tmp_path / "x", sites="a")
    request = tmp_path / "x/a/request-1.json"
    document = json.loads(request.read_text().replace("I(age > 40)", "I(bmi > 25)"))
    request.write_text(files.readable(document))
    shown = run("answer", request, "--data", data, "--out", tmp_path / "reply.json").stdout
    assert "Terms:    age > 40\n" in shown


def test_flags_for_csv_files_that_only_a_worker_could_use_are_not_ignored_silently(workers):
    options = {"family": "binomial", "workers": addresses(workers)}
    fit = pilotglm.fit("y ~ x1", na="-999", date_order="dmy", **options)
    for result in (fit, fit.evaluate(workers=addresses(workers), na="-999", date_order="dmy")):
        assert result.warnings[-1].with_code.startswith("--date-order, --na had no effect")
        assert result.summary().endswith("[ignored-flags]")
    assert pilotglm.fit("y ~ x1", **options).warnings == ()
