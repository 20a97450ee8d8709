"""Units of length."""

import math
import numbers
import re

from geospec.errors import GeospecError, check_choice

KM_PER_UNIT = {"km": 1.0, "m": 0.001, "cm": 1e-5, "mm": 1e-6, "mi": 1.609344, "ft": 0.0003048}
_SPELLINGS = {
    "km": "kilometre kilometres kilometer kilometers",
    "m": "metre metres meter meters",
    "mi": "mile miles",
    "ft": "foot feet",
}
_SHORT = {spelling: short for short, spellings in _SPELLINGS.items() for spelling in spellings.split()}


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
        amount = float(length)
    elif isinstance(length, str):
        match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]*)\s*", length)
        if match:
            amount, unit = float(match[1]), match[2]
    if not 0 < amount < math.inf:
        raise GeospecError(f"{length!r} is not a distance. Give a positive length, such as '2km' or '500m'.")
    return amount, km_per(unit) if unit else None
