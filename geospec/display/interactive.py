"""A map to pan and zoom in a notebook, drawn by folium."""

from html import escape
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from geospec.display.classes import classify
from geospec.errors import GeospecError

MOST_SHAPES = 200_000


def explore(frame: Any, column: str, *, diverging: bool | None = False, **options: Any) -> Any:
    """Colour ``column`` as the static maps do, and show every column on hovering."""
    try:
        from branca.colormap import StepColormap
    except ImportError:
        message = "explore() needs folium. Install it with: pip install folium"
        raise GeospecError(message, "not-installed", package="folium") from None
    if getattr(frame, "active_geometry_name", None) is None or frame.crs is None:
        message = "explore() needs geometry with a CRS. Set one with data.set_crs(), or use plot()."
        raise GeospecError(message, "no-crs")
    if frame.crs.geodetic_crs is None:
        message = f"The CRS {frame.crs.name!r} is not tied to the earth, as explore() needs. Use plot()."
        raise GeospecError(message, "no-crs")
    if len(frame) > MOST_SHAPES:
        raise GeospecError(
            f"A browser cannot hold {len(frame):,} shapes (the limit is {MOST_SHAPES:,}). "
            "Use plot(), or export() the results to a GIS."
        ).coded("too-many-shapes", rows=len(frame), limit=MOST_SHAPES)
    frame = frame[~(frame.geometry.isna() | frame.geometry.is_empty)].reset_index(drop=True)
    values = frame[column].to_numpy(dtype=float)
    style = {name: options.pop(name) for name in ("classes", "scheme", "cmap") if name in options}
    classes = classify(values, diverging=diverging, **style)
    colours = np.array([to_hex(colour) for colour in classes.palette])
    shown = frame.select_dtypes("number").map(lambda value: float(f"{value:.5g}")).rename(columns=_inert)
    shown = shown.set_geometry(frame.geometry.array)
    defaults = {"style_kwds": {"weight": 0.4, "fillOpacity": 0.75}}
    drawn = shown.explore(color=colours[classes.codes(values)].tolist(), **(defaults | options))
    steps, edges = colours[: len(classes.colours)].tolist(), classes.edges.tolist()
    StepColormap(steps, index=edges, vmin=edges[0], vmax=edges[-1], caption=_inert(column)).add_to(drawn)
    return drawn


def _inert(name: object) -> str:
    """folium writes names into HTML, JavaScript strings and Jinja templates as they come."""
    return escape(str(name).translate(str.maketrans("`\"'{}\\", "‘”’()/")))
