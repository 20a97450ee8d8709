"""Inverse quantile regression (Chernozhukov and Hansen 2006), for a lag of y or one endogenous column.

The coefficient is that at which the instrument has no part in the quantile of what it leaves of y.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from geospec.core.design import Design, order_weights
from geospec.errors import GeospecError, call, keyword, listing, warn
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import Equation
from geospec.models.linear.first_stage import WEAK_INSTRUMENTS, FirstStage, lag_instruments
from geospec.models.quantile.estimate import Endogenous, QuantileSolution, exogenous, fit_design
from geospec.numerics.least_squares import DEPENDENT
from geospec.numerics.statistic import f_test

Solved = tuple[QuantileSolution, tuple[str, ...]]
_FARTHEST = 100.0  # a coefficient, in deviations of y for each deviation of its column


def estimate_with_lag(sample: Sample, design: Design, tau: float) -> Solved:
    """The estimate and its warnings. The instrument is what WX and W²X add to the prediction of Wy."""
    (weights,), ols = order_weights(sample.weights, [1]), design.least_squares()
    lag = weights.sparse @ sample.y
    H, left = lag_instruments(design, weights.sparse), ols.residuals(design.weighted(lag))
    if np.linalg.norm(H.T @ left) <= DEPENDENT * np.linalg.norm(left) or left @ left <= 1e-24 * (lag @ lag):
        raise GeospecError(
            "rho is not identified at a quantile: the lags of X add nothing to X, so Wy has no instrument. "
            "Add a term that varies between neighbours."
        ).coded("not-identified", parameter="rho")
    if ols.df_resid <= H.shape[1]:
        message = f"{sample.n} rows are too few for X and its lags as instruments. Use fewer terms."
        raise GeospecError(message, "too-few-rows", rows=sample.n)
    (instrument, strength), warnings = _first_stage(design, H, left, ols.df_resid - H.shape[1]), []
    if strength < WEAK_INSTRUMENTS:
        note = (
            f"The lags of X predict Wy weakly (first-stage F = {strength:.1f}), so rho and its standard "
            f"error are unreliable. Add terms that explain y, or leave out the lag with {call('quantreg')}."
        )
        warnings.append(warn(note, "weak-lag-instruments", strength=strength))
    edges = 0.999 * np.array(weights.operator.bounds)
    found = _solve(design, sample.y, tau, Endogenous(len(design.names), lag, instrument, 1.0), edges)
    if found.rho in edges:
        note = (
            f"At this quantile the instruments put rho beyond {found.rho:.3g}, the edge of its range, where "
            "it is held. Its error and the impacts mean nothing. Add a trend or the missing terms."
        )
        warnings.append(warn(note, "outside-range", parameter="rho"))
    facts = {"Instruments": f"{H.shape[1]} lags of X, first-stage F {strength:.1f}"}
    return replace(found, facts=facts), tuple(warnings)


def estimate_with_instruments(equation: Equation, tau: float) -> Solved:
    """The same for the one endogenous column of an equation without a lag."""
    if len(equation.endogenous) > 1:
        raise GeospecError(
            f"At a quantile {keyword('endog')} takes one column, and these are all endogenous: "
            f"{listing(equation.endogenous)}. Keep one of them in the formula."
        ).coded("too-many-endogenous", terms=equation.endogenous)
    design, y, stage = equation.design, equation.sample.y, FirstStage(equation)
    (name,), (position,), left = stage.names, stage.positions, stage.left[:, 0]
    instrument, strength = _first_stage(design, stage.excluded, left, stage.df_resid)
    unit = float(np.linalg.norm(stage.exogenous.residuals(design.weighted(y))) / np.linalg.norm(left))
    edges = np.array([-_FARTHEST, _FARTHEST])
    found = _solve(design, y, tau, Endogenous(position, design.X[:, position], instrument, unit), edges)
    if found.beta[position] in unit * edges:
        raise GeospecError(
            f"At this quantile the instruments do not identify the coefficient of {name!r}. Find stronger "
            "ones, or choose a quantile nearer 0.5."
        ).coded("not-identified", parameter=name)
    given = equation.instruments.names if equation.instruments else ()
    found = replace(
        found, facts={"Endogenous": name, "Instruments": f"{', '.join(given)}, first-stage F {strength:.1f}"}
    )
    if strength >= WEAK_INSTRUMENTS:
        return found, ()
    note = (
        f"The instruments are weak for {name} (F = {strength:.1f}): a first-stage F should be above "
        f"{WEAK_INSTRUMENTS:.0f}. The estimates and their intervals are not reliable. Find stronger ones."
    )
    return found, (warn(note, "weak-instruments", terms=[name]),)


def _first_stage(design: Design, H: np.ndarray, left: np.ndarray, df: int) -> tuple[np.ndarray, float]:
    """What orthonormal instruments predict of what the design has ``left`` of a regressor, and their F."""
    fitted = H @ (H.T @ left)
    test = f_test(left @ left, left @ left - fitted @ fitted, H.shape[1], df)
    return design.unweighted(fitted), float(test.statistic)


def _solve(design: Design, y: np.ndarray, tau: float, own: Endogenous, edges: np.ndarray) -> QuantileSolution:
    """The search is for a multiple of the coefficient in ``own``, and stops at the ``edges``."""
    others = exogenous(design, own.position)
    values, instrument = own.coefficient * own.values, own.coefficient * own.instrument
    both = replace(others, X=np.column_stack([others.X, instrument]))

    def part(multiple: float) -> float:
        return float(fit_design(both, y - multiple * values, tau).params[-1])

    weighted = design.weighted(design.weighted(instrument))
    multiple = float(np.clip(weighted @ y / (weighted @ values), *edges))  # two-stage least squares
    # The part falls by about one for each unit of the multiple, so its sign says on which side the root lies.
    step = first = part(multiple)
    while abs(first) > 1e-12:
        step *= 2
        if (further := float(np.clip(multiple + step, *edges))) == multiple:
            break
        if part(further) * first <= 0:
            multiple = optimize.brentq(part, multiple, further, xtol=1e-10)
            break
        multiple = further
    response, own = y - multiple * values, own._replace(coefficient=multiple * own.coefficient)
    return QuantileSolution(tau, design, response, fit_design(others, response, tau), own)
