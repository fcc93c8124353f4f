import codecs
import gzip
import tempfile

import numpy as np
import pytest

import pilotglm
from pilotglm import DataError
from tests.data import codes, message

# y = 1 + 2 x + 3 [town is Zürich] exactly; the last two rows lack a value.
PLAIN = (
    "y,x,town\n2,0.5,Bern\n7,1.5,Zürich\n6,2.5,Bern\n3.5,-0.25,Zürich\n"
    "2004,1000,Zürich\n9,NA,Bern\n9,1,\n"
)
SEMICOLONS = PLAIN.replace(",", ";")
FORMS = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16, big-endian": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-16, no mark": PLAIN.encode("utf-16-le"),
    "cp1252": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "semicolons": SEMICOLONS.encode(),
    "decimal commas": SEMICOLONS.replace(".", ",").encode(),
    "thousands points": SEMICOLONS.replace(".", ",")
    .replace("2004", "2.004")
    .replace("1000", "1.000,0")
    .encode(),
    "thousands commas": PLAIN.replace("2004", '"2,004"').replace("1000", '"1,000.00"').encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "excel's hint": b"sep=;\n" + SEMICOLONS.encode(),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "no last line end": PLAIN.rstrip("\n").encode(),
    "blank rows": ("\n" + PLAIN.replace("Bern\n", "Bern\n\n  \n,,\n")).encode(),
    "title": ("Sales, by town\n\n" + PLAIN).encode(),
    "title of three fields": ("Report, 2020, final\n" + PLAIN).encode(),
    "preamble": ("Exported:,2020-01-01,by\nUser:,bob,here\n\n" + PLAIN).encode(),
    "blank under the header": PLAIN.replace("town\n", "town\n\n").encode(),
    "padded title": ("Sales;;\n;;\n" + SEMICOLONS).encode(),
    "spaces": PLAIN.replace(",", " , ").replace("\n", " \n").encode(),
    "quotes after spaces": PLAIN.replace("Bern", ' "Bern"').encode(),
    "trailing delimiters": PLAIN.replace("\n", ",\n").encode(),
    "pandas index": "".join(
        f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.splitlines())
    ).encode(),
    "R's row names": "".join(
        f"{f'{i},' if i else ''}{line}\n" for i, line in enumerate(PLAIN.splitlines())
    ).encode(),
    "a stray NUL": (PLAIN + "\n" * 40).replace("Bern", "Bern\0", 1).encode(),
    "a Markdown fence": f"```csv\n{PLAIN}```\n".encode(),
    "full-width digits": PLAIN.replace("0.5", "\uff10\uff0e\uff15").encode(),
    "other markers": PLAIN.replace("NA", "#N/A").replace("-0.25", "\u22122.5E-1").encode(),
}


@pytest.fixture
def fit(tmp_path):
    def fit(content, formula="y ~ .", **options):
        (tmp_path / "a.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return pilotglm.fit(formula, family="gaussian", data=tmp_path / "a.csv", **options)

    return fit


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_right_fit(fit, form):
    found = fit(FORMS[form])
    assert found.coefficients == pytest.approx({"Intercept": 1, "x": 2, "town[T.Zürich]": 3})
    assert (found.rows, found.rows_dropped) == (5, 2)
    assert codes(found) == (["encoding"] if form == "cp1252" else [])


@pytest.mark.parametrize(
    "values",
    [
        ("$1.50", "-$2", '"$4,000.00"'),
        ("1.5 €", "-2 €", "4000 €"),
        ("₹1.5", "-₹2", "₹4000"),
        ("1.5", "(2)", "4000"),
        ("£1.5", "(£2)", "£4000"),
        ("1.5", "2-", "4000"),
    ],
)
def test_amounts_as_accounts_write_them_are_numbers_and_pointed_out(fit, values):
    text = "y,x\n" + "".join(f"{y},{x}\n" for y, x in zip((3, -4, 8000), values, strict=True))
    assert (found := fit(text)).coefficients["x"] == pytest.approx(2)
    assert codes(found) == ["number-format"]
    assert f"C(x)[{values[1]}]" in fit(text + text[4:], "y ~ 0 + C(x)").coefficients


@pytest.mark.parametrize("values", [("$1", "£2", "$3"), ("(1)", "(2)", "(3)"), ("-1", "2-", "3")])
def test_signs_that_are_not_those_of_one_amount_are_refused(fit, values):
    with pytest.raises(DataError, match="in row"):
        fit("y,x\n" + "".join(f"{y},{x}\n" for y, x in enumerate(values)))


def test_a_row_of_units_is_left_out_and_pointed_out(fit):
    text = "y,x,town\nkg,m,\n" + PLAIN.partition("\n")[2] * 2
    assert (found := fit(text)).coefficients["x"] == pytest.approx(2)
    assert (found.rows_dropped, codes(found)) == (4, ["units-row"])
    with pytest.raises(DataError, match="'kg' in row 1"):
        fit(text, skip_lines=0)


@pytest.mark.parametrize("twin", ["Zu\u0308rich", "\uff3aürich", "Zü\u200brich"])
def test_one_text_in_other_code_points_is_one_level(fit, tmp_path, twin):
    text = PLAIN.replace("Zürich", twin, 1)
    for term, name in (("town", "town[T.Zürich]"), ("I(town == 'Zürich')",) * 2):
        assert (found := fit(text, f"y ~ x + {term}")).coefficients[name] == pytest.approx(3)
        assert found.predict({"x": 0, "town": twin}) == pytest.approx(4)
    assert "taken as one" in message(fit(text), "similar-levels")
    assert "fitted apart" in message(fit(text, as_text="town"), "similar-levels")


def test_a_level_with_a_full_stop_is_pointed_out(fit):
    assert "'Bern' and 'Bern.'" in message(fit(PLAIN + "9,4,Bern.\n"), "similar-levels")


def test_a_guessed_code_page_matters_only_to_the_columns_it_touches(fit):
    russian = PLAIN.replace("Zürich", "Санкт-Петербург").replace("Bern", "Москва").encode("cp1251")
    assert "--encoding" in message(fit(russian), "encoding")
    assert codes(fit(russian, "y ~ x")) == []
    told = fit(russian, encoding="windows-1251")
    assert (list(told.coefficients)[2], codes(told)) == ("town[T.Санкт-Петербург]", [])


def test_one_stray_byte_does_not_turn_utf8_into_a_code_page(fit):
    content = (PLAIN + "9,4,Genève\n").encode() + b"9,4,B\xffrn\n"
    assert "town[T.Zürich]" in fit(content).coefficients


def test_a_row_of_totals_is_pointed_out(fit):
    assert "(line 5)" in message(
        fit("id,y,x\na,1,1\nb,2,3\nc,4,4\nTotal,7,8\n", "y ~ x"), "totals-row"
    )


def test_a_column_may_turn_to_fractions_a_million_rows_in(fit):
    found = fit("y,x\n" + "2,1\n4,2\n" * 500_000 + "1,0.5\n")
    assert (found.rows, found.coefficients) == (
        1_000_001,
        pytest.approx({"Intercept": 0, "x": 2}, abs=1e-9),
    )


def test_a_stray_word_is_named_with_its_row_unless_the_user_settles_it(fit):
    text = "y,x\n\n" + "2,1\n4,2\n" * 100_000 + " \n5,unknown\n"
    with pytest.raises(
        DataError,
        match=r"'x' is mostly numbers, but has 'unknown' "
        r"in row 200001 \(line 200004\) of .*a\.csv.*--na.*factor\(x\)",
    ):
        fit(text)
    assert fit(text, na="unknown").rows_dropped == 1
    assert len(fit(text, "y ~ C(x)").coefficients) == 3
    assert fit(text, "y ~ I(x == 'unknown')").rows == 200_001


def test_booleans_dates_and_words_for_missing(fit):
    text = "y,ok,day,cover\n1,TRUE,2020-01-02,None\n0,false,2020-01-03,Full\n"
    text += "3,True,2020-01-03,None\n1,False,2020-01-02,Full\n"
    assert fit(text, "y ~ ok").coefficients["ok"] == pytest.approx(1.5)
    assert list(fit(text, "y ~ C(day) + cover").coefficients)[1:] == [
        "C(day)[T.2020-01-03]",
        "cover[T.None]",
    ]


@pytest.mark.parametrize(
    ("content", "text", "settled_by", "slope"),
    [
        (
            "y;x\n1;1.000\n2;2.000\n4;4.000\n",
            r"'1.000' in row 1.*--decimal",
            {"decimal": ","},
            1e-3,
        ),
        (
            'y,x\n1,"1,000"\n2,"2,000"\n4,"4,000"\n',
            r"'1,000' in row 1.*--decimal",
            {"decimal": ","},
            1,
        ),
        ("y x\n1 1\n2 2\n4 4\n", "no column 'x'.*--delimiter", {"delimiter": "space"}, 1),
        (
            "y,x,1,2,3\n1,1,0,0,0\n2,2,0,0,0\n4,4,0,0,0\n",
            "no header.*--skip-lines 0",
            {"skip_lines": 0},
            1,
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(fit, content, text, settled_by, slope):
    with pytest.raises(DataError, match=text):
        fit(content, "y ~ x")
    assert fit(content, "y ~ x", **settled_by).coefficients["x"] == pytest.approx(slope)


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (PLAIN + "1,2\n", "Line 9 of .* has 2 fields"),
        (PLAIN + "1,2,Bern,4\n", "Line 9 of .* has 4 fields"),
        (PLAIN.replace("0.5,Bern", '0.5,"Bern'), "quote"),
        ("y,x,x\n1,2,3\n2,3,5\n", "two columns named 'x'"),
        ("y,x\n1,5%\n2,7%\n3,9%\n", "'5%' in row 1"),
        ("y,x\n1,01/02/2024\n2,02/02/2024\n3,01/02/2024\n", r"holds dates.*factor\(x\)"),
        ("y,x\n1,1\n2,inf\n3,2\n", "infinite"),
        ("y,x\n1,?\n2,?\n3,-\n4,2\n", r"'\?' in row 1.*--na"),
        ("y,x\n", "no rows"),
        ("\n \n", "no rows"),
        (b"PK\x03\x04rest", "zip archive that is damaged"),
        (gzip.compress(PLAIN.encode())[:-20], "Cannot read"),
        (np.random.default_rng(0).bytes(4_000), "neither Parquet nor text"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_broken_file_is_refused_with_its_cause(fit, content, text):
    with pytest.raises(DataError, match=text):
        fit(content)


@pytest.mark.parametrize(
    ("first", "second", "formula"),
    [
        ("1\t1.100,50\n2\t2.050,25\n", "4\t4.100\n5\t4.950\n", "y ~ x"),
        ("1\tNone\n2\tLow\n3\tLow\n", "5\tNone\n6\tNone\n", "y ~ x"),
        ("1\t1\n2\t2\n3\t4\n", "5\tNone\n6\tNone\n", "y ~ x"),
        ("1\t01\n2\t02\n", "3\t01\n5\t2A\n4\t2A\n", "y ~ C(x)"),
        ("1\t2020-01-01\n2\t2020-01-02\n", "3\t2020-01-01 00:00:00\n", "y ~ C(x)"),
    ],
)
def test_a_folder_of_files_is_typed_as_if_it_were_one(fit, tmp_path, first, second, formula):
    (folder := tmp_path / "parts").mkdir()
    for name, rows in (("a", first), ("b", second)):
        (folder / f"{name}.tsv").write_text("y\tx\n" + rows)
    found, whole = (
        pilotglm.fit(formula, family="gaussian", data=folder),
        fit("y\tx\n" + first + second, formula),
    )
    assert (found.coefficients, found.rows) == (pytest.approx(whole.coefficients), whole.rows)


def test_a_guessed_decimal_point_is_pointed_out(fit):
    assert "'4.100' in row 1" in message(fit("y\tx\n4\t4.100\n5\t4.950\n7\t6.020\n"), "decimal")


def test_as_text_keeps_codes_apart(fit):
    found = fit("y,x\n1,250.1\n2,250.10\n3,NA\n4,NA\n5,\n", as_text="x")
    assert (list(found.coefficients)[1:], found.rows) == (["x[T.250.10]", "x[T.NA]"], 4)


@pytest.mark.parametrize(
    ("formula", "fitted", "new", "expected"),
    [
        ("y ~ x", "1,01\n1,01\n2,2A\n3,B\n3,B\n", "x\n01\nNA\n01\n", [1, np.nan, 1]),
        ("y ~ x", "1,None\n1,None\n2,Low\n", "x\nNone\n", [1]),
        ("y ~ C(x)", "1,90210\n1,90210\n2,10001\n", "x\n90210\nK1A\n", [1, np.nan]),
        ("y ~ x", "1,1\n2,2\n3,3\n", 'x\n1\n""\n\n3', [1, np.nan, np.nan, 3]),
        ("y ~ x", "1,1\n2,2\n3,3\n", "x,id\n1,a\n,\n\n3,c\n\n", [1, np.nan, 3]),
    ],
)
def test_predictions_read_text_as_the_model_did_and_keep_empty_rows(
    fit, tmp_path, formula, fitted, new, expected
):
    (tmp_path / "new.csv").write_text(new)
    found = fit("y,x\n" + fitted, formula).predict(tmp_path / "new.csv", unseen="missing")
    np.testing.assert_allclose(found, expected)


def test_no_temporary_file_outlives_the_fit(fit, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert fit(PLAIN).rows == 5
    assert list(scratch.iterdir()) == []
