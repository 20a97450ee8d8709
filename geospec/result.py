"""What every fitted model offers, whichever family it belongs to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geospec.display.tables import Summary
from geospec.inputs.sample import Sample


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """A fitted model. ``name`` is that of the function that fits it, such as ``"sar"``."""

    name: str
    sample: Sample
    own_warnings: tuple[str, ...] = ()

    @property
    def nobs(self) -> int:
        return self.sample.n

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about the data, the weights and this fit."""
        return tuple(dict.fromkeys(self.sample.warnings + self.own_warnings))

    @abstractmethod
    def predict(self, new_data: pd.DataFrame | str | None = None, *, kind: str = "reduced") -> Any:
        """Predictions for the sample, or for the rows of ``new_data``."""

    @abstractmethod
    def marginal_effects(self, variable: str, *, average: bool = True) -> Any:
        """The direct, indirect and total effect of a variable, averaged or for each observation."""

    @abstractmethod
    def summary(self) -> Summary:
        """The estimates, how they were made, and every warning."""

    @abstractmethod
    def _columns(self) -> pd.DataFrame:
        """What is worth mapping, a row for each row of the sample."""

    @abstractmethod
    def _refit(self, sample: Sample) -> "Result":
        """The same model on another sample. Whatever was chosen from the data is chosen again."""

    @abstractmethod
    def _predict_block(self, held_out: np.ndarray) -> np.ndarray:
        """Refit without the masked rows, and predict those rows without reading their y."""

    def pseudo_r2(self, kind: str = "reduced") -> float:
        """The squared correlation of y with the predictions of this kind."""
        predicted = np.asarray(self.predict(kind=kind), dtype=float)
        known = np.isfinite(predicted)
        if known.sum() < 2:
            return float("nan")
        if np.ptp(predicted[known]) <= 1e-12 * np.ptp(self.sample.y):
            return 0.0
        return float(np.corrcoef(self.sample.y[known], predicted[known])[0, 1] ** 2)

    def to_geodataframe(self) -> pd.DataFrame:
        """The results beside the geometry, on all the caller's rows. Dropped rows are NaN."""
        return self.sample.on_map(self._columns())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
