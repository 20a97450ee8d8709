"""The result of a smoother with some constant coefficients."""

import numpy as np
import pandas as pd

from geospec.core.inference import pvalue
from geospec.models.local import effects
from geospec.models.local.results import SmoothResult
from geospec.models.local.windows import Sizes


class SemiparametricResult(SmoothResult):
    """A smoother with some constant coefficients. In ``params`` and ``bse`` their columns are constant."""

    @property
    def beta(self) -> pd.DataFrame:
        """The constant coefficients, with classical and robust standard errors. Tests follow ``cov=``."""
        fit = self._single
        se, robust = (np.sqrt(np.diag(fit.beta_covariance(kind))) for kind in (False, True))
        t = fit.beta / (robust if fit.robust else se)
        columns = {"estimate": fit.beta, "se": se, "robust_se": robust, "t": t}
        return pd.DataFrame(
            {**columns, "pvalue": pvalue(t, self.df_resid)},
            index=self._layout.constant_names,
        )

    def beta_by_window(self, windows: Sizes | None = None) -> pd.DataFrame:
        """Beta and its standard errors at other windows, in the unit of ``window``: a row a window.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.semiparametric("log(VALUE) ~ ROOMS", gs.datasets.boston(), window=0.2)
        >>> fit.beta_by_window([0.1, 0.5]).columns.tolist()
        ['ROOMS', 'ROOMS_se', 'df1']
        """
        return effects.beta_by_window(self._layout, self._single, windows)

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"beta": self.beta}

    def _tables(self) -> dict[str, pd.DataFrame]:
        caption = f"Constant coefficients ({'robust' if self._layout.robust else 'classical'} tests)"
        return ({caption: self.beta} if self._layout.constant else {}) | super()._tables()
