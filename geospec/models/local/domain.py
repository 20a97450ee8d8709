"""What a smoother smooths over (location, or some columns), and how distance is measured there."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import spatial

from geospec.errors import (
    GeospecError,
    as_given,
    bad_value,
    call,
    check_choice,
    keyword,
    listed,
    listing,
    suggestion,
)
from geospec.inputs.geometry.places import EARTH_RADIUS
from geospec.inputs.sample import Sample
from geospec.numerics.local.space import Space
from geospec.numerics.rank import check_rank

Names = str | Sequence[str] | None
Circular = Names | Mapping[str, float]
Distance = Literal["geographic", "mahalanobis", "standardized", "euclidean"]
DISTANCES = {
    "geographic": "ground distance",
    "mahalanobis": "Mahalanobis distance",
    "standardized": "distance in standard deviations",
    "euclidean": "Euclidean distance",
}


def name_list(option: str, value: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    names = listed(option, value, empty=True)
    if not all(isinstance(name, str) for name in names):
        message = f"{as_given(option)} takes a name or a list of names, not {type(value).__name__} values."
        raise GeospecError(message, "wrong-type", option=option)
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class Domain:
    """The coordinates of each row: its location, some ``columns`` of the data, or of the ``design``."""

    sample: Sample
    source: str
    names: tuple[str, ...]
    distance: str
    periods: np.ndarray

    @property
    def spherical(self) -> bool:
        return self.distance == "geographic" and bool(self.periods.any())

    @property
    def on_the_ground(self) -> bool:
        return self.source == "location" and self.distance == "geographic"

    @property
    def unit(self) -> str:
        if self.distance == "geographic":
            return self.sample.places.unit if self.source == "location" else "km"
        return "units" if self.distance == "euclidean" else "standard deviations"

    def __str__(self) -> str:
        over = "location" if self.source == "location" else ", ".join(self.names)
        if len(self.names) == 1:
            return over + (", round the circle" if self.periods[0] else "")
        return f"{over}, by {DISTANCES[self.distance]}"

    def coordinates(self, new_data: pd.DataFrame | None = None) -> np.ndarray:
        """Those of the sample or of new rows, NaN where missing."""
        sample = self.sample
        if self.source == "design":
            X = sample.X if new_data is None else sample.design_matrix(new_data)
            values = X[:, [sample.names.index(name) for name in self.names]]
        elif self.source == "columns":
            values = np.column_stack([_numbers(sample, name, new_data) for name in self.names])
        else:
            places = sample.places if new_data is None else sample.places.locate(new_data)
            values = places.xy if self.distance == "geographic" else places.native
        values = np.array(values, dtype=float)
        if self.spherical or self._degrees:
            own = values if new_data is None else self.coordinates()
            middle = np.degrees(np.angle(np.exp(1j * np.radians(own[:, 0])).sum()))
            values[:, 0] -= 360 * np.round((values[:, 0] - middle) / 360)  # no seam at the 180° meridian
        return values

    def sites(self, coordinates: np.ndarray) -> np.ndarray | None:
        """A code for the rows that share both a place on the map and their coordinates, if any do."""
        shared = self.sample.sites
        if self.sample.panel is not None:  # whatever its coordinates in each period
            return shared
        if shared is None and (self.source == "location" or self.distance != "geographic"):
            return None
        keys = coordinates if shared is None else np.c_[coordinates, shared]
        distinct, codes = np.unique(keys + 0.0, axis=0, return_inverse=True)
        return codes.ravel() if len(distinct) < len(codes) else None

    def ground(self) -> np.ndarray | None:
        """Where on the map each row lies, if that is known."""
        if getattr(self.sample.source, "active_geometry_name", None) is None:
            return None
        try:
            return self.sample.places.cartesian
        except GeospecError:  # a smoother over other columns keeps the rows that have no shape
            return None

    @property
    def _degrees(self) -> bool:
        crs = getattr(self.sample.source, "crs", None) if self.source == "location" else None
        return crs is not None and bool(crs.is_geographic)

    def space(self, coordinates: np.ndarray) -> Space:
        """The distance, with any scaling taken from these rows."""
        if self.spherical:
            return Space(self.periods, EARTH_RADIUS)
        if len(self.periods) == 1 and self.periods[0]:
            return Space(self.periods, self.periods[0] / (2 * np.pi))
        if self.distance in ("geographic", "euclidean"):
            return Space(self.periods)
        points, angles = Space(self.periods).embed(coordinates), np.count_nonzero(self.periods)
        variance = points.var(axis=0, ddof=1)
        if angles:  # one scale for an angle's cosine and sine keeps its origin from mattering
            variance[-2 * angles :] = np.tile(variance[-2 * angles :].reshape(2, -1).sum(axis=0), 2)
        transform = np.diag(1 / np.sqrt(np.where(variance > 0, variance, 1)))
        if self.distance == "mahalanobis":
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((points @ transform).T)))
            transform = transform @ vectors / np.sqrt(np.where(values > 1e-14, values, 1))
        return Space(self.periods, transform=transform)

    def length(self, value: Any) -> float:
        """A bandwidth that the user gave, in this domain's distance."""
        if self.on_the_ground:
            return self.sample.places.length(value)
        if isinstance(value, str):
            raise bad_value("bandwidth", value, f"give a number, in {self.unit} of {self}")
        return float(value)

    def slope_scales(self, coordinates: np.ndarray) -> np.ndarray:
        """What turns a slope per coordinate into a slope per kilometre east and north, on a sphere."""
        scales = np.ones_like(coordinates)
        if self.spherical and self.source == "location":
            scales[:, 0] /= np.cos(np.radians(coordinates[:, 1]))
            scales /= np.radians(EARTH_RADIUS)
        return scales

    def outside(self, own: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Which new coordinates lie beyond the convex hull of ``own`` or, past three axes, its range."""
        straight = (self.periods == 0) | self.spherical
        low, extent = own[:, straight].min(axis=0), np.ptp(own[:, straight], axis=0)
        own, new = ((values[:, straight] - low) / np.where(extent > 0, extent, 1) for values in (own, new))
        beyond = ((new < -1e-9) | (new > own.max(axis=0) + 1e-9)).any(axis=1)
        if own.shape[1] in (2, 3) and np.linalg.matrix_rank(np.cov(own.T), tol=1e-12) == own.shape[1]:
            for face in spatial.ConvexHull(own).equations:
                beyond |= new @ face[:-1] + face[-1] > 1e-9
        return beyond


def _numbers(sample: Sample, name: str, new_data: pd.DataFrame | None) -> np.ndarray:
    values = sample.column(name) if new_data is None else sample.column(name, new_data)
    if not pd.api.types.is_numeric_dtype(values):
        raise GeospecError(
            f"{as_given('by', name)} is not numeric, so it gives no distance. Put C({name}) in the formula."
        ).coded("not-numeric", column=name)
    return values.to_numpy(dtype=float, na_value=np.nan)


def _periods(names: tuple[str, ...], circular: Any) -> np.ndarray:
    if circular is None:
        circular = [
            name
            for name in names
            if name.startswith("angle_to(") and name.count(")") == 1 and name[-1] == ")"
        ]
    if not isinstance(circular, Mapping):
        circular = dict.fromkeys(name_list("circular", circular), 2 * math.pi)
    for name, period in circular.items():
        if name not in names:
            raise GeospecError(
                f"{keyword('circular')} names {name!r}, which is not among "
                f"{listing(names)}.{suggestion(name, names)}"
            ).coded("no-column", option="circular", column=name)
        if not (isinstance(period, numbers.Real) and 0 < float(period) < math.inf):
            raise GeospecError(
                f"{keyword('circular')} gives {name!r} the period {period!r}: give a full turn, such as 360."
            ).coded("bad-value", option="circular", value=period)
    return np.array([circular.get(name, 0) for name in names], dtype=float)


def build_domain(sample: Sample, source: str, names: tuple[str, ...], distance: Any, circular: Any) -> Domain:
    """Check the options and the coordinates. One variable keeps its own units unless asked otherwise."""
    if distance is None:
        distance = "geographic" if source == "location" else "euclidean" if len(names) == 1 else "mahalanobis"
    check_choice("distance", distance, DISTANCES)
    if source == "location":
        if circular:
            raise GeospecError(
                f"{keyword('circular')} marks angles among the columns of {keyword('by')}. Give "
                f"{keyword('by')}, or leave it out."
            ).coded("option-needed", option="by")
        names, lonlat = ("east", "north"), distance == "geographic" and sample.places.spherical
    else:
        lonlat = distance == "geographic"
    periods = np.array([360.0, 0.0]) if lonlat else _periods(names, circular)
    domain = Domain(sample, source, names, distance, periods)
    coordinates = domain.coordinates()
    if not np.isfinite(coordinates).all():
        message = f"Some rows have no finite value of {domain}. Leave those rows out."
        raise GeospecError(message, "unusable-rows")
    if lonlat and (len(names) != 2 or np.abs(coordinates[:, 1]).max() > 90):
        raise GeospecError(
            f"{keyword('distance', 'geographic')} needs longitude and then latitude in degrees, not "
            f"{listing(names)}. For projected coordinates give {keyword('distance', 'euclidean')}."
        ).coded("option-not-applicable", option="distance")
    if not np.ptp(coordinates, axis=0).any():
        message = f"All rows have the same {domain}, so there is nothing to smooth over. Use {call('ols')}."
        raise GeospecError(message, "one-place")
    if distance in ("mahalanobis", "standardized"):
        columns = np.c_[np.ones(sample.n), coordinates]
        check_rank(columns, ("Intercept", *names), remedy="Smooth over fewer columns.")
    return domain
