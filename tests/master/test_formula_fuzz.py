"""Any text is a model or a `UsageError` that says where. FUZZ_EXAMPLES=200000 makes a long run."""

import os
import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pilotglm
from pilotglm import DataError, UsageError
from pilotglm.formula.calls.table import _CALLS
from pilotglm.formula.terms import parse_formula

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "1000"))
LEAVES = (
    *("x", "z", "g", "day", "`x`", "0", "1", "2", "3", "0.5", "-1", "1e308", "1e-999", "2L", "Inf"),
    *(
        "NA",
        "NULL",
        "TRUE",
        "F",
        "'a'",
        '"b\\"',
        "'2020-01-05'",
        "'1 day'",
        "c(1, 2)",
        "['a', 'b']",
    ),
    *("c(-Inf, 0, 1)", "1:3", "Treatment", "12345678901234567890123"),
)
NAMES = ("df", "knots", "degree", "raw", "levels", "labels", "ref", "base", "breaks", "na.rm", "x")
OPERATORS = (*"+-*/^<>&|:%", "==", "!=", "%%", "%/%", "%in%")
SIGNS = (*"+-*/:^~.,()[]`'\"=<!&|% ", "\ud800", "\0", "1e999", "e", "offset(", "cbind(", "np.")


def _grown(inner):
    argument = st.one_of(inner, inner, st.tuples(st.sampled_from(NAMES), inner).map("=".join))
    common = st.sampled_from(
        ["I", "C", "factor", "cut", "ifelse", "ns", "bs", "poly", "scale", "c"]
    )
    name, rest = common | st.sampled_from(sorted(_CALLS)), st.lists(argument, max_size=2)
    return st.one_of(
        st.builds(lambda f, x, xs: f"{f}({', '.join([x, *xs])})", name, inner, rest),
        st.builds("{}({})".format, name, inner),
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}{}".format, st.sampled_from("-!"), inner),
    )


COLUMNS = st.sampled_from(LEAVES[:4])
VALUES = st.recursive(COLUMNS | st.sampled_from(LEAVES), _grown, max_leaves=5)
TERMS = st.recursive(
    st.one_of(COLUMNS, VALUES.map("I({})".format), VALUES.map("offset({})".format), st.just(".")),
    lambda inner: st.builds(
        "({} {} {})".format, inner, st.sampled_from([*"++-*:/", "%in%"]), inner
    ),
    max_leaves=4,
)
RESPONSES = st.one_of(st.just("y"), st.just("y"), VALUES, VALUES.map("cbind(y, {})".format))
WELL_FORMED = st.builds("{} ~ {}{}".format, RESPONSES, TERMS, st.sampled_from(["", "", " - 1"]))
PIECES = st.sampled_from([*SIGNS, *LEAVES, *OPERATORS, *(f"{name}(" for name in _CALLS)])
DAMAGED = st.builds(
    lambda text, at, gap, piece: text[: at % len(text)] + piece + text[at % len(text) + gap :],
    WELL_FORMED,
    st.integers(0, 200),
    st.integers(0, 3),
    PIECES,
)
NOISE = st.lists(PIECES, max_size=14).map("".join) | st.text(max_size=12)


def meaning(formula):
    used, variables = {label for term in formula.terms for label in term}, formula.variables
    tables = (variables.by_label, variables.codings, variables.bases)
    left = formula.response, formula.failures, formula.response_coding
    return left, formula.terms, formula.offsets, [{x: t.get(x) for x in used} for t in tables]


@pytest.mark.slow
@settings(max_examples=EXAMPLES)
@given(st.one_of(WELL_FORMED, DAMAGED, NOISE, NOISE.map("y ~ {}".format)))
def test_any_text_is_refused_by_its_place_or_prints_as_a_formula_that_parses_alike(text):
    try:
        formula = parse_formula(text, ["x", "odd `name"])
    except UsageError as error:
        place = re.match(r"Bad formula at character (\d+), near", str(error))
        assert place
        assert 1 <= int(place[1]) <= len(text) + 1
    else:
        again = parse_formula(str(formula))
        assert (meaning(again), str(again)) == (meaning(formula), str(formula))


def _table():
    rng = np.random.default_rng(0)
    gaps = rng.random(60) < 0.2
    return pa.table(
        {
            "y": rng.integers(2, size=60),
            "x": rng.normal(1, 2, 60),
            "z": pa.array(rng.integers(5, size=60), mask=gaps),
            "g": pa.array(rng.choice(["a", "b", "1"], 60), mask=gaps[::-1]),
            "day": np.datetime64("2020-01-01") + rng.integers(90, size=60),
        }
    )


ROWS = _table()
# In the second shard, z and g are missing throughout.
SHARDS = [ROWS, ROWS.slice(0, 5).set_column(2, "z", pa.nulls(5)).set_column(3, "g", pa.nulls(5))]


@pytest.mark.slow
@settings(max_examples=EXAMPLES // 3)
@given(VALUES, st.sampled_from(["term", "term", "term", "where", "weights"]))
def test_any_expression_is_fitted_and_predicts_or_is_refused(text, place):
    formula, options = (f"y ~ I({text})", {}) if place == "term" else ("y ~ x", {place: text})
    try:
        fit = pilotglm.fit(formula, family="gaussian", data=SHARDS, threads=1, **options)
    except (UsageError, DataError) as error:
        assert str(error).endswith((".", "?"))
    else:
        left_out = fit.rows_dropped + fit.rows_excluded + fit.to_dict()["rows_zero_weight"]
        assert fit.rows + left_out == 65
        if place == "term":
            assert np.isfinite(fit.predict(SHARDS)).sum() == fit.rows


@pytest.mark.sweep
@pytest.mark.parametrize(
    "terms",
    [
        "(" + "+".join(f"x{j}" for j in range(300)) + ")^8",
        "+".join(["."] * 50_000),
        "+".join(f"I(x %in% {j}:8000)" for j in range(5_000)),
        "I(x %in% " + "c(" * 30 + "1:8000" + ")" * 31,
        "I(" + "+".join("x" * 100_000) + ")",
        "I(" + "/".join("x" * 100_000) + ")",
        "1" * 200_000 + "x",
        "f" * 200_000 + "(x)",
        "x" * 300_000,
    ],
    ids=lambda terms: terms[:12],
)
def test_a_huge_formula_is_refused_by_its_place_in_a_short_message(terms):
    with pytest.raises(UsageError, match=r"^Bad formula at character \d+,.{,500}$"):
        parse_formula(f"y ~ {terms}", [f"x{j}" for j in range(1_000)])
