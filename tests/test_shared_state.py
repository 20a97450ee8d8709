"""Calls leave the process as they found it, also from threads."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import geospec as gs
from geospec.errors import library_warnings
from geospec.numerics.error_state import shielded


def test_holding_back_warnings_touches_no_other_thread():
    entered, warned, held = threading.Event(), threading.Event(), []

    def hold():
        with library_warnings() as messages:
            entered.set()
            warned.wait(10)
            warnings.warn("held back", stacklevel=1)
        held.extend(messages)

    with warnings.catch_warnings(record=True, action="always") as shown:
        filters, thread = list(warnings.filters), threading.Thread(target=hold)
        with library_warnings():  # the two blocks overlap, and the first to begin is the first to end
            thread.start()
            entered.wait(10)
        warnings.warn("the user's own", stacklevel=1)
        warned.set()
        thread.join()
        assert warnings.filters == filters
    assert [str(warning.message) for warning in shown] == ["the user's own"]
    assert held == ["held back"]


def test_a_filter_that_a_library_strands_between_two_threads_is_removed():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    @shielded
    def first():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            first_in.set()
            second_in.wait(10)
        first_out.set()

    @shielded
    def second():
        first_in.wait(10)
        with warnings.catch_warnings():
            second_in.set()
            first_out.wait(10)

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda call: call(), [first, second]))
    assert warnings.filters == before


@pytest.mark.parametrize("rule", ["queen", "knn:5"])
def test_threads_share_one_weights_and_one_fit(boston, rule):
    def jobs():
        w = gs.weights(boston, rule)
        fit = gs.sdm("log(VALUE) ~ ROOMS", boston, w)
        return [
            lambda: gs.sar("log(VALUE) ~ ROOMS", boston, w).bse,
            lambda: gs.sem("VALUE ~ ROOMS", boston, w).bse,
            lambda: fit.impacts().select_dtypes("number"),
            lambda: fit.predict(boston.assign(ROOMS=6.0), kind="reduced"),
            lambda: fit.marginal_effects("ROOMS"),
        ]

    alone, interval = [job() for job in jobs()], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(5) as pool:
            together = list(pool.map(lambda job: job(), jobs() * 2))
    finally:
        sys.setswitchinterval(interval)
    for one, other in zip(alone * 2, together, strict=True):
        np.testing.assert_array_equal(one, other)
