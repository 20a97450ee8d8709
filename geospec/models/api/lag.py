"""The models with a lag of y: y = rho Wy + X beta + WX theta + u."""

from collections.abc import Sequence

import pandas as pd

from geospec.core.design import Lagged, Orders
from geospec.core.discrete import Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, CountEffects, Effects
from geospec.core.outcome import FamilyName
from geospec.inputs.sample import Missing
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import SAC, SAR, SDM, LagMethod, SpatialCov
from geospec.models.latent.results import LatentResult
from geospec.models.linear.results import ParametricResult
from geospec.models.quantile.results import QuantileResult


def sar(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    method: LagMethod = "ml",
    cov: SpatialCov = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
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
    kernel: str | None = None,
    time_cutoff: int | None = None,
    missing: Missing = "drop",
) -> ParametricResult | LatentResult | QuantileResult:
    """Fit the spatial autoregressive model y = rho Wy + X beta + e.

    A change in X spills over to the neighbours, so read ``impacts()`` and not the coefficients.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    method : {"ml", "gmm"}, default "ml"
        Exact maximum likelihood, or two-stage least squares with the lags of X as instruments.
    cov : str, optional
        The standard errors. With ``"ml"``: ``"expected"`` (default), ``"observed"``, ``"mcmillen"`` or
        ``"robust"``. With ``"gmm"``: ``"classical"`` (default), ``"robust"``, ``"cluster"`` or ``"hac"``.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        For counts and successes the equation holds for a latent index: the log of the rate, or the link of
        the probability. With one trial a row, y is 1 where it is positive: the spatial probit or logit.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    quantile : float, optional
        Fit this quantile of y instead of its mean, with the lags of X as instruments and robust errors.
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
        With ``"gmm"`` or ``panel``, the column of clusters for the standard errors, or two for two-way.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
        It needs ``method="gmm"``, or a ``quantile`` and then takes one column.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    ParametricResult; LatentResult for counts and successes; QuantileResult for a quantile
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    Ord, K. (1975). Estimation methods for models of spatial interaction. *Journal of the American
    Statistical Association* 70, 120-126.

    Chernozhukov, V. and Hansen, C. (2006). Instrumental quantile regression inference for structural and
    treatment effect models. *Journal of Econometrics* 132, 491-525.

    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.sar("CRIME ~ INC + HOVAL", gs.datasets.columbus())
    >>> print(round(fit.params["rho"], 4), round(fit.bse["rho"], 4))
    0.4233 0.1195
    """
    return SAR.fit_call(locals())


def sdm(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    method: LagMethod = "ml",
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
    kernel: str | None = None,
    time_cutoff: int | None = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult | LatentResult:
    """Fit the spatial Durbin model y = rho Wy + X beta + WX theta + e.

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
    method : {"ml", "gmm"}, default "ml"
        Exact maximum likelihood, or two-stage least squares with the lags of X as instruments.
    cov : str, optional
        The standard errors. With ``"ml"``: ``"expected"`` (default), ``"observed"``, ``"mcmillen"`` or
        ``"robust"``. With ``"gmm"``: ``"classical"`` (default), ``"robust"``, ``"cluster"`` or ``"hac"``.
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
        With ``"gmm"`` or ``panel``, the column of clusters for the standard errors, or two for two-way.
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
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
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
    >>> list(gs.sdm("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W_HOVAL', 'rho']
    """
    return SDM.fit_call(locals())


def sac(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    error_w: WeightsLike = None,
    lagged: Lagged = False,
    order: Orders = 1,
    method: LagMethod = "ml",
    cov: SpatialCov = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    endog: Columns = None,
    instruments: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult:
    """Fit the combined model y = rho Wy + X beta + u, u = lambda Mu + e.

    The likelihood can have two peaks. The higher is returned, with a warning if they are close.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    error_w : str, Weights, libpysal weights or matrix, optional
        M, the neighbours in the errors. By default ``w``.
    lagged : bool, list of str or dict, default False
        Adds WX: of all terms, of those listed, or of a dict's keys, each at its own ``order``.
    order : int or list of int, default 1
        The orders of contiguity in WX. 2 gives ``W_x`` and ``W2_x``, and [2] the second alone.
    method : {"ml", "gmm"}, default "ml"
        Exact maximum likelihood, or two-stage least squares with the lags of X as instruments.
    cov : str, optional
        The standard errors. With ``"ml"``: ``"expected"`` (default), ``"observed"``, ``"mcmillen"`` or
        ``"robust"``. With ``"gmm"``: ``"classical"`` (default), ``"robust"``, ``"cluster"`` or ``"hac"``.
    case_weights : str, optional
        A column, such as the population behind a rate. A row's error variance is sigma2 over its weight.
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, however many. ``"tract:year"`` crosses two.
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
        It needs ``method="gmm"``.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and ``cov="robust"`` clusters by place. ``"ml"`` needs a balanced panel for the places' effects.
    effects : {"unit", "time", "both", "none"}, optional
        A panel's fixed effects, by default one for each place.
    cluster : str or list of str, optional
        With ``"gmm"`` or ``panel``, the column of clusters for the standard errors, or two for two-way.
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
    Anselin, L. (1988). *Spatial Econometrics: Methods and Models*. Kluwer.

    Kelejian, H. and Prucha, I. (1998). A generalized spatial two-stage least squares procedure. *Journal of
    Real Estate Finance and Economics* 17, 99-121.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.sac("CRIME ~ INC", gs.datasets.columbus(), error_w="knn:4").params.index)
    ['Intercept', 'INC', 'rho', 'lambda']
    """
    return SAC.fit_call(locals())
