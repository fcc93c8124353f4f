"""The threads and memory that a process takes, within its container's limits."""

from collections.abc import Callable

import pyarrow as pa

from pilotglm_common import cgroups
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.parallel import available_cores
from pilotglm_worker.scanning.scan import Scanner

OVERHEAD = 350 << 20  # the most that a worker holds beyond its budget


def scanner_within_limits(
    memory: int,
    threads: int | None,
    share: float = 1.0,
    prepare_thread: Callable[[], None] | None = None,
) -> tuple[Scanner, Notice | None]:
    """With a notice if `memory` had to be lowered: to a `share` of what the limit leaves.

    A cache only saves time, so a smaller one is better than a refusal, or than being killed.
    """
    cores, limit, notice = available_cores(), cgroups.memory(), None
    if pa.cpu_count() > (threads or cores) and cgroups.cores() is not None:
        pa.set_cpu_count(threads or cores)  # Arrow counts the host's
    if limit is not None and memory > (room := int(share * (limit - OVERHEAD))):
        message = (
            f"This container may use {limit >> 20:,} MiB, so --memory was lowered from "
            f"{memory >> 20:,} MiB to {max(room, 0) >> 20:,} MiB."
        )
        if room < 0:
            message += f" It may still run out: give it at least {OVERHEAD >> 20} MiB."
        memory, notice = max(room, 0), Notice("memory-limited", message)
    return Scanner(memory, threads or cores, prepare_thread), notice
