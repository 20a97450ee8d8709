"""Independent tasks on all cores, with the results, warnings and errors of a plain loop.

The helpers are threads, which are safe wherever the library is called. Python code runs on one thread at a
time, so the command, whose process is its own, asks for forked copies where the system makes them safely.
"""

import os
import pickle
import signal
import sys
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from typing import IO, Any, NamedTuple, NoReturn, TypeVar

from geospec import progress
from geospec.errors import held_back, library_warnings, warn
from geospec.filter_guard import filter_guard
from geospec.numerics import blas, memory

T = TypeVar("T")

THREADS_FROM = 2000  # rows; with fewer, nearly all the time is Python's
BYTES_A_ROW = 5000  # that a task may need, as gs.svc does
_MOST_TICKETS = 2048  # of two bytes, which fit in the smallest pipe

_forking = ContextVar("forking", default=False)
_idle_tasks: ContextVar[list[Callable[[], object]]] = ContextVar("idle_tasks")
_inside = ContextVar("inside", default=False)


def thread_count() -> int:
    """The cores this process may use, or ``NUMBA_NUM_THREADS``, which joblib sets in its workers."""
    with suppress(KeyError, ValueError):
        return max(int(os.environ["NUMBA_NUM_THREADS"]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def forking() -> Iterator[None]:
    """Let the tasks of this block run in copies of the process, on Linux. No other thread may compute."""
    token = _forking.set(sys.platform == "linux")
    try:
        yield
    finally:
        _forking.reset(token)


@contextmanager
def while_waiting(*idle_tasks: Callable[[], object]) -> Iterator[None]:
    """Name work that is worth doing early if this block has to wait for a task, such as imports."""
    token = _idle_tasks.set(list(idle_tasks))
    try:
        yield
    finally:
        _idle_tasks.reset(token)


def aside(task: Callable[[], T], rows: int) -> T:
    """Leave a task to a copy of the process, if there may be one and there is other work to do meanwhile."""
    idle_tasks = _idle_tasks.get([])
    if not (idle_tasks and _forking.get() and thread_count() > 1):
        return task()

    def do_chores() -> Any:
        while idle_tasks:
            idle_tasks.pop(0)()

    return run_all([do_chores, task], rows)[1]


class _Outcome(NamedTuple):
    value: Any
    error: Exception | None
    warned: list[str]


def run_all(tasks: Sequence[Callable[[], T]], rows: int, doing: str | None = None) -> list[T]:
    """What each task returns. ``rows`` is the size of their data, and ``doing`` names a progress bar.

    Warnings come afterwards in the order of the tasks, and the first error is raised. The first task runs on
    the calling thread. Any other may run in another process, so it must return all that it finds, as plain
    data. Tasks within a task take turns.

    >>> run_all([lambda: 1, lambda: 2], rows=10)
    [1, 2]
    """
    forks = _forking.get() and len(tasks) <= _MOST_TICKETS
    helpers = 0
    if (forks or rows >= THREADS_FROM) and not _inside.get():
        room = memory.available() / 2 / (BYTES_A_ROW * max(rows, 1))
        helpers = int(min(thread_count(), len(tasks), room)) - 1
    outcomes: dict[int, _Outcome] = {}
    bar = progress.step(doing, len(tasks)) if doing else nullcontext(lambda amount: None)
    with blas.single_thread(), bar as advance:
        if helpers > 0:
            with (_processes if forks else _threads)(tasks, outcomes, helpers) as tickets:
                shown = 0
                for ticket in tickets:
                    outcomes[ticket] = _attempt(tasks[ticket], shows_steps=ticket == 0)
                    if outcomes[ticket].error:
                        break
                    advance(ticket + 1 - shown)
                    shown = ticket + 1
        values = []
        for number, task in enumerate(tasks):  # This also makes up for a process that failed or was killed.
            if number not in outcomes:
                outcomes[number] = _attempt(task, shows_steps=number == 0, alone=True)
                advance(helpers <= 0)
            value, error, warned = outcomes.pop(number)
            for message in warned:
                warn(message)
            if error:
                raise error
            values.append(value)
    return values


def _attempt(task: Callable[[], Any], shows_steps: bool = False, alone: bool = False) -> _Outcome:
    token = _inside.set(_inside.get() or not alone)
    with held_back() as warned, filter_guard, nullcontext() if shows_steps else progress.reporting(None):
        try:
            return _Outcome(task(), None, warned)
        except Exception as error:
            return _Outcome(None, error, warned)
        finally:
            _inside.reset(token)


@contextmanager
def _threads(tasks: Sequence[Callable[[], Any]], outcomes: dict[int, _Outcome], count: int) -> Iterator[Any]:
    """Start the helpers, and yield the numbers of the tasks that fall to the caller."""
    waiting = deque(range(1, len(tasks)))

    def tickets(*first: int) -> Iterator[int]:
        yield from first
        with suppress(IndexError):
            while True:
                yield waiting.popleft()

    def help_out() -> None:
        for ticket in tickets():
            outcomes[ticket] = _attempt(tasks[ticket])

    started = []
    try:
        with suppress(RuntimeError):  # the system allows no more threads
            for _ in range(count):
                (thread := threading.Thread(target=copy_context().run, args=[help_out])).start()
                started.append(thread)
        yield tickets(0)
    finally:
        waiting.clear()
        for thread in started:
            thread.join()


@contextmanager
def _processes(
    tasks: Sequence[Callable[[], Any]], outcomes: dict[int, _Outcome], count: int
) -> Iterator[Any]:
    """The same with copies of this process, which draw their tickets from one pipe."""
    source, sink = os.pipe()
    os.write(sink, b"".join(number.to_bytes(2) for number in range(1, len(tasks))))
    os.close(sink)

    def tickets(*first: int) -> Iterator[int]:
        yield from first
        while ticket := os.read(source, 2):
            yield int.from_bytes(ticket)

    children: dict[int, IO[bytes]] = {}
    with ExitStack() as files:
        files.callback(os.close, source)
        try:
            with suppress(OSError):  # no memory, or no more processes
                for _ in range(count):
                    file, parent = files.enter_context(tempfile.TemporaryFile()), os.getpid()
                    with library_warnings():  # of the thread that draws the bars, whose locks no task takes
                        child = os.fork()
                    if not child:
                        _serve(tasks, tickets(), file, parent)
                    children[child] = file
            yield tickets(0)
            while children and not any(outcome.error for outcome in outcomes.values()):
                child = next(iter(children))
                with suppress(ChildProcessError):  # where the program that started us ignores SIGCHLD
                    os.waitpid(child, 0)
                outcomes |= _received(children.pop(child))
        finally:
            for child in children:
                with suppress(ChildProcessError, ProcessLookupError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _serve(
    tasks: Sequence[Callable[[], Any]], tickets: Iterator[int], file: IO[bytes], parent: int
) -> NoReturn:
    """The whole life of a copy. A task that fails is left to the parent, which then has the true error."""
    try:
        for ticket in tickets:
            with warnings.catch_warnings(record=True) as caught:
                outcome = _attempt(tasks[ticket])
            if os.getppid() != parent:
                break
            if not outcome.error:
                others = [(str(one.message), one.category, one.filename, one.lineno) for one in caught]
                file.write(pickle.dumps((ticket, outcome, others), pickle.HIGHEST_PROTOCOL))
                file.flush()
    finally:
        os._exit(0)


def _received(file: IO[bytes]) -> dict[int, _Outcome]:
    file.seek(0)
    outcomes = {}
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            ticket, outcome, others = pickle.load(file)
            outcomes[ticket] = outcome
            for warning in others:
                warnings.warn_explicit(*warning)
    return outcomes
