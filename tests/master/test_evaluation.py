"""`evaluate`, held to what its rows' predictions give in scikit-learn, statsmodels and pandas."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

import pilotglm
from pilotglm import DataError, UsageError
from tests.commands import run
from tests.data import binomial, codes, message
from tests.released_models import CASES, FOLDER

F, L = sm.families, sm.families.links
RATE = "count ~ x1 + group + offset(log(exposure))"


@pytest.fixture(scope="module")
def rows(table):
    rng, found = np.random.default_rng(3), table.to_pandas()
    found = found.iloc[::3].reset_index(drop=True)
    return found.assign(
        cost=rng.gamma(2, np.exp(found.x2 / 5)),
        w=rng.integers(1, 5, len(found)),
        age=rng.integers(18, 90, len(found)),
        month=rng.integers(1, 13, len(found)),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1100, size=len(found)), "D"),
        late=rng.random(len(found)) < 0.4,
    )


def parts(frame):
    return [frame[k : k + 7_000] for k in range(0, len(frame), 7_000)]


def frame_of(groups):
    return pd.DataFrame(groups).set_index("level")


@pytest.mark.parametrize(
    ("formula", "options", "family"),
    [
        ("y ~ x1 + group", {"family": "binomial"}, F.Binomial()),
        ("y ~ x1 + offset(x2)", {"family": "binomial", "link": "probit"}, F.Binomial(L.Probit())),
        ("y ~ x1", {"family": "quasibinomial", "link": "cloglog"}, F.Binomial(L.CLogLog())),
        (RATE, {"family": "poisson"}, F.Poisson()),
        (RATE, {"family": "negative-binomial", "theta": 4}, F.NegativeBinomial(alpha=0.25)),
        (RATE, {"family": "tweedie", "power": 1.5}, F.Tweedie(var_power=1.5)),
        ("size ~ ns(x1, 3) + offset(x2)", {"family": "gaussian"}, F.Gaussian()),
        ("cost ~ x2", {"family": "gamma"}, F.Gamma()),
        ("cost ~ x2", {"family": "inverse-gaussian", "link": "log"}, F.InverseGaussian(L.Log())),
    ],
)
@pytest.mark.filterwarnings("ignore:The InversePower")
def test_held_out_rows_score_as_their_predictions_do(rows, formula, options, family):
    fit = pilotglm.fit(formula, data=rows, where="!late", weights="w", **options)
    found, held = fit.evaluate(parts(rows), where="late"), rows[rows.late]
    y, mu, w = held[formula.split()[0]].to_numpy(float), fit.predict(held), held.w.to_numpy()
    offset = np.log(held.exposure) if formula == RATE else held.x2 * ("offset" in formula)
    null = sm.GLM(y, np.ones(len(y)), family, offset=offset.to_numpy(), var_weights=w).fit(
        tol=1e-12
    )
    assert (found.rows, found.rows_excluded) == (len(held), len(rows) - len(held))
    assert found.deviance == pytest.approx(family.deviance(y, mu, var_weights=w), rel=1e-9)
    assert found.null_deviance == pytest.approx(null.deviance, rel=1e-7)
    assert found.deviance_explained == pytest.approx(1 - found.deviance / null.deviance, abs=1e-7)
    assert (found.observed, found.expected) == pytest.approx((w @ y, w @ mu))
    squared = metrics.mean_squared_error(y, mu, sample_weight=w)
    assert (found.brier or found.rmse**2) == pytest.approx(squared)
    bins = frame_of(found.calibration)
    assert bins.weight.to_numpy() == pytest.approx([w.sum() / 10] * 10, rel=0.02)
    rates = mu / held["exposure"].to_numpy() if "exposure)" in formula else mu
    order, ends = np.argsort(rates), bins.rows.cumsum().to_numpy() - 1
    for name, values in (("observed", w * y), ("expected", w * mu)):
        assert bins[name].cumsum().to_numpy() == pytest.approx(values[order].cumsum()[ends])
    assert not found.warnings


@pytest.mark.parametrize("formula", ["y ~ x1 + group", "count ~ 0 + x1 + offset(log(exposure))"])
def test_on_the_fits_own_rows_the_deviances_are_the_fits(rows, formula):
    family = "binomial" if formula[0] == "y" else "poisson"
    fit = pilotglm.fit(formula, family=family, data=rows, max_rounds=25)
    found = fit.evaluate(parts(rows))
    assert (found.deviance, found.null_deviance) == pytest.approx((fit.deviance, fit.null_deviance))


@pytest.mark.parametrize("terms", ["x1 + x2", "group", "1", "I(x1 / 1e6 + (x2 > 3))", "I(x1^9)"])
def test_the_auc_is_scikit_learns_with_ties_and_tails(rows, terms):
    fit = binomial(f"y ~ {terms}", rows, weights="w")
    found = fit.evaluate(parts(rows))
    wanted = metrics.roc_auc_score(rows.y, fit.predict(rows), sample_weight=rows.w)
    assert abs(found.auc - wanted) < 0.001 or "coarse-ranking" in codes(found)
    assert abs(found.auc - wanted) < 1e-4 or "x1^9" in terms


def test_counts_of_trials_score_as_their_trials_do(rows):
    cells = rows.groupby(["group", "month"]).y.agg(["sum", "size"]).reset_index()
    counted = binomial("cbind(sum, size - sum) ~ group + month", cells).evaluate(cells)
    single = binomial("y ~ group + month", rows, max_rounds=25).evaluate(rows)
    for name in ("auc", "brier", "observed", "expected"):
        assert getattr(counted, name) == pytest.approx(getattr(single, name), rel=1e-6)


def test_gini_and_lift_go_by_rate_and_exposure(rows):
    fit = pilotglm.fit(RATE, family="poisson", data=rows)
    found = fit.evaluate(parts(rows))
    order = np.argsort(fit.predict(rows) / rows.exposure.to_numpy())
    x, y = (np.append(0, rows[k].to_numpy()[order].cumsum()) for k in ("exposure", "count"))
    assert found.gini == pytest.approx(1 - 2 * metrics.auc(x / x[-1], y / y[-1]), abs=1e-4)
    lift = frame_of(found.lift)
    assert lift.exposure.to_numpy() == pytest.approx([x[-1] / 10] * 10, rel=0.01)
    assert lift.observed.cumsum().to_numpy() == pytest.approx(y[lift.rows.cumsum()])
    assert found.auc is None
    signed = pilotglm.fit("size ~ x1", family="gaussian", data=rows).evaluate(rows)
    assert (signed.gini, signed.lift) == (None, ())


def test_by_gives_levels_few_values_and_missing_rows(rows):
    gappy = rows.assign(month=rows.month.where(rows.index % 50 > 0), **{"a-b": rows.late})
    fit = binomial("y ~ x1 + factor(age)", rows)
    found = fit.evaluate(parts(gappy), by=["group", "month", "age", "a-b", "x1 > 0"])
    scored = gappy.assign(mu=fit.predict(rows), **{"x1 > 0": rows.x1 > 0})
    for name, groups in found.by.items():
        wanted = scored.groupby(name, dropna=False).agg({"x2": "size", "y": "sum", "mu": "sum"})
        levels = [None if pd.isna(x) else str(x).removesuffix(".0") for x in wanted.index]
        assert [each.level for each in groups] == levels
        np.testing.assert_allclose(frame_of(groups)[["rows", "observed", "expected"]], wanted)


@pytest.mark.parametrize("name", ["x2", "age", "day", "cost"])
def test_a_band_holds_just_the_rows_that_it_names(rows, name):
    groups = binomial("y ~ x1", rows).evaluate(parts(rows), by=name).by[name]
    read = pd.Timestamp if name == "day" else float
    edges = [re.search(r"[\[ ]([^,]+)", each.level)[1] for each in groups[1:]]
    assert len(groups) == 10 and max(map(len, edges)) <= (10 if name == "day" else 7)
    bands = sum((rows[name] >= read(edge)).astype(int) for edge in edges)
    wanted = rows.groupby(bands).y.agg(["size", "sum"])
    np.testing.assert_array_equal(frame_of(groups)[["rows", "observed"]], wanted)
    assert wanted["size"].between(0.04 * len(rows), 0.16 * len(rows)).all()


def test_levels_keep_their_order_and_one_spelling_over_formats(rows, tmp_path):
    grade = pd.Categorical.from_codes(rows.month % 3, ["low", "mid", "high"], ordered=True)
    fit = binomial("y ~ x1 + C(month)", rows)
    found = fit.evaluate(rows.assign(grade=grade), by=["grade", "cut(age, c(0, 9e1, 100))"])
    assert [each.level for each in found.by["grade"]] == ["low", "mid", "high"]
    first, *rest = parts(rows)
    first.assign(month=first.month.map("{:02}".format)).to_csv(tmp_path / "a.csv", index=False)
    by = ["month", "group", "day", "late", "age"]
    mixed, alike = fit.evaluate([tmp_path / "a.csv", *rest], by=by), fit.evaluate(rows, by=by)
    for name in by:
        pd.testing.assert_frame_equal(frame_of(mixed.by[name]), frame_of(alike.by[name]))


@pytest.mark.parametrize("values", [20, 40, 9_000])
def test_a_narrow_floats_bands_are_those_of_where(rows, values):
    fit, tenths = binomial("y ~ x1", rows), (rows.index % values / 10).astype("float32")
    narrow = rows.assign(dose=tenths)
    for each in fit.evaluate(narrow, by="dose").by["dose"][1:-1]:
        ends = each.level.strip("[)").split(", ")
        where = f"dose >= {ends[0]} & dose < {ends[1]}" if ends[1:] else f"dose == {ends[0]}"
        assert fit.evaluate(narrow, where=where).rows == each.rows


def test_awkward_values_are_grouped_as_they_read(rows):
    fit, k = binomial("y ~ x1", rows), rows.index % 2

    def levels(*columns):
        found = fit.evaluate(
            [rows.assign(v=each, x1=rows["x1"] + j) for j, each in enumerate(columns)], by="v"
        )
        return [each.level for each in found.by["v"]], codes(found)

    assert levels(k / 10, (k / 10).astype("float32")) == (["0", "0.1"], [])
    assert levels(k == 1, k) == (["False", "True"], [])
    assert levels(np.where(k, 0.3, 0.1 + 0.2)) == (["0.3"], [])
    assert levels(np.where(k, np.inf, 1), np.where(k, -np.inf, np.nan))[0] == [
        "-Inf",
        "1",
        "Inf",
        None,
    ]
    assert levels(np.where(k, np.inf, rows.x2))[0][-1].startswith(">= ")
    assert levels(2**60 + k)[1] == ["rounded-values"]


def test_a_mean_that_overflows_is_left_out_and_named(rows):
    fit = pilotglm.fit(RATE, family="poisson", data=rows)
    found = fit.evaluate(rows.assign(x1=rows.x1.where(rows.index > 0, 9_999)))
    assert found.deviance == pytest.approx(fit.evaluate(rows[1:]).deviance)
    assert "1 row" in message(found, "no-mean")


def test_intervals_are_wilsons_for_like_rows_and_cover_for_any(rows):
    groups = frame_of(binomial("y ~ 1", rows).evaluate(rows, by="group").by["group"])
    wanted = proportion_confint(groups.observed, groups.rows, method="wilson")
    np.testing.assert_allclose([groups.ci_low / groups.rows, groups.ci_high / groups.rows], wanted)
    cells = rows.assign(cell=(rows.index % 500).astype(str))
    for formula, family in (
        ("y ~ x1 + x2 + group", "binomial"),
        ("count ~ x1 + x2 + group + offset(log(exposure))", "poisson"),
        ("size ~ x1 + x2 + group", "gaussian"),
        ("cost ~ x2", "gamma"),
    ):
        found = pilotglm.fit(formula, family=family, data=cells).evaluate(cells, by="cell")
        groups = frame_of(found.by["cell"])
        assert 0.92 < groups.expected.between(groups.ci_low, groups.ci_high).mean() < 0.98


def test_no_row_vanishes_uncounted(rows):
    fit = binomial("y ~ x1 + group", rows, where="group != 'late'", weights="w")
    odd = rows.assign(x1=rows.x1.where(rows.index >= 10), w=rows.w.where(rows.index != 20, 0))
    odd.loc[[30, 31], "group"] = "new"
    found, late = fit.evaluate(parts(odd)), int((rows.group == "late").sum())
    assert found.unseen == {"group": {"late": late, "new": 2}} and found.missing == {"x1": 10}
    assert (found.rows_dropped, found.rows_unseen, found.rows) == (
        10,
        late + 2,
        len(rows) - late - 13,
    )
    assert "'new' (2)" in message(found, "unseen-levels")
    text = " ".join(found.summary().split())
    assert "1 left out for zero weight" in text and "the fit was on group != 'late'" in text
    bounded = pilotglm.fit("cost ~ x2", family="gamma", data=rows)
    far = rows.assign(x2=rows.x2.where(rows.index > 2, 100))
    found = bounded.evaluate(far)
    assert found.rows == len(rows) - 3 and "3 rows" in message(found, "no-mean")
    assert found.deviance == pytest.approx(bounded.evaluate(rows[3:]).deviance)


def test_a_response_of_text_keeps_the_fits_event(rows, tmp_path):
    worded = rows.assign(y=np.where(rows.y, "yes", "no"))
    fit = binomial("y ~ x1", worded)
    assert fit.evaluate(worded).observed == rows.y.sum()
    none = fit.evaluate(worded[rows.y == 0])
    assert (none.observed, none.auc, none.deviance_explained) == (0, None, None)
    fit.save(tmp_path / "m.json")
    for old, new in (("yes", "Yes"), ("no", "unknown")):
        with pytest.raises(DataError, match=f"'yes' against 'no'. These rows have '{new}'"):
            pilotglm.load(tmp_path / "m.json").evaluate(worded.replace(old, new))
    coded = rows.assign(y=rows.y + 1)
    assert binomial("factor(y) ~ x1", coded).evaluate(coded).observed == rows.y.sum()


@pytest.mark.parametrize(
    ("change", "options", "error", "text"),
    [
        ({}, {"by": "agee"}, DataError, "no column 'agee'.*Did you mean 'age'"),
        ({}, {"by": "ns(age, 3)"}, DataError, "give the column itself"),
        ({}, {"by": ""}, UsageError, "--by takes"),
        ({}, {"where": "age > 200"}, DataError, "no row to evaluate: 20,000 rows left out by"),
        ({"y": 2}, {}, DataError, "must be between 0 and 1"),
        ({"group": "other"}, {}, DataError, r"never saw \(group\)"),
        ({"x1": np.inf}, {}, DataError, "x1 is infinite"),
        ({}, {"workers": "localhost:1"}, UsageError, "exactly one of"),
        ({}, {"seed": 1}, TypeError, "unexpected keyword argument 'seed'"),
    ],
)
def test_bad_input_is_named(rows, change, options, error, text):
    with pytest.raises(error, match=text):
        binomial("y ~ x1 + group", rows).evaluate(rows.assign(**change), **options)


def test_one_shard_given_twice_is_refused(shards):
    fit = binomial("y ~ x1", shards)
    with pytest.raises(DataError, match="count twice"):
        fit.evaluate([shards[0], shards[0]])


@pytest.mark.parametrize("name", CASES)
def test_a_released_model_expects_what_it_predicts(name, tmp_path):
    data, model = CASES[name][1](tmp_path), pilotglm.load(FOLDER / f"{name}.json")
    found, predicted = model.evaluate(data, effects=True), model.predict(data)
    assert found.rows == model.rows and found.effects
    assert found.expected == pytest.approx(np.nansum(predicted), rel=1e-9)
    assert found.deviance == pytest.approx(model.deviance, rel=1e-6)


def test_the_command_prints_text_or_json_and_draws_a_page(shards, tmp_path):
    model, page = tmp_path / "m.json", tmp_path / "e.html"
    run("fit", RATE, "--family", "poisson", "--data", *shards, "--save", model)
    given = ["evaluate", model, "--data", *shards, "--by", "x2", "--by", "group", "--effects"]
    text = run(*given, "--report", page).stdout
    assert max(map(len, text.splitlines())) <= 80
    assert all(x in text for x in ("Gini index:", "Lift by rate:", "By x2:", "group[T.late]"))
    assert page.read_text().count("<svg") == 5
    found = json.loads(run(*given, "--json").stdout)
    wanted = pilotglm.load(model).evaluate(shards, by=["x2", "group"], effects=True).to_dict()
    assert found.keys() == wanted.keys()
    assert all(found[x] == wanted[x] for x in found.keys() - {"seconds", "communication"})
    assert "one of the inputs" in run(*given, "--report", model, expect=2).stderr
