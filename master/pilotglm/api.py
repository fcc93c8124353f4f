"""The Python interface. Its keywords are the command line's flags, with underscores."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec

import scipy.special  # noqa: F401

from pilotglm.nightly import Nightly
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm.results import storage
from pilotglm.results.comparison import Comparison
from pilotglm.results.description import Description
from pilotglm.results.evaluation import Evaluation
from pilotglm.results.fit import Fit, records_for, warn
from pilotglm.results.history import repeating
from pilotglm.results.record import Record
from pilotglm.running import run
from pilotglm.scoring import description
from pilotglm.scoring.comparison import side_by_side
from pilotglm.surroundings import for_a_master
from pilotglm_common.errors import UsageError
from pilotglm_common.flags import record_from
from pilotglm_common.numerics.parallel import blas_libraries
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_TIMEOUT, PathLike
from pilotglm_worker.reading.tables import library_of
from pilotglm_worker.reading.text.options import TextOptions

# This and the import of SciPy are so that a session's first fit takes no longer than its next.
blas_libraries()

__all__ = ["Comparison", "Description", "Evaluation", "Fit", "compare", "describe", "fit", "load"]
_Given = ParamSpec("_Given")


def with_earlier(given: dict[str, Any]) -> dict[str, Any]:
    """Reads the fit that `like` names, and adds those of its keywords that were not given."""
    if (like := given.get("like")) is None:
        return given
    record = _record_of(like)
    return {**repeating(record, given), "like": record}


def _completed(function: Callable[_Given, Fit]) -> Callable[_Given, Fit]:
    """Only a wrapper can tell a keyword that was given at its default from one that was not."""

    @functools.wraps(function)
    def call(*formula: Any, **given: Any) -> Fit:
        given = with_earlier(given)
        given |= for_a_master(given)
        formula = () if formula == (None,) else formula
        if formula and "like" in given:
            given.pop("formula", None)
        return function(*formula, **given)

    return call


@_completed
def fit(
    formula: str | None = None,
    *,
    family: str | None = None,
    data: Any = None,
    workers: str | Sequence[str] | None = None,
    table: str | None = None,
    exchange: PathLike | None = None,
    sites: str | Sequence[str] = (),
    min_cell: int | None = None,
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    ties: str | None = None,
    weights: str | None = None,
    where: str | None = None,
    offset: str | None = None,
    frequencies: str | None = None,
    levels: str = "sorted",
    constrain: str | Sequence[str] = (),
    tests: str | Sequence[str] = (),
    anova: bool = False,
    cov: str = "model",
    cluster: str | Sequence[str] = (),
    penalty: float | str | None = None,
    l1_ratio: float = 1.0,
    select: str | None = None,
    cv: int | None = None,
    method: str = "corrected",
    sampling: str = "guarded",
    pilot_size: int | None = None,
    pilot_fraction: float | None = None,
    seed: int = 0,
    max_rounds: int | None = None,
    like: PathLike | Fit | None = None,
    fail_on: str | Sequence[str] = (),
    expect_rows: int | str | tuple[int | None, int | None] | None = None,
    memory: str | int = DEFAULT_MEMORY,
    threads: int | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    config: PathLike | None = None,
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
    """Fit a generalized linear model in two rounds of communication.

    Say where the rows are with exactly one of `data`, `workers` and `exchange`. Each keyword is the
    flag of `pilotglm fit` that has the same name.

    Args:
        formula: The model as in R, such as `"late ~ ns(distance, df = 4) + carrier"`.
        family: The response's distribution: gaussian, binomial, poisson, gamma, inverse-gaussian,
            tweedie, negative-binomial, quasibinomial or quasipoisson. It may be written as in R,
            such as `'binomial(link = "probit")'`. Categories take multinomial or ordinal; excess
            zeros zero-inflated-poisson, hurdle-poisson or their negative-binomial twins; and
            censored times cox, weibull, loglogistic, lognormal or exponential.
        data: One shard, or a list of shards. A shard is a path, a pattern, a pandas or Polars
            frame, an Arrow table or a dict of columns. It may instead be one Spark DataFrame.
        workers: The addresses of running workers, such as `["east:50051", "west:50051"]`. Join the
            replicas of one shard with `|`.
        table: Which of the workers' tables to use. The default is the one with no name.
        exchange: A folder through which files are exchanged with the data's owners, who send no
            rows. Call `fit` again each time that their replies have arrived.
        sites: A name for each owner in the exchange.
        min_cell: Rehearse on your own `data`, with each shard acting as a site with this limit.
        link: The link function. The default is the family's usual one.
        power: The power in the Tweedie family's variance function.
        theta: The negative binomial's shape. It is estimated unless you give it.
        ties: A Cox model's rule for tied times, which is `"efron"` unless you give `"breslow"`.
        weights: Prior weights, as the name of a column or as arithmetic such as `"1 / variance"`.
        where: A condition that rows must meet, such as `"year >= 2020 & state != 'NY'"`.
        offset: An offset to add to the formula, such as `"log(exposure)"`.
        frequencies: A column that says how many equal rows each row stands for.
        levels: Give `"stored"` to order a factor's levels as its pandas or Arrow category does.
            The first level is the reference.
        constrain: Bounds such as `"x >= 0"`, or the order of a factor's levels, as in
            `"band increasing"`.
        tests: Null hypotheses. Each names terms, as `"carrier, origin"` does, or gives values, as
            `"x = 1"` does.
        anova: Whether to test every term that can be dropped.
        cov: The kind of standard errors: `"model"`, `"robust"` (HC0) or `"HC1"`. With `cluster`,
            it may also be `"jackknife"`.
        cluster: The column, or two columns, by which to cluster the standard errors.
        penalty: glmnet's lambda, or `"aic"`, `"bic"` or `"cv"` to have it chosen.
        l1_ratio: The lasso's share of the penalty, which is glmnet's alpha. Give 0 for ridge.
        select: Give `"aic"` or `"bic"` to drop terms one at a time, as R's `step` does.
        cv: A number of folds, in which to cross-validate the deviance.
        method: The estimator. The others, `"one-step"`, `"pilot"`, `"global"`, `"one-shot"` and
            `"csl"`, are for comparison.
        sampling: `"guarded"` seeks out rare and extreme rows, `"simple"` does not, and `"none"`
            lets no row leave a shard.
        pilot_size: The size of the pilot sample over all shards.
        pilot_fraction: The size of the pilot sample, as a share of each shard.
        seed: The seed for the samples. The same seed and data give the same answer.
        max_rounds: Allow this many rounds, not two, to reach the exact maximum likelihood estimate.
        like: An earlier fit, or its file, to repeat with the same formula, options, reference
            levels and knots. Any other keyword that you give replaces the earlier one.
        fail_on: Codes of warnings, or `"any"`. A fit with such a warning raises `RejectedError`.
        expect_rows: A number of rows, or a range such as `(90_000, None)`. A fit that used another
            number raises `RejectedError`.
        memory: The memory for keeping `data` between the two scans.
        threads: The number of threads. The default is one for each core.
        timeout: How many seconds to wait for a worker that is silent or cannot be reached.
        config: A TOML file with the workers' addresses and these settings for reaching them.
        tls_ca: Connect to workers by TLS, and trust the authority whose certificate this is.
        tls_cert: Our own certificate, for workers that require one.
        tls_key: The private key of that certificate.
        token_file: A file that holds the workers' token.
        insecure: Whether to send the token to other machines even without TLS.
        encoding: The encoding of CSV files. This and the keywords below are needed only where a
            file leaves doubt.
        delimiter: The character between fields.
        decimal: The decimal mark, `"."` or `","`.
        date_order: How to read a date such as 01/02/2024: `"dmy"`, `"mdy"` or `"ymd"`.
        skip_lines: The number of lines above the header.
        na: Other words that mean missing.
        as_text: Columns to read as text, just as they are written.

    Examples:
        >>> fit = pilotglm.fit(
        ...     "I(arr_delay > 15) ~ hour + origin",
        ...     family="binomial",
        ...     data=["flights/q1", "flights/q2"],
        ... )
        >>> round(fit.coefficients["hour"], 3)
        0.102
    """
    given = dict(locals())
    nightly = record_from(Nightly, given)
    record = run(
        formula,
        record_from(FitOptions, given),
        record_from(DataSource, given),
        record_from(TextOptions, given),
        record_from(Security, given),
        nightly.like,
    )
    warn(record.warnings, depth=2)
    nightly.check(record.figures.rows, record.warnings)
    return Fit(record)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save`, `--save` or `--json` wrote, in this release or an earlier one.

    Examples:
        >>> fit.save("late.json")
        >>> pilotglm.load("late.json").formula
        'I(arr_delay > 15) ~ hour + origin'
    """
    return Fit(storage.read(path))


def describe(
    columns: str | Sequence[str] = (),
    *,
    data: Any = None,
    by: str | None = None,
    where: str | None = None,
    **options: Any,
) -> Description:
    """Count, average and rank the values of some columns, in one scan that returns only sums.

    Args:
        columns: Columns, or arithmetic such as `"log(x)"`. The default is all columns.
        data: The rows, as for `pilotglm.fit`.
        by: A column whose groups are described and compared too. Give `"shard"` for each shard.
        where: A condition that rows must meet.
        options: The keywords that `pilotglm.fit` has for workers, exchanges and CSV files.

    Examples:
        >>> found = pilotglm.describe(["hour"], data=["flights/q1", "flights/q2"], by="shard")
        >>> list(found.groups)
        ['flights/q1', 'flights/q2']
    """
    if library_of(columns) or isinstance(columns, Mapping | os.PathLike):
        raise UsageError("The first argument names columns. Give the rows as data=.")
    sources = records_for("describe", {**options, "data": data})
    found = description.describe(
        [columns] if isinstance(columns, str) else list(columns), by, where, *sources
    )
    warn(found.warnings)
    return Description(found)


def compare(fits: Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike]) -> Comparison:
    """Put fits side by side, with AIC, BIC, cross-validation and tests of nested neighbours.

    Fits of different rows or responses are shown, but are not ranked or tested.

    Args:
        fits: A list of fits or of their files; or a dict of them, by the name of each column.

    Examples:
        >>> data = ["flights/q1", "flights/q2"]
        >>> small = pilotglm.fit("I(arr_delay > 15) ~ hour", family="binomial", data=data)
        >>> (test,) = pilotglm.compare({"small": small, "large": fit}).tests
        >>> test.df, test.p_value < 0.001
        (2, True)
    """
    if isinstance(fits, Fit | str | os.PathLike):
        fits = [fits]
    named = fits if isinstance(fits, Mapping) else {f"({k})": x for k, x in enumerate(fits, 1)}
    found = side_by_side({str(name): _record_of(each) for name, each in named.items()})
    warn(found.warnings)
    return Comparison(found)


def _record_of(fit: Fit | PathLike) -> Record:
    return fit._record if isinstance(fit, Fit) else storage.read(fit)
