"""Average effects, with errors that allow for the choice of parts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from geospec.core.multipliers import LAG, Multipliers
from geospec.core.predictor import FROM_DIRECT_AND_TOTAL
from geospec.inputs.changes import Change
from geospec.inputs.sample import Sample
from geospec.models.svc.estimate import Fitted
from geospec.models.svc.posterior import Posterior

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

    def __init__(self, fitted: Fitted, sample: Sample) -> None:
        self.fitted, self.sample = fitted, sample
        self._by_rho: dict[float | None, Multipliers] = {}

    def average(self, change: Change) -> np.ndarray:
        """The three mean effects, and then their standard errors."""
        return np.concatenate(with_rivals(self.fitted, lambda model: self._read(model, change)))

    def given_choice(self, change: Change) -> np.ndarray:
        """Their standard errors if the chosen parts are the right ones."""
        return self._read(self.fitted.posterior, change).errors

    def multipliers(self, model: Posterior) -> Multipliers:
        rho = model.fit.rho if model.fit.model.lag else None
        return self._by_rho.setdefault(rho, Multipliers(self.sample, rho))

    def _read(self, model: Posterior, change: Change) -> Reading:
        rho, b, n, W = model.fit.rho, model.coefficients, model.columns.n, model.columns.map.W
        spill, weights = self.multipliers(model), change.weights
        # For direct and total, and for each its slope in rho. The diagonal of A^-1 W is taken as even here.
        loadings, back = np.zeros((2, 2, len(b))), np.zeros((2, len(b)))
        trace, bend = spill.trace(LAG, np.ones(n)) / n if model.fit.model.lag else (0.0, 0.0)
        sums = spill.sums(change.shares) / n
        for column, move, span in change.path.by_column():
            plain, theta = model.summed_slope(column, move * weights, span), model.theta(column)
            loadings[0] += np.outer([1 + rho * trace, trace + rho * bend], plain)
            loadings[1] += [model.summed_slope(column, row * move, span) for row in sums]
            back += np.outer([(1 + rho * trace) * (weights @ move), sums[0] @ move], model.confounded[column])
            if W is not None and theta.any():
                loadings[0] += np.outer([trace, bend], (weights @ move) * theta)
                loadings[1] += np.outer(sums @ (W @ move), theta)
        (values, in_rho), back = (
            (FROM_DIRECT_AND_TOTAL @ part for part in loadings.swapaxes(0, 1)),
            FROM_DIRECT_AND_TOTAL @ back,
        )
        effects = values @ b
        if model is self.fitted.posterior and rho:
            own, lagged = model.trend_changes(change.path)
            if np.ptp(felt := weights * (rho * own + lagged)):
                effects += spill.trace(LAG, felt - felt.mean(), change.shares is not None)[0] * np.array(
                    [1, -1, 0]
                )
        return Reading(effects, back @ b, model.error(values - back, in_rho @ b))
