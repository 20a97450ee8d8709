"""Quantile regression, from a formula and a frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import pandas as pd

from geospec.core.family import Quantile
from geospec.core.hac import Cutoff
from geospec.core.options import Columns, Effects
from geospec.core.outcome import WithQuantile
from geospec.inputs.sample import Missing, Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import OLS
from geospec.models.quantile.model import QuantileCov, fit_at_quantile
from geospec.models.quantile.results import QuantileResult


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantReg(WithQuantile, OLS):
    title = "Quantile regression"
    families = ("quantile",)
    quantile: float = 0.5
    cov: QuantileCov | None = None  # type: ignore[assignment]

    def fit(self, sample: Sample) -> QuantileResult:  # type: ignore[override]
        return fit_at_quantile(self, self.whole_equation(sample), cast(Quantile, self.outcome).quantile)


def quantreg(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    quantile: float = 0.5,
    cov: QuantileCov | None = None,
    cluster: Columns = None,
    case_weights: str | None = None,
    regimes: str | None = None,
    absorb: Columns = None,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    endog: Columns = None,
    instruments: Columns = None,
    cutoff: Cutoff = None,
    time_cutoff: int | None = None,
    kernel: str | None = None,
    missing: Missing = "drop",
) -> QuantileResult:
    """Fit a quantile of y as a linear function of X, with no spatial terms.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves too.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours for ``tests()``, such as ``"knn:6"``. The fit does not use them.
    quantile : float, default 0.5
        Between 0 and 1. The default is the median.
    cov : {"robust", "kernel", "cluster", "hac"}, optional
        The standard errors, which always allow for unequal spread. ``"robust"``, the default, measures the
        density between two nearby quantiles, as ``se="nid"`` does in R, and ``"kernel"`` is its ``"ker"``.
        Tests and intervals allow for the noise in that density, by fewer degrees of freedom than R's.
    cluster : str or list of str, optional
        The column that names the clusters of the standard errors, or two for two-way clusters.
    case_weights : str, optional
        The column by which each row's check loss counts, as with R's ``weights``. With populations, the fit
        is the quantile among people and not among places.
    regimes : str, optional
        A column of groups that each get their own coefficients. ``tests()`` has the Chow tests.
    absorb : str or list of str, optional
        Columns of groups that each get a fixed effect, however many. ``"tract:year"`` crosses two.
    panel : (str, str), optional
        The columns of the place and the period in a long table. ``w`` then links the places within a period,
        and ``cov="robust"`` clusters by place.
    effects : {"unit", "time", "both", "none"}, optional
        A panel's fixed effects, by default one for each place.
    endog : str, optional
        A variable or term of one column that is correlated with the error.
    instruments : str or list of str, optional
        Outside terms, such as ``"q"``, ``"C(SOIL)"`` or ``"q:x"``: at least a column for each endogenous one.
    cutoff : str or float, optional
        With ``cov="hac"``, how far correlation reaches on the ground, such as ``"50km"``. By default the
        distance within which a place has 2 n^(2/3) others on average, which the summary shows.
    time_cutoff : int, optional
        With ``cov="hac"`` on a panel, over how many periods correlation reaches. By default over all.
    kernel : str, optional
        How the weight of a pair falls towards the cutoff: ``"bartlett"`` (default), ``"parzen"``,
        ``"epanechnikov"``, ``"bisquare"`` or ``"uniform"``.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    QuantileResult
        With ``params``, ``bse``, ``predict()``, ``plot()``, ``across_quantiles()`` and ``plot_quantiles()``.

    References
    ----------
    Koenker, R. (2005). *Quantile Regression*. Cambridge University Press.

    Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise. *Statistical Science*
    12, 279-300.

    Examples
    --------
    >>> import geospec as gs
    >>> fit = gs.quantreg("CRIME ~ INC + HOVAL", gs.datasets.columbus(), quantile=0.75)
    >>> print(round(float((fit.resid < 1e-6).mean()), 1))
    0.8
    """
    return cast(QuantileResult, QuantReg.fit_call(locals()))
