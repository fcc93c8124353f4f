import contextlib

import formulaic
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pilotglm
from pilotglm import UsageError
from pilotglm.formula.terms import parse_formula
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.expressions import evaluate
from pilotglm_common.model.model import Variable
from tests.data import binomial, simulate, with_columns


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
    ],
)
def test_arithmetic_has_rs_precedence(text, value):
    (variable,) = parse_formula(f"y ~ I({text})").variables.values()
    types = {"x": ColumnType(Kind.NUMBER)}
    assert evaluate(variable.expression, {"x": np.array([3], np.int8)}, 1, types).tolist() == [
        value
    ]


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
        ("y ~ factor(x)", r"write C\(x\)"),
        ("cbind(s, f) ~ x", "--weights trials"),
        ("y ~ I(__import__('os'))", "not available"),
        ("y ~ x:offset(z)", "interaction"),
        ("y ~ x + y", "both sides"),
        ("y ~ I(1 < x < 2)", "do not chain"),
        ("y ~ " + "(" * 2_000 + "x" + ")" * 2_000, "nested"),
        ("y ~ I(" + "-" * 2_000 + "x)", "nested"),
        ("y ~ I(" + "+".join("x" * 2_000) + ")", "deep"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(300)) + ")^8", "Too many terms"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_says_where_and_why(formula, text):
    with pytest.raises(UsageError, match=text):
        parse_formula(formula)


PIECES = [
    *"+-*/:^~.,()`'=<!&| ",
    "**",
    "x",
    "z",
    "0",
    "1",
    "2",
    "1e999",
    "C(",
    "I(",
    "log(",
    "offset(",
    "ref=",
    "'a'",
]


@settings(max_examples=1_500)
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=14).map("".join), st.text(max_size=12)))
def test_any_text_is_parsed_to_labels_that_parse_alike_or_is_refused(text):
    formula = None
    with contextlib.suppress(UsageError):
        formula = parse_formula(f"y ~ {text}")
    for label, variable in formula.variables.items() if formula else ():
        if variable != Variable.of_column(label) and "\\" not in label:
            assert parse_formula(f"y ~ {label}").variables == {label: variable}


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
