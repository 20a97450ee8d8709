"""Long steps announce themselves here. Nothing is shown unless a command installs a reporter."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[float], None]
Reporter = Callable[[str, float | None], AbstractContextManager[Advance]]

_reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def step(description: str, total: float | None = None) -> Iterator[Advance]:
    """Mark a long step, and yield a function to call with each amount of ``total`` that is done."""
    reporter = _reporter.get()
    if reporter is None:
        yield lambda amount: None
    else:
        with reporter(description, total) as advance:
            yield advance


@contextmanager
def reporting(reporter: Reporter | None) -> Iterator[None]:
    """Send the steps inside this block to ``reporter``, or nowhere."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)
