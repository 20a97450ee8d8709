"""ln|I - rho W| for many rho from few factors: a rough series to find the place, then exact values there."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import expit

Exact = Callable[[np.ndarray], np.ndarray]  # the log-determinants at several rho

SEED = 0
MEASURED_POWERS = 30
ALL_POWERS = 1000
SPACING = 0.02


def to_line(rho: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Stretch the interval (low, high) over the whole line."""
    return np.log((rho - low) / (high - rho))


def from_line(u: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    return low + (high - low) * expit(u)


def signs(generator: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Probes z of random signs, for which z'Mz has mean tr M (Hutchinson 1990)."""
    return generator.integers(0, 2, (rows, columns), dtype=np.int8) * 2.0 - 1


class Series:
    """-sum_k rho^k tr(W^k) / k with estimated traces (Barry and Pace 1999), for |rho| < 1 / radius."""

    def __init__(self, W: sparse.csr_array, radius: float) -> None:
        n = W.shape[0]
        unit = W / radius
        probes = power = signs(np.random.default_rng(SEED), n, int(np.clip(30_000 // n, 1, 16)))
        traces = np.empty(ALL_POWERS)
        for k in range(MEASURED_POWERS):
            power = unit @ power
            traces[k] = np.vdot(probes, power) / probes.shape[1]
        traces[:2] = unit.trace(), unit.multiply(unit.T).sum()
        # A walk on a map is back at its start with a chance that falls as 1/k, for odd and for even k.
        self._powers = np.arange(1, ALL_POWERS + 1)
        last = np.resize([MEASURED_POWERS - 1, MEASURED_POWERS], ALL_POWERS - MEASURED_POWERS)
        traces[MEASURED_POWERS:] = traces[last - 1].clip(0) * last / self._powers[MEASURED_POWERS:]
        self._coefficients, self._radius = -traces / self._powers, radius

    def __call__(self, rhos: np.ndarray) -> np.ndarray:
        scaled = np.asarray(rhos)[..., None] * self._radius
        return np.broadcast_to(scaled, (*scaled.shape[:-1], ALL_POWERS)).cumprod(-1) @ self._coefficients


class Interpolant:
    """Local polynomials through exact values at knots evenly spaced in ``to_line(rho)``.

    On that scale the nearest singularity is at least pi / 2 away, also beside a bound, so four knots give
    about 1e-10 n. A knot is evaluated when first needed, and no value depends on earlier calls.
    """

    def __init__(self, low: float, high: float, points: int) -> None:
        self.low, self.high = low, high
        self._offsets = np.arange(points) - (points // 2 - 1)
        self._to_polynomial = np.linalg.inv(np.vander(self._offsets, increasing=True))
        self._knots: dict[int, float] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_knots": self._knots.copy()}

    def __call__(self, exact: Exact, rhos: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(*self._polynomials(exact, rhos), tensor=False)

    def derivatives(self, exact: Exact, rho: float) -> tuple[float, float]:
        """The first and second derivative in rho."""
        place, coefficients = self._polynomials(exact, np.array([rho]))
        polynomial = np.polynomial.Polynomial(coefficients[:, 0])
        first, second = (polynomial.deriv(order)(place[0]) / SPACING**order for order in (1, 2))
        below, above = 1 / (rho - self.low), 1 / (self.high - rho)
        return first * (below + above), second * (below + above) ** 2 + first * (above**2 - below**2)

    def _polynomials(self, exact: Exact, rhos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each rho's place in its cell, and the coefficients of that cell's polynomial as a column."""
        position = to_line(rhos, self.low, self.high) / SPACING
        cells, cell_of = np.unique(np.floor(position).astype(int), return_inverse=True)
        knots = (cells[:, None] + self._offsets).ravel().tolist()
        if new := sorted(set(knots) - self._knots.copy().keys()):
            found = exact(from_line(np.array(new) * SPACING, self.low, self.high))
            self._knots.update(zip(new, found.tolist(), strict=True))
        values = np.array([self._knots[knot] for knot in knots]).reshape(len(cells), len(self._offsets))
        coefficients = self._to_polynomial @ (values - values[:, :1]).T
        coefficients[0] += values[:, 0]
        return position - cells[cell_of], coefficients[:, cell_of]
