"""The text, HTML, LaTeX and DataFrame forms of a table of fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from geospec.display.tables import number

Rows = list[tuple[str, list[str]]]

QUANTITIES = ("estimate", "se", "pvalue", "lower_quartile", "upper_quartile")
LEVELS = (0.05, 0.01, 0.001)
_CELL = "text-align:center;padding:0 0.7em;white-space:nowrap"
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", "²": r"\textsuperscript{2}"}
)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What ``gs.table`` returns."""

    _estimates: Mapping[str, pd.DataFrame]
    _measures: Mapping[str, Mapping[str, Any]]
    _terms: list[str]
    _notes: list[str]
    _stars: bool
    _quartiles: bool

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers: a column a fit, and rows by term (or measure) and quantity."""
        rows = {
            (term, quantity): [frame[quantity].get(term, np.nan) for frame in self._estimates.values()]
            for term in self._terms
            for quantity in QUANTITIES
        }
        rows |= {
            (name, "value"): values for name, values in self._measure_rows() if not isinstance(values[0], str)
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["term", "quantity"])
        return pd.DataFrame(list(rows.values()), index, list(self._estimates), dtype=float).dropna(how="all")

    def as_text(self) -> str:
        blocks = [[(label, list(map(_aligned, cells))) for label, cells in block] for block in self._blocks()]
        rows = [[label, *cells] for block in blocks for label, cells in block]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        rule, lines = "-" * (first + sum(widths) + 2 * len(widths)), []
        for block in blocks:
            for label, cells in block:
                lines.append("  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip())
            lines.append(rule)
        return "\n".join([*lines, *map(_one_line, self._notes)])

    def as_html(self) -> str:
        def row(label: str, cells: list[str], tag: str) -> str:
            inner = "".join(f'<{tag} style="{_CELL}">{escape(text)}</{tag}>' for text in cells)
            return f'<tr><th style="text-align:left">{escape(label)}</th>{inner}</tr>'

        def group(rows: Rows, tag: str, cell: str) -> str:
            inner = "".join(row(label, cells, cell) for label, cells in rows)
            return f'<{tag} style="border-bottom:1px solid">{inner}</{tag}>'

        head, *blocks = self._blocks()
        body = group(head, "thead", "th") + "".join(group(block, "tbody", "td") for block in blocks)
        notes = "<br>".join(map(escape, self._notes))
        # The classes keep a notebook from reading a name between dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table style="border-collapse:collapse">{body}'
            f"</table><p><small>{notes}</small></p></div>"
        )

    def as_latex(self) -> str:
        """A ``tabular`` that needs no package."""
        count = len(self._estimates)
        lines = [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\hline"]
        for block in self._blocks():
            lines += [" & ".join(map(_latex, [label, *cells])) + r" \\" for label, cells in block]
            lines.append(r"\hline")
        lines += [
            rf"\multicolumn{{{count + 1}}}{{l}}{{\footnotesize {_latex(_one_line(note))}}} \\"
            for note in self._notes
        ]
        return "\n".join([*lines, r"\end{tabular}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _blocks(self) -> list[Rows]:
        """The heading, the estimates and the measures, as text."""
        body: Rows = []
        for term in self._terms:
            above, below = zip(*(self._cells(frame, term) for frame in self._estimates.values()), strict=True)
            body += [(_one_line(term), list(above)), ("", list(below))]
        foot = [(_one_line(name), list(map(number, values))) for name, values in self._measure_rows()]
        return [[("", list(map(_one_line, self._estimates)))], body, foot]

    def _cells(self, frame: pd.DataFrame, term: str) -> tuple[str, str]:
        if term not in frame.index:
            return "", ""
        estimate, se, pvalue, lower, upper = frame.loc[term]
        above = number(estimate) + "*" * self._stars * sum(pvalue < level for level in LEVELS)
        if self._quartiles and np.isfinite(lower):
            return above, f"[{number(lower)}, {number(upper)}]"
        return above, f"({number(se)})" if np.isfinite(se) else ""

    def _measure_rows(self) -> list[tuple[str, list[Any]]]:
        names = dict.fromkeys(name for measures in self._measures.values() for name in measures)
        rows = [
            (name, [measures.get(name, np.nan) for measures in self._measures.values()]) for name in names
        ]
        return [(name, values) for name, values in rows if any(map(number, values))]


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _aligned(cell: str) -> str:
    """Pad a cell so that stars and closing brackets hang to the right of the digits."""
    return cell + " " * max(3 - len(cell) + len(cell.rstrip("*)]")), 0)


def _latex(text: str) -> str:
    # A leading [ or * would be read as an option of the line break before it.
    first = {"-": "$-$", "[": "{}[", "*": "{}*"}.get(text[:1], text[:1].translate(_LATEX))
    return first + text[1:].translate(_LATEX)
