"""The tests that a fitted smoother offers. ``inference`` computes them."""

from functools import cached_property

import numpy as np
import pandas as pd

from geospec.core.inference import critical_value
from geospec.errors import check_count, check_level, warn
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.local import inference, messages
from geospec.models.local.result_values import SmoothValues
from geospec.models.local.validity import Doubts
from geospec.numerics.statistic import Statistic, as_frame


class SmoothTests(SmoothValues):
    """The tests of a :class:`SmoothResult`."""

    def critical_t(self, alpha: float = 0.05) -> pd.Series:
        """The t that keeps the chance of any false finding on one coefficient's map near ``alpha``.

        The level is divided by the effective number of estimates (da Silva and Fotheringham 2016).
        That rule is lenient, and robust errors rest on one window's rows, so theirs is stricter: three
        tests for each further estimate, and as many degrees of freedom as there are rows to an estimate.
        """
        alpha, tests = check_level("alpha", alpha), np.maximum(self._estimates.tests, 1)
        if self._layout.robust:
            df = np.minimum(self.nobs / tests, self.df_resid)
            values = [
                critical_value(alpha / (3 * count - 2), own) for count, own in zip(tests, df, strict=True)
            ]
            return pd.Series(values, self._layout.names, name="critical_t")
        return pd.Series(critical_value(alpha / tests, self.df_resid), self._layout.names, name="critical_t")

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each local coefficient differs from zero, corrected for multiple testing."""
        self._repeat(self._doubts)
        return self.tvalues.abs() > self.critical_t(alpha)

    def f_test(self) -> Statistic:
        """The approximate F test against OLS.

        The classical test takes the window as given. With ``cov="robust"`` it is a wild bootstrap, which
        also allows for the search up to 3,000 rows, and tests the single window of a multiscale fit.
        """
        self._repeat(self._doubts)
        return self._f_test

    @staticmethod
    def _repeat(doubts: Doubts) -> None:
        for message in messages.void_tests(doubts):
            warn(message)

    @cached_property
    def _f_test(self) -> Statistic:
        problem = self._estimator.problem
        slopes = self._layout.domain.source == "design" and self._layout.degree > 0
        variables = problem.regression.places.coordinates[:, : None if slopes else 0] * problem.roots
        X = np.c_[problem.regression.X, problem.C, variables]
        return (
            inference.robust_f(self._single, X)
            if self._layout.robust
            else inference.f_against_ols(self._estimator, X)
        )

    def variation_test(self, *, draws: int = 199, seed: int = 0) -> pd.DataFrame:
        """Test, for each local coefficient, that it is the same everywhere.

        A bootstrap that chooses the window again in each draw. For a multiscale fit, it tests the
        single-window model that the search started from.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.cpar("log(VALUE) ~ ROOMS", gs.datasets.boston())
        >>> fit.variation_test(draws=19).index.tolist()
        ['Intercept', 'ROOMS']
        """
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        self._repeat(self._doubts._replace(unequal=False, misfit=""))
        names, rng = self._layout.regressor_names, np.random.default_rng(seed)
        rows = [inference.variation_test(self._single, j, draws, rng) for j in range(len(names))]
        return pd.DataFrame(rows, index=names, columns=["statistic", "pvalue"])

    def moran(self, w: WeightsLike = None, *, draws: int = 199, seed: int = 0) -> Statistic:
        """Test the residuals for spatial correlation. ``estimate`` is Moran's I, and ``statistic`` its z."""
        draws, seed = check_count("draws", draws, 19, 100_000), check_count("seed", seed, 0)
        weights = (self.sample if w is None else self.sample.with_weights(w)).weights
        rng = np.random.default_rng(seed)
        return inference.residual_moran(self._estimator, self._even_resid, weights.sparse, draws, rng)

    @property
    def _even_resid(self) -> np.ndarray:
        """Residuals that have one variance if the model holds."""
        return self._estimator.y - self._estimates.fitted

    def tests(self) -> pd.DataFrame:
        return as_frame({"f_ols": self.f_test()})
