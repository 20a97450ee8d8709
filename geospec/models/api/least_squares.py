"""The models with nothing spatial in y or its errors: y = X beta + WX theta + e."""

from collections.abc import Sequence

import pandas as pd

from geospec.core.covariance import LeastSquaresCov
from geospec.core.design import Lagged, Orders
from geospec.core.discrete import Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, CountEffects, Effects
from geospec.core.outcome import FamilyName
from geospec.inputs.sample import Missing
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import OLS, SLX
from geospec.models.glm.results import GLMResult
from geospec.models.linear.results import ParametricResult


def ols(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    cov: LeastSquaresCov | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    endog: Columns = None,
    instruments: Columns = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    missing: Missing = "drop",
) -> ParametricResult:
    """Fit y = X beta + e by least squares, in two stages if a term is endogenous.

    The formula ``"y ~ x * (east() + north())"`` lets the slope of x drift over the map (Casetti 1972).

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours for ``tests()``, such as ``"knn:6"``. The fit does not use them.
    cov : {"classical", "robust", "HC0", "HC1", "HC2", "HC3", "cluster", "hac"}, optional
        The standard errors, by default classical. ``"robust"`` is HC1, and ``"hac"`` is Conley's.
    cluster : str or list of str, optional
        The column that names the clusters of the standard errors, or two for two-way clusters.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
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
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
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
    ParametricResult
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    Casetti, E. (1972). Generating models by the expansion method: applications to geographical research.
    *Geographical Analysis* 4, 81-91.

    Conley, T. (1999). GMM estimation with cross sectional dependence. *Journal of Econometrics* 92, 1-45.

    MacKinnon, J. and White, H. (1985). Some heteroskedasticity-consistent covariance matrix estimators with
    improved finite sample properties. *Journal of Econometrics* 29, 305-325.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.ols("CRIME ~ INC + HOVAL", gs.datasets.columbus(), cov="robust")
    >>> print(fit.params.round(3).to_dict())
    {'Intercept': 68.619, 'INC': -1.597, 'HOVAL': -0.274}
    """
    return OLS.fit_call(locals())


def slx(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    cov: LeastSquaresCov | None = None,
    cluster: Columns = None,
    count_effects: CountEffects | None = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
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
) -> ParametricResult | GLMResult:
    """Fit y = X beta + WX theta + e by least squares, which is also maximum likelihood.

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
    cov : {"classical", "robust", "HC0", "HC1", "HC2", "HC3", "cluster", "hac"}, optional
        The standard errors, by default classical. ``"robust"`` is HC1, and ``"hac"`` is Conley's.
    cluster : str or list of str, optional
        The column that names the clusters of the standard errors, or two for two-way clusters.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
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
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. So is every term that holds one, and its lag.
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
        For counts and successes the fit is that of ``glm``, with WX among the terms.
    link : {"logit", "probit"}, optional
        The binomial's link, by default the logit.
    exposure, trials : str, optional
        The column that holds each count's population or expected count, or each row's number of trials.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    ParametricResult, or GLMResult for counts and successes
        With ``params``, ``bse``, ``impacts()``, ``tests()``, ``predict()``, ``plot()`` and ``summary()``.

    References
    ----------
    LeSage, J. and Pace, R. K. (2009). *Introduction to Spatial Econometrics*. CRC Press.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.slx("CRIME ~ INC + HOVAL", gs.datasets.columbus(), lagged=["INC"], order=2).params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W2_INC']
    """
    return SLX.fit_call(locals())
