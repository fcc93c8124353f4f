import re

import formulaic
import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from pilotglm import UsageError
from pilotglm.formula.arithmetic import parse_value
from pilotglm.formula.terms import parse_formula
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.columns.types import ColumnType, Kind
from tests.data import binomial, message, simulate, with_columns


@pytest.mark.parametrize(
    "terms",
    [
        "a + b + a",
        "a * b * c - a:c",
        "(a + b + c)^2",
        "(a + b):(c + d) + d",
        "a / (b + c)",
        "0 + b:a + a",
        "a - 1",
        "`odd name` + log(`odd name`) + I(a**2/(b-1)) + C(c)",
        "I(-a*1e-6>=b) + sqrt(abs(a))",
    ],
)
def test_terms_and_their_names_are_formulaics(terms):
    theirs = [tuple(factor.expr for factor in term.factors) for term in formulaic.Formula(terms)]
    assert [term or ("1",) for term in parse_formula(f"y ~ {terms}").terms] == theirs


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-x^2 * 512", 1),
        ("x - 1 - 1", 1),
        ("x / 2 * 4", 6),
        ("x > 1 & x < 2 | x == 3", 1),
        ("!x > 5", 1),
        ("(x > 1) + (x > 2) - (x != 3)", 2),
        ("(x == 3) == TRUE", 1),
        ("2 * x % 4 + 7 // 2", 5),
        ("np.log(x) - numpy.log(x) + np.power(x, 2) + np.square(2)", 13),
        ("np.where(np.isnan(x), 0, np.clip(x, 4, np.inf)) + np.maximum(x, 1) + np.fmin(x, 1)", 8),
        ("np.clip(x, None, 2) + np.logical_and(x, np.logical_or(0, np.logical_not(0)))", 3),
        ("(1 < x < 4) + 2 * (1 < x < 2) + 4 * (4 > x >= 3 != 2)", 5),
        ("(x > 5 or x > 1 and not x > 4) + 2 * (x > 1 && ~(x > 5) || 0)", 3),
        ("(x in [1, 3]) + 2 * (x not in (1, 3)) + 4 * (x NOT IN (1, 2,)) + 8 * x.isin([3])", 13),
        ("(x BETWEEN 1 AND 3 AND x <> 2) + 2 * (x not between 1 and 3) + 4 * x.between(3, 4)", 5),
        ("(x IS NULL) + 2 * (x is not None) + 4 * x.notna() + 8 * ((x > 1) IS TRUE)", 14),
        ("np.ceil(np.pi) + np.round(2.5) + np.absolute(-x)", 9),
    ],
)
def test_arithmetic_has_rs_precedence(text, value):
    column, types = {"x": Result(np.array([3], np.int8))}.get, {"x": ColumnType(Kind.NUMBER)}
    assert evaluate(parse_value(text, "text"), column, 1, types).value.tolist() == [value]


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("y", "response ~ terms"),
        ("~ x", "response ~ terms"),
        ("y ~", "the formula ends"),
        ("y ~ x +", "character 8"),
        ("y ~ (x", r"expected '\)'"),
        ("y ~ x z", "found 'z'"),
        ("y ~ x ~ z", "found '~'"),
        ("y ~ `x", "never closed"),
        ("y ~ x$z", "backticks"),
        ("y ~ 2 * x", "inside I"),
        ("y ~ x^2", r"write I\(x \*\* 2\)"),
        ("y ~ a + fctor(x)", r"character 9.*did you mean factor\(\)\?$"),
        ("y ~ np.lg1p(x)", r"did you mean log1p\(\)"),
        ("y ~ rcs(x)", r"write s\(x\) or ns\("),
        ("y ~ cbind(s, f)", "whole response"),
        ("cbind(s) ~ x", "the successes and the failures"),
        ("y ~ ns(x, dg = 4)", "character 11.*no argument 'dg'"),
        ("y ~ ns(x, df = 2.5)", "whole number"),
        ("y ~ bs(x, df = 2)", "from 3"),
        ("y ~ poly(x, z, degree = 2)", "one variable"),
        ("y ~ log(factor(x))", "is a factor"),
        ("y ~ as.numeric(factor(x))", "its levels must be listed"),
        ("y ~ factor(x, levels = c(a, b))", "put text in quotes"),
        ("y ~ factor(x, c(1, 2), 'a')", "needs 2 labels"),
        ("y ~ C(x, Total)", "knows the contrasts"),
        ("y ~ C(x, Sum(omit = 1))", "takes no argument"),
        ("y ~ I(poly(x, 2) * 2)", "several columns"),
        ("y ~ I(poly(x, 2)[, 3])", "only a column of"),
        ("y ~ I(x - mean(scale(x)^2))", "only if the quantity is linear"),
        ("y ~ I(min(x, z))", r"write pmin\(x, y\)"),
        ("y ~ cut(x, quantile(x, 25))", "from 0 to 1"),
        ("y ~ x > 2", "condition in brackets"),
        ("y ~ x - - z", "expected a term"),
        ("y ~ Treatment('a')", r"only stand in C\(\)"),
        ("y ~ cut(x, c(1, 1, 2))", "breaks that differ"),
        ("y ~ I(x + c(1, 2))", "is a vector"),
        ("y ~ x %in% c(1, 2)", r"write I\(x %in%"),
        ("y ~ log(x, 2, 3)", "takes only x, base"),
        ("y ~ I(__import__('os'))", "not available"),
        ("y ~ x:offset(z)", "interaction"),
        ("y ~ x + y", "both sides"),
        ("y ~ " + "(" * 2_000 + "x" + ")" * 2_000, "nested"),
        ("y ~ I(" + "-" * 2_000 + "x)", "nested"),
        ("y ~ I(" + "/".join("x" * 2_000) + ")", "deep"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(300)) + ")^8", "more than 8,192 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_says_where_and_why(formula, text):
    with pytest.raises(UsageError, match=text):
        parse_formula(formula)


@pytest.mark.parametrize(
    "spellings",
    [
        ("x", "`x`", "I(x)", "Q('x')", "I((+x))"),
        ("log(x)", "np.log(x)", "I(log(x, base = exp(1)))", 'log(Q("x"))'),
        ("log10(x)", "log(x, 10)", "base::log(b = 10.0, x)"),
        ("I(x^2)", "I(x ** 2)", "np.square(x)", "np.power(x, 2L)"),
        ("I(x > 0)", "as.numeric(x > 0)"),
        ("factor(x)", "as.factor(x)", "C(x)", "C(x, Treatment)", "C(factor(x), Treatment())"),
        ("C(x, ref='b')", "relevel(factor(x), ref = 'b')", "C(x, Treatment(reference='b'))"),
        ("C(x, ref=4)", "relevel(factor(x), '4')", "C(x, Treatment(4))"),
        ("factor(x, levels = 1:3)", "C(x, levels=[1, 2, 3])"),
        ("cut(x, c(0, 5, 10))", "cut(x, seq(0, 10, by = 5))", "factor(cut(x, br = c(10, 0, 5)))"),
        ("ns(x, 4)", "splines::ns(df = 4, x = x)", "ns(x, df = 4, intercept = F, knots = NULL)"),
        ("scale(x, scale = FALSE)", "center(x)", "as.numeric(scale(x, TRUE, 1))"),
        ("offset(log(x))", "offset(np.log(x))"),
    ],
    ids=lambda spellings: spellings[0],
)
def test_two_spellings_of_one_term_are_one_term(spellings):
    first = parse_formula(f"y ~ z + {spellings[0]}")
    assert str(parse_formula(f"y ~ z + {' + '.join(spellings)}")) == str(first)
    if not first.offsets:
        assert parse_formula(f"y ~ z + {spellings[0]} - {spellings[-1]}").terms == ((), ("z",))


def test_terms_that_differ_stay_apart():
    terms = "x, C(x), C(x, ref=2), relevel(factor(x), 2), ns(x, 3), bs(x, 3), poly(x, 1), scale(x)"
    assert len(parse_formula("y ~ " + re.sub(r", (?=\w+\()", " + ", terms)).terms) == 9


def test_a_number_picks_the_reference_by_position_in_relevel_and_by_value_in_patsy():
    data = with_columns(simulate(600), k=np.arange(600) % 3 * 2 + 2)
    for term, reference in (
        ("relevel(factor(k), 2)", 4),
        ("C(k, Treatment(2))", 2),
        ("C(k, Treatment(1))", 4),
        ("C(k, Treatment(-1), levels=[6, 2, 4])", "4"),
    ):
        (levels,) = binomial(f"y ~ {term}", data).to_dict()["design"]["levels"].values()
        assert levels[0] == reference
    with pytest.raises(UsageError, match=r"only 3 levels.*in quotes"):
        binomial("y ~ relevel(factor(k), 6)", data)


def test_levels_that_differ_by_rounding_are_one_if_computed_and_else_warned_of():
    data = with_columns(
        simulate(600), a=np.resize([0.1, 0.3, 0.5], 600), b=np.resize([0.2, 0, 0], 600)
    )
    assert list(binomial("y ~ factor(a + b)", data).coefficients)[1:] == ["factor(a + b)[T.0.5]"]
    stored = binomial("y ~ factor(c)", with_columns(data, c=np.resize([0.1 + 0.2, 0.3, 1], 600)))
    assert "0.3 and 0.30000000000000004" in message(stored, "similar-levels")


@pytest.mark.slow
def test_a_sum_of_thousands_of_columns_is_one_term(tmp_path):
    x = np.random.default_rng(0).integers(9, size=(3_000, 50)).astype(np.int8)
    signs = np.resize([1, 1, -1], 3_000)
    data = pa.table({"y": 2.0 * signs @ x, **{f"x{j}": x[j] for j in range(3_000)}})
    total = "".join(f"{'+' if sign > 0 else '-'}x{j}" for j, sign in enumerate(signs))
    either = " | ".join(f"x0 == {j}" for j in range(-500, 4))
    fit = pilotglm.fit(f"y ~ I(({total}) / 2) + I({either})", family="gaussian", data=data)
    assert list(fit.coefficients.values()) == pytest.approx([0, 4, 0], abs=1e-8)
    fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(pilotglm.load(tmp_path / "fit.json").predict(data), data["y"])


def test_five_hundred_terms_are_fitted():
    x = np.random.default_rng(0).standard_normal((2_000, 500))
    data = pa.table({"y": x @ np.arange(500), **{f"x{j}": x[:, j] for j in range(500)}})
    fit = pilotglm.fit("y ~ " + " + ".join(data.column_names[1:]), family="gaussian", data=data)
    assert list(fit.coefficients.values())[1:] == pytest.approx(range(500), abs=1e-8)


def test_dot_stands_for_the_other_columns_in_stored_order():
    data = simulate(2_000).select(["x2", "y", "group", "x1", "count"])
    dotted = binomial(
        "y ~ (. - count)^2", [data.slice(0, 900), data.slice(900).select([4, 3, 2, 1, 0])]
    )
    assert dotted.coefficients == pytest.approx(
        binomial("y ~ (x2 + group + x1)^2", data).coefficients
    )
    assert list(dotted.coefficients)[1:3] == ["x2", "group[T.b]"]


def test_a_column_removed_from_dot_costs_no_rows():
    data = with_columns(simulate(500).select(["y", "x1"]), note=pa.nulls(500))
    assert binomial("y ~ . - note", data).rows == 500


@pytest.mark.parametrize(
    ("hypothesis", "df"),
    [
        ("group:`a b`", 3),
        ("a b:group", 3),
        ("I(x2^2), group", 4),
        ("I( x2 ^ 2 )=0.5", 1),
        ("I(group == 'a, b = c')", 0),
        ("`a b`:group[T.c], group[T.b] = -1", 2),
        ("(Intercept) = 1", 1),
    ],
)
def test_a_hypothesis_may_be_spaced_quoted_and_ordered_freely(hypothesis, df):
    data = simulate(3_000).rename_columns({"x1": "a b"})
    fit = binomial("y ~ `a b` * group + I(x2^2) + I(group == 'a, b = c')", data, tests=hypothesis)
    assert (fit.tests[1].hypothesis, fit.tests[1].df) == (hypothesis, df)


@pytest.mark.parametrize(
    ("hypothesis", "df"),
    [
        ("np.log(exposure)", 1),
        ("C(count > 0)", 1),
        ("factor(group)", 3),
        ("as.factor(count > 0)[T.True] = 0.1", 1),
        ("group:ns(df = 2, x2)", 6),
        ("group[T.b]:ns(x2, df = 2)[2], ns(x2, 2)[1]", 2),
        ("cut(x2, c(-Inf, 0, Inf))[T.(0,Inf]]", 1),
    ],
)
def test_a_hypothesis_may_spell_a_term_otherwise_than_the_formula(hypothesis, df):
    terms = "log(exposure) + factor(count > 0) + ns(x2, 2) * group + cut(x2, c(-Inf, 0, Inf))"
    assert binomial(f"y ~ {terms}", simulate(3_000), tests=hypothesis).tests[1].df == df
