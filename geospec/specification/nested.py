"""The likelihood-ratio test between two fits, after checking that one is a special case of the other."""

import numpy as np

from geospec.core.result import check_same_rows
from geospec.errors import GeospecError, as_given, call, warn
from geospec.models.glm.likelihood_result import LikelihoodResult
from geospec.models.linear.results import ParametricResult
from geospec.numerics.statistic import Statistic, likelihood_ratio
from geospec.specification import nested_families

Fit = ParametricResult | LikelihoodResult


def lr_test(first: Fit, second: Fit) -> Statistic:
    """Test the simpler of two nested maximum likelihood fits against the richer, given in either order.

    The fits must have the same rows and y, and the same weights wherever both use them. The error model
    counts as nested in the Durbin model, which gives the common-factor test. Fits of counts or
    successes must have the same link, and the same exposure or trials. The Poisson is nested in the
    negative binomial.

    Parameters
    ----------
    first, second : ParametricResult, GLMResult or LatentResult
        Fits such as those of ``gs.ols``, ``gs.glm``, ``gs.sar`` and ``gs.sdm``.

    Returns
    -------
    Statistic
        With ``statistic``, ``df`` and ``pvalue``.

    References
    ----------
    Burridge, P. (1981). Testing for a common factor in a spatial autoregression model. *Environment and
    Planning A* 13, 795-800.

    Examples
    --------
    >>> import geospec as gs
    >>> data = gs.datasets.columbus()
    >>> test = gs.lr_test(gs.sem("CRIME ~ INC + HOVAL", data), gs.sdm("CRIME ~ INC + HOVAL", data))
    >>> print(test.df, round(test.pvalue, 3))
    2 0.121
    """
    _check_comparable(first, second)
    narrow, wide = sorted((first, second), key=lambda fit: fit._count)
    df = wide._count - narrow._count
    if obstacle := _obstacle(narrow, wide) if df else "they have the same number of parameters":
        raise GeospecError(
            f"The {narrow.name} fit is not nested in the {wide.name} fit: {obstacle}. Fits that are not "
            f"nested can be weighed with {call('compare')}."
        ).coded("not-nested")
    if wide.llf < narrow.llf - 1e-4:
        note = f"The richer {wide.name} fit has the lower likelihood, so it has missed its maximum."
        warn(note, "missed-maximum", model=wide.name)
    if _island_terms(wide) > _island_terms(narrow):
        warn(
            f"Only the {wide.name} fit gives islands their own intercept, so the test counts that among its "
            f"{df} restrictions. The fit's tests() give both models that intercept.",
            "island-intercept-tested",
        )
    for fit in (narrow, wide):
        if (fit._estimate.covariance if isinstance(fit, ParametricResult) else fit._covariance).robust:
            note = f"The LR test is not robust: it ignores the {fit.name} fit's robust or clustered errors."
            warn(note, "lr-not-robust")
    test = likelihood_ratio(wide.llf, narrow.llf, df, f"the {wide.name} fit reduces to the {narrow.name} fit")
    if isinstance(narrow, LikelihoodResult) and isinstance(wide, LikelihoodResult):
        return nested_families.allow_for_variances(test, narrow, wide)
    return test


def _obstacle(narrow: Fit, wide: Fit) -> str | None:
    if isinstance(narrow, ParametricResult) and isinstance(wide, ParametricResult):
        return narrow._obstacle(wide)
    if isinstance(narrow, LikelihoodResult) and isinstance(wide, LikelihoodResult):
        return nested_families.obstacle(narrow, wide)
    return "only one is for counts or successes"


def _island_terms(fit: Fit) -> int:
    if isinstance(fit, ParametricResult):
        return len(fit._estimate.design.islands)
    return fit._regressors.shape[1] - fit.sample.k


def _check_comparable(first: Fit, second: Fit) -> None:
    for fit in (first, second):
        if not isinstance(fit, Fit):
            raise GeospecError(
                f"lr_test takes fits such as those of {call('ols')}, {call('glm')} and {call('sar')}, not "
                f"{type(fit).__name__}."
            ).coded("wrong-type")
        if isinstance(fit, LikelihoodResult) and (weights := fit.case_weights) and not weights.equal:
            raise GeospecError(
                f"With {as_given('case_weights', weights.name)} the {fit.name} fit has no true likelihood, "
                "so the ratio tests nothing. Read the p-values of the added terms."
            ).coded("no-likelihood", model=fit.name)
        if isinstance(fit, ParametricResult) and not np.isfinite(fit.llf):
            remedy = (
                f"With {as_given('endog')}, use the Wald tests."
                if fit._estimate.endogenous
                else f"Fit it with {call(fit.name, method='ml')}."
            )
            message = f"The {fit.name} fit by {fit._estimate.method} has no likelihood. {remedy}"
            raise GeospecError(message, "no-likelihood", model=fit.name)
    check_same_rows(first.sample, second.sample, second.name)
