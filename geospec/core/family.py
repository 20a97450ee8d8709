"""What kind of outcome y is, and so how a prediction of it is scored. The two kinds without a link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geospec.inputs.sample import Sample


@dataclass(frozen=True)
class Family(ABC):
    """``measure`` names the score in tables, as in ``loo_rmse``, and ``label`` in sentences."""

    name: ClassVar[str]
    label: ClassVar[str]
    measure: ClassVar[str] = "loss"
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

    def facts(self) -> dict[str, object]:
        """The lines of a summary that describe the outcome."""
        return {}

    def check_response(self, sample: Sample) -> None:  # noqa: B027
        """Refuse values that this kind of outcome cannot take."""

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

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        errors = y - predicted
        return np.where(
            np.abs(errors) < 1e-10 * np.ptp(y), 0.0, errors**2
        )  # Rounding must not rank exact fits.

    def score(self, mean_loss: float) -> float:
        return mean_loss**0.5


@dataclass(frozen=True)
class Quantile(Family):
    """A quantile of any real number, scored by the check loss (Koenker and Bassett 1978)."""

    name, label = "quantile", "check loss"
    quantile: float = 0.5

    @property
    def options(self) -> dict[str, object]:
        return {"quantile": self.quantile}

    def facts(self) -> dict[str, object]:
        return {"Quantile": f"{self.quantile:g}"}

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        errors = y - predicted
        return np.where(np.abs(errors) < 1e-10 * np.ptp(y), 0.0, errors * (self.quantile - (errors < 0)))
