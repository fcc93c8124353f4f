"""`Surv`, as R's survival package has it."""

from typing import NamedTuple

from pilotglm.formula.calls.arguments import Arguments, level_of
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.expressions import (
    MISSING,
    Call,
    Expression,
    Literal,
    call,
    constant,
    varies,
)

_TYPES = ("right", "left", "interval", "interval2", "counting")


class Censored(NamedTuple):
    censoring: str
    status: Expression
    times: tuple[Expression, ...]


def censored(given: Arguments) -> Censored:
    given.bind("time", "time2", "event", "type")
    time, ends, events = _in_days(given.value("time")), given.get("time2"), given.get("event")
    kind = str(level_of(given.constant("type"))) if given.get("type") else "right"
    if kind not in _TYPES:
        given.fail(f"has no type {kind!r}. Use {', '.join(_TYPES)}")
    if kind == "interval2":
        if events:
            given.fail("takes only an interval's two ends with type = 'interval2'")
        return _by_open_ends(time, _in_days(given.value("time2")))
    if kind == "interval":
        status = given.value("event")
        end = call("ifelse", call("==", status, Literal(3.0)), _in_days(given.value("time2")), time)
        return Censored(kind, status, (time, end))
    if kind == "counting" or (ends and events):
        if kind == "left":
            given.fail("with a start, a stop and an event is for late entry, and has no other type")
        return Censored("counting", given.value("event"), (_in_days(given.value("time2")), time))
    if not (ends or events):  # every time is an event
        return Censored(kind, call("not", call("is.na", time)), (time,))
    return Censored(kind, given.value("time2" if ends else "event"), (time,))


def _in_days(node: Expression) -> Expression:
    """A duration counts days, also where it is rescaled or cut short, as in (end - start) / 7."""
    if isinstance(node, Call):
        first, last = node.arguments[0], node.arguments[-1]
        if node.operation == "as.numeric" and isinstance(first, Call) and first.operation == "-":
            return call("days", first)
        is_scaled = node.operation in ("/", "*") and constant_of(last) is not None
        if is_scaled or node.operation in ("pmin", "pmax"):
            return Call(
                node.operation, tuple(_in_days(x) if varies(x) else x for x in node.arguments)
            )
    return call("days", node)


def _by_open_ends(low: Expression, high: Expression) -> Censored:
    """An end that is missing or infinite is open, and a row with two such is missing."""
    no_low, no_high = (
        call("|", call("is.na", x), call("==", x, constant(end)))
        for x, end in ((low, float("-inf")), (high, float("inf")))
    )
    right, left, within = Literal(0.0), Literal(2.0), Literal(3.0)
    by_high = call("ifelse", no_high, MISSING, left), call("ifelse", no_high, right, within)
    times = call("ifelse", no_low, high, low), call("ifelse", no_high, low, high)
    return Censored("interval", call("ifelse", no_low, *by_high), times)
