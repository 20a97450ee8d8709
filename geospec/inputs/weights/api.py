"""``gs.weights``: from a rule, a libpysal object, a matrix or a file to weights on a frame's rows."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geospec import progress
from geospec.errors import GeospecError, call, counted, either, keyword, listing, warn
from geospec.inputs.geometry.matching import repeat_warnings
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import (
    check_frame,
    geometry_of,
    how_to_give_geometry,
    is_located,
    repaired,
)
from geospec.inputs.weights.alignment import aligned
from geospec.inputs.weights.matrix import Weights, WeightsLike, canonical, connection_warnings, higher_order
from geospec.inputs.weights.proximity import Kernel, attach_islands
from geospec.inputs.weights.rules import Islands, Rule, default_kind, parse_rule
from geospec.inputs.weights.supplied import is_rule


def weights(
    data: pd.DataFrame | gpd.GeoSeries,
    w: WeightsLike = None,
    *,
    standardize: bool = True,
    order: int = 1,
    cumulative: bool = False,
    tolerance: str | float | None = None,
    islands: Islands | None = None,
    symmetric: bool = False,
    kernel: Kernel = "triangular",
    power: float = 1.0,
) -> Weights:
    """Build spatial weights once, to inspect them or to share them between models.

    Parameters
    ----------
    data : GeoDataFrame
        A plain DataFrame serves when ``w`` is a matrix, an object or a file.
    w : str, libpysal Graph or W, SciPy sparse matrix, or path of a GAL, GWT, KWT or SWM file
        The rules are ``"queen"``, ``"rook"``, ``"border"`` (length of shared border), ``"delaunay"``,
        ``"knn:6"``, ``"distance:2km"``, and ``"inverse:2km"`` or ``"kernel:2km"``, which also take ``knn:12``
        in place of a distance. The default is queen for polygons and ``"knn:6"`` otherwise. Any option below
        may follow in the text: ``"queen,tolerance=1m"``.
    standardize : bool
        Make each row sum to one.
    order : int
        Link the rows whose shortest path has exactly this many links.
    cumulative : bool
        Link the rows that are at most ``order`` links apart.
    tolerance : str or float
        Polygons this near count as touching, such as ``"1m"``.
    islands : {"intercept", "keep", "attach", "drop", "raise"}, optional
        What to do with rows that have no neighbour. With ``"intercept"``, the default for a standardized
        rule, they get their own intercept wherever a lag of y or X enters, so that the origins of y and x do
        not matter. ``"keep"``, the default otherwise, leaves them a lag of zero, as R does. ``"attach"``
        links each to the nearest row.
    symmetric : bool
        Make every link mutual, as CAR models need.
    kernel : {"triangular", "epanechnikov", "bisquare", "triweight", "tricube", "gaussian", "uniform"}
        The shape of ``"kernel"`` weights.
    power : float
        ``"inverse"`` weights are distance to the minus this power.

    Returns
    -------
    Weights
        With ``sparse``, ``index``, ``islands``, ``summary()`` and ``to_libpysal()``. Pass it as ``w=``.

    References
    ----------
    Anselin, L. (1988). *Spatial Econometrics: Methods and Models*, chapter 3. Kluwer.

    Examples
    --------
    >>> import geospec as gs
    >>> gs.weights(gs.datasets.columbus(), "rook").summary()["links"]
    200
    """
    data = check_frame(data.to_frame() if isinstance(data, gpd.GeoSeries) else data)
    options: dict[str, object] = {"standardize": standardize, "order": order, "cumulative": cumulative}
    options |= {"islands": islands, "symmetric": symmetric, "kernel": kernel, "power": power}
    options["tolerance"] = tolerance or None
    geometry = geometry_of(data)
    geometry, notes = (None, ()) if geometry is None else repaired(geometry)
    if not is_rule(w):
        given = aligned(w, data, geometry, standardize)
        if islands is None and standardize and given.rule.islands == "intercept":
            options["islands"] = "intercept"
        given = replace(given, standardized=standardize, notes=given.notes + notes)
        return _finished(given, Rule(None, **options))  # type: ignore[arg-type]
    geometry = need_map(geometry)
    located = is_located(geometry)
    if not located.any():
        message = "Every row's geometry is null or empty, so no weights can be built."
        raise GeospecError(message, "no-geometry")
    if not located.all():
        note = f"Left out {counted(int((~located).sum()), 'row')} with null or empty geometry."
        notes += (warn(note, "dropped-rows", rows=int((~located).sum())),)
    built = from_text(w, geometry[located], **options)
    return replace(built, notes=notes + built.notes)


def need_map(geometry: gpd.GeoSeries | None) -> gpd.GeoSeries:
    if geometry is None:
        raise GeospecError(
            f"Weights cannot be built, since the data has no geometry. {how_to_give_geometry()} Or give "
            f"{keyword('w')} a {either('libpysal object, a sparse matrix or a ', '')}GAL file."
        ).coded("no-geometry")
    return geometry


def from_text(text: object, geometry: gpd.GeoSeries, **options: object) -> Weights:
    """Weights by a rule such as "knn:6", or by the default rule for None."""
    return from_rule(parse_rule(str(text or default_kind(geometry)), **options), geometry)


def from_rule(rule: Rule, geometry: gpd.GeoSeries) -> Weights:
    """Weights on valid shapes, none of them null."""
    if len(geometry) < 2:
        message = "Weights need at least two rows with geometry. Check the selection that made the data."
        raise GeospecError(message, "too-few-rows")
    with progress.step("Finding neighbours"):
        raw, basis, notes, added = rule.links(geometry)
    notes += repeat_warnings(geometry)
    first = Weights(canonical(raw), geometry.index, rule.standardize, basis, notes, rule, geometry)
    return _finished(replace(first, added_links=added), rule)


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
    notes: tuple[str, ...] = ()
    if w.islands.any() and policy not in ("intercept", "keep"):
        which = f"{counted(int(w.islands.sum()), 'island')} (no neighbour under {w.basis})"
        rows = f"rows {listing(w.index[w.islands])}"
        if policy == "raise":
            raise GeospecError(
                f"The map has {which}: {rows}. Use {call('weights', islands='intercept')}, or 'attach' or "
                "'drop'."
            ).coded("islands")
        if policy == "attach":
            if w.geometry is None or not is_located(w.geometry).all():
                message = "islands='attach' needs geometry on every row. Use 'intercept' or 'drop'."
                raise GeospecError(message, "no-geometry")
            raw = canonical(attach_islands(Places.of(w.geometry), w.raw))
            w = replace(
                w,
                raw=raw,
                notes=(*w.notes, warn(f"Attached {which} to the nearest row: {rows}.", "islands-attached")),
            )
        else:
            while w.raw.nnz and w.islands.any():  # one-way links can leave new islands
                w = w.subset(~w.islands)
            w = replace(w, with_islands=whole)
            notes += (warn(f"Dropped {which}: {rows}.", "islands-dropped"),)
    notes += connection_warnings(w.raw, w.index, w.basis, w.island_intercept)
    return w if notes == w.connection_notes else replace(w, connection_notes=notes)


def rows_kept(w: Weights) -> np.ndarray:
    """Positions, among the rows before islands were dropped, of the rows of ``w``."""
    rest = w.with_islands or w
    rows = np.arange(rest.n)
    while rest.n > w.n:
        rest, rows = rest.subset(~rest.islands), rows[~rest.islands]
    return rows


def weights_on(
    w: WeightsLike, data: pd.DataFrame, geometry: gpd.GeoSeries | None, rows: np.ndarray
) -> tuple[Weights, Weights | None]:
    """The weights among some ``rows`` of a frame and, if they were supplied, those on all its rows."""
    if is_rule(w):
        return from_text(w, need_map(geometry).iloc[rows]), None
    whole = aligned(w, data, geometry)
    return whole if whole is w and len(rows) == whole.n else settle_islands(whole.subset(rows)), whole
