"""``gs.weights``: from a rule, a libpysal object, a matrix or a file to weights on a frame's rows."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geospec import progress
from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import check_frame, geometry_of, is_located, repaired
from geospec.inputs.weights.alignment import aligned
from geospec.inputs.weights.matrix import Weights, canonical, connection_warnings, higher_order
from geospec.inputs.weights.proximity import attach_islands
from geospec.inputs.weights.rules import Rule, default_kind, parse_rule
from geospec.inputs.weights.supplied import is_rule


def weights(
    data: pd.DataFrame,
    w: Any = None,
    *,
    standardize: bool = True,
    order: int = 1,
    cumulative: bool = False,
    tolerance: str | float | None = None,
    islands: str = "keep",
    symmetric: bool = False,
    kernel: str = "triangular",
    power: float = 1.0,
) -> Weights:
    """Build spatial weights once, to inspect them or to share them between models.

    Parameters
    ----------
    data : GeoDataFrame
        A plain DataFrame serves when ``w`` is a matrix, an object or a file.
    w : str, libpysal Graph or W, SciPy sparse matrix, or path of a GAL or GWT file
        The rules are ``"queen"``, ``"rook"``, ``"border"`` (length of shared border), ``"knn:6"``,
        ``"distance:2km"``, and ``"inverse:2km"`` or ``"kernel:2km"``, which also take ``knn:12`` in place of
        a distance. The default is queen for polygons and ``"knn:6"`` otherwise. Any option below may follow
        in the text: ``"queen,tolerance=1m"``.
    standardize : bool
        Make each row sum to one.
    order, cumulative : int, bool
        Link the rows that are exactly ``order`` steps apart, or at most that many.
    tolerance : str or float
        Polygons this near count as touching, such as ``"1m"``.
    islands : {"keep", "attach", "drop", "raise"}
        What to do with rows that have no neighbour. ``"attach"`` links each to the nearest row.
    symmetric : bool
        Make every link mutual, as CAR models need.
    kernel, power : str, float
        The shape of kernel weights, and the power of inverse-distance weights.

    Examples
    --------
    >>> import geospec as gs
    >>> gs.weights(gs.datasets.columbus(), "rook").summary()["links"]
    200
    """
    data = check_frame(data.to_frame() if isinstance(data, gpd.GeoSeries) else data)
    options = {"standardize": standardize, "order": order, "cumulative": cumulative, "islands": islands}
    options |= {"symmetric": symmetric, "kernel": kernel, "power": power}
    options |= {"tolerance": None if tolerance == 0 else tolerance}
    geometry = geometry_of(data)
    notes: tuple[str, ...] = ()
    if geometry is not None:
        geometry, notes = repaired(geometry)
    if not is_rule(w):
        rule = Rule(None, **options)  # type: ignore[arg-type]
        given = aligned(w, data, geometry, standardize)
        return _finished(replace(given, standardized=standardize, warnings=given.warnings + notes), rule)
    geometry = need_map(geometry)
    located = is_located(geometry)
    if not located.any():
        raise GeospecError("Every row's geometry is null or empty, so no weights can be built.")
    if not located.all():
        notes += (warn(f"Left out {counted(int((~located).sum()), 'row')} with null or empty geometry."),)
    geometry = geometry[located]
    built = from_rule(parse_rule(w or default_kind(geometry), **options), geometry)
    return replace(built, warnings=notes + built.warnings) if notes else built


def need_map(geometry: gpd.GeoSeries | None) -> gpd.GeoSeries:
    if geometry is None:
        raise GeospecError(
            "Weights cannot be built, since the data has no geometry. Pass a GeoDataFrame, read a table "
            "with gs.read(table, x=..., y=..., crs=...), or give w= a libpysal object, a sparse matrix or "
            "a GAL file."
        )
    return geometry


def from_rule(rule: Rule, geometry: gpd.GeoSeries) -> Weights:
    """Weights on valid shapes, none of them null."""
    if len(geometry) < 2:
        raise GeospecError(
            "Weights need at least two rows with geometry. Check the selection that made the data."
        )
    with progress.step("Finding neighbours"):
        raw, basis, notes = rule.links(geometry)
    first = Weights(canonical(raw), geometry.index, rule.standardize, basis, notes, rule, geometry)
    return _finished(first, rule)


def _finished(first: Weights, rule: Rule) -> Weights:
    raw, basis = first.raw, first.basis
    if rule.symmetric:
        raw, basis = canonical(raw.maximum(raw.T)), f"{basis}, made mutual"
    if rule.order > 1:
        raw = higher_order(raw, rule.order, rule.cumulative)
        basis = f"order{'s 1 to' if rule.cumulative else ''} {rule.order} of {basis}"
    return settle_islands(replace(first, raw=raw, basis=basis, rule=rule))


def settle_islands(w: Weights) -> Weights:
    """Apply the rule for islands to these rows, and warn of what is left."""
    policy, whole = w.rule.islands, w
    # What was said of islands and parts held for other rows, so it is said anew.
    notes = tuple(n for n in w.warnings if f" under {w.basis}" not in n or n.startswith("Attached"))
    if w.islands.any() and policy != "keep":
        which = f"{counted(int(w.islands.sum()), 'island')} (no neighbour under {w.basis})"
        rows = f"rows {listing(w.index[w.islands])}"
        if policy == "raise":
            raise GeospecError(f"The map has {which}: {rows}. Use islands='keep', 'attach' or 'drop'.")
        if policy == "attach":
            if w.geometry is None or not is_located(w.geometry).all():
                raise GeospecError("islands='attach' needs geometry on every row. Use 'keep' or 'drop'.")
            w = replace(w, raw=canonical(attach_islands(Places.of(w.geometry), w.raw)))
            notes += (warn(f"Attached {which} to the nearest row: {rows}."),)
        else:
            while w.raw.nnz and w.islands.any():  # one-way links can leave new islands
                w = w.subset(~w.islands)
            w = replace(w, with_islands=whole)
            notes += (warn(f"Dropped {which}: {rows}."),)
    notes += connection_warnings(w.raw, w.index, w.basis)
    return w if notes == w.warnings else replace(w, warnings=notes)


def rows_kept(w: Weights) -> np.ndarray:
    """Positions, among the rows before islands were dropped, of the rows of ``w``."""
    if w.with_islands is None:
        return np.arange(w.n)
    rest, rows = w.with_islands, np.arange(w.with_islands.n)
    while rest.n > w.n:
        rest, rows = rest.subset(~rest.islands), rows[~rest.islands]
    return rows


def weights_on(rows: np.ndarray, w: Any, whole: Weights | None, geometry: gpd.GeoSeries | None) -> Weights:
    """The weights of a sample: built by the rule ``w``, or cut from the supplied ``whole``."""
    if whole is None:
        geometry = need_map(geometry)
        return from_rule(parse_rule(w or default_kind(geometry)), geometry)
    if whole is w and len(rows) == whole.n and w.with_islands is None:
        for note in whole.warnings:
            warn(note)
        return whole
    return settle_islands(whole.subset(rows))
