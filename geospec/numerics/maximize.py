"""Newton's method by differences, for smooth functions of a few variables."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # points as rows in, their values out

STEP = 1e-4
MOST_ITERATIONS = 100


@cache
def stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit offsets, the centre first, and the weights on their values that give gradient and Hessian."""
    axes = np.eye(size)
    diagonals = [axes[i] + axes[j] for i, j in combinations(range(size), 2)]
    directions = np.array([*axes, *diagonals])
    offsets = np.vstack([np.zeros(size), directions, -directions])
    centre, (ahead, behind) = np.eye(len(offsets))[0], np.split(np.eye(len(offsets))[1:], 2)
    curvature = ahead + behind - 2 * centre
    hessian = np.einsum("ij,ik->ijk", axes, curvature[:size])
    for along, (i, j) in zip(curvature[size:], combinations(range(size), 2), strict=True):
        hessian[i, j] = hessian[j, i] = (along - curvature[i] - curvature[j]) / 2
    return offsets, (ahead - behind)[:size] / 2, hessian


def derivatives(f: Function, x: np.ndarray, step: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Value, gradient and Hessian by central differences. The value is -inf if any point is outside."""
    offsets, gradient, hessian = stencil(len(x))
    values = f(x + step * offsets)
    if not np.isfinite(values).all():
        return -np.inf, np.full(len(x), np.nan), np.full((len(x), len(x)), np.nan)
    changes = values - values[0]
    return float(values[0]), gradient @ changes / step, hessian @ changes / step**2


def maximize(
    f: Function, start: np.ndarray, limit: float = np.inf, *, tolerance: float = 1e-6, step: float = STEP
) -> tuple[np.ndarray, bool]:
    """Climb from ``start`` within ``|x| <= limit``. Return the peak, and whether the steps converged.

    ``f`` is minus infinity where it is not defined. The last step is shorter than ``tolerance``,
    and the error left is about its square.
    """
    x = np.asarray(start, dtype=float)
    value, gradient, hessian = derivatives(f, x, step)
    if value == -np.inf:
        return x, False
    for _ in range(MOST_ITERATIONS):
        move = ascent(gradient, hessian)
        move = np.minimum(np.maximum(x + move, -limit), limit) - x
        if np.abs(move).max() < tolerance:
            return x + move, True
        while (found := derivatives(f, x + move, step))[0] < value - 1e-13 * abs(value):
            move = move / 2
            if np.abs(move).max() < tolerance:
                return x, found[0] > -np.inf  # the peak, as far as rounding shows, or else a wall
        x, (value, gradient, hessian) = x + move, found
    return x, False


def ascent(gradient: np.ndarray, hessian: np.ndarray, longest: float = 1.0) -> np.ndarray:
    """Newton's step with every curvature taken as negative, and no longer than ``longest`` along any axis."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    return axes @ (slopes / (np.maximum(np.abs(curvatures), np.abs(slopes) / longest) + 1e-300))
