"""Summaries that print as text on a terminal and as tables in a notebook."""

import numbers
import textwrap
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from decimal import Decimal
from html import escape

import numpy as np
import pandas as pd

from geospec.numerics.error_state import shield_members

WIDTH = 100
_pandas_options = threading.RLock()  # pandas sets and restores options of the whole process as it writes


def number(value: object) -> str:
    """Write a cell: four decimals, fewer for large values, and four significant digits for small ones.

    >>> [number(value) for value in (0.51324, 1313, 130_012.5, 2.5e9, 0.00043219, 2.5e-7, float("nan"))]
    ['0.5132', '1,313', '130,012.50', '2,500,000,000', '0.0004322', '2.500e-07', '']
    """
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    real = float(value)
    if np.isnan(real):
        return ""
    if real == 0 or 1e-3 <= abs(real) < 1e4:
        return f"{real:.4f}"
    if 1e4 <= abs(real) < 1e15:
        return f"{real:,.{2 if abs(real) < 1e6 else 0}f}"
    return in_words(real) if 1e-6 <= abs(real) < 1 else f"{real:.3e}"


def in_words(value: float, digits: int = 4) -> str:
    """Write a number for a sentence or a legend: ``digits`` significant digits, and no exponent if possible.

    >>> [in_words(value) for value in (5549.2, 130_012.0, 0.85412, 0.0000123, 1.2e9, -0.5, 0.0)]
    ['5,549', '130,000', '0.8541', '0.0000123', '1.2 billion', '-0.5', '0']
    """
    rounded = float(f"{value:.{digits}g}") + 0.0
    if rounded and not 1e-9 <= abs(rounded) < 1e15:
        return f"{rounded:.{digits}g}"
    for power, name in ((12, "trillion"), (9, "billion"), (6, "million")):
        if abs(rounded) >= 10**power:
            return f"{in_words(rounded / 10**power, digits)} {name}"
    return f"{Decimal(repr(rounded)).normalize():,f}"


def cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with every cell written as text."""
    text = frame.astype(object).map(number)
    for position, (name, column) in enumerate(frame.items()):
        if name == "pvalue" and column.dtype == float:
            text.isetitem(position, ["<0.0001" if p < 1e-4 else "" if p != p else f"{p:.4f}" for p in column])
        elif name in ("df", "df_resid"):
            text.isetitem(position, text.iloc[:, position].map(lambda cell: cell.removesuffix(".0000")))
    return text


def text_table(frame: pd.DataFrame) -> str:
    with _pandas_options, pd.option_context("display.max_colwidth", None):
        return cells(frame).to_string(index_names=False, justify="right")


def html_table(frame: pd.DataFrame) -> str:
    with _pandas_options, pd.option_context("display.max_colwidth", None):
        return cells(frame).to_html(escape=True, border=0, index_names=False)


class Summary(str):
    """The text of a summary. A notebook shows it as tables."""

    _tests: frozenset[object]
    _html: str
    _html_without_warnings: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return self._html


def html_without_warnings(summary: Summary) -> str:
    """For a page that lists the warnings elsewhere."""
    return summary._html_without_warnings


class Summarized(ABC):
    """A result that displays as its summary."""

    def __init_subclass__(cls) -> None:
        shield_members(cls)

    def __getstate__(self) -> dict[str, object]:
        return vars(self).copy()  # another thread may be adding a cached member

    @abstractmethod
    def summary(self) -> Summary:
        """The figures, how they were made, and every warning."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def summarize(
    title: str,
    facts: Mapping[str, object] | None = None,
    tables: Mapping[str, pd.DataFrame] | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    lead: Mapping[str, Sequence[str]] | None = None,
) -> Summary:
    """Lay out headed sentences (``lead``), labelled facts, captioned tables, notes and warnings."""
    text, html = [f"{title}\n{'=' * min(len(title), WIDTH)}"], [f"<h4>{escape(title)}</h4>"]
    for heading, sentences in (lead or {}).items():
        items = (
            textwrap.fill(f"- {sentence}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for sentence in sentences
        )
        text.append("\n".join([heading, *items]))
        html.append(f"<h5>{escape(heading)}</h5>" + "".join(f"<p>{escape(one)}</p>" for one in sentences))
    if facts:
        pad = max(map(len, facts))
        text.append("\n".join(f"{label:<{pad}}  {number(value)}" for label, value in facts.items()))
        rows = (f"<tr><th>{escape(k)}</th><td>{escape(number(v))}</td></tr>" for k, v in facts.items())
        html.append(f"<table>{''.join(rows)}</table>")
    for caption, frame in (tables or {}).items():
        text.append(f"{caption}\n{text_table(frame)}".lstrip("\n"))
        html.append((f"<h5>{escape(caption)}</h5>" if caption else "") + html_table(frame))
    paragraphs = [*notes, *(f"Warning: {message}" for message in warnings)]
    if paragraphs:
        text.append(
            "\n".join(
                textwrap.fill(paragraph, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
                for paragraph in paragraphs
            )
        )
        html.extend(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs)
    summary = Summary("\n\n".join(text))
    tests = [frame for frame in (tables or {}).values() if frame.index.name == "test"]
    summary._tests = frozenset(name for frame in tests for name in frame.index)
    summary._html = f"<div>{''.join(html)}</div>"
    summary._html_without_warnings = f"<div>{''.join(html[: len(html) - len(warnings)])}</div>"
    return summary


def with_tests(summary: Summary, tests: pd.DataFrame) -> str:
    """The text of a summary, and then those tests that it does not show itself."""
    rest = tests[~tests.index.isin(summary._tests)]
    return f"{summary}\n\nTests\n{text_table(rest)}" if len(rest) else str(summary)
