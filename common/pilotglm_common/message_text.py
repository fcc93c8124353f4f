"""Pieces of messages, so that every error and warning words them alike."""

import difflib
import time
from collections.abc import Collection, Iterable, Sequence


def printable(text: str) -> str:
    """Escape control and format characters, so that text from the data cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], most: int | None = 8) -> str:
    if most is None or len(items) <= most:
        return ", ".join(items)
    return f"{', '.join(items[:most])} and {len(items) - most:,} more"


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1000 or unit == "GiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def as_time(seconds: float) -> str | None:
    """A time since 1970 in ISO's form. Zero stands for a time that is not known."""
    is_known = 0 < seconds < 1e11
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds)) if is_known else None


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one may be a slip for, if there is one.

    That is a name that shares three quarters of its letters in order, or has the same letters in
    another order, or of which it is the start or the end.
    """
    folded, typed = {each.casefold(): each for each in known}, name.casefold()[:100]
    near = difflib.get_close_matches(typed, folded, n=1, cutoff=0.75)
    near += [x for x in folded if len(x) == len(typed) and sorted(x) == sorted(typed)]
    near += [x for x in folded if len(typed) > 2 and (x.startswith(typed) or x.endswith(typed))]
    return folded[near[0]] if near else None


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    if (near := nearest(name, known)) is not None:
        return f"Did you mean {near!r}?"
    return f"Choose from: {listed(list(known), 12)}." if known else ""
