"""Every test of a linear regression for spatial dependence and for its other assumptions."""

from collections.abc import Sequence

import pandas as pd

from geospec.core.options import Effects, panel_keys
from geospec.inputs.sample import Missing, build_sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.diagnosis import diagnose_sample
from geospec.numerics.statistic import as_frame


def diagnose(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    ml: bool = True,
    panel: Sequence[str] | None = None,
    effects: Effects | None = None,
    missing: Missing = "drop",
) -> pd.DataFrame:
    """Test a linear regression for spatial dependence, unequal variances and non-normal errors.

    Parameters
    ----------
    formula : str
        The response and the terms, such as ``"log(y) ~ x + C(district) + distance_to(-87.6, 41.9)"``.
    data : GeoDataFrame
        A row for each place. A plain DataFrame serves if ``w`` is an object or a file.
    w : str, Weights, libpysal weights or matrix, optional
        The neighbours: a rule such as ``"queen"``, ``"knn:6"`` or ``"distance:2km"``, a weights file, or
        weights of your own. By default queen contiguity for polygons, and nearest neighbours for points.
    draws : int, optional
        Permutations, and bootstrap samples, for Moran's I. The default is 999, or 199 above 20,000
        rows. 0 leaves those two tests out.
    seed : int, default 0
        Seeds the draws.
    ml : bool, default True
        Whether to include the tests that need maximum likelihood fits of the lag, error and Durbin models.
    panel : (str, str), optional
        The columns of the place and the period in a long table. The tests are then those of a panel: the LM
        tests, also clustered by place, and those of the effects and of correlation over time.
    effects : {"unit", "time", "both", "random", "none"}, optional
        The effects that a panel is tested with, by default a fixed one for each place.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that have a missing or infinite value.

    Returns
    -------
    pandas.DataFrame
        A row for each test, with columns ``statistic``, ``df`` and ``pvalue``. In the rows ``moran`` and
        ``geary`` the statistic is z; I and C themselves stand in ``moran_i`` and ``geary_c``. A test that
        is not defined for the model is NaN, with a warning. ``.attrs["warnings"]`` keeps the warnings.

    References
    ----------
    Anselin, L., Bera, A., Florax, R. and Yoon, M. (1996). Simple diagnostic tests for spatial dependence.
    *Regional Science and Urban Economics* 26, 77-104.

    Examples
    --------
    >>> import geospec as gs
    >>> tests = gs.diagnose("CRIME ~ INC + HOVAL", gs.datasets.columbus())
    >>> tests.loc[["moran", "lm_error", "lm_lag"]].round(3)
              statistic   df  pvalue
    test
    moran         2.839  NaN   0.005
    lm_error      5.206  1.0   0.023
    lm_lag        8.898  1.0   0.003
    """
    sample = build_sample(formula, data, w=w, missing=missing, panel=panel_keys(panel, effects))
    tests, warnings = diagnose_sample(sample, draws=draws, seed=seed, ml=ml, effects=effects)
    frame = as_frame(tests)
    frame.attrs["warnings"] = warnings
    return frame


def with_nulls(tests: pd.DataFrame) -> pd.DataFrame:
    """A table of tests, with each one's null hypothesis in words."""
    return tests.assign(null=tests.index.map(tests.attrs["nulls"]))
