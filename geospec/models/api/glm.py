"""The generalized linear model, from a formula and a frame."""

from collections.abc import Sequence

import pandas as pd

from geospec.core.discrete import Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, CountEffects, Effects
from geospec.core.outcome import FamilyName
from geospec.inputs.sample import Missing
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import GLM
from geospec.models.glm.covariance import GLMCov
from geospec.models.glm.results import GLMResult
from geospec.models.linear.results import ParametricResult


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
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    endog: Columns = None,
    instruments: Columns = None,
    count_effects: CountEffects | None = None,
    time_cutoff: int | None = None,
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
        the negative binomial. ``"robust"`` is HC0, or HC1 beside fixed effects.
        With few rows ``"HC3"`` is safer.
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
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, however many. ``"tract:year"`` crosses two.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and ``cov="robust"`` clusters by place.
    effects : {"unit", "time", "both", "none"}, optional
        A panel's fixed effects, by default one for each place.
    endog : str or list of str, optional
        Variables or terms that are correlated with the error. Counts and successes take a control function,
        with robust errors that allow for its first stage.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    count_effects : {"all", "nonnested"}, optional
        Which fixed effects count against the rows in clustered errors. ``"nonnested"`` is fixest's rule.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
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
    return GLM.fit_call(locals())
