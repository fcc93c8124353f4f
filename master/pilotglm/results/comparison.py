"""The comparison of several fits that users hold."""

from typing import Any

from pilotglm.display.comparison import rendered
from pilotglm.display.text import Text
from pilotglm.scoring.comparison import Compared, NestedTest, SideBySide
from pilotglm_common.messages import Notice


class Comparison:
    """Several fits side by side, which `pilotglm.compare` returns.

    Its attributes `models`, `tests` and `warnings` are tuples of records, as in the JSON.

    Examples:
        >>> both = pilotglm.compare({"first": fit, "second": fit})
        >>> [each.rows for each in both.models]
        [160678, 160678]
    """

    def __init__(self, found: SideBySide) -> None:
        self._found = found
        self.models: tuple[Compared, ...] = tuple(found.models)
        self.tests: tuple[NestedTest, ...] = tuple(found.tests)
        self.warnings: tuple[Notice, ...] = tuple(found.warnings)

    def summary(self, style: str = "text", *, exponentiate: bool = False) -> str:
        """The table, as `"text"`, `"markdown"` or `"latex"`.

        Examples:
            >>> print(pilotglm.compare([fit, fit]).summary("markdown"))
            |  | (1) | (2) |
            ...
        """
        return Text(rendered(self._found, style, exponentiate))

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it.

        Examples:
            >>> pilotglm.compare([fit, fit]).to_dict()["tests"]
            []
        """
        return self._found.to_dict()

    def __repr__(self) -> str:
        return str(self.summary())
