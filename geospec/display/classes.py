"""Class breaks and their colours, which several maps can share."""

import math
import warnings
from dataclasses import dataclass

import matplotlib
import numpy as np

from geospec.errors import GeospecError, check_choice, check_count, suggestion

SCHEMES = ("quantiles", "equal", "natural")
PALE, GREY = (0.89, 0.885, 0.87), (0.6, 0.6, 0.6)


@dataclass(frozen=True, eq=False)
class Classes:
    """``edges`` has one more entry than ``colours``. A class holds its upper edge."""

    edges: np.ndarray
    colours: np.ndarray

    @property
    def palette(self) -> np.ndarray:
        """The colours that ``codes`` point to: the classes, then that of muted and of missing rows."""
        return np.vstack([self.colours, PALE, GREY])

    @property
    def labels(self) -> list[str]:
        digits = _digits(self.edges)
        return [_label(edge, digits) for edge in self.edges]

    def codes(self, values: np.ndarray, muted: np.ndarray | None = None) -> np.ndarray:
        count = len(self.colours)
        codes = np.searchsorted(self.edges[1:-1], values)
        if muted is not None:
            codes = np.where(muted, count, codes)
        return np.where(np.isfinite(values), codes, count + 1)


def classify(
    values: np.ndarray,
    *,
    diverging: bool | None = False,
    classes: int = 7,
    scheme: str = "quantiles",
    cmap: str | None = None,
) -> Classes:
    """Classes for all of ``values``. Diverging ones mirror each other about zero.

    ``diverging=None`` diverges if the values have both signs.

    >>> classify(np.arange(101.0), classes=4).labels
    ['0', '25', '50', '75', '100']
    >>> classify(np.arange(-10.0, 91.0), classes=3, diverging=True, scheme="equal").labels
    ['−90', '−30', '30', '90']
    """
    count = check_count("classes", classes, 2, 20)
    check_choice("scheme", scheme, SCHEMES)
    known = values[np.isfinite(values)]
    known = known if known.size else np.zeros(1)
    if diverging is None:
        diverging = bool(known.min() < 0 < known.max())
    size = np.abs(known).max()
    if diverging and size > 0:
        # With an odd count the middle class straddles zero, so every other break of |values| is one.
        half = _breaks(np.abs(known), count, scheme, 0.0)[1 - count % 2 :: 2]
        inner, low, high = np.concatenate([-half, np.zeros(1 - count % 2), half]), -size, size
    else:
        low, high = known.min(), known.max()
        inner = _breaks(known, count, scheme, low) if high - low > 1e-9 * size else np.empty(0)
    edges = _rounded(np.unique(inner[(inner >= low) & (inner < high)]), low, high, bool(diverging))
    return Classes(edges, _ramp(cmap or ("RdBu_r" if diverging else "YlGnBu"), len(edges) - 1))


def _breaks(values: np.ndarray, count: int, scheme: str, low: float) -> np.ndarray:
    """The ``count - 1`` breaks between classes."""
    shares = np.arange(1, count) / count
    if scheme == "equal":
        return low + shares * (values.max() - low)
    few = np.quantile(values, np.linspace(0, 1, min(values.size, 1000)), method="nearest")
    if scheme == "quantiles" or len(np.unique(few)) <= count:
        breaks = np.quantile(values, shares)
        tied = (np.diff(breaks, prepend=low, append=values.max()) == 0).any()
        return np.quantile(np.unique(np.append(values, low)), shares) if tied else breaks
    from mapclassify import FisherJenks

    with warnings.catch_warnings(action="ignore"):
        return FisherJenks(few, count).bins[:-1]


def _digits(edges: np.ndarray) -> int:
    """The decimals that give the narrowest class two significant digits, or one if it starts with 3 to 9."""
    gaps = np.diff(edges)
    gap = gaps[gaps > 0].min() if gaps.any() else abs(edges[0]) / 100 or 1.0
    return -math.floor(math.log10(gap / 3))


def _rounded(inner: np.ndarray, low: float, high: float, diverging: bool) -> np.ndarray:
    """Round the breaks, so that the legend prints the very numbers that divide the classes."""
    inner = inner[np.abs(inner) < high] if diverging else inner
    inner = np.unique(np.round(inner, _digits(np.concatenate([[low], inner, [high]])))) + 0.0
    return np.concatenate([[low], inner, [high]])


def _label(edge: float, digits: int) -> str:
    if edge != 0 and (abs(edge) >= 1e7 or abs(edge) < 1e-4) and round(edge, digits) != 0:
        text = f"{edge:.{max(0, digits + math.floor(math.log10(abs(edge))))}e}"
    else:
        text = f"{round(edge, digits + 1) + 0.0:,.{max(digits, 0)}f}" if round(edge, digits + 1) else "0"
    return text.replace("-", "−")


def _ramp(name: str, count: int) -> np.ndarray:
    if not isinstance(name, str) or name not in matplotlib.colormaps:
        raise GeospecError(
            f"cmap={name!r} is not a matplotlib colour map.{suggestion(name, matplotlib.colormaps)}"
        )
    stops = np.linspace(0.06, 0.94, count) if count > 1 else np.array([0.5])
    return matplotlib.colormaps[name](stops)[:, :3]
