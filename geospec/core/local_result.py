"""What every fit offers whose coefficients vary over the map."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.result import Result
from geospec.numerics.rank import independent_rows
from geospec.numerics.statistic import Statistic


class LocalResult(Result):
    """A fit whose ``params``, ``bse`` and ``tvalues`` have a row for each observation."""

    @abstractmethod
    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero."""

    def to_record(self) -> dict[str, object]:
        names = ["min", "q25", "median", "q75", "max"]
        spread = self.params.quantile([0, 0.25, 0.5, 0.75, 1]).set_axis(names)
        return super().to_record() | {"local_coefficients": spread.T}

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Map each local coefficient, pale where it is not significant. Returns the Figure."""
        return self.plot([f"b_{name}" for name in self.description.local_terms], ax=ax, **style)

    @abstractmethod
    def _mean_combinations(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R times the coefficients' means over the rows, and the covariance of that."""

    def _wald(self, R: np.ndarray, r: np.ndarray, null: str) -> Statistic:
        kept = R[independent_rows(R)] if R.any() else np.eye(R.shape[1])[:1]
        values, matrix = self._mean_combinations(kept)
        null += ", on average over the rows" if self.description.local_terms else ""
        of_kept = np.linalg.lstsq(kept.T, R.T)[0].T
        return self._as_covariance(matrix).wald(of_kept, values, matrix, null, r)

    def _as_covariance(self, matrix: np.ndarray) -> Covariance:
        return Covariance(matrix, "", df=self.df_resid)

    def _columns(self) -> pd.DataFrame:
        parts = {"b": self.params, "se": self.bse, "t": self.tvalues}
        local = {f"{key}_{name}": part[name].to_numpy() for key, part in parts.items() for name in part}
        return pd.concat([super()._columns(), self.sample.frame(local)], axis=1)
