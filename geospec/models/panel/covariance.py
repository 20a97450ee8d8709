"""The covariance of a panel's estimates: from the information, or clustered."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geospec.core.covariance import Covariance, cluster_codes, cluster_warnings
from geospec.errors import GeospecError, warn
from geospec.models.linear.first_stage import FirstStage
from geospec.models.linear.information import NO_ERRORS
from geospec.models.panel.estimate import PanelEstimate
from geospec.models.panel.fixed import Transformation
from geospec.models.panel.profile import Profile
from geospec.numerics.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class Rows:
    """The whitened columns of a fit, with the effects taken out."""

    fit: PanelEstimate

    @cached_property
    def ols(self) -> LeastSquares:
        if self.fit.endogenous:
            return FirstStage(self.fit).second_stage()
        return LeastSquares(self.fit.cleared(self.fit.process.whiten(self.fit.design.X)))

    @cached_property
    def resid(self) -> np.ndarray:
        fit = self.fit
        left = fit.process.disturbances(fit.sample.y, fit.design.X @ fit.beta)
        return fit.cleared(fit.process.whiten(left))

    def lag_of(self, values: np.ndarray) -> np.ndarray:
        return self.fit.cleared(self.fit.design.weighted(self.fit.sample.weights.sparse @ values))

    @cached_property
    def slope(self) -> np.ndarray:
        """Minus the derivative of the residuals in rho or lambda."""
        return self.lag_of(self.fit.sample.y if self.fit.lag else self.fit.disturbances)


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
    """That of beta and the spatial parameter, from the profile's information and the slopes of beta."""
    k = rows.ols.k
    if not (np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all()):
        warn(NO_ERRORS)
        return np.full((k + 1, k + 1), np.nan)
    loadings = np.vstack([slopes, np.eye(1, len(information))])
    return np.pad(rows.fit.sigma2 * rows.ols.inverse, (0, 1)) + loadings @ np.linalg.solve(
        information, loadings.T
    )


def clusters_of(fit: PanelEstimate, cluster: str | None) -> tuple[str, np.ndarray]:
    """The name of the clusters, by default the places, and the code of each row."""
    panel = fit.panel
    name = cluster or panel.keys[0]
    own = dict(zip(panel.keys, (panel.unit, panel.period), strict=True))
    groups = own[name] if name in own else cluster_codes(fit.sample, name)
    if fit.ratio is not None and not _holds(groups, panel.unit):
        raise GeospecError(
            f"cluster={name!r} splits places, whose rows share their random effect. Cluster by "
            f"{panel.keys[0]!r} or by groups of places."
        )
    return name, groups


def clustered(
    rows: Rows, classical: np.ndarray, name: str, groups: np.ndarray, inflation: np.ndarray | None = None
) -> Covariance:
    """Arellano's (1987) sandwich, which allows any variances and correlations inside a cluster.

    Each cluster's residuals are multiplied by its ``inflation``, if there is one.
    """
    fit, count, e = rows.fit, int(groups.max()) + 1, rows.resid
    every = groups
    if fit.ratio is not None:
        every = np.append(groups, groups[np.unique(fit.panel.unit, return_index=True)[1]])
    summed = sparse.csr_array((e if inflation is None else e * inflation[every], (every, np.arange(len(e)))))
    if not fit.spatial_weights:
        influence, shared = summed @ rows.ols.Q @ rows.ols.root.T, 0.0
    else:
        # The variance is estimated too, which takes the mean out of the spatial parameter's scores.
        slope = rows.slope - (rows.slope @ e) / (e @ e) * e
        influence = summed @ np.column_stack([rows.ols.X, slope]) @ classical / fit.sigma2
        shared = np.outer(classical[-1], classical[-1]) * _between_clusters(rows, groups)
    factor = count / (count - 1) * (fit.sample.n - 1) / (fit.sample.n - _spent(fit, groups))
    matrix = factor * (influence.T @ influence + shared)
    description = f"clustered by {name} ({count:,} clusters)"
    return Covariance(
        matrix, description, True, count - 1, cluster_warnings(rows.ols, every, name), groups=groups
    )


def _between_clusters(rows: Rows, groups: np.ndarray) -> float:
    """The covariance between the clusters' scores of rho or lambda, which hold each pair of errors twice.

    It is a multiple of the off-diagonal part of tr GG. The pairs that W links give the multiple.
    """
    fit, weights = rows.fit, rows.fit.sample.weights
    pairs, W = (
        pair_sums(rows.resid[: fit.sample.n], fit.design.similar(weights.sparse), groups),
        weights.sparse,
    )
    trace, square = weights.operator.traces(fit.theta[-1])
    mutual = W.multiply(W.T).sum()
    scale = max(square - trace**2 / fit.sample.n, 0.0) / mutual if mutual else 0.0
    return max(float(pairs.multiply(pairs.T).sum()), 0.0) / fit.sigma2**2 * scale


def pair_sums(resid: np.ndarray, W: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    """The part of e'We that each ordered pair of different clusters has."""
    summed = sparse.csr_array((resid, (groups, np.arange(len(resid)))))
    pairs = summed @ W @ summed.T
    return sparse.csr_array(pairs - sparse.diags_array(pairs.diagonal()))


def _spent(fit: PanelEstimate, groups: np.ndarray) -> int:
    """The coefficients that count against the rows. Periods' effects, and those inside a cluster, do not."""
    factors = fit.design.absorbed.factors if fit.design.absorbed else ()
    across = [each for each in factors if each.name != fit.panel.keys[1] and not _holds(groups, each.codes)]
    return min(
        len(fit.theta) + sum(len(each.levels) for each in across), fit.design.count + 1, fit.sample.n - 1
    )


def _holds(groups: np.ndarray, codes: np.ndarray) -> bool:
    """Whether each level of ``codes`` lies in one group."""
    last = np.empty(codes.max() + 1, dtype=int)
    last[codes] = groups
    return bool(np.array_equal(last[codes], groups))


def with_covariance(fit: PanelEstimate, covariance: Covariance, **changes: Any) -> PanelEstimate:
    """A copy that keeps what the fit has worked out."""
    copy = replace(fit, covariance=covariance, **changes)
    vars(copy).update({name: value for name, value in vars(fit).items() if name not in (*vars(copy), "cov")})
    return copy
