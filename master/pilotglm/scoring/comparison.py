"""Saved fits side by side: their criteria, and likelihood ratio tests where they are nested."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pilotglm.inference.cross_validation import summarised
from pilotglm.results.record import Record
from pilotglm.scoring.prediction import fit_warned
from pilotglm_common.errors import UsageError
from pilotglm_common.messages import Notice
from pilotglm_common.model.bases import basis_to_json
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.from_scipy import special


class Compared(NamedTuple):
    """What ranks a model is None where the models cannot be ranked by it."""

    name: str
    formula: str
    rows: int
    parameters: float
    r_squared: float | None
    adjusted_r_squared: float | None
    deviance_explained: float | None
    log_likelihood: float | None
    aic: float | None
    bic: float | None
    cv_deviance: float | None
    cv_excess: float | None  # over the best model's
    cv_excess_std_error: float | None  # from the differences within folds


class NestedTest(NamedTuple):
    smaller: str
    larger: str
    statistic: float
    df: int
    p_value: float


class SideBySide(NamedTuple):
    records: dict[str, Record]
    models: list[Compared]
    tests: list[NestedTest]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        lists = {"models": self.models, "tests": self.tests, "warnings": self.warnings}
        return {name: [each._asdict() for each in own] for name, own in lists.items()}  # type: ignore[attr-defined]


def side_by_side(records: Mapping[str, Record]) -> SideBySide:
    if len(records) < 2:
        raise UsageError("Give two or more fitted models to compare.")
    pairs = list(itertools.combinations(records, 2))
    warnings = [x for name, record in records.items() for x in fit_warned(record, name)]
    unlike = (
        f"{a} and {b} {why}" for a, b in pairs if (why := _difference(records[a], records[b]))
    )
    if reason := next(unlike, None):
        message = (
            f"The models are not ranked or tested against each other, because {reason}. To rank "
            "them, fit each to the same response and rows, with --where if some values are missing."
        )
        models = [_figures(*each, False) for each in records.items()]
        return SideBySide(dict(records), models, [], [Notice("not-ranked", message), *warnings])
    # A density and a probability are not on one scale.
    families = (x.model.family for x in records.values() if x.figures.aic)
    is_alike = len({x.has_dispersion or bool(x.censoring) for x in families}) < 2
    # REML's likelihood is of the residuals from the fixed terms, so those must be the same.
    is_reml = [bool(x.design.random and x.model.family.is_quadratic) for x in records.values()]
    if any(is_reml) and not (all(is_reml) and len({x.design.names for x in records.values()}) == 1):
        is_alike, message = (
            False,
            "AIC and BIC cannot rank REML fits unless they have the same fixed terms.",
        )
        warnings.insert(0, Notice("not-ranked", message))
    elif not is_alike:
        message = "AIC and BIC cannot rank a model of counts against one of a continuous response."
        warnings.insert(0, Notice("not-ranked", message))
    models = [_figures(*each, is_alike) for each in records.items()]
    tests = [x for pair in itertools.pairwise(records) for x in _nested(records, *pair)]
    return SideBySide(dict(records), _with_cv(records, models, warnings), tests, warnings)


def _with_cv(
    records: Mapping[str, Record], models: list[Compared], warnings: list[Notice]
) -> list[Compared]:
    """Two models' errors on the same folds mostly cancel, so their difference is far sharper."""
    found = {k: x.cv for k, x in records.items() if x.cv and x.cv.deviance is not None}
    if not found:
        return models
    kinds = {replace(records[k].model.family, link_name="") for k in found}
    best = min(found.values(), key=lambda x: x.deviance or 0)
    if len(kinds) > 1 or not all(
        x.folds == best.folds and np.allclose(x.fold_weights, best.fold_weights, rtol=1e-9)
        for x in found.values()
    ):
        reason = "have different families or thetas" if len(kinds) > 1 else "had different folds"
        warnings.append(Notice("not-ranked", f"Cross-validation cannot rank models that {reason}."))
        return models

    def ranked(model: Compared) -> Compared:
        if (own := found.get(model.name)) is None:
            return model
        gaps = np.array(own.fold_deviances) - np.array(best.fold_deviances)
        excess = summarised(gaps.tolist(), own.fold_weights)
        error = None if own is best else excess.std_error
        return model._replace(
            cv_deviance=own.deviance, cv_excess=excess.deviance, cv_excess_std_error=error
        )

    return list(map(ranked, models))


def _difference(a: Record, b: Record) -> str | None:
    """The saved counts and means are a fingerprint of the rows."""

    def measured(record: Record) -> list[object]:
        model = record.model
        own: list[Variable | None] = [model.response, model.failures, *model.times]
        return [
            record.design.event,
            model.family.censoring,
            *(each and each.expression for each in own),
        ]

    if measured(a) != measured(b):
        return "have different responses"
    if _risk_sets(a) != _risk_sets(b):
        return (
            "do not share one partial likelihood, with the same strata, ties and pooling of times"
        )
    if a.figures.rows != b.figures.rows:
        return f"were fitted to different rows ({a.figures.rows:,} and {b.figures.rows:,})"
    if not _are_close(a.figures.total_weight, b.figures.total_weight):
        return "have different weights"
    means = [{x.name: x for x in each.covariates} for each in (a, b)]
    shared = [(means[0][name], means[1][name]) for name in means[0].keys() & means[1].keys()]
    agree = all(
        _are_close(x.mean, y.mean, x.std_dev) and _are_close(x.std_dev, y.std_dev)
        for x, y in shared
    )
    first, second = _response_totals(a, b)
    if not (agree and _are_close(first, second)):
        return "were fitted to different rows, though as many"
    chosen = [(x.figures.missing, x.model.where and x.model.where.expression) for x in (a, b)]
    if chosen[0] != chosen[1] and all(x.is_binary for x, _ in shared):
        return "left rows out for different reasons, and so may have different ones"
    return None


def _risk_sets(record: Record) -> object:
    """What decides a Cox model's. Sites pool times alike for any two models of the same rows."""
    if (strata := record.design.strata) is None:
        return None
    nodes = {x.expression for x in record.model.variables if x.label in strata}
    is_pooled = any(each.code == "pooled-times" for each in record.warnings)
    sites = is_pooled and sorted(each.rows for each in record.shards)
    return nodes, record.model.family.ties, sites


def _response_totals(a: Record, b: Record) -> Iterator[float | None]:
    """The shards' means are weighted, so under weights only shards of one size can be matched."""
    sizes = [sorted(each.rows for each in x.shards) for x in (a, b)]
    for record in (a, b):
        is_known = all(each.mean_response is not None for each in record.shards)
        is_known &= sizes[0] == sizes[1] or not record.model.is_weighted
        yield sum(x.rows * (x.mean_response or 0) for x in record.shards) if is_known else None


def _are_close(a: float | None, b: float | None, scale: float = 0.0) -> bool:
    return a is None or b is None or math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9 * scale)


def _figures(name: str, record: Record, is_ranked: bool) -> Compared:
    figures, family = record.figures, record.model.family
    parameters = (
        figures.rows - figures.df_residual if record.effective_df is None else record.effective_df
    )
    if record.design.random and figures.aic is not None and figures.log_likelihood is not None:
        parameters = figures.aic / 2 + figures.log_likelihood - family.has_dispersion
    explained = adjusted = bic = None
    # With effects of groups, it would not mean what it does for the models beside it.
    if (
        figures.deviance is not None
        and figures.null_deviance
        and not (family.censoring or record.groups)
    ):
        explained = 1 - figures.deviance / figures.null_deviance
    if family.is_quadratic and explained is not None and figures.df_residual:
        adjusted = 1 - (1 - explained) * figures.df_null / figures.df_residual
    if is_ranked and figures.aic is not None and figures.log_likelihood is not None:
        counted = figures.aic / 2 + figures.log_likelihood
        size = figures.events if family.has_risk_sets else figures.rows
        bic = counted * math.log(size or 1) - 2 * figures.log_likelihood
    return Compared(
        name,
        figures.formula,
        figures.rows,
        parameters,
        explained if family.is_quadratic else None,
        adjusted,
        None if family.is_quadratic else explained,
        figures.log_likelihood if is_ranked else None,
        figures.aic if is_ranked else None,
        bic,
        None,
        None,
        None,
    )


def _nested(records: Mapping[str, Record], *names: str) -> Iterator[NestedTest]:
    """The likelihood ratio does not hold under a penalty, a constraint or robust errors."""
    smaller, larger = sorted(names, key=lambda name: -records[name].figures.df_residual)
    a, b = records[smaller], records[larger]
    df = a.figures.df_residual - b.figures.df_residual
    if (
        not df
        or any(x.effective_df is not None or x.figures.cov != "model" for x in (a, b))
        or not _is_within(a, b)
    ):
        return
    if b.figures.theta_std_error and a.figures.log_likelihood and b.figures.log_likelihood:
        statistic = 2 * (b.figures.log_likelihood - a.figures.log_likelihood)
    elif a.figures.deviance is not None and b.figures.deviance is not None and b.figures.dispersion:
        statistic = (a.figures.deviance - b.figures.deviance) / b.figures.dispersion
    else:
        return
    p_value = float(special("gammaincc")(df / 2, max(statistic, 0) / 2))
    yield NestedTest(smaller, larger, max(statistic, 0), df, p_value)


def _is_within(a: Record, b: Record) -> bool:
    def likelihood(record: Record) -> list[object]:
        model, family = record.model, record.model.family
        theta = "estimated" if record.figures.theta_std_error else family.theta
        weights = [x and x.expression for x in (model.weights, model.frequencies)]
        offsets = [{x.expression for x in own} for own in (model.offsets, model.zero_offsets)]
        return [family.name, family.link_name, family.power, theta, weights, offsets]

    def terms(record: Record) -> set[frozenset[object]]:
        design, nodes = record.design, {x.label: x.expression for x in record.model.variables}
        bases = {label: str(_rounded(basis_to_json(x))) for label, x in design.bases.items()}
        meanings = {x: (nodes[x], x in design.levels, bases.get(x)) for x in design.variables}
        own = ((k, term.variables) for term in design.terms for k in design.holders(term))
        return {frozenset([k, *map(meanings.get, variables)]) for k, variables in own}

    return likelihood(a) == likelihood(b) and terms(a.whole()) <= terms(b.whole())


def _rounded(basis: dict[str, Any]) -> object:
    """What decides a basis's span: its knots and its shape, or a polynomial's degree."""
    if "knots" not in basis:
        return len(basis["steps"])
    return [f"{x:.9g}" for x in basis["knots"]], len(basis["pieces"][0]), len(basis["pieces"][0][0])
