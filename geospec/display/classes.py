"""Class breaks and their colours, which several maps can share."""

import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np

from geospec.errors import GeospecError, check_choice, check_count, suggestion

SCHEMES = ("rounded", "quantiles", "equal", "natural")
GREY = (0.58, 0.58, 0.58)


@dataclass(frozen=True, eq=False)
class Classes:
    """``edges`` has one more entry than ``colours``. A class holds its upper edge."""

    edges: np.ndarray
    colours: np.ndarray
    labels: list[str]

    @property
    def palette(self) -> np.ndarray:
        """The colours that ``codes`` point to: the classes, the same muted, and grey."""
        return np.vstack([self.colours, 0.17 * self.colours + 0.83 * 0.94, GREY])

    def codes(self, values: np.ndarray, muted: np.ndarray | None = None) -> np.ndarray:
        count = len(self.colours)
        codes = np.searchsorted(self.edges[1:-1], values)
        if muted is not None:
            codes = codes + count * muted
        return np.where(np.isfinite(values), codes, 2 * count)


def classify(
    values: np.ndarray,
    *,
    diverging: bool | None = False,
    classes: int | Sequence[float] = 7,
    scheme: str = "rounded",
    cmap: str | None = None,
) -> Classes:
    """A count of ``classes`` for ``values``, or their breaks. Diverging ones mirror about zero.

    ``diverging=None`` diverges if the values have both signs. The "rounded" scheme has even, round
    steps over all but the extremes, and gives way to quantiles if the values are very skewed.

    >>> classify(np.arange(3.0, 101.0), classes=5).labels
    ['3', '20', '40', '60', '80', '100']
    >>> classify(np.arange(101.0), classes=4, scheme="quantiles").labels
    ['0', '25', '50', '75', '100']
    >>> classify(np.arange(-10.0, 91.0), classes=3, diverging=True, scheme="equal").labels
    ['−90', '−30', '30', '90']
    """
    check_choice("scheme", scheme, SCHEMES)
    known = values[np.isfinite(values)]
    known = known if known.size else np.zeros(1)
    if diverging is None:
        diverging = bool(known.min() < 0 < known.max())
    size = np.abs(known).max()
    ramp = cmap or ("RdBu_r" if diverging else "YlGnBu")
    if isinstance(classes, list | tuple | np.ndarray):
        return _at_breaks(classes, known, ramp)
    count = check_count("classes", classes, 2, 20)
    if diverging and size > 0:
        # With an odd count the middle class straddles zero, so every other break of |values| is one.
        half = _breaks(np.abs(known), count, scheme, from_zero=True)[1 - count % 2 :: 2]
        inner, low, high = np.concatenate([-half, np.zeros(1 - count % 2), half]), -size, size
    else:
        low, high = known.min(), known.max()
        inner = _breaks(known, count, scheme) if high - low > 1e-9 * size else np.empty(0)
    edges, digits = _rounded(np.unique(inner[(inner > low) & (inner < high)]), low, high)
    return Classes(edges, _ramp(ramp, len(edges) - 1), [_label(edge, digits) for edge in edges])


def _at_breaks(given: Any, known: np.ndarray, ramp: str) -> Classes:
    """The user's own breaks, with an open class at each end. They give the same colours on any data."""
    breaks = np.array([one if isinstance(one, numbers.Real) else np.nan for one in given], dtype=float)
    if not (0 < len(breaks) < 20 and np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
        raise GeospecError(f"classes={given!r} cannot be used: give a count, or up to 19 rising breaks.")
    edges = np.concatenate([[min(known.min(), breaks[0])], breaks, [max(known.max(), breaks[-1])]])
    labels = [f"{edge:,.10g}".replace("-", "−") for edge in breaks]
    return Classes(edges, _ramp(ramp, len(breaks) + 1), ["", *labels, ""])


def _breaks(values: np.ndarray, count: int, scheme: str, from_zero: bool = False) -> np.ndarray:
    """The ``count - 1`` breaks between classes."""
    shares, low = np.arange(1, count) / count, 0.0 if from_zero else values.min()
    if scheme == "equal":
        return low + shares * (values.max() - low)
    if scheme == "rounded":
        first, last = np.quantile(values, [0.02, 0.98])
        step = _round_step((last if from_zero else last - first) / count)
        start = step if from_zero else step * round((first + last) / 2 / step - count / 2 + 1)
        breaks = start + step * np.arange(count - 1)
        if (
            np.bincount(np.searchsorted(breaks, values)).max()
            < max(0.6 if from_zero else 0.45, 1.5 / count) * values.size
        ):
            return breaks
    few = np.quantile(values, np.linspace(0, 1, min(values.size, 1000)), method="nearest")
    if scheme != "natural" or len(np.unique(few)) <= count:
        breaks = np.quantile(values, shares)
        tied = (np.diff(breaks, prepend=low, append=values.max()) == 0).any()
        return np.quantile(np.unique(np.append(values, low)), shares) if tied else breaks
    from mapclassify import FisherJenks

    with warnings.catch_warnings(action="ignore"):
        return FisherJenks(few, count).bins[:-1]


def _round_step(step: float) -> float:
    power = 10.0 ** math.floor(math.log10(step or 1))
    return power * min((1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10), key=lambda first: abs(first * power - step))


def _rounded(inner: np.ndarray, low: float, high: float) -> tuple[np.ndarray, int]:
    """Round edges and their decimals, so that a legend prints the very numbers that divide classes."""
    edges = np.concatenate([[low], inner, [high]])
    gaps = np.diff(edges)
    gap = gaps[gaps > 0].min() if gaps.any() else abs(low) / 100 or 1.0
    digits = -math.floor(math.log10(gap / 3))
    for fewest in range(digits - 1, digits + 2) if inner.size else ():
        exact = np.abs(np.round(inner, fewest) - inner).max() < 1e-6 * gap
        if exact and np.diff(np.round(edges, fewest)).all():
            digits = fewest
            break
    return np.concatenate([[low], np.round(inner, digits) + 0.0, [high]]), digits


def _label(edge: float, digits: int) -> str:
    if edge != 0 and (abs(edge) >= 1e7 or abs(edge) < 1e-4) and round(edge, digits) != 0:
        text = f"{edge:.{max(0, digits + math.floor(math.log10(abs(edge))))}e}"
    else:
        text = f"{edge:,.{max(digits, 0)}f}" if round(edge, max(digits, 0)) else "0"
    return text.replace("-", "−")


def _ramp(name: str, count: int) -> np.ndarray:
    if not isinstance(name, str) or name not in matplotlib.colormaps:
        raise GeospecError(
            f"cmap={name!r} is not a matplotlib colour map.{suggestion(name, matplotlib.colormaps)}"
        )
    stops = np.linspace(0.06, 0.94, count) if count > 1 else np.array([0.5])
    return matplotlib.colormaps[name](stops)[:, :3]
