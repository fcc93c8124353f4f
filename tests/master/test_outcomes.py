"""Fits of multinomial, ordinal, zero-inflated, hurdle and censored models."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import pilotglm
from benchmarks.honesty import outcomes, trials
from tests.data import codes, distance, message, split, with_columns, write, write_shards
from tests.r_outcomes import CASES, ROWS, assert_as_in_r

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
FORMULAS = {
    "multinomial": "choice ~ {}",
    "ordinal": "grade ~ {}",
    "zero-inflated-poisson": "count ~ {} | z",
    "hurdle-negative-binomial": "count ~ {}",
    "weibull": "Surv(time, status) ~ {}",
    "gaussian": "Surv(amount, amount > 0, type = 'left') ~ {}",
}
each_family = pytest.mark.parametrize("family", FORMULAS)
X, Z, W = (ROWS[name].to_numpy() for name in "xzw")


def fitted(family, terms="x + z + g", rows=ROWS, **options):
    return pilotglm.fit(FORMULAS[family].format(terms), family=family, data=rows, **options)


def estimates(fit):
    return np.array([*fit.coefficients.values()])


def errors(fit):
    return np.array([*fit.std_errors.values()])


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_as_r_fits_it(name, tmp_path):
    fit = pilotglm.fit(CASES[name]["formula"], data=split(ROWS, 3), **CASES[name]["options"])
    assert (fit.rounds, fit.exact, fit.warnings) == (2, True, ())
    assert_as_in_r(fit, name)
    fit.save(tmp_path / "fit.json")
    loaded = pilotglm.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict()
    assert_as_in_r(loaded, name)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_with_no_rows_more_rounds_reach_it(name):
    formula, options = CASES[name]["formula"], {**CASES[name]["options"], "max_rounds": 25}
    knots = f"knots = {float(np.median(Z))}, Boundary.knots = c({Z.min()}, {Z.max()})"
    fit = pilotglm.fit(
        formula.replace("df = 2", knots), data=split(ROWS, 3), sampling="none", **options
    )
    assert fit.exact and not fit.pilot_rows
    assert_as_in_r(fit, name)


@pytest.mark.slow
@pytest.mark.parametrize("case", outcomes.CASES[:12] + outcomes.CASES[-11:], ids=str)
def test_two_rounds_are_right_or_warn(case):
    problem = outcomes.hard_problem(*case, seed=3, count=80_000)
    found = trials.trial(problem, trials.on_all_rows(problem))
    assert found.rounds == 2 and not found.silent_misses
    if case[0] != outcomes.NO_EXCESS:
        assert found.distance < 0.2


@pytest.mark.slow
def test_a_long_way_to_a_lesser_maximum_is_told():
    problem = outcomes.hard_problem("one odd shard", "zero-inflated-negative-binomial", 70, 50_000)
    fit = trials.fitted(problem, sampling="none", max_rounds=25)
    assert fit.log_likelihood < trials.fitted(problem, pilot_fraction=1).log_likelihood - 1
    assert "several maxima" in message(fit, "local-maximum") and not fit.exact


@functools.cache
def large(model):
    problem = outcomes.hard_problem("none", model, count=60_000)
    ids = np.random.default_rng(0).integers(300, size=60_000)
    table = with_columns(pa.concat_tables(problem.shards), id=ids)
    return problem._replace(shards=split(table, 4), options={"family": problem.options["family"]})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["multinomial", "ordinal", "zero-inflated-poisson", "tobit"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov": "robust"},
        {"cluster": "id"},
        {"cluster": "id", "cov": "jackknife"},
        {"anova": True},
        {"select": "bic"},
        {"penalty": 0.002, "l1_ratio": 0.5},
        {"penalty": "bic"},
        {"cv": 5},
        {"sampling": "none", "max_rounds": 4},
    ],
    ids=str,
)
def test_each_feature_on_a_sample_is_that_on_all_rows(model, options):
    fit = trials.fitted(large(model), **options)
    exact = trials.fitted(
        large(model), **({} if "sampling" in options else options), pilot_fraction=1
    )
    assert fit.formula == exact.formula and fit.pilot_rows < 30_000
    if "penalty" in options:
        units = errors(trials.fitted(large(model)))
        assert np.abs((estimates(fit) - estimates(exact)) / units).max() < 0.1
        return
    assert distance(fit, exact) < 0.1
    assert errors(fit) == pytest.approx(errors(exact), rel=0.01)
    for own, wanted in zip(fit.tests, exact.tests, strict=True):
        assert own.statistic == pytest.approx(wanted.statistic, rel=0.01, abs=0.1)
    assert not exact.cv or fit.cv.deviance == pytest.approx(exact.cv.deviance, abs=1)


def test_names_and_their_order():
    assert [*fitted("multinomial", "x").coefficients] == [
        f"{outcome}:{term}" for outcome in ("car", "foot", "rail") for term in ("Intercept", "x")
    ]
    assert [*fitted("ordinal", "x").coefficients] == ["x", "1|2", "2|5", "5|10"]
    assert [*fitted("weibull", "0 + x").coefficients] == ["x", "Log(scale)"]
    names = ["count_Intercept", "count_x", "zero_Intercept", "zero_z"]
    assert [*(fit := fitted("zero-inflated-poisson", "x")).coefficients] == names
    assert np.sqrt(fit.covariance().diagonal()) == pytest.approx(errors(fit))
    assert fit.table()["name"].to_pylist() == names


def test_two_outcomes_are_a_logit():
    logit = pilotglm.fit("I(grade > 2) ~ x + g", family="binomial", data=ROWS)
    nominal, graded = (
        pilotglm.fit("I(grade > 2) ~ x + g", family=x, data=ROWS)
        for x in ("multinomial", "ordinal")
    )
    assert estimates(nominal) == pytest.approx(estimates(logit))
    assert estimates(graded) == pytest.approx([*estimates(logit)[1:], -estimates(logit)[0]])


@each_family
def test_an_aliased_column_is_left_out(family):
    rows = with_columns(ROWS, twin=3 - 2 * X)
    fit, plain = fitted(family, "x + twin + g", rows), fitted(family, "x + g")
    assert "aliased" in codes(fit) and fit.aic == pytest.approx(plain.aic)
    known = {k: x for k, x in fit.coefficients.items() if "twin" not in k}
    assert known == pytest.approx(plain.coefficients, rel=1e-6)
    assert np.isnan([x for k, x in fit.coefficients.items() if "twin" in k]).all()


@each_family
def test_a_vast_mean_and_other_contrasts_change_no_prediction(family):
    rows = with_columns(ROWS, x=X + 1e8)
    fit = fitted(family, "x * C(g, Sum)", rows)
    np.testing.assert_allclose(fit.predict(rows), fitted(family, "x * g").predict(ROWS), 1e-5, 1e-3)


@each_family
def test_frequencies_are_repeated_rows(family):
    fit = fitted(family, frequencies="w", cov="HC1")
    repeated = fitted(family, rows=ROWS.take(np.repeat(np.arange(len(W)), W)), cov="HC1")
    assert distance(fit, repeated) < 1e-5 and errors(fit) == pytest.approx(errors(repeated))


@each_family
def test_anova_drops_a_term_from_every_predictor(family):
    fit, smaller = fitted(family, anova=True), fitted(family, "x + z")
    (test,) = (each for each in fit.tests if each.hypothesis == "g")
    assert test.df == len(fit.coefficients) - len(smaller.coefficients)
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood - smaller.log_likelihood))
    assert pilotglm.compare([smaller, fit]).tests[0].statistic == pytest.approx(test.statistic)


@each_family
def test_selection_ends_in_the_fit_of_its_own_formula(family):
    fit = fitted(family, "x + z + g * e + id", select="bic")
    again = pilotglm.fit(fit.formula, family=family, data=ROWS)
    assert "id" not in fit.formula and "x" in fit.formula.partition("~")[2]
    assert fit.coefficients == pytest.approx(again.coefficients, rel=1e-5)


@pytest.mark.sweep
@each_family
def test_a_penalty_runs_from_the_null_to_the_mle(family, tmp_path):
    assert distance(fitted(family, penalty=1e-12), fitted(family)) < 1e-3
    fit = fitted(family, penalty=50)
    null = pilotglm.fit(FORMULAS[family].format("1").partition("|")[0], family=family, data=ROWS)
    assert {k: x for k, x in fit.coefficients.items() if x} == pytest.approx(
        null.coefficients, rel=1e-4
    )
    (path := fitted(family, "x + z + id", penalty="aic")).save(tmp_path / "fit.json")
    assert pilotglm.load(tmp_path / "fit.json").path == path.path
    assert list(path.coefficients.values()) in [each.coefficients for each in path.path]


def test_a_lasso_meets_its_optimality_conditions():
    fit = fitted("multinomial", "x + z + e", penalty=0.02)
    x = np.array([ROWS[name].to_numpy() for name in "xze"])
    happened = np.array(ROWS["choice"].to_pylist())[:, None] == np.array(fit.outcomes)
    slopes = (x @ (happened - fit.predict(ROWS)))[:, 1:].T / x.std(axis=1) / len(ROWS) / 0.02
    found = estimates(fit).reshape(3, 4)[:, 1:]
    assert (found == 0).any() and (np.abs(slopes[found == 0]) <= 1).all()
    assert slopes[found != 0] == pytest.approx(np.sign(found[found != 0]), abs=1e-5)


@pytest.mark.slow
def test_a_hundred_outcomes_with_each_in_one_shard():
    rng = np.random.default_rng(0)
    y = np.sort(rng.integers(100, size=4_000))
    fit = pilotglm.fit("y ~ 1", family="multinomial", data=split(pa.table({"y": y}), 4))
    counts = np.bincount(y)
    assert estimates(fit) == pytest.approx(np.log(counts[1:] / counts[0]), abs=1e-6)


def test_separation_in_one_outcome_spares_the_others():
    rows = with_columns(ROWS, flag=1.0 * ((W == 1) & (np.array(ROWS["choice"]) != "foot")))
    fit = fitted("multinomial", "x + flag", rows)
    assert "for foot:flag:" in message(fit, "separation")
    assert [k for k, x in fit.std_errors.items() if np.isnan(x)] == ["foot:flag"]


def test_one_far_row_is_no_separation():
    assert not fitted(
        "multinomial",
        "x",
        with_columns(
            ROWS, x=np.append(X[:-1], 1e6), choice=[*ROWS["choice"].to_pylist()[:-1], "car"]
        ),
    ).warnings


def test_a_level_with_no_event_is_separated():
    status = np.where(np.array(ROWS["g"]) == "c", 1, ROWS["status"])
    fit = fitted("weibull", rows=with_columns(ROWS, status=status))
    assert "for g[T.c]:" in message(fit, "separation")


def test_no_excess_zeros_and_no_overdispersion_are_told():
    rows = with_columns(ROWS, count=np.random.default_rng(0).binomial(4, 0.4, len(ROWS)))
    fit = pilotglm.fit("count ~ x | 1", family="zero-inflated-negative-binomial", data=rows)
    assert "zero_Intercept" in message(fit, "separation") and "no-overdispersion" in codes(fit)
    assert "no clear excess of zeros" in message(fit, "local-maximum")
    plain = pilotglm.fit("count ~ x", family="poisson", data=rows)
    assert (fit.family, fit.theta) == ("zero-inflated-poisson", None)
    assert fit.predict(rows) == pytest.approx(plain.predict(rows), rel=1e-5)


def test_a_given_theta_is_held():
    free = fitted("hurdle-negative-binomial")
    held = fitted("hurdle-negative-binomial", theta=free.theta)
    assert distance(held, free) < 1e-5 and held.aic == pytest.approx(free.aic - 2)


def test_an_offset_keyword_is_the_counts_alone():
    fit = functools.partial(pilotglm.fit, family="hurdle-poisson", data=ROWS)
    wanted = fit("count ~ x + offset(log(e)) | x").coefficients
    assert fit("count ~ x", offset="log(e)").coefficients == wanted
    assert (own := fit("count ~ x | x", offset="log(e)")).coefficients == wanted
    assert pilotglm.fit(None, like=own, data=ROWS).coefficients == wanted


def test_the_order_of_ranked_words():
    names = ["none", "mild", "bad", "awful"]
    places = np.searchsorted([1, 2, 5, 10], ROWS["grade"]).astype(np.int8)
    words = pa.DictionaryArray.from_arrays(places, names, ordered=True)
    wanted = estimates(fitted("ordinal"))
    fit = fitted("ordinal", rows=with_columns(ROWS, grade=words))
    assert fit.outcomes == tuple(names) and estimates(fit) == pytest.approx(wanted)
    rows = with_columns(ROWS, grade=words.cast(pa.string()))
    assert "awful, bad, mild" in message(fitted("ordinal", rows=rows), "level-order")
    fit = pilotglm.fit(
        f"factor(grade, levels = c{tuple(names)}) ~ x + z + g", family="ordinal", data=rows
    )
    assert not fit.warnings and estimates(fit) == pytest.approx(wanted)


@pytest.mark.parametrize("options", [{}, {"sampling": "none", "max_rounds": 25}], ids=str)
def test_outcomes_that_are_folders_names_are_numbers(tmp_path, options):
    for grade in (1, 2, 5, 10):
        own = ROWS.filter(pa.compute.field("grade") == grade).drop_columns("grade")
        write(own, tmp_path / f"part{grade % 2}" / f"grade={grade}" / "rows.parquet")
    fit = fitted("ordinal", rows=[tmp_path / "part0", tmp_path / "part1"], **options)
    assert fit.outcomes == (1, 2, 5, 10) and distance(fit, fitted("ordinal")) < 1e-3


@pytest.mark.parametrize("options", [{}, {"sampling": "none", "max_rounds": 25}], ids=str)
def test_a_shard_of_ones_follows_the_others_coding_of_the_event(tmp_path, options):
    shards = write_shards(ROWS.sort_by("status"), tmp_path, 8)
    assert distance(fitted("weibull", rows=shards, **options), fitted("weibull")) < 1e-3


def test_a_response_in_bands_of_its_own_quantiles():
    bands = "cut(time, {}, include.lowest = TRUE) ~ x + scale(z)"
    breaks = f"c{tuple(np.quantile(ROWS['time'], [0, 0.25, 0.5, 0.75, 1]).tolist())}"
    a, b = (
        pilotglm.fit(bands.format(x), family="ordinal", data=split(ROWS, 2))
        for x in ("quantile(time)", breaks)
    )
    assert a.rounds == 2 and estimates(a) == pytest.approx(estimates(b))


def test_an_interval_from_zero_or_to_infinity_is_open():
    rows = with_columns(ROWS, low=ROWS["low"].fill_null(0), high=ROWS["high"].fill_null(np.inf))
    fit = pilotglm.fit(CASES["weibull intervals"]["formula"], family="weibull", data=rows)
    assert_as_in_r(fit, "weibull intervals")


@pytest.mark.parametrize(
    "time",
    [
        "span",
        "end - start",
        "(end - start) / '1 day'",
        "as.numeric(end - start) / 1",
        "pmin(span, 1e9) * 1",
    ],
)
def test_durations_count_days(time, tmp_path):
    days = np.ceil(10 * ROWS["time"].to_numpy()).astype(int)
    start, span = np.datetime64("2020-01-01") + W, days.astype("timedelta64[D]")
    rows = with_columns(ROWS, days=days, start=start, end=start + span, span=span.astype("m8[s]"))
    pyarrow.csv.write_csv(rows.drop_columns("span"), path := tmp_path / "rows.csv")
    fit, wanted = (
        pilotglm.fit(f"Surv({x}, status) ~ x", family="weibull", data=path if "end" in x else rows)
        for x in (time, "days")
    )
    assert fit.coefficients == pytest.approx(wanted.coefficients)
    assert f"Events:  {(np.array(ROWS['status']) == 2).sum()} rows" in fit.summary()
    with pytest.raises(pilotglm.DataError, match="Subtract the origin"):
        pilotglm.fit("Surv(end, status) ~ x", family="weibull", data=rows)


@pytest.mark.parametrize(
    "formula, family, options, words",
    [
        ("I(x > 9) ~ z", "multinomial", {}, "is constant"),
        ("time ~ z", "ordinal", {}, "takes at most 100"),
        ("grade ~ 0 + x", "ordinal", {}, "cuts are its intercepts"),
        ("I(count / 2) ~ x", "hurdle-poisson", {}, "must be a whole number of 0 or more"),
        ("I(count + 1) ~ x", "zero-inflated-poisson", {}, "is never zero"),
        ("count ~ 0 + g | g", "hurdle-poisson", {}, "other columns before the bar"),
        ("count ~ x | z", "ordinal", {}, "cannot absorb factors"),
        ("Surv(time - 1, status) ~ x", "weibull", {}, r"zero or negative in \d+ rows"),
        ("Surv(time, grade) ~ x", "weibull", {}, "must be 0 or 1, FALSE or TRUE, or 1 or 2"),
        ("Surv(time, g) ~ x", "weibull", {}, "must be 0 or 1, FALSE or TRUE, or 1 or 2"),
        ("Surv(time, w - 1) ~ x", "weibull", {}, "both the codes 0 and 2"),
        ("Surv(time, x > 9) ~ x", "lognormal", {}, "has no events"),
        ("Surv(high, low, type = 'interval2') ~ x", "weibull", {}, "ends before it starts"),
        ("Surv(low, high, status) ~ x", "weibull", {}, "late entry"),
        ("Surv(time, status) ~ x", "gamma", {}, "the gamma family has no use for"),
        ("Surv(pmax(time, 1e9), status) ~ x", "weibull", {}, "Every time in .* is 1e"),
        ("time ~ x", "weibull", {}, r"needs a response such as Surv\("),
        ("choice ~ x", "multinomial", {"link": "probit"}, "has no link 'probit'"),
        ("choice ~ x", "multinomial", {"theta": 2}, "--theta has no use"),
        ("choice ~ x", "multinomial", {"method": "csl"}, "only for generalized linear models"),
    ],
)
def test_bad_input_is_told_its_cause(formula, family, options, words):
    with pytest.raises(pilotglm.PilotGLMError, match=words):
        pilotglm.fit(formula, family=family, data=ROWS, **options)
