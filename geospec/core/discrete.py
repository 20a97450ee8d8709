"""Counts and successes: the families whose mean is a link away from a linear index.

``y`` is always the count, or the number of successes. ``size`` is each row's exposure or trials, and the
``index`` never includes it. A *rate* is a count per unit of exposure, or a probability. A *mean* is what
``predict`` returns: an expected count, or a probability.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from geospec.core.family import Family
from geospec.errors import GeospecError, Message, as_given, counted, keyword, listing
from geospec.inputs.sample import Sample
from geospec.numerics import counts

Link = Literal["log", "logit", "probit"]
Size = np.ndarray | float
FEW_EVENTS = 5  # for each slope (Vittinghoff and McCulloch 2007)
TINY = 1e-12
"""The least mean that a loss sees, so that one impossible prediction has a large cost, but a finite one."""


@dataclass(frozen=True)
class Discrete(Family):
    """What the count and binomial families share."""

    label = "mean deviance"
    explained_label = "Deviance explained"
    residual_label = "Pearson residual"
    size_option: ClassVar[str]
    mean_label: ClassVar[str]
    free_dispersion: ClassVar[bool] = False

    def at(self, alpha: float) -> Self:
        """The family at a dispersion, if it has one to estimate."""
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        column = getattr(self, self.size_option)
        return () if column is None else (column,)

    @property
    def options(self) -> dict[str, object]:
        return {"family": self.name} | ({self.size_option: self.columns[0]} if self.columns else {})

    def size(self, sample: Sample, new_data: pd.DataFrame | None = None) -> np.ndarray:
        """The exposure or trials of the sample's rows, or of new ones, where an unusable one is NaN."""
        if not self.columns:
            return np.ones(sample.n if new_data is None else len(new_data))
        column = sample.column(self.columns[0], new_data)
        if column.dtype.kind not in "biuf":
            message = f"{self._size_text} holds {listing(column.dropna().iloc[:3])}. Name a numeric column."
            raise GeospecError(message, "not-numeric", column=self.columns[0])
        size = column.to_numpy(dtype=float, na_value=np.nan)
        if new_data is not None:
            _refuse(size < 0, column, f"{self._size_text} is negative", "Correct the new data.")
        return size

    @property
    def _size_text(self) -> str:
        return as_given(self.size_option, self.columns[0])

    def cautions(self, sample: Sample) -> tuple[str, ...]:
        events, what = sample.y.sum(), "event"
        if self.binary:
            failures = self.size(sample).sum() - events
            events, what = (events, what) if events <= failures else (failures, "non-event")
        if events >= FEW_EVENTS * max(sample.k - sample.has_intercept, 1):
            return ()
        note = (
            f"{sample.y_name} has only {counted(round(events), what)} in all, for "
            f"{counted(sample.k, 'coefficient')}. With so few, the estimates are biased and their intervals "
            "unreliable. Use fewer terms, or more data."
        )
        return (Message(note, "few-events", events=round(events)),)

    def losses(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        return self.loss(sample.y, predicted, self.size(sample))

    def response(self, sample: Sample) -> np.ndarray:
        return self.observed(sample.y, self.size(sample))

    def baseline(self, sample: Sample, weights: np.ndarray | None = None) -> np.ndarray:
        size = self.size(sample)
        rate = np.average(sample.y, weights=weights) / np.average(size, weights=weights)
        return self.from_rate(np.full(sample.n, rate), size)

    def residuals(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        size = self.size(sample)
        spread = np.sqrt(np.maximum(self.variance(predicted, size), TINY / size))
        return (self.observed(sample.y, size) - predicted) / spread

    def observed(self, y: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """y on the scale of the mean."""
        return self.from_rate(y / size, size)

    def mean(self, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return self.from_rate(self.inverse_link(index), size)

    @abstractmethod
    def from_rate(self, rate: np.ndarray, size: Size) -> np.ndarray:
        """The mean at a rate. It is linear, so it also serves for effects."""

    @abstractmethod
    def to_index(self, rate: np.ndarray) -> np.ndarray:
        """The link."""

    @abstractmethod
    def inverse_link(self, index: np.ndarray) -> np.ndarray:
        """The rate at an index."""

    @abstractmethod
    def slopes(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives of the inverse link."""

    @abstractmethod
    def variance(self, mean: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """That of ``observed``."""

    @abstractmethod
    def loglik(self, y: np.ndarray, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """Each row's log-likelihood, with its constants."""

    @abstractmethod
    def derivatives(
        self, y: np.ndarray, index: np.ndarray, size: Size = 1.0, order: int = 2
    ) -> list[np.ndarray]:
        """The first ``order`` derivatives of ``loglik`` in the index, up to four. The second is negative."""

    @abstractmethod
    def information(self, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """The expectation of minus the second derivative: the weight of a row in Fisher scoring."""

    @abstractmethod
    def loss(self, y: np.ndarray, predicted: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """The unit deviance of each predicted mean."""

    @abstractmethod
    def start(self, y: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """A finite index near each observation, from which to iterate."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        """A simulated y."""


@dataclass(frozen=True)
class Counts(Discrete):
    """A count with mean exposure · exp(index), and variance mean + alpha · mean²."""

    size_option, mean_label = "exposure", "expected count"
    title: ClassVar[str]
    link: ClassVar[Link] = "log"
    exposure: str | None = None
    alpha: float = 0.0

    @property
    def yardstick(self) -> Family:
        return self if self.free_dispersion else Poisson()  # Only the scoring alpha depends on the exposure.

    def facts(self) -> dict[str, object]:
        return {"Family": f"{self.title}, log link"} | ({"Exposure": self.exposure} if self.exposure else {})

    def check_response(self, sample: Sample) -> None:
        y, response = sample.series(sample.y), f"The response {sample.y_name}"
        _refuse(y < 0, y, f"{response} is a negative count", "Correct it, or mark it missing.")
        remedy = (
            "Give the counts themselves, not rates or logs, and name the population in "
            f"{keyword('exposure')}."
        )
        _refuse(_fractional(y), y, f"{response} is a fractional count, not a whole number,", remedy)
        if self.columns:
            size = sample.series(self.size(sample))
            _refuse(size < 0, size, f"{self._size_text} is negative", "Give the exposure, not its log.")
            remedy = "Nothing can happen where nothing is exposed. Drop those rows, or correct them."
            _refuse(size == 0, size, f"{self._size_text} is zero", remedy)

    def from_rate(self, rate: np.ndarray, size: Size) -> np.ndarray:
        return rate * size

    def observed(self, y: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return y

    def per(self, sample: Sample) -> np.ndarray | None:
        return self.size(sample) if self.columns else None

    def to_index(self, rate: np.ndarray) -> np.ndarray:
        return np.log(rate)

    def inverse_link(self, index: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(index, 200.0))  # A wild step must not overflow, even when squared.

    def slopes(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = self.inverse_link(index)
        return rate, rate

    def variance(self, mean: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return mean * (1 + self.alpha * mean)

    def loglik(self, y: np.ndarray, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return counts.loglik(y, np.minimum(index, 200.0) + np.log(size), self.alpha)

    def derivatives(
        self, y: np.ndarray, index: np.ndarray, size: Size = 1.0, order: int = 2
    ) -> list[np.ndarray]:
        mean = self.mean(index, size)
        q = 1 / (1 + self.alpha * mean)
        second = -(1 + self.alpha * y) * mean * q * q
        higher = [second * (2 * q - 1), second * (1 - 6 * q * (1 - q))] if order > 2 else []
        return [(y - mean) * q, second, *higher][:order]

    def information(self, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        mean = self.mean(index, size)
        return mean / (1 + self.alpha * mean)

    def loss(self, y: np.ndarray, predicted: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return counts.deviance(y, np.maximum(predicted, TINY), self.alpha)

    def start(self, y: np.ndarray, size: Size = 1.0) -> np.ndarray:
        overall = y.sum() / np.broadcast_to(size, y.shape).sum()
        return np.log((y / size + max(overall, TINY)) / 2)

    def draw(self, rng: np.random.Generator, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        mean = self.mean(index, size)
        frailty = rng.gamma(1 / self.alpha, self.alpha, mean.shape) if self.alpha else 1.0
        return rng.poisson(mean * frailty).astype(float)


@dataclass(frozen=True)
class Poisson(Counts):
    name, title = "poisson", "Poisson"


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """A model's family has alpha 0. Its fit estimates alpha, and works with ``at(alpha)``."""

    name, title = "negative-binomial", "negative binomial"
    free_dispersion = True

    def at(self, alpha: float) -> Self:
        return replace(self, alpha=float(alpha))

    def scoring_alpha(self, sample: Sample) -> float:
        """That of the counts around one common rate. It depends on no model, so all are scored alike."""
        return counts.null_dispersion(sample.y, self.size(sample))

    def losses(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        return self.at(self.scoring_alpha(sample)).loss(sample.y, predicted)

    def residuals(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        """At the dispersion that these predictions leave."""
        known = np.isfinite(predicted)
        alpha = counts.dispersion(sample.y[known], predicted[known]) if known.any() else 0.0
        return Counts.residuals(self.at(alpha), sample, predicted)


@dataclass(frozen=True)
class Binomial(Discrete):
    """Successes in a number of trials, by default one."""

    name, size_option, binary = "binomial", "trials", True
    mean_label = "probability"
    trials: str | None = None
    link: Link = "logit"

    @property
    def options(self) -> dict[str, object]:
        return super().options | {"link": self.link}

    @property
    def yardstick(self) -> Family:
        return Binomial(self.trials)

    def facts(self) -> dict[str, object]:
        return {"Family": f"binomial, {self.link} link"} | ({"Trials": self.trials} if self.trials else {})

    def check_response(self, sample: Sample) -> None:
        y, size = sample.series(sample.y), sample.series(self.size(sample))
        response = f"The response {sample.y_name}"
        _refuse(y < 0, y, f"{response} is negative", "Code no as 0 and yes as 1, or mark it missing.")
        remedy = (
            "Give the number of successes, not their share, and name the number of trials in "
            f"{keyword('trials')}."
        )
        _refuse(_fractional(y), y, f"{response} is fractional, not a whole number,", remedy)
        if self.columns:
            remedy = "Each row needs a whole number of trials, at least 1. Drop those rows, or correct them."
            _refuse(size <= 0, size, f"{self._size_text} is zero or negative", remedy)
            _refuse(_fractional(size), size, f"{self._size_text} is fractional", remedy)
            _refuse(
                y > size + 1e-6, y, f"{response} has more successes than {self._size_text}", "Check both."
            )
        else:
            remedy = (
                f"If it counts successes, name the number of trials in {keyword('trials')}. If it is a code, "
                f"say which means yes, as in I({sample.y_name} == {y.max():g})."
            )
            _refuse(y > 1 + 1e-6, y, f"{response} is neither 0 nor 1", remedy)
        if not y.any() or np.array_equal(y, size):
            raise GeospecError(
                f"{response} has one class only: every trial is a {'success' if y.any() else 'failure'}. "
                "Use rows that include both."
            ).coded("constant-response", response=sample.y_name)

    def from_rate(self, rate: np.ndarray, size: Size) -> np.ndarray:
        return rate

    def to_index(self, rate: np.ndarray) -> np.ndarray:
        return special.logit(rate) if self.link == "logit" else special.ndtri(rate)

    def inverse_link(self, index: np.ndarray) -> np.ndarray:
        return special.expit(index) if self.link == "logit" else special.ndtr(index)

    def slopes(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.link == "logit":
            p, q = special.expit(index), special.expit(-index)
            return p * q, p * q * (q - p)
        density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        return density, -index * density

    def variance(self, mean: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return mean * (1 - mean) / size

    def loglik(self, y: np.ndarray, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        log_p = special.log_expit if self.link == "logit" else special.log_ndtr
        ways = special.gammaln(size + 1) - special.gammaln(y + 1) - special.gammaln(size - y + 1)
        return ways + y * log_p(index) + (size - y) * log_p(-index)

    def derivatives(
        self, y: np.ndarray, index: np.ndarray, size: Size = 1.0, order: int = 2
    ) -> list[np.ndarray]:
        # Both links are symmetric: a failure at an index is a success at minus that index.
        pairs = zip(self._of_success(index, order), self._of_success(-index, order), strict=True)
        return [y * up + (-1) ** j * (size - y) * down for j, (up, down) in enumerate(pairs, 1)]

    def _of_success(self, index: np.ndarray, order: int) -> list[np.ndarray]:
        """The derivatives of the log of the probability."""
        if self.link == "logit":
            p, q = special.expit(index), special.expit(-index)
            higher = [p * q * (p - q), p * q * (6 * p * q - 1)] if order > 2 else []
            return [q, -p * q, *higher][:order]
        mills = np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))
        second = -mills * (index + mills)
        if order <= 2:
            return [mills, second][:order]
        third = -second * (index + 2 * mills) - mills
        return [mills, second, third, -third * (index + 2 * mills) - 2 * second * (1 + second)][:order]

    def information(self, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return size * self._of_success(index, 1)[0] * self._of_success(-index, 1)[0]

    def loss(self, y: np.ndarray, predicted: np.ndarray, size: Size = 1.0) -> np.ndarray:
        p, failures = np.clip(predicted, TINY, 1 - TINY), np.maximum(size - y, 0)
        return 2 * (special.kl_div(y, size * p) + special.kl_div(failures, size * (1 - p)))

    def start(self, y: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return self.to_index((y + 0.5) / (size + 1))

    def draw(self, rng: np.random.Generator, index: np.ndarray, size: Size = 1.0) -> np.ndarray:
        return rng.binomial(np.rint(size).astype(np.int64), self.inverse_link(index)).astype(float)


def _fractional(values: pd.Series) -> pd.Series:
    return (values - values.round()).abs() > 1e-6


def _refuse(bad: pd.Series | np.ndarray, values: pd.Series, fault: str, remedy: str) -> None:
    found = values[np.asarray(bad)]
    if len(found):
        raise GeospecError(
            f"{fault} in {counted(len(found), 'row')} ({found.iloc[0]:g} in the first; rows "
            f"{listing(found.index, 5)}). {remedy}"
        ).coded("impossible-counts", rows=len(found))
