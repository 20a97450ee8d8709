"""How a fitted smoother presents itself: its summary, record and figures."""

from typing import Any

import numpy as np
import pandas as pd

from geospec.display.tables import Summary, summarize
from geospec.models.local import messages
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.result_tests import SmoothTests
from geospec.models.local.windows import CRITERIA


class SmoothSummary(SmoothTests):
    """What a :class:`SmoothResult` prints, saves and draws."""

    def to_record(self) -> dict[str, object]:
        names = ("window", "gcv", "cv", "aicc", "df1", "df2", "curve", "interpolation_error")
        record: dict[str, object] = {
            "window_unit": self._layout.rule.unit,
            "kernel": self._layout.kernel,
            "notes": self._notes,
        }
        record |= {"bandwidth_unit": self._layout.domain.unit} if record["window_unit"] == "bandwidth" else {}
        record["checks"] = self._doubts.checks
        record["cov"] = "robust" if self._layout.robust else "classical"
        return super().to_record() | {name: getattr(self, name) for name in names} | record

    def summary(self) -> Summary:
        layout, void = self._layout, self._doubts.void
        rules = layout.term_rules if isinstance(self._estimator, WindowPerTerm) else [layout.rule]
        searches = sorted({CRITERIA[rule.criterion] for rule in rules if not rule.fixed})
        searches += [CRITERIA["block"]] * (self._single.overruled is not None)
        facts = {
            **self._sample_facts(),
            **self.model.outcome.facts(),
            "Smoothed over": str(layout.domain),
            "Kernel": layout.kernel
            + (f", local polynomial of degree {layout.degree}" if layout.degree else ""),
            "Window": self._window_text + (f", chosen by {' and '.join(searches)}" if searches else ""),
            **self._fit_facts(),
        }
        key = (
            "'significant' is the share of rows that differ from zero at 5%, corrected for multiple testing."
        )
        return summarize(
            self.model.title, facts, self._tables(), ([] if void else [key]) + self._notes, self.warnings
        )

    def _fit_facts(self) -> dict[str, object]:
        layout, void = self._layout, self._doubts.void
        facts: dict[str, object] = {
            "Standard errors": "robust to unequal variances" if layout.robust else "classical",
            "Degrees of freedom": f"df1 {self.df1:,.2f}, df2 {self.df2:,.2f}",
            "Sigma²": self.sigma2,
            "GCV": self.gcv,
            "Leave-one-out MSE": self.cv,
            "AICc": self.aicc,
            "Pseudo-R²": self.pseudo_r2(),
        }
        if void:
            facts["F against OLS"] = "not shown, because it does not hold here (see the warnings)"
        elif np.isfinite((test := self._f_test).statistic):
            degrees = f"{test.df:,.1f} and {test.df_resid:,.1f} df"
            p = "< 0.0001" if test.pvalue < 1e-4 else f"= {test.pvalue:.4f}"
            basis = "by a wild bootstrap" if layout.robust else "taking the window as given"
            facts["F against OLS"] = f"{test.statistic:.2f} on {degrees}, p {p} ({basis})"
        return facts

    def plot_curve(self, *, ax: Any = None) -> Any:
        """Draw the criteria against the window, and mark the one chosen. Returns the Axes."""
        from geospec.models.local import plots

        return plots.criterion_curve(
            self._layout, self.curve, self.window, f"Window: {self._window_text}", ax
        )

    def plot_fit(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """For a smoother over one variable: the fit or a coefficient, with its band. Returns the Axes."""
        from geospec.models.local import plots

        return plots.one_variable(
            self, self._layout, self._single, term, alpha, f"Window: {self._window_text}", ax
        )

    def _muted(self, column: str) -> np.ndarray | None:
        return None if self._doubts.void else super()._muted(column)

    def _caution(self, column: str) -> str | None:
        terms = {f"{key}_{name}": name for key in ("b", "se", "t") for name in self._layout.names}
        terms |= {f"effect of {name}": name for name in self.sample.variables}
        return messages.caption(self._doubts, terms[column]) if column in terms else None

    @property
    def _local_terms(self) -> list[str]:
        return self._layout.names[: self._estimator.problem.regression.k]

    def _key_facts(self) -> dict[str, object]:
        return {"Window": self._window_text}

    def _measures(self) -> dict[str, object]:
        return {"Effective parameters": self.df1}

    def _figures(self) -> dict[str, Any]:
        given = "The window was given, so there is no curve to choose it from."
        return {"Choice of window": self.plot_curve() if self.curve["window"].nunique() > 1 else given}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Local coefficients": self._spread().drop(columns=["significant"] * self._doubts.void)}

    def _spread(self) -> pd.DataFrame:
        """The spread of each local coefficient over the rows."""
        local = self.params[self._local_terms]
        table = local.describe().T[["mean", "std", "min", "50%", "max"]].rename(columns={"50%": "median"})
        table["significant"] = np.nan if self._doubts.void else self.significant().mean()
        if local.isna().any(axis=None):
            table["not identified"] = local.isna().sum()
        if isinstance(self._estimator, WindowPerTerm):
            table.insert(0, self._layout.rule.unit, self.window)
            table.insert(1, "df1", self._estimates.tests)
        return table

    def _columns(self) -> pd.DataFrame:
        more = {local.name: local.to_numpy() for local in (self.local_r2, self.condition_numbers)}
        return super()._columns().assign(**more)
