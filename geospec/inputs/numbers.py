"""Reads numbers that are stored as text, as people type them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_DASHES = {"", "-", "--", "–", "—", ".", "..", "...", "?", ":", "*", "**", "***"}
_SPREADSHEET_ERRORS = {"#n/a", "#na", "#div/0!", "#value!", "#null!", "#num!", "#ref!"}
BLANKS = (
    _DASHES | _SPREADSHEET_ERRORS | {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "(x)"}
)
_GROUPING = "[ \u00a0\u202f\u2009'’]"
_SHAPES = {
    ".": r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?",
    ",": r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?",
}


@dataclass(frozen=True)
class Reading:
    """Text read with one decimal mark. ``stray`` marks the cells that are neither numbers nor blank."""

    values: np.ndarray
    stray: np.ndarray

    @property
    def share(self) -> float:
        """The share of filled cells that are numbers."""
        count = int(np.isfinite(self.values).sum())
        return count / max(count + int(self.stray.sum()), 1)


def read_numbers(cells: pd.Series) -> dict[str, Reading]:
    """Read a column with a decimal point and with a decimal comma."""
    codes, distinct = pd.factorize(cells.astype(object).where(cells.notna(), "").astype(str))
    text = pd.Series(distinct, dtype=str).str.strip().str.replace("−", "-")
    blank = text.str.lower().isin(BLANKS).to_numpy()
    text = text.str.replace(r"^\(([^()]*\d[^()]*)\)$", r"-\1", regex=True)  # an accountant's negative
    text = text.str.replace(r"^([-+]?)[$€£¥]\s?|\s?[$€£¥]$", r"\1", regex=True)
    grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}(?:{_GROUPING}\d{{3}})+(?:[.,]\d*)?")
    text = text.where(~grouped, text.str.replace(_GROUPING, "", regex=True))
    readings = {}
    for mark, thousands in ((".", ","), (",", ".")):
        fits = text.str.fullmatch(_SHAPES[mark]).to_numpy(dtype=bool) & text.map(str.isascii).to_numpy(
            dtype=bool
        )
        values = np.full(len(text), np.nan)
        values[fits] = (
            text[fits].str.replace(thousands, "").str.replace(mark, ".").to_numpy(dtype=object).astype(float)
        )
        readings[mark] = Reading(values[codes], (~fits & ~blank)[codes])
    return readings


def decimal_mark(readings: dict[str, Reading]) -> str | None:
    """The mark under which more cells are numbers, or None if the cells do not tell."""
    point, comma = readings["."].stray.sum(), readings[","].stray.sum()
    return None if point == comma else "." if point < comma else ","


def differing(readings: dict[str, Reading]) -> np.ndarray:
    """The cells, such as 1,234, that are another number under each mark."""
    point, comma = readings["."].values, readings[","].values
    return np.isfinite(point) & np.isfinite(comma) & (point != comma)
