"""Threads over blocks, with results in order so that sums do not depend on timing."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pilotglm_common import cgroups

_Result = TypeVar("_Result")


def available_cores() -> int:
    """Within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cgroups.cores() or cores or 1)


class Helpers(ThreadPoolExecutor):
    """Threads that work beside their caller, who runs tasks too where it would otherwise wait.

    This suits short tasks. With no more threads than cores, each keeps a core to itself; with one
    more, Linux often wakes two of them on the same core, where they take turns.
    """


def in_order(
    tasks: Iterable[Callable[[], _Result]], pool: Executor | None, window: int
) -> Generator[_Result, None, None]:
    """Run tasks with at most `window` under way or unread. None is still running at the end."""
    if pool is None or window <= 1:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[_Result]] = deque()
    offered: dict[Future[_Result], Callable[[], _Result]] = {}  # which the caller may take back

    def first() -> _Result:
        while offered and not pending[0].done():
            task = offered.pop(future := next(iter(offered)))
            if future.cancel():
                pending[pending.index(future)] = _run_here(task)
        offered.pop(pending[0], None)
        return pending.popleft().result()

    try:
        for task in tasks:
            pending.append(pool.submit(task))
            if isinstance(pool, Helpers):
                offered[pending[-1]] = task
            del task  # it may hold a block
            if len(pending) >= window:
                yield first()
        while pending:
            yield first()
    finally:
        wait([future for future in pending if not future.cancel()])


def _run_here(task: Callable[[], _Result]) -> Future[_Result]:
    """An error waits for its turn, as one on another thread does."""
    future = Future[_Result]()
    try:
        future.set_result(task())
    except Exception as error:
        future.set_exception(error)
    return future


class _BlasLimit:
    """BLAS thread counts are process-wide, so overlapping users share one limit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                libraries, self._limit = blas_libraries().select(user_api="blas"), None
                if any(each.num_threads > 1 for each in libraries.lib_controllers):
                    self._limit = _on_own_thread(lambda: libraries.limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and self._limit is not None:
                    _on_own_thread(self._limit.restore_original_limits)


def _on_own_thread(function: Callable[[], _Result]) -> _Result:
    """threadpoolctl obeys only the first thread that set a limit, for as long as that lives."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def blas_libraries() -> ThreadpoolController:
    """Looking them up takes milliseconds. SciPy brings one more when it is imported."""
    return _looked_up("scipy.linalg._flapack" in sys.modules)


@functools.cache
def _looked_up(with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController()


single_threaded_blas = _BlasLimit()
