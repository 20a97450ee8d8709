"""Average effects, with errors that allow for the choice of parts."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from geospec.models.svc.estimate import Fitted
from geospec.models.svc.posterior import Posterior

Moves = Mapping[int, np.ndarray]  # how far each column of X moves, by row
CRITICAL = float(special.ndtri(0.975))


class Reading(NamedTuple):
    """Some quantities under one model. ``confounded`` is the part of each that may be the trend's."""

    values: np.ndarray
    confounded: np.ndarray
    errors: np.ndarray


def with_rivals(fitted: Fitted, read: Callable[[Posterior], Reading]) -> tuple[np.ndarray, np.ndarray]:
    """The chosen model's quantities, and errors whose 95% intervals hold 95% of the mixture of all models.

    After Buckland, Burnham and Augustin (1997), with a quantile for their variance, which one unlikely and
    vague rival can dominate.
    """
    own = read(fitted.posterior)
    if not fitted.rivals and not own.confounded.any():
        return own.values, own.errors
    base = read(fitted.as_searched(fitted.choice))
    shares, readings = [share for share, _ in fitted.rivals], [read(rival) for _, rival in fitted.rivals]
    weights = np.array([1 - sum(shares), *shares])
    misses = np.array([one.values - one.confounded - base.values for one in (base, *readings)])
    widening = np.divide(own.errors, base.errors, out=np.ones(len(own.errors)), where=base.errors > 0)
    errors = np.array([one.errors * widening for one in (base, *readings)]) + 1e-300
    low, high = np.zeros(len(own.values)), (np.abs(misses) + CRITICAL * errors).max(axis=0)
    with np.errstate(over="ignore"):
        for _ in range(40):
            reach = (low + high) / 2
            enough = (
                weights @ (special.ndtr((reach - misses) / errors) - special.ndtr((-reach - misses) / errors))
                > 0.95
            )
            low, high = np.where(enough, low, reach), np.where(enough, reach, high)
    # The interval also holds the whole of that which the unrestricted trend would give.
    least = own.errors + np.abs(own.confounded) / CRITICAL
    return own.values, np.maximum(np.where(high > 1e-290, high / CRITICAL, 0.0), least)


class Effects:
    """Direct, indirect and total effects (LeSage and Pace 2009) of slopes that differ from row to row.

    If a column moves by D and its slopes are s, the mean of y moves by A^-1 (diag(sD) + theta W diag(D)).
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._by_rho: dict[float, _Spillover] = {}

    def average(self, moves: Moves) -> np.ndarray:
        """The three mean effects, and then their standard errors."""
        values, errors = with_rivals(self.fitted, lambda model: self._read(model, moves))
        return np.concatenate([values, errors])

    def given_choice(self, moves: Moves) -> np.ndarray:
        """Their standard errors if the chosen parts are the right ones."""
        return self._read(self.fitted.posterior, moves).errors

    def _read(self, model: Posterior, moves: Moves) -> Reading:
        rho, b, n = model.fit.rho, model.coefficients, model.columns.n
        spill = self._by_rho.setdefault(rho, _Spillover(model, rho))
        W = model.columns.map.W
        # For direct and total, and for each its slope in rho. The diagonal of A^-1 W is taken as even here.
        loadings, back = np.zeros((2, 2, len(b))), np.zeros((2, len(b)))
        trace, bend = spill.mean_diagonal if model.fit.model.lag else (0.0, 0.0)
        sums = spill.column_sums if model.fit.model.lag else np.array([np.ones(n), np.zeros(n)])
        for column, move in moves.items():
            plain, theta = model.summed_slope(column, move / n), model.theta(column)
            loadings[0] += np.outer([1 + rho * trace, trace + rho * bend], plain)
            loadings[1] += [model.summed_slope(column, row * move / n) for row in sums]
            back += np.outer([(1 + rho * trace) * move.mean(), sums[0] @ move / n], model.confounded[column])
            if W is not None and theta.any():
                loadings[0] += np.outer([trace * move.mean(), bend * move.mean()], theta)
                loadings[1] += np.outer(sums @ (W @ move) / n, theta)
        (direct, total), confounded = loadings[:, 0] @ b, back @ b
        if model is self.fitted.posterior and rho:
            felt = sum(move * (rho * model.slopes(j) + model.theta(j) @ b) for j, move in moves.items())
            direct += spill.uneven(np.zeros(n) + felt)
        contrasts = np.array([[1, 0], [-1, 1], [0, 1]])
        errors = model.error(contrasts @ (loadings[:, 0] - back), contrasts @ (loadings[:, 1] @ b))
        return Reading(contrasts @ [direct, total], contrasts @ confounded, errors)


class _Spillover:
    """What the effects need of A = I - rho W, each with its slope in rho."""

    def __init__(self, model: Posterior, rho: float) -> None:
        self._operator, self.rho = model.columns.operator, rho

    @cached_property
    def mean_diagonal(self) -> np.ndarray:
        assert self._operator is not None
        return np.array(self._operator.traces(self.rho)) / self._operator.n

    @cached_property
    def column_sums(self) -> np.ndarray:
        operator = self._operator
        assert operator is not None
        sums = operator.solve(self.rho, np.ones(operator.n), transpose=True)
        return np.array([sums, operator.solve(self.rho, operator.W.T @ sums, transpose=True)])

    def uneven(self, values: np.ndarray) -> float:
        """The covariance of the diagonal of A^-1 W with some values."""
        operator, centred = self._operator, values - values.mean()
        assert operator is not None
        if np.ptp(values) == 0:
            return 0.0
        if operator.dense:
            return float(operator.diagonal(self.rho) @ centred / operator.n)
        return float(operator.weighted_trace(self.rho, centred)[0] / operator.n)
