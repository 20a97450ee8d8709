"""Identifiers that are the same although one is text and the other a number."""

import numpy as np
import pandas as pd

_WRAPPED_CODES = (
    (r"^\d{3}[0-9A-Z]{2,4}US(\w+)$", r"\1"),  # the Census Bureau's GEO_ID, which begins with a summary level
    (r"^G(\d\d)0(\d{3})0(\d{6,10}|\d{5}|)$", r"\1\2\3"),  # NHGIS pads the state and the county with a zero
    (r"^G(\d\d)0(\d{5}|)$", r"\1\2"),  # its places and states
    (r"^G(\d{5})$", r"\1"),  # its ZIP code areas
    (r"^(\w+) ?:.+$", r"\1"),  # SDMX's code:label
    (r"^(?:=\"|')(\w+)[\"']?$", r"\1"),  # guards that keep leading zeros in a spreadsheet
)


def normal_keys(values: pd.Series | pd.Index) -> pd.Index:
    """Text in which 01001, 1001 and 1001.0 agree. Missing and blank keys are missing.

    >>> list(normal_keys(pd.Index(["01001", 1001, 1001.0, " 8049.10", "A-07"])))
    ['1001', '1001', '1001', '8049.1', 'A-07']
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        return pd.Index(values.astype(str), dtype=object)
    series = pd.Series(values.to_flat_index() if isinstance(values, pd.Index) else values, dtype=object)
    text = series.map(lambda key: f"{key:.0f}" if isinstance(key, float) and key.is_integer() else str(key))
    text = text.astype(str).str.strip()
    number = text.str.fullmatch(r"\d+(\.\d*)?")
    short = text.str.replace(r"^0+(\d)", r"\1", regex=True).str.replace(r"(\.\d*?)0*$", r"\1", regex=True)
    return pd.Index(
        short.str.rstrip(".").where(number, text).where(series.notna() & (text != "")), dtype=object
    )


def bare_codes(values: pd.Series) -> pd.Series:
    """The codes of places, without what agencies and spreadsheets wrap around them.

    >>> list(bare_codes(pd.Series(["0500000US17031", "G1700310010100", "AT11:Burgenland", '="01001"'])))
    ['17031', '17031010100', 'AT11', '01001']
    """
    if values.dtype.kind != "O":
        return values
    text = values.astype(object).astype(str).str.strip()
    for pattern, code in _WRAPPED_CODES:
        text = text.str.replace(pattern, code, regex=True)
    return text.where(values.notna())
