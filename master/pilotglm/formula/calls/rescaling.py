"""A summary's value; and `scale` or `poly` as arithmetic, for use inside another call."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pilotglm.formula.parsed import Parsed, PolySpec, ScaleSpec
from pilotglm.formula.tokens import Tokens
from pilotglm_common.model.expressions import Expression, call, constant
from pilotglm_common.model.summaries import Needed, Summary, mean_and_spread, recurrence

NOT_LINEAR = (
    "{} needs a summary of a quantity that itself depends on all rows. One scan can give that only "
    "if the quantity is linear, as x - mean(x) is. Compute the inner summary first"
)


def summary_value(
    tokens: Tokens, x: Parsed, needed: Needed, of: Callable[[Summary], float], guess: float
) -> float:
    tokens.last_summary = max(tokens.last_summary, x.at)
    if (value := tokens.summaries.value(x.expression, needed, of, guess)) is None:
        tokens.fail(NOT_LINEAR.format(needed.label), x.at)
    if not math.isfinite(value):
        tokens.fail(f"{needed.label} is undefined, since {x.text} has too few values", x.at)
    return value


def mean_of(tokens: Tokens, x: Parsed) -> float:
    return summary_value(
        tokens, x, Needed(f"mean({x.text})", 1), lambda s: mean_and_spread(s)[0], 0.7
    )


def spread_of(tokens: Tokens, x: Parsed, ddof: int = 1, centre: float | None = None) -> float:
    """The root mean square about `centre`, or about the mean."""

    def of(summary: Summary) -> float:
        mean, spread = mean_and_spread(summary)
        root = math.hypot(spread, 0 if centre is None else mean - centre)
        return root * math.sqrt(summary.rows / (summary.rows - ddof or math.nan))

    name = f"{'sd' if centre is None else 'rms'}({x.text}{', ddof=0' * (not ddof)})"
    return summary_value(tokens, x, Needed(name, 1), of, 0.3)


def as_arithmetic(tokens: Tokens, parsed: Parsed, kind: ScaleSpec | PolySpec) -> Expression:
    """Of `poly`, its last column."""
    assert parsed.basis is not None
    x = parsed._replace(text=parsed.basis.argument)
    if isinstance(kind, ScaleSpec):
        centre = mean_of(tokens, x) if kind.centre is None else kind.centre
        scale = kind.scale or spread_of(tokens, x, 1, kind.centre)
        return polynomial(x.expression, centre, scale, [0.0, 1.0])
    if kind.raw:
        return call("**", x.expression, constant(kind.degree))

    def coefficient(power: int) -> float:
        needed = Needed(f"poly({x.text}, {kind.degree})[power {power}]", kind.degree)
        return summary_value(tokens, x, needed, lambda s: _orthonormal(s, kind.degree)[power], 0.5)

    powers = [coefficient(power) for power in range(kind.degree + 1)]
    return polynomial(x.expression, mean_of(tokens, x), spread_of(tokens, x), powers)


def polynomial(x: Expression, centre: float, scale: float, powers: Sequence[float]) -> Expression:
    """In (x - centre) / scale, with these coefficients from the constant's up."""
    z = call("/", call("-", x, constant(centre)), constant(scale))
    if list(powers) == [0, 1]:
        return z
    total = constant(powers[-1])
    for coefficient in powers[-2::-1]:
        total = call("+", call("*", total, z), constant(coefficient))
    return total


def _orthonormal(summary: Summary, degree: int) -> list[float]:
    """The coefficients of R's `poly` of that degree, in powers of the standardised values."""
    diagonal, beside = recurrence(summary.rule, degree + 1)
    if len(beside) < degree:
        return [math.nan] * (degree + 1)
    unit = beside[0] * math.sqrt(summary.rows / (summary.rows - 1))
    before, last = np.zeros(degree + 1), np.eye(1, degree + 1)[0] / math.sqrt(summary.rows)
    for shift, pull, scale in zip(diagonal - diagonal[0], [0, *beside], beside, strict=False):
        before, last = last, (unit * np.roll(last, 1) - shift * last - pull * before) / scale
    return list(last.tolist())
