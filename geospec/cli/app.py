"""The ``geospec`` command: shows progress and warnings, and turns a user's error into exit code 2."""

import functools
import importlib
import io
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Annotated, Any, TextIO

import typer

import geospec
from geospec import progress
from geospec.cli import options
from geospec.cli.process import dedicated
from geospec.cli.quoting import command_text
from geospec.cli.wording import CommandLine
from geospec.errors import GeospecError, GeospecWarning, addressing

COMMANDS = ("compare", "demo", "check", "fit", "diagnose", "search", "smooth", "simulate", "reproduce")
LONGEST_MESSAGE = 1500
_CONTROL = dict.fromkeys([*range(9), *range(11, 32), 127], "?")


def _with_flags(name: str, command: Callable[..., None]) -> Callable[..., None]:
    """The command, with messages that name its flags in place of Python's keywords."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        with addressing(CommandLine(typer.main.get_command(app).commands, name, given)):  # type: ignore[attr-defined]
            command(**given)

    return run


app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _name in COMMANDS:
    _module = importlib.import_module(f"geospec.cli.{_name}")
    app.command(_name, cls=getattr(_module, "Command", None))(_with_flags(_name, _module.command))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"geospec {geospec.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Spatial econometrics and local regression on your own map. Start with: geospec demo"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command in ``arguments``, or else be the whole process and run the one that started it."""
    if arguments is None:
        with dedicated(sys.argv[1:]):
            return main(sys.argv[1:])
    arguments = list(arguments)
    options.command_line.set(command_text(arguments))
    try:
        with _warnings_shown_once(), _progress_bars():
            app(arguments, prog_name="geospec")
    except GeospecError as error:
        _stop(_printable(str(error)))
    except MemoryError:
        _stop(
            "There is not enough memory for this job. Select fewer rows with --query, or use sparser weights."
        )


def _printable(message: str) -> str:
    """A message that quotes a file may hold control characters, or run on and so lose its middle."""
    text, half = message.translate(_CONTROL), LONGEST_MESSAGE // 2
    return text if len(text) <= LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def _stop(message: str) -> None:
    typer.echo(f"Error: {message}", err=True)
    raise SystemExit(2)


class _Remembering(io.TextIOBase):
    """Passes text on to a stream, and keeps it."""

    encoding = "utf-8"

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.parts: list[str] = []

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError("a text stream takes str")  # how typer tells text streams from binary ones
        self.parts.append(text)
        encoding = self.stream.encoding or "utf-8"
        self.stream.write(text.encode(encoding, "replace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        self.stream.flush()

    def isatty(self) -> bool:
        return self.stream.isatty()


@contextmanager
def _warnings_shown_once() -> Iterator[None]:
    """End with the warnings that the command's own output has not shown."""
    output = _Remembering(sys.stdout)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeospecWarning)
        try:
            with redirect_stdout(output):  # type: ignore[type-var]
                yield
        finally:
            shown = "".join("".join(output.parts).split())
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if "".join(message.split()) not in shown:
                    text = f"Warning: {_printable(message)}"
                    typer.echo(
                        textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False), err=True
                    )


@contextmanager
def _progress_bars() -> Iterator[None]:
    """On a terminal, a bar for each running step. The bars leave the screen when the outermost step ends."""
    if not sys.stderr.isatty():
        yield
        return
    from rich import progress as rich
    from rich.console import Console

    running: list[Any] = []

    @contextmanager
    def reporter(description: str, total: float | None) -> Iterator[progress.Advance]:
        outermost = not running
        if outermost:
            columns = (
                rich.SpinnerColumn(),
                rich.TextColumn("{task.description}", markup=False),
                rich.BarColumn(),
            )
            console = Console(stderr=True)
            running.append(
                rich.Progress(
                    *columns, rich.TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
                )
            )
            running[0].start()
        bars = running[0]
        task = bars.add_task(description, total=total)
        try:
            yield lambda amount: bars.advance(task, amount)
        finally:
            bars.remove_task(task)
            if outermost:
                running.pop().stop()

    with progress.reporting(reporter):
        yield
