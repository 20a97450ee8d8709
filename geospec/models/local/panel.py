"""What a panel changes for a smoother, which pools its periods: a place is left out or clustered whole."""

import numpy as np

from geospec.inputs.panel.layout import Panel
from geospec.models.local.estimate import SingleWindow
from geospec.numerics.local.regression import in_chunks
from geospec.numerics.local.sites import SATURATED

POOLED = (
    "The periods are pooled, with no effects of places or periods. The slopes therefore reflect differences "
    "between places as well as changes within them."
)
_LEAST_Z, _MATTERS = 2.5, 1.2


def place_errors(fit: SingleWindow) -> np.ndarray:
    """The errors with each row's place left out, where its periods lie in different windows."""
    problem, regression = fit.problem, fit.problem.regression
    design, rows = regression.design((fit.y - problem.C @ fit.beta)[:, None]), np.arange(problem.n)

    def errors(chunk: slice) -> np.ndarray:
        targets = regression.observed(design, rows[chunk], apart=True)
        resid, reach = regression.curve(design, fit.smoother.window, targets)
        return np.where(reach[0] < 1 / (1 - SATURATED), resid[0, :, 0], np.nan)

    found = np.concatenate(list(in_chunks(errors, problem.n, fit.smoother.neighbours, 1)))
    return regression.places.scatter(found)


def persist(panel: Panel, resid: np.ndarray) -> bool:
    """Whether the residuals of a place add up to clearly more than independent ones would."""
    resid = resid - (np.bincount(panel.period, resid) / np.bincount(panel.period))[panel.period]
    sums, squares = np.bincount(panel.unit, resid) ** 2, np.bincount(panel.unit, resid**2)
    spread = np.sqrt(2 * (squares**2 - np.bincount(panel.unit, resid**4)).sum())
    return bool(sums.sum() > max(squares.sum() + _LEAST_Z * spread, _MATTERS * squares.sum()))
