"""Predictions of a smoother at new places, and for a held-out block."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, counted, warn
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.multiscale import Multiscale
from geospec.models.local.problem import Layout
from geospec.numerics.rank import dependent_columns


def predict(
    model: Layout, estimator: Estimator, new_data: pd.DataFrame, errors: bool = False
) -> pd.DataFrame:
    """The columns ``fitted``, ``extrapolated`` and, on request, ``se``. Rows that lack a value are NaN.

    A prediction is an extrapolation if it lies outside the observations' convex hull, if its window had
    to be widened, or if its leverage is above 1, which no observation's can be.
    """
    X, at = model.domain.sample.design_matrix(new_data), model.domain.coordinates(new_data)
    usable = np.isfinite(X).all(axis=1) & np.isfinite(at).all(axis=1)
    fitted, se, extrapolated = np.full(len(X), np.nan), np.full(len(X), np.nan), np.zeros(len(X), dtype=bool)
    if usable.any():
        at, rows, C = at[usable], model.regressors(X[usable]), X[usable][:, model.constant]
        found = estimator.predict(at, rows, C)
        outside = model.domain.outside(estimator.problem.regression.places.coordinates, at)
        fitted[usable], extrapolated[usable] = (
            found.values,
            outside | found.widened | (found.leverage > 1 + 1e-6),
        )
        if count := int(found.widened.sum()):
            warn(f"The window was widened for {counted(count, 'row')} that it could not predict.")
        if errors:
            se[usable] = np.sqrt(estimator.variance(at, rows, C))
    return pd.DataFrame({"fitted": fitted, "se": se, "extrapolated": extrapolated}, index=new_data.index)


def predict_block(model: Layout, estimator: Estimator, held_out: np.ndarray) -> np.ndarray:
    """Choose the window again on the other rows, and predict the block from them alone."""
    sample, coordinates = model.domain.sample, estimator.problem.regression.places.coordinates
    X, y, new = sample.X[~held_out], sample.y[~held_out], sample.X[held_out]
    if len(y) <= len(model.names):
        raise GeospecError(f"Only {counted(len(y), 'row')} would be left to fit. Hold out smaller blocks.")
    lost = set(
        dependent_columns(X)
    )  # such as a category found only in the block, which then counts as the base
    varying, constant = (
        tuple(j for j in columns if j not in lost) for columns in (model.varying, model.constant)
    )
    model = replace(model, varying=varying, constant=constant)
    problem = model.problem(X, coordinates[~held_out], y)
    refit: Estimator
    if isinstance(estimator, Multiscale):
        refit = Multiscale.chosen(problem, y, model.term_rules)
    else:
        refit = SingleWindow.chosen(problem, y)
        if absorbed := refit.absorbed():
            model = replace(model, constant=tuple(np.delete(constant, absorbed).tolist()))
            refit = SingleWindow(replace(problem, C=X[:, model.constant]), y, refit.size)
    return refit.predict(coordinates[held_out], model.regressors(new), new[:, model.constant]).values
