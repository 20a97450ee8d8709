"""Predictions of a smoother at new places, and for a held-out block."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geospec.errors import GeospecError, counted, warn
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.problem import Layout
from geospec.numerics.rank import dependent_columns

_NEAR = 8


def predict(
    layout: Layout, estimator: Estimator, new_data: pd.DataFrame, errors: bool = False
) -> pd.DataFrame:
    """The columns ``fitted``, ``extrapolated`` and, on request, ``se``. Rows that lack a value are NaN.

    A prediction is an extrapolation if it lies outside the observations' convex hull, if its window had
    to be widened, or if its leverage is above 1, which no observation's can be.
    """
    X, at = layout.domain.sample.design_matrix(new_data), layout.domain.coordinates(new_data)
    usable = np.isfinite(X).all(axis=1) & np.isfinite(at).all(axis=1)
    fitted, se, extrapolated = np.full(len(X), np.nan), np.full(len(X), np.nan), np.zeros(len(X), dtype=bool)
    if usable.any():
        at, rows, C = at[usable], layout.regressors(X[usable]), X[usable][:, layout.constant]
        found = estimator.predict(at, rows, C)
        outside = layout.domain.outside(estimator.problem.regression.places.coordinates, at)
        fitted[usable], extrapolated[usable] = (
            found.values,
            outside | found.widened | (found.leverage * _lightest(layout, estimator, at) > 1 + 1e-6),
        )
        if count := int(found.widened.sum()):
            note = f"The window was widened for {counted(count, 'row')} that it could not predict."
            warn(note, "window-widened", rows=count)
        if errors:
            se[usable] = np.sqrt(estimator.variance(at, rows, C))
    return pd.DataFrame({"fitted": fitted, "se": se, "extrapolated": extrapolated}, index=new_data.index)


def _lightest(layout: Layout, estimator: Estimator, at: np.ndarray) -> np.ndarray | float:
    """The least case weight near each new row, at which its leverage is judged."""
    if layout.case_weights is None:
        return 1.0
    places = estimator.problem.regression.places
    tree = KDTree(places.space.embed(places.coordinates))
    near = tree.query(places.space.embed(at), range(1, min(_NEAR, places.n) + 1))[1]
    return layout.case_weights.relative[near].min(axis=1)


def predict_block(
    layout: Layout, estimator: SingleWindow | WindowPerTerm, held_out: np.ndarray
) -> tuple[np.ndarray, dict[str, object]]:
    """Choose the window again on the other rows, and predict the block from them alone. Also say which.

    A window that suits a gap is too narrow for a district, so the default search gives way to inner blocks.
    """
    sample, coordinates = layout.domain.sample, estimator.problem.regression.places.coordinates
    X, y, new = sample.X[~held_out], layout.y[~held_out], sample.X[held_out]
    if len(y) <= len(layout.names):
        message = f"Only {counted(len(y), 'row')} would be left to fit. Hold out smaller blocks."
        raise GeospecError(message, "too-few-rows", rows=len(y))
    lost = set(
        dependent_columns(X)
    )  # such as a category found only in the block, which then counts as the base
    varying, constant = (
        tuple(j for j in columns if j not in lost) for columns in (layout.varying, layout.constant)
    )
    layout = replace(layout, varying=varying, constant=constant)
    ground = layout.domain.ground()
    if layout.rule.default and ground is not None and np.ptp(ground[~held_out], axis=0).any():
        layout = replace(layout, rule=replace(layout.rule, criterion="block"))
    problem = layout.problem(~held_out)
    refit: SingleWindow | WindowPerTerm
    if isinstance(estimator, WindowPerTerm):
        refit = WindowPerTerm.chosen(problem, y, layout.term_rules, brief=True)
    else:
        refit = estimator.again(problem, ~held_out)
        if absorbed := refit.absorbed():
            layout = replace(layout, constant=tuple(np.delete(constant, absorbed).tolist()))
            refit = SingleWindow(replace(problem, C=X[:, layout.constant] * problem.roots), y, refit.size)
    found = refit.predict(coordinates[held_out], layout.regressors(new), new[:, layout.constant])
    sizes = refit.sizes if isinstance(refit, WindowPerTerm) else [refit.size]
    window = "/".join("global" if size == np.inf else f"{size:g}" for size in sizes)
    return found.values, {
        layout.rule.unit: window,
        "criterion": "given" if layout.rule.fixed else layout.rule.criterion,
    }
