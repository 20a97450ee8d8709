"""What a window minimizes: the deviance of counts or successes, or the check loss of a quantile."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from geospec.core.discrete import Binomial, Counts, Discrete
from geospec.core.family import Family, Quantile
from geospec.inputs.sample import Sample
from geospec.numerics import counts
from geospec.numerics.local import likelihood, quantile
from geospec.numerics.local.nonlinear import Indices, LocalLoss
from geospec.numerics.local.regression import LocalRegression

Rows = np.ndarray | slice
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A response, with each row's exposure or trials and the code of its site.

    Methods take an ``index`` (rows, windows) at some of the ``rows``.
    """

    global_function: ClassVar[str]
    family: Family
    y: np.ndarray
    size: np.ndarray
    sites: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, y=self.y[rows], size=self.size[rows], sites=self.sites[rows])

    @abstractmethod
    def regression(self, linear: LocalRegression, final: bool = False) -> LocalLoss:
        """The local fit. Only the ``final`` one has variances, and is solved to the last digits."""

    @abstractmethod
    def loss(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def score(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """How hard each row pulls its index up."""

    @abstractmethod
    def score_variance(self, index: np.ndarray) -> np.ndarray:
        """That of each row's score, if the model holds."""

    @abstractmethod
    def ranks(self, index: np.ndarray) -> np.ndarray:
        """Residuals with mean 0 that no outlier can dominate, from one index for each row."""

    @abstractmethod
    def error_freedom(self, index: np.ndarray, X: np.ndarray, rows: float) -> float:
        """The degrees of freedom of a standard error from a window that is worth so many ``rows``."""

    @abstractmethod
    def leverage(self, found: Indices, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def doubt(self, leverage: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Above 1 where one step of this length is too rough a guess at the fit without a row."""

    @abstractmethod
    def mean(self, index: np.ndarray, size: np.ndarray) -> np.ndarray:
        """What ``predict`` returns."""

    @abstractmethod
    def slopes(self, index: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives of ``mean`` in the index."""

    @property
    def has_dispersion(self) -> bool:
        """Whether the loss depends on a parameter that the fit must estimate."""
        return False


@dataclass(frozen=True, eq=False)
class Deviance(Objective):
    global_function = "glm"
    family: Discrete
    robust: bool = False

    @property
    def alpha(self) -> float:
        return self.family.alpha if isinstance(self.family, Counts) else 0.0

    def take(self, rows: np.ndarray) -> Self:
        """The dispersion is forgotten, since all rows shaped it."""
        return replace(super().take(rows), family=self.family.at(0.0))

    @property
    def has_dispersion(self) -> bool:
        return self.family.free_dispersion

    def dispersed(self, index: np.ndarray) -> "Deviance":
        """The same with the alpha of greatest likelihood over all columns of ``index`` together."""
        mean = self.family.mean(index, self.size[:, None])
        known = np.isfinite(mean)
        alpha = counts.dispersion(np.broadcast_to(self.y[:, None], mean.shape)[known], mean[known])
        return replace(self, family=self.family.at(alpha))

    def regression(self, linear: LocalRegression, final: bool = False) -> LocalLoss:
        family, order = self.family, linear.places.order
        y, size = self.y[order].astype(float), self.size[order].astype(float)
        rate = float((y.sum() + 0.5) / (size.sum() + isinstance(family, Binomial)))
        link = likelihood.LINKS[family.link if isinstance(family, Binomial) else "log"]
        start, tolerance = float(family.to_index(np.array(rate))), 1e-6 if final else 3e-3
        events = likelihood.Events(y, size, link, float(self.alpha), rate, start, self.robust, tolerance)
        return LocalLoss(linear, likelihood.fit, events, self.sites, final)

    def loss(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        size = self.size[rows, None]
        return self.family.loss(self.y[rows, None], self.family.mean(index, size), size)

    def score(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        return self.family.derivatives(self.y[rows, None], index, self.size[rows, None], 1)[0]

    def score_variance(self, index: np.ndarray) -> np.ndarray:
        return self.family.information(index, self.size[:, None])

    def ranks(self, index: np.ndarray) -> np.ndarray:
        """The chance of less than y, less that of more. Counts are given the dispersion that they show."""
        y, mean = np.rint(self.y), self.family.mean(index, self.size)
        if isinstance(self.family, Binomial):
            trials = np.rint(self.size)
            less = special.betainc(trials - y + 1, np.maximum(y, 1), 1 - mean)
            more = special.betainc(y + 1, np.maximum(trials - y, 1), mean) * (y < trials)
        elif (alpha := counts.dispersion(y, mean)) * mean.mean() > 1e-3:
            share = 1 / (1 + alpha * mean)
            less, more = (
                special.betainc(1 / alpha, np.maximum(y, 1), share),
                special.betainc(y + 1, 1 / alpha, 1 - share),
            )
        else:
            less, more = special.gammaincc(np.maximum(y, 1), mean), special.gammainc(y + 1, mean)
        return less * (y > 0) - more

    def error_freedom(self, index: np.ndarray, X: np.ndarray, rows: float) -> float:
        """Satterthwaite's for a robust one: heavy tails in the scores make their sum of squares unsteady."""
        if not self.robust:
            return np.inf
        slopes = X[:, np.ptp(X, axis=0) > 0]
        squares = (self.score(index[:, None]) * np.c_[np.ones(len(X)), slopes - slopes.mean(axis=0)]) ** 2
        spread = squares.var(axis=0) / np.maximum(squares.mean(axis=0) ** 2, 1e-300)
        return float(2 * rows / max(spread.mean(), 2))

    def leverage(self, found: Indices, rows: Rows = ALL) -> np.ndarray:
        return np.minimum(found.reach * self.family.information(found.fitted, self.size[rows, None]), 1)

    def doubt(self, leverage: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return np.maximum(leverage, np.abs(shift)) / 0.05

    def mean(self, index: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.family.mean(index, size)

    def slopes(self, index: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self.family.from_rate(slope, size) for slope in self.family.slopes(index))
        return first, second


@dataclass(frozen=True, eq=False)
class CheckLoss(Objective):
    global_function = "quantreg"
    family: Quantile

    @cached_property
    def unit(self) -> float:
        """A typical distance from the median, which neither outliers nor ties decide."""
        gaps = np.abs(self.y - np.median(self.y))
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    @property
    def band(self) -> float:
        """Hall and Sheather's (1988) bandwidth for one row. For m rows it is m^(1/3) times less."""
        z = special.ndtri(self.family.quantile)
        return float(special.ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)) ** (
            1 / 3
        )

    def regression(self, linear: LocalRegression, final: bool = False) -> LocalLoss:
        y, tau = self.y[linear.places.order].astype(float), self.family.quantile
        jitter = (1e-9 * self.unit + 1e-13 * np.abs(y)) * np.random.default_rng(0).uniform(-1, 1, len(y))
        values = quantile.Values(y, jitter, tau, self.unit, self.band)
        return LocalLoss(linear, quantile.fit, values, self.sites, final)

    def loss(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        errors = self.y[rows, None] - index
        return errors * (self.family.quantile - (errors < 0))

    def score(self, index: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        errors = self.y[rows, None] - index
        return np.where(np.abs(errors) < 1e-8 * self.unit, 0.0, self.family.quantile - (errors < 0))

    def score_variance(self, index: np.ndarray) -> np.ndarray:
        return np.full_like(index, self.family.quantile * (1 - self.family.quantile))

    def ranks(self, index: np.ndarray) -> np.ndarray:
        return self.score(index[:, None])[:, 0]

    def error_freedom(self, index: np.ndarray, X: np.ndarray, rows: float) -> float:
        """Half the rows in the band from which the density is taken."""
        return rows * min(
            self.band / rows ** (1 / 3), 0.75 * min(self.family.quantile, 1 - self.family.quantile)
        )

    def leverage(self, found: Indices, rows: Rows = ALL) -> np.ndarray:
        return np.minimum(found.reach * found.curvature, 1)

    def doubt(self, leverage: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return leverage / min(self.family.quantile, 1 - self.family.quantile) / 0.04

    def mean(self, index: np.ndarray, size: np.ndarray) -> np.ndarray:
        return index

    def slopes(self, index: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones_like(index), np.zeros_like(index)


def objective_of(family: Family, sample: Sample, robust: bool) -> Objective:
    sites = np.arange(sample.n) if sample.sites is None else sample.sites
    if isinstance(family, Discrete):
        return Deviance(family, sample.y, family.size(sample), sites, robust)
    assert isinstance(family, Quantile)
    return CheckLoss(family, sample.y, np.ones(sample.n), sites)
