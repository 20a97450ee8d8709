"""Adds a table's columns to shapes, and accounts for every key that does not match one to one."""

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, advice, call, counted, keyword, listing, warn
from geospec.inputs.files.query import can_answer, rows_meeting
from geospec.inputs.panel.layout import PanelKeys
from geospec.inputs.values.columns import find_column, near_name
from geospec.inputs.values.keys import bare_codes, normal_keys
from geospec.inputs.values.text import as_text


def join_and_select(
    data: pd.DataFrame, table: pd.DataFrame, on: object, query: str | None, notes: list[str]
) -> pd.DataFrame:
    """The join, cut to the rows that meet ``query``. In a long table it first picks a key's row."""
    table = pd.DataFrame(table.loc[:, [dtype.name != "geometry" for dtype in table.dtypes]])
    names = _key_names(data, table, on)
    left, right = _keys(data, table, names, notes)
    if query is None or not _conflicts(table, names[1], left, right).any():
        joined = _joined(data, table, names, left, right, notes)
        return joined if query is None else joined[rows_meeting(joined, query)].copy()
    if can_answer(table, query):
        kept = rows_meeting(table, query)
        return _joined(data, table[kept], names, left, right[kept], notes)
    # The query also names columns of the shapes, so it is put to each pair of a shape and one of its rows.
    pairs = (
        pd.DataFrame({"key": left})
        .dropna()
        .reset_index(names="shape")
        .merge(pd.DataFrame({"key": right}).reset_index(names="row"))
    )
    sides = data.iloc[pairs["shape"]], _renamed(table, data).iloc[pairs["row"]]
    met = pairs[rows_meeting(pd.concat([side.reset_index(drop=True) for side in sides], axis=1), query)]
    if (alone := ~left.isin(right.dropna())).any():
        note = (
            f"The join found {counted(int(alone.sum()), 'row')} of the shapes unmatched in the table, "
            f"and so left out by the query: {listing(find_column(data, names[0])[alone])}."
        )
        notes.append(warn(note, "unmatched-shapes"))
    shapes, rows = np.unique(met["shape"]), np.unique(met["row"])
    return _joined(data.iloc[shapes], table.iloc[rows], names, left[shapes], right[rows], notes)


def join_periods(
    data: pd.DataFrame, table: pd.DataFrame, on: object, panel: PanelKeys, notes: list[str]
) -> pd.DataFrame:
    """Each shape once for each of its rows in a long table. One that has none stays, with missing values."""
    table = pd.DataFrame(table.loc[:, [dtype.name != "geometry" for dtype in table.dtypes]])
    shared = near_name(data, panel[0]) in data.columns and near_name(table, panel[0]) in table.columns
    names = _key_names(data, table, panel[0] if on is None and shared else on)
    left, right = _keys(data, table, names, notes)
    first = ~right.duplicated()
    _joined(data, find_column(table, names[1])[first].to_frame(), names, left, right[first], notes)
    rows = pd.DataFrame({"key": right}).reset_index(names="row").dropna()
    pairs = pd.DataFrame({"key": left}).reset_index(names="shape").merge(rows, how="left")
    added = table.reset_index(drop=True).reindex(pairs["row"]).reset_index(drop=True)
    if names[1] in data.columns or names[1] != panel[0]:
        added = added.loc[:, [str(name) != names[1] for name in added.columns]]
    shapes = data.iloc[pairs["shape"]].reset_index(drop=True)
    return pd.concat([shapes, _renamed_aloud(added, data, notes)], axis=1)


def _keys(
    data: pd.DataFrame, table: pd.DataFrame, names: tuple[str, str], notes: list[str]
) -> tuple[pd.Index, pd.Index]:
    """The keys of the shapes and of the table, in a form in which the same place has the same key."""
    left, right = find_column(data, names[0], "the shapes"), find_column(table, names[1], "the joined table")
    keys = _comparable(left, right)
    if (matched := keys[0].isin(keys[1].dropna())).all():
        return keys
    bare = _comparable(bare_codes(left), bare_codes(right))
    if not (gained := bare[0].isin(bare[1].dropna()) & ~matched).any() or matched.sum() > gained.sum():
        return keys
    at = int(gained.argmax())
    note = (
        f"Joined on the codes inside the keys: {str(left.iloc[at])!r} of the shapes is "
        f"{str(right[bare[1] == bare[0][at]].iloc[0])!r} of the table."
    )
    notes.append(warn(note, "joined-on-codes"))
    return bare


def _comparable(left: pd.Series, right: pd.Series) -> tuple[pd.Index, pd.Index]:
    keys = normal_keys(left), normal_keys(right)
    if left.dtype.kind == right.dtype.kind == "O" and keys[1].nunique() < right.dropna().map(str).nunique():
        # 01 and 1 are two places, if the shapes spell their keys as the table does.
        texts = [pd.Index(side.map(str, na_action="ignore"), dtype=object) for side in (left, right)]
        if texts[0].isin(texts[1]).sum() >= keys[0].isin(keys[1]).sum():
            return texts[0], texts[1]
    return keys


def _comparable_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The cells in a form that can be compared, whatever they hold."""
    columns = [as_text(column) if column.dtype.kind == "O" else column for _, column in table.items()]
    return pd.concat(columns, axis=1, ignore_index=True).reset_index(drop=True)


def _conflicts(table: pd.DataFrame, key: str, left_keys: pd.Index, right_keys: pd.Index) -> np.ndarray:
    """The rows that differ from an earlier one for the same shape."""
    repeated = right_keys.notna() & right_keys.duplicated() & right_keys.isin(left_keys)
    if not repeated.any():
        return repeated
    cells = _comparable_cells(
        table.loc[:, [str(name) != key for name in table.columns]].assign(_key=right_keys)
    )
    return repeated & ~cells.duplicated().to_numpy()


def _one_row_a_key(table: pd.DataFrame, keys: pd.Index) -> str | None:
    """A query that would leave one row for each key, if the table is long: it fixes a year, a unit, ..."""
    cells, fixed = _comparable_cells(table), []
    kept = np.asarray(keys.notna())
    for at in cells.nunique().sort_values(kind="stable").index:
        values = cells[at][kept]
        if not keys[kept].has_duplicates or values.nunique() > len(values) / 2:
            break
        if (values.notna() & values.ne("")).all() and values.groupby(
            keys[kept].to_numpy()
        ).nunique().mean() > 1.5:
            counts = values.value_counts()
            value = max(counts.index[counts > 0.9 * counts.max()])  # the latest that is nearly complete
            name, kept = str(table.columns[at]), kept & (cells[at] == value).to_numpy(dtype=bool)
            spelled = value if table.dtypes.iloc[at].kind in "biuf" else repr(str(value))
            fixed.append(f"{name if name.isidentifier() else f'Q({name!r})'} == {spelled}")
    return " and ".join(fixed) if not keys[kept].has_duplicates else None


def _renamed(table: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={name: f"{name}_joined" for name in table.columns if name in data.columns})


def _joined(
    data: pd.DataFrame,
    table: pd.DataFrame,
    names: tuple[str, str],
    left_keys: pd.Index,
    right_keys: pd.Index,
    notes: list[str],
) -> pd.DataFrame:
    """Every row of ``data``, in its order, with the columns of its row in ``table``."""
    left_name, right_name = names
    left, right = find_column(data, left_name), find_column(table, right_name)
    if (differ := _conflicts(table, right_name, left_keys, right_keys)).any():
        query = _one_row_a_key(table, right_keys)
        raise GeospecError(
            "The joined table has several different rows for "
            f"{counted(right_keys[differ].nunique(), 'key')} of {right_name!r}: "
            f"{listing(right[differ].unique(), 4)}. "
            + (
                f"Pick one row for each, as with {call('read', query=query)}."
                if query
                else "Reduce the repeated keys to one row each."
            )
            + advice(" To keep all its periods, name the columns of place and period in {}.", panel=...)
        ).coded("conflicting-keys", column=right_name, query=query)
    keyed = right_keys.notna()
    repeated = keyed & right_keys.duplicated()
    if repeated.any():
        note = (
            f"Ignored {counted(int(repeated.sum()), 'row')} of the joined table with a repeated key: "
            f"{listing(right[repeated])}."
        )
        notes.append(warn(note, "repeated-table-keys"))
    rows = right_keys[keyed & ~repeated].get_indexer(left_keys)
    if (rows < 0).all():
        raise GeospecError(
            f"No key matches: {left_name!r} of the shapes holds {listing(left, 3)}, and {right_name!r} of "
            f"the table holds {listing(right, 3)}. Join on columns that hold the same codes."
        ).coded("no-key-matches", columns=(left_name, right_name))
    unused, shared = ~(keyed & right_keys.isin(left_keys)), (rows >= 0) & left_keys.duplicated()
    for code, keys, what in (
        (
            "unmatched-shapes",
            left[rows < 0],
            "of the shapes unmatched in the table, and so left with missing values",
        ),
        ("unmatched-rows", right[unused], "of the table unmatched in the shapes, and so left out"),
        (
            "repeated-shape-keys",
            left[shared],
            "of the shapes with a repeated key, each given the same values",
        ),
    ):
        if len(keys):
            note = f"The join found {counted(len(keys), 'row')} {what}: {listing(keys)}."
            notes.append(warn(note, code, rows=len(keys)))

    added = table[keyed & ~repeated].reset_index(drop=True).reindex(rows).set_axis(data.index)
    added = added.loc[:, [str(name) != right_name for name in added.columns]]
    return pd.concat([data, _renamed_aloud(added, data, notes)], axis=1)


def _renamed_aloud(added: pd.DataFrame, data: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if both := [name for name in added.columns if name in data.columns]:
        note = f"Both files have {listing(both)}. The table's are named with the ending _joined."
        notes.append(warn(note, "renamed-columns", columns=both))
    return _renamed(added, data)


def _key_names(data: pd.DataFrame, table: pd.DataFrame, on: object) -> tuple[str, str]:
    names = on.split("=") if isinstance(on, str) else on
    if not isinstance(names, list | tuple) or len(names) not in (1, 2):
        shared = [name for name in data.columns if name in table.columns]
        raise GeospecError(
            f"Name the key of the join with {keyword('on', 'GEOID')}, or "
            f"{keyword('on', 'SHAPE_KEY=TABLE_KEY')} if its names differ."
            + (f" Both files have {listing(shared)}." if shared else "")
        ).coded("option-needed", option="on", columns=shared)
    return near_name(data, str(names[0]).strip()), near_name(table, str(names[-1]).strip())
