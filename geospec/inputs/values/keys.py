"""Identifiers that are the same although one is text and the other a number."""

import numpy as np
import pandas as pd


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
