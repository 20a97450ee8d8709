"""Expecting an error or a warning by its code, whatever its words.

Where a table of cases needs one value for each, ``"bad-value: cov"`` is a code and a subject among the data.
``says`` is a pattern, for the few tests whose point is the wording.
"""

import re
from contextlib import contextmanager

import pytest

import geospec as gs


def _messages(items):
    return [getattr(item, "message", item) for item in items]


def codes(items):
    """The codes of a result's warnings, or of the warnings that pytest caught."""
    return [getattr(message, "code", None) for message in _messages(items)]


def having(items, expected, /, says="", **data):
    """Those of the messages that have this code and these items among their data."""
    code, _, subject = expected.partition(": ")
    return [
        message
        for message in _messages(items)
        if getattr(message, "code", None) == code
        and data == {name: message.data.get(name) for name in data}
        and (not subject or subject in map(str, message.data.values()))
        and re.search(says, str(message))
    ]


@contextmanager
def raises(expected, /, **details):
    with pytest.raises(gs.GeospecError) as caught:
        yield caught
    assert having([caught.value], expected, **details), (caught.value.code, caught.value.data, caught.value)


@contextmanager
def warns(expected, /, **details):
    with pytest.warns(gs.GeospecWarning) as caught:
        yield caught
    assert having(caught, expected, **details), [vars(message) for message in _messages(caught)]
