"""The limits that Linux's control groups, v1 or v2, put on this process. None where it has none."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_UNLIMITED_BYTES = 1 << 60  # v1 writes "none" as a number above this


def cores() -> int | None:
    """The CPU quota, rounded up."""
    quotas = []
    for folder in _folders("cpu"):
        found = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(found) == 2 and min(found) > 0:
            quotas.append(math.ceil(found[0] / found[1]))
    return min(quotas, default=None)


def memory() -> int | None:
    """In bytes. Beyond `memory.high` a process is not killed, but all but stopped."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    found = []
    for folder in _folders("memory"):
        # Under v1, a group above that is not visible shows its limit only in these statistics.
        above = re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
        found += [*_numbers(folder, *names), *map(int, above)]
    return min((each for each in found if 0 < each < _UNLIMITED_BYTES), default=None)


def _folders(controller: str) -> Iterator[Path]:
    """This process's group, and each visible one above it, since their limits bind it too."""
    groups: dict[str, PurePosixPath] = {}  # by controller; v2's one hierarchy has the empty name
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, names, path = line.split(":", 2)
        groups |= dict.fromkeys(names.split(","), PurePosixPath(path))
    for line in _text(_PROCESS / "mountinfo").splitlines():
        place, _, system = line.partition(" - cgroup")
        is_v2, controllers = system.startswith("2 "), system.split(" ")[-1].split(",")
        if not (is_v2 or controller in controllers):
            continue
        root, mount = (Path(_unescaped(each)) for each in place.split(" ")[3:5])
        own = groups.get("" if is_v2 else controller, PurePosixPath(root))
        # A container may see its own group mounted, and yet be told the host's name for it.
        below = own.relative_to(root).parts if own.is_relative_to(root) else ()
        if ".." not in below:
            yield from (mount.joinpath(*below[:depth]) for depth in range(len(below) + 1))


def _numbers(folder: Path, *names: str) -> list[int]:
    words = (word for name in names for word in _text(folder / name).split())
    return [int(word) for word in words if word.removeprefix("-").isdecimal()]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
