"""What kind of outcome y is, and so how a prediction of it is scored."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Family(Protocol):
    """``measure`` names the score in tables, as in ``loo_rmse``, and ``label`` in sentences."""

    measure: str
    label: str

    def check_response(self, y: np.ndarray) -> None:
        """Refuse values that this kind of outcome cannot take."""

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The cost of each prediction."""

    def score(self, mean_loss: float) -> float:
        """The mean loss, on the scale on which it is reported."""


@dataclass(frozen=True)
class Gaussian(Family):
    """Any real number, scored by the root mean squared error."""

    measure: str = "rmse"
    label: str = "RMSE"

    def check_response(self, y: np.ndarray) -> None:
        """The sample has already left out what is not finite."""

    def loss(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        errors = y - predicted
        return np.where(
            np.abs(errors) < 1e-10 * np.ptp(y), 0.0, errors**2
        )  # Rounding must not rank exact fits.

    def score(self, mean_loss: float) -> float:
        return mean_loss**0.5
