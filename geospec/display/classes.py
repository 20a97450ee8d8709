"""Class breaks and their colours, which several maps can share."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np

from geospec.display.tables import in_words
from geospec.errors import GeospecError, bad_value, check_choice, check_count, library_warnings, suggestion

SCHEMES = ("rounded", "quantiles", "equal", "natural")
GREY = (0.58, 0.58, 0.58)
BELOW, ABOVE = (0.90, 0.62, 0.72), (0.55, 0.13, 0.38)  # for predictions that the outcome cannot take


@dataclass(frozen=True, eq=False)
class Classes:
    """``edges`` has one more entry than ``colours``. A class holds the values up to its entry in ``cuts``.

    That is its upper edge, except that zero never shares a class with negative values below it.
    """

    edges: np.ndarray
    cuts: np.ndarray
    colours: np.ndarray
    labels: list[str]

    @property
    def palette(self) -> np.ndarray:
        """The colours that ``codes`` point to: the classes, the same muted, and grey."""
        return np.vstack([self.colours, 0.17 * self.colours + 0.83 * 0.94, GREY])

    def codes(self, values: np.ndarray, muted: np.ndarray | None = None) -> np.ndarray:
        count = len(self.colours)
        codes = np.searchsorted(self.cuts, values)
        if muted is not None:
            codes = codes + count * muted
        return np.where(np.isfinite(values), codes, 2 * count)


def classify(
    values: np.ndarray,
    *,
    observed: np.ndarray | None = None,
    diverging: bool | None = False,
    classes: int | Sequence[float] = 7,
    scheme: str = "rounded",
    cmap: str | None = None,
) -> Classes:
    """A count of ``classes`` for ``values``, or their breaks. Diverging ones mirror about zero.

    ``diverging=None`` diverges if the values have both signs. The "rounded" scheme has even, round
    steps over all but the extremes, and gives way to quantiles if the values are very skewed.

    If ``values`` are an outcome and its predictions, the classes are cut from the ``observed`` outcome alone.
    Predictions that it cannot take, such as negative counts, get a class of their own, off the ramp.

    >>> classify(np.arange(3.0, 101.0), classes=5).labels
    ['3', '20', '40', '60', '80', '100']
    >>> classify(np.arange(101.0), classes=4, scheme="quantiles").labels
    ['0', '25', '50', '75', '100']
    >>> classify(np.arange(-10.0, 91.0), classes=3, diverging=True, scheme="equal").labels
    ['−90', '−30', '30', '90']
    """
    check_choice("scheme", scheme, SCHEMES)
    known = _known(values)
    sample = known if observed is None else _known(observed)
    if diverging is None:
        diverging = bool(known.min() < 0 < known.max())
    floor, ceiling = (-np.inf, np.inf) if observed is None or diverging else _limits(sample)
    low, high = np.clip([known.min(), known.max()], floor, ceiling)
    if isinstance(classes, list | tuple | np.ndarray):
        inner = _given_breaks(classes)
        edges = np.r_[min(low, inner[0]), inner, max(high, inner[-1])]
        labels = ["", *(_label(edge, 10) for edge in inner), ""]
        floor, ceiling = -np.inf, np.inf
    else:
        count, size = check_count("classes", classes, 2, 20), np.abs(known).max()
        if diverging and size > 0:
            # With an odd count the middle class straddles zero, so every other break of |values| is one.
            half = _breaks(np.abs(sample), count, scheme, from_zero=True)[1 - count % 2 :: 2]
            inner, low, high = np.concatenate([-half, np.zeros(1 - count % 2), half]), -size, size
        else:
            inner = _breaks(sample, count, scheme) if np.ptp(sample) > 1e-9 * size else np.empty(0)
        edges, labels = _rounded(np.unique(inner[(inner > low) & (inner < high)]), low, high)
    colours = _ramp(cmap or ("RdBu_r" if diverging else "YlGnBu"), len(edges) - 1)
    cuts = np.where((edges[1:-1] == 0) & (known.min() < 0), -np.finfo(float).tiny, edges[1:-1])
    slack = 1e-9 * np.abs(sample).max()
    if known.min() < floor - slack:
        edges, labels = np.r_[known.min(), edges], [_label(known.min(), 2), *labels]
        cuts, colours = np.r_[floor - slack, cuts], np.vstack([BELOW, colours])
    if known.max() > ceiling + slack:
        digits = 2 + max(0, -math.floor(math.log10((known.max() - ceiling) / (ceiling or known.max()))))
        edges, labels = np.r_[edges, known.max()], [*labels, _label(known.max(), digits)]
        cuts, colours = np.r_[cuts, ceiling + slack], np.vstack([colours, ABOVE])
    return Classes(edges, cuts, colours, labels)


def classify_layers(layers: Mapping[str, np.ndarray], observed: str | None = None, **style: Any) -> Classes:
    """Classes for several maps, one of which may be named as the ``observed`` outcome."""
    outcome = layers.get(observed or "") if len(layers) > 1 else None
    return classify(np.concatenate(list(layers.values())), observed=outcome, **style)


def _known(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    return known if known.size else np.zeros(1)


def _limits(outcome: np.ndarray) -> tuple[float, float]:
    """What an outcome evidently cannot pass: zero if it has one sign, and the 1 or 100 of a full share."""
    low, high = outcome.min(), outcome.max()
    if low >= 0:
        return 0.0, high if high in (1, 100) else np.inf
    return -np.inf, 0.0 if high <= 0 else np.inf


def _given_breaks(given: Any) -> np.ndarray:
    """The user's own breaks. With an open class at each end, they give the same colours on any data."""
    breaks = np.array([one if isinstance(one, numbers.Real) else np.nan for one in given], dtype=float)
    if not (0 < len(breaks) < 20 and np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()):
        raise bad_value("classes", given, "give a count, or up to 19 rising breaks")
    return breaks


def _breaks(values: np.ndarray, count: int, scheme: str, from_zero: bool = False) -> np.ndarray:
    """The ``count - 1`` breaks between classes."""
    shares, low = np.arange(1, count) / count, 0.0 if from_zero else values.min()
    if scheme == "equal":
        return low + shares * (values.max() - low)
    if scheme == "rounded" and not from_zero and len(np.unique(values)) == 2:  # quantiles say nothing here
        step = _round_step(np.ptp(values) / count, (1, 2, 2.5, 5, 10))
        return step * np.arange(math.floor(low / step) + 1, values.max() / step - 1e-9)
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

    with library_warnings():
        return FisherJenks(few, count).bins[:-1]


def _round_step(step: float, firsts: Sequence[float] = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)) -> float:
    power = 10.0 ** math.floor(math.log10(step or 1))
    return power * min(firsts, key=lambda first: abs(first * power - step))


def _rounded(inner: np.ndarray, low: float, high: float) -> tuple[np.ndarray, list[str]]:
    """Edges and their labels. A break is as round as its neighbours allow, and is printed as it is used."""
    edges = np.r_[low, inner, high]
    gaps = (
        np.diff(edges) if high - low > 1e-9 * max(abs(low), abs(high)) else np.array([abs(low) / 100 or 1.0])
    )
    labels = []
    for position, gap in enumerate(np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])):
        edge, decimals = edges[position], -math.floor(math.log10(gap / 3))
        finer = round(edge, decimals + 1)
        if not 0 < position <= len(inner):  # an end keeps three digits, if they mean anything
            shown = finer if abs(edge) * 10.0**decimals < 100 else round(edge, decimals)
            shown = float(f"{shown:.3g}") if abs(edge) * 10.0**decimals < 1000 else shown
        else:
            shown = edges[position] = (
                finer if abs(finer - edge) < 1e-6 * gap else round(edge, decimals)
            ) + 0.0
        labels.append(_label(shown, 12))
    return edges, labels


def _label(edge: float, digits: int) -> str:
    """A legend's millions keep their zeros, so that they can be set against its thousands."""
    rounded = float(f"{edge:.{digits}g}")
    text = f"{rounded:,.12g}" if 1e6 <= abs(rounded) < 1e9 else in_words(rounded, digits)
    return text.replace("-", "−")


def _ramp(name: str, count: int) -> np.ndarray:
    if not isinstance(name, str) or name not in matplotlib.colormaps:
        message = f"cmap={name!r} is not a matplotlib colour map.{suggestion(name, matplotlib.colormaps)}"
        raise GeospecError(message, "bad-value", option="cmap", value=name)
    stops = np.linspace(0.06, 0.94, count) if count > 1 else np.array([0.5])
    return matplotlib.colormaps[name](stops)[:, :3]
