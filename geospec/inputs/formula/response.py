"""Turns the left side of a formula into numbers."""

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, advice, listing, warn
from geospec.inputs.formula.variables import is_numeric

_PAIRS = (
    *(("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("absent", "present")),
    *(("absence", "presence"), ("failure", "success"), ("negative", "positive"), ("control", "case")),
)


def response_values(table: pd.DataFrame, text: str, binary: bool) -> tuple[np.ndarray, list[str]]:
    """y, and the warnings. If ``binary``, two labels become 0 and 1."""
    labelled = table.shape[1] == 1 and not is_numeric(table)
    if binary and labelled:
        return _coded(table.iloc[:, 0], text)
    if table.shape[1] != 1 or labelled:
        two = labelled and table.iloc[:, 0].nunique() == 2
        binomial = advice(", or model the two labels with {}", family="binomial") if two else ""
        raise GeospecError(
            f"The response {text} must be one numeric variable, but holds values such as "
            f"{listing(table.iloc[:3, 0])}. Choose a numeric column{binomial}."
        ).coded("not-numeric", column=text)
    return table.to_numpy(dtype=float).ravel().copy(), []


def _coded(column: pd.Series, text: str) -> tuple[np.ndarray, list[str]]:
    """Words such as yes and no speak for themselves. Of other labels the second is the success, as in R."""
    labels = list(column.astype("category").cat.remove_unused_categories().cat.categories)
    words = {label: str(label).casefold() for label in labels}
    for pair in (*_PAIRS, ("0", "1")):
        if set(words.values()) == set(pair):
            return np.array([words[label] == pair[1] for label in column], dtype=float), []
    if len(labels) == 1:
        message = f"The response {text} has one class only ({labels[0]!r}). Use rows that include both."
        raise GeospecError(message, "constant-response", response=text)
    if len(labels) > 2:
        raise GeospecError(
            f"The response {text} has {len(labels):,} labels ({listing(labels)}), and a yes-or-no outcome "
            f"has two. Say which means yes, as in I({text} == {labels[-1]!r})."
        ).coded("not-binary", response=text, labels=len(labels))
    note = (
        f"The model is of the probability that {text} is {labels[1]!r}, not {labels[0]!r}. To choose, write "
        f"the response as I({text} == {labels[0]!r}) or I({text} == {labels[1]!r})."
    )
    return (column == labels[1]).to_numpy(dtype=float), [warn(note, "success-chosen", label=labels[1])]
