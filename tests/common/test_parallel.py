import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from pilotglm_common.numerics.parallel import in_order, single_threaded_blas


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
