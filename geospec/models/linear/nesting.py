"""Whether one linear model is a special case of another."""

import numpy as np

from geospec.core.design import Design
from geospec.errors import as_given
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import LinearFit
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import LeastSquares


def obstacle(narrow: LinearFit, wide: LinearFit) -> str | None:
    """Why no restriction turns ``wide`` into ``narrow``, if none does."""
    if not _same_case_weights(narrow.design, wide.design):
        return "their case weights differ"
    if not contains(wide.design, narrow.design):
        return "it has a regressor that the other lacks, or lags it by other weights"
    if narrow.rho is not None and not (
        wide.rho is not None and same_weights(narrow.sample.weights, wide.sample.weights)
    ):
        return "the other has no rho on the same weights"
    if narrow.lambdas and narrow.conditional != wide.conditional:
        return "one is conditional and the other simultaneous"
    if all(any(same_weights(mine, theirs) for theirs in wide.error_weights) for mine in narrow.error_weights):
        return None
    # The common factor: (I - lambda W) y = X beta - lambda WX beta + e is a Durbin model.
    weights = narrow.error_weights[0]
    if (
        len(narrow.lambdas) > 1
        or narrow.rho is not None
        or wide.rho is None
        or not same_weights(weights, wide.sample.weights)
    ):
        return "the other has no lambda on the same weights"
    own = LeastSquares(_regressors(narrow.design))
    if not _spans(wide.design, lag_basis(own, weights.sparse, range(own.k))):
        return (
            "the other lacks the lag of a term. With islands or unstandardized weights it needs that of the "
            f"intercept too, as in {as_given('lagged', ['Intercept'])}"
        )
    return None


def contains(wide: Design, narrow: Design) -> bool:
    """Whether one design can fit all that another can, with any absorbed effects."""
    return _spans(wide, _regressors(narrow))


def _spans(design: Design, columns: np.ndarray) -> bool:
    return not design.least_squares().beyond(design.weighted(columns)).shape[1]


def _regressors(design: Design) -> np.ndarray:
    """One arbitrary combination stands for all the absorbed effects."""
    if design.absorbed is None:
        return design.X
    D = design.absorbed.matrix
    return np.column_stack([design.X, D @ np.sin(1.0 + np.arange(D.shape[1]))])


def _same_case_weights(first: Design, second: Design) -> bool:
    ratios = first.weighted(second.unweighted(np.ones(len(first.X))))
    return bool(np.ptp(ratios) <= 1e-12 * ratios.max())


def same_weights(first: Weights, second: Weights) -> bool:
    return first is second or abs(first.sparse - second.sparse).max() <= 1e-12 * first.sparse.max()
