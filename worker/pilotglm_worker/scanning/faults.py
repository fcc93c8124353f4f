"""Rows that make a fit impossible."""

import numpy as np

from pilotglm_common.model.expressions import Call
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import AnyArray, Floats, Mask, are_finite


class Faults:
    """Counted rather than raised, so that the message can cover every shard."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}

    def add(self, rows: Mask, message: str) -> None:
        if count := int(np.count_nonzero(rows)):
            self.counts[message] = count

    def check_range(
        self, model: Model, y: Floats, remedy: str = "Recode it, or choose another --family."
    ) -> None:
        support = model.family.support
        has_top = not support.holds(np.array([np.finfo(float).max]))[0]
        if support.holds(np.array([y.min(), y.max() if has_top else y[0]])).all():  # an interval
            return
        if model.family.counts_events:
            remedy = "For counts of successes, write cbind(successes, failures) as the response."
            for coding in ((1, 2), (-1, 1)):
                if np.isin(y, coding).all():
                    remedy = (
                        f"If it is coded {coding[0]} and {coding[1]}, name the event, as in "
                        f"I({model.response.label} == {coding[1]})."
                    )
        self.add(
            ~support.holds(y),
            f"The response {model.response.label!r} must be {support.text} for the "
            f"{model.family.name} family, and is not in {{rows}}. {remedy}",
        )

    def check_finite(self, variable: Variable, values: AnyArray) -> bool:
        if values.dtype.kind != "f" or are_finite(values):
            return True
        node, infinite, undefined = variable.expression, "", ", as 0/0 or the root of a negative is"
        if isinstance(node, Call) and node.operation in ("log", "log2", "log10"):
            infinite, undefined = ", as the log of zero is", ", as the log of a negative is"
        remedy = "Remove or correct those rows."
        self.add(np.isinf(values), f"{variable.label} is infinite in {{rows}}{infinite}. {remedy}")
        self.add(
            np.isnan(values), f"{variable.label} is undefined in {{rows}}{undefined}. {remedy}"
        )
        return False
