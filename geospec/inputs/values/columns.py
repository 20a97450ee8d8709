"""Turns a frame's column into what a formula works on: floats, or labels."""

import numpy as np
import pandas as pd
from pandas.api import types

from geospec.errors import GeospecError, Message, call, counted, listing, suggestion, warn
from geospec.inputs.values.numbers import decimal_mark, differing, form_notes, likely_mark, read_numbers
from geospec.inputs.values.text import as_text, plain_text

# The US Census Bureau's annotation values, and the codes that GIS tools and surveys use for "no data".
NO_DATA_CODES = (
    *(-111111111 * digit for digit in (2, 3, 5, 6, 8, 9)),
    -999,
    -1000,
    -9999,
    -99999,
    -999999,
    -9999999,
)


def find_column(data: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    found = [at for at, column in enumerate(data.columns) if str(column) == name]
    found = found or [
        at for at, column in enumerate(data.columns) if plain_text(str(column)) == plain_text(name)
    ]
    if len(found) == 1:
        return data.iloc[:, found[0]]
    if found:
        message = f"{len(found)} columns of {where} are named {name!r}. Rename or drop all but one."
        raise GeospecError(message, "same-name", column=name)
    spaced = [str(column) for column in data.columns if name in str(column).replace("-", " ").split()]
    hint = f" {how_to_quote(spaced[0])}" if spaced else ""
    raise GeospecError(
        f"There is no column {name!r} in {where}.{suggestion(name, data.columns)}{hint} "
        f"The columns are {listing(data.columns, 30)}."
    ).coded("no-column", column=name)


def key_column(data: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    """A column, or a level of the index."""
    if name in data.index.names and name not in data.columns:
        return pd.Series(data.index.get_level_values(name), index=data.index)
    return find_column(data, name, where)


def how_to_quote(name: str = "median income") -> str:
    """Inside double quotes a shell would run what stands in back-quotes, so Q() is named first."""
    return f"Write a name with spaces or signs as Q({name!r}), or in back-quotes."


def near_name(data: pd.DataFrame, name: object) -> str:
    """The name of the one column that differs from ``name`` at most in letter case, else ``name``."""
    alike = [str(column) for column in data.columns if str(column).casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else str(name)


def as_labels(column: pd.Series) -> pd.Series:
    """Category labels: text trimmed, blanks missing, and whole numbers without a decimal point."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = column.astype(object).where(column.notna(), None)
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("floating", "mixed-integer-float") and (values.dropna().astype(float) % 1 == 0).all():
        return pd.Series([None if v is None else int(v) for v in values], index=column.index, dtype=object)
    if kind in ("string", "mixed", "mixed-integer", "bytes"):
        text = [None if value is None else plain_text(str(value)) or None for value in values]
        return pd.Series(text, index=column.index, dtype=object)
    return values


def combined_labels(*columns: pd.Series) -> pd.Series:
    """A label for each combination of values, which is missing if one of them is.

    >>> combined_labels(pd.Series(["a", "b", None]), pd.Series([1.0, 2.0, 3.0])).tolist()
    ['a:1', 'b:2', None]
    """
    labels, known = None, np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        codes, levels = pd.factorize(as_labels(pd.Series(column)))
        # A label that holds a colon is quoted, so that no two combinations look alike.
        texts = [repr(text) if ":" in text or "'" in text else text for text in map(str, levels)]
        own = np.array([*texts, ""], dtype=object)[codes]
        labels, known = own if labels is None else labels + ":" + own, known & (codes >= 0)
    return pd.Series(np.where(known, labels, None), dtype=object)  # type: ignore[call-overload]


def as_values(column: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """Floats if the column holds numbers in any form, else labels. Warnings are added to ``notes``."""
    if column.dtype.name == "geometry":
        message = f"{name!r} is the geometry. Use area(), distance_to(lon, lat) or angle_to(lon, lat)."
        raise GeospecError(message, "geometry-as-term", column=name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith(("date", "time", "period", "complex")):
        raise GeospecError(
            f"{name!r} holds {kind} values, not plain numbers. Make a numeric column of it first, or use "
            f"C({name}) for a dummy for each value."
        ).coded("not-numeric", column=name)
    if kind in ("floating", "integer", "boolean", "decimal", "mixed-integer-float", "empty"):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif (values := _from_text(column, name, notes)) is None:
        return as_labels(column)
    notes.extend(map(warn, no_data_notes(values, name)))
    return pd.Series(values, index=column.index)


def has_leading_zeros(column: pd.Series) -> bool:
    """Whether the column is text with values such as 01001, which are codes more likely than numbers."""
    return column.dtype.kind == "O" and bool(as_text(column).str.fullmatch(r"0\d+").any())


def no_data_notes(values: np.ndarray, name: str) -> list[str]:
    """A warning if the lowest values are a well-known code for "no data" and stand apart from the rest."""
    coded = np.isin(values, NO_DATA_CODES) | (values < -1e38) & np.isfinite(values)
    if not coded.any() or (values[~coded] < 0.9 * values[coded].max()).any():
        return []
    codes = [int(code) if abs(code) < 1e15 else float(code) for code in np.unique(values[coded])]
    note = (
        f"{name!r} holds {listing(codes)} in {counted(int(coded.sum()), 'row')}, which usually means no "
        f"data, but is taken as a number. To mark it missing use {call('read', na=codes)}."
    )
    return [Message(note, "no-data-code", column=name, values=codes)]


def _from_text(column: pd.Series, name: str, notes: list[str]) -> np.ndarray | None:
    readings = read_numbers(column)
    mark = decimal_mark(readings) or likely_mark(readings)
    reading, cells = readings[mark or "."], as_text(column).to_numpy()
    if reading.stray.any():
        # Judged by distinct values too, so that a word that fills most cells cannot hide a numeric column.
        numeric = len(np.unique(reading.values[np.isfinite(reading.values)]))
        strays = pd.unique(cells[reading.stray])
        if reading.share < 0.5 and numeric <= max(10, len(strays)) and not _have_units(strays):
            return None
        raise GeospecError(
            f"{name!r} looks numeric, but holds text in {counted(int(reading.stray.sum()), 'row')}: "
            f"{listing(strays, 5)} (rows {listing(column.index[reading.stray], 5)}). Correct these, mark "
            f"them missing with {call('read', na=...)}, or write C({name}) if the values are categories."
        ).coded("stray-text", column=name, rows=int(reading.stray.sum()))
    if mark is None and (doubt := differing(readings)).any() and "," in str(cells[doubt][0]):
        raise GeospecError(
            f"{name!r} holds {cells[doubt][0]!r}, where the comma may mark decimals or thousands. Say which "
            f"with {call('read', decimal=',')} or {call('read', decimal='.')}."
        ).coded("ambiguous-decimal", column=name)
    if has_leading_zeros(column):
        note = f"{name!r} has leading zeros like a code, but is used as a number. C({name}) makes dummies."
        notes.append(warn(note, "leading-zeros"))
    notes.extend(map(warn, form_notes({name: reading})))
    return reading.values


def _have_units(strays: np.ndarray) -> bool:
    """Many distinct values such as "<12.5" or "80 m2"."""
    return (
        len(strays) > 10
        and pd.Series(strays).str.fullmatch(r"[-+<>~]?\s?[\d.,]+\s?(%|\D{1,5}2?)?").mean() > 0.9
    )
