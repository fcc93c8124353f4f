"""How a model was chosen, and what a Cox model finds, as plain data for the record."""

from typing import NamedTuple


class PathPoint(NamedTuple):
    """The fit at one strength of the penalty."""

    penalty: float
    nonzero: int  # of the penalised coefficients
    df: float
    deviance: float
    criterion: float | None  # above the best's
    coefficients: list[float] | None  # none beyond `limits.COEFFICIENTS`


class Penalised(NamedTuple):
    penalty: float
    l1_ratio: float
    criterion: str | None  # if one chose the penalty
    df: float
    spreads: tuple[float, ...]  # of the columns
    path: tuple[PathPoint, ...]


class Step(NamedTuple):
    """One step of a selection. The first is the whole model's, and drops nothing."""

    dropped: str | None
    df: int  # that it freed
    deviance: float
    criterion: float | None  # where the family has a likelihood
    change: float  # in the criterion, as the candidates were compared


class Selected(NamedTuple):
    criterion: str
    full_formula: str
    steps: tuple[Step, ...]


class CrossValidation(NamedTuple):
    """The deviance of each fold under the fit to the others. It is None where it is not finite."""

    folds: int
    deviance: float | None  # their sum
    std_error: float | None
    fold_deviances: tuple[float | None, ...]
    fold_weights: tuple[float, ...]


class SmoothFigures(NamedTuple):
    """One smooth term, with the test that it is zero."""

    name: str
    edf: float
    basis_df: int  # the most that it could have
    statistic: float | None
    df: float | None
    p_value: float | None


class RandomEffect(NamedTuple):
    """One of a factor's random effects, with its conditional mode in each level."""

    group: str
    term: str
    std_dev: float
    correlations: tuple[float | None, ...]  # with the earlier effects of its set
    levels: tuple[str, ...]
    effects: tuple[float, ...]
    std_errors: tuple[float, ...]


class Absorbed(NamedTuple):
    """An absorbed factor. The first one's effects hold the intercept."""

    name: str
    levels: tuple[str, ...]
    effects: tuple[float | None, ...]  # None where it is infinite
    singletons: int  # levels of one row
    separated_rows: int  # in the other levels whose effects are infinite
    redundant: int  # levels beyond the first that earlier factors determine


class Constraint(NamedTuple):
    constraint: str
    binds: bool


class Statistic(NamedTuple):
    """A chi-squared one, which is None where it does not exist."""

    name: str
    value: float | None
    df: int


class Curve(NamedTuple):
    """A Kaplan-Meier curve. That of all rows has no variable and no level."""

    variable: str
    level: str
    times: tuple[float, ...]
    survival: tuple[float, ...]  # past each time


class Findings(NamedTuple):
    """What a Cox model reports besides its coefficients."""

    proportional_hazards: tuple[Statistic, ...]
    log_rank: tuple[Statistic, ...]
    curves: tuple[Curve, ...]
    coarseness: float  # the estimate's likely error from binned or pooled times, in standard errors
