"""Linear quantile regression by the interior-point method of Portnoy and Koenker (1997).

The dual problem is to maximize y'a, with X'a = (1 - tau) X'1 and each a between 0 and 1. The coefficients
are its multipliers, and each residual is split into its parts above and below the plane.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from geospec.numerics.absorb import NewtonSystem, Within, regression_on

_GAP, _MOST_STEPS, _INSIDE = 1e-11, 500, 0.95


@dataclass(frozen=True, eq=False)
class QuantileFit:
    """``scores`` are tau above the plane, tau - 1 below it, and between on it, so that X'scores = 0."""

    params: np.ndarray
    resid: np.ndarray
    scores: np.ndarray
    converged: bool


def fit_quantile(
    X: np.ndarray,
    y: np.ndarray,
    tau: float,
    weights: np.ndarray | None = None,
    dummies: sparse.csr_array | None = None,
) -> QuantileFit:
    """Minimize the check loss. Where several planes do so, this is one in the midst of them.

    The effects of any ``dummies`` show in the residuals alone.

    >>> fit_quantile(np.ones((5, 1)), np.array([1.0, 2, 3, 4, 100]), 0.5).params.round(6)
    array([3.])
    """
    if weights is not None:  # The loss of a multiple of a residual is that multiple of its loss.
        dummies = None if dummies is None else sparse.diags_array(weights, format="csr") @ dummies
        fit = fit_quantile(X * weights[:, None], y * weights, tau, None, dummies)
        return replace(fit, resid=fit.resid / weights)
    basis = regression_on(X, None if dummies is None else Within(dummies))
    resid = basis.residuals(y)
    scale = np.abs(resid).mean()
    if scale <= 1e-14 * np.abs(y).mean():
        return QuantileFit(basis.coefficients(y), 0 * y, 0 * y, True)
    shift, a, converged = _interior_point(np.asfortranarray(basis.Q), dummies, resid / scale, tau)
    params = basis.coefficients(y) + scale * basis.coefficients(shift)
    return QuantileFit(params, resid - scale * shift, a - (1 - tau), converged)


def _interior_point(
    Q: np.ndarray, dummies: sparse.csr_array | None, y: np.ndarray, tau: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    n = len(y)
    fitted, a, s = np.zeros(n), np.full(n, 1 - tau), np.full(n, tau)  # s = 1 - a
    above, below = np.maximum(y, 0) + 0.5, np.maximum(-y, 0) + 0.5
    for _ in range(_MOST_STEPS):
        gap = a @ below + s @ above
        if gap < _GAP * n * min(tau, 1 - tau) * max(np.median(above + below), 1e-4):
            return fitted, a, True
        # Mehrotra's predictor aims at no gap. How far it gets sets the aim of the corrector.
        weight = 1 / (below / a + above / s)
        system = NewtonSystem(Q, dummies, weight)
        aim_below = aim_above = np.zeros(n)
        for corrector in (False, True):
            pull = above - below + aim_below - aim_above
            move = system.move(weight * pull)
            da = weight * (pull - move)
            up, down = da / a, da / s
            d_below, d_above = aim_below - below * (1 + up), aim_above - above * (1 - down)
            primal = _INSIDE / max(-up.min(), down.max(), _INSIDE)
            dual = _INSIDE / max(-(d_below / below).min(), -(d_above / above).min(), _INSIDE)
            if not corrector:
                left = (a + primal * da) @ (below + dual * d_below) + (s - primal * da) @ (
                    above + dual * d_above
                )
                aim = gap * max((left / gap) ** 3, 1e-3) / (2 * n)
                aim_below, aim_above = (aim - da * d_below) / a, (aim + da * d_above) / s
        a, s, fitted = a + primal * da, s - primal * da, fitted + dual * move
        below, above = below + dual * d_below, above + dual * d_above
    return fitted, a, False


def hall_sheather(n: int, tau: float) -> float:
    """The half-width, in probability, over which the density at a quantile is measured."""
    z = special.ndtri(tau)
    width = (1.5 * special.ndtri(0.975) ** 2 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3)
    while width >= min(tau, 1 - tau):
        width /= 2
    return float(width)


def density_freedom(n: int, tau: float) -> int:
    """The degrees of freedom of a standard error: half the rows from which the density is measured.

    The gap that m rows span has a relative variance of 1 / m, as has a standard deviation on m / 2 of them.
    """
    return max(round(n * hall_sheather(n, tau)), 3)


def kernel_densities(resid: np.ndarray, tau: float) -> np.ndarray:
    """Each row's density at its quantile, by a normal kernel (Powell 1991; Koenker 2005, section 3.4)."""
    width, spread = hall_sheather(len(resid), tau), resid.std(ddof=1)
    middle = np.ptp(np.quantile(resid, [0.25, 0.75])) / 1.34
    spread = min(spread, middle) if middle > 1e-8 * spread else spread or 1.0
    h = spread * (special.ndtri(tau + width) - special.ndtri(tau - width))
    return np.exp(-((resid / h) ** 2) / 2) / (h * np.sqrt(2 * np.pi))


def spacing_densities(
    X: np.ndarray, y: np.ndarray, tau: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """The same from the gap between two nearby quantiles (Hendricks and Koenker 1992). 0 where they cross."""
    width = hall_sheather(len(y), tau)
    gap = fit_quantile(X, y, tau - width, weights).resid - fit_quantile(X, y, tau + width, weights).resid
    return 2 * width / np.where(gap > 1e-7 * np.abs(gap).mean(), gap, np.inf)
