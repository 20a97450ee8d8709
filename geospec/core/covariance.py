"""The covariance of estimates: what kind it is, and the Wald tests that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np

from geospec.errors import GeospecError, check_choice, warn
from geospec.numerics.hac import Freedom
from geospec.numerics.rank import independent_rows
from geospec.numerics.sandwich import Meat, uncorrelated
from geospec.numerics.statistic import Statistic, wald

PlainCov = Literal["classical", "robust"]
LeastSquaresCov = Literal[PlainCov, "HC0", "HC1", "HC2", "HC3", "cluster", "hac"]
LikelihoodCov = Literal["expected", "observed", "mcmillen"]
INFORMATION = {
    "expected": "expected information",
    "observed": "observed information",
    "mcmillen": "observed information with the variance held fixed (McMillen)",
}
_CLUSTERS_EACH = 15  # for each restriction, from which a joint test about keeps its size


@dataclass(frozen=True, eq=False)
class Covariance:
    """``matrix`` may be a function of the estimate, which is called when the errors are first wanted.

    ``robust`` errors allow for unequal variances. Tests use Student's t with ``df``, or else the normal.
    Under HAC errors each parameter has its own ``degrees`` of freedom, and ``df`` is the least among the
    slopes. ``meat`` gives the covariance of a sum of scores, with no small-sample factor. The variances of
    the parameters in ``void`` are nothing but rounding.
    """

    matrix: np.ndarray | Callable[[Any], np.ndarray]
    description: str
    robust: bool = False
    df: float | None = None
    warnings: tuple[str, ...] = ()
    degrees: np.ndarray | None = None
    freedom: Freedom | None = None
    meat: Meat = uncorrelated
    clustered: bool = False
    void: tuple[int, ...] = ()

    @property
    def notes(self) -> list[str]:
        """What the reader of a summary or a table must know, beyond the ``description``."""
        if self.degrees is None:
            return []
        return [
            "HAC standard errors run too small. The p-values and intervals make up for that, by a t with few "
            "degrees of freedom, so report them and do not set estimate / se against 1.96."
        ]

    def padded(self, count: int) -> Self:
        """With so many further parameters that have no standard error."""
        matrix = np.pad(np.asarray(self.matrix), (0, count), constant_values=np.nan)
        degrees = None if self.degrees is None else np.pad(self.degrees, (0, count), "median")
        return replace(self, matrix=matrix, degrees=degrees)

    def df_of(self, R: np.ndarray) -> float | None:
        """The degrees of freedom for the rows of R times the parameters, taken together."""
        if self.freedom is None or self.degrees is None:
            return self.df
        used, k = np.flatnonzero(R.any(axis=0)), self.freedom.ols.k
        if len(used) == 1 or not R[:, :k].any():
            return float(self.degrees[used].min())
        return float(min([self.freedom.jointly(R[:, :k]), *self.degrees[used[used >= k]]]))

    def wald(
        self, R: np.ndarray, estimates: np.ndarray, matrix: np.ndarray, null: str, values: Any = 0.0
    ) -> Statistic:
        """Test that R times the estimates equals the values: by F where there is a ``df``, else chi-squared.

        ``matrix`` is this covariance, worked out. Restrictions that follow from the others are left out.
        """
        values, kept = np.broadcast_to(values, len(R)), independent_rows(R)
        if not len(kept) or len(independent_rows(np.column_stack([R, values]))) > len(kept):
            fault = "contradict each other" if len(kept) else "restrict no coefficient"
            raise GeospecError(f"The hypotheses {null} {fault}. Check them.", "bad-hypothesis")
        R, values, used = R[kept], values[kept], np.flatnonzero(R.any(axis=0))
        own, matrix = R[:, used], matrix[np.ix_(used, used)]
        found, variance = own @ estimates[used], own @ matrix @ own.T
        sizes = np.abs(own) @ np.sqrt(matrix.diagonal()) * np.isin(used, self.void, invert=True).all()
        test = wald(found - values, variance, null, self.df_of(R), self.clustered, sizes)
        if self.clustered and np.isnan(test.statistic) and np.isfinite(variance).all():
            note = (
                f"There is no test that {null}: the clustered covariance has too low a rank for it. Test "
                "fewer restrictions at once, or name smaller clusters."
            )
            warn(note, "too-few-clusters-to-test", restrictions=len(R))
        elif self.clustered and len(R) > 1 and test.df_resid < _CLUSTERS_EACH * len(R):
            note = (
                f"With {test.df_resid + 1:,.0f} clusters, a joint test of {len(R)} restrictions rejects too "
                "often. In simulations with 10 to 50 clusters, such tests at 5% rejected 8% to 11% of true "
                "nulls, and 15% to 31% if they compared groups of whole clusters. Test fewer at once."
            )
            warn(note, "few-clusters-to-test", restrictions=len(R))
        if len(R) > 1:
            return test
        return replace(test, estimate=float(found[0]), se=float(np.sqrt(max(variance[0, 0], 0.0))))


def is_robust(cov: str | None) -> bool:
    """Check ``cov=`` of an estimator that has just a classical and a robust form."""
    return check_choice("cov", "classical" if cov is None else cov, get_args(PlainCov)) == "robust"


def information_form(cov: str | None) -> str:
    """Check ``cov=`` of a maximum-likelihood estimator."""
    return check_choice("cov", "expected" if cov is None else cov, [*INFORMATION, "robust"])
