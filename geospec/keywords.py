"""Refuses a keyword that a public function lacks, and says which functions have it."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from geospec.errors import GeospecError, listing, suggestion

P = ParamSpec("P")
T = TypeVar("T")


class UnknownOptionError(GeospecError, TypeError):
    """A mistake like any other, and also what Python raises for it."""


def checked(function: Callable[P, T], peers: Callable[[], Iterable[Callable[..., object]]]) -> Callable[P, T]:
    """``peers`` gives all the public functions, and is called only after a mistake."""
    own = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values()):
        return function

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        for option in (option for option in options if option not in own):
            owners = [peer.__name__ for peer in peers() if option in inspect.signature(peer).parameters]
            hint = f" It belongs to {listing(owners, 20)}." if owners else suggestion(option, own)
            raise UnknownOptionError(
                f"gs.{function.__name__} has no option {option}=.{hint} Its options are {', '.join(own)}."
            )
        return function(*args, **options)

    return call
