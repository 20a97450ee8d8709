"""Expecting an error or a warning by its code, whatever its words."""

from contextlib import contextmanager

import pytest

import geospec as gs


def codes(messages):
    """The codes of a result's warnings, or of the warnings that pytest caught."""
    return [getattr(getattr(one, "message", one), "code", None) for one in messages]


@contextmanager
def raises(code, /, **data):
    """Expect the error with this code, and with these items among its data."""
    with pytest.raises(gs.GeospecError) as caught:
        yield caught
    assert caught.value.code == code, caught.value
    assert {name: caught.value.data[name] for name in data} == data


@contextmanager
def warns(code, /, **data):
    """Expect a warning with this code, and with these items among its data."""
    with pytest.warns(gs.GeospecWarning) as caught:
        yield caught
    found = [one.message.data for one in caught if codes([one]) == [code]]
    assert data in [{name: given[name] for name in data} for given in found], (codes(caught), found)
