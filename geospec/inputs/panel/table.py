"""A long table as the user gave it: its checked keys, and the one map of its places."""

from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospec.errors import GeospecError, counted, keyword, listing, warn
from geospec.inputs.geometry.shapes import array_of, geometry_of, repaired
from geospec.inputs.panel.layout import Panel, check_keys, period_label
from geospec.inputs.values.columns import as_labels, key_column
from geospec.inputs.values.keys import normal_keys


class LongTable:
    """``cells`` covers every row of ``source``, with a code of -1 where a key is missing."""

    def __init__(self, source: pd.DataFrame, panel: object) -> None:
        self.source, keys = source, check_keys(panel)
        (unit, units), (period, periods) = (_coded(key_column(source, name), name) for name in keys)
        self.cells = Panel(units, periods, unit, period)
        self.keyed = (unit >= 0) & (period >= 0)
        self._check_cells()
        self.shapes, self.warnings = self._one_shape_each()

    @property
    def geometry(self) -> gpd.GeoSeries | None:
        """For each row, the repaired shape of its place."""
        if self.shapes is None:
            return None
        shapes = np.append(array_of(self.shapes), np.array([None]))[self.cells.unit]
        return gpd.GeoSeries(shapes, index=self.source.index, crs=self.shapes.crs)

    @cached_property
    def places(self) -> pd.DataFrame:
        """A row for each place, with its shape and those columns that tell the places apart."""
        unit = self.cells.unit
        rows = np.flatnonzero(unit >= 0)
        first = rows[np.unique(unit[rows], return_index=True)[1]]
        columns = {}
        for name, column in self.source.items():
            if column.dtype.name != "geometry" and _is_key(column.iloc[first]):
                codes = pd.factorize(column.astype(str) if column.dtype == object else column)[0]
                if np.array_equal(codes[rows], codes[first][unit[rows]]):
                    columns[name] = column.iloc[first].array
        frame = pd.DataFrame(columns, index=self.cells.units)
        return frame if self.shapes is None else gpd.GeoDataFrame(frame, geometry=self.shapes)

    def with_keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of the table's rows behind their place and period, unless the index holds those."""
        frame = frame.copy(deep=False)
        for name in reversed(self.cells.keys):
            if name not in self.source.index.names:
                frame.insert(0, f"{name}_key" if name in frame else name, key_column(self.source, name).array)
        return frame

    def unkeyed_rows(self, usable: np.ndarray) -> dict[str, np.ndarray]:
        """The rows that lack a place or a period, by cause. ``usable`` is narrowed in place."""
        causes = {}
        for name, codes in zip(self.cells.keys, (self.cells.unit, self.cells.period), strict=True):
            if len(rows := np.flatnonzero(usable & (codes < 0))):
                causes[f"{name} is missing"], usable[rows] = rows, False
        return causes

    def _check_cells(self) -> None:
        cells, (unit, time) = self.cells, self.cells.keys
        keys = pd.Index(np.where(self.keyed, cells.unit * len(cells.periods) + cells.period, -1))
        if len(again := np.flatnonzero(keys.duplicated() & self.keyed)):
            at = again[0]
            others = f" In all, {counted(len(again), 'row')} repeat an earlier one." * (len(again) > 1)
            raise GeospecError(
                f"{unit} {listing([cells.units[cells.unit[at]]])} is repeated in {time} "
                f"{period_label(cells.periods[cells.period[at]])} (rows "
                f"{listing(self.source.index[keys == keys[at]], 4)}).{others} A panel has one "
                "row for each place and period: drop or combine the repeats, or name a column that "
                "identifies the place."
            ).coded("repeated-period")
        if not self.keyed.any() or np.bincount(cells.unit[self.keyed]).max() < 2:
            raise GeospecError(
                f"No value of {unit} occurs in more than one {time}, so the table is not a panel. Leave out "
                f"{keyword('panel')}, or give the table a row for each place and period (pandas.melt "
                "reshapes a wide one)."
            ).coded("not-a-panel")
        if len(cells.units) < 2:
            raise GeospecError(f"{unit} has one value only. A panel needs several places.", "panel-too-small")

    def _one_shape_each(self) -> tuple[gpd.GeoSeries | None, tuple[str, ...]]:
        """The latest shape of each place, which serves for the rows that have none too."""
        if (geometry := geometry_of(self.source)) is None:
            return None, ()
        cells, shapes = self.cells, array_of(geometry)
        boxes = shapely.bounds(shapes)
        rows = np.flatnonzero((cells.unit >= 0) & np.isfinite(boxes).all(axis=1))
        rows = rows[np.argsort(cells.period[rows], kind="stable")]
        latest = np.full(len(cells.units), -1)
        latest[cells.unit[rows]] = rows
        chosen = np.append(shapes, np.array([None]))[latest]
        mended, notes = repaired(gpd.GeoSeries(chosen, index=cells.units, crs=geometry.crs))
        if len(rows):
            notes += self._moves(rows, boxes[rows], boxes[latest[cells.unit[rows]]])
        return mended, notes

    def _moves(self, rows: np.ndarray, boxes: np.ndarray, latest: np.ndarray) -> tuple[str, ...]:
        cells, (unit, time) = self.cells, self.cells.keys
        slack = 1e-6 * np.ptp(boxes, axis=0).max()
        moved = np.abs(boxes - latest).max(axis=1) > slack
        if not moved.any():
            return ()
        in_periods = pd.DataFrame(boxes).groupby(cells.period[rows]).agg(np.ptp)
        if len(in_periods) > 1 and in_periods.to_numpy().max() <= slack:
            raise GeospecError(
                f"The shapes go with {time} and not with {unit}. Name the place first: "
                f"{keyword('panel', (time, unit))}."
            ).coded("panel-keys-swapped", panel=(time, unit))
        which = cells.units[np.unique(cells.unit[rows[moved]])]
        note = (
            f"The shape or location of {counted(len(which), 'place')} differs between periods "
            f"({listing(which, 4)}). The latest is used for all. Check that {unit} names the same place "
            "throughout."
        )
        return (warn(note, "moving-places", places=len(which)),)


def codes_in(new_data: pd.DataFrame, known: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The codes of new rows into the ``known`` places or periods, followed by any others that occur."""
    name = str(known.name)
    codes, labels = _coded(key_column(new_data, name, "the new data"), name)
    found = known.get_indexer(labels)
    if (found < 0).any() and (keys := normal_keys(known)).is_unique:  # 7 may have been read as "07"
        found = np.where(found < 0, keys.get_indexer(normal_keys(labels)), found)
    others = labels[found < 0]
    found[found < 0] = len(known) + np.arange(len(others))
    return np.append(found, -1)[codes], known.append(others)


def _coded(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes into the sorted labels. Digits sort as numbers, and categories in their own order."""
    if column.dtype.name == "geometry":
        message = f"{keyword('panel')} cannot take the geometry {name!r}. Name a column of names or codes."
        raise GeospecError(message, "bad-panel-key", column=name)
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        message = f"{name} holds neither names nor numbers. Name another column in {keyword('panel')}."
        raise GeospecError(message, "bad-panel-key", column=name) from error
    values = pd.Series(distinct)
    merged, labels = pd.factorize(values if values.dtype.kind in "iuM" else as_labels(values), sort=True)
    rank = np.argsort(order := _natural_order(labels))
    codes = np.append(np.append(rank, -1)[merged], -1)[codes]
    return codes, pd.Index(labels[order].tolist(), name=name, tupleize_cols=False)


def _natural_order(labels: pd.Index) -> np.ndarray:
    digits = all(isinstance(label, str) and label.isdecimal() for label in labels)
    if isinstance(labels.dtype, pd.CategoricalDtype) or not digits:
        return np.arange(len(labels))
    return np.argsort([float(label) for label in labels], kind="stable")


def _is_key(column: pd.Series) -> bool:
    return bool(column.notna().all() and column.astype(str).is_unique)
