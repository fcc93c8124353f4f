"""What a file is, by its first bytes. One that cannot be read is named, with how to convert it."""

import itertools
import os
import re
import shlex
from pathlib import PurePosixPath
from typing import NamedTuple

from pilotglm_common.errors import DataError
from pilotglm_worker.reading.compression import WorkbookError, compression_of, start_of
from pilotglm_worker.reading.files import File

PARQUET, FEATHER, TEXT, EMPTY = "Parquet", "Feather", "text", "empty"
_START_BYTES = 512
_PANDAS = "import pandas as pd; pd."
_EXCEL = "an Excel workbook", _PANDAS + "read_excel({}).to_csv({}, index=False)", ".csv"
_ARROW = "import pyarrow as pa, pyarrow.parquet as pq; pq.write_table("
# By a pattern for its first bytes: what it is, Python that converts it, and what that writes.
_FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00": (
        "a Stata file",
        _PANDAS + "read_stata({}).to_parquet({})",
        ".parquet",
    ),
    rb"\x00{12}\xc2\xea\x81\x60": (
        "a SAS file",
        _PANDAS + "read_sas({}, encoding='infer').to_parquet({})",
        ".parquet",
    ),
    rb"HEADER RECORD\*{7}LIB": (
        "a SAS transport file",
        _PANDAS + "read_sas({}, format='xport', encoding='latin-1').to_parquet({})",
        ".parquet",
    ),
    rb"\$FL[23]@\(#\)": ("an SPSS file", _PANDAS + "read_spss({}).to_parquet({})", ".parquet"),
    rb"\xd0\xcf\x11\xe0": _EXCEL,
    rb"ORC[\x00-\x08\x0a-\x1f].*\x00": (
        "an ORC file",
        _PANDAS + "read_orc({}).to_parquet({})",
        ".parquet",
    ),
    rb"FEA1\x00": (
        "a Feather file of version 1",
        _PANDAS + "read_feather({}).to_parquet({})",
        ".parquet",
    ),
    rb"\xff{4}.{2}\x00\x00": (
        "an Arrow stream",
        _ARROW + "pa.ipc.open_stream({}).read_all(), {})",
        ".parquet",
    ),
    rb'\s*(?:\[\s*\{|\{\s+"|\{"[^"\n]*":[{[](?!.*\}\r?\n\{))': (
        "JSON",
        _PANDAS + "read_json({}).to_parquet({})",
        ".parquet",
    ),
    rb'\{"[^"\n]*" ?:': (
        "JSON lines",
        _PANDAS + "read_json({}, lines=True).to_parquet({})",
        ".parquet",
    ),
}
_OTHERS = {
    rb".{257}ustar": "a tar archive. Unpack it",
    rb"7z\xbc\xaf|Rar!\x1a": "an archive. Unpack it",
    rb"RDX[23]\n|X\n\x00\x00\x00": "an R data file. In R, load it and use arrow::write_parquet()",
    rb"SQLite format 3\x00|.{8}DUCK.\x00": "a database. Export a table as Parquet or CSV",
}


class Format(NamedTuple):
    name: str
    is_packed: bool = False  # compressed as a whole


def format_of(file: File) -> Format:
    with file.open() as handle:
        start = handle.read(_START_BYTES)
    if not start:
        return Format(EMPTY)
    if packed := compression_of(start) is not None:
        try:
            start = start_of(file, _START_BYTES)
        except WorkbookError:
            raise _foreign(file, *_EXCEL) from None
    # A header may begin with PAR1, but text has no control characters. A file named as Parquet
    # is Parquet, so that damage is called that.
    named = not packed and file.path.lower().endswith((".parquet", ".parq", ".pq"))
    if start.startswith(b"ARROW1\0\0"):
        return Format(FEATHER, packed)
    if named or re.match(rb"(?s)PAR[1E].*[\x00-\x08\x0e-\x19]", start):
        return Format(PARQUET, packed)
    for magic, foreign in _FOREIGN.items():
        if re.match(magic, start, re.DOTALL):
            raise _foreign(file, *foreign)
    for magic, text in _OTHERS.items():
        if re.match(magic, start, re.DOTALL):
            raise DataError(f"{file.name} is {text}.")
    return Format(TEXT, packed)


def _foreign(file: File, what: str, code: str, ending: str) -> DataError:
    stem = file.name.removesuffix(PurePosixPath(file.name).suffix)
    names = itertools.chain([stem + ending], (f"{stem}-{k}{ending}" for k in itertools.count(2)))
    target = next(name for name in names if name != file.name and not os.path.lexists(name))
    code = code.format(repr(file.name), repr(target))
    quoted = shlex.quote(code) if re.search(r'["$`\\!]', code) else f'"{code}"'
    return DataError(f"{file.name} is {what}, which is not read. Convert it: python -c {quoted}")
