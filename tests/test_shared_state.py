"""Calls leave the process as they found it, also from threads, and other code's settings do no harm."""

import threading
import warnings

from geospec.errors import library_warnings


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
