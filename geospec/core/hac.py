"""Standard errors for correlation between nearby places (Conley 1999; Kelejian and Prucha 2007)."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geospec.core.covariance import Covariance
from geospec.errors import (
    GeospecError,
    Message,
    as_given,
    check_choice,
    check_count,
    counted,
    keyword,
    listing,
    warn,
)
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import require_geometry
from geospec.inputs.panel.layout import Panel
from geospec.inputs.sample import Sample
from geospec.inputs.weights import proximity
from geospec.numerics.groups import distinct_rows
from geospec.numerics.hac import Freedom, Pairs, Shortfall
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.sandwich import semidefinite_sandwich

Cutoff = str | float | None

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bartlett": proximity.KERNELS["triangular"],
    "parzen": lambda u: np.where(u < 0.5, 1 - 6 * u * u * (1 - u), 2 * (1 - u) ** 3),
    **proximity.KERNELS,
}
MOST_NEIGHBOURS = 2_000  # within the default cutoff, on average
_PROBES = 1_500  # places whose distances set the default cutoff
_NOTHING, _TOO_WIDE, _TOO_NARROW = 0.02, 0.5, 0.65  # shares of a variance that the errors keep


@dataclass(frozen=True, eq=False, kw_only=True)
class WithHac:
    """How far correlation reaches under ``cov="hac"``, and how its weight falls with distance."""

    cutoff: Cutoff = None
    time_cutoff: int | None = None
    kernel: str | None = None


@dataclass(frozen=True, eq=False)
class Hac:
    """``cutoff`` is a distance on the ground, in the unit of ``places``, and ``lags`` a number of periods.

    Only the ``rows`` count: the absorbed effects fit the others exactly.
    """

    places: Places
    rows: np.ndarray
    cutoff: float
    kernel: str
    default: bool
    panel: Panel | None
    lags: int | None

    @classmethod
    def of(
        cls, sample: Sample, informative: np.ndarray, cutoff: Cutoff, lags: int | None, kernel: str | None
    ) -> Self:
        require_geometry(sample.region.geometry, as_given("cov", "hac"))
        places, rows = sample.places, np.flatnonzero(informative)
        kernel = check_choice("kernel", "bartlett" if kernel is None else kernel, KERNELS)
        if not np.ptp(places.cartesian[rows], axis=0).any():
            raise GeospecError(
                f"All rows lie at one place, so {as_given('cov', 'hac')} has no distances. Use "
                f"{keyword('cov', 'robust')}."
            ).coded("one-place")
        if lags is not None:
            lags = check_count("time_cutoff", lags, least=0)
            if sample.panel is None:
                raise GeospecError(
                    f"{as_given('time_cutoff', lags)} counts the periods of a panel. Give {keyword('panel')} "
                    "too, or leave it out."
                ).coded("option-needed", option="panel")
        length = default_cutoff(places, rows) if cutoff is None else places.length(cutoff)
        return cls(places, rows, length, kernel, cutoff is None, sample.panel, lags)

    @property
    def description(self) -> str:
        cutoff = f"{'default cutoff' if self.default else 'cutoff'} {self._length(self.cutoff)}"
        if self.lags is not None:
            cutoff += f", time cutoff {counted(self.lags, 'period')}"
        return f"spatial HAC ({self.kernel.capitalize()} kernel, {cutoff}), with small-sample t"

    @cached_property
    def pairs(self) -> Pairs:
        periods = None if self.panel is None or self.lags is None else self.panel.period[self.rows]
        radius = float(self.places.chord(self.cutoff))
        return Pairs(self.places.cartesian[self.rows], radius, self._weights, periods, self.lags or 0)

    def covariance(
        self,
        scores: np.ndarray,
        bread: np.ndarray,
        ols: LeastSquares,
        resid: np.ndarray,
        names: Sequence[str],
        intercepts: set[str],
        warnings: tuple[str, ...],
    ) -> Covariance:
        """The degrees of freedom bear all small-sample correction. A last column without a name is rho's."""
        freedom, names = Freedom(self.pairs, self.rows, ols, resid), [*names, "rho"][: ols.k]
        shortfall = freedom.shortfall(ols.root.T)
        slopes = np.array([name not in intercepts for name in names])
        slopes |= not slopes.any()
        if shortfall.after_fit.max() < _NOTHING:
            raise GeospecError(
                f"The cutoff of {self._length(self.cutoff)} takes in the whole map. Residuals sum to zero, "
                f"so the standard errors would shrink to nothing. {self._remedy('shorter')}"
            ).coded("cutoff-too-long")
        # No kernel with an edge is sure to give a positive matrix on a map.
        matrix, mended = semidefinite_sandwich(scores, bread, freedom.meat, stand_in=1.0)
        warnings += tuple(map(warn, self._cautions(shortfall, np.array(names), slopes, mended)))
        degrees = np.minimum(shortfall.degrees, ols.df_resid)
        least = float(degrees[slopes].min())
        degrees = np.pad(degrees, (0, len(matrix) - len(degrees)), "median")
        return Covariance(matrix, self.description, True, least, warnings, degrees, freedom, freedom.meat)

    def _weights(self, chords: np.ndarray) -> np.ndarray:
        shares = self.places.arc(chords) / self.cutoff
        weights = KERNELS[self.kernel](np.minimum(shares, 1))
        return weights * (shares <= 1 + 1e-9) if KERNELS[self.kernel](np.ones(1)) else weights

    def below_spacing(self) -> Iterator[Message]:
        cutoff = self._length(self.cutoff)
        if self.cutoff < self._spacing:
            bare = " A bare number is in the map's unit: write it like '50km'." if self.places.crs else ""
            yield Message(
                f"Most places have no other within the cutoff of {cutoff}, so these errors hardly allow for "
                f"spatial correlation.{bare} {self._remedy('longer')}",
                "cutoff-below-spacing",
            )

    def _cautions(
        self, shortfall: Shortfall, names: np.ndarray, slopes: np.ndarray, mended: bool
    ) -> Iterator[Message]:
        cutoff = self._length(self.cutoff)
        yield from self.below_spacing()
        if self.cutoff >= self._spacing and (short := slopes & (shortfall.after_kernel < _TOO_NARROW)).any():
            reach, remedy = f"distance for the cutoff of {cutoff}", self._remedy("longer")
            if self.default or self.cutoff >= default_cutoff(self.places, self.rows):
                remedy = "Put the trend in the formula, absorb districts, or model the correlation with sem."
            if self.lags is not None:
                reach = f"distance or time for the cutoffs of {cutoff} and {counted(self.lags, 'period')}"
                remedy = f"Lengthen them, or leave out {as_given('time_cutoff')} to link all periods."
            yield Message(
                f"The residuals are correlated over too long a {reach}: the standard errors of "
                f"{listing(names[short].tolist())} are too small, by as much as "
                f"{1 - np.sqrt(shortfall.kept[short].min()):.0%}. Intervals and p-values are widened for "
                f"that, but may still fall short. {remedy}",
                "cutoff-too-short",
            )
        if (wide := slopes & (shortfall.after_fit < _TOO_WIDE)).any():
            remedy = "That happens to a term that varies in one part of the map, such as a district's dummy."
            yield Message(
                f"The cutoff of {cutoff} spans most of the places that decide "
                f"{listing(names[wide].tolist())}. Residuals sum to zero there, so those standard errors "
                "shrink towards nothing, and only the intervals and p-values allow for it. "
                + (self._remedy("shorter") if wide[slopes].all() else remedy),
                "cutoff-too-long",
            )
        if mended:
            other = (
                "" if self.kernel in ("bartlett", "triangular") else f", or {keyword('kernel', 'bartlett')}"
            )
            yield Message(
                "The HAC covariance is not positive semi-definite. Where it gave a negative variance, the "
                f"robust one stands in, which raises the standard errors. Use a shorter {keyword('cutoff')}"
                f"{other}.",
                "negative-variance",
            )
        if self.lags and self.panel and _is_alphabetical(list(self.panel.periods)):
            yield Message(
                f"{as_given('time_cutoff')} takes the periods in this order: {listing(self.panel.periods)}. "
                "If that is not their order in time, give them as numbers or dates.",
                "periods-in-text",
            )

    @cached_property
    def _spacing(self) -> float:
        """The median distance to the nearest other place."""
        points = distinct_rows(self.places.cartesian[self.rows])[0]
        nearest = KDTree(points).query(points[:: len(points) // _PROBES + 1], [2])[0]
        return float(self.places.arc(np.median(nearest)))

    def _remedy(self, way: str) -> str:
        if self.default:
            return f"Give a {way} {keyword('cutoff')}."
        default = self._length(default_cutoff(self.places, self.rows))
        return f"Give a {way} {keyword('cutoff')}, or leave it out for the default of {default}."

    def _length(self, length: float) -> str:
        return f"{length:,.6g} {self.places.unit}"


def _is_alphabetical(periods: list[object]) -> bool:
    """Whether the periods are sorted as text, and are neither numbers nor of one form such as 2020Q1."""
    texts = [period for period in periods if isinstance(period, str) and not period.isdecimal()]
    dated = (
        all(re.fullmatch(r"\d{4}(\W?[QMHW]?\d+)+", text) for text in texts) and len(set(map(len, texts))) < 2
    )
    return not dated and texts == sorted(texts)


def default_cutoff(places: Places, rows: np.ndarray) -> float:
    """The distance within which a place has 2 n^(2/3) others on average, to two digits.

    That rate balances the kernel's bias against the noise of the sum, for the coverage of an interval. The
    count is at most a quarter of the n places, and at most 2,000.
    """
    points = distinct_rows(places.cartesian[rows])[0]
    n = len(points)
    points = points[np.lexsort(points.T)]
    if n > _PROBES:
        points = points[np.random.default_rng(0).choice(n, _PROBES, replace=False)]
    share = min(2 * n ** (-1 / 3), 0.25, MOST_NEIGHBOURS / n)
    return float(f"{places.arc(np.quantile(pdist(points), share)):.2g}")
