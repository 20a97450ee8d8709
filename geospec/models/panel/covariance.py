"""The covariance of a panel's estimates: from the information, or clustered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geospec.core.clusters import Clusters
from geospec.core.covariance import Covariance
from geospec.core.groups import Groups
from geospec.core.sandwich import ErrorOptions
from geospec.errors import GeospecError, as_given, warn
from geospec.models.linear.correlated import correlated_covariance
from geospec.models.linear.information import NO_ERRORS
from geospec.models.panel.estimate import PanelEstimate, fixed_groups
from geospec.models.panel.fixed import Transformation
from geospec.models.panel.profile import Profile
from geospec.numerics.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class Rows:
    """The whitened columns of a fit, with the effects taken out."""

    fit: PanelEstimate

    @cached_property
    def ols(self) -> LeastSquares:
        return LeastSquares(self.fit.cleared(self.fit.process.whiten(self.fit.design.X)))

    @cached_property
    def resid(self) -> np.ndarray:
        fit = self.fit
        left = fit.process.disturbances(fit.sample.y, fit.design.X @ fit.beta)
        return fit.cleared(fit.process.whiten(left))

    def lag_of(self, values: np.ndarray) -> np.ndarray:
        return self.fit.cleared(self.fit.design.weighted(self.fit.sample.weights.sparse @ values))

    @cached_property
    def slopes(self) -> np.ndarray:
        """Minus the derivatives of the residuals in rho and lambda, as columns."""
        fit = self.fit
        lagged = [fit.process.filter_errors(fit.sample.y)] if fit.lag else []
        return self.lag_of(np.column_stack([*lagged, *(fit.disturbances for _ in fit.lambdas)]))


def expected_covariance(rows: Rows, kept: Transformation) -> np.ndarray:
    """The inverse information of the transformed rows (Lee and Yu 2010)."""
    fit, s = rows.fit, rows.fit.theta[-1]
    mean = rows.lag_of(fit.reduced) if fit.lag else np.zeros(fit.sample.n)
    information = np.square(rows.ols.residuals(mean)).sum() / fit.sigma2
    information += kept.information(s) - 2 * kept.traces(s)[0] ** 2 / kept.count
    return _joined(rows, np.array([[information]]), -rows.ols.coefficients(mean)[:, None])


def observed_covariance(rows: Rows, profile: Profile, point: np.ndarray) -> np.ndarray:
    information, slopes = profile.curvature(point)
    free = 1 if rows.fit.ratio == 0 else len(point)  # A variance on its boundary counts as known.
    return _joined(rows, information[:free, :free], slopes[:, :free])


def _joined(rows: Rows, information: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """That of beta and the spatial parameters, from the profile's information and the slopes of beta."""
    k, spatial = rows.ols.k, len(rows.fit.spatial_weights)
    if not (np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all()):
        warn(NO_ERRORS, "no-standard-errors")
        return np.full((k + spatial, k + spatial), np.nan)
    loadings = np.vstack([slopes, np.eye(spatial, len(information))])
    shared = loadings @ np.linalg.solve(information, loadings.T)
    return np.pad(rows.fit.sigma2 * rows.ols.inverse, (0, spatial)) + shared


def clustered(
    fit: PanelEstimate, names: Sequence[str] = (), counting: str | None = None, inflation: Any = 1.0
) -> Covariance:
    """Arellano's (1987) sandwich around a classical fit. The clusters are by default the places.

    Each place's residuals are multiplied by its ``inflation``.
    """
    names = tuple(names or fit.panel.keys[:1])
    if np.isnan(fit.llf) or fit.conditional:
        return correlated_covariance(fit, ErrorOptions("cluster", names, counting))
    rows, panel, classical = Rows(fit), fit.panel, fit.cov
    clusters, n, e = Clusters.of(fit.sample, fit.design, names), fit.sample.n, rows.resid
    if not fit.spatial_weights:
        columns, bread = rows.ols.Q, rows.ols.root
    else:
        # The variance is estimated too, which takes the mean out of the spatial parameter's scores.
        slopes = rows.slopes - np.outer(e, e @ rows.slopes) / (e @ e)
        columns, bread = np.column_stack([rows.ols.X, slopes]), classical / fit.sigma2
    scores = columns[:n] * e[:n, None]
    if fit.ratio is not None:  # A place's rows share the score of its random effect.
        _check_whole_places(clusters, fixed_groups(panel, "unit")[0])
        scores += (columns[n:] * (e[n:] / panel.lengths)[:, None])[panel.unit]
    scores *= np.broadcast_to(inflation, len(panel.units))[panel.unit, None]
    spent = clusters.spent(fit.design, len(bread), counting)
    found = clusters.covariance(scores, bread, fit.design, spent)
    if not fit.spatial_weights:
        return found
    between = [
        max(sum(sign * _between_clusters(rows, codes, s) for sign, codes in clusters.partitions), 0.0)
        for s in fit.theta[len(fit.beta) :]
    ]
    moved = np.sqrt(between) @ classical[len(fit.beta) :]  # Rho and lambda have the same pairs.
    shared = clusters.factor(spent[0]) * np.outer(moved, moved)
    return replace(found, matrix=found.matrix + shared)


def _check_whole_places(clusters: Clusters, places: Groups) -> None:
    if not clusters.nest(places):
        raise GeospecError(
            f"{as_given('cluster', clusters.dimensions[0].name)} splits places, whose rows share their "
            f"random effect. Cluster by {places.name!r} or by groups of places."
        ).coded("clusters-split-places")


def _between_clusters(rows: Rows, groups: np.ndarray, s: float) -> float:
    """The covariance between the clusters' scores of rho or lambda, which hold each pair of errors twice.

    It is a multiple of the off-diagonal part of tr GG. The pairs that W links give the multiple.
    """
    fit, weights = rows.fit, rows.fit.sample.weights
    W = weights.sparse
    pairs = pair_sums(rows.resid[: fit.sample.n], fit.design.similar(W), groups)
    trace, square = weights.operator.traces(s)
    mutual = W.multiply(W.T).sum()
    scale = max(square - trace**2 / fit.sample.n, 0.0) / mutual if mutual else 0.0
    return max(float(pairs.multiply(pairs.T).sum()), 0.0) / fit.sigma2**2 * scale


def pair_sums(resid: np.ndarray, W: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    """The part of e'We that each ordered pair of different clusters has."""
    summed = sparse.csr_array((resid, (groups, np.arange(len(resid)))))
    pairs = summed @ W @ summed.T
    return sparse.csr_array(pairs - sparse.diags_array(pairs.diagonal()))


def with_covariance(fit: PanelEstimate, covariance: Covariance, **changes: Any) -> PanelEstimate:
    """A copy that keeps what the fit has worked out."""
    copy = replace(fit, covariance=covariance, **changes)
    vars(copy).update({name: value for name, value in vars(fit).items() if name not in (*vars(copy), "cov")})
    return copy
