"""The kernel's own decoding of Parquet pages, against Arrow's."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm_common.kernel import native
from pilotglm_common.model.factors import Coded
from pilotglm_worker.reading import pages
from pilotglm_worker.reading.columns import concatenate, decode
from pilotglm_worker.reading.files import File
from pilotglm_worker.reading.parquet import ParquetPart

pytestmark = pytest.mark.skipif(not native.AVAILABLE, reason="there is no compiled kernel")
ROWS = 20_011


def example(missing=0.0, rows=ROWS):
    rng = np.random.default_rng(0)
    late = np.arange(rows) > rows - 50
    columns = {
        "double": rng.normal(size=rows),
        "single": rng.normal(size=rows).astype("f4"),
        "rounded": rng.integers(100, size=rows) / 100,
        "odd": np.where(late, rng.choice([np.inf, np.nan], rows), rng.normal(size=rows)),
        "odd single": np.where(late, -np.inf, 1).astype("f4"),
        "constant": np.full(rows, 7),
        "byte": rng.integers(-128, 128, rows).astype("i1"),
        "runs": np.repeat(rng.integers(3, size=rows), rng.integers(1, 30, rows))[:rows],
        "just two bytes": np.where(late, 128, 0),
        "just four bytes": np.where(late, -32_769, np.arange(rows)).astype("i4"),
        "long": rng.integers(-(2**62), 2**62, rows),
        "repeating": np.tile(rng.integers(2**40, size=3), rows)[:rows],
    }
    for count in (1, 3, 128, 129, 1_000):
        names = np.array(["", "é", *(f"level {k}" for k in range(count))][:count])
        columns[f"text of {count}"] = names[rng.permutation(rows) % count]
    absent = rng.random(rows) < missing
    return pa.table({k: pa.array(x, mask=absent) for k, x in columns.items()})


def by_row(column):
    values = column.values
    values = np.array(values.levels, object)[values.codes] if isinstance(values, Coded) else values
    return (
        [*values.tolist()]
        if column.missing is None
        else np.where(column.missing, None, values.astype(object)).tolist()
    )


def compared(path):
    """The names of the columns that the kernel decoded, which must be as Arrow has them."""
    part, names = ParquetPart(File(path.name, str(path), {})), set()
    for piece in part.pieces:
        for name, runs in part.decoded(piece, part.columns).items():
            batches = part.read(piece, [name], piece.rows)
            theirs = concatenate([decode(x.column(name), part.field(name)) for x in batches])
            assert by_row(ours := concatenate(runs)) == by_row(theirs), name
            assert ours.finite == theirs.finite, name
            names.add(name)
    return names


@pytest.mark.parametrize("missing", [0, 0.001, 0.4, 1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "none", "data_page_size": 2_000, "write_batch_size": 999},
        {"data_page_version": "2.0", "write_page_checksum": True, "row_group_size": 10_006},
        {"version": "1.0", "dictionary_pagesize_limit": 16_000, "max_rows_per_page": 3_000},
    ],
    ids=["usual", "small pages", "version 2", "version 1"],
)
def test_columns_are_as_arrow_reads_them(tmp_path, options, missing):
    pq.write_table(table := example(missing), tmp_path / "a.parquet", **options)
    assert compared(tmp_path / "a.parquet") == set(table.column_names)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("missing", [None, 0, 0.0004])
def test_plain_pages_are_as_arrow_reads_them(tmp_path, version, missing):
    table = example(missing or 0)
    table = table.cast(pa.schema(x.with_nullable(missing is not None) for x in table.schema))
    options = {"use_dictionary": False, "max_rows_per_page": 2_000, "data_page_version": version}
    pq.write_table(table, tmp_path / "a.parquet", **options)
    assert compared(tmp_path / "a.parquet") == {x for x in table.column_names if "text" not in x}


@pytest.mark.parametrize("rows", [7, 8, 32, 33, 8_192, 8_193, 8_224, 20_000])
def test_pages_that_snappy_could_not_shorten_are_as_arrow_reads_them(tmp_path, rows):
    table = pa.table({"x": np.random.default_rng(0).normal(size=max(3 * rows + 1, 8_200))})
    options = {"use_dictionary": False, "max_rows_per_page": rows, "data_page_version": "1.0"}
    for is_nullable in (False, True):
        own = table.cast(pa.schema([pa.field("x", pa.float64(), is_nullable)]))
        pq.write_table(own, tmp_path / "a.parquet", write_statistics=False, **options)
        assert compared(tmp_path / "a.parquet") or rows < 32  # whose headers outweigh them


def test_the_files_of_other_writers_are_as_arrow_reads_them(tmp_path):
    table = example(0.1)
    pl.from_arrow(table).write_parquet(tmp_path / "polars.parquet", compression="snappy")
    duckdb.from_arrow(table).write_parquet(str(tmp_path / "duckdb.parquet"))
    for path in tmp_path.iterdir():
        assert compared(path) >= {"double", "long", "runs", "text of 3"}


def test_other_types_and_codecs_are_left_to_arrow(tmp_path):
    numbers = pa.array(np.arange(ROWS))
    types = pa.uint32(), pa.uint64(), pa.timestamp("us"), pa.decimal128(20, 1), pa.bool_()
    columns = {str(each): numbers.cast(each) for each in types}
    columns["list"] = pa.ListArray.from_arrays(np.arange(ROWS + 1), numbers)
    pq.write_table(pa.table(columns), tmp_path / "types.parquet")
    pq.write_table(example(), tmp_path / "zstd.parquet", compression="zstd")
    assert not any(map(compared, tmp_path.iterdir()))


@pytest.mark.parametrize("has_checksums", [False, True])
@pytest.mark.parametrize("codec", ["snappy", "none"])
def test_a_damaged_column_is_declined_or_else_read_within_its_bounds(
    tmp_path, monkeypatch, codec, has_checksums
):
    monkeypatch.setattr(pages, "_LEAST_ROWS", 1)
    path, rng, declined = tmp_path / "a.parquet", np.random.default_rng(1), 0
    options = {"max_rows_per_page": 260, "write_page_checksum": has_checksums}
    pq.write_table(
        example(0.002, 1_000), path, compression=codec, dictionary_pagesize_limit=900, **options
    )
    part, whole = ParquetPart(File(path.name, str(path), {})), path.read_bytes()
    for name in part.columns:
        (own,) = part._as_pages(name, part.pieces[0]) or [None]
        if own is None or (sound := pages.decode_pages(pa.BufferReader(whole), own)) is None:
            continue
        for _ in range(60):
            damaged = bytearray(whole)
            damaged[own.span[int(len(own.span) * rng.random() ** 3)]] ^= rng.integers(1, 256)
            (other := tmp_path / "damaged").write_bytes(damaged)
            with pa.OSFile(str(other)) as handle:
                from_file = pages.decode_pages(handle, own)
            found = pages.decode_pages(pa.BufferReader(bytes(damaged)), own)
            assert (found is None) == (from_file is None)
            if found is None:
                declined += 1
            else:  # every code has its level
                assert len(by_row(found)) == len(by_row(sound))
    assert declined > (600 if has_checksums else 150)


def test_long_page_headers_are_read_and_a_file_that_was_cut_short_is_declined(tmp_path):
    words = np.array(["a" * 3_000, "b" * 3_000])[np.arange(ROWS) % 2]
    pq.write_table(
        pa.table({"text": words, "x": np.arange(ROWS) / 3}), path := tmp_path / "a.parquet"
    )
    assert compared(path) == {"text", "x"}
    part = ParquetPart(File(path.name, str(path), {}))
    (own,) = part._as_pages("x", part.pieces[0])
    path.write_bytes(path.read_bytes()[: own.span.stop - 10])
    with pa.OSFile(str(path)) as handle:
        assert pages.decode_pages(handle, own) is None


def test_a_fit_is_the_same_to_the_last_bit_by_either_reader(tmp_path):
    table, found = example(0.01, 60_000), []
    for codec in ("snappy", "zstd"):
        pq.write_table(table, path := tmp_path / f"{codec}.parquet", compression=codec)
        formula = "I(double > 0) ~ rounded + runs + `text of 3` + `text of 129`"
        found.append(pilotglm.fit(formula, family="binomial", data=path).coefficients)
    assert found[0] == found[1]
