"""The options of a fit that is repeated unattended: what it is like, and when it is rejected."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pilotglm_common.errors import RejectedError, UsageError
from pilotglm_common.flags import REFIT, Flag
from pilotglm_common.message_text import counted, nearest
from pilotglm_common.warning_codes import CODES

_LIKE = (
    "Fit this saved model again, with its formula, options, reference levels and knots. Any other "
    "option that you give replaces the saved one."
)
_FAIL_ON = (
    "Reject the fit if it has a warning with one of these codes. Give any for all of them, and a "
    "minus sign for an exception, as in 'any,-after-selection'."
)
_EXPECT_ROWS = "Reject the fit unless it used so many rows. Either end of a range may be left out."


@dataclass(frozen=True, eq=False)
class Nightly:
    like: Annotated[Any, Flag(REFIT, "MODEL.json", _LIKE)] = None  # its record, once it is read
    fail_on: Annotated[tuple[str, ...], Flag(REFIT, "CODE,...", _FAIL_ON, repeats=True)] = ()
    expect_rows: Annotated[Any, Flag(REFIT, "N|LOW:HIGH", _EXPECT_ROWS)] = None

    def __post_init__(self) -> None:
        """A misspelled guard would guard nothing, so it is refused before the fit."""
        codes = tuple(code.strip() for each in self.fail_on for code in str(each).split(","))
        object.__setattr__(self, "fail_on", codes)
        for code in {each.removeprefix("-") for each in codes} - CODES - {"any"}:
            near = nearest(code, CODES)
            hint = f"Did you mean {near!r}?" if near else "The manual lists them under Warnings."
            raise UsageError(f"--fail-on names {code!r}, which is no warning's code. {hint}")
        _range_of(self.expect_rows)

    def check(self, rows: int, warnings: Sequence[tuple[str, str]]) -> None:
        """Raises if a fit of so many rows, with those warnings, must be rejected."""
        (low, high), causes = _range_of(self.expect_rows), []
        if not low <= rows <= high:
            bound = f"at least {low:,}" if rows < low else f"at most {high:,}"
            expected = f"{low:,}" if low == high else bound
            causes.append(f"it used {counted(rows, 'row')}, and {expected} were expected.")
        for code, message in warnings:
            if {code, "any"} & set(self.fail_on) and f"-{code}" not in self.fail_on:
                causes.append(f"it has the warning {code}. {message}")
        if causes:
            raise RejectedError(f"The fit was rejected: {' Also, '.join(causes)}")


def _range_of(given: Any) -> tuple[float, float]:
    if given is None:
        return 0, math.inf
    ends = list(given) if isinstance(given, tuple | list) else str(given).split(":")
    ends *= 2 if len(ends) == 1 and ends[0] != "" else 1
    with contextlib.suppress(ValueError):
        low, high = (None if x in (None, "") else int(str(x).replace(",", "")) for x in ends)
        found = low or 0, math.inf if high is None else high
        if 0 <= found[0] <= found[1]:
            return found
    raise UsageError(
        f"--expect-rows takes a number, or a range such as 90000:110000 or 90000:. It is {given!r}."
    )
