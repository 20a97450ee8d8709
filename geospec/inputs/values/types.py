"""Gives the text columns of a table their types, and blanks the cells that mean missing."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geospec.errors import call, warn
from geospec.inputs.values.annotations import Form
from geospec.inputs.values.numbers import (
    BLANKS,
    decimal_mark,
    differing,
    form_notes,
    likely_mark,
    read_numbers,
)
from geospec.inputs.values.text import as_text


def typed(
    table: pd.DataFrame, decimal: str | None, notes: list[str], comma_likely: bool = False
) -> pd.DataFrame:
    """Give each text column its type. One in doubt stays text, to be refused if a model uses it."""
    columns = {
        at: table.iloc[:, at]
        for at, dtype in enumerate(table.dtypes)
        if dtype.name in ("object", "str", "string")
    }
    texts = {
        at: column.where([isinstance(cell, str) for cell in column.tolist()])
        for at, column in columns.items()
    }
    readings = {at: read_numbers(text) for at, text in texts.items()}
    own = {at: decimal_mark(reading) for at, reading in readings.items()}
    marks = {mark for at, mark in own.items() if mark and not readings[at][mark].stray.any()}
    marks = marks or {mark for reading in readings.values() if (mark := likely_mark(reading))}
    common = decimal or (marks.pop() if len(marks) == 1 else None)
    table, converted = table.copy(), {}
    for at, column in columns.items():
        mark, doubt = decimal or own[at] or common, differing(readings[at])
        reading, cells = readings[at][mark or "."], texts[at].dropna().astype(str).str.strip()
        others = column.where(texts[at].isna()).infer_objects()
        unsure = mark is None and doubt.any() and "," in column[doubt].iloc[0]
        code = cells.str.fullmatch(r"0\d+|\d{16,}").any()
        # A spreadsheet stores 23.6% as 0.236, so its numbers and typed percentages are on different scales.
        mixed = others.notna().any() and (not _all_numbers(others) or Form.PERCENT in reading.forms)
        if reading.stray.any() or unsure or code or mixed:
            table.isetitem(at, _kept_as_text(column, cells))
            continue
        if mark is None and comma_likely and doubt.any():
            note = (
                f"Read {column[doubt].iloc[0]!r} in {table.columns[at]!r} with a decimal point. If the "
                f"point marks thousands, set {call('read', decimal=',')}."
            )
            notes.append(warn(note, "ambiguous-decimal", column=table.columns[at]))
        values = np.where(others.notna(), others.to_numpy(dtype=float, na_value=np.nan), reading.values)
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and np.abs(values).max() < 2**53
        table.isetitem(at, values.astype(np.int64) if whole else values)
        converted[str(table.columns[at])] = reading
    notes.extend(map(warn, form_notes(converted)))
    return table


def _all_numbers(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) in (
        "floating",
        "integer",
        "mixed-integer-float",
        "boolean",
    )


def _kept_as_text(column: pd.Series, cells: pd.Series) -> pd.Series:
    words = cells.str.lower()
    truth = words.isin(["true", "false"])
    if truth.any() and (truth | words.isin(BLANKS)).all() and len(cells) == column.notna().sum():
        return (words == "true").where(truth).astype("boolean").reindex(column.index)
    return column.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell).infer_objects()


def with_missing(data: pd.DataFrame, na: object, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    """Blank the cells that mean missing, and read text as numbers once the user has settled its doubts."""
    if na is None and decimal is None:
        return data
    codes = [] if na is None else list(na) if isinstance(na, Iterable) and not isinstance(na, str) else [na]
    words = [str(code).strip() for code in codes]
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").dropna().to_numpy(dtype=float)
    for at, dtype in enumerate(data.dtypes):
        column = data.iloc[:, at]
        if dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            precision = 1e-6 if getattr(dtype, "itemsize", 8) == 4 and dtype.kind == "f" else 0
            coded = np.isclose(
                values[:, None], numbers, rtol=np.where(abs(numbers) > 1e38, 1e-6, precision), atol=0
            ).any(axis=1)
        elif dtype.kind == "O" and dtype.name != "geometry":
            text = as_text(column).str.strip()
            coded = (
                (text.isin(words) & column.notna())
                | pd.to_numeric(text.str.replace(",", "."), errors="coerce").isin(numbers)
            ).to_numpy()
        else:
            continue
        if coded.any():
            data.isetitem(at, column.mask(coded))
    return typed(data, decimal, notes)
