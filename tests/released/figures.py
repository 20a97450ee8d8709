"""A short form of any answer, and the ways in which a later answer departs from it.

The form is ``[type, row labels, {column: numbers}]``. A later answer may add rows and columns. Sentences are
left out, since they may be reworded.
"""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

import geospec as gs

LONG = 60  # from this many rows, a column is reduced to two of its values and a weighted mean
TOLERANCE = 2e-4  # optimizers stop at slightly different places on other machines
STATISTIC = ("statistic", "pvalue", "df", "df_resid", "estimate")


def shorten(answer):
    frame = _as_frame(answer)
    rows = [_label(row) for row in frame.index]
    columns = {_label(name): _floats(column) for name, column in frame.items()}
    if len(rows) >= LONG:
        rows = [f"{len(rows)} rows from {rows[0]}", f"row {rows[len(rows) // 2]}", "weighted mean"]
        columns = {name: _digest(values) for name, values in columns.items()}
    texts = {name: " ".join(f"{value:.6g}" for value in values) for name, values in columns.items()}
    return [_kind(answer), "|".join(rows), texts]


def departures(then, now):
    """Each column and row that has changed, and how. They are empty where all of them have."""
    if then[0] != now[0]:
        yield "", "", f"was {then[0]}, is {now[0]} {now[1]}"
        return
    rows = then[1].split("|")
    for column, text in then[2].items():
        if column not in now[2]:
            yield column, "", "is missing"
            continue
        old, new = (np.array(one.split(), dtype=float) for one in (text, now[2][column]))
        found = dict(zip(now[1].split("|"), new, strict=False))
        typical = np.median(np.abs(np.nan_to_num(old, posinf=0, neginf=0))) if len(old) else 0
        slack = max(TOLERANCE * typical, 1e-7)
        for row, value in zip(rows, old, strict=False):
            if row not in found:
                yield column, row, "is missing"
            elif not np.isclose(found[row], value, rtol=TOLERANCE, atol=slack, equal_nan=True):
                yield column, row, f"was {value}, is {found[row]}"


def _kind(answer):
    if answer is None or isinstance(answer, numbers.Real):
        return "number"
    kinds = (pd.DataFrame, pd.Series, np.ndarray, gs.Statistic, Mapping, str, tuple)
    return next((kind.__name__ for kind in kinds if isinstance(answer, kind)), "other")


def _as_frame(answer):
    if isinstance(answer, gs.Statistic):
        return pd.Series({name: getattr(answer, name) for name in STATISTIC}, dtype=float).to_frame("")
    if isinstance(answer, pd.Series):
        return answer.to_frame(answer.name or "")
    if isinstance(answer, pd.DataFrame | np.ndarray | tuple):
        return pd.DataFrame(answer)
    if isinstance(answer, Mapping):
        return pd.DataFrame(columns=list(answer))
    if isinstance(answer, str):
        return pd.DataFrame(columns=[answer])
    return pd.DataFrame({"": [answer]}, index=[""])


def _label(label):
    if isinstance(label, tuple):
        return ", ".join(map(_label, label))
    return f"{label:.4g}" if isinstance(label, float) else str(label)


def _floats(column):
    """The numbers of a column, or none if it holds texts or shapes."""
    values = [np.nan if value is None or value is pd.NA else value for value in column]
    if all(isinstance(value, numbers.Real | np.bool_) for value in values):
        return np.array(values, dtype=float)
    return np.array([])


def _digest(values):
    if not len(values):
        return values
    weights = np.linspace(0.5, 1.5, len(values))  # so that the order of the rows counts
    return [values[0], values[len(values) // 2], np.mean(weights * np.where(np.isfinite(values), values, 0))]
