"""Ordinary least squares, with classical, heteroskedasticity-robust or clustered standard errors."""

import numpy as np
import pandas as pd

from geospec.core.design import Design
from geospec.errors import GeospecError, check_choice, counted, listing, warn
from geospec.inputs.sample import Sample
from geospec.models.linear.results import ParametricResult
from geospec.numerics.least_squares import LeastSquares, gaussian_llf

COVARIANCES = ("classical", "robust", "HC0", "HC1", "HC2", "HC3", "cluster")
FEW_CLUSTERS = 20


def fit_ols(
    name: str, sample: Sample, design: Design, *, cov: str | None = None, cluster: str | None = None
) -> ParametricResult:
    cov = _check_covariance(cov, cluster)
    ols = LeastSquares(design.X)
    resid = ols.residuals(sample.y)
    rss, df_resid = resid @ resid, ols.n - ols.k
    warnings = []
    if rss <= 1e-24 * (sample.y @ sample.y):
        message = f"The terms fit {sample.y_name!r} exactly, so standard errors and tests mean nothing."
        warnings.append(warn(f"{message} Is it computed from them?"))

    if cluster is not None:
        groups = _cluster_codes(sample, cluster)
        count = int(groups.max()) + 1
        covariance = count / (count - 1) * (ols.n - 1) / df_resid * ols.sandwich(resid, groups)
        cov_type, df_test = f"clustered by {cluster} ({count:,} clusters)", count - 1
        warnings += _cluster_warnings(ols, groups, cluster)
    elif cov == "classical":
        covariance, cov_type, df_test = rss / df_resid * ols.inverse, cov, df_resid
    else:
        covariance = ols.sandwich(resid * _inflation(ols, cov))
        cov_type, df_test = f"heteroskedasticity-robust ({cov})", df_resid
        warnings += _leverage_warnings(ols, sample)

    return ParametricResult(
        name=name,
        sample=sample,
        design=design,
        beta=ols.coefficients(sample.y),
        method="ordinary least squares",
        sigma2=float(rss / df_resid),
        llf=float(gaussian_llf(rss, ols.n)),
        covariance=covariance,
        cov_type=cov_type,
        df_resid=df_test,
        own_warnings=tuple(warnings),
    )


def _check_covariance(cov: str | None, cluster: str | None) -> str:
    default = "classical" if cluster is None else "cluster"
    cov = check_choice("cov", default if cov is None else cov, COVARIANCES)
    if cov == "cluster" and cluster is None:
        raise GeospecError("cov='cluster' needs the column that names the clusters: give cluster=.")
    if cluster is not None and cov not in ("cluster", "robust"):
        raise GeospecError(f"cov={cov!r} and cluster={cluster!r} ask for different errors. Give one of them.")
    return "HC1" if cov == "robust" else cov


def _inflation(ols: LeastSquares, cov: str) -> np.ndarray | float:
    """What each residual is multiplied by (MacKinnon and White 1985)."""
    if cov in ("HC0", "HC1"):
        return 1.0 if cov == "HC0" else np.sqrt(ols.n / (ols.n - ols.k))
    free = np.where(_fitted_exactly(ols), np.inf, 1 - ols.leverage)
    return free ** (-0.5 if cov == "HC2" else -1.0)


def _fitted_exactly(ols: LeastSquares) -> np.ndarray:
    return ols.leverage > 1 - 1e-10


def _leverage_warnings(ols: LeastSquares, sample: Sample) -> list[str]:
    alone = sample.index[_fitted_exactly(ols)]
    if not len(alone):
        return []
    message = (
        f"The model fits {counted(len(alone), 'row')} exactly ({listing(alone)}), as when a category has one "
        "member. Robust standard errors are too small for the coefficients that rest on such a row, and "
        "right for the others."
    )
    return [warn(message)]


def _cluster_codes(sample: Sample, cluster: str) -> np.ndarray:
    groups, levels = pd.factorize(sample.column(cluster))
    if len(levels) < 2:
        raise GeospecError(f"cluster={cluster!r} puts every row in one cluster. Name a column that varies.")
    return groups


def _cluster_warnings(ols: LeastSquares, groups: np.ndarray, cluster: str) -> list[str]:
    count, messages = int(groups.max()) + 1, []
    if count < FEW_CLUSTERS:
        messages.append(
            f"{cluster!r} has only {count} clusters. With fewer than {FEW_CLUSTERS}, clustered standard "
            "errors tend to be too small."
        )
    if count <= ols.k and ols.spans(np.sin(groups + 1.0)):  # an arbitrary value for each cluster
        messages.append(
            f"Each cluster of {cluster!r} has a fixed effect. The clustered standard errors of those effects "
            "and of the intercept mean nothing; those of the other terms are valid."
        )
    return [warn(message) for message in messages]
