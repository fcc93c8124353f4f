"""A finished fit as plain data. What does not exist, such as an aliased estimate, is None."""

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pilotglm.inference.summaries import (
    Absorbed,
    Constraint,
    CrossValidation,
    Curve,
    Penalised,
    RandomEffect,
    Selected,
    SmoothFigures,
)
from pilotglm.transports.ledger import Round
from pilotglm_common.messages import Notice
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Level
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.numerics.low_rank import Covariance, LowRank, dense


class Coefficient(NamedTuple):
    name: str
    estimate: float | None
    std_error: float | None
    statistic: float | None
    p_value: float | None
    ci_low: float | None
    ci_high: float | None
    one_step: float | None
    pilot: float | None

    @classmethod
    def absent(cls, name: str) -> "Coefficient":
        return cls(name, *[None] * (len(cls._fields) - 1))


class Test(NamedTuple):
    hypothesis: str
    statistic: float | None
    df: int
    p_value: float | None


class ShardFigures(NamedTuple):
    name: str
    rows: int
    rows_dropped: int
    pilot_rows: int
    mean_response: float | None
    mean_prediction: float | None
    means: dict[str, float]


class Covariate(NamedTuple):
    name: str
    mean: float
    std_dev: float
    # Three deviations from the mean, or the extreme if that is nearer. None if that is not known.
    low: float | None = None
    high: float | None = None

    @property
    def is_binary(self) -> bool:
        """Only a column of zeros and ones has this variance, but by a vast coincidence."""
        variance = self.mean * (1 - self.mean)
        return variance > 0 and math.isclose(self.std_dev * self.std_dev, variance, rel_tol=1e-9)


class Clustering(NamedTuple):
    column: str
    clusters: int  # estimated beyond `cluster_keys.COUNTED`


class Change(NamedTuple):
    """How a coefficient differs from that of an earlier fit. It may be absent from either."""

    name: str
    before: float | None
    estimate: float | None
    std_errors: float | None  # the difference, in today's standard errors


class AccuracyFigures(NamedTuple):
    """Likely errors beside the exact MLE's figures: each one standard deviation."""

    exact: bool
    second_sample_rows: int
    std_errors: float | None  # relative; the worst
    dispersion: float | None  # relative
    tests: tuple[float | None, ...]


@dataclass(frozen=True, eq=False)
class Figures:
    """The JSON's plain fields, under their names there."""

    formula: str
    method: str
    cov: str
    sampling: str
    seed: int
    rounds: int
    rows: int
    rows_dropped: int
    rows_zero_weight: int
    missing: dict[str, int]
    pilot_rows: int
    log_likelihood: float | None
    deviance: float | None
    null_deviance: float | None
    dispersion: float | None
    aic: float | None
    df_residual: int
    df_null: int
    mle_distance: float | None
    seconds: float
    rows_excluded: int
    theta_std_error: float | None
    # Version 0.1.0 saved neither of these.
    df_clusters: int | None  # one less than the fewest clusters
    total_weight: float | None
    events: int | None  # of `Surv`: the rows whose time was seen, and not censored


class Groups(NamedTuple):
    """Absorbed or random effects, with the whole model that predictions need."""

    absorbed: tuple[Absorbed, ...]
    random: tuple[RandomEffect, ...]
    design: Design
    centred_estimate: Floats
    unidentified: Floats


@dataclass(frozen=True, eq=False)
class Record:
    figures: Figures
    model: Model
    design: Design
    coefficients: tuple[Coefficient, ...]
    tests: tuple[Test, ...]
    warnings: tuple[Notice, ...]
    communication: tuple[Round, ...]
    shards: tuple[ShardFigures, ...]
    covariates: tuple[Covariate, ...]
    covariance: Covariance  # zero for an aliased column, and vast along a separated direction
    # Predictions use centred columns, or a mean of 1e9 would cost them their digits. The
    # centred covariance differs from `covariance` only in the rows that `Centring` changes.
    centred_estimate: Floats
    centred: Floats | LowRank  # those rows, or all of it where that is as compact
    accuracy: AccuracyFigures | None  # the first release saved none
    # That release stopped the log link at `LOG_RANGE`, and its models keep to that: "stopped".
    # Otherwise, whether the fitted rows stayed "within" that range or "passed" it.
    log_range: str
    wald_tests: tuple[Test, ...]  # the same hypotheses, under robust or clustered errors
    clusters: tuple[Clustering, ...]
    penalised: Penalised | None = None  # such a fit has no covariance
    selected: Selected | None = None
    non_event: Level | None = None  # of a response with levels; the first release saved none
    fixed_effects: tuple[str, ...] = ()  # terms whose own robust or clustered errors are not valid
    # Centred directions, a row each, that no fitted row moves along. See kernel/estimable.py.
    unidentified: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    # Version 0.1.0 saved none of these.
    options: dict[str, Any] | None = None  # as they were asked for
    provenance: dict[str, Any] | None = None
    changes: tuple[Change, ...] = ()  # since the fit that this one is like
    cv: CrossValidation | None = None
    # Of a Cox model.
    proportional_hazards: tuple[Test, ...] = ()
    log_rank: tuple[Test, ...] = ()
    kaplan_meier: tuple[Curve, ...] = ()
    # Of a model with smooth terms or constraints.
    smooths: tuple[SmoothFigures, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    df: float | None = None
    groups: Groups | None = None  # every other field leaves out their columns

    def whole(self) -> "Record":
        """For prediction: with the groups' columns, and then no covariance."""
        if (own := self.groups) is None:
            return self
        unknown = LowRank.unknown(own.design.size)
        return replace(
            self,
            design=own.design,
            centred_estimate=own.centred_estimate,
            unidentified=own.unidentified,
            covariance=unknown,
            centred=unknown,
        )

    @property
    def effective_df(self) -> float | None:
        """None where it is the number of coefficients."""
        return self.penalised.df if self.penalised else self.df

    def centred_covariance(self) -> Covariance:
        if isinstance(self.centred, LowRank):
            return self.centred
        changed, result = Centring.of(self.design).changed, dense(self.covariance).copy()
        result[changed], result[:, changed] = self.centred, self.centred.T
        return result

    @property
    def model_for_new_rows(self) -> Model:
        """The fit's own `where` and clusters have no say in which rows are scored."""
        model = replace(self.model, where=None, clusters=())
        return replace(model, types={x: model.types[x] for x in model.columns if x in model.types})

    @property
    def stops_log(self) -> bool:
        return self.model.family.link_name == "log" and self.log_range == "stopped"

    @property
    def t_freedom(self) -> int | None:
        """None where the dispersion is known, so that statistics are normal."""
        estimated = self.model.family.has_dispersion
        return (self.figures.df_clusters or self.figures.df_residual) if estimated else None


def critical_value(level: float, t_freedom: int | None) -> float:
    tail = (1 + level) / 2
    if t_freedom is None:
        return NormalDist().inv_cdf(tail) if tail < 1 else math.inf
    return float(special("stdtrit")(t_freedom, tail))


def two_sided_p(statistics: Floats, t_freedom: int | None) -> Floats:
    below = -np.abs(statistics)
    return np.asarray(
        2 * (special("ndtr")(below) if t_freedom is None else special("stdtr")(t_freedom, below))
    )


def numbers(values: Floats) -> list[float | None]:
    """With None for any that is not finite."""
    found: list[float | None] = values.tolist()
    if np.isfinite(values).all():
        return found
    return [each if math.isfinite(each) else None for each in values.tolist()]
