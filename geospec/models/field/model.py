"""Arbia's (2005) regression as a Gaussian field in which X is as random, and as dependent, as y."""

from dataclasses import dataclass

import pandas as pd

from geospec.core.covariance import INFORMATION, Covariance
from geospec.core.design import Design, with_lags
from geospec.core.model import Model, Needs
from geospec.errors import GeospecError, check_flag, listing, warn
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.field.results import FieldEstimate, FieldResult, coefficients, covariance, variables
from geospec.models.linear import likelihood
from geospec.models.linear.car import with_symmetric_weights
from geospec.numerics.field import FieldFit, Restrictions, fit_field
from geospec.numerics.least_squares import LeastSquares

MOST_VARIABLES = 30
NEAR_EDGE = (
    "Some variable is nearly as smooth as a stationary field allows, so trust the LR tests above the z "
    "values of rho and WX."
)
NOTE = (
    "The coefficients give the mean of y at a place given X and every other y, in deviations from the "
    "means. The likelihood is that of y and X together, so it cannot be compared with other models'."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MCAR(Model[FieldResult]):
    title = "Multivariate conditional autoregressive model"
    diagonal: bool = False
    common_rho: bool = False

    def needs(self) -> Needs:
        return Needs(weights=True)

    def fit(self, sample: Sample) -> FieldResult:
        diagonal, common_rho = (
            check_flag("diagonal", self.diagonal),
            check_flag("common_rho", self.common_rho),
        )
        sample, restrictions = with_symmetric_weights(sample), Restrictions(sample.k, diagonal, common_rho)
        _check_sample(sample)
        with likelihood.long_step(sample):
            field = fit_field(variables(sample), sample.weights.operator, restrictions)
        rho = float(field.B[-1, -1] / field.P[-1, -1])
        imposed = ["diagonal P"] * diagonal + ["one rho for all variables"] * common_rho
        estimate = FieldEstimate(
            sample,
            _design(sample),
            lag=True,
            beta=coefficients(field, rho),
            rho=rho,
            method=", ".join(["maximum likelihood", *imposed]),
            sigma2=float(1 / field.P[-1, -1]),
            llf=field.llf,
            covariance=Covariance(covariance(field), INFORMATION["expected"]),
            notes=(NOTE, NEAR_EDGE) if field.gap < 1 / sample.n else (NOTE,),
        )
        return FieldResult(
            model=self,
            sample=sample,
            _warnings=_warnings(sample, field),
            _estimate=estimate,
            _field=field,
            _restrictions=restrictions,
        )


def mcar(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    diagonal: bool = False,
    common_rho: bool = False,
    missing: Missing = "drop",
) -> FieldResult:
    """Fit the bivariate or multivariate conditional autoregression by maximum likelihood.

    y and the terms at all places are jointly normal, with constant means and precision I ⊗ P - W ⊗ B.
    In deviations from the means, E[y | all else] = X beta + WX alpha + rho Wy.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        Symmetric neighbours, such as ``"queen"`` (the default for polygons) or ``"knn:6,symmetric=true"``.
        They are not standardized.
    diagonal : bool, default False
        Make P diagonal. The variables are then related only through their neighbours, and beta is zero.
    common_rho : bool, default False
        Give every variable the same rho. With one term, that leaves Arbia's five parameters.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    FieldResult
        All that a linear model's result has, and ``means``, ``precision`` and ``interaction``.

    References
    ----------
    Arbia, G. (2005). A general framework based on the theory of random field for the specification of
    spatial linear regression models. Working paper.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.mcar("CRIME ~ INC", gs.datasets.columbus())
    >>> list(fit.params.index)
    ['Intercept', 'INC', 'W_INC', 'rho']
    >>> float(fit.tests().df["lr_independence"])
    3.0
    """
    return MCAR(diagonal=diagonal, common_rho=common_rho).fit_formula(formula, data, w, missing)


def _check_sample(sample: Sample) -> None:
    if not sample.has_intercept:
        message = "mcar estimates a mean for every variable, so the formula needs its intercept."
        raise GeospecError(message, "no-intercept")
    if sample.k > MOST_VARIABLES:
        raise GeospecError(
            f"mcar takes at most {MOST_VARIABLES} variables, and this formula has {sample.k}: it estimates "
            "two parameters for every pair of them. Use fewer terms, or car for fixed effects."
        ).coded("too-many-terms", limit=MOST_VARIABLES)
    if sample.n < 2 * sample.k + 3:
        message = f"{sample.n} rows are too few for a field of {sample.k} variables. Use fewer terms."
        raise GeospecError(message, "too-few-rows", rows=sample.n)
    likelihood.check_residual(sample, LeastSquares(sample.X).residuals(sample.y))


def _design(sample: Sample) -> Design:
    lags = tuple((column, 1) for column in range(sample.k))
    names = (*sample.names, *(f"W_{name}" for name in sample.names))
    return Design(with_lags(sample.X, sample.weights, lags), names, lags)


def _warnings(sample: Sample, field: FieldFit) -> tuple[str, ...]:
    messages = []
    if field.gap < 0.01 / sample.n:
        note = (
            "The estimate is on the boundary of the stationary fields, so standard errors and tests are not "
            "reliable. A variable may be a smooth trend, such as a distance: car takes the terms as given."
        )
        messages.append(warn(note, "on-boundary"))
    elif not field.converged:
        message = "The search for the maximum did not converge. Use fewer terms, or fewer restrictions."
        messages.append(warn(message, "not-converged"))
    at_ends = (sample.X.min(axis=0) == sample.X) | (sample.X.max(axis=0) == sample.X)
    if binary := [name for name, two in zip(sample.names[1:], at_ends.all(axis=0)[1:], strict=True) if two]:
        message = (
            f"mcar takes every term to be normal, but these have only two values: {listing(binary)}. "
            "Its standard errors and tests are then approximate."
        )
        messages.append(warn(message, "binary-terms", terms=binary))
    return tuple(messages)
