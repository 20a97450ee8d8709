"""The one error and the one warning that users meet, and the checks on options that raise them."""

import difflib
import math
import numbers
import os
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Self, cast

from geospec import progress

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_quiet = ContextVar("quiet", default=False)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class Message(str):
    """A sentence, with the ``code`` that says which it is and the ``data`` that it reports.

    Logic and tests read those two, and never the words. A message given without a code keeps its own.
    """

    code: str
    data: dict[str, Any]

    def __new__(cls, text: str, /, code: str = "", **data: Any) -> "Message":
        if isinstance(text, Message) and not code:
            return text
        message = super().__new__(cls, text)
        message.code, message.data = code, data
        return message


def attributed(source: str, text: str) -> Message:
    """A message after the name of where it arose, with its own code and data."""
    message = Message(text)
    return Message(f"{source}: {message}", message.code, **message.data)


class _Coded(Exception):
    def __init__(self, text: str = "", /, code: str = "", **data: Any) -> None:
        self.args = (text,)
        self.coded(code, **data)

    def coded(self, code: str, /, **data: Any) -> Self:
        """Give the code and data after a text of several lines."""
        self.message = Message(self.args[0], code, **data)
        self.code, self.data = self.message.code, self.message.data
        return self


class GeospecError(_Coded, ValueError):
    """Something that the user can put right. The message names the cause and the remedy.

    ``code`` says which error it is, and ``data`` holds its subject and figures.
    """


class GeospecWarning(_Coded, UserWarning):
    """Something that the user should know about a result. It also stands in the summary.

    ``code`` says which warning it is, and ``data`` holds its subject and figures.
    """


class Audience:
    """Spells options and functions for a Python program. Subclasses know the running call or command."""

    python = True

    def takes(self, name: str, value: object) -> bool:
        return True

    def keyword(self, name: str, value: object) -> str:
        return f"{name}={'' if value is ... else repr(value)}"

    def elsewhere(self, name: str, value: object) -> str:
        """An option that the running call lacks, with where to give it."""
        return f"{self.keyword(name, value)} (in the model's own function)"

    def call(self, function: str, options: Mapping[str, object]) -> str:
        shown = ", ".join(
            f"{name}={'...' if value is ... else repr(value)}" for name, value in options.items()
        )
        return f"gs.{function}(..., {shown})" if shown else f"gs.{function}"


_audience = ContextVar("audience", default=Audience())  # noqa: B039  # it has no state


@contextmanager
def addressing(audience: Audience) -> Iterator[None]:
    """Word the messages that are written within, in this thread and its tasks, for this audience."""
    token = _audience.set(audience)
    try:
        yield
    finally:
        _audience.reset(token)


def keyword(name: str, value: object = ...) -> str:
    """An option as the reader writes it: ``cov='robust'`` in Python, ``--cov robust`` in a command.

    >>> keyword("cov", "robust"), keyword("cluster")
    ("cov='robust'", 'cluster=')
    """
    reader = _audience.get()
    return reader.keyword(name, value) if reader.takes(name, value) else reader.elsewhere(name, value)


def as_given(name: str, value: object = ...) -> str:
    """An option as the reader wrote it, to say what is wrong with it. It is no remedy."""
    return _audience.get().keyword(name, value)


def call(function: str, /, **options: object) -> str:
    """A public function as the reader runs it: ``gs.svc`` in Python, ``--model svc`` in a command.

    >>> call("svc"), call("read", crs=...)
    ('gs.svc', 'gs.read(..., crs=...)')
    """
    return _audience.get().call(function, options)


def advice(text: str, /, **options: object) -> str:
    """``text`` with an option in each pair of braces, or nothing if the running call or command lacks one.

    >>> advice(" Use {} with {}.", method="gmm", cluster=...)
    " Use method='gmm' with cluster=."
    """
    if not all(map(_audience.get().takes, options, options.values())):
        return ""
    return text.format(*(keyword(name, value) for name, value in options.items()))


def either(python: str, command: str) -> str:
    """The words for this reader, where a program and a command have different remedies."""
    return python if _audience.get().python else command


def warn(text: str, /, code: str = "", **data: Any) -> Message:
    """Warn at the user's own line, and return the message so that a result can keep it."""
    level, message = 1, Message(text, code, **data)
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    if _quiet.get():
        return message
    if (held := _held.get()) is None:
        warnings.warn(GeospecWarning(message), stacklevel=level)
    else:
        held.append(message)
    return message


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect what ``warn`` would say in this thread, so that it can be said later."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def quietly(show_steps: bool = False) -> Iterator[None]:
    """Silence fits that the user never sees, in this thread alone. Their results keep the warnings."""
    token = _quiet.set(True)
    try:
        with nullcontext() if show_steps else progress.reporting(None):
            yield
    finally:
        _quiet.reset(token)


class _ThisThread(threading.local):
    """Stands for the pattern of a warnings filter, and matches only in the thread that gives it a ``match``.

    Both versions of ``match`` are built in, so no other thread can run while Python reads its filters.
    """

    match: Callable[[str], object] = frozenset().__contains__


@contextmanager
def library_warnings() -> Iterator[Collection[str]]:
    """Hold back every warning of this thread, and yield their messages as they come.

    ``warnings.catch_warnings`` swaps the filters of the whole process. From two threads at once it drops
    the other's warnings, and can leave them switched off for good.

    >>> with library_warnings() as messages:
    ...     warnings.warn("from a library")
    >>> list(messages)
    ['from a library']
    """
    messages: dict[str, object] = defaultdict(object)
    pattern, filters = _ThisThread(), cast(list[object], warnings.filters)
    pattern.match = messages.__getitem__
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    warnings._filters_mutated()  # type: ignore[attr-defined]  # or a warning seen before would be skipped
    try:
        yield messages
    finally:
        del pattern.match
        for held in (filters, cast(list[object], warnings.filters)):
            with suppress(ValueError):
                held.remove(entry)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """List the first few items for a message.

    >>> listing(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    items = list(items)
    shown = ", ".join((repr if isinstance(item, str) else str)(_cut(str(item))) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def joined(items: Iterable[str], word: str = "and") -> str:
    """A list within a sentence. A comma precedes the last item only if an item has several words.

    >>> joined(["OLS", "SAR", "CPAR"], "or"), joined(["x and z", "a trend", "errors"])
    ('OLS, SAR or CPAR', 'x and z, a trend, and errors')
    """
    *most, last = items = list(items)
    comma = "," * (len(most) > 1 and any(" " in item for item in items))
    return f"{', '.join(most)}{comma} {word} {last}" if most else last


def _cut(text: str) -> str:
    """A cell may hold a whole polygon, and a heading a whole file."""
    return text if len(text) <= 100 else f"{text[:60]}..."


def counted(count: int, noun: str) -> str:
    """Put a count before a noun with a regular plural.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" if a known name is near, also in another case or cut short."""
    wanted = str(name).casefold()
    folded = {str(option).casefold(): str(option) for option in known}
    cut = [key for key in folded if len(key) >= 8 and (wanted.startswith(key) or key.startswith(wanted))]
    near = [wanted] if wanted in folded else cut or difflib.get_close_matches(wanted, folded, 1, 0.7)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def bad_value(option: str, value: object, remedy: str) -> GeospecError:
    """The error for a value that an option cannot take."""
    text = f"{as_given(option, value)} cannot be used: {remedy}."
    return GeospecError(text, "bad-value", option=option, value=value)


def check_choice(option: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    raise GeospecError(
        f"{as_given(option, value)} is not known.{suggestion(value, choices)} "
        f"Choose from {listing(choices, 30)}."
    ).coded("bad-value", option=option, value=value, choices=choices)


def check_count(option: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` if it is a whole number from ``least`` to ``most``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and float(value).is_integer() and least <= value <= most:
        return int(value)
    bounds = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
    raise bad_value(option, value, f"give a whole number {bounds}")


def check_level(option: str, value: Any) -> float:
    """Return ``value`` if it is a probability strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise bad_value(option, value, "give a number between 0 and 1, such as 0.05")


def check_flag(option: str, value: object) -> bool:
    """Return ``value`` if it is True or False, NumPy's included."""
    if type(value).__name__ in ("bool", "bool_"):
        return bool(value)
    raise bad_value(option, value, "give True or False")


def listed(option: str, value: Any, empty: bool = False) -> list[Any]:
    """An option that takes one value or several, as a list. It may be ``empty``, or None, only if allowed."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    values = list(value) if several else [] if value is None and empty else [value]
    if not (values or empty):
        message = f"{as_given(option)} is empty. Give at least one, or leave the option out."
        raise GeospecError(message, "bad-value", option=option, value=value)
    return values
