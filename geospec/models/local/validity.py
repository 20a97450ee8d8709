"""Quick checks of what a smoother's errors and maps assume. Each reads a bounded share of the rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special
from scipy.spatial import KDTree

from geospec.models.local.estimate import SingleWindow
from geospec.models.local.panel import persist
from geospec.models.local.problem import Layout
from geospec.numerics.least_squares import inner

MOST_INFLATION, MOST_CONDITION = 10, 30  # the usual limits (Belsley, Kuh and Welsch 1980)
_PATCHES, _PATCH_ROWS = 6, 500
_NEAR, _NARROWEST, _WIDE = 8, 60, 100  # counts of neighbours
_LEAST_Z, _PROBES, _PASSES = 2.5, 31, 4
_VARIANCE_ROWS, _VARIANCE_COLUMNS, _VARIANCE_LEVEL, _LEAST_SPREAD = 5000, 12, 0.005, 0.3
_WINDOWS, _LEAST_SHARE = 60, 0.1


class Doubts(NamedTuple):
    """What the checks found. Unequal variances are no doubt under robust errors."""

    correlated: bool = False
    unequal: bool = False
    collinear: tuple[str, ...] = ()  # the coefficients that many windows cannot tell apart
    collinear_share: float = 0.0
    misfit: str = ""  # the warning, if the response is not distributed as its family or its weights assume
    has_svc: bool = True  # whether gs.svc fits this kind of outcome, and so can be advised
    in_panel: bool = False  # then ``correlated`` covers the periods of one place too
    withheld: bool = False  # the errors are clustered or HAC, which local coefficients do not have

    @property
    def checks(self) -> dict[str, object]:
        """The findings, without what only words the advice."""
        wording = ("has_svc", "in_panel", "withheld")
        return {name: value for name, value in self._asdict().items() if name not in wording}

    @property
    def void(self) -> bool:
        """Whether the local standard errors and tests are lacking, or cannot be trusted."""
        return self.withheld or self.correlated or self.unequal or bool(self.misfit)


def doubts(layout: Layout, fit: SingleWindow) -> Doubts:
    found = Doubts(False, False, *collinear_terms(layout, fit), withheld=layout.correlation is not None)
    resid = fit.y - fit.estimates.fitted
    if len(resid) < 30 or np.isnan(fit.estimates.sigma2) or resid.std() <= 1e-9 * fit.y.std():
        return found
    if (panel := layout.domain.sample.panel) is not None:
        found = found._replace(in_panel=True, has_svc=False)
    correlated = bool(panel and persist(panel, resid)) or are_correlated(fit, resid)
    level = _VARIANCE_LEVEL ** (
        2 if correlated else 1
    )  # correlated errors give the test fewer independent rows
    if layout.robust:
        return found._replace(correlated=correlated)
    even = _studentized(fit, resid)
    misfit = next(iter(layout.case_weights.misfit(even)), "") if layout.case_weights else ""
    unequal = bool(misfit) or _unequal(fit, even, level)
    return found._replace(correlated=correlated, unequal=unequal, misfit=misfit)


def _studentized(fit: SingleWindow, resid: np.ndarray) -> np.ndarray:
    """Residuals of one variance, if the errors have one. NaN where the fit nearly passes through a row."""
    estimates = fit.estimates
    free = 1 - 2 * estimates.leverage + estimates.fitted_variance / estimates.sigma2
    return np.where(estimates.leverage < 0.9, resid / np.sqrt(np.clip(free, 0.01, 1)), np.nan)


def _patches(fit: SingleWindow, ground: np.ndarray) -> np.ndarray:
    """All rows, or those of a few compact patches of a large map. Either way in the tree's order."""
    places = fit.problem.regression.places
    if places.n <= _PATCHES * _PATCH_ROWS:
        return places.order
    points = ground[places.order]
    squares = (((points - points[seed]) ** 2).sum(axis=1) for seed in places.spaced(_PATCHES))
    return places.order[np.unique([np.argpartition(one, _PATCH_ROWS)[:_PATCH_ROWS] for one in squares])]


def _rows_of(weights: np.ndarray, found: np.ndarray) -> sparse.csr_array:
    m, count = found.shape
    return sparse.csr_array((weights.ravel(), found.ravel(), np.arange(m + 1) * count), (m, m))


def _near_less_far(found: np.ndarray) -> sparse.csr_array:
    """Weights for the mean of the nearest rows, less half the mean of a ring further out."""
    near = min(_NEAR, len(found) // 6)
    found = found[:, : 3 * near + 1]
    weights = np.r_[
        np.full(near + 1, 1 / near), np.zeros(near // 2), np.full(2 * near - near // 2, -1 / (3 * near))
    ]
    return _rows_of(np.where(found == np.arange(len(found))[:, None], 0, weights), found)


def _hat(X: np.ndarray, distances: np.ndarray, found: np.ndarray) -> sparse.csr_array:
    """The weights of a tricube local regression of each row on its ``found`` neighbours."""
    reach = distances / np.maximum(distances[:, -1:], 1e-300)
    weights, local = 1 - reach * reach * reach, X[found]
    weighted = local.mT * (weights * weights * weights)[:, None]
    solved = np.linalg.solve(weighted @ local + 1e-9 * np.eye(X.shape[1]), X[:, :, None])
    return _rows_of((solved.mT @ weighted)[:, 0], found)


def are_correlated(fit: SingleWindow, resid: np.ndarray) -> bool:
    """Whether the nearest rows' errors are more alike than those a little further apart.

    A wide window's residuals show that as they are. A narrow window soaks correlated errors up, so a
    wider one takes its place. That would blur a true pattern into the residuals, so it is applied four times
    over (Tukey's twicing), which removes what is smooth and leaves short-range dependence. Random signs,
    treated alike, show what independent errors would leave.
    """
    problem, regression = fit.problem, fit.problem.regression
    rows = _patches(fit, problem.folds.ground)
    ground, m, narrow = problem.folds.ground[rows], len(rows), fit.smoother.neighbours < _WIDE
    count = max(int(fit.smoother.neighbours), min(_NARROWEST, max(m // 4, 30)), 4 * regression.k)
    count = min(count if narrow else 3 * _NEAR + 1, m)
    distances, found = KDTree(ground).query(ground, count)
    W, e = _near_less_far(found), resid[rows]
    if not narrow:
        return bool(e @ (W @ e) > _LEAST_Z * np.sqrt(e**2 @ ((W + W.T).power(2) @ e**2) / 2))
    points = regression.places.space.embed(regression.places.coordinates[rows])
    if points.shape != ground.shape or not np.allclose(points, ground):
        distances, found = KDTree(points).query(points, count)
    slopes = regression.places.coordinates[rows, : None if len(regression.monomials) else 0]
    X = np.linalg.qr(np.c_[regression.X[rows], slopes * problem.roots[rows]])[0]
    hat, left = _hat(X * np.sqrt(m), distances, found), (fit.y - problem.C @ fit.beta)[rows]
    left = left - X @ (X.T @ left)
    squares = (left - hat @ left) ** 2
    noise = np.sqrt(squares + squares[found[:, :_NEAR]].mean(axis=1))
    left = np.c_[left, (np.random.default_rng(0).integers(0, 2, (m, _PROBES)) * 2 - 1) * noise[:, None]]
    for _ in range(_PASSES):
        left -= hat @ left
    alike = inner(left, W @ left) / np.maximum(inner(left, left), 1e-300)
    return bool(alike[0] - alike[1:].mean() > _LEAST_Z * alike[1:].std(ddof=1))


def _unequal(fit: SingleWindow, even: np.ndarray, level: float) -> bool:
    """Glejser's (1969) test of the residuals' size against the coordinates, the regressors and their squares.

    The variance must also differ enough to matter.
    """
    problem, places = fit.problem, fit.problem.regression.places
    rows = places.order[places.spaced(_VARIANCE_ROWS)]
    rows = rows[np.isfinite(even[rows])]
    if len(rows) < 30:
        return False
    size, X = np.abs(even[rows]), np.c_[problem.regression.X[rows], problem.C[rows]]
    Z = np.c_[places.coordinates[rows], X / problem.roots[rows]]
    Z = Z[:, np.ptp(Z, axis=0) > 0][:, : min(_VARIANCE_COLUMNS, len(rows) // 8)]
    Z = np.clip((Z - Z.mean(axis=0)) / Z.std(axis=0), -3, 3)  # one far row must not decide
    Z = np.c_[Z, Z**2]
    basis = linalg.orth(Z - Z.mean(axis=0), 1e-8)
    gaps, df = size - size.mean(), basis.shape[1]
    explained = float(((basis.T @ gaps) ** 2).sum())
    if not (df and gaps.any()) or special.chdtrc(df, explained / gaps.var()) > level:
        return False
    return bool(2 * np.sqrt((explained - df * gaps.var()) / len(rows)) > _LEAST_SPREAD * size.mean())


def collinear_terms(layout: Layout, fit: SingleWindow) -> tuple[tuple[str, ...], float]:
    """The coefficients whose variance collinearity inflates in many windows, and those windows' share."""
    regression, names = fit.problem.regression, layout.regressor_names
    if len(names) < 2 or fit.size == np.inf:
        return (), 0.0
    places = regression.places
    at = places.coordinates[places.order[places.spaced(min(_WINDOWS, max(places.n // 8, 20)))]]
    inflation = regression.solve(regression.design(), fit.smoother.window, at)[0].inflation(
        len(names), layout.intercept
    )
    limits = np.full(len(names), float(MOST_INFLATION))
    if layout.intercept:  # its inflation is about a quarter of the squared condition number
        limits[0] = MOST_CONDITION**2 / 4
    high = inflation > limits
    often = high.mean(axis=0) >= _LEAST_SHARE
    return tuple(name for name, one in zip(names, often, strict=True) if one), float(
        high[:, often].any(axis=1).mean()
    )
