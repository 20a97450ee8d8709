"""The generalized linear model, from a formula and a frame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospec.core.case_weights import CaseWeights
from geospec.core.discrete import Discrete, Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, WithCaseWeights
from geospec.core.outcome import FAMILIES, FamilyName, WithFamily
from geospec.errors import warn
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import Regression
from geospec.models.glm.covariance import GLMCov, glm_covariance
from geospec.models.glm.diagnostics import Diagnostics
from geospec.models.glm.results import GLMResult
from geospec.models.glm.separation import find_separation, separation_warnings
from geospec.models.linear.results import ParametricResult
from geospec.numerics.glm import fit_glm

NOT_CONVERGED = "The likelihood did not reach its maximum. Look for extreme values, and simplify the formula."


@dataclass(frozen=True, eq=False, kw_only=True)
class GLM(WithFamily, WithCaseWeights, Regression):
    title = "Generalized linear model"
    families = FAMILIES
    cov: GLMCov | None = None  # type: ignore[assignment]

    def fit(self, sample: Sample) -> GLMResult | ParametricResult:  # type: ignore[override]
        if not isinstance(family := self.outcome, Discrete):
            return super().fit(sample)
        size, weights = family.size(sample), CaseWeights.of(self, sample)
        shares = np.ones(sample.n) if weights is None else weights.relative
        fit = fit_glm(family, sample.X, sample.y, size, weights=shares)
        family, k = family.at(fit.alpha), sample.k
        separation = find_separation(sample.X, shares * family.information(fit.index, size))
        covariance = glm_covariance(self, sample, family, fit, shares)
        if family.free_dispersion and not fit.alpha:  # On its boundary, alpha has no standard error.
            covariance = covariance.padded(1)
        diagnostics = Diagnostics(sample, family, fit, shares if weights else None)
        warnings = separation_warnings(sample, family, separation)
        warnings += () if warnings or fit.converged else (warn(NOT_CONVERGED),)
        if weights is not None and not weights.equal:
            warnings += tuple(map(warn, _on_weights(weights, sample, family, covariance.robust)))
        return GLMResult(
            model=self,
            sample=sample,
            _warnings=warnings + covariance.warnings + diagnostics.warnings(covariance.robust),
            _theta=np.append(fit.params, fit.alpha)[: k + family.free_dispersion],
            _added=("alpha",) * family.free_dispersion,
            _covariance=covariance,
            _family=family,
            _fit=fit,
            _diagnostics=diagnostics,
            _separated=separation.columns,
        )


def _on_weights(weights: CaseWeights, sample: Sample, family: Discrete, robust: bool) -> Iterator[str]:
    yield from weights.dominance(sample)
    if not robust:
        yield (
            "These standard errors take each row's variance to be the family's over its case weight, scaled "
            "to a mean of 1. Counts and successes do not vary so, and the errors are too small. "
            "Leave cov= out."
        )
    size = np.log(family.size(sample))
    if np.ptp(size) > 1e-9 and np.corrcoef(size, np.log(weights.relative))[0, 1] > 0.9:
        yield (
            f"Large places count twice: through {family.size_option}= and through the case weights "
            f"{weights.name}. Unless those are sampling weights, leave case_weights= out."
        )


def glm(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    cov: GLMCov | None = None,
    cluster: Columns = None,
    cutoff: Cutoff = None,
    kernel: str | None = None,
    case_weights: str | None = None,
    missing: Missing = "drop",
) -> GLMResult | ParametricResult:
    """Fit a regression of counts or of a yes-or-no outcome, with no spatial terms, by maximum likelihood.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"cases ~ poverty + C(district)"``. The response is a count,
        a number of successes, 0 or 1, true or false, or two labels.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves too.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours for ``tests()``, such as ``"knn:6"``. The fit does not use them.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        The kind of outcome. The default is least squares, as in ``ols``.
    link : {"logit", "probit"}, optional
        For the binomial, by default the logit. Counts have the log link.
    exposure : str, optional
        For counts: the column of populations, or of expected counts. Not its log.
    trials : str, optional
        For the binomial: the column with each row's number of trials, by default one.
    cov : {"classical", "robust", "expected", "observed", "HC0", "HC1", "HC2", "HC3", "cluster", "hac"}
        The standard errors. Classical ones, the default, use the expected information, or the observed for
        the negative binomial. ``"robust"`` is HC0. With under a few hundred rows ``"HC3"`` is safer.
    cluster : str or list of str, optional
        The column that names the clusters of the standard errors, or two for two-way clusters.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    case_weights : str, optional
        The column of sampling weights, by which each row's log-likelihood counts, as with R's ``weights``.
        They are scaled to a mean of 1, and the errors are HC3 by default. A population belongs in
        ``exposure``, and a number of like cases in ``trials``. In the Gaussian family, see ``ols``.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    GLMResult
        With ``params``, ``bse``, ``ratios()``, ``impacts()``, ``tests()``, ``predict()`` and ``plot()``.

    References
    ----------
    McCullagh, P. and Nelder, J. (1989). *Generalized Linear Models*, 2nd edition. Chapman and Hall.

    Lin, G. and Zhang, T. (2007). Loglinear residual tests of Moran's I autocorrelation and their
    applications to Kentucky breast cancer data. *Geographical Analysis* 39, 293-310.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.glm("I(CRIME > 35) ~ INC + HOVAL", gs.datasets.columbus(), family="binomial")
    >>> fit.ratios().columns.tolist()
    ['ratio', 'lower', 'upper']
    """
    model = GLM(
        family=family,
        link=link,
        exposure=exposure,
        trials=trials,
        cov=cov,
        cluster=cluster,
        cutoff=cutoff,
        kernel=kernel,
        case_weights=case_weights,
    )
    return model.fit_formula(formula, data, w, missing)
