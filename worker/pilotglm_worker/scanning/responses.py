"""The response of a likelihood with several predictors: its series, and the faults in them."""

from collections.abc import Callable

import numpy as np

from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.event_times import without_noise
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import RESPONSE, TIMES, Series
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.model import Model, Variable
from pilotglm_worker.scanning.faults import Faults


def response_series(
    model: Model, family: Likelihood, series: Callable[[Variable], Series], faults: Faults
) -> dict[str, Series]:
    y, label = series(model.response), model.response.label
    if family.response_kind == "counts":
        counts = as_numbers(y, label)
        faults.add(
            ~family.support.holds(counts),
            f"The response {label!r} must be {family.support.text} for the {family.name} family, "
            "and is not in {rows}. Correct those rows, or choose another --family.",
        )
        return {RESPONSE: counts}
    return _censored(model, y, series, faults) if model.times else {RESPONSE: y}


def _censored(
    model: Model, status: Series, series: Callable[[Variable], Series], faults: Faults
) -> dict[str, Series]:
    label, times = model.response.label, [as_numbers(series(x), x.label) for x in model.times]
    is_interval, codes = model.family.censoring == "interval", np.full(len(times[0]), -1.0)
    if not isinstance(status, Coded) or status.numbers() is not None:
        codes = as_numbers(status, label)
    whole, most = codes.astype(np.int8), 3 if is_interval else 2
    allowed = "0, 1, 2 or 3" if is_interval else "0 or 1, FALSE or TRUE, or 1 or 2"
    faults.add(
        (whole != codes) | (whole < 0) | (whole > most),
        f"The event in {label} must be {allowed}, and is not in {{rows}}. Name the event with a "
        "condition, as in Surv(time, status == 'dead').",
    )
    if is_interval:
        faults.add(
            times[1] < times[0], f"The interval in {label} ends before it starts in {{rows}}."
        )
        whole[(whole == most) & (times[1] == times[0])] = 1  # an interval of no length is a time
    if model.family.has_risk_sets:  # only their order counts, so they may be negative
        times = list(map(without_noise, times))
        for start in times[1:]:
            faults.add(
                start >= times[0],
                f"The stop in {label} is not after its start in {{rows}}. Correct those rows, or "
                "leave them out with --where.",
            )
    elif model.family.link_name == "log":  # an interval may start at zero
        faults.add(
            (times[0] < 0) | (times[-1] <= 0),
            f"The time in {label} is zero or negative in {{rows}}, and the {model.family.name} "
            "family needs positive times. Correct those rows, or leave them out with --where.",
        )
    return {RESPONSE: Coded(whole, tuple(range(most + 1))), **dict(zip(TIMES, times, strict=False))}
