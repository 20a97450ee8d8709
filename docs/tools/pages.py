"""Run the code on a page of the manual, and compare what it prints and draws with what the page shows.

The Python blocks of a page run in order, in one namespace and in the current folder. A ``text`` block right
after a block of code is its output, and an image right after those is its figure. A shell block runs only if
it has an output or a figure. An output that ends in a line of three dots keeps its number of paragraphs.
"""

import io
import re
import shlex
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from docs.tools import figures
from geospec.cli.app import main

_BODY = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>{_BODY})```\n(?:-->\n)?"
    rf"(?:\n```text\n(?P<output>{_BODY})```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.MULTILINE,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_CUT = "\n\n...\n"


@dataclass(frozen=True)
class Example:
    """A block of code, and what it gave just now. ``match`` has what the page shows."""

    page: Path
    match: re.Match[str]
    output: str
    picture: figures.Picture | None

    @property
    def image(self) -> Path:
        return self.page.parent / self.match["image"]

    @property
    def stale_output(self) -> bool:
        return self.match["output"] is not None and not alike(self.match["output"], self.output)

    @property
    def stale_image(self) -> bool:
        return bool(self.picture and not alike(figures.stored_outline(self.image), self.picture.outline))

    def complaints(self) -> list[str]:
        line = self.match.string.count("\n", 0, self.match.start()) + 1
        found = {f"prints\n{self.output}": self.stale_output, "draws another figure": self.stale_image}
        return [f"{self.page.name}, line {line}: the code now {text}" for text in found if found[text]]


def has_code(page: Path) -> bool:
    return any(map(_runs, _EXAMPLE.finditer(page.read_text(encoding="utf-8"))))


def run(page: Path) -> Iterator[Example]:
    scope: dict[str, Any] = {}
    for match in filter(_runs, _EXAMPLE.finditer(page.read_text(encoding="utf-8"))):
        plt.close("all")
        printed = io.StringIO()
        with redirect_stdout(printed), pd.option_context("display.width", 100, "display.max_columns", None):
            if match["language"] == "python":
                exec(compile(match["code"], page.name, "exec"), scope)
            else:
                _command(match["code"])
        picture = figures.latest(match["code"]) if match["image"] else None
        yield Example(page, match, _as_shown(printed.getvalue(), match["output"] or ""), picture)


def alike(shown: str, found: str) -> bool:
    """The same words, and numbers within 1% or a step of their last digit, as on another machine.

    >>> alike("rho  0.50, p 0.03", "rho 0.51, p 0.03"), alike("rho 0.50", "rho 0.53"), alike("a 1", "b 1")
    (True, False, False)
    """
    old, new = (_NUMBER.split(" ".join(text.split())) for text in (shown, found))
    return old[::2] == new[::2] and all(map(_near, old[1::2], new[1::2]))


def _near(shown: str, found: str) -> bool:
    decimals = len(shown.partition(".")[2])
    step = 1.01 * 10.0**-decimals if decimals else 0.0
    return abs(float(shown) - float(found)) <= max(step, 0.01 * abs(float(shown)) * bool(decimals), 1e-8)


def _runs(match: re.Match[str]) -> bool:
    return match["language"] == "python" or match["output"] is not None or match["image"] is not None


def _command(line: str) -> None:
    try:
        main(shlex.split(line)[1:])
    except SystemExit as stopped:
        if stopped.code:
            raise RuntimeError(f"{line.strip()} ended with code {stopped.code}") from None


def _as_shown(printed: str, shown: str) -> str:
    text = "\n".join(line.rstrip() for line in printed.strip("\n").splitlines())
    if shown.endswith(_CUT):
        return "\n\n".join(text.split("\n\n")[: shown.count("\n\n")]) + _CUT
    return text + "\n"
