import os
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import pytest

import geospec as gs
from geospec.errors import quietly, warn
from geospec.numerics import blas, memory, parallel
from geospec.numerics.parallel import run_all

ROWS = parallel.THREADS_FROM
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(params=["one core", "threads", pytest.param("processes", marks=on_linux)])
def scheme(request, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1" if request.param == "one core" else "3")
    with parallel.forking() if request.param == "processes" else nullcontext():
        yield request.param


def who():
    return os.getpid(), threading.get_ident()


def beside_the_first(tmp_path, task):
    """Two tasks, the first of which waits until a helper has begun the second."""

    def first():
        deadline = time.monotonic() + 30
        while not (tmp_path / "begun").exists() and time.monotonic() < deadline:
            time.sleep(0.005)
        return who()

    return [first, lambda: (tmp_path / "begun").touch() or task()]


def test_values_and_warnings_come_in_the_order_of_the_tasks(scheme):
    def task(number):
        time.sleep(0.01 * (5 - number))
        warn(f"said {number}", "test")
        with quietly():
            warn("unsaid", "test")
        return number

    with pytest.warns(gs.GeospecWarning) as caught:
        assert run_all([partial(task, number) for number in range(5)], ROWS) == list(range(5))
    assert [str(one.message) for one in caught] == [f"said {number}" for number in range(5)]
    assert {one.filename for one in caught} == {__file__}


def test_the_first_error_is_raised_after_the_warnings_before_it(scheme):
    def fail(text, wait):
        time.sleep(wait)
        raise KeyError(text)

    tasks = [
        lambda: warn("before", "test"),
        partial(fail, "early", 0.05),
        partial(fail, "late", 0),
        lambda: warn("no", "test"),
    ]
    with pytest.warns(gs.GeospecWarning) as caught, pytest.raises(KeyError, match="early"):
        run_all(tasks, ROWS)
    assert [str(one.message) for one in caught] == ["before"]


def test_helpers_work_beside_the_caller_and_start_no_others(scheme, tmp_path):
    if scheme == "one core":
        assert run_all([who, who], ROWS) == [who()] * 2
        return
    threads = threading.active_count()
    first, (second, third) = run_all(beside_the_first(tmp_path, lambda: run_all([who, who], ROWS)), ROWS)
    assert first == who() != second == third
    assert (second[0] != os.getpid()) == (scheme == "processes")
    assert threading.active_count() == threads


def test_no_helper_starts_without_memory_for_it(scheme, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 3 * ROWS * parallel.BYTES_A_ROW)
    assert run_all([lambda: time.sleep(0.05) or who(), who], ROWS) == [who()] * 2


@on_linux
@pytest.mark.parametrize("mishap", ["killed", "unsendable", "library warning"])
def test_nothing_is_lost_with_a_process(mishap, tmp_path, monkeypatch, recwarn):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    parent = os.getpid()

    def task():
        if mishap == "killed" and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        warnings.warn("from a library", RuntimeWarning, stacklevel=1)
        return [7, threading.Lock() if mishap == "unsendable" else None]

    with parallel.forking():
        assert run_all(beside_the_first(tmp_path, task), 10)[1][0] == 7
    assert [str(one.message) for one in recwarn] == ["from a library"]


@on_linux
def test_an_interruption_leaves_no_process(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    children, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: children.append(fork()) or children[-1])

    def interrupted():
        raise KeyboardInterrupt

    with parallel.forking(), pytest.raises(KeyboardInterrupt):
        run_all([interrupted, lambda: time.sleep(60)], 10)
    with pytest.raises(ProcessLookupError):
        os.kill(children[0], 0)


def test_the_limit_on_blas_holds_no_other_thread_up_and_is_lifted():
    entered, left = threading.Event(), threading.Event()

    def counts():
        return {library["num_threads"] for library in blas._libraries().select(user_api="blas").info()}

    def second():
        with blas.single_thread():
            entered.set()
            return left.wait(30)

    with blas._libraries().limit(limits=2, user_api="blas"), ThreadPoolExecutor(1) as pool:
        before = counts()
        with blas.single_thread():
            other = pool.submit(second)
            entered.wait()
            assert counts() <= {1}
        left.set()
        assert other.result()
        assert counts() == before
