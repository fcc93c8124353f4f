"""Pieces of messages, so that every error and warning words them alike."""

import difflib
from collections.abc import Iterable, Sequence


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


def nearest(name: str, known: Iterable[str]) -> str:
    """However far."""
    folded = {each.casefold(): each for each in known}
    return folded[difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=0)[0]]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    folded = {each.casefold(): each for each in known}
    if near := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from: {listed(list(folded.values()), 12)}." if folded else ""
