"""What the user asked for, declared and checked once for the command line and Python alike."""

import contextlib
import math
import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pilotglm.family_calls import parse_family
from pilotglm.refusals import (
    ESTIMATED_THETA,
    MORE_ROUNDS,
    SEVERAL_PREDICTORS,
    SPARK,
    check_features,
)
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.flags import (
    ACCURACY,
    CHOICE,
    DATA,
    MODEL,
    OUTPUT,
    RESOURCES,
    TESTS,
    WORKERS,
    Flag,
    declared,
)
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_TIMEOUT, PathLike, check_name

if TYPE_CHECKING:
    from pilotglm_common.model.families import Family

METHODS = ("corrected", "one-step", "pilot", "global", "one-shot", "csl")
CRITERIA = ("aic", "bic")
_GLOBAL_ROUNDS = 50
_COV_SPELLINGS = {"hc0": "robust", "hc1": "HC1"}
_FAMILY = (
    "The response's distribution: gaussian, binomial, poisson, gamma, inverse-gaussian, tweedie, "
    "negative-binomial, quasibinomial or quasipoisson; multinomial or ordinal; zero-inflated- or "
    "hurdle- with poisson or negative-binomial; cox, weibull, loglogistic, lognormal or "
    "exponential."
)
_LINK = (
    "The link function: logit, probit, cloglog, log, identity, inverse, 1/mu^2 or sqrt. The "
    "default is the family's usual one."
)
_LEVELS = (
    "How a factor's levels are ordered: sorted, or stored to follow a category's own order. The "
    "first level is the reference."
)
_WEIGHTS = "Prior weights, as in R. Give a column, or arithmetic such as '1 / variance'."
_REHEARSE = "Rehearse on your own --data: each shard acts as a site with this --min-cell would."
_OFFSET = "An offset to add to the formula, such as 'log(exposure)'."
_FREQUENCIES = "A column that says how many equal rows each row stands for."
_WHERE = "Use only the rows that meet this condition, such as 'year >= 2020 & !is.na(x)'."
_BY = "Compare observed with expected in each level or band of this column. It may be repeated."
_POWER = "The power in the Tweedie family's variance function, such as 1.5."
_THETA = "The negative binomial's shape. It is estimated unless you give it."
_TIES = "How a Cox model treats tied events: efron, which is the default, or breslow."
_CONSTRAIN = (
    "Bound a coefficient ('x >= 0'), or order a factor's levels ('g increasing'). It may be "
    "repeated."
)
_COV = (
    "The kind of standard errors: model, robust (HC0) or HC1. With --cluster, it may also be "
    "jackknife (CR3)."
)
_CLUSTER = "Cluster the standard errors by this column. Give it twice for two-way clustering."
_TEST = (
    "Test that some terms are zero ('a, b'), or that coefficients have given values ('x = 1'). "
    "It may be repeated."
)
_ANOVA = "Test every term that can be dropped, as R's drop1 does."
_PENALTY = "Fit a lasso or elastic net. Give glmnet's lambda, or aic, bic or cv to have it chosen."
_CV = "Cross-validate the deviance in this many folds, which keep any clusters whole."
_DEFAULT_FOLDS = 10
_L1_RATIO = "The lasso's share of the penalty, which is glmnet's alpha. Give 0 for ridge."
_SELECT = "Drop terms one at a time while this criterion falls, as R's step does."
_MAX_ROUNDS = "Allow this many rounds, not two, to reach the exact maximum likelihood estimate."
_PILOT_SIZE = "The size of the pilot sample over all shards. Rare and extreme rows are added to it."
_PILOT_FRACTION = "The size of the pilot sample, as a share of each shard."
_SAMPLING = (
    "How rows are sampled: guarded seeks out rare and extreme rows, simple does not, and none "
    "lets no row leave a shard."
)
_SEED = "The seed for the samples. The same seed and data give the same answer."
_METHOD = "The estimator: corrected, or for comparison one-step, pilot, global, one-shot or csl."
_DATA = "Read the data on this machine. Each file, folder, pattern or URL is one shard."
WORKERS_HELP = "The addresses of running workers. Join the replicas of one shard with |."
_EXCHANGE = "Exchange files with the data's owners through this folder. No row leaves a site."
TABLE_HELP = "Which of the workers' tables to use. The default is the one with no name."
CONFIG_HELP = "A TOML file of addresses and TLS settings. Or set PILOTGLM_CONFIG."
_SITES = "A name for each owner in the exchange."
MEMORY_HELP = "The memory for keeping data between scans. Data that does not fit is read again."
THREADS_HELP = "The number of threads. The default is one for each core."
MIN_CELL_HELP = (
    "Refuse to describe a level, cell, cluster or subset of fewer rows. The default is 5."
)
MIN_SUBCELL_HELP = (
    "The same limit for a group within a level, such as its rows of one outcome. The default is "
    "the value of --min-cell."
)
TIMEOUT_HELP = "How long to wait for a worker that is silent or cannot be reached."


@dataclass(frozen=True)
class FitOptions:
    """What to fit, beside the formula, and how closely."""

    family: Annotated[str, Flag(MODEL, "NAME", _FAMILY)]
    link: Annotated[str | None, Flag(MODEL, "NAME", _LINK)] = None
    weights: Annotated[str | None, Flag(MODEL, "EXPRESSION", _WEIGHTS)] = None
    where: Annotated[str | None, Flag(MODEL, "EXPRESSION", _WHERE)] = None
    offset: Annotated[str | None, Flag(MODEL, "EXPRESSION", _OFFSET)] = None
    frequencies: Annotated[str | None, Flag(MODEL, "COLUMN", _FREQUENCIES)] = None
    levels: Annotated[str, Flag(MODEL, "ORDER", _LEVELS)] = "sorted"
    power: Annotated[float | None, Flag(MODEL, "P", _POWER, float)] = None
    theta: Annotated[float | None, Flag(MODEL, "T", _THETA, float)] = None
    ties: Annotated[str | None, Flag(MODEL, "RULE", _TIES)] = None
    constrain: Annotated[tuple[str, ...], Flag(MODEL, "RULE", _CONSTRAIN, repeats=True)] = ()
    tests: Annotated[tuple[str, ...], Flag(TESTS, "H", _TEST, repeats=True, name="test")] = ()
    anova: Annotated[bool, Flag(TESTS, "", _ANOVA, bool)] = False
    cov: Annotated[str, Flag(TESTS, "KIND", _COV)] = "model"
    cluster: Annotated[tuple[str, ...], Flag(TESTS, "COLUMN", _CLUSTER, repeats=True)] = ()
    penalty: Annotated[float | str | None, Flag(CHOICE, "L|aic|bic|cv", _PENALTY)] = None
    l1_ratio: Annotated[float, Flag(CHOICE, "A", _L1_RATIO, float)] = 1.0
    select: Annotated[str | None, Flag(CHOICE, "aic|bic", _SELECT)] = None
    cv: Annotated[int | None, Flag(CHOICE, "K", _CV, int)] = None
    max_rounds: Annotated[int | None, Flag(ACCURACY, "N", _MAX_ROUNDS, int)] = None
    pilot_size: Annotated[int | None, Flag(ACCURACY, "ROWS", _PILOT_SIZE, int)] = None
    pilot_fraction: Annotated[float | None, Flag(ACCURACY, "F", _PILOT_FRACTION, float)] = None
    sampling: Annotated[str, Flag(ACCURACY, "KIND", _SAMPLING)] = "guarded"
    seed: Annotated[int, Flag(ACCURACY, "N", _SEED, int)] = 0
    method: Annotated[str, Flag(ACCURACY, "NAME", _METHOD)] = "corrected"
    # Under --like, the earlier fit's model, design and non-event, whose coding this fit keeps.
    earlier: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.family is None:
            raise UsageError("Give --family, such as binomial, poisson or gaussian.")
        for name, value in parse_family(self.family).items():
            if name != "family" and getattr(self, name) not in (None, value):
                raise UsageError(
                    f"--{name} and --family {self.family!r} disagree. Give one of them."
                )
            object.__setattr__(self, name, value)
        for name in ("weights", "offset", "frequencies"):
            if not isinstance(given := getattr(self, name), str | None):
                raise UsageError(
                    f"{name} takes the name of a column, not a {type(given).__name__}. Add "
                    f"them to the data, as in data.assign(w=...), and give {name}='w'."
                )
        _check_condition(self.where)
        if not all(isinstance(name, str) for name in self.cluster):
            raise UsageError("cluster takes the name of a column, or a list of two.")
        if len(self.cluster) > 2 or len(set(self.cluster)) < len(self.cluster):
            raise UsageError("--cluster takes one column, or two different ones.")
        if not all(isinstance(text, str) for text in self.tests):
            raise UsageError("Each test must be text, such as 'x1 = 1'.")
        if not all(isinstance(text, str) for text in self.constrain):
            raise UsageError("Each constraint must be text, such as 'x >= 0'.")
        check_choice("levels", self.levels, ("sorted", "stored"))
        if self.ties is not None:
            check_choice("ties", self.ties, ("efron", "breslow"))
            if not self.chosen_family.has_risk_sets:
                raise UsageError("--ties belongs to --family cox.")
        check_choice("method", self.method, METHODS)
        check_choice("sampling", self.sampling, ("guarded", "simple", "none"))
        if isinstance(self.cov, str):
            object.__setattr__(self, "cov", _COV_SPELLINGS.get(self.cov.lower(), self.cov))
        check_choice("cov", self.cov, ("model", "robust", "HC1", "jackknife"))
        if self.cov == "jackknife" and not self.cluster:
            raise UsageError(
                "--cov jackknife leaves out one cluster at a time, so it needs --cluster. For "
                "independent rows, use --cov HC1."
            )
        check_whole("seed", self.seed, 0)
        check_whole("pilot-size", self.pilot_size, 1)
        check_whole("max-rounds", self.max_rounds, 2)
        if self.pilot_fraction is not None:
            check_positive("pilot-fraction", self.pilot_fraction, 1)
            if self.pilot_size is not None:
                raise UsageError("Give --pilot-size or --pilot-fraction, not both.")
        self._check_choice_of_model()
        check_features(self.features)

    def _check_choice_of_model(self) -> None:
        for name in ("penalty", "select"):  # the output spells AIC in capitals
            if isinstance(given := getattr(self, name), str) and given.lower() in (*CRITERIA, "cv"):
                object.__setattr__(self, name, given.lower())
        if not (isinstance(self.l1_ratio, numbers.Real) and 0 <= self.l1_ratio <= 1):
            raise UsageError(f"--l1-ratio must be from 0 to 1; it is {self.l1_ratio!r}.")
        if self.penalty is None and self.l1_ratio != 1:
            raise UsageError("--l1-ratio goes with --penalty.")
        check_whole("cv", self.cv, 2)
        limits.enforce("folds", self.folds, limits.FOLDS)
        if self.select is not None:
            check_choice("select", self.select, CRITERIA)

    @property
    def features(self) -> dict[str, str]:
        """What was asked for, as the table of refusals names it."""
        asked = {
            "--penalty": self.is_penalised,
            "--select": self.select,
            "--constrain": self.constrain,
            "--test": self.tests,
            "--anova": self.anova,
            "--cluster": self.cluster and not (self.is_penalised and self.folds),
            "--cv": self.folds,
            "--frequencies": self.frequencies,
            "--pilot-size": self.pilot_size,
            "--pilot-fraction": self.pilot_fraction,
            f"--cov {self.cov}": True,
            f"--method {self.method}": True,
            f"--sampling {self.sampling}": True,
            MORE_ROUNDS: (self.max_rounds or 2) > 2,
        }
        found = {name: name for name, is_asked in asked.items() if is_asked}
        # Only these need the family, which loads NumPy.
        needs_family = self.folds or self.cov == "jackknife" or self.method != "corrected"
        return found | (self.family_features if needs_family else {})

    @property
    def family_features(self) -> dict[str, str]:
        family = self.chosen_family
        found = {
            "--family cox": "--family cox" * family.has_risk_sets,
            SEVERAL_PREDICTORS: f"--family {self.family}" * (not family.is_glm),
            ESTIMATED_THETA: "Estimating theta" * self.estimates_theta,
        }
        return {name: shown for name, shown in found.items() if shown}

    @property
    def folds(self) -> int:
        """Zero without cross-validation."""
        return int(self.cv or _DEFAULT_FOLDS * (self.penalty == "cv"))

    @property
    def most_rounds(self) -> int:
        return self.max_rounds or (_GLOBAL_ROUNDS if self.method == "global" else 2)

    @cached_property
    def strength(self) -> float | None:
        """The penalty's lambda, unless a criterion is to choose it."""
        if self.penalty is None or (
            isinstance(self.penalty, str) and self.penalty in (*CRITERIA, "cv")
        ):
            return 0.0 if self.penalty is None else None
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if not isinstance(self.penalty, bool) and 0 <= float(self.penalty) < math.inf:
                return float(self.penalty)
        raise UsageError(
            f"--penalty must be aic, bic, cv, or one number of 0 or more; it is {self.penalty!r}."
        )

    @property
    def is_penalised(self) -> bool:
        return self.strength != 0

    @property
    def goal(self) -> str:
        """What more rounds would reach."""
        return "penalised fit" if self.is_penalised else "MLE"

    @property
    def robust(self) -> bool:
        """Row by row."""
        return self.cov != "model" and not self.cluster

    @property
    def sandwich(self) -> bool:
        """Under a penalty, clusters only keep folds whole."""
        return self.robust or bool(self.cluster and not self.is_penalised)

    @property
    def estimates_theta(self) -> bool:
        return self.theta is None and self.chosen_family.theta is not None

    @property
    def guided(self) -> bool:
        """Whether round 2 has a calibrated start and a second sample.

        The paper's methods and its sampling have neither. Least squares needs neither.
        """
        needed = self.sandwich or not self.chosen_family.is_quadratic
        return needed and self.method == "corrected" and self.sampling == "guarded"

    @cached_property
    def chosen_family(self) -> "Family":
        """A theta that is to be estimated starts at 1."""
        from pilotglm_common.model.families import choose_family, family_named

        unknown = self.theta is None and family_named(self.family) == "negative-binomial"
        return choose_family(self.family, self.link, self.power, 1.0 if unknown else self.theta)


@dataclass(frozen=True)
class EvaluationOptions:
    """Which rows to score a fitted model on, and what to show beside the usual."""

    where: Annotated[str | None, Flag(DATA, "EXPRESSION", _WHERE)] = None
    by: Annotated[tuple[str, ...], Flag(OUTPUT, "COLUMN", _BY, repeats=True)] = ()
    effects: Annotated[bool, Flag(OUTPUT, "", "Add average marginal effects.", bool)] = False

    def __post_init__(self) -> None:
        _check_condition(self.where)
        if not all(isinstance(name, str) and name.strip() for name in self.by):
            raise UsageError("--by takes the name of a column, and may be given several times.")


@dataclass(frozen=True, eq=False)
class DataSource:
    """Where the rows are, and what reading them may take."""

    data: Annotated[Any, Flag(DATA, "PATH...", _DATA, repeats=True)] = None
    workers: Annotated[
        str | Sequence[str] | None, Flag(DATA, "HOST:PORT,...", WORKERS_HELP, repeats=True)
    ] = None
    table: Annotated[str | None, Flag(DATA, "NAME", TABLE_HELP)] = None
    exchange: Annotated[PathLike | None, Flag(DATA, "DIR", _EXCHANGE, Path)] = None
    sites: Annotated[tuple[str, ...], Flag(DATA, "A,B,...", _SITES, repeats=True)] = ()
    min_cell: Annotated[int | None, Flag(DATA, "N", _REHEARSE, int)] = None
    memory: Annotated[str | int, Flag(RESOURCES, "SIZE", MEMORY_HELP)] = DEFAULT_MEMORY
    threads: Annotated[int | None, Flag(RESOURCES, "N", THREADS_HELP, int)] = None
    timeout: Annotated[float, Flag(WORKERS, "SECONDS", TIMEOUT_HELP, float)] = DEFAULT_TIMEOUT

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.data, self.workers, self.exchange)) != 1:
            raise UsageError("Give exactly one of --data and --workers; or --exchange.")
        if (self.exchange is None) == bool(self.sites):
            raise UsageError("--exchange and --sites go together.")
        if self.table is not None and self.workers is None:
            raise UsageError("--table names one of the workers' tables, so it needs --workers.")
        if self.table is not None:
            check_name("--table", self.table)
        if self.min_cell is not None and (self.data is None or self.is_spark):
            raise UsageError("--min-cell rehearses a site's limit on files or tables in --data.")
        check_whole("min-cell", self.min_cell, 1)
        check_whole("threads", self.threads, 1)
        check_positive("timeout", self.timeout)

    @property
    def is_spark(self) -> bool:
        return type(self.data).__module__.startswith("pyspark.")

    @property
    def features(self) -> dict[str, str]:
        """As the table of refusals names them."""
        asked = {"--exchange": self.exchange is not None, SPARK: self.is_spark}
        rehearsed = {} if self.min_cell is None else {"--exchange": "--min-cell"}
        return {name: name for name, is_asked in asked.items() if is_asked} | rehearsed


@dataclass(frozen=True)
class Security:
    """How a master and its workers know each other."""

    config: Annotated[PathLike | None, Flag(WORKERS, "FILE", CONFIG_HELP, Path)] = None
    tls_ca: Annotated[
        PathLike | None,
        Flag(WORKERS, "FILE", "Connect by TLS, and trust this authority's certificate.", Path),
    ] = None
    tls_cert: Annotated[
        PathLike | None,
        Flag(WORKERS, "FILE", "Our own certificate, for workers that require one.", Path),
    ] = None
    tls_key: Annotated[
        PathLike | None, Flag(WORKERS, "FILE", "The private key of that certificate.", Path)
    ] = None
    token_file: Annotated[
        PathLike | None,
        Flag(WORKERS, "FILE", "A file with the workers' token. Or set PILOTGLM_TOKEN.", Path),
    ] = None
    insecure: Annotated[
        bool, Flag(WORKERS, "", "Send the token to other machines even without TLS.", bool)
    ] = False


def asked(options: Any) -> dict[str, Any]:
    """Those of a record's options that are not at their defaults, as plain JSON."""
    kind: type = type(options)
    given = ((x, getattr(options, x.keyword)) for x in declared(kind))
    return {x.keyword: _plain(value) for x, value in given if value != x.default}


def _plain(option: Any) -> Any:
    if isinstance(option, str | bool | tuple):
        return list(option) if isinstance(option, tuple) else option
    return int(option) if isinstance(option, numbers.Integral) else float(option)


def _check_condition(where: object) -> None:
    if not isinstance(where, str | None):
        raise UsageError(f"where takes a condition as text, not a {type(where).__name__}.")


def check_choice(flag: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise UsageError(f"--{flag} must be one of {', '.join(choices)}; it is {value!r}.")


def check_whole(flag: str, value: object, least: int) -> None:
    if value is not None and not (
        isinstance(value, numbers.Integral) and least <= int(value) < 2**63
    ):
        raise UsageError(f"--{flag} must be a whole number, {least} or more; it is {value!r}.")


def check_positive(flag: str, value: object, most: float = math.inf) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) <= most):
        bound = f" and at most {most:g}" if most < math.inf else ""
        raise UsageError(f"--{flag} must be above 0{bound}; it is {value!r}.")
