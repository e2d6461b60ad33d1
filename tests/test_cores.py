import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from optcomb.kernels import cores
from optcomb.kernels.compiling import jit_in_use, use_jit


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(cores, "threads", lambda: 2)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def where_it_runs():
    """Whether on this thread, and whether as part of a large job."""
    seen, own = [], threading.current_thread()
    with cores.second_core() as start:
        start(lambda: seen.extend([threading.current_thread() is own, jit_in_use()]))()
    return seen


def test_only_one_large_job_at_a_time_takes_a_second_core(monkeypatch):
    assert where_it_runs() == [True, False]
    with use_jit():
        with cores.second_core():
            assert where_it_runs() == [True, True]
        assert where_it_runs() == [False, True]
        monkeypatch.setattr(cores, "threads", lambda: 1)
        assert where_it_runs() == [True, True]


def test_its_error_reaches_the_job():
    with use_jit(), cores.second_core() as start, pytest.raises(ZeroDivisionError):
        start(lambda: 1 / 0)()


def test_ctrl_c_drops_the_work_that_waits_and_restores_blas():
    done, dropped = [], threading.Event()
    with use_jit(), threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(KeyboardInterrupt), cores.second_core() as start:
            assert blas_threads() <= {1}
            start(lambda: dropped.wait(10))
            start(lambda: done.append(1)).__self__.add_done_callback(lambda _: dropped.set())
            raise KeyboardInterrupt
        assert not done and blas_threads() == before and where_it_runs() == [False, True]
