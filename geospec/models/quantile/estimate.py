"""Estimates of a linear quantile, alone or with a spatial lag of y, and their covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from geospec.core.case_weights import CaseWeights
from geospec.core.design import Design, build_design, order_weights
from geospec.errors import GeospecError, Message, call, counted, keyword, warn
from geospec.inputs.sample import Sample
from geospec.numerics.dependence import lag_basis
from geospec.numerics.least_squares import DEPENDENT, LeastSquares
from geospec.numerics.quantile import QuantileFit, fit_quantile, kernel_densities, spacing_densities
from geospec.numerics.statistic import f_test

WEAK_INSTRUMENTS = 10.0  # the first-stage F of Staiger and Stock's rule of thumb
FEW_BEYOND = 5  # rows beyond the quantile, for each coefficient


@dataclass(frozen=True, eq=False)
class QuantileSolution:
    """``fit`` is the quantile regression on the design of ``response``, which is y - rho Wy."""

    tau: float
    design: Design
    response: np.ndarray
    fit: QuantileFit
    rho: float | None = None
    lag: np.ndarray | None = None
    instrument: np.ndarray | None = None
    facts: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    weights: np.ndarray | None = None  # of each row's loss

    @cached_property
    def shares(self) -> np.ndarray:
        return np.ones(len(self.response)) if self.weights is None else self.weights

    def weights_without(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.weights is None else self.weights[~rows]

    def quantile_of(self, values: np.ndarray, tau: float) -> float:
        if self.weights is None:
            return float(np.quantile(values, tau))
        return float(np.quantile(values, tau, method="inverted_cdf", weights=self.weights))

    def kernel_densities(self, power: float = 0.5) -> np.ndarray:
        """Each row's density, if the errors are alike once multiplied by this power of the weights."""
        scales = self.shares**power
        return scales * kernel_densities(self.fit.resid * scales, self.tau)

    @property
    def theta(self) -> np.ndarray:
        return np.append(self.fit.params, [] if self.rho is None else self.rho)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the design and the instrument, times the weights."""
        return LeastSquares(self._beside(self.instrument) * self.shares[:, None]).Q

    def _beside(self, column: np.ndarray | None) -> np.ndarray:
        return self.design.X if column is None else np.column_stack([self.design.X, column])

    @cached_property
    def least_squares(self) -> np.ndarray:
        """The same parameters for the mean, by the same instrument."""
        y = self.response if self.lag is None else self.response + (self.rho or 0.0) * self.lag
        return np.linalg.solve(self.basis.T @ self._beside(self.lag), self.basis.T @ y)

    def bread(self, kernel: bool) -> np.ndarray:
        """That of scores along the ``basis`` (Koenker 2005; with a lag, Chernozhukov and Hansen 2006)."""
        Q = self.basis
        if not self.fit.resid.any():  # An exact fit has no density.
            return np.full((Q.shape[1],) * 2, np.nan)
        if self.lag is None:
            densities = self.kernel_densities(1) if kernel else self._spacing_densities()
            return np.linalg.inv((Q.T * densities) @ self.design.X)
        return np.linalg.inv(self._slopes_with_lag(self.lag))

    def _spacing_densities(self) -> np.ndarray:
        """The kernel stands in where spacings say nothing of a coefficient, as in a small category."""
        densities = spacing_densities(self.design.X, self.response, self.tau, self.weights)
        seen = self.basis[densities > 0]
        if np.linalg.eigvalsh(seen.T @ seen)[0] > 1e-8:
            return densities
        return np.where(densities > 0, densities, self.kernel_densities())

    def _slopes_with_lag(self, lag: np.ndarray) -> np.ndarray:
        """How the scores change with beta and rho. Wy moves with the error, so near rows tell its part."""
        X, Q, roots = self.design.X, self.basis, np.sqrt(self.shares)
        near, Z = Q.T * self.kernel_densities(), Q / self.shares[:, None]
        level = self._spacing_densities()
        level = np.minimum(level, 5 * roots * np.median((level / roots)[level > 0]))
        return (Q.T * level) @ Z @ np.linalg.solve(near @ Z, near @ np.column_stack([X, lag]))


def _unequal(weights: CaseWeights | None) -> np.ndarray | None:
    return None if weights is None or weights.equal else weights.relative


def estimate_plain(sample: Sample, tau: float, case_weights: CaseWeights | None) -> QuantileSolution:
    fit = fit_quantile(sample.X, sample.y, tau, shares := _unequal(case_weights))
    warnings = _cautions(sample, tau, fit, case_weights)
    return QuantileSolution(tau, build_design(sample), sample.y, fit, warnings=warnings, weights=shares)


def estimate_with_lag(
    sample: Sample, tau: float, design: Design, case_weights: CaseWeights | None
) -> QuantileSolution:
    """Inverse quantile regression: rho is where the instrument has no part in the quantile of y - rho Wy."""
    (weights,), X, y = order_weights(sample.weights, [1]), design.X, sample.y
    lag, shares = weights.sparse @ y, _unequal(case_weights)
    instrument, count, strength = _instrument(X, weights.sparse, lag, shares)
    both, warnings = np.column_stack([X, instrument]), []
    if strength < WEAK_INSTRUMENTS:
        note = (
            f"The lags of X predict Wy weakly (first-stage F = {strength:.1f}), so rho and its standard "
            "error are unreliable. Add terms that explain y, or leave out the lag with "
            f"{call('quantreg')}."
        )
        warnings.append(Message(note, "weak-lag-instruments", strength=strength))

    def part(rho: float) -> float:
        return float(fit_quantile(both, y - rho * lag, tau, shares).params[-1])

    edges = 0.999 * np.array(weights.operator.bounds)
    weighted = instrument if shares is None else shares * instrument
    rho = float(np.clip(weighted @ y / (weighted @ lag), *edges))  # two-stage least squares
    # The part falls by about one for each unit of rho, so its sign says on which side the root lies.
    step = first = part(rho)
    while abs(first) > 1e-12:
        step *= 2
        if (further := float(np.clip(rho + step, *edges))) == rho:
            warnings.append(
                f"At this quantile the instruments put rho beyond {rho:.3g}, the edge of its range, where "
                "it is held. Its error and the impacts mean nothing. Add a trend or the missing terms."
            )
            break
        if part(further) * first <= 0:
            rho = optimize.brentq(part, rho, further, xtol=1e-10)
            break
        rho = further
    fit = fit_quantile(X, y - rho * lag, tau, shares)
    facts = {"Instruments": f"{count} lags of X, first-stage F {strength:.1f}"}
    found = (*map(warn, warnings), *_cautions(sample, tau, fit, case_weights))
    return QuantileSolution(tau, design, y - rho * lag, fit, rho, lag, instrument, facts, found, shares)


def _instrument(
    X: np.ndarray, W: sparse.csr_array, lag: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, int, float]:
    """What WX and W²X add to the prediction of Wy, how many they are, and their F statistic."""
    exogenous = LeastSquares(X)
    H, roots = lag_basis(exogenous, W, powers=2), np.ones(len(X))
    if weights is not None:
        roots = np.sqrt(weights)
        exogenous = LeastSquares(X * roots[:, None])
        H = exogenous.beyond(H * roots[:, None])
    left = exogenous.residuals(lag * roots)
    instrument, df = H @ (H.T @ left), len(X) - X.shape[1] - H.shape[1]
    explained = instrument @ instrument
    if explained <= DEPENDENT**2 * (left @ left) or left @ left <= 1e-24 * (lag @ lag):
        raise GeospecError(
            "rho is not identified at a quantile: the lags of X add nothing to X, so Wy has no instrument. "
            "Add a term that varies between neighbours."
        ).coded("not-identified", parameter="rho")
    if df <= 0:
        message = f"{len(X)} rows are too few for X and its lags as instruments. Use fewer terms."
        raise GeospecError(message, "too-few-rows", rows=len(X))
    return (
        instrument / roots,
        H.shape[1],
        float(f_test(left @ left, left @ left - explained, H.shape[1], df).statistic),
    )


def _cautions(sample: Sample, tau: float, fit: QuantileFit, weights: CaseWeights | None) -> tuple[str, ...]:
    messages, n, k = [], sample.n, len(fit.params)
    for text in weights.dominance(sample) if weights else ():
        messages.append(
            Message(
                f"{text} A quantile passes through such rows, so do not rely on its intervals.",
                "dominant-rows",
                **text.data,
            )
        )
    if (beyond := n * min(tau, 1 - tau)) < min(FEW_BEYOND * k, n / 4):
        messages.append(
            Message(
                f"Only about {counted(round(beyond), 'row')} of {n:,} lie beyond the {tau:g} quantile, for "
                f"{counted(k, 'coefficient')}, so its standard errors are unreliable. Choose one nearer 0.5.",
                "few-rows-beyond",
                rows=beyond,
            )
        )
    on_plane = int(np.sum(np.abs(fit.resid) <= 1e-8 * np.abs(fit.resid).mean()))
    if on_plane == n:
        message = f"The terms fit {sample.y_name!r} exactly, so there are no standard errors."
        messages.append(Message(message, "exact-fit", response=sample.y_name))
    elif on_plane > 2 * k + 0.05 * n:
        note = (
            f"{on_plane:,} rows lie exactly on the fitted quantile, since {sample.y_name} has many "
            "ties. The standard errors assume a continuous response. For counts or yes-or-no outcomes "
            f"give {keyword('family')}."
        )
        messages.append(Message(note, "many-ties", rows=on_plane))
    if not fit.converged:
        message = "The check loss did not reach its minimum. Look for extreme values in the data."
        messages.append(Message(message, "not-converged"))
    return tuple(map(warn, messages))
