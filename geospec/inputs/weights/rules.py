"""A rule for neighbours, such as "knn:6" or "queen,tolerance=1m", and the matrix that it gives on a map."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import geopandas as gpd
import numpy as np
from scipy import sparse

from geospec.errors import GeospecError, bad_value, check_choice, check_count, check_flag, suggestion, warn
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import dimensions
from geospec.inputs.weights import proximity
from geospec.inputs.weights.contiguity import contiguity

Islands = Literal["intercept", "keep", "attach", "drop", "raise"]
CONTIGUITY = {"queen": "queen contiguity", "rook": "rook contiguity", "border": "length of shared border"}
KINDS = [*CONTIGUITY, "delaunay", "knn", "distance", "inverse", "kernel"]
DEFAULT_NEIGHBOURS = 6
_EXAMPLES = "'queen', 'rook', 'border', 'delaunay', 'knn:6', 'distance:2km', 'inverse:2km', 'kernel:knn:12'"


@dataclass(frozen=True)
class Rule:
    """``kind`` is None for a matrix that the user supplied. The options are those of ``gs.weights``."""

    kind: str | None
    k: int | None = None
    band: str | None = None
    standardize: bool = True
    order: int = 1
    cumulative: bool = False
    tolerance: str | float | None = None
    islands: Islands | None = None
    symmetric: bool = False
    kernel: proximity.Kernel = "triangular"
    power: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_count("order", self.order, most=50))
        if self.islands is None:  # Without standardizing a lag is a sum, which for an island is truly zero.
            object.__setattr__(self, "islands", "intercept" if self.kind and self.standardize else "keep")
        check_choice("islands", self.islands, get_args(Islands))
        check_choice("kernel", self.kernel, proximity.KERNELS)
        for name in ("standardize", "cumulative", "symmetric"):
            check_flag(name, getattr(self, name))
        if not isinstance(self.power, numbers.Real) or not 0 < self.power < math.inf:
            raise bad_value("power", self.power, "give a positive number")
        for name, default, kinds in (
            ("tolerance", None, list(CONTIGUITY)),
            ("kernel", "triangular", ["kernel"]),
            ("power", 1.0, ["inverse"]),
        ):
            if getattr(self, name) != default and self.kind not in kinds:
                message = f"{name}= applies only to {' or '.join(kinds)} weights. Leave it out."
                raise GeospecError(message, "option-not-applicable", option=name)

    def links(self, geometry: gpd.GeoSeries) -> tuple[sparse.csr_array, str, tuple[str, ...], int | None]:
        """The first-order matrix, its description, any warnings, and the links added to libpysal's."""
        if self.kind in CONTIGUITY:
            if (dimensions(geometry) < (1 if self.kind == "queen" else 2)).mean() > 0.5:
                raise GeospecError(
                    f"{self.kind.capitalize()} weights need polygons. Use 'knn:6' or 'distance:2km' for "
                    "these rows."
                ).coded("no-polygons")
            matrix, added, notes = contiguity(geometry, self.kind, self.tolerance)
            within = f" within {self.tolerance}" if self.tolerance else ""
            if added and not self.tolerance:
                note = (
                    f"Added {added:,} links that libpysal's contiguity misses, between shapes whose common "
                    "border is not drawn exactly alike."
                )
                notes += (warn(note, "links-added", links=added),)
            return matrix, CONTIGUITY[self.kind] + within, notes, added
        places = Places.of(geometry)
        if self.kind == "delaunay":
            matrix, text = proximity.delaunay(places), "Delaunay neighbours"
        elif self.k is not None:
            matrix, text = proximity.nearest(places, self.k), f"{self.k} nearest neighbours"
            bandwidth = proximity.adaptive_bandwidth(places, matrix)
        else:
            distance = places.length(self.band) if self.band else proximity.connecting_distance(places)
            matrix = proximity.within(places, distance)
            text = f"neighbours within {_rounded_up(distance)} {places.unit}"
            bandwidth = np.full(len(geometry), distance)
        if self.kind == "inverse":
            matrix = proximity.by_inverse_distance(places, matrix, self.power)
            text += ", by inverse distance" + (f" to the power {self.power:g}" if self.power != 1 else "")
        elif self.kind == "kernel":
            matrix = proximity.by_kernel(places, matrix, self.kernel, bandwidth)
            text += f", by a {self.kernel} kernel"
        elif matrix.nnz == len(geometry) * (len(geometry) - 1) and np.ptp(matrix.data) == 0:
            raise GeospecError(
                f"With {text}, each of the {len(geometry):,} rows is a neighbour of every other "
                f"({matrix.nnz:,} links), so no spatial effect can be told from the intercept. Use a "
                "shorter distance or fewer."
            ).coded("all-neighbours")
        return matrix, text, places.warnings, None


def _rounded_up(distance: float) -> str:
    """Six digits that, passed back as the band, lose no neighbour."""
    text = f"{distance:.6g}"
    step = 10 ** (math.floor(math.log10(distance or 1)) - 5)
    return text if float(text) >= distance * (1 - 1e-10) else f"{float(text) + step:.6g}"


def default_kind(geometry: gpd.GeoSeries) -> str:
    return "queen" if (dimensions(geometry) == 2).mean() >= 0.5 else f"knn:{DEFAULT_NEIGHBOURS}"


def parse_rule(text: str, **options: Any) -> Rule:
    """Read "kind[:size][,option=value...]". Options in the text win over those given beside it.

    >>> rule = parse_rule("knn:4,symmetric=true")
    >>> rule.kind, rule.k, rule.symmetric
    ('knn', 4, True)
    """
    head, *settings = (part.strip() for part in text.split(","))
    kind, _, size = (part.strip() for part in head.lower().partition(":"))
    if kind not in KINDS or (kind in (*CONTIGUITY, "delaunay") and size):
        raise GeospecError(
            f"The weights {text!r} are not known.{suggestion(kind, set(KINDS) - {kind})} Use {_EXAMPLES}, "
            "or the path of a GAL, GWT, KWT or SWM file."
        ).coded("bad-value", option="w", value=text)
    options |= parse_options(settings)
    if kind == "knn" or (kind != "distance" and size.startswith("knn")):
        count = size.removeprefix("knn").lstrip(":") or str(DEFAULT_NEIGHBOURS)
        return Rule(kind, k=check_count("knn", _value(count)), **options)
    return Rule(kind, band=size or None, **options)


def parse_options(settings: list[str]) -> dict[str, Any]:
    """Read options that are each written as "name=value"."""
    known = [field.name for field in fields(Rule)][3:]
    pairs = (setting.partition("=")[::2] for setting in settings)
    return {
        check_choice("The weights option", name.strip(), known): _value(value.strip())
        for name, value in pairs
    }


def _value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text) if "." in text or "e" in text else int(text)
    except ValueError:
        return text
