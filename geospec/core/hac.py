"""Standard errors for correlation between nearby places (Conley 1999; Kelejian and Prucha 2007)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geospec.core.covariance import Covariance, leverage_warnings
from geospec.errors import GeospecError, check_choice, listing, warn
from geospec.inputs.geometry.matching import distinct_rows
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import require_geometry
from geospec.inputs.sample import Sample
from geospec.inputs.weights import proximity
from geospec.numerics.absorb import AbsorbingLeastSquares
from geospec.numerics.hac import Pairs, Shortfall
from geospec.numerics.least_squares import LeastSquares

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
    kernel: str | None = None


def check_hac(cov: str | None, cutoff: Cutoff, kernel: str | None) -> bool:
    """Whether HAC errors are asked for. Their options are refused without them."""
    for option, value in {"cutoff": cutoff, "kernel": kernel}.items():
        if value is not None and cov != "hac":
            raise GeospecError(f"{option}={value!r} belongs to cov='hac'. Give that too, or leave it out.")
    return cov == "hac"


@dataclass(frozen=True, eq=False)
class Hac:
    """``cutoff`` is a distance on the ground, in the unit of ``places``."""

    places: Places
    cutoff: float
    kernel: str
    default: bool

    @classmethod
    def asked(cls, sample: Sample, cov: str | None, cutoff: Cutoff, kernel: str | None) -> Self | None:
        """None unless ``cov`` is "hac"."""
        if not check_hac(cov, cutoff, kernel):
            return None
        require_geometry(sample.region.geometry, "cov='hac'")
        places, kernel = (
            sample.places,
            check_choice("kernel", "bartlett" if kernel is None else kernel, KERNELS),
        )
        if not np.ptp(places.cartesian, axis=0).any():
            raise GeospecError("All rows lie at one place, so cov='hac' has no distances. Use cov='robust'.")
        return cls(
            places,
            default_cutoff(places) if cutoff is None else places.length(cutoff),
            kernel,
            cutoff is None,
        )

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.places.cartesian, float(self.places.chord(self.cutoff)), self._weights)

    @property
    def description(self) -> str:
        cutoff = f"{'default ' * self.default}cutoff {self._length(self.cutoff)}"
        return f"spatial HAC ({self.kernel.capitalize()} kernel, {cutoff}), with small-sample t"

    def covariance(
        self,
        ols: LeastSquares,
        resid: np.ndarray,
        sample: Sample,
        names: Sequence[str],
        influence: np.ndarray | None = None,
    ) -> Covariance:
        """That of a regression's coefficients. The degrees of freedom bear all small-sample correction.

        ``influence`` holds each row's part in the estimates' errors, if that is not the regression's own.
        It may have further columns, for parameters that are not coefficients.
        """
        F = ols.Q @ ols.root.T
        dummies = ols.within.F if isinstance(ols, AbsorbingLeastSquares) else None
        shortfall = self.pairs.shortfall(F, ols.Q, resid, dummies)
        slopes = np.array([not name.startswith("Intercept") for name in names])
        slopes |= not slopes.any()
        if shortfall.after_fit.max() < _NOTHING:
            raise GeospecError(
                f"The cutoff of {self._length(self.cutoff)} takes in the whole map. Residuals sum to zero, "
                f"so the standard errors would shrink to nothing. {self._remedy('shorter')}"
            )
        matrix, mended = self._sum(F * resid[:, None] if influence is None else influence)
        messages = (*self._doubts(shortfall, np.array(names), slopes), *mended)
        degrees = np.minimum(shortfall.degrees, ols.df_resid)
        degrees = np.pad(degrees, (0, len(matrix) - len(degrees)), "median")
        warnings = leverage_warnings(ols, sample) + tuple(map(warn, messages))
        least = float(degrees[: len(slopes)][slopes].min())
        return Covariance(matrix, self.description, True, least, warnings, degrees=degrees, pairs=self.pairs)

    def _weights(self, chords: np.ndarray) -> np.ndarray:
        shares = self.places.arc(chords) / self.cutoff
        weights = KERNELS[self.kernel](np.minimum(shares, 1))
        return weights * (shares <= 1 + 1e-9) if KERNELS[self.kernel](np.ones(1)) else weights

    def _sum(self, influence: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """No kernel with an edge is sure to give a positive matrix on a map.

        A combination of the estimates whose variance is negative gets that of uncorrelated errors.
        """
        lengths = np.linalg.norm(influence, axis=0)
        basis, R = linalg.qr(influence / np.where(lengths > 0, lengths, 1), mode="economic")
        R, inner = R * lengths, self.pairs.sum(basis)
        values, axes = np.linalg.eigh(inner)
        matrix = R.T @ inner @ R
        mended = R.T @ (axes * np.where(values < 0, 1, values)) @ axes.T @ R
        if (mended.diagonal() <= (1 + 1e-9) * matrix.diagonal()).all():
            return matrix, ()
        remedy = "Use a shorter cutoff=" + ", or kernel='bartlett'" * (
            self.kernel not in ("bartlett", "triangular")
        )
        return mended, (
            "The HAC covariance is not positive semi-definite. Where it gave a negative variance, the robust "
            f"one stands in, which raises the standard errors. {remedy}.",
        )

    def _doubts(self, shortfall: Shortfall, names: np.ndarray, slopes: np.ndarray) -> Iterator[str]:
        cutoff, (after_fit, after_kernel, _) = self._length(self.cutoff), shortfall
        if self.cutoff < self._spacing:
            bare = (
                ""
                if self.places.crs is None
                else " A bare number is in the map's unit: write it like '50km'."
            )
            yield (
                f"Most places have no other within the cutoff of {cutoff}, so these errors hardly allow for "
                f"spatial correlation.{bare} {self._remedy('longer')}"
            )
        elif (short := slopes & (after_kernel < _TOO_NARROW)).any():
            remedy = self._remedy("longer")
            if self.default or self.cutoff >= default_cutoff(self.places):
                remedy = "Put the trend in the formula, absorb districts, or model the correlation with sem."
            yield (
                f"The residuals are correlated over too long a distance for the cutoff of {cutoff}: the "
                f"standard errors of {listing(names[short].tolist())} are too small, by as much as "
                f"{1 - np.sqrt(shortfall.kept[short].min()):.0%}. Intervals and "
                f"p-values are widened for that, but may still fall short. {remedy}"
            )
        if (wide := slopes & (after_fit < _TOO_WIDE)).any():
            remedy = self._remedy("shorter")
            if not wide[slopes].all():
                remedy = (
                    "That happens to a term that varies in one part of the map, such as a district's dummy."
                )
            yield (
                f"The cutoff of {cutoff} spans most of the places that decide "
                f"{listing(names[wide].tolist())}. Residuals sum to zero there, so those standard errors "
                f"shrink towards nothing, and only the intervals and p-values allow for it. {remedy}"
            )

    @cached_property
    def _spacing(self) -> float:
        """The median distance to the nearest other place."""
        points = distinct_rows(self.places.cartesian)[0]
        nearest = KDTree(points).query(points[:: len(points) // _PROBES + 1], [2])[0]
        return float(self.places.arc(np.median(nearest)))

    def _remedy(self, way: str) -> str:
        if self.default:
            return f"Give a {way} cutoff=."
        default = self._length(default_cutoff(self.places))
        return f"Give a {way} cutoff=, or leave it out for the default of {default}."

    def _length(self, length: float) -> str:
        return f"{length:,.6g} {self.places.unit}"


def default_cutoff(places: Places) -> float:
    """The distance within which a place has 2 n^(2/3) others on average, to two digits.

    That rate balances the kernel's bias against the noise of the sum, for the coverage of an interval. The
    count is at most a quarter of the n places, and at most 2,000.
    """
    points = distinct_rows(places.cartesian)[0]
    n = len(points)
    points = points[np.lexsort(points.T)]
    if n > _PROBES:
        points = points[np.random.default_rng(0).choice(n, _PROBES, replace=False)]
    share = min(2 * n ** (-1 / 3), 0.25, MOST_NEIGHBOURS / n)
    return float(f"{places.arc(np.quantile(pdist(points), share)):.2g}")
