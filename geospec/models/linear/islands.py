"""What islands do to a linear fit: the warning where they are kept at a lag of zero, and unseen islands."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geospec.core.design import Design, build_design, with_islands
from geospec.core.islands import indicators, typical_lag
from geospec.errors import GeospecError, call, quietly, warn
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.numerics.absorb import Within
from geospec.numerics.dependence import Dependence


def _remedy(origin: str) -> str:
    return (
        f"The first depends on the origin of {origin}, and the second does not. To get it, use "
        f"{call('weights', islands='intercept')}."
    )


def tested_sample(sample: Sample) -> Sample:
    """The sample with the islands' intercept among its terms, as both sides of a test of a lag need."""
    design = build_design(sample, y_orders=(1,))
    return sample.with_design(design.X, design.names) if design.islands else sample


def kept_island_warnings(
    equation: Equation, kept: LinearFit, estimate: Callable[[Equation], LinearFit]
) -> tuple[str, ...]:
    """Give an estimate both ways if islands at a lag of zero move it by 5% and half its standard error."""
    sample, design = equation.sample, equation.design
    orders = design.orders(equation.lag)
    if not orders or (other := _with_intercept(sample.weights, design, orders)) is None:
        return ()
    try:
        with quietly():
            own = estimate(replace(equation, design=other))
    except GeospecError:
        return ()
    k = len(design.names)
    names = [*design.names, *["rho"] * equation.lag]
    a, b = kept.theta[: len(names)], np.delete(own.theta, range(k, len(other.names)))[: len(names)]
    for at in [k] * equation.lag + [at for at, entry in enumerate(design.entries) if entry.order][::-1]:
        change = abs(a[at] - b[at])
        if change > 0.05 * max(abs(a[at]), abs(b[at])) and change > np.sqrt(kept.cov[at, at]) / 2:
            note = (
                f"Islands change the result: {names[at]} is {a[at]:.3g} with their spatial lag kept at zero, "
                f"as here and in R, and {b[at]:.3g} when they have their own intercept. "
            )
            return (warn(note + _remedy("y" if at == k else "x"), "islands-matter", term=names[at]),)
    return ()


def kept_island_test_warnings(sample: Sample) -> list[str]:
    """The same for the LM tests of lags, if one is significant and changes by a quarter."""
    if (other := _with_intercept(sample.weights, build_design(sample), (1,))) is None:
        return []
    both = [Dependence(X, sample.weights.sparse).on(sample.y) for X in (sample.X, other.X)]
    for name, origin in (("lm_lag", "y"), ("lm_wx", "x")):
        a, b = (getattr(scores, name) for scores in both)
        low, high = sorted((a.statistic, b.statistic))
        if min(a.pvalue, b.pvalue) < 0.05 and low < 0.75 * high:
            note = (
                f"Islands change the tests: {name} is {a.statistic:.3g} with their spatial lag kept at zero, "
                f"as here and in R, and {b.statistic:.3g} when they have their own intercept. "
            )
            return [warn(note + _remedy(origin), "islands-matter", test=name)]
    return []


def left_out(fit: LinearFit) -> np.ndarray:
    """Leave-one-out predictions. An only island takes its intercept with it, and is given typical lags."""
    values, count = fit.left_out, len(fit.design.islands)
    if not count or not np.isnan(values).any():
        return values
    own = fit.design.X[:, -count:]
    typical = fit.sample.y - own @ fit.beta[-count:] + island_lags(fit, fit.sample.weights)
    return np.where(np.isnan(values) & own.any(axis=1), typical, values)


def unseen_islands(seen: np.ndarray, fitted: Design, lags: np.ndarray, there: Design) -> np.ndarray:
    """What to add to the trend X beta on another map, for islands of a kind that the fit never saw.

    They get the typical neighbourhood: their ``island_lags``. Whatever the fitted columns make of the same
    on the fitted rows, ``seen``, is in beta already.
    """
    if not lags.any():
        return lags
    ols = replace(fitted, case_weights=None).least_squares()
    if not (ols.spans(np.ones(ols.n)) and ols.spans(seen)):  # the fit has no intercept to share
        return np.zeros(len(lags))
    beta = ols.coefficients(seen)
    if fitted.absorbed and there.absorbed:
        effects = Within(fitted.absorbed.matrix).coefficients(seen - fitted.X @ beta)
        lags = lags - there.absorbed.total(fitted.absorbed.by_factor(effects))
    return lags - there.X @ beta


def island_lags(fit: LinearFit, weights: Weights) -> np.ndarray:
    """The part of the trend that the islands of ``weights`` would have with typical lags."""
    sample, orders = fit.sample, fit.design.orders(fit.lag) if weights.island_intercept else ()
    if not indicators(weights, orders).any():
        return np.zeros(weights.n)
    lagged = {order: (fit.rho or 0.0) * sample.y * (order == 1) for order in orders}
    regimes = fit.design.regimes
    for (column, order, regime), theta in zip(fit.design.entries, fit.beta, strict=False):
        if order:
            lagged[order] = lagged[order] + theta * sample.X[:, column] * (
                not regimes or regimes.codes == regime
            )
    return indicators(weights, orders) @ [typical_lag(sample.weights.order(o), lagged[o]) for o in orders]


def _with_intercept(weights: Weights, design: Design, orders: tuple[int, ...]) -> Design | None:
    """The design that the default for islands would give, if these weights have another."""
    if weights.island_intercept or not weights.standardized:
        return None
    if not any(weights.order(order).islands.any() for order in orders):
        return None
    with quietly():
        other = with_islands(
            design, replace(weights, rule=replace(weights.rule, islands="intercept")), orders
        )
    return other if other.islands else None
