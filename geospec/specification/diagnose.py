"""Every test of a linear regression for spatial dependence and for its other assumptions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geospec import progress
from geospec.core.design import build_design
from geospec.core.family import Gaussian
from geospec.core.options import Effects, panel_keys
from geospec.errors import GeospecError, check_count, check_flag, listing, warn
from geospec.inputs.sample import Missing, Sample, build_sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.api.linear import SAR, SEM
from geospec.models.linear import diagnostics
from geospec.models.linear.diagnostics import Tests
from geospec.models.linear.islands import kept_island_test_warnings
from geospec.numerics.dependence import Dependence, Scores
from geospec.numerics.statistic import Statistic, as_frame
from geospec.specification.panel import diagnose_panel

LARGE = 20_000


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


def diagnose_sample(
    sample: Sample,
    *,
    draws: int | None = None,
    seed: int = 0,
    ml: bool = True,
    effects: Effects | None = None,
) -> tuple[Tests, tuple[str, ...]]:
    """The tests by name, and every warning about them and the data."""
    if sample.panel is not None:
        if draws:
            raise GeospecError(f"draws={draws!r} does not apply with panel=, whose rows are not resampled.")
        return diagnose_panel(sample, effects, check_flag("ml", ml))
    default = 999 if sample.n <= LARGE else 199
    draws = check_count("draws", default if draws is None else draws, 0, 1_000_000)
    seed = check_count("seed", seed, 0)
    ml = check_flag("ml", ml)
    scores = Dependence(sample.X, sample.weights.sparse).on(sample.y)
    if np.isnan(scores.rss):
        raise GeospecError(
            f"The terms fit {sample.y_name!r} exactly, which leaves no residuals to test. "
            "Remove the term that it is computed from."
        )
    tests = _autocorrelation(scores, draws, seed) | diagnostics.score_tests(sample, build_design(sample))
    warnings = [*sample.warnings, *map(warn, Gaussian().cautions(sample)), *kept_island_test_warnings(sample)]
    if ml:
        tests |= _after_fitting(sample, warnings)
    tests |= diagnostics.assumption_tests(scores.resid, scores.design.ols)
    if undefined := [name for name, test in tests.items() if np.isnan(test.statistic)]:
        message = f"Not defined for these terms and weights, and so left empty: {listing(undefined, 30)}."
        warnings.append(warn(f"{message} Most need a term that varies between neighbours, and spare rows."))
    return tests, tuple(dict.fromkeys(warnings))


def with_nulls(tests: Tests) -> pd.DataFrame:
    """The table of tests, with each one's null hypothesis in words."""
    return as_frame(tests).assign(null=[test.null for test in tests.values()])


def _autocorrelation(scores: Scores, draws: int, seed: int) -> Tests:
    def itself(test: Statistic) -> Statistic:
        return replace(test, statistic=test.estimate)

    tests = {"moran": scores.moran, "moran_i": itself(scores.moran)}
    if draws:
        rng = np.random.default_rng(seed)
        for name, with_replacement in (("moran_permutation", False), ("moran_bootstrap", True)):
            tests[name] = scores.design.moran.resample(scores.resid, draws, rng, with_replacement)
    return tests | {"geary": scores.geary, "geary_c": itself(scores.geary)}


def _after_fitting(sample: Sample, warnings: list[str]) -> Tests:
    tests: Tests = {}
    try:
        with progress.step("Fitting the lag, error and Durbin models", 3) as advance:
            for model in (SAR(), SEM()):
                fit = model.estimate(model.equation(sample))
                tests |= diagnostics.wald_tests(fit) | diagnostics.likelihood_tests(fit)
                warnings += fit.warnings
                advance(1)
            tests["lr_common_factor"] = diagnostics.common_factor(sample, fit.llf)
    except GeospecError as error:
        warnings.append(warn(f"Some tests are left out, as their model cannot be fitted. {error}"))
    return tests
