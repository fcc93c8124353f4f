"""Containers, patterns, foreign formats and the letter case of headers."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pilotglm import DataError, UsageError
from tests.commands import addresses, run
from tests.data import codes, message, write
from tests.meanings import GROUP, Y, fit

ROWS = pd.DataFrame({"y": Y, "x": np.arange(40.0) % 7, "g": np.array(list("abcd"))[GROUP]})
CSV = ROWS.to_csv(index=False).encode()


def assert_right(data, formula="y ~ x + g", **options):
    found = fit(formula, data, **options)
    assert found.rows == 40
    assert list(found.coefficients.values()) == pytest.approx(
        list(fit("y ~ x + g", ROWS).coefficients.values())
    )
    return found


def zipped(**members):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


def feather(**options):
    ROWS.to_feather(sink := io.BytesIO(), **options)
    return sink.getvalue()


def headed(name):
    return ROWS.assign(**{name: 1})[[name, *ROWS]].to_csv(index=False).encode()


CONTAINERS = {
    **{f"bzip2 -{level}": bz2.compress(CSV, level) for level in (1, 6, 9)},
    "bzip2 in two streams": bz2.compress(CSV[:99]) + bz2.compress(CSV[99:]),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "lz4": pa.compress(CSV, "lz4", asbytes=True),
    "zip": zipped(**{"in/a.csv": CSV, "__MACOSX/._a.csv": b"junk", "README.txt": b"About"}),
    "zip of Parquet": zipped(a=ROWS.to_parquet()),
    "gzip of Feather": gzip.compress(feather()),
    "Parquet with no name": ROWS.to_parquet(),
    **{f"Feather, {x}": feather(compression=x, chunksize=7) for x in ("uncompressed", "zstd")},
    **{f"header {x}": headed(x) for x in ("PAR1", "PARENT", "BZh9", "PK", "ARROW1", "ORC", "FEA1")},
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_any_container_is_known_by_its_bytes(tmp_path, name):
    (tmp_path / "data").write_bytes(CONTAINERS[name])
    assert codes(assert_right(tmp_path / "data")) == []


@pytest.mark.parametrize("name", ["bzip2 -6", "xz", "zstd", "zip", "Feather, zstd"])
def test_a_container_that_is_cut_short_is_an_error(tmp_path, name):
    (tmp_path / "data").write_bytes(CONTAINERS[name][:-30])
    with pytest.raises(DataError, match="Cannot read"):
        fit("y ~ x", tmp_path / "data")


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (zipped(**{"a.csv": CSV, "b.csv": CSV}), r"zip archive of 2 files \(a.csv, b.csv\)"),
        (zipped(**{"xl/workbook.xml": b""}), "Excel.*read_excel"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel.*read_excel"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "SAS.*read_sas"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS transport.*read_sas"),
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS.*read_spss"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data file"),
        (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar"), "tar archive"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_another_programs_file_is_named_for_what_it_is(tmp_path, content, text):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(DataError, match=text):
        fit("y ~ x", tmp_path)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["it's $1.dta", "new.dta", "a.jsonl", "records.json", "columns.json"]
)
def test_the_line_that_converts_a_file_works(tmp_path, name):
    if name.endswith("dta"):
        ROWS.to_stata(tmp_path / name, version=118 if name == "new.dta" else 114)
    elif name.endswith("json"):
        ROWS.to_json(tmp_path / name, orient=name[:-5])
    else:
        ROWS.to_json(tmp_path / name, orient="records", lines=True)
    with pytest.raises(DataError, match=r"Stata|JSON") as refused:
        fit("y ~ x", tmp_path / name)
    subprocess.run(
        sys.executable + str(refused.value).partition(": python")[2], shell=True, check=True
    )
    assert_right((tmp_path / name).with_suffix(".parquet"))
    with pytest.raises(DataError, match=r"-2\.parquet"):  # it never replaces a file
        fit("y ~ x", tmp_path / name)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"a 3\" pipe, steel"', 'a 3" pipe, steel'),
        (r'"3\""', '3"'),
        (r'"say \"hi\" \\ c:\tmp"', r'say "hi" \\ c:\tmp'),
        ('"C:\\dir\\"', "C:\\dir\\"),
        (r'"{""k"": ""\""""}"', r'{"k": "\""}'),
    ],
)
def test_a_backslash_escapes_a_quote_only_where_nothing_else_makes_sense(tmp_path, written, meant):
    text = ROWS[["y", "g", "x"]].to_csv(index=False).replace(",d,", f",{written},")
    (tmp_path / "a.csv").write_text(text)
    found = fit("y ~ 0 + g + x", tmp_path / "a.csv")
    assert found.rows == 40 and f"g[{meant}]" in found.coefficients


@pytest.mark.parametrize("row", [0, 39])
@pytest.mark.parametrize(
    "cell", ["1 2," * 2_500_000, 'a, "b", c, d, e\n' * 200_000], ids=["wkt", "lines"]
)
def test_a_cell_of_megabytes_in_an_unused_column(tmp_path, row, cell):
    notes = ["plain"] * 40
    notes[row] = cell
    ROWS.assign(note=notes)[["y", "note", "x", "g"]].to_csv(tmp_path / "a.csv", index=False)
    assert_right(tmp_path / "a.csv")


@pytest.mark.parametrize("ending", ["._COPYING_", ".tmp", ".part", ".crdownload", ".a1B2c3D4"])
def test_a_half_written_file_is_left_out_and_named(tmp_path, ending):
    (tmp_path / "a.csv").write_bytes(CSV)
    (tmp_path / f"b.csv{ending}").write_bytes(CSV[:200])
    shell_glob = [sorted(tmp_path.iterdir())] * (ending == "._COPYING_")
    for data in (tmp_path, tmp_path / "*", *shell_glob):
        assert f"b.csv{ending}" in message(assert_right(data), "unfinished-files")


def test_patterns(tmp_path):
    for level, rows in ROWS.groupby("g"):
        (folder := tmp_path / "t" / f"g={level}").mkdir(parents=True)
        rows[["y", "x"]].to_parquet(folder / "a.parquet", index=False)
    (tmp_path / "t" / "_tmp").mkdir()
    ROWS.to_parquet(tmp_path / "t" / "_tmp" / "a.parquet")
    for pattern in ("t/*", "t/g=[a-d]", "t/*/?.parquet", "**/*.parquet", "t/**"):
        assert_right(f"{tmp_path}/{pattern}")
    (tmp_path / "a[1].csv").write_bytes(CSV)
    assert_right(tmp_path / "a[1].csv").save(model := tmp_path / "model.json")
    with pytest.raises(DataError, match="No file or folder matches"):
        fit("y ~ x", tmp_path / "*.tsv")
    refused = run(
        "predict", model, "--data", tmp_path / "*.csv", "--out", tmp_path / "a[1].csv", expect=2
    )
    assert "one of the inputs" in refused.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_headers_match_whatever_their_case(tmp_path, ending, start):
    (folder := tmp_path / "t").mkdir()
    paths = [folder / f"{name}.{ending}" for name in "ab"]
    for path, rows in zip(paths, (ROWS[:20], ROWS[20:].rename(columns=str.upper)), strict=True):
        getattr(rows, f"to_{ending}")(path, index=False)
    workers = addresses(start([paths[0]], [paths[1], "--columns", "y,x,g"]))
    for where in ({"data": folder}, {"data": paths}, {"data": None, "workers": workers}):
        assert list(assert_right(formula="Y ~ X + g", **where).coefficients)[1] == "X"
        assert list(assert_right(formula="Y ~ .", **where).coefficients)[1] == "x"
        assert list(fit("y ~ . - G", **where).coefficients) == ["Intercept", "x"]
        assert fit("y ~ .^2", **where).deviance == pytest.approx(fit("y ~ x * g", ROWS).deviance)
    fit("y ~ X + g", folder).save(model := tmp_path / "model.json")
    run("predict", model, "--data", folder, "--keep", "G", "--out", tmp_path / "p.csv")
    assert pd.read_csv(tmp_path / "p.csv")["G"].tolist() == ROWS["g"].tolist()
    run("shard", folder, "--by", "G", "--out", tmp_path / "out")
    assert_right(tmp_path / "out")


def test_case_matters_where_a_table_has_both_spellings(tmp_path):
    both = ROWS.assign(X=Y**2, ab=1, AB=2)
    assert_right(both)
    with pytest.raises(DataError, match="no column 'Ab'"):
        fit("y ~ Ab", both)
    both.to_parquet(tmp_path / "a.parquet")
    both.drop(columns="x").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(DataError, match=re.escape("'x' is absent from")):
        fit("y ~ x", tmp_path)
    with pytest.raises(UsageError, match="'y' and 'Y' name one column"):
        fit("y ~ Y", ROWS)


def test_nested_views_from_polars_are_sharded(tmp_path):
    rows = pl.from_pandas(ROWS).with_columns(s=pl.struct("g"), items=pl.concat_list("g"))
    rows.write_ipc(tmp_path / "a.feather")
    run("shard", tmp_path / "a.feather", "--by", "g", "--out", tmp_path / "out")
    assert pl.read_parquet(tmp_path / "out").equals(rows.sort("g", maintain_order=True))


@pytest.mark.sweep
@pytest.mark.parametrize("pattern", ["*/*.parquet", "**/*.parquet", "*/a.parquet", "s*/deep/../a*"])
def test_a_pattern_passes_over_no_folder_that_it_may_not_read(table, tmp_path, pattern):
    for name in ("seen", "shut"):
        (tmp_path / name / "deep").mkdir(parents=True)
        write(table.slice(1_000 * (name == "seen"), 1_000), tmp_path / name / "a.parquet")
    unprivileged = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (not os.geteuid())
    if unprivileged and not shutil.which("setpriv"):
        pytest.skip("root may read any folder")
    command = [sys.executable, "-m", "pilotglm", "fit", "y ~ x1", "--family", "binomial"]
    (tmp_path / "shut").chmod(0)
    try:
        done = subprocess.run(
            [*unprivileged, *command, "--data", tmp_path / pattern], capture_output=True, text=True
        )
    finally:
        (tmp_path / "shut").chmod(0o700)
    assert done.returncode and "Permission denied" in " ".join(done.stderr.split())
