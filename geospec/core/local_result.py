"""What every fit offers whose coefficients vary over the map."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from geospec.core.inference import wald_table
from geospec.core.result import Effect, Result


class LocalResult(Result):
    """A fit whose ``params``, ``bse`` and ``tvalues`` have a row for each observation."""

    @abstractmethod
    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero."""

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """The median and quartiles of each coefficient, or its estimate and error if it is constant."""
        if show != "params":
            return super().coefficient_table(show)
        local = self.params
        constant = local.min() == local.max()
        lower, upper = (local.quantile(share).mask(constant) for share in (0.25, 0.75))
        table = wald_table(local.median(), self.bse.median().where(constant), self.df_resid)
        return table.assign(lower_quartile=lower, upper_quartile=upper)

    def to_record(self) -> dict[str, object]:
        spread = self.params.quantile([0, 0.25, 0.5, 0.75, 1]).set_axis(
            ["min", "q25", "median", "q75", "max"]
        )
        return super().to_record() | {"local_coefficients": spread.T}

    def plot_coefficients(self, *, ax: Any = None, **style: Any) -> Any:
        """Map each local coefficient, pale where it is not significant. Returns the Figure."""
        return self.plot([f"b_{name}" for name in self._local_terms], ax=ax, **style)

    def _mean_effects(self, variables: Sequence[str]) -> dict[str, pd.Series]:
        """The ``marginal_effects`` of several variables, which a smoother can find in one pass."""
        return {variable: self.marginal_effects(variable) for variable in variables}

    def _columns(self) -> pd.DataFrame:
        parts = {"b": self.params, "se": self.bse, "t": self.tvalues}
        local = {f"{key}_{name}": part[name].to_numpy() for key, part in parts.items() for name in part}
        return pd.concat([super()._columns(), self.sample.frame(local)], axis=1)

    def _muted(self, column: str) -> np.ndarray | None:
        term = {f"{key}_{name}": name for key in "bt" for name in self.params}.get(column)
        return None if term is None else ~self.significant()[term].to_numpy()
