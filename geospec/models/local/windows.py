"""How a window is asked for, and which sizes a search tries."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, advice, as_given, bad_value, check_choice, check_count, suggestion
from geospec.inputs.geometry.units import with_units
from geospec.inputs.sample import Sample
from geospec.models.local.domain import Domain
from geospec.numerics.local.regression import Neighbourhoods
from geospec.numerics.local.space import Windows

Criterion = Literal["gcv", "cv", "aicc", "block"]
Sizes = float | str | Sequence[float | str] | np.ndarray
Window: TypeAlias = Sizes | Mapping[str, Sizes] | pd.Series | None
CRITERIA = {"gcv": "guarded GCV", "cv": "leave-one-out CV", "aicc": "AICc", "block": "spatial blocks"}
_STRETCH = 1.0000001  # a count of neighbours reaches just past the last one, as in mgwr
_MOST_CANDIDATES = 1000


class Unwritten(str):
    """A default that reads as its text, yet can be told from the same text written by the user."""


DEFAULT = Unwritten("gcv")


@dataclass(frozen=True)
class WindowRule:
    """Sizes in the ``unit`` of the option that gave them. With no ``sizes``, the whole range is searched.

    A ``default`` rule is one on which the user wrote nothing.
    """

    unit: str
    sizes: tuple[float, ...] | None
    criterion: str
    by_term: Mapping[str, "WindowRule"] | None = None
    default: bool = False

    @property
    def fixed(self) -> bool:
        return self.sizes is not None and len(self.sizes) == 1

    def windows(self, sizes: Any, n: int) -> Windows:
        sizes = np.array(sizes, dtype=float, ndmin=1)
        if self.unit == "bandwidth":
            return Windows(sizes, False)
        if self.unit == "neighbors":
            return Windows(np.where(np.isinf(sizes), sizes, np.minimum(sizes, n) - 1), True, _STRETCH)
        return Windows(np.round(sizes * (n - 1), 8), True)

    def among(self, sizes: np.ndarray, count: int, n: int) -> np.ndarray:
        """The sizes that reach as far among ``count`` of the n rows."""
        return np.maximum(sizes * count / n, 2) if self.unit == "neighbors" else sizes

    def candidates(self, places: Neighbourhoods, k: int) -> np.ndarray:
        """Sizes about 10% apart, from a few more rows than coefficients to all of them.

        Blocks tell less fine differences, so their sizes are 30% apart. They end with the global fit.
        """
        if self.sizes is not None:
            return np.array(self.sizes)
        if self.criterion == "block":
            return np.r_[self._ladder(places, k, 1.3), np.inf]
        if self.unit == "neighbors" and places.n <= 400:
            return np.arange(_least(places.n, k), places.n + 1)
        return self._ladder(places, k, 1.1 if places.n <= 20_000 else 1.2)

    def _ladder(self, places: Neighbourhoods, k: int, step: float) -> np.ndarray:
        n, least = places.n, _least(places.n, k)

        def ladder(low: float, high: float) -> np.ndarray:
            return np.geomspace(low, high, min(math.ceil(math.log(high / low, step)) + 1, 120))

        if self.unit == "neighbors":
            return np.unique(np.rint(ladder(least, n)).astype(int))
        if self.unit == "window":
            return _rounded(ladder(least / n, 1), 2)
        profile = places.profile
        widest = max(profile.max(), float(places.space.arc(np.array(places.tree.extent))))
        typical = np.median(profile[:, int(least / n * profile.shape[1])])
        return _rounded(ladder(typical or profile[profile > 0].min(initial=widest), 2 * widest), 3)

    def describe(self, size: float, n: int, domain: Domain) -> str:
        if size == math.inf:
            return "all rows with equal weights (the global fit)"
        if self.unit == "bandwidth":
            return f"a bandwidth of {size:,.6g} {domain.unit}"
        if self.unit == "neighbors":
            return f"{int(size):,} neighbours ({100 * size / n:.3g}% of the rows)"
        return f"{100 * size:.4g}% of the rows ({int(size * (n - 1) + 1e-8) + 1:,} neighbours)"


def _least(n: int, k: int) -> int:
    return min(max(10, 2 * k + 2), max(n // 2, 2))


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    return np.unique([float(f"{value:.{digits}g}") for value in values])


def _size(unit: str, value: Any, domain: Domain) -> float:
    if isinstance(value, float) and value == math.inf:
        return math.inf
    if unit == "neighbors":
        return check_count("neighbors", value, 2, domain.sample.n)
    positive = isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
    if unit == "bandwidth":
        if (positive or isinstance(value, str)) and (length := domain.length(value)) > 0:
            return length
        raise bad_value("bandwidth", value, "give a distance above 0, such as '2km'")
    if positive and value <= 1:
        return float(value)
    raise bad_value(
        "window",
        value,
        "give a share of the rows above 0 and at most 1, a list of shares, or 'gcv', 'cv', 'aicc' or 'block'"
        + advice(". For a count give {}, and for a distance {}", neighbors=..., bandwidth=...),
    )


def read_sizes(unit: str, value: Any, domain: Domain) -> tuple[float, ...]:
    """One size or several, checked and in ascending order."""
    value = with_units(value)
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not 0 < len(values) <= _MOST_CANDIDATES:
        message = f"{as_given(unit)} lists {len(values):,} candidates: give from 1 to {_MOST_CANDIDATES:,}."
        raise GeospecError(message, "bad-value", option=unit)
    return tuple(sorted({_size(unit, size, domain) for size in values}))


def _rule(unit: str, value: Any, criterion: str | None, domain: Domain) -> WindowRule:
    if isinstance(value, str) and (unit != "bandwidth" or value.isalpha()):
        check_choice(unit, value, CRITERIA)
        return WindowRule(unit, None, criterion if criterion and value == "gcv" else str(value))
    return WindowRule(unit, read_sizes(unit, value, domain), criterion or "gcv")


def is_by_term(value: Window) -> bool:
    labelled = isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value.index)
    return labelled or isinstance(value, Mapping)


def read_windows(domain: Domain, window: Any, neighbors: Any, bandwidth: Any, criterion: Any) -> WindowRule:
    """The rule that the four options ask for. A mapping gives each coefficient a rule of its own."""
    if criterion is not None:
        check_choice("criterion", criterion, CRITERIA)
    if isinstance(window, Unwritten | None) and all(one is None for one in (neighbors, bandwidth, criterion)):
        # GCV would count each period of a place as fresh evidence.
        return WindowRule("window", None, "cv" if domain.sample.panel else "gcv", default=True)
    given = {"neighbors": neighbors, "bandwidth": bandwidth}
    given = {unit: value for unit, value in given.items() if value is not None}
    if given and isinstance(window, str):
        criterion = _rule("window", window, criterion, domain).criterion
    elif window is not None or not given:
        given["window"] = "gcv" if window is None else window
    if len(given) > 1:
        message = f"Give only one of {' and '.join(map(as_given, given))}."
        raise GeospecError(message, "conflicting-options", options=list(given))
    ((unit, value),) = given.items()
    if not is_by_term(value := with_units(value)):
        return _rule(unit, value, criterion, domain)
    names = domain.sample.names
    for name in dict(value):
        if name not in names:
            message = f"{as_given(unit)} names {name!r}, which is not a coefficient.{suggestion(name, names)}"
            raise GeospecError(message, "no-term", option=unit, term=name)
    by_term = {name: _rule(unit, size, criterion, domain) for name, size in value.items()}
    return WindowRule(unit, None, criterion or "gcv", by_term)


def wide_enough(windows: Sequence[float], sample: Sample) -> list[float]:
    """The windows that hold at least four rows for each coefficient."""
    return [window for window in windows if window * sample.n >= 4 * sample.k]
