"""Selects rows by a condition."""

import re

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, listing, suggestion


def can_answer(data: pd.DataFrame, query: str) -> bool:
    """Whether ``data`` has every column that the query names."""
    try:
        rows_meeting(data, query)
    except GeospecError as error:
        return error.code != "no-column"
    return True


def rows_meeting(data: pd.DataFrame, query: str) -> np.ndarray:
    """The mask of the rows that meet a condition of ``DataFrame.query``, in which Q('a b') is `a b`."""
    try:
        condition = re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"`\2`", query)
        keep = pd.DataFrame(data).eval(condition, engine="python", local_dict={}, global_dict={})
    except pd.errors.UndefinedVariableError as error:
        name = str(error).split("'")[1].removeprefix("BACKTICK_QUOTED_STRING_")
        raise GeospecError(
            f"The query {query!r} names {name!r}, which is not a column.{suggestion(name, data.columns)} "
            f"Text needs quotes, as in TOWN == 'Salem'. The columns are {listing(data.columns, 30)}."
        ).coded("no-column", column=name) from error
    except Exception as error:
        message = f"The query {query!r} cannot be applied ({error}). Write a condition such as POP > 0."
        raise GeospecError(message, "bad-query", query=query) from error
    if not isinstance(keep, pd.Series) or keep.dtype.kind != "b":
        message = f"The query {query!r} is not a condition. Write one such as POP > 0, with == for equality."
        raise GeospecError(message, "bad-query", query=query)
    if not keep.any():
        message = f"No row meets the query {query!r}. Check its values, and whether the column is text."
        raise GeospecError(message, "no-rows", query=query)
    return keep.to_numpy(dtype=bool, na_value=False)
