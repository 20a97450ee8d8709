"""Compiling the least-squares loops ahead of their first use."""

import numpy as np

from geospec.numerics.jit import awaits_saving
from geospec.numerics.local import loops
from geospec.numerics.local.regression import LocalRegression, Neighbourhoods
from geospec.numerics.local.space import KERNELS, Space, Windows


def is_due() -> bool:
    """Whether they are yet to be compiled, and another process could do that for this one."""
    return awaits_saving(loops.curve) or awaits_saving(loops.moments)


def compile_loops() -> None:
    """A fit to a few points has the types of any other."""
    points, window = np.arange(8.0).reshape(4, 2), Windows(np.array([3.0]), True)
    places = Neighbourhoods(Space(np.zeros(2)), points, KERNELS["tricube"], points)
    regression = LocalRegression(places, np.ones((4, 1)), True)
    design = regression.design(points)
    regression.curve(design, window, regression.observed(design, np.arange(4)))
    regression.moments(design, window, points)
