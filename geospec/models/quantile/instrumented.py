"""Inverse quantile regression (Chernozhukov and Hansen 2006), for a lag of y, one endogenous column or both.

The coefficient is that at which the instrument has no part in the quantile of what it leaves of y.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from geospec.core.covariance import Covariance
from geospec.core.design import Design, order_weights
from geospec.errors import GeospecError, Message, call, keyword, listing, warn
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
    edges = _rho_edges(sample)
    found = _solve(design, sample.y, tau, (Endogenous(len(design.names), lag, instrument, 1.0),), [edges])
    warnings += _edge_warnings(found, edges)
    facts = {"Instruments": f"{H.shape[1]} lags of X, first-stage F {strength:.1f}"}
    return replace(found, facts=facts), tuple(warnings)


def _rho_edges(sample: Sample) -> np.ndarray:
    return 0.999 * np.array(order_weights(sample.weights, [1])[0].operator.bounds)


def _edge_warnings(found: QuantileSolution, edges: np.ndarray) -> list[Message]:
    if found.rho not in edges:
        return []
    note = (
        f"At this quantile the instruments put rho beyond {found.rho:.3g}, the edge of its range, where "
        "it is held. Its error and the impacts mean nothing. Add a trend or the missing terms."
    )
    return [warn(note, "outside-range", parameter="rho")]


def estimate_with_instruments(equation: Equation, tau: float) -> Solved:
    """The same for the one endogenous column of an equation, and any lag of y beside it."""
    if len(equation.endogenous) > 1:
        raise GeospecError(
            f"At a quantile {keyword('endog')} takes one column, and these are all endogenous: "
            f"{listing(equation.endogenous)}. Keep one of them in the formula."
        ).coded("too-many-endogenous", terms=equation.endogenous)
    sample, design = equation.sample, equation.design
    edges = [np.array([-_FARTHEST, _FARTHEST]), *([_rho_edges(sample)] if equation.lag else [])]
    y, stage = sample.y, FirstStage(equation)
    name, position, left = stage.names[0], stage.positions[0], stage.left[:, 0]
    instrument, strength = _first_stage(design, stage.excluded, left, stage.df_resid)
    unit = float(np.linalg.norm(stage.exogenous.residuals(design.weighted(y))) / np.linalg.norm(left))
    endogenous = [Endogenous(position, design.X[:, position], instrument, unit)]
    if equation.lag:
        of_lag = _first_stage(design, stage.excluded, stage.left[:, 1], stage.df_resid)[0]
        endogenous.append(Endogenous(len(design.names), sample.weights.sparse @ y, of_lag, 1.0))
    found = _solve(design, y, tau, tuple(endogenous), edges)
    if found.beta[position] in unit * edges[0]:
        raise GeospecError(
            f"At this quantile the instruments do not identify the coefficient of {name!r}. Find stronger "
            "ones, or choose a quantile nearer 0.5."
        ).coded("not-identified", parameter=name)
    if equation.lag:  # The strength of each is that which the other leaves.
        facts, weak = stage.report(Covariance(np.empty(0), "classical"))
        return replace(found, facts=facts), (*weak, *_edge_warnings(found, edges[1]))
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


def _solve(
    design: Design, y: np.ndarray, tau: float, endogenous: tuple[Endogenous, ...], edges: list[np.ndarray]
) -> QuantileSolution:
    """The search is for a multiple of each given coefficient, and stops at its ``edges``."""
    others, count = exogenous(design, endogenous), len(endogenous)
    values = np.column_stack([own.coefficient * own.values for own in endogenous])
    instruments = np.column_stack([own.coefficient * own.instrument for own in endogenous])
    both = replace(others, X=np.hstack([others.X, instruments]))
    weighted = design.weighted(design.weighted(instruments)).T
    start = np.linalg.solve(weighted @ values, weighted @ y)  # two-stage least squares

    def completed(*last: float) -> tuple[float, ...]:
        """All the multiples, given the last ones."""
        if (at := count - len(last) - 1) < 0:
            return last

        def part(multiple: float) -> float:
            return float(fit_design(both, y - values @ completed(multiple, *last), tau).params[at - count])

        return completed(_root(part, float(np.clip(start[at], *edges[at])), edges[at]), *last)

    response = y - values @ (multiples := completed())
    pairs = zip(endogenous, multiples, strict=True)
    found = tuple(own._replace(coefficient=multiple * own.coefficient) for own, multiple in pairs)
    return QuantileSolution(tau, design, response, fit_design(others, response, tau), found)


def _root(part: Callable[[float], float], multiple: float, edges: np.ndarray) -> float:
    """The part falls by about one for each unit of the multiple, so its sign says where the root lies."""
    step = first = part(multiple)
    while abs(first) > 1e-12:
        step *= 2
        if (further := float(np.clip(multiple + step, *edges))) == multiple:
            break
        if part(further) * first <= 0:
            return float(optimize.brentq(part, multiple, further, xtol=1e-10))
        multiple = further
    return multiple
