"""A text column's type, judged from every one of its rows, and the conversion to it."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_worker.reading.text import numbers

# Missing among numbers and dates; among words, only NA and an empty cell are. A column of
# nothing but the first kind is missing, and one with the second kind may be a factor.
_NEVER_LEVELS = ["NaN", "nan", "NAN", "#N/A", "<NA>", "\\N"]
_NO_NUMBER = [*_NEVER_LEVELS, "N/A", "n/a", "NULL", "null", "None"]
_NUMERIC_DATE = "[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORDED_DATE = f"(?:[0-9]{{1,2}}[- ]{_MONTH}|{_MONTH} [0-9]{{1,2}},?)[- ][0-9]{{2,4}}"
_PATTERNS = {
    **numbers.NUMBER,
    "whole": numbers.WHOLE,
    "long": numbers.LONG_WHOLE,
    "dressed": numbers.DRESSED,
    "zero-led": "^0[0-9]+$",
    "truth": "^(?i:true|false)$",
    "date": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$",
    "instant": "^[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\\.[0-9]+)?)?)?$",
    "zoned": "^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+(?:Z|[-+][0-9:]+)$",
    "other date": f"^(?:{_NUMERIC_DATE}|{_WORDED_DATE})(?:[ T].*)?$",
}
_SIMPLE = {
    "truth": pa.bool_(),
    "date": pa.date32(),
    "instant": pa.timestamp("us"),
    "zoned": pa.timestamp("us", "UTC"),
}

# The first cell that passes a test, with its place, as text for a message; "" if none does.
Locate = Callable[[Callable[[pa.Array], pa.Array]], str]


class TextType(NamedTuple):
    type: pa.DataType
    decimal: str = "."
    doubt: str | None = None  # why it must not be used as it stands
    zero_led: bool = False
    verbatim: bool = False
    guess: str | None = None  # a warning


class Typer:
    def __init__(
        self, na: Sequence[str], decimal: str | None, forced: bool, delimiter: str
    ) -> None:
        """`decimal` is what the rest of the file shows, or with `forced` what the user said."""
        self._missing = pa.array(["", "NA", *(each.strip() for each in na)])
        self._no_number = pa.concat_arrays([self._missing, pa.array(_NO_NUMBER)])
        self._decimal, self._forced, self._delimiter = decimal, forced, delimiter

    def judge(self, chunks: Iterable[pa.Array], locate: Locate) -> TextType:
        counts, total, uncastable = Counter[str](), 0, set()
        for chunk in chunks:
            values = _without(chunk, self._no_number).drop_null()
            total += len(values)
            for kind in self._matches(values, counts):
                try:
                    values.cast(_SIMPLE[kind])
                except pa.ArrowInvalid:  # such as 30 February
                    uncastable.add(kind)
        if not total:
            absent = pa.concat_arrays([self._missing, pa.array(_NEVER_LEVELS)])
            worded = locate(lambda cells: pc.invert(pc.is_in(cells, absent)))
            return TextType(pa.string() if worded else pa.null())
        for kind, arrow_type in _SIMPLE.items():
            if counts[kind] == total and kind not in uncastable:
                return TextType(arrow_type)
        if counts["whole"] == total:
            return TextType(pa.int64(), zero_led=bool(counts["zero-led"]))

        def first(pattern: str, matching: bool) -> str:
            def test(cells: pa.Array) -> pa.Array:
                return pc.equal(
                    pc.match_substring_regex(_without(cells, self._no_number), pattern), matching
                )

            return locate(test)

        marks = [m for m in (self._decimal if self._forced else None) or ".," if counts[m] == total]
        if counts["long"] and counts["long"] + counts["whole"] == total:
            doubt = f"has numbers too long to hold exactly: {first(numbers.LONG_WHOLE, True)}."
        elif len(marks) == 1:
            return TextType(pa.float64(), marks[0])
        elif marks:
            return self._either_mark(first)
        elif 2 * max(counts["."], counts[","]) >= total:
            mark = (
                self._decimal
                if self._forced and self._decimal
                else max(".,", key=counts.__getitem__)
            )
            stray = first(numbers.NUMBER[mark], False)
            doubt = f"is mostly numbers, but has {stray}. Correct it, or call it missing with --na."
        elif 2 * counts["other date"] > total:
            doubt = f"holds dates, such as {first(_PATTERNS['other date'], True)}."
        elif 2 * counts["dressed"] > total:
            dressed = first(numbers.NUMBER["."], False)
            doubt = f"holds numbers with a sign or unit, such as {dressed}. Store plain numbers."
        else:
            doubt = None
        return TextType(pa.string(), doubt=doubt)

    def convert(self, cells: pa.Array, to: TextType) -> pa.Array:
        if pa.types.is_null(to.type):
            return pa.nulls(len(cells))
        if pa.types.is_string(to.type):
            return _without(cells, self._missing[:1] if to.verbatim else self._missing)
        cells = _without(cells, self._no_number)
        if not pa.types.is_floating(to.type):
            return cells.cast(to.type)
        if to.decimal == ".":
            with contextlib.suppress(pa.ArrowInvalid):
                return cells.cast(to.type)
        cells = pc.replace_substring_regex(cells, numbers.GROUPING[to.decimal], "")
        return pc.replace_substring(pc.replace_substring(cells, ",", "."), "\u2212", "-").cast(
            to.type
        )

    def _matches(self, values: pa.Array, counts: Counter[str]) -> list[str]:
        """Count each pattern's rows. Returns the simple kinds that all of these are."""
        if not len(values):
            return []
        if _all_match(values, "^-?(?:0|[1-9][0-9]{0,17})$"):  # the commonest cases, in one pass
            counts.update(dict.fromkeys(("whole", ".", ",", "dressed"), len(values)))
            return []
        if _all_match(
            values, "^-?(?:0|[1-9][0-9]{0,17})(?:\\.[0-9]+)?(?:[eE][-+]?[0-9]+)?$"
        ) and not _all_match(values, numbers.NUMBER[","]):
            counts.update({".": len(values), "dressed": len(values)})
            return []
        distinct, repeats = pc.value_counts(values).flatten()
        found = {
            kind: pc.sum(
                repeats.filter(pc.match_substring_regex(distinct, pattern)), min_count=0
            ).as_py()
            for kind, pattern in _PATTERNS.items()
        }
        counts.update(found)
        return [kind for kind in _SIMPLE if found[kind] == len(values)]

    def _either_mark(self, first: Callable[[str, bool], str]) -> TextType:
        """Every value reads both ways, as 1.234 and 1,234 do."""
        comma, point = first(",", True), first("\\.", True)
        if self._decimal or not (comma or point) or (not comma and self._delimiter == ","):
            return TextType(pa.float64(), self._decimal or ".")
        if not comma and self._delimiter != ";":
            guess = f"{point} was read with a decimal point. "
            guess += "If it groups thousands, give --decimal ','."
            return TextType(pa.float64(), guess=guess)
        doubt = (
            f"has {comma or point}, which may have decimals or thousands. Say which mark is the "
            "decimal one: --decimal '.' or --decimal ','."
        )
        return TextType(pa.string(), doubt=doubt)


def _without(cells: pa.Array, missing: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(cells, missing), pa.scalar(None, pa.string()), cells)


def _all_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(values, pattern)).as_py())
