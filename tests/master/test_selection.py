"""Backward selection, held to R's step and to plain fits of the models that it passes."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize
from scipy.special import expit

import pilotglm
from pilotglm import running
from pilotglm.fitting.goals.backward import bounded
from pilotglm.fitting.goals.backward.candidates import Candidates
from pilotglm.fitting.goals.backward.shortcut import Shortcut
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm_worker.reading.text.options import TextOptions
from tests import r_analyses, r_choices
from tests.commands import run
from tests.data import binomial, codes, distance, field, message, split, with_columns

WHOLE = "x1 * n0 + x2 + group + n1 + ns(n2, 3) + kind"


@pytest.fixture(scope="module")
def rows(table):
    rng, count = np.random.default_rng(5), len(table)
    return with_columns(
        table,
        kind=rng.choice(list("uvw"), count),
        firm=rng.integers(200, size=count),
        many=rng.negative_binomial(3, 3 / (3 + np.exp(table["x1"].to_numpy() / 2))),
        **{f"n{j}": rng.standard_normal(count) + 50 * j for j in range(3)},
    )


def assert_is_the_plain_fit(fit, data, limit=0.02, **options):
    plain = pilotglm.fit(fit.formula, data=data, pilot_fraction=1, max_rounds=25, **options)
    assert distance(fit, plain) < limit
    np.testing.assert_allclose(field(fit, "std_error"), field(plain, "std_error"), rtol=limit / 4)
    for name in ("deviance", "null_deviance", "aic", "dispersion", "theta"):
        wanted = getattr(plain, name)
        assert getattr(fit, name) == (wanted and pytest.approx(wanted, rel=limit / 10)), name
    for ours, theirs in ((fit.tests, plain.tests), (fit.wald_tests, plain.wald_tests)):
        assert [(x.hypothesis, x.df) for x in ours] == [(x.hypothesis, x.df) for x in theirs]
        wanted = [x.statistic for x in theirs]
        assert [x.statistic for x in ours] == pytest.approx(wanted, rel=0.01, abs=0.5)
    some = data[0][:20]
    np.testing.assert_allclose(
        fit.predict_intervals(some), plain.predict_intervals(some), rtol=limit, atol=1e-6
    )
    return plain


@pytest.mark.sweep
@pytest.mark.parametrize("pilot", [{}, r_choices.SMALL_PILOT], ids=["whole", "small"])
@pytest.mark.parametrize("case", r_choices.CASES[12:])
def test_the_steps_are_rs(case, pilot, tmp_path):
    r_choices.assert_equals_r(case, tmp_path, data=split(r_analyses.rows(), 3), **pilot)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"family": "binomial", "anova": True}),
        ("y", {"family": "binomial", "link": "probit", "cov": "robust", "tests": ["x2 = -0.25"]}),
        ("y", {"family": "binomial", "cluster": "firm", "where": "x2 > -1"}),
        ("size", {"family": "gaussian", "weights": "exposure", "anova": True}),
        ("count", {"family": "quasipoisson"}),
        ("count", {"family": "tweedie", "power": 1.3}),
        ("many", {"family": "negative-binomial", "anova": True}),
        ("I(exp(size / 9))", {"family": "gamma"}),
    ],
)
def test_two_rounds_give_the_exact_steps_and_the_chosen_models_fit(rows, response, options):
    given = {"data": split(rows, 3), "select": "aic", **options}
    fit = pilotglm.fit(f"{response} ~ {WHOLE}", **given)
    exact = pilotglm.fit(f"{response} ~ {WHOLE}", **given, pilot_fraction=1, max_rounds=25)
    assert (fit.rounds, set(codes(fit)) - {"robust-tests"}) == (2, {"after-selection"})
    assert [x.dropped for x in fit.steps] == [x.dropped for x in exact.steps]
    assert [x.change for x in fit.steps] == pytest.approx([x.change for x in exact.steps], abs=0.01)
    assert len(fit.steps) > 3 and fit.to_dict()["full_formula"] == f"{response} ~ {WHOLE}"
    assert_is_the_plain_fit(fit, given["data"], **options)


@pytest.mark.slow
def test_each_step_is_the_best_of_all_that_margins_allow():
    rng, count = np.random.default_rng(6), 3_000
    columns = {f"x{j}": rng.exponential(size=count) ** (1 + j % 3) for j in range(12)}
    y = rng.poisson(np.exp(np.tanh(columns["x1"] / 4) / 4 - 1))
    table, terms = pa.table({"y": y, **columns}), [*columns, "x0:x1", "x2:x3"]

    def aic(kept):
        return pilotglm.fit(f"y ~ {' + '.join(['1', *kept])}", family="poisson", data=table).aic

    fit = pilotglm.fit(f"y ~ {' + '.join(terms)}", family="poisson", data=table, select="aic")
    for step in [*(each.dropped for each in fit.steps[1:]), None]:
        free = [x for x in terms if not any(x != z and x in z.split(":") for z in terms)]
        assert step == min([None, *free], key=lambda x: aic([z for z in terms if z != x]))
        terms = [each for each in terms if each != step]


def test_the_rows_stay_the_whole_models_and_prediction_needs_only_the_chosen(rows, tmp_path):
    lacking = np.arange(len(rows)) % 7 == 0
    table = with_columns(rows, n1=pa.array(rows["n1"].to_numpy(), mask=lacking))
    columns = table.select(["y", "x1", "n1", "x2", "kind"])
    for rounds in (2, 25):
        fit = binomial("y ~ .", split(columns, 3), select="bic", max_rounds=rounds)
        assert (fit.formula, fit.rows_dropped) == ("y ~ x1 + x2", lacking.sum())
        assert_is_the_plain_fit(fit, [rows.filter(~lacking)], family="binomial")
    fit.save(tmp_path / "m.json")
    assert pilotglm.load(tmp_path / "m.json").predict({"x1": 0, "x2": 0}) == pytest.approx(
        expit(fit.coefficients["Intercept"])
    )
    assert fit.to_dict()["format"] == 1


@pytest.mark.parametrize(
    ("whole", "chosen"),
    [
        ("y ~ n0 + kind + offset(x1)", "y ~ 1 + offset(x1)"),
        ("y ~ x1 + x2", "y ~ x1 + x2"),
        ("y ~ 0 + kind + group + x1", "y ~ 0 + kind + group + x1"),
        ("I(size + 0.41) ~ 0 + kind + I(x1 + 0.01)", "I(size + 0.41) ~ 0 + I(x1 + 0.01)"),
        ("n0 ~ 0 + x1", "n0 ~ 0 + x1"),
        ("y ~ x1 + factor(firm)", "y ~ x1"),
        ("I(size + sin(firm)) ~ n0 + factor(firm) + x1", "I(size + sin(firm)) ~ factor(firm) + x1"),
    ],
)
def test_what_remains_is_a_model_of_its_own(rows, whole, chosen):
    family = "binomial" if whole.startswith("y") else "gaussian"
    fit = pilotglm.fit(whole, family=family, data=split(rows, 3), select="bic")
    assert fit.formula == chosen
    assert_is_the_plain_fit(fit, split(rows, 3), family=family)


@pytest.mark.parametrize("count", [1, 300])
def test_a_separated_term_goes_or_stays_by_its_likelihood(rows, count):
    rare = np.flatnonzero(rows["y"].to_numpy() == 0)[:count]
    table = with_columns(rows, odd=np.where(np.isin(np.arange(len(rows)), rare), "z", "a"))
    fit = binomial("y ~ x2 + odd + n0", split(table, 3), select="bic")
    assert fit.formula == "y ~ x2" + " + odd" * (count > 1)
    assert codes(fit) == ["separation"] * (count > 1) + ["after-selection"]
    plain = binomial(fit.formula, table, pilot_fraction=1)
    assert distance(fit, plain) < 0.02


def test_a_test_of_a_dropped_term_is_named(rows):
    fit = binomial("y ~ x1 + x2 + kind", split(rows, 3), select="bic", tests=["kind", "x2"])
    assert [each.hypothesis for each in fit.tests] == ["model", "x2"]
    assert "'kind'" in message(fit, "not-tested")


@pytest.mark.slow
def test_a_close_call_is_named_and_more_rounds_settle_it(rows):
    def table(share):
        return with_columns(rows, edge=rows["n0"].to_numpy() + share * rows["y"].to_numpy())

    def change(share):
        fit = binomial("y ~ x1 + edge", table(share), pilot_fraction=1, tests="edge")
        return fit.tests[1].statistic - 2

    lowest = optimize.minimize_scalar(change, (-0.02, 0.02), tol=1e-2).x
    tie = optimize.brentq(change, lowest, lowest + 0.1, xtol=1e-10)
    for share, chosen in ((tie - 1e-6, "y ~ x1"), (tie + 1e-6, "y ~ x1 + edge")):
        given = {"data": split(table(share), 3), "sampling": "simple", "pilot_size": 3_000}
        two = binomial("y ~ x1 + edge", **given, select="aic")
        assert "step 1" in message(two, "close-call") and "dropping edge" in str(two)
        exact = binomial("y ~ x1 + edge", **given, select="aic", max_rounds=25)
        assert (exact.formula, exact.exact, codes(exact)) == (chosen, True, ["after-selection"])


def test_the_command_prints_the_steps_and_so_does_the_report(shards, tmp_path):
    given = ["y ~ x1 + x2 * exposure", "--family", "binomial", "--data", *shards]
    done = run("fit", *given, "--select", "bic", "--save", tmp_path / "m.json")
    assert "1. Drop x2:exposure" in done.stdout and "2. Drop exposure" in done.stdout
    assert "ignore that the same rows chose" in done.stderr
    run("report", tmp_path / "m.json", "--out", tmp_path / "r.html")
    assert "2. Drop exposure" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("terms", ["region + city", "city + region"])
def test_a_term_that_frees_nothing_goes_first_as_in_r(terms):
    rng = np.random.default_rng(0)
    city, x = np.sort(rng.integers(12, size=20_000)), rng.standard_normal(20_000)
    y = 0.5 * x + 0.4 * (city // 4) + rng.standard_normal(len(x))
    rows = pa.table({"y": y, "x": x, "city": city.astype(str), "region": (city // 4).astype(str)})
    fit = pilotglm.fit(f"y ~ x + {terms}", family="gaussian", data=split(rows, 2), select="BIC")
    assert fit.formula == "y ~ x + city"
    assert [(step.dropped, step.df) for step in fit.steps[1:]] == [("region", 0)]


def test_a_term_whose_loss_costs_without_end_is_kept(rows, monkeypatch):
    """As where no maximum is found without it, under a likelihood that is not concave."""
    shrinking = Candidates._shrinking

    def failing(self, label, span, share):
        found = shrinking(self, label, span, share)
        return found._replace(change=np.inf, error=None) if label == "n1" else found

    monkeypatch.setattr(Candidates, "_shrinking", failing)
    assert binomial("y ~ x1 + n1 + n2", rows, select="bic").formula == "y ~ x1 + n1"


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_the_shortcut_through_idle_terms_takes_the_careful_steps(family, monkeypatch):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(28, 1500))
    x[1], x[2], x[3] = x[0] + 0.1 * x[1], rng.random(1500) < 0.02, x[3] + 2000
    mean = np.exp(0.3 * x[0] + 0.1 * x[5] - 1)
    y = rng.gamma(2, mean) if family == "gamma" else rng.random(1500) < mean / (1 + mean)
    data = {"y": y, "g": rng.choice(list("abc"), 1500), **{f"x{j}": x[j] for j in range(28)}}
    options = {"family": family, "link": "log" if family == "gamma" else None, "select": "aic"}
    taken, step = [], Shortcut.step
    monkeypatch.setattr(Shortcut, "step", lambda *given: taken.append(step(*given)) or taken[-1])
    quick = pilotglm.fit("y ~ . + x9:g", data=data, **options)._record.selected.steps
    assert sum(map(bool, taken)) > 15
    monkeypatch.setattr(Shortcut, "of", lambda *given: None)
    careful = pilotglm.fit("y ~ . + x9:g", data=data, **options)._record.selected.steps
    assert [each[:2] for each in quick] == [each[:2] for each in careful]
    for one, other in zip(quick, careful, strict=True):
        assert one[2:] == pytest.approx(other[2:], abs=1e-3)


def test_a_selection_on_a_links_bound_limits_its_fits_and_shows_them(monkeypatch):
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, (800, 12))
    y = rng.poisson(np.maximum(2 + 1.3 * x[:, 0] - x[:, 1], 0))
    table = pa.table({"y": y, **{f"x{j}": own for j, own in enumerate(x.T)}})

    def selected():
        options, shown = FitOptions(family="poisson", link="identity", select="bic"), []
        given = options, DataSource(data=table), TextOptions(), Security()
        record = running.run("y ~ .", *given, show=lambda title, *_: shown.append(title))
        fits = sum(title.startswith("Selecting among") for title in shown)
        return pilotglm.Fit(record), fits

    spared, some = selected()
    monkeypatch.setattr(bounded, "_FITS", (0, 0))
    hurried, few = selected()
    monkeypatch.setattr(bounded.EarlierFits, "add", lambda *_: None)
    whole, every = selected()
    assert few < some < every and "boundary" in codes(whole) and len(whole.coefficients) < 6
    assert [x.dropped for x in spared.steps] == [x.dropped for x in whole.steps]
    assert hurried.coefficients == pytest.approx(whole.coefficients, rel=1e-4)
