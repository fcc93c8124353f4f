"""The Python interface. Its keywords are the command line's flags, with underscores."""

import warnings
from collections.abc import Sequence
from typing import Any

from pilotglm.options import DataSource, FitOptions, Security
from pilotglm.results import storage
from pilotglm.results.evaluation import Evaluation
from pilotglm.results.fit import Fit
from pilotglm.running import run
from pilotglm_common.errors import PilotGLMWarning
from pilotglm_common.flags import record_from
from pilotglm_common.message_text import printable
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_TIMEOUT, PathLike
from pilotglm_worker.reading.text.options import TextOptions

__all__ = ["Evaluation", "Fit", "fit", "load"]


def fit(
    formula: str,
    *,
    family: str,
    data: Any = None,
    workers: str | Sequence[str] | None = None,
    exchange: PathLike | None = None,
    sites: str | Sequence[str] = (),
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    weights: str | None = None,
    where: str | None = None,
    levels: str = "sorted",
    tests: str | Sequence[str] = (),
    anova: bool = False,
    cov: str = "model",
    cluster: str | Sequence[str] = (),
    penalty: float | str | None = None,
    l1_ratio: float = 1.0,
    select: str | None = None,
    method: str = "corrected",
    sampling: str = "guarded",
    pilot_size: int | None = None,
    pilot_fraction: float | None = None,
    seed: int = 0,
    max_rounds: int | None = None,
    memory: str | int = DEFAULT_MEMORY,
    threads: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    tls_ca: PathLike | None = None,
    tls_cert: PathLike | None = None,
    tls_key: PathLike | None = None,
    token_file: PathLike | None = None,
    insecure: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    skip_lines: int | None = None,
    na: str | Sequence[str] = (),
    as_text: str | Sequence[str] = (),
) -> Fit:
    """Fit a generalized linear model in two rounds.

    Args:
        formula: As in R, such as `"late ~ ns(distance, df = 4) + carrier + factor(month)"`.
        family: gaussian, binomial, poisson, gamma, inverse-gaussian, tweedie (with `power`),
            negative-binomial (`theta` is estimated unless given), quasibinomial or quasipoisson.
        data: One shard or a list of them (paths, patterns, Arrow tables, pandas or Polars
            frames), or a Spark DataFrame. `memory` and `threads` bound this process's work.
        workers: Instead of `data`, running workers as `"host:port"`; `"a:1|b:1"` are replicas.
            `timeout`, the `tls_` files, `token_file` and `insecure` say how to reach them.
        exchange: Instead of either, a folder for rounds by files with the `sites`, which send
            no rows. Call again when their replies are in.
        link: R's default for the family unless given.
        weights: Prior weights: the name of a column, or arithmetic such as `"1 / variance"`.
        where: The rows to use, such as `"year >= 2020 & state != 'NY'"`.
        levels: `"stored"` orders a factor's levels as a pandas or Arrow category or a Polars enum
            does, which picks the reference and the event.
        tests: Null hypotheses, each as terms (`"carrier, origin"`) or values (`"x = 1"`).
        anova: Also test every term that can be dropped.
        cov: `"model"`; `"robust"` for HC0 standard errors, or `"HC1"` to correct those for a small
            sample; or with `cluster`, `"jackknife"` to leave out each cluster in turn.
        cluster: A column, or two, for clustered standard errors.
        penalty: glmnet's lambda, or `"aic"` or `"bic"` to choose it along a path. `l1_ratio` is
            glmnet's alpha: 1 for the lasso, and 0 for ridge.
        select: `"aic"` or `"bic"` drops terms as R's `step` does, and gives the chosen model.
        method: corrected, one-step, pilot, global, one-shot or csl.
        sampling: guarded, simple, or none to send no rows. `pilot_size` or `pilot_fraction` sizes
            the pilot, and the same `seed` gives the same answer.
        max_rounds: More than the default 2 goes on to the exact MLE.
        encoding, delimiter, decimal, date_order, skip_lines, na, as_text: For CSV files that
            leave doubt.

    Raises:
        UsageError, DataError, WorkerError: All are a `PilotGLMError`.
        RepliesPendingError: Likewise. An exchange is waiting for the error's `sites`.

    Warns:
        PilotGLMWarning: Once for each of the result's `warnings`.
    """
    given = dict(locals())
    record = run(
        formula,
        record_from(FitOptions, given),
        record_from(DataSource, given),
        record_from(TextOptions, given),
        record_from(Security, given),
    )
    for notice in record.warnings:
        warnings.warn(printable(notice.message), PilotGLMWarning, stacklevel=2)
    return Fit(record)


def load(path: PathLike) -> Fit:
    """Read a fit written by `--save`, `--json` or `Fit.save`."""
    return Fit(storage.read(path))
