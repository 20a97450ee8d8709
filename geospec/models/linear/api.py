"""The parametric models, from a formula and a frame.

Each is a part of y = rho Wy + X beta + WX theta + u with u = lambda Wu + e.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from geospec.inputs.sample import build_sample
from geospec.models.linear.models import MODELS, fit
from geospec.models.linear.results import ParametricResult

__all__ = ["MODELS", "car", "fit", "ols", "sac", "sar", "sdem", "sdm", "sem", "slx"]

Orders = int | Sequence[int]
Lagged = bool | str | Sequence[str] | Mapping[str, Orders]


def ols(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    cov: str | None = None,
    cluster: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit y = X beta + e by least squares.

    Parameters
    ----------
    formula, data, missing
        As in ``sar``. Add district fixed effects with ``C(district)``.
    w : optional
        The weights for ``tests()``. The fit does not use them.
    cov : {"classical", "robust", "HC0", "HC1", "HC2", "HC3"}, optional
        ``"robust"`` is HC1.
    cluster : str, optional
        The column that names the clusters of the standard errors.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.ols("CRIME ~ INC + HOVAL", gs.datasets.columbus(), cov="robust")
    >>> print(fit.params.round(3).to_dict())
    {'Intercept': 68.619, 'INC': -1.597, 'HOVAL': -0.274}
    """
    sample = build_sample(formula, data, w=w, weights=w is not None, missing=missing, also=_also(cluster))
    return fit("ols", sample, cov=cov, cluster=cluster)


def slx(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    cov: str | None = None,
    cluster: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit y = X beta + WX theta + e by least squares, which is also maximum likelihood.

    Parameters
    ----------
    formula, data, w, missing
        As in ``sar``.
    lagged : True, list of terms or dict
        The terms to lag, by default all but the intercept. A dict gives each term its own ``order``.
    order : int or list of int
        2 lags by first- and second-order contiguity (``W_x``, ``W2_x``), and [2] by the second alone.
    cov, cluster
        As in ``ols``.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.slx("CRIME ~ INC + HOVAL", gs.datasets.columbus(), lagged=["INC"], order=2).params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W2_INC']
    """
    sample = build_sample(formula, data, w=w, missing=missing, also=_also(cluster))
    return fit("slx", sample, lagged=lagged, order=order, cov=cov, cluster=cluster)


def sar(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    method: str = "ml",
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the spatial autoregressive model y = rho Wy + X beta + e.

    Parameters
    ----------
    formula : str
        Such as ``"log(y) ~ x + spline(distance_to(-87.6, 41.9))"``.
    data : GeoDataFrame
        A plain DataFrame serves when ``w`` is an object.
    w : optional
        ``"queen"``, ``"rook"``, ``"knn:6"``, ``"distance:2km"``, a libpysal object, a sparse matrix, a GAL
        or GWT file, or the result of ``weights``. The default is queen, or nearest neighbours for points.
    method : {"ml", "gmm"}
        Exact maximum likelihood, or two-stage least squares with WX and W²X as instruments.
    cov : str, optional
        With ``"ml"``: ``"expected"`` (default), ``"observed"`` or ``"mcmillen"``. With other methods:
        ``"classical"`` (default) or ``"robust"``.
    missing : {"drop", "raise"}
        What to do with rows that have a missing or infinite value.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.sar("CRIME ~ INC + HOVAL", gs.datasets.columbus())
    >>> print(round(fit.params["rho"], 4), round(fit.bse["rho"], 4))
    0.4233 0.1195
    """
    return fit("sar", build_sample(formula, data, w=w, missing=missing), method=method, cov=cov)


def sem(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    method: str = "ml",
    order: Orders = 1,
    iterate: bool = False,
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the spatial error model y = X beta + u, u = lambda Wu + e.

    Parameters
    ----------
    formula, data, w, cov, missing
        As in ``sar``.
    method : {"ml", "gmm", "cochrane-orcutt", "durbin"}
    order : int or list of int
        The orders of contiguity in the error, each with its own parameter: 2 gives ``lambda`` and
        ``lambda2`` (Florax and Folmer 1992, equation 9).
    iterate : bool
        Repeat the Cochrane-Orcutt steps until they settle.

    Examples
    --------
    >>> import geospec as gs
    >>> print(round(gs.sem("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params["lambda"], 4))
    0.5468
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    return fit("sem", sample, method=method, order=order, iterate=iterate, cov=cov)


def sdm(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    method: str = "ml",
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the spatial Durbin model y = rho Wy + X beta + WX theta + e.

    ``lagged`` and ``order`` are as in ``slx``, and the rest as in ``sar``.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.sdm("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params.index)
    ['Intercept', 'INC', 'HOVAL', 'W_INC', 'W_HOVAL', 'rho']
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    return fit("sdm", sample, lagged=lagged, order=order, method=method, cov=cov)


def sdem(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    lagged: Lagged = True,
    order: Orders = 1,
    error_order: Orders = 1,
    method: str = "ml",
    iterate: bool = False,
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the spatial Durbin error model y = X beta + WX theta + u, u = lambda Wu + e.

    ``lagged`` and ``order`` are as in ``slx``. ``error_order`` is the ``order`` of ``sem``, and the rest
    are as there.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.sdem("CRIME ~ INC", gs.datasets.columbus(), error_order=2).params.index)
    ['Intercept', 'INC', 'W_INC', 'lambda', 'lambda2']
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    options = {"method": method, "iterate": iterate, "cov": cov}
    return fit("sdem", sample, lagged=lagged, order=order, error_order=error_order, **options)


def sac(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    error_w: Any = None,
    lagged: Lagged = False,
    order: Orders = 1,
    method: str = "ml",
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the combined model y = rho Wy + X beta + u, u = lambda Mu + e.

    M is ``error_w``, by default ``w``. ``lagged`` and ``order`` add WX as in ``slx``, and the rest are as
    in ``sar``. The likelihood can have two peaks: the higher is returned, with a warning if they are close.

    Examples
    --------
    >>> import geospec as gs
    >>> list(gs.sac("CRIME ~ INC", gs.datasets.columbus(), error_w="knn:4").params.index)
    ['Intercept', 'INC', 'rho', 'lambda']
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    return fit("sac", sample, error_w=error_w, lagged=lagged, order=order, method=method, cov=cov)


def car(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    lagged: Lagged = False,
    order: Orders = 1,
    cov: str | None = None,
    missing: str = "drop",
) -> ParametricResult:
    """Fit the conditional autoregression E[y | other y] = X beta + lambda W(y - X beta).

    The weights must be symmetric and are not standardized, so ``lambda`` is per neighbour. ``lagged`` and
    ``order`` add WX as in ``slx``, and the rest are as in ``sar``.

    Examples
    --------
    >>> import geospec as gs
    >>> print(round(gs.car("CRIME ~ INC + HOVAL", gs.datasets.columbus()).params["lambda"], 3))
    0.159
    """
    sample = build_sample(formula, data, w=w, missing=missing)
    return fit("car", sample, lagged=lagged, order=order, cov=cov)


def _also(cluster: str | None) -> tuple[str, ...]:
    return () if cluster is None else (cluster,)
