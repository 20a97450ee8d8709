"""Compiling the least-squares loops ahead of their first use."""

import numpy as np

from geospec.numerics.jit import awaits_saving
from geospec.numerics.local import loops
from geospec.numerics.local.regression import LocalRegression, Neighbourhoods
from geospec.numerics.local.space import KERNELS, Space, Windows

_POINTS, _WINDOW = np.arange(8.0).reshape(4, 2), Windows(np.array([3.0]), True)


def is_due() -> bool:
    """Whether they are yet to be compiled, and another process could do that for this one."""
    return awaits_saving(loops.curve) or awaits_saving(loops.moments)


def compile_loops() -> None:
    compile_curve()
    compile_moments()


def compile_curve() -> None:
    regression, design = _toy()
    regression.curve(design, _WINDOW, regression.observed(design, np.arange(4)))


def compile_moments() -> None:
    regression, design = _toy()
    regression.moments(design, _WINDOW, _POINTS)


def _toy() -> tuple[LocalRegression, loops.Arrays]:
    """A fit to a few points has the types of any other."""
    places = Neighbourhoods(Space(np.zeros(2)), _POINTS, KERNELS["tricube"], _POINTS)
    regression = LocalRegression(places, np.ones((4, 1)), True)
    return regression, regression.design(_POINTS)
