"""What kind of outcome y is, and so how a prediction of it is scored. The two kinds without a link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geospec.errors import Message, as_given, call
from geospec.inputs.sample import Sample


@dataclass(frozen=True)
class Family(ABC):
    """``measure`` names the score in tables, as in ``loo_rmse``, and ``label`` in sentences."""

    name: ClassVar[str]
    label: ClassVar[str]
    measure: ClassVar[str] = "loss"
    explained_label: ClassVar[str] = "Pseudo-R²"
    residual_label: ClassVar[str] = "Observed minus fitted"
    binary: ClassVar[bool] = False
    """Whether the response may be two labels, such as yes and no."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The further columns that a sample must carry."""
        return ()

    @property
    def options(self) -> dict[str, object]:
        """The keywords that ask a model for this family."""
        return {}

    @property
    def yardstick(self) -> "Family":
        """Equal for families whose losses can be compared, such as the logit and the probit."""
        return self

    @property
    def mean_label(self) -> str:
        """What is predicted of y, unless that is its plain mean."""
        return ""

    def facts(self) -> dict[str, object]:
        """The lines of a summary that describe the outcome."""
        return {}

    def check_response(self, sample: Sample) -> None:  # noqa: B027
        """Refuse values that this kind of outcome cannot take."""

    @property
    def asked(self) -> str:
        """The option that names it in a message."""
        return as_given("quantile") if "quantile" in self.options else as_given("family", self.name)

    def cautions(self, sample: Sample) -> tuple[str, ...]:
        """Signs that another family suits the response better."""
        return ()

    def response(self, sample: Sample) -> np.ndarray:
        """y on the scale of the predictions."""
        return sample.y

    def per(self, sample: Sample) -> np.ndarray | None:
        """What predictions are divided by, if rows are comparable only as rates."""
        return None

    def baseline(self, sample: Sample, weights: np.ndarray | None = None) -> np.ndarray:
        """The best prediction that uses no term, under any case ``weights``."""
        return np.full(sample.n, np.average(sample.y, weights=weights))

    def residuals(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        """Residuals that can be compared between rows, for maps and for Moran's I."""
        return sample.y - predicted

    def explained(self, sample: Sample, predicted: np.ndarray, weights: np.ndarray | None = None) -> float:
        """The share of the baseline's loss that the predictions remove."""
        left, whole = self.losses(sample, predicted), self.losses(sample, self.baseline(sample, weights))
        if weights is not None:
            left, whole = left * weights, whole * weights
        total = whole[np.isfinite(left)].sum()
        return float(1 - np.nansum(left) / total) if total else np.nan

    @abstractmethod
    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The cost of each prediction."""

    def losses(self, sample: Sample, predicted: np.ndarray) -> np.ndarray:
        """The cost of a prediction for each row of a sample, alike for every model of that response."""
        return self.loss(sample.y, predicted)

    def score(self, mean_loss: float) -> float:
        """The mean loss, on the scale on which it is reported."""
        return mean_loss


@dataclass(frozen=True)
class Gaussian(Family):
    """Any real number, scored by the root mean squared error."""

    name, measure, label = "gaussian", "rmse", "RMSE"

    def cautions(self, sample: Sample) -> tuple[str, ...]:
        # Results ask for these long after the call, so the remedy names its function.
        y, where = sample.y, "The models sar and cpar, and comparisons, take that family too."
        if ((y == 0) | (y == 1)).all():
            note = (
                f"{sample.y_name} is binary (0 or 1), but is fitted as a continuous variable, so predictions "
                f"can fall outside 0 to 1. For a logit or probit, use {call('glm', family='binomial')}. "
                f"{where}"
            )
            return (Message(note, "binary-as-continuous", response=sample.y_name),)
        if _plainly_counts(y):
            remedy = call("glm", family="poisson", exposure=...)
            note = (
                f"{sample.y_name} looks like a count, but is fitted as a continuous variable, so predictions "
                f"can be negative and large places dominate. If it is one, use {remedy}, with the population "
                f"as the exposure. {where}"
            )
            return (Message(note, "count-as-continuous", response=sample.y_name),)
        return ()

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        errors = y - predicted
        return np.where(
            np.abs(errors) < 1e-10 * np.ptp(y), 0.0, errors**2
        )  # Rounding must not rank exact fits.

    def score(self, mean_loss: float) -> float:
        return mean_loss**0.5

    def explained(self, sample: Sample, predicted: np.ndarray, weights: np.ndarray | None = None) -> float:
        """The squared correlation of y with the predictions."""
        known = np.isfinite(predicted)
        if known.sum() < 2:
            return float("nan")
        if np.ptp(predicted[known]) <= 1e-12 * np.ptp(sample.y):
            return 0.0
        moments = np.cov(
            sample.y[known], predicted[known], aweights=None if weights is None else weights[known]
        )
        return min(float(moments[0, 1] / moments[0, 0] * moments[0, 1] / moments[1, 1]), 1.0)


@dataclass(frozen=True)
class Quantile(Family):
    """A quantile of any real number, scored by the check loss (Koenker and Bassett 1978)."""

    name, label = "quantile", "check loss"
    explained_label = "Check loss explained"
    residual_label = "Observed minus the fitted quantile"
    quantile: float = 0.5

    def baseline(self, sample: Sample, weights: np.ndarray | None = None) -> np.ndarray:
        return np.full(sample.n, np.quantile(sample.y, self.quantile, method="inverted_cdf", weights=weights))

    @property
    def options(self) -> dict[str, object]:
        return {"quantile": self.quantile}

    @property
    def mean_label(self) -> str:
        return f"{self.quantile:g} quantile"

    def facts(self) -> dict[str, object]:
        return {"Quantile": f"{self.quantile:g}"}

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        errors = y - predicted
        return np.where(np.abs(errors) < 1e-10 * np.ptp(y), 0.0, errors * (self.quantile - (errors < 0)))


def _plainly_counts(y: np.ndarray) -> bool:
    """Whole numbers that start at 0, are often small and trail to the right, unlike prices, years or ages."""
    if y.min() != 0 or (y % 1).any():
        return False
    return bool(np.mean(y[y > 0] <= 5) >= 0.1 and np.mean((y - y.mean()) ** 3) > 0.3 * y.std() ** 3)
