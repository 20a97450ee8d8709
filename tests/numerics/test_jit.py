import errno
import inspect
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.extending import is_jitted

import geospec as gs
from geospec.numerics.jit import compiled
from geospec.numerics.local import first_use, likelihood, loops, quantile, steps


def double(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_read_from_disk():
    function = compiled(double)
    assert function(2) == 4
    return bool(function.stats.cache_hits)


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_costs_only_time(cache, monkeypatch, write):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, write, full)
        assert not is_read_from_disk()
    assert not list(cache.rglob("*.nb?"))
    assert [is_read_from_disk(), is_read_from_disk()] == [False, True]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_made_again(cache, pattern):
    is_read_from_disk()
    (file,) = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[:40])
    assert [is_read_from_disk(), is_read_from_disk()] == [False, True]


def test_a_folder_that_can_no_longer_be_written(cache):
    function = compiled(double)
    shutil.rmtree(cache)
    cache.write_text("a file in its place")
    assert function(2) == 4


@compiled
def summed(values):
    return values.copy().sum()


def test_a_loop_serves_python_and_other_loops_in_any_order(cache):
    @compiled
    def twice(values):
        return 2 * summed(values)

    assert twice(np.ones(3)) == 6
    assert not summed.signatures  # it was only a part of the caller
    assert summed(np.ones(3)) == 3


def test_the_loops_that_the_demo_compiles_ahead_are_those_that_a_fit_calls(boston):
    first_use.compile_loops()
    ahead = [list(loop.signatures) for loop in (loops.curve, loops.moments)]
    gs.cpar("log(VALUE) ~ ROOMS", boston).marginal_effects("ROOMS")
    assert [loop.signatures for loop in (loops.curve, loops.moments)] == ahead
    assert not first_use.is_due()


def files_reached(loop):
    """The files of a loop and of all that it calls, by name or through a module."""
    names, scope = loop.py_func.__code__.co_names, loop.py_func.__globals__
    scopes = [scope, *(vars(scope[name]) for name in names if inspect.ismodule(scope.get(name)))]
    called = [one[name] for one in scopes for name in names if is_jitted(one.get(name))]
    return {inspect.getfile(loop.py_func)}.union(*(files_reached(one) for one in called if one is not loop))


@pytest.mark.parametrize("module", [loops, steps, likelihood, quantile], ids=lambda module: module.__name__)
def test_a_saved_loop_goes_stale_with_every_file_that_it_calls(module):
    for loop in filter(is_jitted, vars(module).values()):
        for file in files_reached(loop) - {inspect.getfile(loop.py_func)}:
            status = Path(file).stat()
            assert (status.st_mtime, status.st_size) in loop._cache._cache_file._source_stamp, (loop, file)
