"""Maximum likelihood for a generalized linear model, by Newton's method."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from geospec.numerics import counts
from geospec.numerics.absorb import NewtonSystem, Within, regression_on

CONVERGED = 1e-11
"""Twice the gain in log-likelihood that the last step promised. Separated rows end with less weight."""
_MOST_STEPS = 200


class Likelihood(Protocol):
    """What is needed of a family. Its log-likelihood is concave in the index."""

    @property
    def free_dispersion(self) -> bool: ...

    def at(self, alpha: float) -> Self: ...

    def start(self, y: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    def mean(self, index: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    def loglik(self, y: np.ndarray, index: np.ndarray, size: np.ndarray) -> np.ndarray: ...

    def derivatives(self, y: np.ndarray, index: np.ndarray, size: np.ndarray) -> list[np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class GLMFit:
    """``alpha`` is the negative binomial's dispersion, and 0 in other families."""

    params: np.ndarray
    index: np.ndarray
    alpha: float
    llf: float
    converged: bool


def fit_glm(
    family: Likelihood,
    X: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    near: GLMFit | None = None,
    weights: np.ndarray | float = 1.0,
    dummies: sparse.csr_array | None = None,
) -> GLMFit:
    """Start from the fit that is ``near``, if one is known. X and the ``dummies`` must have full column rank.

    Each row's log-likelihood counts by its case weight. The dummies' effects are in the index alone.
    """
    # On orthonormal columns, the units of X do not matter.
    basis = regression_on(X, None if dummies is None else Within(dummies))
    start = family.start(y, size) if near is None else near.index
    index = start - basis.residuals(start)
    # A Poisson fit can be far off for very skewed counts, so the search for alpha comes from above.
    alpha = near.alpha if near else float(family.free_dispersion)
    for round_ in range(_MOST_STEPS):
        index, llf, converged = _newton(family.at(alpha), basis.Q, dummies, y, size, index, weights)
        if not family.free_dispersion:
            break
        guess = alpha if round_ or near else 0.0
        previous, alpha = alpha, counts.dispersion(y, family.mean(index, size), guess, weights)
        if abs(alpha - previous) <= 1e-8 * alpha:
            break
    else:
        converged = False
    return GLMFit(basis.coefficients(index), index, alpha, llf, converged)


def _newton(
    family: Likelihood,
    Q: np.ndarray,
    dummies: sparse.csr_array | None,
    y: np.ndarray,
    size: np.ndarray,
    index: np.ndarray,
    weights: np.ndarray | float,
) -> tuple[np.ndarray, float, bool]:
    llf = np.sum(weights * family.loglik(y, index, size))
    rounding = 1e-13 * np.sum(weights * (y * np.log(2 + y) + 1))
    for _ in range(_MOST_STEPS):
        first, second = (weights * each for each in family.derivatives(y, index, size))
        move = NewtonSystem(Q, dummies, -second).move(first)
        gain = first @ move
        for _ in range(60):
            if (reached := np.sum(weights * family.loglik(y, index + move, size))) >= llf - rounding:
                break
            move /= 2
        else:
            return index, float(llf), False
        index, llf = index + move, reached
        if gain < CONVERGED:
            return index, float(llf), True
    return index, float(llf), False
