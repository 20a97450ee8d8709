"""The keywords of a public function: no other is accepted, and no other is advised while it runs."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import ParamSpec, TypeVar, get_args

from geospec.errors import Audience, GeospecError, addressing, listing, suggestion

P = ParamSpec("P")
T = TypeVar("T")


class UnknownOptionError(GeospecError, TypeError):
    """A mistake like any other, and also what Python raises for it."""


class Call(Audience):
    """The caller of a public function."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function, self.parameters = function.__name__, inspect.signature(function).parameters

    def takes(self, name: str, value: object) -> bool:
        if name not in self.parameters:
            return False
        allowed = _leaves(self.parameters[name].annotation)
        words = [word for word in allowed if isinstance(word, str)]
        return not (isinstance(value, str) and words) or value in words or str in allowed

    def call(self, function: str, options: Mapping[str, object]) -> str:
        if function == self.function and options:
            return ", ".join(map(self.keyword, options, options.values()))
        return super().call(function, options)


def _leaves(annotation: object) -> list[object]:
    """The plain types and the literal values within an annotation."""
    return [leaf for part in get_args(annotation) for leaf in _leaves(part)] or [annotation]


def checked(function: Callable[P, T], peers: Callable[[], Iterable[Callable[..., object]]]) -> Callable[P, T]:
    """``peers`` gives all the public functions, and is called only after a mistake."""
    caller = Call(function)
    own = caller.parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        for option in (option for option in options if option not in own and not takes_any):
            owners = [peer.__name__ for peer in peers() if option in inspect.signature(peer).parameters]
            hint = f" It belongs to {listing(owners, 20)}." if owners else suggestion(option, own)
            raise UnknownOptionError(
                f"gs.{function.__name__} has no option {option}=.{hint} Its options are {', '.join(own)}."
            ).coded("unknown-option", option=option)
        with addressing(caller):
            return function(*args, **options)

    return call
