"""A lasso's path of 100 penalties, against a plain fit and against glum's path over the same."""

import functools
import statistics
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import WIDE
from pilotglm_common.numerics.arrays import Floats

_RUNS = 5
_CHECKED = slice(5, None, 18)  # of the path, where glum is also run to a tight tolerance


def against_glum(folder: Path, write: bool) -> str:
    files = WIDE.files(folder)
    fit = functools.partial(measure.fit, WIDE, data=files)
    fits = [fit, *(functools.partial(fit, **x) for x in ({"penalty": "aic"}, {"select": "aic"}))]
    runs = [[measure.timed(each)[0] for each in fits] for _ in range(_RUNS)]
    plain, own, selecting = map(statistics.median, zip(*runs, strict=True))
    path, errors = fits[1]().path, np.array(list(fit().std_errors.values()))
    penalties, ours = [each.penalty for each in path], np.array([x.coefficients for x in path])
    seconds, theirs = _glum(files, penalties)
    _, tight = _glum(files, penalties[_CHECKED], gradient_tol=1e-9)
    gaps = [f"{np.abs(x / errors).max():.2g}" for x in (ours - theirs, ours[_CHECKED] - tight)]
    rows = [
        ["A plain fit", f"{plain:.2f}", "1.0", "", ""],
        ["`--penalty aic`", f"{own:.2f}", f"{own / plain:.1f}", *gaps],
        ["glum's path", f"{seconds:.1f}", f"{seconds / plain:.1f}", "", ""],
        ["`--select aic`", f"{selecting:.2f}", f"{selecting / plain:.1f}", "", ""],
    ]
    header = ["Fit", "Seconds", "Over a plain fit", "Largest distance from glum's path (SE)"]
    found = table([*header, "The same, at six penalties that glum solved tightly"], rows)
    return f"{found}\n\nThe path is {seconds / own:.0f} times faster than glum's."


def _glum(files: list[str], penalties: list[float], **options: float) -> tuple[float, Floats]:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family="binomial",
        alpha_search=True,
        alpha=penalties,
        l1_ratio=1,
        scale_predictors=True,
        **options,
    )
    began = time.perf_counter()
    frame = pq.read_table(files).to_pandas()
    y = frame.pop("y")
    model.fit(frame, y)
    return time.perf_counter() - began, np.column_stack([model.intercept_path_, model.coef_path_])
