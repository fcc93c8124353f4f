"""A record's coefficients as users see them, where a model has several predictors."""

import math
from dataclasses import replace

import numpy as np

from pilotglm.inference.warnings.fit import no_overdispersion
from pilotglm.results.record import Coefficient, Record
from pilotglm_common.model.likelihoods.likelihood import theta_column
from pilotglm_common.numerics.arrays import Indices
from pilotglm_common.numerics.low_rank import LowRank

_UNCLEAR = 0.5  # a standard error of log theta, at which 1 / theta is two of its own from zero


def as_shown(record: Record) -> Record:
    """In the order of `Design.shown`. Its design and its centred fields no longer match that."""
    design = record.design
    return _among(record, design.shown) if design.predictors or design.hidden else record


def as_fitted(record: Record) -> Record:
    """The reverse."""
    if record.design.hidden:
        record = _with_intercept(record)
    order = np.argsort(np.append(np.arange(record.design.hidden), record.design.shown))
    return _among(record, order) if record.design.predictors else record


def _with_intercept(record: Record) -> Record:
    """That of a Cox model or of absorbed factors, which has no estimate."""
    record = replace(record, coefficients=(Coefficient.absent("Intercept"), *record.coefficients))
    if (own := record.penalised) is None:
        return replace(record, covariance=np.pad(np.asarray(record.covariance), (1, 0)))
    path = (x._replace(coefficients=[0.0, *(x.coefficients or ())]) for x in own.path)
    return replace(record, penalised=own._replace(spreads=(0.0, *own.spreads), path=tuple(path)))


def with_theta_apart(record: Record) -> Record:
    """Log theta was fitted as a coefficient, and is reported as a GLM's theta is."""
    family, design, figures = record.model.family, record.design, record.figures
    if (j := theta_column(family, design)) is None:
        return record
    _, log_theta, error, *_ = record.coefficients[j]
    theta, simpler = (
        math.exp(min(log_theta or 0, 700)),
        family.name.replace("negative-binomial", "poisson"),
    )
    is_infinite = error is None and theta > 1 and (not record.penalised or theta > figures.rows)
    family = replace(family, name=simpler) if is_infinite else replace(family, theta=theta)
    notices = [no_overdispersion(simpler, is_infinite)] * (is_infinite or (error or 0) > _UNCLEAR)
    aic = figures.aic and figures.aic - 2 * is_infinite
    figures = replace(figures, theta_std_error=error and theta * error, aic=aic)

    kept, design = (
        np.delete(np.arange(design.size), j),
        replace(design, predictors=design.predictors[:-1]),
    )
    centred = record.centred
    return replace(
        _among(record, kept),
        figures=figures,
        model=replace(record.model, family=family),
        design=replace(design, terms=tuple(x for x in design.terms if design.holders(x))),
        warnings=(*record.warnings, *notices),
        centred_estimate=record.centred_estimate[kept],
        centred=LowRank.unknown(len(kept)) if isinstance(centred, LowRank) else centred[:, kept],
        unidentified=record.unidentified[:, kept] if len(record.unidentified) else np.zeros((0, 0)),
    )


def _among(record: Record, columns: Indices) -> Record:
    record = replace(record, coefficients=tuple(record.coefficients[j] for j in columns))
    if (own := record.penalised) is None:
        return replace(record, covariance=np.asarray(record.covariance)[np.ix_(columns, columns)])
    path = (
        x._replace(coefficients=x.coefficients and [x.coefficients[j] for j in columns])
        for x in own.path
    )
    own = own._replace(spreads=tuple(own.spreads[j] for j in columns), path=tuple(path))
    return replace(record, penalised=own, covariance=LowRank.unknown(len(columns)))
