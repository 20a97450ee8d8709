"""The result of a smoother with some constant coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geospec.core.inference import pvalue
from geospec.models.local.correlated import CorrelatedErrors
from geospec.models.local.estimate import SingleWindow
from geospec.models.local.results import SmoothResult
from geospec.models.local.windows import Sizes, read_sizes


class SemiparametricResult(SmoothResult):
    """A smoother with some constant coefficients. In ``params`` and ``bse`` their columns are constant."""

    _has_constants = True

    @property
    def beta(self) -> pd.DataFrame:
        """The constant coefficients, with classical and robust standard errors. Tests follow ``cov=``.

        Clustered and HAC errors are in a further column, ``cluster_se`` or ``hac_se``, which tests follow.
        """
        fit = self.predictor.single
        se, robust = (np.sqrt(np.diag(fit.beta_covariance(kind))) for kind in (False, True))
        columns, own = {"estimate": fit.beta, "se": se, "robust_se": robust}, robust if fit.robust else se
        if (correlated := self.predictor.correlated) is not None:
            own = columns[f"{self._layout.cov}_se"] = correlated.constant_errors
        t = fit.beta / own
        return pd.DataFrame(
            columns | {"t": t, "pvalue": pvalue(t, self._test_df)}, self._layout.constant_names
        )

    def beta_by_window(self, windows: Sizes | None = None) -> pd.DataFrame:
        """Beta and its standard errors at other windows, in the unit of ``window``: a row a window.

        By default they are eight across the range, and the one in use. NaN where beta is not identified.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
        >>> fit.beta_by_window([0.1, 0.5]).columns.tolist()
        ['ROOMS', 'ROOMS_se', 'df1']
        """
        layout, fit = self._layout, self.predictor.single
        problem, rule = fit.problem, layout.rule
        if windows is None:
            sizes = replace(problem, rule=replace(rule, sizes=None) if rule.fixed else rule).candidates()
            spaced = np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], 8)).clip(0, len(sizes) - 1)
            sizes = np.union1d(sizes if len(sizes) <= 8 else sizes[spaced], [fit.size])
        else:
            sizes = np.array(read_sizes(rule.unit, windows, layout.domain))
        columns = [name + suffix for name in layout.constant_names for suffix in ("", "_se")]
        table = pd.DataFrame(np.nan, pd.Index(sizes, name="window"), [*columns, "df1"])
        for row, size in enumerate(sizes):
            other = SingleWindow(problem, fit.y, size, robust=fit.robust)
            if not other.absorbed():
                se = np.sqrt(np.diag(other.beta_covariance(fit.robust)))
                if layout.correlation is not None:
                    se = CorrelatedErrors(layout.correlation, other).constant_errors
                table.iloc[row] = np.r_[np.c_[other.beta, se].ravel(), other.estimates.df1]
        return table

    @property
    def _notes(self) -> list[str]:
        correlated = self.predictor.correlated
        if correlated is None or np.isfinite(correlated.constant_errors).all():
            return super()._notes
        lacking = "A term that takes up a whole cluster's error, as its dummy does, has no standard error."
        return [*super()._notes, lacking]

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"beta": self.beta}

    def _tables(self) -> dict[str, pd.DataFrame]:
        kind = self._layout.correlation.label if self._layout.correlation else self._layout.cov
        caption = f"Constant coefficients ({kind} tests)"
        return ({caption: self.beta} if self._layout.constant else {}) | super()._tables()
