"""Reads what expressions need from a frame, and finds the rows on which they are all defined."""

from collections.abc import Iterable, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from geospec.errors import GeospecError, counted, keyword, listing, warn
from geospec.inputs.formula.expressions import Expression, Input, States
from geospec.inputs.geometry.measures import Measures
from geospec.inputs.geometry.shapes import require_geometry
from geospec.inputs.values.columns import as_labels, as_values, find_column, key_column

Values = dict[Input, pd.Series]


def column_names(data: pd.DataFrame) -> list[str]:
    return [str(name) for name, dtype in data.dtypes.items() if dtype.name != "geometry"]


def read_inputs(
    expressions: Iterable[Expression],
    data: pd.DataFrame,
    geometry: gpd.GeoSeries | None,
    *,
    fitting: bool = True,
) -> tuple[Values, list[str]]:
    """Each input on every row, labelled by position, and the warnings."""
    values: Values = {}
    notes: list[str] = []
    for source in dict.fromkeys(source for expression in expressions for source in expression.inputs):
        if source.measure:
            measures = Measures(require_geometry(geometry, source.name), check_centre=fitting)
            try:
                series = pd.Series(getattr(measures, source.measure)(*source.args, **dict(source.keywords)))
            except TypeError as error:
                usage = (
                    "area(unit='km')"
                    if source.measure == "area"
                    else f"{source.measure}(longitude, latitude)"
                )
                message = f"The term {source.name} has the wrong arguments. Write {usage}."
                raise GeospecError(message, "bad-term", term=source.name) from error
            notes += measures.warnings
        else:
            find = key_column if source.labels else find_column
            column = find(data, source.name, "the data" if fitting else "the new data")
            series = as_labels(column) if source.labels else as_values(column, source.name, notes)
        values[source] = series.reset_index(drop=True)
    return values, notes


def on_rows(values: Mapping[Input, pd.Series], rows: np.ndarray) -> Values:
    return {source: series.iloc[rows].reset_index(drop=True) for source, series in values.items()}


def unusable_rows(
    expressions: list[Expression], values: Values, usable: np.ndarray, states: States | None = None
) -> dict[str, np.ndarray]:
    """Positions of the rows that each cause rules out. ``usable`` is narrowed in place.

    Without ``states``, transforms learn afresh at each step, from the rows that are still usable.
    """
    causes: dict[str, np.ndarray] = {}

    def rule_out(cause: str, rows: np.ndarray) -> None:
        if len(rows):
            causes[cause] = np.concatenate([causes.get(cause, rows[:0]), rows])
            usable[rows] = False

    for expression in expressions:
        for source in () if expression.handles_missing else expression.inputs:
            rule_out(f"{source.name} is missing", np.flatnonzero(usable & values[source].isna().to_numpy()))
    for expression in expressions:
        for step in range(len(expression.steps)):
            rows = np.flatnonzero(usable)
            if rows.size:
                needed = on_rows({source: values[source] for source in expression.inputs}, rows)
                result = expression.evaluate(needed, {} if states is None else states, step)
                if step == len(expression.steps) - 1 or np.ndim(plain(result)):
                    undefined = ~_defined(table_of(result, expression, len(rows)))
                    rule_out(f"{expression.text} is undefined or infinite", rows[undefined])
    return causes


def plain(result: Any) -> Any:
    return result.__wrapped__ if isinstance(result, FactorValues) else result


def table_of(result: Any, expression: Expression, n: int) -> pd.DataFrame:
    """The value of an expression as one or more columns of ``n`` rows."""
    result = plain(result)
    if isinstance(result, dict):
        parts = {key: np.asarray(part) for key, part in result.items() if not str(key).startswith("__")}
        result = pd.DataFrame(parts) if all(part.shape == (n,) for part in parts.values()) else None
    if not isinstance(result, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray) or (
        np.ndim(result) not in (1, 2) or len(result) != n
    ):
        borrowed = [name for name in expression.outside if not name.startswith("_borrowed")]
        names = f" {', '.join(borrowed)} is not a column of the data." if borrowed else ""
        text = f"The term {expression.text} does not give a value for each row.{names} Check it."
        raise GeospecError(text, "bad-term", term=expression.text)
    table = pd.DataFrame(result).reset_index(drop=True)
    if any(dtype.kind in "cmM" for dtype in table.dtypes):
        message = f"The term {expression.text} does not give real numbers. Check it."
        raise GeospecError(message, "bad-term", term=expression.text)
    return table


def is_numeric(table: pd.DataFrame) -> bool:
    return all(dtype.kind in "biuf" for dtype in table.dtypes)


def _defined(table: pd.DataFrame) -> np.ndarray:
    if is_numeric(table):
        return np.isfinite(table.to_numpy(dtype=float, na_value=np.nan)).all(axis=1)
    return table.notna().all(axis=1).to_numpy()


def one_column(expression: Expression, values: Values, states: States, n: int) -> pd.Series:
    table = table_of(expression.evaluate(values, states), expression, n)
    if table.shape[1] != 1:
        message = f"{expression.text} gives {table.shape[1]} columns, and one is needed. Name a column."
        raise GeospecError(message, "bad-term", term=expression.text)
    return table.iloc[:, 0]


def by_cause(causes: Mapping[str, np.ndarray], index: pd.Index) -> str:
    return "; ".join(
        f"{len(rows):,} where {cause} (rows {listing(index[rows], 3)})" for cause, rows in causes.items()
    )


def report_dropped(causes: Mapping[str, np.ndarray], index: pd.Index, missing: str) -> tuple[str, ...]:
    """Warn of the rows that are dropped, or refuse to drop them."""
    count = sum(map(len, causes.values()))
    if not count:
        return ()
    if count == len(index):
        message = f"No usable row is left: {by_cause(causes, index)}. Check those columns."
        raise GeospecError(message, "no-rows")
    if missing == "raise":
        raise GeospecError(
            f"{counted(count, 'row')} cannot be used: {by_cause(causes, index)}. Mend them, or use "
            f"{keyword('missing', 'drop')}."
        ).coded("unusable-rows", rows=count)
    note = f"Dropped {count:,} of {len(index):,} rows: {by_cause(causes, index)}."
    return (warn(note, "dropped-rows", rows=count),)
