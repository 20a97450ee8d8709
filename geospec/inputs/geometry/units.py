"""Units of length."""

import math
import numbers
import re
from typing import TypeVar

import pandas as pd

from geospec.errors import GeospecError, check_choice

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "cm": 1e-5, "mm": 1e-6, "mi": 1.609344, "ft": 0.0003048}
_SPELLINGS = {
    "km": "kilometre kilometres kilometer kilometers",
    "m": "metre metres meter meters",
    "mi": "mile miles",
    "ft": "foot feet",
}
_SHORT = {spelling: short for short, spellings in _SPELLINGS.items() for spelling in spellings.split()}


class Kilometres(float):
    """A length that a result reports. It is a number of km, and is read as km when it is passed back.

    Arithmetic gives a bare number, since a factor of 1000 may be a change of unit.
    """


Given = TypeVar("Given")
Table = TypeVar("Table", pd.Series, pd.DataFrame)


def note_kilometres(table: Table, lengths: pd.Series) -> Table:
    """Record on a reported table which of its numbers are km, since a column of floats holds no unit."""
    table = table.copy()  # pandas 2 would hand out a column that it cached before this note.
    table.attrs["kilometres"] = frozenset(lengths.tolist())
    return table


def with_units(given: Given) -> Given:
    """A Series of reported lengths with each as ``Kilometres`` again. Anything else is left as it is."""
    if not (isinstance(given, pd.Series) and (known := given.attrs.get("kilometres"))):
        return given
    return pd.Series([Kilometres(one) if one in known else one for one in given], given.index, object)


def km_per(unit: object) -> float:
    name = _SHORT.get(unit.lower(), unit.lower()) if isinstance(unit, str) else unit
    return KM_PER_UNIT[check_choice("unit", name, KM_PER_UNIT)]


def parse_length(length: object) -> tuple[float, float | None]:
    """Split a length into its amount and the kilometres in its unit, which is None for a bare number.

    >>> parse_length("500 m"), parse_length(2)
    ((500.0, 0.001), (2.0, None))
    """
    amount, unit = math.nan, ""
    if isinstance(length, numbers.Real) and not isinstance(length, bool):
        amount, unit = float(length), "km" if isinstance(length, Kilometres) else ""
    elif isinstance(length, str):
        length = (
            re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", length)
            if re.match(r"\s*[1-9]\d{0,2},", length)
            else length
        )
        match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]*)\s*", length)
        if match:
            amount, unit = float(match[1]), match[2].removesuffix("units")
    if not 0 < amount < math.inf:
        message = f"{length!r} is not a distance. Give a positive length, such as '2km' or '500m'."
        raise GeospecError(message, "bad-distance", value=length)
    return amount, km_per(unit) if unit else None
