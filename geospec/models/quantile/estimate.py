"""The estimate of a linear quantile, and the bread of its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.clusters import informative_rows
from geospec.core.design import Design
from geospec.errors import Message, advice, counted, keyword, warn
from geospec.inputs.sample import Sample
from geospec.numerics.absorb import Within, regression_on, weighted_residuals
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.quantile import (
    QuantileFit,
    fit_quantile,
    hall_sheather,
    kernel_densities,
    spacing_densities,
)

FEW_BEYOND = 5  # rows beyond the quantile, for each coefficient
FEW_BETWEEN = 8  # rows between the two quantiles of the spacings, for each of 15 or more coefficients
SHORT_GROUPS = 20  # rows to each fixed effect


class Endogenous(NamedTuple):
    """A regressor and the instrument that stands in for it. The ``position`` of Wy is after the design."""

    position: int
    values: np.ndarray
    instrument: np.ndarray
    coefficient: float


@dataclass(frozen=True, eq=False)
class QuantileSolution:
    """``fit`` is that of ``response`` on the other columns: y, less what any ``endogenous`` regressors add.

    The design's case weights, with a mean of 1, are those of each row's loss.
    """

    tau: float
    design: Design
    response: np.ndarray
    fit: QuantileFit
    endogenous: tuple[Endogenous, ...] = ()
    facts: Mapping[str, object] = field(default_factory=dict)

    @cached_property
    def shares(self) -> np.ndarray:
        return np.ones(len(self.response)) if self.design.case_weights is None else self.design.case_weights

    @cached_property
    def theta(self) -> np.ndarray:
        theta = self.fit.params
        for own in self.endogenous:
            theta = np.insert(theta, own.position, own.coefficient)
        return theta

    @property
    def has_endogenous_term(self) -> bool:
        """Whether one of the design's own columns is endogenous."""
        return any(own.position < len(self.design.names) for own in self.endogenous)

    @property
    def beta(self) -> np.ndarray:
        return self.theta[: self.design.X.shape[1]]

    @property
    def rho(self) -> float | None:
        return float(self.theta[-1]) if len(self.theta) > len(self.beta) else None

    @cached_property
    def fixed_effects(self) -> list[np.ndarray]:
        """For each absorbed factor, the effect of each level."""
        if (absorbed := self.design.absorbed) is None:
            return []
        left = self.response - self.fit.resid - self._exogenous.X @ self.fit.params
        return absorbed.by_factor(Within(absorbed.matrix).coefficients(left))

    def trend_of(self, design: Design) -> np.ndarray:
        """X beta and the fixed effects, for the same columns and groups on any rows."""
        trend = design.X @ self.beta
        return trend if design.absorbed is None else trend + design.absorbed.total(self.fixed_effects)

    def quantile_of(self, values: np.ndarray, tau: float) -> float:
        if self.design.case_weights is None:
            return float(np.quantile(values, tau))
        return float(np.quantile(values, tau, method="inverted_cdf", weights=self.shares))

    def kernel_densities(self, power: float = 0.5) -> np.ndarray:
        """Each row's density, if the errors are alike once multiplied by this power of the weights."""
        scales, rows = self.shares**power, informative_rows(self.design)
        densities = np.zeros(len(scales))
        densities[rows] = scales[rows] * kernel_densities((self.fit.resid * scales)[rows], self.tau)
        return densities

    @cached_property
    def regression(self) -> LeastSquares:
        """That on the columns whose scores sum to zero: the instruments and effects, times the weights."""
        within, shares = self.design.within, self.shares[:, None]
        within = within and Within(self.design.weighted(within.F))
        return regression_on(self._columns(instruments=True) * shares, within)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns of scores. Absorbed effects follow the rows that lie near the quantile."""
        if self.design.absorbed is None:
            return self.regression.Q
        weights = self.shares * self.kernel_densities()
        Z = weighted_residuals(self._columns(instruments=True), self.design.absorbed.matrix, weights)
        return LeastSquares(Z * (self.shares * informative_rows(self.design))[:, None]).Q

    @cached_property
    def least_squares(self) -> np.ndarray:
        """The same parameters for the mean, by the same instrument."""
        Q, y = self.regression.Q, self.response + sum(own.coefficient * own.values for own in self.endogenous)
        return np.linalg.solve(Q.T @ self._columns(), Q.T @ y)

    def bread(self, kernel: bool) -> np.ndarray:
        """That of scores along the ``basis`` (Koenker 2005; Chernozhukov and Hansen 2006).

        Beside absorbed effects the densities come from the kernel: each group has too few rows for spacings.
        """
        Q = self.basis
        if not self.fit.resid.any():  # An exact fit has no density.
            return np.full((Q.shape[1],) * 2, np.nan)
        if self.design.absorbed is not None:
            densities = self.kernel_densities()
        elif kernel:
            densities = self.kernel_densities(1)
        elif not self.endogenous:
            densities = self._spacing_densities()
        else:
            return np.linalg.inv(self._instrumented_slopes())
        return np.linalg.inv((Q.T * densities) @ self._columns())

    @cached_property
    def _exogenous(self) -> Design:
        return exogenous(self.design, self.endogenous) if self.endogenous else self.design

    def _columns(self, instruments: bool = False) -> np.ndarray:
        """A column for each parameter: the regressors, or an instrument for each endogenous one."""
        X = self._exogenous.X
        for own in self.endogenous:
            X = np.insert(X, own.position, own.instrument if instruments else own.values, axis=1)
        return X if self.design.absorbed is None else self.design.unweighted(self.design.prepared(X))

    def _spacing_densities(self) -> np.ndarray:
        """The kernel stands in where spacings say nothing of a coefficient, as in a small category."""
        densities = spacing_densities(self._exogenous.X, self.response, self.tau, self.design.case_weights)
        seen = self.basis[densities > 0]
        if np.linalg.eigvalsh(seen.T @ seen)[0] > 1e-8:
            return densities
        return np.where(densities > 0, densities, self.kernel_densities())

    def _instrumented_slopes(self) -> np.ndarray:
        """The scores' slopes. The endogenous regressor moves with the error, so near rows tell its part."""
        Q, roots = self.basis, np.sqrt(self.shares)
        near, Z = Q.T * self.kernel_densities(), Q / self.shares[:, None]
        level = self._spacing_densities()
        level = np.minimum(level, 5 * roots * np.median((level / roots)[level > 0]))
        return (Q.T * level) @ Z @ np.linalg.solve(near @ Z, near @ self._columns())


def exogenous(design: Design, endogenous: tuple[Endogenous, ...]) -> Design:
    """Without those of the endogenous columns that it has."""
    return design.with_columns(
        np.setdiff1d(np.arange(len(design.names)), [own.position for own in endogenous])
    )


def fit_design(design: Design, y: np.ndarray, tau: float) -> QuantileFit:
    return fit_quantile(
        design.X, y, tau, design.case_weights, design.absorbed.matrix if design.absorbed else None
    )


def estimate_plain(design: Design, y: np.ndarray, tau: float) -> QuantileSolution:
    return QuantileSolution(tau, design, y, fit_design(design, y, tau))


def cautions(
    sample: Sample, found: QuantileSolution, weights: CaseWeights | None, kernel: bool
) -> tuple[str, ...]:
    tau, fit, design = found.tau, found.fit, found.design
    messages, n, k, effects = [], sample.n, design.count, design.count - len(design.names)
    for text in weights.dominance(sample) if weights else ():
        messages.append(
            Message(
                f"{text} A quantile passes through such rows, so do not rely on its intervals.",
                "dominant-case-weights",
                **text.data,
            )
        )
    if n < SHORT_GROUPS * effects and effects**2 > 10 * n:  # The bias, in errors, goes with effects² / n.
        note = (
            f"With {n / effects:.3g} rows to each of {effects:,} fixed effects, a slope that differs between "
            "the quantiles is drawn towards its value at the centre, and the intervals do not allow for it. "
            "Use larger groups, or fit the mean."
        )
        messages.append(Message(note, "incidental-parameters"))
    elif (beyond := n * min(tau, 1 - tau)) < min(FEW_BEYOND * k, n / 4):
        messages.append(
            Message(
                f"Only about {counted(round(beyond), 'row')} of {n:,} lie beyond the {tau:g} quantile, for "
                f"{counted(k, 'coefficient')}, so its standard errors are unreliable. Choose one nearer 0.5.",
                "few-rows-beyond",
                rows=beyond,
            )
        )
    elif not kernel and k >= 15 and 2 * hall_sheather(n, tau) * n < FEW_BETWEEN * k:
        note = (
            f"With {n / k:.3g} rows to each of {k:,} coefficients, densities by spacings make the standard "
            f"errors too small, often by 10% to 40%.{advice(' Give {}.', cov='kernel')}"
            f"{advice(' For a category with many levels, use {}.', absorb=...)}"
        )
        messages.append(Message(note, "errors-too-small"))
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
