"""The models whose dependence lies in the errors alone."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from geospec.core.covariance import LikelihoodCov
from geospec.core.design import Lagged, Orders
from geospec.core.discrete import Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, CountEffects, Effects
from geospec.core.outcome import FamilyName
from geospec.inputs.sample import Missing
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import CAR, SDEM, SEM, ErrorMethod, SpatialCov
from geospec.models.latent.results import LatentResult
from geospec.models.linear.results import ParametricResult


def sem(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    method: ErrorMethod = "ml",
    order: Orders = 1,
    iterate: bool = False,
    cov: SpatialCov = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    endog: Columns = None,
    instruments: Columns = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult | LatentResult:
    """Fit the spatial error model y = X beta + u, u = lambda Wu + e.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    method : {"ml", "gmm", "cochrane-orcutt", "durbin", "constrained-durbin"}, default "ml"
        Exact maximum likelihood, Kelejian and Prucha's moments, or an older, inconsistent estimator.
    order : int or list of int, default 1
        The orders of contiguity in the errors. 2 gives ``lambda`` and ``lambda2``, and [2] the second alone.
    iterate : bool, default False
        Repeat the Cochrane-Orcutt steps until they settle.
    cov : str, optional
        The standard errors. With ``"ml"``: ``"expected"`` (default), ``"observed"``, ``"mcmillen"`` or
        ``"robust"``. With other methods: ``"classical"`` (default) or ``"robust"``. With any method,
        ``"cluster"`` and ``"hac"`` allow for correlation that lambda leaves, and give it no standard error.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        For counts and successes the equation holds for a latent index: the log of the rate, or the link of
        the probability. With one trial a row, y is 1 where it is positive: the spatial probit or logit.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    case_weights : str, optional
        A column, such as the population behind a rate. A row's error variance is sigma2 over its weight.
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, however many. ``"tract:year"`` crosses two.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and ``cov="robust"`` clusters by place.
    effects : {"unit", "time", "both", "random", "none"}, optional
        A panel's fixed effects, by default one for each place; or random effects of the places; or none.
    cluster : str or list of str, optional
        The column of clusters for the standard errors, or two for two-way.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
        It needs ``method="gmm"``.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    ParametricResult, or LatentResult for counts and successes
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    Ord, K. (1975). Estimation methods for models of spatial interaction. *Journal of the American
    Statistical Association* 70, 120-126.

    Florax, R. and Folmer, H. (1992). Specification and estimation of spatial linear regression models.
    *Regional Science and Urban Economics* 22, 405-432.

    Examples
    --------
    >>> import geospec as gs
    >>> print(round(gs.sem("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params["lambda"], 4))
    0.5468
    """
    return SEM.fit_call(locals())


def sdem(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    error_order: Orders = 1,
    method: ErrorMethod = "ml",
    iterate: bool = False,
    cov: SpatialCov = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    endog: Columns = None,
    instruments: Columns = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult | LatentResult:
    """Fit the spatial Durbin error model y = X beta + WX theta + u, u = lambda Wu + e.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    lagged : True, list of str or dict, default True
        The terms in WX: all but the intercept, those listed, or a dict that gives each its own ``order``.
    order : int or list of int, default 1
        The orders of contiguity in WX. 2 gives ``W_x`` and ``W2_x``, and [2] the second alone.
    error_order : int or list of int, default 1
        The orders of contiguity in the errors. 2 gives ``lambda`` and ``lambda2``, and [2] the second alone.
    method : {"ml", "gmm", "cochrane-orcutt", "durbin", "constrained-durbin"}, default "ml"
        Exact maximum likelihood, Kelejian and Prucha's moments, or an older, inconsistent estimator.
    iterate : bool, default False
        Repeat the Cochrane-Orcutt steps until they settle.
    cov : str, optional
        The standard errors. With ``"ml"``: ``"expected"`` (default), ``"observed"``, ``"mcmillen"`` or
        ``"robust"``. With other methods: ``"classical"`` (default) or ``"robust"``. With any method,
        ``"cluster"`` and ``"hac"`` allow for correlation that lambda leaves, and give it no standard error.
    case_weights : str, optional
        A column, such as the population behind a rate. A row's error variance is sigma2 over its weight.
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, however many. ``"tract:year"`` crosses two.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and ``cov="robust"`` clusters by place.
    effects : {"unit", "time", "both", "random", "none"}, optional
        A panel's fixed effects, by default one for each place; or random effects of the places; or none.
    cluster : str or list of str, optional
        The column of clusters for the standard errors, or two for two-way.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
        It needs ``method="gmm"``.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        For counts and successes the equation holds for a latent index: the log of the rate, or the link of
        the probability. With one trial a row, y is 1 where it is positive: the spatial probit or logit.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    ParametricResult, or LatentResult for counts and successes
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.sdem("CRIME ~ INC", gs.datasets.columbus(), error_order=2).params.index)
    ['Intercept', 'INC', 'W_INC', 'lambda', 'lambda2']
    """
    return SDEM.fit_call(locals())


def car(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    lagged: Lagged = False,
    order: Orders = 1,
    cov: LikelihoodCov | Literal["cluster", "hac"] | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult:
    """Fit the conditional autoregression E[y | other y] = X beta + lambda W(y - X beta).

    The weights are not standardized, so ``lambda`` is per neighbour.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        Symmetric neighbours, such as ``"queen"`` (the default for polygons) or ``"knn:6,symmetric=true"``.
        They are not standardized.
    lagged : bool, list of str or dict, default False
        Adds WX: of all terms, of those listed, or of a dict's keys, each at its own ``order``.
    order : int or list of int, default 1
        The orders of contiguity in WX. 2 gives ``W_x`` and ``W2_x``, and [2] the second alone.
    cov : {"expected", "observed", "mcmillen", "cluster", "hac"}, optional
        The information matrix behind the standard errors, by default the expected one. The last two allow
        for correlation that lambda leaves, and give it no standard error.
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, up to 2,000 in all. ``"tract:year"`` crosses two.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and the fixed effects are integrated out of the likelihood.
    effects : {"unit", "time", "both", "none"}, optional
        A panel's fixed effects, by default one for each place.
    cluster : str or list of str, optional
        The column of clusters for the standard errors, or two for two-way.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    ParametricResult
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems. *Journal of the
    Royal Statistical Society B* 36, 192-236.

    Examples
    --------
    >>> import geospec as gs
    >>> print(round(gs.car("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params["lambda"], 3))
    0.159
    """
    return CAR.fit_call(locals())
