"""Tables of a variable's effects: on average, at chosen values, in groups, and along its range."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from geospec.core.inference import critical_value, wald_table
from geospec.core.predictor import EFFECTS, EFFECTS_WITH_ERRORS, Predictor
from geospec.display.tables import in_words
from geospec.errors import (
    GeospecError,
    Message,
    as_given,
    check_choice,
    check_level,
    counted,
    either,
    listed,
    warn,
)
from geospec.inputs.changes import Change, Moves
from geospec.inputs.formula.derivatives import input_named
from geospec.inputs.sample import Sample
from geospec.inputs.values.columns import as_labels, find_column

POINTS = 25  # of a curve
MOST_NUMERIC_GROUPS = 100

At = Mapping[str, Any] | None
Degrees = Callable[[Change], float | None]
"""The degrees of freedom of an effect's interval."""


class _Groups(NamedTuple):
    """``codes`` give each row's position in ``labels``, or -1."""

    labels: pd.Index
    codes: np.ndarray

    def shares(self) -> Iterator[np.ndarray]:
        return ((own := self.codes == code) / own.mean() for code in range(len(self.labels)))


def rows_of(predictor: Predictor, changes: Iterable[Change], degrees: Degrees) -> pd.DataFrame:
    """The mean effects of each change by its name, with their errors and degrees of freedom."""
    names, freedom = [], []

    def noted() -> Iterator[Change]:  # one at a time, since each holds a value for every row
        for change in changes:
            names.append(change.name)
            freedom.append(degrees(change) or np.inf)
            yield change

    rows = list(predictor.mean_effects(noted()))
    return pd.DataFrame(rows, names, list(EFFECTS_WITH_ERRORS), dtype=float).assign(df=freedom)


def tested(rows: pd.DataFrame, effect: str) -> pd.DataFrame:
    """One effect of a table from ``rows_of``, with its error and p-value."""
    return wald_table(rows[effect], rows[f"{effect}_se"], rows["df"].to_numpy())


def slope_effects(predictor: Predictor, variables: Sequence[str]) -> dict[str, pd.Series]:
    """The mean effects of those variables that have a slope, which a smoother finds in one pass."""
    sloped = [name for name in variables if name in predictor.sample.variables]
    table = rows_of(predictor, (predictor.slope(name, {}) for name in sloped), lambda change: None)
    return {name: table.loc[name, list(EFFECTS_WITH_ERRORS)] for name in sloped}


def mean_table(
    predictor: Predictor,
    variable: str,
    at: At,
    by: Any,
    degrees: Degrees,
    alpha: float | None,
    effect: str = "total",
) -> pd.DataFrame:
    """The mean effects with the interval of one, for each value that ``at`` lists, each group and each level.

    The index has a level for each of those three that there is. With none of them, the one row has no name.
    """
    check_choice("effect", effect, EFFECTS)
    alpha = check_level("alpha", 0.05 if alpha is None else alpha)
    if (table := predictor.absorbed_effects(variable)) is not None:
        if at or by is not None or any(variable in own for own in predictor.sample.sources):
            raise GeospecError(
                f"{variable} is absorbed, so its effects cannot be followed through other terms or groups. "
                f"Write C({variable}) in the formula in place of absorbing it."
            ).coded("absorbed-variable", variable=variable)
        table["df"] = degrees(Change(variable, Moves(predictor.sample.X.shape))) or np.inf
    else:
        table = _by_setting(predictor, variable, at, by, degrees)
        warn_if_relative(predictor, variable)
    reach = critical_value(alpha, table.pop("df").to_numpy(dtype=float)) * table[f"{effect}_se"]
    return table.assign(lower=table[effect] - reach, upper=table[effect] + reach)


def local_table(predictor: Predictor, variable: str, at: At, by: Any, alpha: float | None) -> pd.DataFrame:
    """The three effects on each row."""
    if by is not None or alpha is not None:
        message = "average=False gives each row's own effects, so it takes no by= or alpha=."
        raise GeospecError(message, "conflicting-options")
    change = predictor.slope(variable, one_value_each(predictor.sample, at))
    warn_if_relative(predictor, variable)
    return predictor.sample.frame(predictor.local_effects(change), list(EFFECTS))


def curve(
    predictor: Predictor, variable: str, values: Any, at: At, degrees: Degrees, alpha: float, effect: str
) -> pd.DataFrame:
    """One mean effect of a variable with its interval, if all rows have each of these values in turn."""
    others = one_value_each(predictor.sample, at)
    if variable in others:
        message = f"The curve runs along {variable}, so at= cannot hold it. Give values=."
        raise GeospecError(message, "conflicting-options")
    if (x := numeric_values(predictor.sample, variable)) is None:
        predictor.changes(variable, {})  # refuses a name that is not known
        raise GeospecError(
            f"{variable!r} enters the model only as a category, so it has no curve. marginal_effects and "
            "plot_effect give the effect of each level."
        ).coded("no-slope", variable=variable)
    points = _curve_points(x) if values is None else listed("values", values)
    table = mean_table(predictor, variable, {variable: points, **others}, None, degrees, alpha, effect)
    return table[[effect, "lower", "upper"]].rename(columns={effect: "effect"})


def warn_if_relative(predictor: Predictor, variable: str) -> list[Message]:
    """The caution for a variable of whose effect the fixed effects absorb a part."""
    note = (
        f"The fixed effects absorb the level of the effect of {variable}. These figures take it to be zero "
        "where what it interacts with is 0, or at its reference, so they show only how it differs from there."
    )
    return [warn(note, "relative-effect", variable=variable)] if predictor.is_relative(variable) else []


def _by_setting(predictor: Predictor, variable: str, at: At, by: Any, degrees: Degrees) -> pd.DataFrame:
    values, groups = (
        checked_values(predictor.sample, at),
        None if by is None else _groups(predictor.sample, by),
    )
    levels: list[pd.Index] = []

    def asked() -> Iterator[Change]:
        for setting in itertools.product(*values.values()):
            changes = predictor.changes(variable, dict(zip(values, setting, strict=True)))
            levels[:] = [] if changes.levels is None else [changes.levels]
            for change in changes.each:
                yield from (replace(change, shares=own) for own in groups.shares()) if groups else [change]

    table = rows_of(predictor, asked(), degrees)
    if groups and levels:  # The groups come first, and a category of two levels has just a row for each.
        order = np.arange(len(table)).reshape(-1, len(levels[0]), len(groups.labels))
        table = table.iloc[order.swapaxes(1, 2).ravel()]
        if len(levels[0]) == 1:
            table, levels = table.rename_axis(columns=f"{levels[0].name}: {levels[0][0]}"), []
    axes = [pd.Index(own, name=name) for name, own in values.items() if is_list_like((at or {})[name])]
    if not (axes := axes + ([groups.labels] if groups else []) + levels):
        return table.set_axis([None])
    return table.set_axis(axes[0] if len(axes) == 1 else _product(axes))


def _product(axes: list[pd.Index]) -> pd.MultiIndex:
    """Every combination, where an axis may have several levels of its own."""
    positions = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    frames = [axis[own].to_frame(index=False) for axis, own in zip(axes, positions, strict=True)]
    return pd.MultiIndex.from_frame(pd.concat(frames, axis=1))


def one_value_each(sample: Sample, at: At) -> dict[str, Any]:
    """``at=`` where it cannot list several values."""
    values = checked_values(sample, at)
    if several := [name for name, own in values.items() if len(own) > 1]:
        raise GeospecError(f"Here at= takes one value of {several[0]}, not a list.", "bad-value", option="at")
    return {name: own[0] for name, own in values.items()}


def checked_values(sample: Sample, at: At) -> dict[str, list[Any]]:
    """The values of ``at=`` as lists, with a warning for those beyond the data."""
    if not isinstance(at, Mapping | None):
        message = f"at={at!r} cannot be used: give each variable's value, as in at={{'year': 2005}}."
        raise GeospecError(message, "bad-value", option="at")
    values = {name: listed("at", own) for name, own in (at or {}).items()}
    for name, own in values.items():
        if (x := numeric_values(sample, name)) is None:
            continue
        if beyond := [
            v for v in own if isinstance(v, int | float | np.number) and not x.min() <= v <= x.max()
        ]:
            note = (
                f"{name} runs from {in_words(x.min(), 6)} to {in_words(x.max(), 6)} in the data, so the "
                f"effect at {in_words(float(beyond[0]), 6)} is an extrapolation."
            )
            warn(note, "extrapolation", variable=name)
    return values


def numeric_values(sample: Sample, variable: str) -> np.ndarray | None:
    """The values of a variable of the formula, or of one that a smoother runs over, if they are numbers."""
    if variable in sample.columns and variable not in sample.variables:
        column = sample.columns[variable]
        return column.to_numpy(dtype=float) if column.dtype.kind in "fiu" else None
    try:
        name = input_named(sample.design, variable).name if sample.design else variable
    except GeospecError:
        return None
    return sample.variable(name) if name in sample.variables else None


def is_skewed(x: np.ndarray) -> bool:
    """Whether a plain axis would crowd most rows into its first tenth."""
    return bool(x.min() > 0 and np.quantile(x, 0.75) - x.min() < 0.1 * np.ptp(x))


def _curve_points(x: np.ndarray) -> np.ndarray:
    """All of a few distinct values, or else even steps from the first to the last percentile."""
    if len(distinct := np.unique(x)) <= POINTS:
        return distinct
    low, high = np.quantile(x, [0.01, 0.99])
    low, high = (low, high) if low < high else (distinct[0], distinct[-1])
    return np.geomspace(low, high, POINTS) if is_skewed(x) else np.linspace(low, high, POINTS)


def _groups(sample: Sample, by: Any) -> _Groups:
    """From a column, a level of the index, an expression or a Series, or from a list of them."""
    given = list(by) if isinstance(by, list | tuple) and 0 < len(by) < sample.n else [by]
    columns = pd.concat([_labels(sample, one) for one in given], axis=1)
    grouped = columns.groupby([column for _, column in columns.items()], observed=True)
    codes = grouped.ngroup().fillna(-1).to_numpy(dtype=int)
    if (missing := int((codes < 0).sum())) == sample.n:
        message = f"{either('by=', '--effect-by')} is missing in every row. Name another column."
        raise GeospecError(message, "no-groups")
    if missing:
        note = f"{counted(missing, 'row')} with no {either('by=', '--effect-by')} value count in no group."
        warn(note, "no-groups")
    return _Groups(grouped.size().index, codes)


def _labels(sample: Sample, by: Any) -> pd.Series:
    source = sample.source
    if isinstance(by, np.ndarray | pd.Categorical) and by.shape == (len(source),):
        by = pd.Series(by, source.index)
    if isinstance(by, pd.Series) and (by.index.equals(source.index) or by.index.equals(sample.index)):
        column = by if len(by) == sample.n else by.iloc[sample.rows]
    elif not isinstance(by, str):
        raise GeospecError(
            "by= takes the name of a column, an expression such as 'age > 50', a Series with the index of "
            "the fitted data, or a list of those."
        ).coded("bad-value", option="by")
    elif by in source.index.names and by not in source.columns:
        column = source.index.get_level_values(by).to_series().iloc[sample.rows]
    elif by in source.columns or by.isidentifier():
        column = find_column(sample.data, by)
    else:
        column = sample.column(by if by in sample.columns else f"I({by})").rename(by)
    if column.dtype.kind == "f" and column.nunique() > MOST_NUMERIC_GROUPS and (column % 1).any():
        raise GeospecError(
            f"{column.name} takes {column.nunique():,} values, so it makes no groups. Cut it into classes, "
            f"or hold it at chosen values with {as_given('at')}."
        ).coded("no-groups")
    labels = column if column.dtype.kind in "Mb" else as_labels(column)
    labels = labels.rename("group" if column.name is None else column.name)
    whole = infer_dtype(labels) == "integer" and labels.hasnans
    return (labels.astype("Int64") if whole else labels.infer_objects()).reset_index(drop=True)
