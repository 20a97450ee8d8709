"""The local regressions, from a formula and a frame."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from geospec.core.discrete import Link
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, Effects
from geospec.core.outcome import FamilyName, choose_family
from geospec.errors import call, check_flag
from geospec.inputs.sample import Missing
from geospec.models.local.domain import Circular, Distance, Names
from geospec.models.local.models import CPAR, LWR, KernelName, Semiparametric, SmoothCov, check_least_squares
from geospec.models.local.results import SmoothResult
from geospec.models.local.semiparametric_result import SemiparametricResult
from geospec.models.local.windows import DEFAULT, Criterion, Window


def cpar(
    formula: str,
    data: pd.DataFrame,
    window: Window = DEFAULT,
    *,
    neighbors: Window = None,
    bandwidth: Window = None,
    criterion: Criterion | None = None,
    kernel: KernelName = "tricube",
    by: Names = None,
    distance: Distance | None = None,
    circular: Circular = None,
    multiscale: bool = False,
    cov: SmoothCov = "classical",
    cluster: Columns = None,
    cutoff: Cutoff = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
    case_weights: str | None = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    exact: bool = False,
    missing: Missing = "drop",
) -> SmoothResult:
    """Fit the conditionally parametric regression y = X·b(location) + u, also known as GWR.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if the fit does not smooth over location.
    window : float, list of float, or {"gcv", "cv", "aicc", "block"}, default "gcv"
        The share of the rows in each window, candidates for it, or the criterion of a full search.
        "block" chooses the window that best predicts whole districts held out, and ``inf`` is the global fit.
    neighbors, bandwidth : optional
        The same as a count of rows, or as a fixed distance such as ``"2km"``.
    criterion : {"gcv", "cv", "aicc", "block"}, optional
        Chooses among listed candidates. GCV, the default, is guarded by the leave-one-out error.
    kernel : str, default "tricube"
        Or "bisquare", "epanechnikov", "triangular", "triweight", "uniform" or "gaussian".
    by : str or list of str, optional
        Columns or expressions to smooth over, instead of location.
    distance : {"geographic", "mahalanobis", "standardized", "euclidean"}, optional
        By default geographic for location, and Mahalanobis for several columns.
    circular : list or dict, optional
        The columns that are angles in radians, or ``{column: period}``. By default those of ``angle_to``.
    multiscale : bool, default False
        Choose a window for each coefficient. A dict by coefficient as ``window`` gives them.
    cov : {"classical", "robust", "cluster", "hac"}, default "classical"
        Whether standard errors, bands and tests allow the variance of the errors to differ from row to row.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        Counts and successes are fitted by local likelihood. Coefficients are then on the scale of the link,
        and the default window has the least leave-one-out deviance.
    link : {"logit", "probit"}, optional
        For the binomial family. By default logit.
    exposure, trials : str, optional
        The column or expression with each count's population, or each row's number of trials.
    quantile : float, optional
        Fit this quantile of y instead of its mean. The default window has the least leave-one-out check loss.
    case_weights : str, optional
        The column that weights the rows, such as the population behind a rate. A row's error variance is
        taken as inversely proportional to its weight. For sampling weights, add ``cov="robust"``.
        A window still counts rows. Least squares only.
    cluster : str or list of str, optional
        The groups within which errors may be correlated. Average effects, ``wald_test`` and constant
        coefficients allow for that. Local coefficients then have no standard errors, bands or tests.
    cutoff : str or float, optional
        With ``cov="hac"``, which does the same for nearby rows: how far the correlation reaches.
    exact : bool, default False
        On large data, neither interpolate nor sample. Time then grows as the square of the rows.
    panel : (str, str), optional
        The columns of the place and the period in a long table. The periods are pooled, and the default
        window best predicts whole places that are left out.
    effects : {"none"}, optional
        A smoother gives a panel no fixed or random effects.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    SmoothResult
        With local ``params`` and ``bse``, ``window``, ``curve``, ``predict()`` and ``plot_coefficients()``.

    References
    ----------
    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Fotheringham, A. S., Yang, W. and Kang, W. (2017). Multiscale geographically weighted regression.
    *Annals of the American Association of Geographers* 107, 1247-1265.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.cpar("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
    >>> fit.params.shape
    (506, 2)
    """
    model = CPAR(
        window,
        neighbors,
        bandwidth,
        criterion,
        kernel,
        by,
        distance,
        circular,
        exact,
        cov=cov,
        cluster=cluster,
        cutoff=cutoff,
        case_weights=case_weights,
        panel=panel,
        effects=effects,
        family=family,
        link=link,
        exposure=exposure,
        trials=trials,
        quantile=quantile,
    )
    chosen = model.multiscale() if check_flag("multiscale", multiscale) else model
    return chosen.fit_formula(formula, data, missing=missing)


def lwr(
    formula: str,
    data: pd.DataFrame,
    window: Window = DEFAULT,
    *,
    degree: int = 1,
    cov: SmoothCov = "classical",
    cluster: Columns = None,
    cutoff: Cutoff = None,
    neighbors: Window = None,
    bandwidth: Window = None,
    criterion: Criterion | None = None,
    kernel: KernelName = "tricube",
    by: Names = None,
    distance: Distance | None = None,
    circular: Circular = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
    case_weights: str | None = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    exact: bool = False,
    missing: Missing = "drop",
) -> SmoothResult:
    """Fit the locally weighted regression y = f(the formula's variables) + u, or f(location) for ``"y ~ 1"``.

    In ``params``, ``Intercept`` is the level of f at each row, and the other columns are its slopes there.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if the fit does not smooth over location.
    window : float, list of float, or {"gcv", "cv", "aicc", "block"}, default "gcv"
        The share of the rows in each window, candidates for it, or the criterion of a full search.
        "block" chooses the window that best predicts whole districts held out, and ``inf`` is the global fit.
    degree : {0, 1, 2}, default 1
        That of the local polynomial f.
    cov : {"classical", "robust", "cluster", "hac"}, default "classical"
        Whether standard errors, bands and tests allow the variance of the errors to differ from row to row.
    neighbors, bandwidth : optional
        The same as a count of rows, or as a fixed distance such as ``"2km"``.
    criterion : {"gcv", "cv", "aicc", "block"}, optional
        Chooses among listed candidates. GCV, the default, is guarded by the leave-one-out error.
    kernel : str, default "tricube"
        Or "bisquare", "epanechnikov", "triangular", "triweight", "uniform" or "gaussian".
    by : str or list of str, optional
        Columns or expressions to smooth over, instead of location.
    distance : {"geographic", "mahalanobis", "standardized", "euclidean"}, optional
        By default geographic for location, and Mahalanobis for several columns.
    circular : list or dict, optional
        The columns that are angles in radians, or ``{column: period}``. By default those of ``angle_to``.
    family : {"gaussian", "poisson", "negative-binomial", "binomial"}, default "gaussian"
        Counts and successes are fitted by local likelihood. Coefficients are then on the scale of the link,
        and the default window has the least leave-one-out deviance.
    link : {"logit", "probit"}, optional
        For the binomial family. By default logit.
    exposure, trials : str, optional
        The column or expression with each count's population, or each row's number of trials.
    quantile : float, optional
        Fit this quantile of y instead of its mean. The default window has the least leave-one-out check loss.
    case_weights : str, optional
        The column that weights the rows, such as the population behind a rate. A row's error variance is
        taken as inversely proportional to its weight. For sampling weights, add ``cov="robust"``.
        A window still counts rows. Least squares only.
    cluster : str or list of str, optional
        The groups within which errors may be correlated. Average effects, ``wald_test`` and constant
        coefficients allow for that. Local coefficients then have no standard errors, bands or tests.
    cutoff : str or float, optional
        With ``cov="hac"``, which does the same for nearby rows: how far the correlation reaches.
    exact : bool, default False
        On large data, neither interpolate nor sample. Time then grows as the square of the rows.
    panel : (str, str), optional
        The columns of the place and the period in a long table. The periods are pooled, and the default
        window best predicts whole places that are left out.
    effects : {"none"}, optional
        A smoother gives a panel no fixed or random effects.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    SmoothResult
        With local ``params`` and ``bse``, ``window``, ``curve``, ``predict()`` and ``plot_coefficients()``.

    References
    ----------
    Cleveland, W. and Devlin, S. (1988). Locally weighted regression. *Journal of the American Statistical
    Association* 83, 596-610.

    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.lwr("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.5)
    >>> fit.params.columns.tolist()
    ['Intercept', 'ROOMS']
    """
    model = LWR(
        window,
        neighbors,
        bandwidth,
        criterion,
        kernel,
        by,
        distance,
        circular,
        exact,
        degree,
        cov=cov,
        cluster=cluster,
        cutoff=cutoff,
        case_weights=case_weights,
        panel=panel,
        effects=effects,
        family=family,
        link=link,
        exposure=exposure,
        trials=trials,
        quantile=quantile,
    )
    return model.fit_formula(formula, data, missing=missing)


def semiparametric(
    formula: str,
    data: pd.DataFrame,
    window: Window = DEFAULT,
    *,
    varying: Names = None,
    degree: int = 1,
    cov: SmoothCov = "classical",
    cluster: Columns = None,
    cutoff: Cutoff = None,
    neighbors: Window = None,
    bandwidth: Window = None,
    criterion: Criterion | None = None,
    kernel: KernelName = "tricube",
    by: Names = None,
    distance: Distance | None = None,
    circular: Circular = None,
    family: Literal["gaussian"] = "gaussian",
    link: Link | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    quantile: float | None = None,
    case_weights: str | None = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    exact: bool = False,
    missing: Missing = "drop",
) -> SemiparametricResult:
    """Fit the semiparametric regression y = X·beta + f(location, or the columns of ``by``) + u.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if the fit does not smooth over location.
    window : float, list of float, or {"gcv", "cv", "aicc", "block"}, default "gcv"
        The share of the rows in each window, candidates for it, or the criterion of a full search.
        "block" chooses the window that best predicts whole districts held out, and ``inf`` is the global fit.
    varying : str or list of str, optional
        Terms of the formula whose coefficients vary along with f.
    degree : {0, 1, 2}, default 1
        That of the local polynomial f.
    cov : {"classical", "robust", "cluster", "hac"}, default "classical"
        Whether standard errors, bands and tests allow the variance of the errors to differ from row to row.
        The result's ``beta`` shows both kinds.
    neighbors, bandwidth : optional
        The same as a count of rows, or as a fixed distance such as ``"2km"``.
    criterion : {"gcv", "cv", "aicc", "block"}, optional
        Chooses among listed candidates. GCV, the default, is guarded by the leave-one-out error.
    kernel : str, default "tricube"
        Or "bisquare", "epanechnikov", "triangular", "triweight", "uniform" or "gaussian".
    by : str or list of str, optional
        Columns or expressions to smooth over, instead of location.
    distance : {"geographic", "mahalanobis", "standardized", "euclidean"}, optional
        By default geographic for location, and Mahalanobis for several columns.
    circular : list or dict, optional
        The columns that are angles in radians, or ``{column: period}``. By default those of ``angle_to``.
    family, link, exposure, trials, quantile : optional
        Refused, with the models that do take them: this one is fitted by least squares only.
    case_weights : str, optional
        The column that weights the rows, such as the population behind a rate. A row's error variance is
        taken as inversely proportional to its weight. For sampling weights, add ``cov="robust"``.
        A window still counts rows. Least squares only.
    cluster : str or list of str, optional
        The groups within which errors may be correlated. Average effects, ``wald_test`` and constant
        coefficients allow for that. Local coefficients then have no standard errors, bands or tests.
    cutoff : str or float, optional
        With ``cov="hac"``, which does the same for nearby rows: how far the correlation reaches.
    exact : bool, default False
        On large data, neither interpolate nor sample. Time then grows as the square of the rows.
    panel : (str, str), optional
        The columns of the place and the period in a long table. The periods are pooled, and the default
        window best predicts whole places that are left out.
    effects : {"none"}, optional
        A smoother gives a panel no fixed or random effects.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    SemiparametricResult
        All that a smoother's result has, and ``beta`` and ``beta_by_window()``.

    References
    ----------
    Robinson, P. (1988). Root-N-consistent semiparametric regression. *Econometrica* 56, 931-954.

    McMillen, D. (2012). Perspectives on spatial econometrics: linear smoothing with structured models.
    *Journal of Regional Science* 52, 192-209.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS + CRIME", gs.datasets.boston(), window=0.2)
    >>> fit.beta.index.tolist()
    ['ROOMS', 'CRIME']
    """
    remedy = f"Use {call('cpar')}, in which all coefficients vary, or for counts and successes {call('svc')}."
    check_least_squares(
        choose_family(family, link, exposure, trials, quantile), call("semiparametric"), remedy
    )
    model = Semiparametric(
        window,
        neighbors,
        bandwidth,
        criterion,
        kernel,
        by,
        distance,
        circular,
        exact,
        degree,
        varying,
        cov=cov,
        cluster=cluster,
        cutoff=cutoff,
        case_weights=case_weights,
        panel=panel,
        effects=effects,
    )
    return model.fit_formula(formula, data, missing=missing)
