"""Quantile regression from a formula and a frame, and the estimator that the lag model hands over to."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd

from geospec.core.case_weights import CaseWeights
from geospec.core.clusters import Clusters
from geospec.core.covariance import Covariance
from geospec.core.design import build_design
from geospec.core.family import Quantile
from geospec.core.model import Model
from geospec.core.options import Columns, WithCaseWeights
from geospec.core.outcome import WithQuantile
from geospec.core.result import Result
from geospec.core.sandwich import ErrorOptions
from geospec.errors import check_choice
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.quantile.estimate import QuantileSolution, estimate_plain, estimate_with_lag
from geospec.models.quantile.results import QuantileResult
from geospec.numerics.quantile import density_freedom
from geospec.numerics.sandwich import uncorrelated

QuantileCov = Literal["robust", "kernel", "cluster"]


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantReg(WithQuantile, WithCaseWeights, Model[QuantileResult]):
    title = "Quantile regression"
    families = ("quantile",)
    quantile: float = 0.5
    cov: QuantileCov | None = None
    cluster: Columns = None

    def fit(self, sample: Sample) -> QuantileResult:
        found = estimate_plain(sample, cast(Quantile, self.outcome).quantile, CaseWeights.of(self, sample))
        return _result(self, sample, found)


def fit_quantile_lag(model: Model[Result], sample: Sample, tau: float, cov: str | None) -> QuantileResult:
    check_choice("cov", cov or "robust", ["robust"])
    design = build_design(sample, y_orders=(1,))
    return _result(model, sample, estimate_with_lag(sample, tau, design, CaseWeights.of(model, sample)))


def _robust_matrix(found: QuantileSolution, kernel: bool) -> np.ndarray:
    """Found when it is first wanted, since it takes two more fits. Every score has a known variance."""
    return found.tau * (1 - found.tau) * uncorrelated(found.bread(kernel).T)


def _covariance(errors: ErrorOptions, sample: Sample, found: QuantileSolution) -> Covariance:
    if errors.cluster:  # Parente and Santos Silva (2016)
        clusters = Clusters.of(sample, found.design, errors.cluster)
        return clusters.covariance(found.basis * found.fit.scores[:, None], found.bread(False), found.design)
    rows = round(sample.n / np.mean(found.shares**2))  # fewer than there are, under case weights
    df, kernel = min(sample.n - len(found.theta), density_freedom(rows, found.tau)), errors.cov == "kernel"
    description = f"robust, with densities by {'a kernel' if kernel else 'spacings'}"
    return Covariance(partial(_robust_matrix, kernel=kernel), description, True, df)


def _result(model: Model[Result], sample: Sample, found: QuantileSolution) -> QuantileResult:
    covariance = _covariance(ErrorOptions.of(model, get_args(QuantileCov), "robust", "robust"), sample, found)
    return QuantileResult(
        model=model,
        sample=sample,
        _warnings=found.warnings + covariance.warnings,
        _covariance=covariance,
        _estimate=found,
    )


def quantreg(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    quantile: float = 0.5,
    cov: QuantileCov | None = None,
    cluster: Columns = None,
    case_weights: str | None = None,
    missing: Missing = "drop",
) -> QuantileResult:
    """Fit a quantile of y as a linear function of X, with no spatial terms.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves too.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours for ``tests()``, such as ``"knn:6"``. The fit does not use them.
    quantile : float, default 0.5
        Between 0 and 1. The default is the median.
    cov : {"robust", "kernel", "cluster"}, optional
        The standard errors, which always allow for unequal spread. ``"robust"``, the default, measures the
        density between two nearby quantiles, as ``se="nid"`` does in R, and ``"kernel"`` is its ``"ker"``.
        Tests and intervals allow for the noise in that density, by fewer degrees of freedom than R's.
    cluster : str or list of str, optional
        The column that names the clusters of the standard errors, or two for two-way clusters.
    case_weights : str, optional
        The column by which each row's check loss counts, as with R's ``weights``. With populations, the fit
        is the quantile among people and not among places.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    QuantileResult
        With ``params``, ``bse``, ``predict()``, ``plot()``, ``across_quantiles()`` and ``plot_quantiles()``.

    References
    ----------
    Koenker, R. (2005). *Quantile Regression*. Cambridge University Press.

    Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise. *Statistical Science*
    12, 279-300.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.quantreg("CRIME ~ INC + HOVAL", gs.datasets.columbus(), quantile=0.75)
    >>> print(round(float((fit.resid < 1e-6).mean()), 1))
    0.8
    """
    model = QuantReg(quantile=quantile, cov=cov, cluster=cluster, case_weights=case_weights)
    return model.fit_formula(formula, data, w, missing)
