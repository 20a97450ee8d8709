"""From a user's options to the sample and the processes of a simulation."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import (
    GeospecError,
    bad_value,
    check_choice,
    check_count,
    counted,
    keyword,
    listed,
    listing,
)
from geospec.experiments import regressors
from geospec.experiments.dgp import DGP
from geospec.inputs.sample import Missing, Sample, build_sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.numerics.least_squares import LeastSquares
from geospec.specification.candidates import OLS, SAR, SEM, Candidate
from geospec.specification.statistics import Setting, Statistics

MOST_CASES = 10_000
_NO_Y = "_simulated"


def simulated_sample(
    formula: Any,
    data: Any,
    w: WeightsLike = None,
    lattice: Any = None,
    seed: int = 0,
    missing: Missing = "drop",
) -> Sample:
    """The user's sample or a lattice. A formula may leave out y."""
    if (data is None) == (lattice is None):
        message = f"Give either a formula and data, or {keyword('lattice')}, the number of squares on a side."
        raise GeospecError(message, "option-needed", option="lattice")
    if lattice is not None:
        data = regressors.lattice(check_count("lattice", lattice, 3, 1000), seed)
        formula = "x1 + x2" if formula is None else formula
    if isinstance(formula, str) and isinstance(data, pd.DataFrame):
        left, _, right = formula.rpartition("~")
        if not left.strip() or (lattice is not None and left.strip() == "y"):
            # A sample must have a y. No replication reads this one.
            data = data.assign(**{_NO_Y: np.random.default_rng(0).standard_normal(len(data))})
            formula = f"{_NO_Y} ~ {right.strip()}"
    return build_sample(formula, data, w=w, missing=missing)


def facts(sample: Sample) -> dict[str, object]:
    formula = str(sample.formula).removeprefix(f"{_NO_Y} ")
    return {**sample.facts(), "Formula": formula, "Weights": sample.weights.description}


def grid(sample: Sample, beta: Any, sigma2: Any, theta: Any = 0, **lists: Any) -> list[DGP]:
    """A process for each combination of theta and of the ``lists`` rho, lam, car and drift."""
    default_beta, default_sigma2 = _defaults(sample)
    coefficients = _coefficients(sample, beta, default_beta)
    variance = default_sigma2 if sigma2 is None else _number("sigma2", sigma2)
    if variance <= 0:
        raise bad_value("sigma2", sigma2, "give a variance above 0")
    slopes = np.array([name != "Intercept" for name in sample.names], dtype=float)
    if isinstance(theta, Mapping | pd.Series):
        named = {check_choice("theta", name, sample.names): _number("theta", v) for name, v in theta.items()}
        thetas = [np.array([named.get(name, 0.0) for name in sample.names])]
    else:
        thetas = [value * slopes for value in values("theta", theta if slopes.any() else 0)]
    others = (values(option, lists.get(option, 0)) for option in ("rho", "lam", "car", "drift"))
    axes: list[list[Any]] = [thetas, *others]
    if (count := math.prod(map(len, axes))) > MOST_CASES:
        message = f"These lists make {count:,} cases, and the limit is {MOST_CASES:,}. Shorten them."
        raise GeospecError(message, "simulation-too-large", cases=count, limit=MOST_CASES)
    betas = {
        d: coefficients * (1 + d * np.outer(_eastward(sample), slopes)) if d else coefficients
        for d in axes[-1]
    }
    return [
        DGP(betas[drift], lagged, variance, rho, lam, car, drift)
        for lagged, rho, lam, car, drift in itertools.product(*axes)
    ]


def as_fitted(setting: Setting, strengths: Any) -> list[DGP]:
    """Each model that a search can choose, as fitted to the sample, or at the given strengths."""
    statistics, k = Statistics(setting), setting.sample.k

    def process(model: Candidate, **changes: float) -> DGP:
        fit, theta, lagged = statistics.fit(model), np.zeros(k), setting.lagged(model)
        values = fit.params.to_numpy()
        theta[[column for _, column in lagged]] = values[k : k + len(lagged)]
        spatial = {"rho" if model.y_orders else "lam": float(values[-1])} if model.spatial_names else {}
        return DGP(values[:k], theta, float(fit.sigma2), **(spatial | changes))

    if strengths is None:
        lagged = [Candidate(setting.lags), Candidate(setting.lags, (1,), method="ml")] if setting.lags else []
        return [process(model) for model in (OLS, SAR, SEM, *lagged) if setting.identified(model)]
    wanted = [value for value in values("strengths", strengths) if value]
    return [process(OLS), *(process(SAR, rho=v) for v in wanted), *(process(SEM, lam=v) for v in wanted)]


def values(option: str, given: Any) -> list[float]:
    """A number or a list of numbers, without repeats."""
    return list(dict.fromkeys(_number(option, value) for value in listed(option, given)))


def _number(option: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value) + 0.0
    raise bad_value(option, value, "give a finite number")


def _defaults(sample: Sample) -> tuple[np.ndarray, float]:
    """Least squares on the user's y. Without one, every coefficient and the variance are 1."""
    if sample.y_name == _NO_Y:
        return np.ones(sample.k), 1.0
    ols = LeastSquares(sample.X)
    resid = ols.residuals(sample.y)
    return ols.coefficients(sample.y), float(resid @ resid / (sample.n - sample.k))


def _coefficients(sample: Sample, beta: Any, default: np.ndarray) -> np.ndarray:
    """One coefficient a column of X, or a row of them for each place."""
    if beta is None:
        return default
    if isinstance(beta, Mapping | pd.Series):
        given = {check_choice("beta", name, sample.names): value for name, value in beta.items()}
        columns = [given.get(name, value) for name, value in zip(sample.names, default, strict=True)]
    else:
        columns = list(beta) if isinstance(beta, list | tuple | np.ndarray) else [beta] * sample.k
        if len(columns) != sample.k:
            raise GeospecError(
                f"beta has {counted(len(columns), 'value')}, but the formula has {listing(sample.names)}. "
                "Give one number, one for each of these, or a dict by name."
            ).coded("bad-value", option="beta")
    found = [_surface(sample, one) if isinstance(one, str) else _number("beta", one) for one in columns]
    return np.stack(np.broadcast_arrays(*found), axis=-1)


def _surface(sample: Sample, expression: str) -> np.ndarray:
    surface = pd.to_numeric(sample.column(expression), errors="coerce").to_numpy(float, na_value=np.nan)
    if unusable := int((~np.isfinite(surface)).sum()):
        message = f"The coefficient {expression!r} is not a number in {counted(unusable, 'row')}. Fill them."
        raise GeospecError(message, "unusable-rows", rows=unusable)
    return surface


def _eastward(sample: Sample) -> np.ndarray:
    """Position from west to east: 0 on average, and 1 in size at the farthest place."""
    east = sample.places.xy[:, 0]
    if sample.places.spherical:
        east = (east - east[0] + 180) % 360 - 180
    if not np.ptp(east):
        raise GeospecError(
            f"{keyword('drift')} runs from west to east, but every place has the same longitude. Use "
            f"{keyword('beta')}."
        ).coded("one-longitude")
    return (east - east.mean()) / np.abs(east - east.mean()).max()
