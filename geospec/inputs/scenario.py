"""New data for a fitted model: changed X on the same map, and new places joined to it."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.formula.expressions import Expression, States
from geospec.inputs.formula.variables import Values, column_names, on_rows, read_inputs, unusable_rows
from geospec.inputs.geometry.matching import addresses, same_labels, sole_rows
from geospec.inputs.geometry.places import in_crs
from geospec.inputs.geometry.shapes import check_frame, dimensions, geometry_of, is_located, repaired
from geospec.inputs.region import Region
from geospec.inputs.values.columns import as_labels, find_column
from geospec.inputs.weights.api import from_rule
from geospec.inputs.weights.matrix import Weights


@dataclass(frozen=True, eq=False)
class Scenario:
    """X and weights on the sample's places followed by the new ones.

    Row j of the new data, labelled ``index[j]``, is place ``rows[j]``, or -1 if it cannot be used.
    """

    X: np.ndarray
    weights: Weights
    rows: np.ndarray
    index: pd.Index


def read_new_rows(
    expressions: list[Expression],
    new_data: pd.DataFrame,
    region: Region,
    states: States,
    like: Values | None = None,
) -> tuple[Values, np.ndarray]:
    """The inputs on the usable rows of new data, and the positions of those rows."""
    new_data = check_frame(new_data, "new_data")
    measured = any(source.measure for expression in expressions for source in expression.inputs)
    values = read_inputs(
        expressions, new_data, _new_geometry(new_data, region) if measured else None, fitting=False
    )[0]
    for source in values:  # a few rows of a text column can all look like numbers
        if like and not source.measure and like[source].dtype.kind != "f":
            values[source] = as_labels(find_column(new_data, source.name)).reset_index(drop=True)
    usable = np.ones(len(new_data), dtype=bool)
    causes = unusable_rows(expressions, values, usable, states)
    reasons = "; ".join(f"{len(rows):,} where {cause}" for cause, rows in causes.items())
    if not usable.any():
        message = f"No row of the new data can be used: {reasons}. Fill in those columns."
        raise GeospecError(message, "no-rows")
    if causes:
        note = f"No prediction for {counted(int((~usable).sum()), 'row')} of the new data: {reasons}."
        warn(note, "unpredicted-rows", rows=int((~usable).sum()))
    return on_rows(values, np.flatnonzero(usable)), np.flatnonzero(usable)


def build_scenario(
    X: np.ndarray,
    new_X: np.ndarray,
    new_data: pd.DataFrame,
    source: pd.DataFrame,
    kept: np.ndarray,
    region: Region,
) -> Scenario:
    geometry = _new_geometry(new_data, region)
    in_source = _rows_in_source(new_data, geometry, source, kept)
    known = in_source[in_source >= 0]
    if len(np.unique(known)) < len(known):
        twice = (in_source >= 0) & pd.Series(in_source).duplicated().to_numpy()
        raise GeospecError(
            f"The new data holds the same place more than once (rows {listing(new_data.index[twice])}). "
            "Predict one scenario at a time."
        ).coded("repeated-places")
    place = np.full(len(source) + 1, -1)
    place[kept] = np.arange(len(kept))
    rows, usable = place[in_source], np.isfinite(new_X).all(axis=1)
    by_rule = region.weights.rule.kind is not None and geometry is not None
    if by_rule:
        usable &= (rows >= 0) | is_located(geometry)
    new = usable & (rows < 0)
    rows[new], rows[~usable] = len(kept) + np.arange(new.sum()), -1
    grown = np.vstack([X, new_X[new]])
    grown[rows[usable]] = new_X[usable]

    if not new.any():
        weights = region.weights
    elif by_rule and geometry is not None:
        joined = gpd.GeoSeries(pd.concat([region.geometry, geometry[new]]), crs=geometry.crs)
        rule = region.weights.rule
        weights = from_rule(replace(rule, islands=None if rule.islands == "drop" else rule.islands), joined)
    elif region.whole is not None and (in_source[new] >= 0).all():
        weights = region.whole.subset(np.concatenate([kept, in_source[new]]))
    else:
        raise GeospecError(
            f"Rows {listing(new_data.index[new])} of the new data are not on the fitted map, and cannot be "
            "joined to it. That needs their geometry, and a fit whose weights come from a rule such as "
            "w='queen'."
        ).coded("places-off-the-map", rows=int(np.sum(new)))
    return Scenario(grown, weights, rows, new_data.index)


def fitted_rows(new_data: pd.DataFrame, source: pd.DataFrame, kept: np.ndarray, region: Region) -> np.ndarray:
    """The position of each new row among the ``kept`` rows of the source, or -1 if it is none of them."""
    try:
        in_source = _rows_in_source(new_data, _new_geometry(new_data, region), source, kept)
    except GeospecError:  # Nothing tells which places they are.
        return np.full(len(new_data), -1)
    return pd.Index(kept).get_indexer(in_source)


def _new_geometry(new_data: pd.DataFrame, region: Region) -> gpd.GeoSeries | None:
    geometry = geometry_of(new_data)
    if geometry is None or region.geometry is None:
        return None
    return repaired(in_crs(geometry, region.geometry.crs))[0]


def _rows_in_source(
    new_data: pd.DataFrame, geometry: gpd.GeoSeries | None, source: pd.DataFrame, kept: np.ndarray
) -> np.ndarray:
    """The position of each new row in the fitted frame, or -1 for a new place."""
    if geometry is not None:
        return _rows_on_map(new_data, geometry, source, kept)
    ours, theirs = _contents(source, new_data)
    whole_rows = set(column_names(source)) <= set(column_names(new_data))
    if whole_rows and ours.is_unique and ((rows := ours.get_indexer(theirs)) >= 0).all():
        return rows
    if new_data.index.equals(source.index):
        return np.arange(len(source))
    renumbered = isinstance(new_data.index, pd.RangeIndex) and new_data.index.equals(
        pd.RangeIndex(len(new_data))
    )
    if renumbered or not source.index.is_unique:
        raise GeospecError(
            "Nothing tells which places the rows of the new data are. Give them geometry, or pass a "
            "changed copy of the whole fitted frame."
        ).coded("no-geometry")
    return source.index.get_indexer(new_data.index)


def _rows_on_map(
    new_data: pd.DataFrame, geometry: gpd.GeoSeries, source: pd.DataFrame, kept: np.ndarray
) -> np.ndarray:
    """A new row is a fitted one if it has the same shape, and its values, its label or its place say so."""
    known = repaired(geometry_of(source), quiet=True)[0]
    (here, there), by_label = addresses(known, geometry), same_labels(source.index, new_data.index)
    by_label[(there < 0) | (here[by_label] != there)] = -1
    if (by_label >= 0).all() and np.array_equal(by_label, sole_rows(here, there)):
        return by_label
    ours, theirs = _contents(source, new_data)
    rows = np.where(ours[by_label] == theirs, by_label, -1)
    candidates = np.concatenate([kept, np.setdiff1d(np.arange(len(source)), kept)])

    def pair_off(old: np.ndarray | pd.Index, new: np.ndarray | pd.Index) -> None:
        """Match the open rows that agree in address and key, the first with the first."""
        free, open_ = candidates[~np.isin(candidates, rows)], np.flatnonzero((rows < 0) & (there >= 0))
        found = _in_turn(here[free], old[free]).get_indexer(_in_turn(there[open_], new[open_]))
        rows[open_[found >= 0]] = free[found[found >= 0]]

    pair_off(ours, theirs)
    # A point at a known address is another observation there, unless the rows are the whole fitted map.
    whole = len(new_data) in (len(source), len(kept)) and (there[is_located(geometry)] >= 0).all()
    if not whole or (by_label >= 0).all():
        unclaimed = (rows < 0) & ~np.isin(by_label, rows[rows >= 0])
        rows[unclaimed] = by_label[unclaimed]
    if whole:
        pair_off(here, there)
    if (dimensions(known) == 2).mean() >= 0.5:
        rows = np.where(rows < 0, sole_rows(here, there), rows)
    rows = np.where((rows < 0) & new_data.index.duplicated(keep=False), by_label, rows)
    if (further := (rows < 0) & (there >= 0)).any():
        note = (
            f"The new data has {counted(int(further.sum()), 'row')} ({listing(new_data.index[further], 3)}) "
            "at the address of a fitted row, with another label and other values. Such rows join the map as "
            "further observations there. To change fitted rows instead, keep their index."
        )
        warn(note, "further-observations", rows=int(further.sum()))
    return rows


def _contents(source: pd.DataFrame, new_data: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
    """A hash of each row of the two frames, over the columns that both have."""
    names = [name for name in column_names(source) if name in column_names(new_data)]
    hashes = np.zeros(len(source) + len(new_data), dtype=np.uint64)
    for name in names:
        sides = (frame.iloc[:, list(map(str, frame.columns)).index(name)] for frame in (source, new_data))
        both = pd.concat(sides, ignore_index=True)
        codes = pd.factorize(both.astype(str) if both.dtype == object else both)[0]
        hashes = pd.util.hash_array(hashes + codes.astype(np.uint64))
    return pd.Index(hashes[: len(source)]), pd.Index(hashes[len(source) :])


def _in_turn(address: np.ndarray, key: np.ndarray | pd.Index) -> pd.MultiIndex:
    frame = pd.DataFrame({"address": address, "key": key})
    return pd.MultiIndex.from_frame(frame.assign(turn=frame.groupby(["address", "key"]).cumcount()))
