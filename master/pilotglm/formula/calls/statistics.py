"""Calls that summarise all rows, such as `mean(x)`. Each stands for a number, or for several."""

import functools
import math
from collections.abc import Callable

import numpy as np

from pilotglm.formula.calls import vectors
from pilotglm.formula.calls.arguments import REST, Arguments, plain
from pilotglm.formula.calls.rescaling import mean_of, polynomial, spread_of, summary_value
from pilotglm.formula.parsed import Parsed, PolySpec, ScaleSpec
from pilotglm.formula.tokens import Tokens
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.expressions import columns_of, constant
from pilotglm_common.model.summaries import Needed, Summary

_QUARTILES = (0.0, 0.25, 0.5, 0.75, 1.0)
_NAMED = {0.0: "min", 0.5: "median", 1.0: "max"}


def _argument(given: Arguments, *parameters: str, named: tuple[str, ...] = ()) -> Parsed:
    """Missing values are always passed over."""
    given.bind("x", *parameters, REST, *named, "na.rm", "skipna")
    if given.rest:
        rowwise = f"; for each row's, write p{given.name.text}(x, y)"
        given.fail(f"summarises one variable{rowwise * (given.name.text in ('min', 'max'))}")
    if not columns_of(node := given.value("x")):
        given.fail("needs a column")
    return given.required("x")._replace(expression=node, at=given.name.at)


def quantile(tokens: Tokens, x: Parsed, share: float) -> float:
    def of(summary: Summary) -> float:
        if share in (0, 1):
            return summary.high if share else summary.low
        return float(summary.quantiles(np.array([share]), summary.low, summary.high)[0])

    name = f"{_NAMED[share]}({x.text})" if share in _NAMED else f"quantile({x.text}, {share:.15g})"
    return summary_value(tokens, x, Needed(name, 0, 0 < share < 1), of, 0.1234 + share)


def _mean(given: Arguments) -> Parsed:
    return given.result(constant(mean_of(given.tokens, _argument(given))))


def _spread(power: int, given: Arguments) -> Parsed:
    """NumPy divides by n, where R and pandas divide by n - 1."""
    x, ddof = _argument(given, named=("ddof",)), given.whole("ddof", 0, 1)
    ddof = int(not given.name.text.startswith(("np.", "numpy."))) if ddof is None else ddof
    return given.result(constant(spread_of(given.tokens, x, ddof) ** power))


def _at(shares: tuple[float, ...], given: Arguments) -> Parsed:
    return _quantiles(given, _argument(given), shares)


def _quantile(whole: float, given: Arguments) -> Parsed:
    x = _argument(given, "probs", named=("q", "names"))
    shares = tuple(each / whole for each in given.numbers("probs") or given.numbers("q"))
    if not all(0 <= each <= 1 + 1e-14 for each in shares):
        given.fail(f"needs numbers from 0 to {whole:g}")
    default = (0.5,) if given.name.text.endswith(".quantile") else _QUARTILES
    return _quantiles(given, x, tuple(min(each, 1) for each in shares) or default)


def _quantiles(given: Arguments, x: Parsed, shares: tuple[float, ...]) -> Parsed:
    values = [quantile(given.tokens, x, each) for each in shares]
    if len(values) == 1:
        return given.result(constant(values[0]))
    return vectors.of_numbers(given.tokens, values, given.text, given.name.at)


def _between_quartiles(given: Arguments) -> Parsed:
    x = _argument(given)
    low, high = (quantile(given.tokens, x, share) for share in (0.25, 0.75))
    return given.result(constant(high - low))


def _standardised(given: Arguments) -> Parsed:
    """patsy's, which divides by n."""
    x = _argument(given, named=("ddof",))
    spread = spread_of(given.tokens, x, given.whole("ddof", 0, 1) or 0)
    return given.result(polynomial(x.expression, mean_of(given.tokens, x), spread, [0.0, 1.0]))


def column_of(tokens: Tokens, matrix: Parsed, column: Parsed) -> Parsed:
    """`scale(x)[, 1]` or `poly(x, 3)[, 2]`."""
    assert matrix.basis is not None
    kind, text = matrix.basis.kind, f"{matrix.text}[, {column.text}]"
    number, most = constant_of(plain(tokens, column)) or 0, getattr(kind, "degree", 1)
    if not (isinstance(kind, ScaleSpec | PolySpec) and number in range(1, most + 1)):
        tokens.fail("only a column of scale() or poly() can be picked out", column.at)
    if isinstance(kind, ScaleSpec):
        return matrix._replace(text=text)
    basis = matrix.basis._replace(kind=kind._replace(degree=math.floor(number)))
    return Parsed(plain(tokens, matrix._replace(basis=basis), last_column=True), text, matrix.at)


CALLS: dict[str, Callable[[Arguments], Parsed]] = {
    **dict.fromkeys(("mean", "nanmean"), _mean),
    **dict.fromkeys(("sd", "std", "nanstd"), functools.partial(_spread, 1)),
    "var": functools.partial(_spread, 2),
    **{name: functools.partial(_at, (share,)) for share, name in _NAMED.items()},
    "nanmedian": functools.partial(_at, (0.5,)),
    "range": functools.partial(_at, (0.0, 1.0)),
    **dict.fromkeys(("quantile", "nanquantile"), functools.partial(_quantile, 1)),
    **dict.fromkeys(("percentile", "nanpercentile"), functools.partial(_quantile, 100)),
    "IQR": _between_quartiles,
    "standardize": _standardised,
}
