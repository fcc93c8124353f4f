"""What a fit asks for when it predicts, here or on its workers."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pilotglm.estimation.setup.shard_checks import check_distinct, placed_notices
from pilotglm.options import DataSource, Security, check_choice
from pilotglm.refusals import require_glm
from pilotglm.results.record import Record, critical_value
from pilotglm.transports.choice import reached, unused_flags
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.evaluation.prediction import (
    RESIDUALS,
    Interval,
    PredictionReply,
    PredictionRequest,
)
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.likelihoods.likelihood import Asked
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_common.settings import check_name
from pilotglm_worker.predicting.outcomes import outcome_names
from pilotglm_worker.reading.text.options import TextOptions

_SCALES = {"levels": ("class",), "counts": ("zero",)}  # by the kind of response


def request_for(
    record: Record, scale: str, level: float | None, unseen: str, keep: Sequence[str] = ()
) -> PredictionRequest:
    """With a `level`, each prediction comes with the two ends of its confidence interval."""
    record = record.whole()
    family, coefficients = record.model.family, record.centred_estimate
    check_choice("scale", scale, ("response", "link", *_SCALES.get(family.response_kind, ())))
    if scale == "link" and record.design.has_cuts:  # x'b, as ordinal::clm has it
        centring = Centring.of(record.design)
        (slopes := centring.coefficients(coefficients))[record.design.intercepts] = 0
        coefficients = centring.inverse().coefficients(slopes)
    check_choice("unseen", unseen, ("error", "missing"))
    interval = None
    if level is not None:
        require_glm(family, "An interval for a prediction")
        require_no_groups(record, "An interval for a prediction")
        if record.penalised:
            raise UsageError("A penalised fit has no standard errors, and so gives no intervals.")
        critical = critical_value(check_level(level), record.t_freedom)
        interval = Interval(critical, record.centred_covariance())
    return PredictionRequest(
        record.model_for_new_rows,
        record.design,
        coefficients,
        record.stops_log,
        record.unidentified,
        scale == "link",
        unseen == "missing",
        interval,
        tuple(keep),
    )


def require_no_groups(record: Record, feature: str) -> None:
    if record.groups is not None:
        raise UsageError(
            f"{feature} needs the covariance of every level's effect, which a model with absorbed "
            "or random effects does not keep."
        )


def with_extras(
    request: PredictionRequest, record: Record, residuals: str | None, terms: bool
) -> PredictionRequest:
    """A term's part is its columns times its coefficients, so the parts add up to the predictor."""
    if residuals is not None or terms:
        require_glm(record.model.family, "--terms" if terms else "--residuals")
    if residuals is not None:
        check_choice("residuals", residuals, RESIDUALS)
    parts, design = None, (record := record.whole()).design
    if terms:
        users = np.zeros((design.size, len(design.terms)))
        estimate = Centring.of(design).coefficients(record.centred_estimate)
        for own, span in zip(users.T, design.spans, strict=True):
            own[span] = estimate[span]
        parts = np.ascontiguousarray(Centring.of(design).inverse().coefficients(users).T)
    return replace(request, residuals=residuals or "", parts=parts)


def at_times(request: PredictionRequest, times: Any, quantiles: Any) -> PredictionRequest:
    """Each may be a number, several, text with commas between them, or None."""

    def numbers(
        flag: str, given: Any, is_valid: Callable[[float], bool], what: str
    ) -> tuple[float, ...]:
        items = (
            given.split(",") if isinstance(given, str) else np.ravel(() if given is None else given)
        )
        with contextlib.suppress(TypeError, ValueError):
            if all(map(is_valid, found := tuple(map(float, items)))) and len({*found}) == len(
                found
            ):
                return found
        raise UsageError(f"--{flag} takes different numbers {what}; it is {given!r}.")

    least = (
        0 if request.model.family.link_name == "log" and not request.design.baseline else -math.inf
    )
    asked = Asked(
        numbers("times", times, lambda x: least <= x < math.inf, "that the response could have"),
        numbers("quantiles", quantiles, lambda x: 0 < x < 1, "between 0 and 1, such as 0.5"),
    )
    if any(asked) and (request.link_scale or not request.model.times):
        raise UsageError("--times and --quantiles need a model of Surv(), and no --scale link.")
    limits.enforce("times and quantiles", sum(map(len, asked)), limits.POINTS)
    return replace(request, asked=asked)


def picked(request: PredictionRequest, scale: str, values: Floats) -> AnyArray:
    """From all the columns that a file would have, those that `Fit.predict` returns."""
    if scale == "class":
        labels = np.array([*request.design.outcomes, None], object)
        return labels[np.nan_to_num(values[:, 0], nan=-1).astype(np.int64)]
    if any(request.asked) or outcome_names(request):
        return values[:, 1:]
    is_matrix = request.model.family.name == "multinomial"
    return values if is_matrix else values[:, int(scale == "zero")]


def fit_warned(record: Record, name: str = "The fit") -> Iterator[Notice]:
    """What is made from a saved fit is no better than that fit."""
    if codes := list(dict.fromkeys(each.code for each in record.warnings)):
        yield Notice("fit-warned", f"{name} came with warnings of its own: {listed(codes, 8)}.")


def predict_on_workers(
    request: PredictionRequest,
    out: object,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    on_progress: OnProgress | None = None,
) -> dict[str, Any]:
    """Each worker writes its own rows' predictions. Returns the `counts`."""
    ledger = Ledger(on_progress)
    if out is None:
        raise UsageError("Give data to predict for; or workers, with a plain name for out.")
    request = replace(request, out=check_name("With --workers, --out", out))
    with reached(source, security, ledger) as workers:
        count = len(workers.names)
        requests = {k: replace(request, shard=k, shards=count) for k in range(count)}
        replies = list(workers.predict(requests))
        names = workers.answered
    check_distinct(names, [[("", each.mark)] * bool(each.mark) for each in replies])
    replies = [
        reply._replace(notices=tuple(placed_notices(name, [("", b"")], reply.notices)))
        for name, reply in zip(names, replies, strict=True)
    ]
    return counts(request.out, names, replies, [*ledger.notices, *unused_flags(source, reading)])


def counts(
    out: str, names: Sequence[str], replies: Sequence[PredictionReply], more: Sequence[Notice] = ()
) -> dict[str, Any]:
    """As `predict --json` prints them. A count that any site withholds has no total."""
    absent = [each.absent for each in replies]
    return {
        "out": out,
        "rows": sum(each.rows for each in replies),
        "rows_without_prediction": None if None in absent else sum(filter(None, absent)),
        "shards": [
            {"name": name, "rows": each.rows, "rows_without_prediction": each.absent}
            for name, each in zip(names, replies, strict=True)
        ],
        "warnings": [x._asdict() for x in (*(x for own in replies for x in own.notices), *more)],
    }


def check_level(level: float) -> float:
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise UsageError(f"--level must be between 0 and 1, such as 0.95; it is {level!r}.")
    return level
