"""Find the spatial parameters that maximize a concentrated likelihood plus its log-determinants."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from geospec.numerics.joint import STEP, THREADS_FROM, JointSeries, LastDifferences, joint_logdet
from geospec.numerics.logdet import from_line, to_line
from geospec.numerics.maximize import Function, maximize
from geospec.numerics.operator import Operator
from geospec.numerics.threads import on_threads

LIMIT = 14.0  # on the line: within a millionth of a bound
EDGE = 11.0

Kernel = Callable[..., np.ndarray]  # an array for each parameter in; they broadcast against each other


class Maximum(NamedTuple):
    place: np.ndarray
    height: float
    converged: bool
    on_boundary: bool = False
    traces: tuple[np.ndarray, np.ndarray] | None = None  # tr G_k and tr(G_k G_l), if the search found them


def find_maxima(kernel: Kernel, operators: Sequence[Operator]) -> list[Maximum]:
    """The local maxima of kernel + sum ln|I - parameter W|, for a parameter each W, the highest first.

    A grid over the whole range finds the hills, since a climb from one start can end on the lower one.
    """
    low, high = np.array([operator.interval() for operator in operators]).T
    line = np.linspace(-8, 8, 33 if len(operators) == 1 else 97)
    axes = np.meshgrid(*from_line(line[:, None], low, high).T, indexing="ij", sparse=True)
    heights = _surface(kernel, [operator.rough_logdets for operator in operators], *axes)
    if len(operators) == 1:
        starts = [line[[heights.argmax()]]]
    else:
        tops = np.argwhere(heights == maximum_filter(heights, 3, mode="nearest"))
        starts = list(line[tops[np.argsort(-heights[tuple(tops.T)])[:6]]])

    places = [from_line(start, low, high) for start in starts]
    if not all(operator.dense for operator in operators):
        rough = partial(_surface, kernel, [operator.rough_logdets for operator in operators])
        places = [
            maximum.place for maximum in _distinct([_climb(rough, place, low, high) for place in places])
        ]
    return _distinct([_settle(kernel, operators, place) for place in places])


def find_joint_maximum(kernel: Kernel, operators: Sequence[Operator]) -> list[Maximum]:
    """The maximum of kernel + ln|I - sum_k lambda_k W_k| in the admissible region around zero."""
    radii = np.array([operator.radius for operator in operators])
    units = [operator.W / operator.radius for operator in operators]

    def climb(logdet: Function, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        def f(points: np.ndarray) -> np.ndarray:
            return kernel(*(points / radii).T) + logdet(points)

        return maximize(f, start, tolerance=tolerance, step=STEP)

    def rough_peak() -> tuple[JointSeries, np.ndarray, bool]:
        series = JointSeries(units)
        return series, *climb(series, np.zeros(len(units)), 2e-2)

    if dense := operators[0].dense:
        exact, start = joint_logdet(units), np.zeros(len(units))
    else:
        tasks: list[Callable[[], Any]] = [partial(joint_logdet, units), rough_peak]
        exact, (series, start, inside) = on_threads(call, tasks, 2 if operators[0].n > THREADS_FROM else 1)
        if inside:
            start = climb(series.tilted(exact, start), start, 2e-2)[0]
    last = LastDifferences(exact)
    place, converged = climb(last, start, 1e-6 if dense else 3e-5)
    if not converged and start.any():
        place, converged = climb(last, 0 * start, 1e-6)
    height = float(kernel(*(place / radii)))
    if dense or (known := last.at(place)) is None:
        return [Maximum(place / radii, height + exact(place[None])[0], converged)]
    value, gradient, hessian = known
    traces = -gradient * radii, -hessian * np.outer(radii, radii)
    return [Maximum(place / radii, height + value, converged, traces=traces)]


def _surface(kernel: Kernel, logdets: Sequence[Function], *parameters: np.ndarray) -> np.ndarray:
    return kernel(*parameters) + sum(logdet(each) for logdet, each in zip(logdets, parameters, strict=True))


def _climb(surface: Kernel, place: np.ndarray, low: np.ndarray, high: np.ndarray) -> Maximum:
    """Climb on the line, where the bounds are out of reach and the surface is nearly quadratic."""
    start = to_line(place, low, high).clip(-LIMIT, LIMIT)
    top, converged = maximize(lambda points: surface(*from_line(points, low, high).T), start, LIMIT)
    place = from_line(top, low, high)
    return Maximum(place, float(surface(*place)), converged, bool(np.abs(top).max() > EDGE))


def _settle(kernel: Kernel, operators: Sequence[Operator], place: np.ndarray) -> Maximum:
    """Climb on exact log-determinants, and go on in the full range if that leads far below zero."""
    exact = partial(_surface, kernel, [operator.logdets for operator in operators])
    ranges = None
    for _ in range(1 + len(operators)):
        wanted = [operator.interval(each) for operator, each in zip(operators, place, strict=True)]
        if wanted == ranges:
            break
        ranges = wanted
        maximum = _climb(exact, place, *np.array(ranges).T)
        place = maximum.place
    return maximum


def _distinct(maxima: list[Maximum]) -> list[Maximum]:
    kept: list[Maximum] = []
    for maximum in sorted(maxima, key=lambda maximum: -maximum.height):
        if not any(np.allclose(maximum.place, other.place, rtol=1e-3, atol=1e-5) for other in kept):
            kept.append(maximum)
    return kept
