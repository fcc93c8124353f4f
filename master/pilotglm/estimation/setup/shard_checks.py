"""Any first reply's faults and warnings, worded so that they name their shards."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from pilotglm_common.errors import DataError
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.census import Census


def check_distinct(names: Sequence[str], marks: Sequence[Sequence[tuple[str, bytes]]]) -> None:
    """Raises if two shards hold the same file, as its mark shows."""
    seen: dict[bytes, tuple[int, str]] = {}
    for k, own in enumerate(marks):
        for file, mark in own:
            other, twin = seen.setdefault(mark, (k, file))
            if other != k:
                is_named = twin and file and (twin, file) != (names[other], names[k])
                files = f" ({twin} and {file})" if is_named else ""
                raise DataError(
                    f"The shards {names[other]} and {names[k]} hold the same data{files}, so its "
                    "rows would count twice. List it once; a worker's replicas are joined with |."
                )


def check_faults(names: Sequence[str], censuses: Sequence[Census]) -> None:
    """Raises if any shard found values that the model cannot take."""
    found: dict[str, Counter[str]] = defaultdict(Counter)
    endings: dict[str, list[str]] = defaultdict(list)
    for name, census in zip(names, censuses, strict=True):
        for message, count in census.faults.items():
            cause, _, ending = message.partition("{rows}")
            found[cause][name] += count
            endings[cause].append(ending)
    for cause, counts in found.items():
        rows = f"{counted(counts.total(), 'row')} of {listed(list(counts), 3)}"
        # Advice that begins with "If" fitted some rows, and gives way to any other.
        raise DataError(cause + rows + min(endings[cause], key=lambda x: x.startswith(". If")))


def placed_notices(
    name: str, files: Sequence[tuple[str, bytes]], notices: Sequence[Notice]
) -> list[Notice]:
    """A shard's warnings, each of which names it."""
    has_paths = all(file for file, _ in files)
    return [
        Notice(code, text if has_paths and name in text else f"Shard {name}: {text}")
        for code, text in notices
    ]
