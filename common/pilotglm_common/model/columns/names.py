"""Column names match whatever their letter case, wherever that is unambiguous."""

import unicodedata
from collections.abc import Iterable, Sequence

from pilotglm_common.errors import UsageError


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Names:
    def __init__(self, headers: Iterable[Sequence[str]]) -> None:
        """Where one header has both x and X, neither stands for the other in any."""
        self._exact: set[str] = set()
        for header in dict.fromkeys(map(tuple, headers)):
            seen: dict[str, str] = {}
            self._exact |= {folded(x) for x in header if seen.setdefault(folded(x), x) != x}

    def key(self, name: str) -> str:
        """Equal for the names of one column."""
        return name if folded(name) in self._exact else folded(name)

    def distinct(self, names: Iterable[str]) -> list[str]:
        """Each column once, as it is first spelled."""
        found: dict[str, str] = {}
        return [x for x in dict.fromkeys(names) if found.setdefault(self.key(x), x) == x]

    def check_apart(self, names: Iterable[str]) -> None:
        """Whoever writes both x and X takes them for two columns."""
        seen: dict[str, str] = {}
        for name in names:
            if (other := seen.setdefault(self.key(name), name)) != name:
                raise UsageError(f"{other!r} and {name!r} name one column. Spell it one way.")
