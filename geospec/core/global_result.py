"""A result with one set of coefficients for the whole map, and their covariance."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geospec.core.covariance import Covariance
from geospec.core.description import DISPERSION, LAG, LAMBDA, RHO, TERM, Description, Role
from geospec.core.design import Design
from geospec.core.inference import critical_value, pvalue, wald_table
from geospec.core.result import Result
from geospec.errors import check_level, joined
from geospec.inputs.changes import Change
from geospec.numerics.statistic import Statistic


class GlobalResult(Result):
    """A family gives ``_theta``: the coefficients of its ``_design``, and then those named in ``_added``."""

    if TYPE_CHECKING:

        @property
        def _theta(self) -> np.ndarray: ...

        @property
        def _design(self) -> Design: ...

        @property
        def _added(self) -> tuple[str, ...]: ...

        @property
        def _cov(self) -> np.ndarray: ...

        @property
        def _covariance(self) -> Covariance: ...

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._theta, self._names, name="estimate", copy=True).iloc[self._shown]

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(self._cov.diagonal()), self._names, name="se").iloc[self._shown]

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

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._cov, self._names, self._names, copy=True).iloc[self._shown, self._shown]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The 1 - alpha confidence intervals, in the columns 0 (lower) and 1 (upper)."""
        reach = critical_value(check_level("alpha", alpha), self._degrees) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def to_record(self) -> dict[str, object]:
        record = {name: getattr(self, name) for name in ("params", "bse", "pvalues")}
        record |= {"standard_errors": self._covariance.description, "impacts": self.impacts()}
        named = {
            option: self.model.option(option) for option in ("regimes", "absorb", "endog", "instruments")
        }
        return (
            super().to_record()
            | record
            | {option: value for option, value in named.items() if value is not None}
        )

    @property
    def description(self) -> Description:
        base, design, covariance = super().description, self._design, self._covariance
        terms = {column: term for term, own in self.sample.terms.items() for column in own}
        roles = [Role(LAG if one.order else TERM, terms[one.column]) for one in design.entries]
        roles += [Role(LAG)] * (len(design.names) - len(roles))
        roles += [Role({"rho": RHO, "alpha": DISPERSION}.get(name, LAMBDA)) for name in self._added]
        facts, errors = (
            self._design_facts(),
            [f"errors are {covariance.description}."] if covariance.robust else [],
        )
        return replace(
            base,
            roles=dict(zip(self._names, roles, strict=True)),
            spills_over="rho" in self._added or bool(design.lags),
            key_facts={"Rho": float(self._theta[len(design.names)])} if "rho" in self._added else {},
            shared_notes=covariance.notes,
            footnotes=[
                *(f"{what.lower()}: {which}." for what, which in facts.items()),
                *errors,
                *base.footnotes,
            ],
        )

    def _design_facts(self) -> dict[str, str]:
        design, facts = self._design, {}
        if (regimes := design.regimes) is not None:
            sizes = zip(regimes.levels, regimes.sizes, strict=True)
            facts["Regimes"] = f"{regimes.name}: {', '.join(f'{one} ({size:,} rows)' for one, size in sizes)}"
        if design.absorbed is not None:
            facts["Fixed effects"] = design.absorbed.in_words
        if gone := {*design.absorbed_columns(self.sample)}:
            terms = [
                [term] if gone >= {*own} else [self.sample.names[j] for j in own if j in gone]
                for term, own in self.sample.terms.items()
            ]
            facts["Absorbed terms"] = joined(name for own in terms for name in own)
        return facts

    @property
    def _shown(self) -> np.ndarray:
        """The positions in ``_theta`` that ``params`` shows."""
        return np.arange(len(self._theta))

    @property
    def _names(self) -> list[str]:
        """A term of the user's that is called "rho" or "W_x" gives way to the model's own parameter."""
        design = self._design
        plain = {at for at, entry in enumerate(design.entries) if not entry.order}
        taken = {name for at, name in enumerate(design.names) if at not in plain} | {*self._added}
        own = [f"`{name}`" if at in plain and name in taken else name for at, name in enumerate(design.names)]
        return [*own, *self._added]

    @property
    def _degrees(self) -> Any:
        return self.df_resid if self._covariance.degrees is None else self._covariance.degrees

    def _degrees_of(self, change: Change) -> float | None:
        """Where each parameter has its own, the effect of one column has the least among its parameters."""
        if (degrees := self._covariance.degrees) is None or not len(change.columns):
            return self.df_resid
        columns = [entry.column for entry in self._design.entries]
        gradient = np.zeros(len(self._theta))
        gradient[: len(columns)] = (change.weights @ change.step)[columns]
        if "rho" in self._added:
            gradient[len(self._design.names)] = 1
        if len(change.columns) == 1 or not gradient.any():
            return float(degrees[gradient != 0].min()) if gradient.any() else self.df_resid
        return self._covariance.df_of(gradient[None])

    def _coefficient_table(self) -> pd.DataFrame:
        return wald_table(self.params, self.bse, self._degrees)

    def _estimates(self) -> pd.DataFrame:
        """The first table of a summary."""
        interval = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, interval], axis=1)
        if self._covariance.degrees is not None:
            table.insert(3, "df", self._degrees)
        return table

    def _wald(self, R: np.ndarray, r: np.ndarray, null: str) -> Statistic:
        every = np.zeros((len(R), len(self._theta)))
        every[:, self._shown] = R
        unknown = np.isin(np.arange(len(self._theta)), self._shown[self.bse.isna()])
        return self._covariance.wald(every, self._theta, np.where(unknown, np.nan, self._cov), null, r)
