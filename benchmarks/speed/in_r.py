"""Times one call in R, on the rows of some Parquet files. Its reading of them is not timed."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_READING = """
column <- function(x) readBin(file.path(commandArgs(TRUE), x), "double", 1e8)
d <- as.data.frame(sapply(list.files(commandArgs(TRUE)), column, simplify = FALSE))
"""


def seconds_in_r(package: str, call: str, files: list[str], columns: list[str]) -> float:
    """The call finds the columns in `d`, with text as factors."""
    script = f"suppressMessages(library({package})){_READING}"
    with tempfile.TemporaryDirectory() as folder:
        for name in columns:
            values = pq.read_table(files, columns=[name])[name].combine_chunks()
            if values.type == pa.string():
                values = values.dictionary_encode().indices
                script += f"d${name} <- factor(as.integer(d${name}))\n"
            np.asarray(values, float).tofile(Path(folder, name))
        script += f"cat(system.time({call})[['elapsed']])"
        return float(subprocess.check_output(["Rscript", "-e", script, folder]))
