"""Adds a table's columns to shapes, and accounts for every key that does not match one to one."""

import pandas as pd

from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.values.columns import find_column, near_name
from geospec.inputs.values.keys import normal_keys


def join_table(data: pd.DataFrame, table: pd.DataFrame, on: object, notes: list[str]) -> pd.DataFrame:
    """Every row of ``data``, in its order, with the columns of its row in ``table``."""
    table = pd.DataFrame(table.loc[:, [dtype.name != "geometry" for dtype in table.dtypes]])
    left_name, right_name = _key_names(data, table, on)
    left, right = (
        find_column(data, left_name, "the shapes"),
        find_column(table, right_name, "the joined table"),
    )
    left_keys, right_keys = normal_keys(left), normal_keys(right)
    if right_keys.nunique() < right.nunique() and left.dropna().isin(right).all():  # 01 and 1 are two places
        left_keys, right_keys = pd.Index(left, dtype=object), pd.Index(right, dtype=object)

    keyed = right_keys.notna()
    repeated = keyed & right_keys.duplicated()
    if repeated.any():
        cells = table.astype(str).set_axis(range(table.shape[1]), axis=1)
        cells[list(map(str, table.columns)).index(right_name)] = right_keys.astype(str)
        differ = repeated & ~cells.duplicated().to_numpy() & right_keys.isin(left_keys)
        if differ.any():
            raise GeospecError(
                "The joined table has several different rows for "
                f"{counted(right_keys[differ].nunique(), 'key')} of {right_name!r}: "
                f"{listing(right[differ].unique())}. Reduce the repeated keys to one row each."
            )
        notes.append(
            warn(
                f"Ignored {counted(int(repeated.sum()), 'row')} of the joined table with a repeated key: "
                f"{listing(right[repeated])}."
            )
        )
    rows = right_keys[keyed & ~repeated].get_indexer(left_keys)
    if (rows < 0).all():
        raise GeospecError(
            f"No key matches: {left_name!r} of the shapes holds {listing(left, 3)}, and {right_name!r} of "
            f"the table holds {listing(right, 3)}. Join on columns that hold the same codes."
        )
    for keys, what in (
        (left[rows < 0], "of the shapes unmatched in the table, and so left with missing values"),
        (
            right[~(keyed & right_keys.isin(left_keys))],
            "of the table unmatched in the shapes, and so left out",
        ),
        (
            left[(rows >= 0) & left_keys.duplicated()],
            "of the shapes with a repeated key, each given the same values",
        ),
    ):
        if len(keys):
            notes.append(warn(f"The join found {counted(len(keys), 'row')} {what}: {listing(keys)}."))

    added = table[keyed & ~repeated].reset_index(drop=True).reindex(rows).set_axis(data.index)
    added = added.loc[:, [str(name) != right_name for name in added.columns]]
    if both := [name for name in added.columns if name in data.columns]:
        notes.append(warn(f"Both files have {listing(both)}. The table's are named with the ending _joined."))
    return pd.concat([data, added.rename(columns={name: f"{name}_joined" for name in both})], axis=1)


def _key_names(data: pd.DataFrame, table: pd.DataFrame, on: object) -> tuple[str, str]:
    names = on.split("=") if isinstance(on, str) else on
    if not isinstance(names, list | tuple) or len(names) not in (1, 2):
        shared = [name for name in data.columns if name in table.columns]
        raise GeospecError(
            "Name the key of the join with on='GEOID' (--on), or on='SHAPE_KEY=TABLE_KEY' if its names "
            "differ." + (f" Both files have {listing(shared)}." if shared else "")
        )
    return near_name(data, str(names[0]).strip()), near_name(table, str(names[-1]).strip())
