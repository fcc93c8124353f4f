"""The description of some columns that users hold."""

from typing import Any

import pyarrow as pa

from pilotglm.display.description import summary
from pilotglm.display.text import Text
from pilotglm.scoring.description import Described, Line
from pilotglm_common.messages import Notice


class Description:
    """Counts, means, quantiles and levels of some columns, which `pilotglm.describe` returns.

    Its attributes are `rows`, `rows_excluded`, the rows of each of the `groups`, and `warnings`.

    Examples:
        >>> pilotglm.describe("hour", data="flights/q1", by="origin").groups.keys()
        dict_keys(['EWR', 'JFK', 'LGA'])
    """

    def __init__(self, found: Described) -> None:
        self._found = found
        self.rows: int = found.rows
        self.rows_excluded: int = found.rows_excluded
        self.groups: dict[str, int] = dict(found.groups)
        self.warnings: tuple[Notice, ...] = tuple(found.warnings)

    def table(self) -> pa.Table:
        """An Arrow table with a line for each column or level, in all rows and in each group.

        Examples:
            >>> pilotglm.describe("hour", data="flights/q1").table()["median"].to_pylist()
            [14.0]
        """
        types = dict.fromkeys(Line._fields[:3], pa.string()) | dict.fromkeys(
            Line._fields[3:5], pa.int64()
        )
        schema = pa.schema([(name, types.get(name, pa.float64())) for name in Line._fields])
        return pa.Table.from_pylist([each._asdict() for each in self._found.lines], schema)

    def summary(self) -> str:
        """The text that `pilotglm describe` prints.

        Examples:
            >>> print(pilotglm.describe("hour", data="flights/q1").summary())
            Rows: ...
        """
        return Text(summary(self._found))

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it.

        Examples:
            >>> pilotglm.describe("hour", data="flights/q1").to_dict()["lines"][0]["missing"]
            0
        """
        return self._found.to_dict()

    def __repr__(self) -> str:
        return str(self.summary())
