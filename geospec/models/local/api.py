"""The smoothers as users call them, and ``fit`` for a sample that is already built."""

from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, check_choice, check_count, check_flag, suggestion, warn
from geospec.inputs.sample import Sample, build_sample
from geospec.models.local import messages
from geospec.models.local.domain import build_domain, name_list
from geospec.models.local.estimate import Estimator, SingleWindow
from geospec.models.local.multiscale import Multiscale
from geospec.models.local.problem import Layout, term_columns
from geospec.models.local.results import SemiparametricResult, SmoothResult
from geospec.models.local.windows import read_windows
from geospec.numerics.local.space import KERNELS

_SHARED = ("window", "neighbors", "bandwidth", "criterion", "kernel", "by", "distance", "circular", "exact")
_OWN = {
    "cpar": ("multiscale",),
    "lwr": ("degree",),
    "semiparametric": ("degree", "varying", "cov"),
    "multiscale": ("multiscale",),
}
MODELS = tuple(_OWN)
_MOST_LOCAL, _MOST_PRODUCTS = 200, 10**9


def cpar(
    formula: str,
    data: pd.DataFrame,
    window: Any = "gcv",
    *,
    neighbors: Any = None,
    bandwidth: Any = None,
    criterion: str | None = None,
    kernel: str = "tricube",
    by: Any = None,
    distance: str | None = None,
    circular: Any = None,
    multiscale: bool = False,
    exact: bool = False,
    missing: str = "drop",
) -> SmoothResult:
    """Conditionally parametric regression: y = X·b(location) + u. Also known as GWR.

    Parameters
    ----------
    formula, data
        The model, and a GeoDataFrame. A plain DataFrame serves with ``by=``.
    window : float, list, dict, or "gcv", "cv", "aicc"
        The share of rows in each window, candidates for it, or the criterion of a full search.
        A dict by coefficient makes the fit multiscale.
    neighbors, bandwidth : optional
        The same as a count of rows, or as a fixed distance such as ``"2km"``.
    criterion : {"gcv", "cv", "aicc"}, optional
        Chooses among listed candidates. GCV, the default, is guarded by the leave-one-out error.
    kernel : str
        "tricube", "bisquare", "epanechnikov", "triangular", "triweight", "uniform" or "gaussian".
    by : str or list of str, optional
        Columns or expressions that the coefficients vary over, instead of location.
    distance : {"geographic", "mahalanobis", "standardized", "euclidean"}, optional
        By default geographic for location, and Mahalanobis for several columns.
    circular : list or dict, optional
        The columns of ``by`` that are angles in radians, or ``{column: period}``.
        By default, those written ``angle_to(...)``.
    multiscale : bool
        Choose a window for each coefficient.
    exact : bool
        On large data, neither interpolate nor sample. Time then grows as the square of the rows.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.cpar("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
    >>> fit.params.shape
    (506, 2)
    """
    return fit_formula("cpar", **locals())


def lwr(
    formula: str,
    data: pd.DataFrame,
    window: Any = "gcv",
    *,
    degree: int = 1,
    neighbors: Any = None,
    bandwidth: Any = None,
    criterion: str | None = None,
    kernel: str = "tricube",
    by: Any = None,
    distance: str | None = None,
    circular: Any = None,
    exact: bool = False,
    missing: str = "drop",
) -> SmoothResult:
    """Locally weighted regression: y = f(the formula's variables) + u, or f(location) for ``"y ~ 1"``.

    f is a local polynomial of ``degree`` 0, 1 or 2. In ``params``, ``Intercept`` is its level at each
    row and the other columns are its slopes there. The other options are those of :func:`cpar`.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.lwr("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.5)
    >>> fit.params.columns.tolist()
    ['Intercept', 'ROOMS']
    """
    return fit_formula("lwr", **locals())


def semiparametric(
    formula: str,
    data: pd.DataFrame,
    window: Any = "gcv",
    *,
    varying: Any = None,
    degree: int = 1,
    cov: str = "classical",
    neighbors: Any = None,
    bandwidth: Any = None,
    criterion: str | None = None,
    kernel: str = "tricube",
    by: Any = None,
    distance: str | None = None,
    circular: Any = None,
    exact: bool = False,
    missing: str = "drop",
) -> SemiparametricResult:
    """Robinson's semiparametric regression: y = X·beta + f(location, or the columns of ``by``) + u.

    Parameters
    ----------
    varying : str or list of str, optional
        Terms of the formula whose coefficients vary along with f, as in :func:`cpar`.
    degree : {0, 1, 2}
        Of the local polynomial f.
    cov : {"classical", "robust"}
        The standard errors of beta in ``bse`` and in tests. The result's ``beta`` shows both.

    The other options are those of :func:`cpar`.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS + CRIME", gs.datasets.boston(), window=0.2)
    >>> fit.beta.index.tolist()
    ['ROOMS', 'CRIME']
    """
    return fit_formula("semiparametric", **locals())


def fit_formula(name: str, formula: str, data: pd.DataFrame, missing: str, **options: Any) -> Any:
    """Build the sample that a smoother needs, and fit it."""
    by = name_list("by", options.get("by"))
    on_variables = name == "lwr" and str(formula).partition("~")[2].strip() != "1"
    sample = build_sample(
        formula, data, weights=False, missing=missing, also=by, located=not (by or on_variables)
    )
    return fit(name, sample, **options)


def _specify(name: str, sample: Sample, options: dict[str, Any]) -> Layout:
    """Check the options, and say which columns play which part."""
    known = _SHARED + _OWN[check_choice("model", name, MODELS)]
    for option in options:
        if option not in known:
            raise GeospecError(f"{name} has no option {option!r}.{suggestion(option, known)}")
    by, terms = name_list("by", options.get("by")), tuple(range(int(sample.has_intercept), sample.k))
    source, constant = "columns" if by else "location", tuple[int, ...]()
    if name == "lwr" and terms:
        variables = tuple(sample.names[j] for j in terms)
        if by and set(by) != set(variables):
            raise GeospecError(
                "gs.lwr smooths over the formula's variables, so it cannot also take by=. "
                "For coefficients that vary over other columns, use gs.cpar."
            )
        source, by, terms = "design", variables, ()
    if name == "semiparametric":
        varying = term_columns(sample, options.get("varying"))
        constant, terms = tuple(j for j in terms if j not in varying), tuple(j for j in terms if j in varying)
    domain = build_domain(sample, source, by, options.get("distance"), options.get("circular"))
    polynomial = "degree" in known
    return Layout(
        domain=domain,
        rule=read_windows(domain, *(options.get(option) for option in _SHARED[:4])),
        kernel=check_choice("kernel", options.get("kernel", "tricube"), KERNELS),
        intercept=polynomial or sample.has_intercept,
        varying=terms,
        constant=constant,
        degree=check_count("degree", options.get("degree", int(polynomial)), 0, 2),
        exact=check_flag("exact", options.get("exact", False)),
        robust=check_choice("cov", options.get("cov", "classical"), ("classical", "robust")) == "robust",
    )


def _check_size(model: Layout, n: int) -> None:
    local = len(model.names) - len(model.constant)
    if local > _MOST_LOCAL or n * local * len(model.names) > _MOST_PRODUCTS:
        raise GeospecError(
            f"{local:,} local and {len(model.constant):,} constant coefficients on {n:,} rows are too many. "
            f"The limits are {_MOST_LOCAL} local ones, and {_MOST_PRODUCTS:,} for rows × local × all. "
            "Use fewer terms or categories, or hold them constant with gs.semiparametric."
        )


def fit(name: str, sample: Sample, **options: Any) -> SmoothResult:
    """Fit one of ``MODELS`` to a sample, with the options of its public function."""
    model = _specify(name, sample, options)
    _check_size(model, sample.n)
    problem = model.problem(sample.X, model.domain.coordinates(), sample.y)
    estimator: Estimator
    multiscale = name == "multiscale" or check_flag("multiscale", options.get("multiscale", False))
    if multiscale or model.rule.by_term is not None:
        if "multiscale" not in _OWN[name]:
            raise GeospecError(f"gs.{name} takes one window. Only gs.cpar takes one for each coefficient.")
        name, estimator = "multiscale", Multiscale.chosen(problem, sample.y, model.term_rules)
    else:
        estimator = SingleWindow.chosen(problem, sample.y, model.robust)
        estimator.check(model.constant_names)
    error = messages.interpolation_error(estimator)
    return (SemiparametricResult if name == "semiparametric" else SmoothResult)(
        name=name,
        sample=sample,
        own_warnings=tuple(map(warn, list(messages.cautions(model, estimator)))),
        notes=tuple(messages.notes(model, estimator, error)),
        interpolation_error=error,
        _model=model,
        _estimator=estimator,
        _options=options,
    )


def smooth_many(sample: Sample, Y: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """CPAR at one given window for each column of Y: the fits (n, r) and coefficients (n, k, r)."""
    model = _specify("cpar", sample, options)
    if not model.rule.fixed:
        raise GeospecError("Many responses share one window: give it as a number.")
    problem = model.problem(sample.X, model.domain.coordinates(), sample.y)
    fitted, coefficients = problem.smoother(problem.candidates()[0]).fitted_and_coefficients(Y)
    return fitted, coefficients
