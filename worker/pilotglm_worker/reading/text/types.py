"""A text column's type, judged from every one of its rows, and the conversion to it."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.dates import DATE
from pilotglm_common.model.columns.types import NULL_WORDS, Mark
from pilotglm_worker.reading.text import amounts, dates, numbers
from pilotglm_worker.reading.text.dates import DateForm
from pilotglm_worker.reading.text.options import TextOptions

# Among words, only NA and an empty cell are missing. A column of nothing but these is missing,
# while one with other `NULL_WORDS` may be a factor.
_NEVER_LEVELS = ["NaN", "nan", "NAN", "#N/A", "<NA>", "\\N"]
_PATTERNS = {
    **numbers.NUMBER,
    "whole": numbers.WHOLE,
    "long": numbers.LONG_WHOLE,
    "dressed": numbers.DRESSED,
    "placeholder": "^(?:-+|[?]|(?i:missing))$",
    "zero-led": "^0[0-9]+$",
    "truth": "^(?i:true|false)$",
    "date": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$",
    "instant": "^[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\\.[0-9]+)?)?)?$",
    "zoned": "^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+(?:Z|[-+][0-9:]+)$",
    "any date": DATE,
}
_SIMPLE = {
    "truth": pa.bool_(),
    "date": pa.date32(),
    "instant": pa.timestamp("us"),
}

# The first cell that passes a test, with its place, as text for a message; "" if none does.
Locate = Callable[[Callable[[pa.Array], pa.Array]], str]


class TextType(NamedTuple):
    type: pa.DataType
    decimal: str = "."
    doubt: str | None = None  # why it must not be used as it stands
    zero_led: bool = False
    verbatim: bool = False
    guess: Notice | None = None
    undressed: str | None = None  # if it is read through `amounts.plain`, its doubt as text
    marks: frozenset[Mark] = frozenset()
    blank: bool = False  # it has only words such as NULL
    dates: DateForm | None = None  # where Arrow's own cast will not do
    numerals: bool = False  # as in `Retyping`
    with_offsets: bool = False

    @property
    def is_number(self) -> bool:
        return self.type in (pa.int64(), pa.float64())


class Typer:
    def __init__(self, options: TextOptions, decimal: str | None, delimiter: str) -> None:
        """`decimal` is what the rest of the file shows, or what the user said."""
        self._missing = pa.array(["", "NA", *options.missing_words])
        self._no_number = pa.concat_arrays([self._missing, pa.array(sorted(NULL_WORDS))])
        self._decimal, self._forced, self._delimiter = decimal, bool(options.decimal), delimiter
        self._date_order = options.date_order

    def judge(self, chunks: Callable[[], Iterable[pa.Array]], locate: Locate) -> TextType:
        found = self._judge(chunks, locate)
        if found.type != pa.string() or found.blank or found.marks:
            return found
        if (
            not all(map(self._are_amounts, chunks()))
            or (dress := amounts.dress_of(_without(x, self._no_number) for x in chunks())) is None
        ):
            return found
        bare = self._judge(
            lambda: map(amounts.plain, chunks()),
            lambda test: locate(lambda cells: test(amounts.plain(cells))),
        )
        if not bare.is_number:
            return bare if bare.doubt else found
        example = locate(lambda cells: pc.not_equal(cells, amounts.plain(cells)))
        meant = "negative numbers" if dress & {"brackets", "minus"} else "plain numbers"
        guess = Notice("number-format", f"Values such as {example} were read as {meant}.")
        return bare._replace(
            undressed=f"holds numbers with a sign or unit, such as {example}. Store plain numbers.",
            guess=bare.guess or (guess if dress else None),
            marks=frozenset([Mark.RESPELLED]),
        )

    def _are_amounts(self, cells: pa.Array) -> bool:
        """Most text fails on its first rows."""
        either = "|".join(numbers.NUMBER.values())
        runs = (_without(each, self._no_number).drop_null() for each in (cells[:100], cells))
        return all(not len(run) or _all_match(amounts.plain(run), either) for run in runs)

    def _judge(self, chunks: Callable[[], Iterable[pa.Array]], locate: Locate) -> TextType:
        counts, total, uncastable = Counter[str](), 0, set()
        for chunk in chunks():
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
            return TextType(pa.string() if worded else pa.null(), blank=bool(worded))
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
            long = f"has numbers too long to hold exactly: {first(numbers.LONG_WHOLE, True)}."
            return TextType(pa.string(), doubt=long, marks=frozenset([Mark.LONG]))
        if len(marks) == 1:
            return TextType(pa.float64(), marks[0])
        if marks:
            return self._either_mark(first)
        if counts["any date"] == total:
            is_iso = total in (counts["instant"], counts["zoned"])
            return self._dates(chunks(), locate, is_iso)
        numeric = max(counts["."], counts[","])
        if 2 * numeric >= total or (numeric and numeric + counts["placeholder"] == total):
            mark = (
                self._decimal
                if self._forced and self._decimal
                else max(".,", key=counts.__getitem__)
            )
            stray = first(numbers.NUMBER[mark], False)
            doubt = f"is mostly numbers, but has {stray}. Correct it, or call it missing with --na."
        elif 2 * counts["any date"] > total:
            stray = first(DATE, False)
            doubt = f"holds dates, but has {stray}. Correct it, or call it missing with --na."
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
        cells = cells if to.undressed is None else amounts.plain(cells)
        if to.dates is not None:
            return dates.convert(cells, to.dates, to.with_offsets)
        if not pa.types.is_floating(to.type):
            return cells if to.numerals else cells.cast(to.type)
        if to.decimal == "." and not to.numerals:
            with contextlib.suppress(pa.ArrowInvalid):
                return cells.cast(to.type)
        cells = pc.replace_substring_regex(cells, numbers.GROUPING[to.decimal], "")
        cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "\u2212", "-")
        return cells if to.numerals else cells.cast(to.type)

    def _dates(self, chunks: Iterable[pa.Array], locate: Locate, is_iso: bool) -> TextType:
        form = dates.find_form(
            (_without(chunk, self._no_number) for chunk in chunks),
            self._date_order,
            lambda text: locate(lambda cells: pc.match_substring(cells, text)),
        )
        if isinstance(form, str):
            return TextType(pa.string(), doubt=form)
        return TextType(form.type, dates=form, marks=frozenset(() if is_iso else [Mark.RESPELLED]))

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
            return TextType(pa.float64(), guess=Notice("decimal", guess))
        doubt = (
            f"has {comma or point}, which may have decimals or thousands. Say which mark is the "
            "decimal one: --decimal '.' or --decimal ','."
        )
        return TextType(pa.string(), doubt=doubt)


def _without(cells: pa.Array, missing: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(cells, missing), pa.scalar(None, pa.string()), cells)


def _all_match(values: pa.Array, pattern: str) -> bool:
    """Most patterns fail on the first rows."""
    first = values[:32].drop_null()
    runs = (first, values) if len(first) and len(values) > 1_000 else (values,)
    return all(pc.all(pc.match_substring_regex(run, pattern)).as_py() for run in runs)
