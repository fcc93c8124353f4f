import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from pilotglm_common.numerics.parallel import Helpers, in_order, single_threaded_blas


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_any_thread_can_limit_blas_and_the_last_user_restores_it():
    before, entered, release = blas_threads(), threading.Event(), threading.Event()

    def hold():
        with single_threaded_blas():
            entered.set()
            release.wait()

    with ThreadPoolExecutor(1) as pool:
        with single_threaded_blas():
            pass
        held = pool.submit(hold)
        entered.wait()
        during = blas_threads()
        with single_threaded_blas():
            release.set()
            held.result()
            assert during == blas_threads() == {1}
    assert blas_threads() == before


def test_results_come_in_order_though_tasks_end_in_another():
    second_done = threading.Event()
    tasks = [lambda: second_done.wait() and "first", lambda: second_done.set() or "second"]
    with ThreadPoolExecutor(2) as pool:
        assert list(in_order(tasks, pool, 2)) == ["first", "second"]


def test_the_caller_works_while_its_helper_is_busy():
    begun, others_done = threading.Event(), threading.Event()

    def tasks():
        yield lambda: begun.set() or (others_done.wait() and threading.get_ident())
        begun.wait()
        yield threading.get_ident
        yield lambda: others_done.set() or threading.get_ident()

    with Helpers(1) as pool:
        first, *others = in_order(tasks(), pool, 3)
    assert others == [threading.get_ident()] * 2 and first not in others


def test_a_helpers_task_may_use_the_same_helpers():
    with Helpers(1) as pool:
        assert pool.submit(lambda: list(in_order([int, float], pool, 2))).result(10) == [0, 0]


def test_an_error_in_the_callers_own_task_waits_for_its_turn():
    begun, failed = threading.Event(), threading.Event()

    def tasks():
        yield lambda: begun.set() or failed.wait()
        begun.wait()
        yield lambda: failed.set() or 1 / 0

    with Helpers(1) as pool:
        results = in_order(tasks(), pool, 2)
        assert next(results) is True
        with pytest.raises(ZeroDivisionError):
            next(results)
