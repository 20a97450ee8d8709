"""Shields a computation from the caller's ``np.seterr``.

Kernel weights, p-values and powers of rho underflow to zero as a matter of course. A program that has told
NumPy to raise at such events means its own arithmetic, and not ours.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from geospec.filter_guard import filter_guard

P = ParamSpec("P")
T = TypeVar("T")

_USUAL = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


def shielded(function: Callable[P, T]) -> Callable[P, T]:
    """``function``, under an error state no stricter than NumPy's usual one, and with the filters guarded."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        state: dict[str, Any] = {
            event: _USUAL[event] for event, how in np.geterr().items() if how != "ignore"
        }
        with filter_guard, np.errstate(**state):
            return function(*args, **options)

    return call


def shield_members(kind: type) -> None:
    """Shield the public methods and properties of a class of results, which compute when they are asked."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_"):
            continue
        if isinstance(member, FunctionType):
            setattr(kind, name, shielded(member))
        elif isinstance(member, property) and member.fget:
            setattr(kind, name, member.getter(shielded(member.fget)))
        elif isinstance(member, functools.cached_property):
            member.func = shielded(member.func)
