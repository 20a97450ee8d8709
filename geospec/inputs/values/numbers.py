"""Reads numbers that are stored as text, as people type them."""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospec.errors import Message, listing
from geospec.inputs.values.annotations import Form, implied_mark, split_annotation
from geospec.inputs.values.text import as_text, plain_text

_DASHES = {"", "-", "--", "–", "—", ".", "..", "...", "?", ":", "*", "**", "***"}
_SPREADSHEET_ERRORS = {"#n/a", "#na", "#div/0!", "#value!", "#null!", "#num!", "#ref!"}
BLANKS = (
    _DASHES | _SPREADSHEET_ERRORS | {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "missing", "(x)"}
)
_NUMBER_LIKE = re.compile(r"[-+\d.,eE()\s'’]+")
_PLAIN = re.compile(r"-?[\d.,]+")
_WITH_POINT = re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WITH_COMMA = re.compile(r"[-+]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Reading:
    """Text read with one decimal mark. ``stray`` marks the cells that are neither numbers nor blank.

    ``forms`` has an example, with its value, of each form that was met. ``implied`` says that these forms go
    with this mark.
    """

    values: np.ndarray
    stray: np.ndarray
    forms: dict[Form, tuple[str, float]]
    implied: bool

    @property
    def share(self) -> float:
        """The share of filled cells that are numbers."""
        count = int(np.isfinite(self.values).sum())
        return count / max(count + int(self.stray.sum()), 1)


def read_numbers(cells: pd.Series) -> dict[str, Reading]:
    """Read a column with a decimal point and with a decimal comma."""
    codes, distinct = pd.factorize(as_text(cells))
    text = pd.Series(distinct, dtype="string[pyarrow]")
    # Most cells are whole numbers, or have a point that cannot mark thousands, and are converted all at once.
    simple = text.str.fullmatch(r"-?[0-9]+(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?").to_numpy(dtype=bool)
    read = np.zeros((len(text), 3))
    read[simple, 0] = text[simple].to_numpy(dtype=object).astype(float)
    read[simple, 1] = np.where(
        text[simple].str.contains(".", regex=False).to_numpy(bool), np.nan, read[simple, 0]
    )
    written = np.array([plain_text(cell).replace("−", "-") for cell in text[~simple].tolist()], dtype=object)
    parts = np.array([split_annotation(cell) for cell in written], dtype=object).reshape(-1, 3)
    read[~simple] = np.reshape([_read_cell(number) for number in parts[:, 0]], (-1, 3))
    forms, signs = np.full((2, len(text)), None)
    forms[~simple], signs[~simple] = parts[:, 1:].T
    implied = {implied_mark(cell) for cell in written[pd.notna(parts[:, 1])]}
    readings = {}
    for mark, values in zip(".,", read.T[:2], strict=True):
        stray = np.isnan(values) & (read[:, 2] == 0)
        own = forms.copy()
        if pd.notna(forms).any():
            stray |= _settle_forms(values, stray, own, signs, np.asarray(distinct, dtype=object))
            values[stray] = np.nan
        met = np.flatnonzero(pd.notna(own) & ~stray)[::-1]
        examples = {own[at]: (str(distinct[at]).strip(), float(values[at])) for at in met}
        readings[mark] = Reading(values[codes], stray[codes], examples, mark in implied)
    return readings


def _settle_forms(
    values: np.ndarray, stray: np.ndarray, forms: np.ndarray, signs: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Judge the annotated cells by the rest of their column, and return those that remain in doubt."""
    numbers = np.isfinite(values)
    percent, money, top, bottom, flagged, withheld = (
        forms == form
        for form in (Form.PERCENT, Form.MONEY, Form.AT_LEAST, Form.AT_MOST, Form.FLAGGED, Form.WITHHELD)
    )
    few, others = numbers.sum() <= 10, values[numbers & ~bottom]
    # The Census Bureau's 2,500- is the column's floor. Any other trailing minus is an accountant's sign.
    if bottom.any() and not (bottom.sum() == 1 and others.size and values[bottom][0] <= others.min()):
        values[bottom], forms[bottom] = -values[bottom], None
    doubt = np.zeros(len(values), dtype=bool)
    if percent.any():  # beside 23.6%, the number 0.4 may be a share or points
        bare = numbers & ~percent & (forms != Form.MARGIN) & (values != 0)
        doubt |= bare if bare.sum() <= percent.sum() else percent
    if money.any():
        doubt |= money & (signs != Counter(signs[money]).most_common(1)[0][0])
    if few and (values[numbers] % 1 == 0).all():  # 1, 2 and 3+ are classes
        doubt |= top & (values < 100)
        if flagged[numbers].all() and len(set(signs[flagged])) > 1:  # and so are 1 b and 1 c
            doubt |= flagged & (values < 100)
    if not numbers.any():
        doubt |= withheld & (cells == "N")
    if stray.any() and few:  # and so is 65+ beside 18-64
        doubt |= top | (flagged & flagged[numbers].all()) | (withheld & (cells == "N"))
    return doubt


def form_notes(readings: dict[str, Reading]) -> list[Message]:
    """Say how annotated cells were read, once a form. ``readings`` are by the name of their column."""
    notes = []
    for form in Form:
        if names := [name for name, reading in readings.items() if form in reading.forms]:
            cell, value = readings[names[0]].forms[form]
            example = repr(cell) if form is Form.WITHHELD else f"{cell!r} is {value:.12g}"
            note = f"Read {form.value} in {listing(names, 4)} ({example})."
            notes.append(Message(note, "annotated-numbers", form=form.name.lower(), columns=names))
    return notes


def _read_cell(text: str) -> tuple[float, float, bool]:
    """The number under each decimal mark, or NaN, and whether the cell is blank."""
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
    grouped = re.fullmatch(r"[-+]?\d{1,3}(?:[\s'’]\d{3})+(?:[.,]\d*)?", text)
    return re.sub(r"[\s'’]", "", text) if grouped else text


def decimal_mark(readings: dict[str, Reading]) -> str | None:
    """The mark under which more cells are numbers, or None if the cells do not tell."""
    point, comma = readings["."].stray.sum(), readings[","].stray.sum()
    return None if point == comma else "." if point < comma else ","


def likely_mark(readings: dict[str, Reading]) -> str | None:
    """The mark that goes with the way in which the cells are written, if one does."""
    return next((mark for mark, reading in readings.items() if reading.implied), None)


def differing(readings: dict[str, Reading]) -> np.ndarray:
    """The cells, such as 1,234, that are another number under each mark."""
    point, comma = readings["."].values, readings[","].values
    return np.isfinite(point) & np.isfinite(comma) & (point != comma)
