"""Case weights: how much each row counts."""

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, as_given, counted, listing


def checked_weights(column: pd.Series) -> np.ndarray:
    """The weights as numbers, of which none is negative. ``column`` is named and labelled like the rows."""
    if column.dtype.kind not in "biuf":
        raise GeospecError(
            f"{as_given('case_weights', column.name)} holds text or categories. Name a column of numbers, "
            "such as a population."
        ).coded("not-numeric", column=column.name)
    weights = column.to_numpy(dtype=float)
    if (negative := weights < 0).any():
        raise GeospecError(
            f"{as_given('case_weights', column.name)} is negative in {counted(int(negative.sum()), 'row')} "
            f"({listing(column.index[negative], 3)}). A weight must be positive. If {weights.min():g} means "
            "no data, make it missing."
        ).coded("negative-case-weights", column=column.name, rows=int(negative.sum()))
    return weights


def grown_weights(own: np.ndarray, given: pd.Series, rows: np.ndarray, n: int) -> np.ndarray:
    """The weights on a map grown to n places, where the new data, whose weights are ``given``, are ``rows``.

    A new place without a weight counts as little as any.
    """
    new, grown = rows >= len(own), np.resize(own, n)
    weights = checked_weights(given[new])
    grown[rows[new]] = np.where(weights > 0, weights, own.min())
    return grown
