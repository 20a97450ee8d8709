"""The likelihood-ratio test between two fits, after checking that one is a special case of the other."""

import numpy as np

from geospec.errors import GeospecError, warn
from geospec.inputs.weights.matrix import Weights
from geospec.models.field.results import FieldResult
from geospec.models.linear.results import ParametricResult
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import Statistic, likelihood_ratio


def lr_test(first: ParametricResult, second: ParametricResult) -> Statistic:
    """Test the simpler of two nested maximum likelihood fits against the richer, given in either order.

    The fits must have the same rows and y, and the same weights wherever both use them. The error model
    counts as nested in the Durbin model, which gives the common-factor test.

    Returns
    -------
    Statistic
        With ``statistic``, ``df`` and ``pvalue``.

    Examples
    --------
    >>> import geospec as gs
    >>> data = gs.datasets.columbus()
    >>> test = gs.lr_test(gs.sem("CRIME ~ INC + HOVAL", data), gs.sdm("CRIME ~ INC + HOVAL", data))
    >>> print(test.df, round(test.pvalue, 3))
    2 0.121
    """
    _check_comparable(first, second)
    narrow, wide = sorted((first, second), key=_count)
    df = _count(wide) - _count(narrow)
    obstacle = _obstacle(narrow, wide) if df else "they have the same number of parameters"
    if obstacle:
        raise GeospecError(
            f"The {narrow.name} fit is not nested in the {wide.name} fit: {obstacle}. "
            "Fits that are not nested can be weighed with gs.compare."
        )
    if wide.llf < narrow.llf - 1e-4:
        warn(f"The richer {wide.name} fit has the lower likelihood, so it has missed its maximum.")
    for fit in (narrow, wide):
        if fit.cov_type.startswith(("heteroskedasticity", "clustered")):
            warn(f"The LR test is not robust: it ignores the {fit.name} fit's cov= or cluster=.")
    return likelihood_ratio(wide.llf, narrow.llf, df, f"the {wide.name} fit reduces to the {narrow.name} fit")


def _count(fit: ParametricResult) -> int:
    return fit._count if isinstance(fit, FieldResult) else len(fit.params)


def _check_comparable(first: ParametricResult, second: ParametricResult) -> None:
    for fit in (first, second):
        if not isinstance(fit, ParametricResult):
            raise GeospecError(
                f"lr_test takes fits such as those of gs.ols and gs.sar, not {type(fit).__name__}."
            )
        if not np.isfinite(fit.llf):
            raise GeospecError(
                f"The {fit.name} fit by {fit.method} has no likelihood. Fit it with method='ml'."
            )
    if not first.sample.index.equals(second.sample.index):
        raise GeospecError(
            f"The fits are not on the same rows in the same order ({first.nobs:,} and {second.nobs:,} rows). "
            "Drop the rows that either cannot use, and fit both to that frame."
        )
    if np.abs(first.sample.y - second.sample.y).max() > 1e-9 * np.ptp(first.sample.y):
        raise GeospecError(
            f"The fits explain different values ({first.sample.y_name!r} and {second.sample.y_name!r}), so "
            "their likelihoods cannot be compared. Fit both to the same y."
        )


def _obstacle(narrow: ParametricResult, wide: ParametricResult) -> str | None:
    """Why no restriction turns ``wide`` into ``narrow``, if none does."""
    if isinstance(narrow, FieldResult) or isinstance(wide, FieldResult):
        return _field_obstacle(narrow, wide)
    span = LeastSquares(wide.design.X)
    if span.beyond(narrow.design.X).shape[1]:
        return "it has a regressor that the other lacks, or lags it by other weights"
    if narrow.rho is not None and not (
        wide.rho is not None and _same(narrow.sample.weights, wide.sample.weights)
    ):
        return "the other has no rho on the same weights"
    if narrow.lambdas and (narrow.name == "car") != (wide.name == "car"):
        return "one is conditional and the other simultaneous"
    if all(any(_same(mine, theirs) for theirs in wide.error_weights) for mine in narrow.error_weights):
        return None
    # The common factor: (I - lambda W) y = X beta - lambda WX beta + e is a Durbin model.
    weights = narrow.error_weights[0]
    if (
        len(narrow.lambdas) > 1
        or narrow.rho is not None
        or wide.rho is None
        or not _same(weights, wide.sample.weights)
    ):
        return "the other has no lambda on the same weights"
    own = LeastSquares(narrow.design.X)
    if span.beyond(lag_basis(own, weights.sparse, range(own.k))).shape[1]:
        return (
            "the other lacks the lag of a term. With islands or unstandardized weights it needs that of the "
            "intercept too, as in lagged=['Intercept', ...]"
        )
    return None


def _field_obstacle(narrow: ParametricResult, wide: ParametricResult) -> str | None:
    if narrow.name != wide.name or not np.array_equal(narrow.sample.X, wide.sample.X):
        return "mcar's likelihood is that of y and X together, so both must be mcar with the same terms"
    if not _same(narrow.sample.weights, wide.sample.weights):
        return "their weights differ"
    if any(imposed and not narrow.options[name] for name, imposed in wide.options.items()):
        return "each has a restriction that the other lacks"
    return None


def _same(first: Weights, second: Weights) -> bool:
    return first is second or abs(first.sparse - second.sparse).max() <= 1e-12 * first.sparse.max()
