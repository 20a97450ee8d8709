"""Reads numbers that are stored as text, as people type them."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospec.inputs.values.text import plain_text

_DASHES = {"", "-", "--", "–", "—", ".", "..", "...", "?", ":", "*", "**", "***"}
_SPREADSHEET_ERRORS = {"#n/a", "#na", "#div/0!", "#value!", "#null!", "#num!", "#ref!"}
BLANKS = (
    _DASHES | _SPREADSHEET_ERRORS | {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "(x)"}
)
_NUMBER_LIKE = re.compile(r"[-+\d.,eE()$€£¥\s'’]+")
_PLAIN = re.compile(r"-?[\d.,]+")
_WITH_POINT = re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WITH_COMMA = re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?")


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
    text = pd.Series(distinct, dtype="string[pyarrow]")
    # Most cells are whole numbers, or have a point that cannot mark thousands, and are converted all at once.
    simple = text.str.fullmatch(r"-?[0-9]+(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?").to_numpy(dtype=bool)
    read = np.zeros((len(text), 3))
    read[simple, 0] = text[simple].to_numpy(dtype=object).astype(float)
    read[simple, 1] = np.where(
        text[simple].str.contains(".", regex=False).to_numpy(bool), np.nan, read[simple, 0]
    )
    read[~simple] = np.reshape([_read_cell(cell) for cell in text[~simple].tolist()], (-1, 3))
    point, comma, blank = read[codes].T
    return {
        mark: Reading(values, np.isnan(values) & (blank == 0))
        for mark, values in zip(".,", (point, comma), strict=True)
    }


def _read_cell(text: str) -> tuple[float, float, bool]:
    """The number under each decimal mark, or NaN, and whether the cell is blank."""
    text = plain_text(text).replace("−", "-")
    if text.lower().removeprefix("-") in ("inf", "infinity"):
        return float(text), float(text), False
    if not _NUMBER_LIKE.fullmatch(text) or text.lower() in BLANKS:
        return math.nan, math.nan, text.lower() in BLANKS
    text = text if _PLAIN.fullmatch(text) else _undecorated(text)
    point = float(text.replace(",", "")) if _WITH_POINT.fullmatch(text) else math.nan
    comma = float(text.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(text) else math.nan
    return point, comma, False


def _undecorated(text: str) -> str:
    text = re.sub(r"^\((.*\d.*)\)$|^(.*\d)-$", r"-\1\2", text)  # an accountant's negatives
    text = re.sub(r"^([-+]?)[$€£¥]\s?|\s?[$€£¥]$", r"\1", text)
    grouped = re.fullmatch(r"[-+]?\d{1,3}(?:[\s'’]\d{3})+(?:[.,]\d*)?", text)
    return re.sub(r"[\s'’]", "", text) if grouped else text


def decimal_mark(readings: dict[str, Reading]) -> str | None:
    """The mark under which more cells are numbers, or None if the cells do not tell."""
    point, comma = readings["."].stray.sum(), readings[","].stray.sum()
    return None if point == comma else "." if point < comma else ","


def differing(readings: dict[str, Reading]) -> np.ndarray:
    """The cells, such as 1,234, that are another number under each mark."""
    point, comma = readings["."].values, readings[","].values
    return np.isfinite(point) & np.isfinite(comma) & (point != comma)
