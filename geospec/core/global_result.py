"""A result with one set of coefficients for the whole map, and their covariance."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.inference import critical_value, pvalue, wald_table
from geospec.core.options import Kind
from geospec.core.result import Effect, Result, predicted
from geospec.errors import check_level


class WaldResult(Result):
    """Tests and intervals from the estimates and the kind of their covariance."""

    if TYPE_CHECKING:

        @property
        def _covariance(self) -> Covariance: ...

    @property
    def tvalues(self) -> pd.Series:
        return super().tvalues.rename("z" if self.df_resid is None else "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from Student's t if there is a ``df_resid``, and otherwise from the normal."""
        return pvalue(self.tvalues, self._degrees).rename("pvalue")

    @property
    def df_resid(self) -> float | None:
        return self._covariance.df

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 - alpha confidence intervals, in the columns 0 (lower) and 1 (upper)."""
        reach = critical_value(check_level("alpha", alpha), self._degrees) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    def _degrees(self) -> Any:
        return self.df_resid if self._covariance.degrees is None else self._covariance.degrees

    def _estimates(self) -> pd.DataFrame:
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, interval], axis=1)
        if self._covariance.degrees is not None:
            table.insert(3, "df", self._degrees)
        return table

    def _footnotes(self) -> list[str]:
        covariance = self._covariance
        return [f"errors are {covariance.description}."] * covariance.robust + super()._footnotes()

    def _shared_notes(self) -> list[str]:
        return self._covariance.notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GlobalResult(WaldResult):
    """``_theta`` holds the coefficients of X and then those named in ``_added``."""

    _theta: np.ndarray
    _added: tuple[str, ...] = ()
    _covariance: Covariance

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._theta, self._names, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(self._cov.diagonal()), self._names, name="se")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._cov, self._names, self._names, copy=True)

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predict the expected count, the probability or the quantile.

        Parameters
        ----------
        new_data : DataFrame, optional
            Other rows, with the terms' columns and any exposure. Those that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"loo"`` estimates the coefficients without the row, and without any other row at its place.
            The other kinds differ only in a model with a lag of y.
        """
        return predicted(self.sample, new_data, kind, self._in_sample, self._for_new_data)

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        table = super().coefficient_table(show)
        if self._covariance.degrees is None:
            return table
        degrees = pd.Series(self._degrees, self._names).reindex(table.index, fill_value=self.df_resid)
        return wald_table(table["estimate"], table["se"], degrees.to_numpy())

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("params", "bse", "pvalues")}
        record |= {"standard_errors": self._covariance.description, "impacts": self.impacts()}
        return super().to_record() | record

    @abstractmethod
    def _in_sample(self, kind: str) -> np.ndarray: ...

    @abstractmethod
    def _for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray: ...

    @cached_property
    def _cov(self) -> np.ndarray:
        matrix = self._covariance.matrix
        return matrix(self) if callable(matrix) else matrix

    @property
    def _names(self) -> list[str]:
        """A term of the user's that is called "rho" or "alpha" gives way to the model's own parameter."""
        return [*(f"`{name}`" if name in self._added else name for name in self.sample.names), *self._added]

    def _roles(self) -> dict[str, tuple[int, str]]:
        return super()._roles() | {name: (4 if name == "alpha" else 2, "") for name in self._added}
