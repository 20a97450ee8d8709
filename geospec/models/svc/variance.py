"""Unequal variances and outliers, either of which can pass for a varying slope or a curve."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from geospec.models.svc.parts import Columns
from geospec.models.svc.search import LEVEL
from geospec.numerics.mixed.likelihood import MixedFit
from geospec.numerics.mixed.products import ROWS_AT_ONCE

WIDEST = 20.0  # the most that a row's variance may be above or below the typical one
OUTLYING = 3.0  # in standard deviations
MOST_COLUMNS = 20
LEVERAGE_UP_TO = 20_000


@dataclass(frozen=True, eq=False)
class Variances:
    """``relative`` is each row's variance over the typical one. ``tempered`` weights also curb outliers."""

    pvalue: float
    relative: np.ndarray
    tempered: np.ndarray

    @property
    def found(self) -> bool:
        return self.pvalue < LEVEL


def standardized_residuals(fit: MixedFit) -> np.ndarray:
    """Weighted residuals, enlarged by what the fit took from each."""
    products = fit.model.problem.products
    e = fit.residuals() * np.sqrt(products.weights)
    if products.n > LEVERAGE_UP_TO:
        return e
    chunks = (
        fit.whitened(slice(start, start + ROWS_AT_ONCE)) for start in range(0, products.n, ROWS_AT_ONCE)
    )
    leverage = np.concatenate([np.einsum("ij,ij->i", chunk, chunk) for chunk in chunks])
    return e / np.sqrt((1 - leverage).clip(1e-3))


def estimate_variances(
    e: np.ndarray, columns: Columns, candidates: list[int], forced: bool, weights: np.ndarray | None = None
) -> Variances:
    """Model the log variance by the regressors, broadest fields and case weights that e's size depends on."""
    n = len(e)
    groups = {column: _shapes(columns.map.X[:, column]) for column in candidates[:MOST_COLUMNS]}
    if columns.map.points is not None and n >= 30:
        groups[-1] = columns.broadest(min(12, n // 10))
    if weights is not None:
        groups[-2] = _shapes(weights)
    groups = {name: _orthonormal(group) for name, group in groups.items()}
    # Ranks make the test exact for errors of any one distribution, however heavy its tails.
    sizes = special.ndtri(0.5 + ranks(np.abs(e)) / (2 * n + 2)) ** 2
    sizes = (sizes - sizes.mean()) / (sizes.std() or 1)
    pvalues = {
        name: float(special.chdtrc(group.shape[1], np.sum((sizes @ group) ** 2) / n))
        for name, group in groups.items()
        if group.size
    }
    pvalue = min(1.0, min(pvalues.values(), default=1.0) * max(len(pvalues), 1))
    relative = np.ones(n)
    if pvalues and (forced or pvalue < LEVEL):
        used = [name for name, p in pvalues.items() if forced or p < 0.05]
        relative = _log_linear(e**2, np.hstack([groups[name] for name in used]))
    z = np.abs(e) / np.sqrt(relative)
    typical = np.quantile(z, 0.8) / special.ndtri(0.9) or z.max()
    wild = (z / (OUTLYING * typical)).clip(1) ** 2
    if z.max() < -special.ndtri(0.01 / n) * typical:
        wild[:] = 1
    return Variances(pvalue, relative, 1 / (relative * wild))


def ranks(values: np.ndarray) -> np.ndarray:
    """From 1, with ties averaged. SciPy's would take longer to import than a small fit takes."""
    return pd.Series(values).rank().to_numpy()


def _shapes(x: np.ndarray) -> np.ndarray:
    """A line and a parabola in the normal scores of x, which no outlier can dominate."""
    scores = special.ndtri(ranks(x) / (len(x) + 1))
    return np.column_stack([scores, scores**2])


def _orthonormal(H: np.ndarray) -> np.ndarray:
    H = H - H.mean(axis=0)
    values, vectors = np.linalg.eigh(H.T @ H / len(H))
    kept = values > 1e-9 * max(values[-1], 1e-9)
    return H @ (vectors[:, kept] / np.sqrt(values[kept]))


def _log_linear(squares: np.ndarray, H: np.ndarray) -> np.ndarray:
    """Harvey's (1976) multiplicative variances by scoring, with outliers capped and a light ridge."""
    n = len(squares)
    inverse = np.linalg.inv(H.T @ H + 20 * np.eye(H.shape[1]))
    gamma, log_variance = np.zeros(H.shape[1]), np.zeros(n)
    level = squares.mean()
    for _ in range(50):
        excess = np.minimum(squares / (level * np.exp(log_variance)), OUTLYING**2)
        level *= excess.mean()
        step = 0.7 * inverse @ (H.T @ (excess / excess.mean() - 1) - 20 * gamma)
        gamma += step
        log_variance = (H @ gamma).clip(-np.log(WIDEST), np.log(WIDEST))
        if step @ step < 1e-10:
            break
    return np.exp(log_variance - log_variance.mean())
