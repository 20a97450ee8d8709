"""What a map's coordinates mean on the ground: lengths, longitudes and latitudes."""

import math
from typing import Any

import numpy as np
from pyproj import Transformer

WORLD = 12e6  # A map of more metres than this has no one scale, and nothing on it is far.


class Ground:
    """The ground under a CRS. Without a CRS, or with a local one, nothing is known about it."""

    def __init__(self, crs: Any) -> None:
        self.crs = crs
        self.degrees = bool(crs is not None and crs.is_geographic)
        known = crs is not None and crs.geodetic_crs is not None
        self._to_degrees = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True) if known else None

    def aspect(self, y: float) -> float:
        """How much longer a unit of y is than a unit of x."""
        return 1 / max(math.cos(math.radians(y)), 0.1) if self.degrees else 1.0

    def metres(self, xy: np.ndarray, step: float) -> float | None:
        """Ground metres in one unit of x. Measuring it serves degrees, feet and Web Mercator alike."""
        if self._to_degrees is None or not step:
            return None
        ends = self._to_degrees.transform(*xy) + self._to_degrees.transform(xy[0] + step, xy[1])
        metres = self.crs.get_geod().inv(*ends)[2] / step
        return metres if 0 < metres < math.inf else None

    def position(self, xy: np.ndarray) -> str:
        """Such as "21°S 56°E", or nothing if it is not known."""
        east, north = (math.inf, 0) if self._to_degrees is None else self._to_degrees.transform(*xy)
        return f"{latitude(north)} {longitude(east)}" if math.isfinite(east) else ""


def latitude(north: float) -> str:
    return f"{abs(north):.0f}°{'' if round(north) == 0 else 'N' if north > 0 else 'S'}"


def longitude(east: float) -> str:
    east = (east + 180) % 360 - 180
    return f"{abs(east):.0f}°{'' if round(east) % 180 == 0 else 'E' if east > 0 else 'W'}"


def seam(longitudes: np.ndarray) -> tuple[float, float]:
    """Where to cut a map that lies across 180°, and what to add to the longitudes west of the cut.

    The cut is the widest gap, if that beats the one at 180°. East of it 360° less is added, so that the
    side with more vertices keeps its coordinates.
    """
    taken = np.unique(np.floor(longitudes))
    gaps = np.diff(taken)
    if np.ptp(longitudes) <= 180 or gaps.max() <= max(360 - np.ptp(taken), 60):
        return -math.inf, 360.0
    cut = float(taken[gaps.argmax() + 1])
    return cut, 0.0 if (longitudes < cut).mean() > 0.5 else 360.0
