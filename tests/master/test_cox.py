"""Cox's model: against tables worked by hand, against R, and however the rows are split."""

import datetime
import math

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from benchmarks.honesty import cox
from benchmarks.honesty.trials import on_all_rows, trial
from pilotglm.estimation.setup import time_grid
from pilotglm_common.evaluation import pairs
from tests.commands import run
from tests.data import codes, distance, with_columns
from tests.r_cox import CASES, FEW, NEW, ROWS, assert_as_in_r

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
PLAIN = "Surv(time, status) ~ x + z + g"


def fit(formula, data=ROWS, **options):
    return pilotglm.fit(formula, data=data, **{"family": "cox", **options})


def halves(rows=ROWS):
    return [rows[: len(rows) // 2], rows[len(rows) // 2 :]]


# Tables worked by hand, with r = exp(beta).


def test_three_events_with_no_ties():
    """The likelihood is r / (2r + 1) x 1 / (r + 1), whose maximum is at r^2 = 1 / 2."""
    found, r = fit("Surv(t) ~ x", {"t": [1, 2, 3], "x": [1, 0, 1]}), math.sqrt(0.5)
    assert found.coefficients == {"x": pytest.approx(math.log(r))}
    assert found.log_likelihood == pytest.approx(math.log(r / (2 * r + 1) / (r + 1)))
    information = 2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2
    assert found.std_errors["x"] == pytest.approx(information**-0.5)
    hazards = np.cumsum([0, 1 / (2 * r + 1), 1 / (r + 1), 1 / r, np.nan])
    times = [0.5, 1, 2.5, 3, 3.5]
    assert found.predict({"x": 0}, times=times)[0] == pytest.approx(np.exp(-hazards), nan_ok=True)


@pytest.mark.parametrize(
    ("ties", "r", "likelihood"),
    [
        ("breslow", 2, lambda r: r / (r + 2) ** 2),
        ("efron", math.sqrt(6), lambda r: r / (r + 2) / (r / 2 + 3 / 2)),
    ],
)
def test_two_tied_events(ties, r, likelihood):
    found = fit("Surv(t, e) ~ x", {"t": [1, 1, 2], "e": [1, 1, 0], "x": [1, 0, 0]}, ties=ties)
    assert found.coefficients["x"] == pytest.approx(math.log(r))
    assert found.log_likelihood == pytest.approx(math.log(likelihood(r)))


def test_a_row_is_at_risk_at_its_stop_and_not_at_its_start():
    """The risk sets are rows 1 and 2, then 2, 3 and 4: r / (r + 1) x 1 / (2r + 1)."""
    rows = {"a": [0, 0, 1, 1, 2], "b": [1, 2, 2, 3, 4], "e": [1, 1, 0, 0, 0], "x": [1, 0, 1, 1, 1]}
    assert fit("Surv(a, b, e) ~ x", rows).coefficients["x"] == pytest.approx(math.log(0.5) / 2)


# Against R.


@pytest.mark.parametrize("name", CASES)
def test_as_in_r(name, tmp_path):
    case = CASES[name]
    found = pilotglm.fit(case["formula"], data=halves(), **case["options"])
    assert_as_in_r(found, name)
    assert found.exact and found.rounds == 2
    found.save(tmp_path / "model.json")
    assert_as_in_r(loaded := pilotglm.load(tmp_path / "model.json"), name)
    assert loaded.to_dict() == found.to_dict() and str(loaded) == str(found)
    scores = found.evaluate(halves())
    assert scores.concordance == pytest.approx(case["concordance"])
    assert scores.expected == pytest.approx(scores.observed)  # martingale residuals sum to zero


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_the_sums_of_all_rows_reach_r_with_no_rows(name):
    options = {**CASES[name]["options"], "sampling": "none", "max_rounds": 25}
    assert_as_in_r(
        found := pilotglm.fit(CASES[name]["formula"], data=halves(), **options), name, 1e-4
    )
    assert found.exact


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_a_small_sample_reaches_r(name):
    options = {**CASES[name]["options"], "sampling": "simple", "pilot_size": 300, "max_rounds": 25}
    found = pilotglm.fit(CASES[name]["formula"], data=halves(), **options)
    assert found.exact and found.pilot_rows < len(ROWS)
    assert_as_in_r(found, name, 1e-3)


@pytest.mark.parametrize("name", FEW)
def test_the_split_changes_nothing(name, compiled):
    rows = ROWS.sort_by("month")
    shards = [rows[:3], rows[3:3], rows[3:400], rows[400:]]
    assert_as_in_r(
        pilotglm.fit(CASES[name]["formula"], data=shards, **CASES[name]["options"]), name
    )


def test_only_the_order_of_the_times_counts():
    assert distance(fit(PLAIN), fit("Surv(log(time) - 3, status + 1) ~ 0 + x + z + g")) < 1e-9


def test_a_row_may_be_cut_into_periods():
    cut = np.array(ROWS["time"]) / 3
    first = with_columns(ROWS, start=0 * cut, time=cut, status=np.zeros(len(cut), int))
    periods = [first, with_columns(ROWS, start=cut).select(first.column_names)]
    whole = fit(PLAIN, cluster="id")
    found = fit(PLAIN.replace("time", "start, time"), periods, cluster="id")
    assert distance(found, whole) < 1e-9 and found.std_errors == pytest.approx(whole.std_errors)


def test_times_may_be_durations_or_differences_of_dates():
    days, wanted = ROWS["month"].to_pylist(), fit("Surv(month, status) ~ x")
    first = [datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(len(days))]
    spans = [datetime.timedelta(k) for k in days]
    rows = with_columns(ROWS, span=spans, a=first, b=list(map(datetime.date.__add__, first, spans)))
    for time in ("span", "b - a"):
        found = fit(f"Surv({time}, status) ~ x", rows)
        assert found.predict(NEW, times=3) == pytest.approx(wanted.predict(NEW, times=3))


def test_a_vast_mean_or_offset_costs_no_digits():
    found = fit("Surv(time, status) ~ I(x + 1e7) + z + g + offset(0 * x + 5000)")
    assert [*found.coefficients.values()] == pytest.approx([*fit(PLAIN).coefficients.values()])


# What goes with it.


def test_risk_scores_are_not_centred():
    found = fit("Surv(time, status) ~ x * z + offset(e) + strata(g)")
    x, z, e = (np.array(NEW[name]) for name in "xze")
    wanted = np.array([x, z, x * z]).T @ [*found.coefficients.values()] + e
    assert found.predict(NEW, scale="link") == pytest.approx(wanted)
    assert found.predict(NEW) == pytest.approx(np.exp(wanted))


def test_no_intercept_is_shown(tmp_path):
    (found := fit(PLAIN, anova=True)).save(model := tmp_path / "model.json")
    again = pilotglm.fit(like=found, data=ROWS)
    shown = [str(found), str(again), str(pilotglm.compare([found, fit("Surv(time, status) ~ x")]))]
    run("report", model, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert not any("Intercept" in text for text in [*shown, page])
    assert found.covariance().shape == (4, 4) and found.df_residual == len(ROWS) - 4
    assert "Hazard ratio" in shown[0] and "Proportional hazards" in shown[0]
    assert "g: Kaplan" in page and "g: adjusted" in page and "Log-rank test: p" in page
    with pytest.raises(pilotglm.UsageError, match="no intercept"):
        fit(PLAIN, tests="Intercept")


def test_contrasts_are_hazard_ratios():
    found = fit(PLAIN)
    pair, slope = found.contrast("g = c vs b", "x = 2 vs 0", exponentiate=True).to_pylist()
    own = found.coefficients
    assert pair["estimate"] == pytest.approx(math.exp(own["g[T.c]"] - own["g[T.b]"]))
    assert slope["ci_high"] == pytest.approx(math.exp(2 * found.confidence_intervals()["x"][1]))


@pytest.mark.parametrize("terms", ["1", "strata(g)"])
def test_a_model_with_no_coefficients_has_its_curves(terms, tmp_path):
    found = fit(f"Surv(time, status) ~ {terms}", halves())
    assert not found.coefficients and not found.warnings and not len(found.table())
    assert len(found.kaplan_meier) == (1 if terms == "1" else 4) and "(none)" in str(found)
    found.save(model := tmp_path / "model.json")
    run("report", model, "--out", tmp_path / "page.html")
    assert 0 < pilotglm.load(model).predict(NEW, times=1).min() < 1


@pytest.mark.parametrize(
    "options", [{}, {"sampling": "none", "max_rounds": 9}, {"pilot_size": 200}]
)
@pytest.mark.parametrize("term", ["I(s * 1000)", "I(2 * x - s)", "I(x - z)"])
def test_what_is_constant_in_every_risk_set_is_aliased(term, options):
    formula = "Surv(time, status) ~ x + z + strata(s)"
    found, wanted = fit(f"{formula} + {term}", halves(), **options), fit(formula)
    assert math.isnan(found.coefficients[term]) and codes(found) == ["aliased"]
    assert [*found.coefficients.values()][:2] == pytest.approx(
        [*wanted.coefficients.values()], abs=0.01
    )
    assert found.predict(NEW, times=1) == pytest.approx(wanted.predict(NEW, times=1), abs=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"pilot_size": 200}, {"sampling": "none", "max_rounds": 25}]
)
@pytest.mark.parametrize("flag", ["status == 0 & b == 1", "time < 0.1 & status == 1"])
def test_an_infinite_coefficient_is_named(flag, options):
    rows = ROWS.filter((np.array(ROWS["time"]) >= 0.1) | (np.array(ROWS["status"]) == 1))
    found = fit(f"Surv(time, status) ~ x + I({flag})", halves(rows), **options)
    (notice,) = (each for each in found.warnings if each.code == "separation")
    assert f"exists for I({flag})" in notice.message
    assert [math.isnan(x) for x in found.std_errors.values()] == [False, True]


@pytest.mark.parametrize("options", [{}, {"pilot_size": 200, "max_rounds": 25}])
def test_selection_keeps_the_strata(options):
    found = fit("Surv(time, status) ~ x + e + g + b + strata(s)", select="bic", **options)
    assert found.formula == "Surv(time, status) ~ x + g + strata(s)"
    wanted = fit(found.formula)
    assert distance(found, wanted) < 1e-3 and found.aic == pytest.approx(wanted.aic)
    assert found.predict(NEW, times=1) == pytest.approx(wanted.predict(NEW, times=1), abs=1e-4)
    tests = [[each.statistic for each in x.proportional_hazards] for x in (found, wanted)]
    assert tests[0] == pytest.approx(tests[1], abs=0.1)


@pytest.mark.parametrize("options", [{}, {"pilot_size": 200, "max_rounds": 25}])
def test_a_lasso_meets_its_conditions(options, tmp_path):
    """The score at the estimate is a difference of the likelihoods of offsets."""
    found = fit("Surv(month, status) ~ x + z + e", penalty=0.05, weights="w", **options)
    slopes, weights = found.coefficients, np.array(ROWS["w"])
    offset = " + ".join(f"{value!r} * {name}" for name, value in slopes.items())
    for name, value in slopes.items():
        above, below = (
            fit(
                f"Surv(month, status) ~ offset({offset} + {x} * {name})", weights="w"
            ).log_likelihood
            for x in (1e-4, -1e-4)
        )
        spread = math.sqrt(np.cov(ROWS[name], aweights=weights, ddof=0))
        pull = (above - below) / 2e-4 / weights.sum() / spread / 0.05
        assert pull == pytest.approx(np.sign(value), abs=1e-3) if value else abs(pull) < 1
    assert slopes["e"] == 0 and found.effective_df == 2
    (path := fit(PLAIN, penalty="bic", **options)).save(tmp_path / "path.json")
    assert pilotglm.load(tmp_path / "path.json").to_dict() == path.to_dict()
    assert len(path.path[0].coefficients) == 4 and path.path[0].df == 0


def test_a_binned_concordance_is_near_the_exact_one(monkeypatch):
    problem = cox.hard_problem("late entry", "days", count=20_000)
    found = on_all_rows(problem)
    exact = found.evaluate(problem.shards).concordance
    monkeypatch.setattr(pairs, "_EXACT", 100)
    assert 0 < abs(found.evaluate(problem.shards).concordance - exact) < 3e-4
    monkeypatch.setattr(pairs, "_MOST", 5_000)
    assert found.evaluate(problem.shards).concordance == pytest.approx(exact, abs=2e-3)


# Many times, and hard tables.


@pytest.mark.slow
@pytest.mark.parametrize("times", ["continuous", "minutes", "minutes, Breslow"])
def test_the_error_of_bins_is_told(times, monkeypatch):
    truth = on_all_rows(problem := cox.hard_problem("none", times, count=30_000))
    monkeypatch.setattr(time_grid, "_MOST_ROOM", 10_000)
    found = trial(problem, truth, max_rounds=9)
    assert not found.exact and found.distance < 3 * found.reported < 0.3


def test_too_few_bins_for_the_strata_are_warned_of(monkeypatch):
    for name in ("_ROOM", "_MOST_ROOM"):
        monkeypatch.setattr(time_grid, name, 10_000)
    problem = cox.hard_problem("many strata", "continuous", count=30_000)
    assert "coarse-times" in codes(
        pilotglm.fit(problem.formula, data=problem.shards, **problem.options)
    )


def test_a_few_lasting_rows_of_great_risk_get_a_larger_second_sample():
    rng = np.random.default_rng(5)
    x = rng.normal(size=100_000)
    time = np.exp(-x + 0.2 * rng.normal(size=len(x)) + 0.15 * rng.standard_t(4, len(x)))
    table, formula = pa.table({"x": x, "time": time.round(2) + 0.01}), "Surv(time) ~ x"
    exact = pilotglm.fit(formula, family="cox", data=table, pilot_fraction=1.0)
    for seed in range(3):
        assert distance(pilotglm.fit(formula, family="cox", data=table, seed=seed), exact) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("trouble", cox.TROUBLES)
def test_no_hard_table_is_silently_off(trouble):
    truth = on_all_rows(problem := cox.hard_problem(trouble, "continuous", count=50_000))
    assert not trial(problem, truth).silent_misses
    assert not trial(problem, truth, 0.05, sampling="none").silent_misses
    last = trial(problem, truth, max_rounds=25)
    assert last.exact and last.worst < 0.01


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("Surv(month, entry, status) ~ x", {}, "stop in .* not after its start in 500 rows"),
        ("Surv(time, 0 * status) ~ x", {}, "no events: all 500 rows are censored"),
        ("Surv(time, w) ~ x", {}, r"must be 0 or 1, .* is not in \d+ rows"),
        ("Surv(time, status, type = 'left') ~ x", {}, "left censoring, which a Cox model cannot"),
        ("time ~ x", {}, r"needs a response such as Surv"),
        ("Surv(time, status) ~ x + cluster(id)", {}, "with --cluster"),
        ("Surv(entry, month, status) ~ x", {"family": "weibull"}, "needs --family cox"),
        ("Surv(time, status) ~ strata(g)", {"family": "weibull"}, "needs --family cox"),
        (PLAIN, {"family": "weibull", "ties": "efron"}, "belongs to --family cox"),
        (PLAIN, {"ties": "exact"}, "one of efron, breslow"),
        (PLAIN, {"cv": 5}, "no sum over folds"),
        (PLAIN, {"cov": "jackknife", "cluster": "id"}, "change every risk set"),
    ],
)
def test_bad_input_is_named(formula, options, cause):
    with pytest.raises(pilotglm.PilotGLMError, match=cause):
        fit(formula, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(month, status) ~ x + z + strata(g)", {"family": "cox"}),
        ("Surv(month, status) ~ x + z", {"family": "cox", "ties": "breslow"}),
        ("Surv(month, status) ~ x + z", {"family": "cox", "min_cell": 30}),
        ("Surv(month, status) ~ x + z", {"family": "weibull"}),
    ],
)
def test_only_models_of_one_partial_likelihood_are_compared(formula, options):
    small = pilotglm.fit("Surv(month, status) ~ x", family="cox", data=ROWS)
    found = pilotglm.compare([small, pilotglm.fit(formula, data=ROWS, **options)]).to_dict()
    assert not found["tests"] and found["warnings"][0]["code"] == "not-ranked"


def test_bic_counts_the_events():
    fits = [pilotglm.fit(f"Surv(time, status) ~ {x}", family="cox", data=ROWS) for x in "xz"]
    wanted = np.log(np.sum(ROWS["status"])) - 2 * fits[0].log_likelihood
    assert pilotglm.compare(fits).to_dict()["models"][0]["bic"] == pytest.approx(wanted)
    chosen = pilotglm.fit("Surv(time, status) ~ x", family="cox", data=ROWS, select="bic")
    assert chosen.steps[0].criterion == pytest.approx(wanted)


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize("response", ["Surv(time, status)", "Surv(time)"])
def test_a_term_may_hold_a_summary(family, response):
    median, options = float(np.median(ROWS["x"])), {"family": family, "data": halves()}
    found = pilotglm.fit(f"{response} ~ I(x > median(x))", **options, pilot_size=200, max_rounds=9)
    wanted = pilotglm.fit(f"{response} ~ I(x > {median!r})", **options)
    assert [*found.coefficients.values()] == pytest.approx([*wanted.coefficients.values()], 1e-4)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood)


def test_strata_have_no_contrast():
    found = pilotglm.fit("Surv(time, status) ~ x * strata(b)", family="cox", data=ROWS)
    with pytest.raises(pilotglm.UsageError, match="its own baseline"):
        found.contrast("pairs(b)", at={"x": 1})


def test_the_time_itself_as_a_term_is_warned_of():
    table = ROWS.append_column("again", ROWS["time"])
    found = pilotglm.fit("Surv(time, status) ~ again", family="cox", data=table, pilot_size=100)
    assert {"separation", "not-converged"} & {each.code for each in found.warnings}
