"""Clustered and HAC errors of a smoother's averages and constant coefficients, which sum over all rows.

A smoother takes up part of the errors that rows share, so the sandwich of its residuals is too small.
The shortfall is found by smoothing simulated errors with random effects, and is put back. Imbens and Kolesár
(2016) use such a working model for the degrees of freedom of a linear regression.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from geospec.models.local.correlation import Correlation, Source
from geospec.models.local.estimate import Estimator, Targets
from geospec.numerics.groups import members
from geospec.numerics.sandwich import semidefinite_sandwich

_PROBES = 50  # for each source of error
_NOTHING = 1e-8  # as a share of a sum of squares


@dataclass(frozen=True, eq=False)
class CorrelatedErrors:
    """The sources of error are the rows themselves, and then those of the ``correlation``."""

    correlation: Correlation
    estimator: Estimator

    @cached_property
    def _sums(self) -> list[sparse.csr_array]:
        """For each source, the matrix that sums rows within its groups."""
        shared = [sparse.hstack(list(map(members, source))).T for source in self.correlation.sources]
        return [sparse.eye_array(self.estimator.problem.n, format="csr"), *shared]

    def _draw(self, source: Source, rng: np.random.Generator) -> np.ndarray:
        """A group takes its first row's draw, so that neither labels nor the order of the rows matter."""
        places = self.estimator.problem.regression.places
        firsts = [
            places.order[np.unique(codes[places.order], return_index=True)[1]][codes] for codes in source
        ]
        return sum(places.signs(_PROBES, rng)[first] for first in firsts) * self.estimator.problem.roots

    @cached_property
    def _working_model(self) -> tuple[np.ndarray, np.ndarray]:
        """The sources' variances, by the method of moments, and the residuals of errors that have them.

        A source that the fit takes up whole, as it does with a dummy for each cluster, has a variance of NaN.
        """
        rng = np.random.default_rng(0)
        probes = [self.estimator.problem.regression.places.signs(_PROBES, rng)]
        probes += [self._draw(source, rng) for source in self.correlation.sources]
        left = np.split(self.estimator.residuals(np.hstack(probes)), len(probes), axis=1)
        moments = [[np.square(sums @ one).sum() / _PROBES for one in left] for sums in self._sums]
        seen = [np.square(sums @ self.estimator.even_resid).sum() for sums in self._sums]
        shown = np.square(left).sum(axis=(1, 2)) > _NOTHING * np.square(probes).sum(axis=(1, 2))
        # Two sources may be alike, which the nnls of SciPy 1.14 cannot solve.
        unit = max(seen) or 1.0
        solved = optimize.lsq_linear(np.array(moments) * shown, np.divide(seen, unit), (0, np.inf), "bvls")
        variances = unit * solved.x.clip(0)
        return np.where(shown, variances, np.nan), np.tensordot(np.sqrt(variances), left, 1)

    def _variance(self, weights: np.ndarray) -> float:
        """The sandwich, times the working model's true variance over its mean sandwich."""
        (variances, left), roots = self._working_model, self.estimator.problem.roots[:, 0]
        parts = [weights @ weights, *(np.square(sums @ (weights * roots)).sum() for sums in self._sums[1:])]
        squares = self.correlation.squares(weights[:, None] * np.c_[self.estimator.even_resid, left])
        if (np.isnan(variances) & (np.array(parts) > _NOTHING * parts[0])).any():
            return np.nan
        expected = squares[1:].mean()
        return float(squares[0] * np.nansum(variances * parts) / expected) if expected > 0 else 0.0

    def covariance(self, contrasts: np.ndarray, targets: Targets = None) -> np.ndarray:
        """As ``Estimator.contrast_covariance``."""
        weights = self.estimator.influence(contrasts, targets)
        if np.isnan(self.estimator.estimates.sigma2) or not np.isfinite(weights).all():
            return np.full((len(weights),) * 2, np.nan)
        scores = (weights * self.estimator.even_resid).T
        matrix = semidefinite_sandwich(scores, np.eye(len(weights)), self.correlation.meat, stand_in=1.0)[0]
        scale = np.sqrt(np.array([self._variance(one) for one in weights]) / (matrix.diagonal() + 1e-300))
        return matrix * scale * scale[:, None]

    @cached_property
    def constant_errors(self) -> np.ndarray:
        """The standard errors of the constant coefficients."""
        problem = self.estimator.problem
        k, q = problem.regression.k, problem.C.shape[1]
        return np.sqrt(self.covariance(np.eye(k + q)[None, k:]).diagonal()) if q else np.zeros(0)
