"""The summaries that a formula uses, such as `mean(x)`, and what round 1 must find for them.

Such a formula is parsed twice. Before round 1 each summary has a made-up value, and after it the
true one. So whatever takes a number, such as a knot or a break, takes a summary too.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.expressions import Call, Column, Expression, columns_of, varies
from pilotglm_common.model.summaries import Needed, Summary, rescaled

_LONGEST = 2_000  # characters; to hash every part of a vast formula would take too long


class Linear(NamedTuple):
    """A quantity that equals `slope` times `base`, plus `shift`."""

    base: Expression
    slope: float = 1.0
    shift: float = 0.0


class Summaries:
    def __init__(
        self,
        values: Mapping[str, float] | None = None,
        found: Mapping[Expression, Summary] | None = None,
    ) -> None:
        """`values` are known already, by name. `found` is what round 1 learned of each input."""
        self._known, self._found = values or {}, found
        self.values: dict[str, float] = {}  # those that the formula has used
        self.needed: dict[Expression, Needed] = {}  # by input, for the values that are made up
        self.quantiles: dict[str, Linear | None] = {}  # what each one that was found is of
        self.texts: dict[Expression, str] = {}  # of the calls that hold no summary

    def note(self, node: Expression, text: str) -> None:
        """Records that a worker can compute this in round 1."""
        if isinstance(node, Call) and 0 < len(text) < _LONGEST:
            self.texts.setdefault(node, text)

    def is_input(self, node: Expression) -> bool:
        return isinstance(node, Column) or (node in self.texts and varies(node))

    def value(
        self, argument: Expression, needed: Needed, of: Callable[[Summary], float], guess: float
    ) -> float | None:
        """The summary that is named `needed.label`; or None if one scan cannot give it."""
        if (value := self._known.get(name := needed.label, self.values.get(name))) is None:
            if not self.ask(argument, needed):
                return None
            # Made-up values differ, or two terms might pass for one.
            value = guess + len(self.values) / 1e7 if self._found is None else of(self.of(argument))
            if needed.quantiles and self._found is not None:
                self.quantiles[name] = self._linear(argument)
        self.values[name] = value
        return value

    def ask(self, argument: Expression, needed: Needed) -> bool:
        if (linear := self._linear(argument)) is not None and self._found is None:
            _, degree, quantiles, _ = self.needed.get(linear.base, needed)
            needed = Needed("", max(degree, needed.degree), quantiles or needed.quantiles)
            self.needed[linear.base] = needed
        return linear is not None

    def of(self, argument: Expression) -> Summary:
        """After round 1, for an argument that was asked for."""
        linear = self._linear(argument)
        assert linear is not None and self._found is not None
        return rescaled(self._found[linear.base], linear.slope, linear.shift)

    def _linear(self, node: Expression) -> Linear | None:
        """A summary of `x - mean(x)` follows from those of x. One of its square does not."""
        if self.is_input(node) if self._found is None else node in self._found:
            return Linear(node)
        if not isinstance(node, Call) or len(node.arguments) > 2:
            return None
        inner = [x for x in node.arguments if columns_of(x)]
        if len(inner) != 1 or (found := self._linear(inner[0])) is None:
            return None
        is_first = inner[0] is node.arguments[0]
        other, sign = constant_of(node.arguments[-is_first]) or 0.0, 1 if is_first else -1
        changes = {
            **dict.fromkeys(("position", "as.numeric"), (1.0, 0.0)),
            "negate": (-1.0, 0.0),
            "+": (1.0, other),
            "-": (sign, -sign * other),
            "*": (other, 0.0),
            "/": (1 / other if is_first and other else 0.0, 0.0),
        }
        slope, shift = changes.get(node.operation, (0.0, 0.0))
        return (
            Linear(found.base, slope * found.slope, slope * found.shift + shift) if slope else None
        )
