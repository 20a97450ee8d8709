"""The covariance of estimates: what kind it is, and the estimators of it for least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse, special

from geospec.errors import GeospecError, check_choice, counted, listing, warn
from geospec.inputs.sample import Sample
from geospec.numerics.hac import Pairs
from geospec.numerics.least_squares import LeastSquares, inner
from geospec.numerics.statistic import Statistic, wald

PlainCov = Literal["classical", "robust"]
LeastSquaresCov = Literal[PlainCov, "HC0", "HC1", "HC2", "HC3", "cluster", "hac"]
LikelihoodCov = Literal["expected", "observed", "mcmillen"]
INFORMATION = {
    "expected": "expected information",
    "observed": "observed information",
    "mcmillen": "observed information with the variance held fixed (McMillen)",
}
FEW_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class Covariance:
    """``matrix`` may be a function of the estimate, which is called when the errors are first wanted.

    ``robust`` errors allow for unequal variances. Tests use Student's t with ``df``, or else the normal.
    Where each parameter has its own ``degrees`` of freedom, ``df`` is the least among the slopes. Errors may
    be correlated within ``groups``, or between the ``pairs`` of nearby places.
    """

    matrix: np.ndarray | Callable[[Any], np.ndarray]
    description: str
    robust: bool = False
    df: float | None = None
    warnings: tuple[str, ...] = ()
    degrees: np.ndarray | None = None
    groups: np.ndarray | None = None
    pairs: Pairs | None = None

    @property
    def notes(self) -> list[str]:
        """What the reader of a summary or a table must know, beyond the ``description``."""
        if self.degrees is None:
            return []
        return [
            "HAC standard errors run too small. The p-values and intervals make up for that, by a t with few "
            "degrees of freedom, so report them and do not set estimate / se against 1.96."
        ]

    def of_sum(self, scores: np.ndarray) -> np.ndarray:
        """The robust covariance of the sum of these rows, with no small-sample factor."""
        if self.pairs is not None:
            return self.pairs.sum(scores)
        if self.groups is not None:
            scores = sparse.csr_array((np.ones(len(scores)), (self.groups, np.arange(len(scores))))) @ scores
        return scores.T @ scores

    def wald(self, estimates: np.ndarray, cov: np.ndarray, positions: Sequence[int], null: str) -> Statistic:
        """Test functions of the parameters in ``positions``. With ``degrees`` the p-value is an F's."""
        test = wald(estimates, cov, null)
        if self.degrees is None:
            return test
        df = self.degrees[list(positions)].min()
        return replace(test, pvalue=special.fdtrc(test.df, df, test.statistic / test.df), df_resid=df)


def is_robust(cov: str | None) -> bool:
    """Check ``cov=`` of an estimator that has just a classical and a robust form."""
    _refuse_hac(cov)
    return check_choice("cov", "classical" if cov is None else cov, get_args(PlainCov)) == "robust"


def information_form(cov: str | None) -> str:
    """Check ``cov=`` of a maximum-likelihood estimator."""
    _refuse_hac(cov)
    return check_choice("cov", "expected" if cov is None else cov, [*INFORMATION, "robust"])


def _refuse_hac(cov: str | None) -> None:
    if cov == "hac":
        raise GeospecError(
            "cov='hac' does not apply to this estimator. It belongs to ols, slx and glm, and to sar and "
            "sdm with method='gmm'. Here cov='robust' allows for unequal variances."
        )


def least_squares_covariance(
    ols: LeastSquares, resid: np.ndarray, sample: Sample, cov: str | None, cluster: str | None = None
) -> Covariance:
    """Classical, heteroskedasticity-robust or clustered."""
    cov, df = check_covariance(cov, cluster), ols.df_resid
    if cluster is not None:
        groups = cluster_codes(sample, cluster)
        count = int(groups.max()) + 1
        matrix = count / (count - 1) * (ols.n - 1) / df * ols.sandwich(resid, groups)
        description = f"clustered by {cluster} ({count:,} clusters)"
        warnings = cluster_warnings(ols, groups, cluster)
        return Covariance(matrix, description, True, count - 1, warnings, groups=groups)
    _refuse_hac(cov)
    if cov == "classical":
        return Covariance(resid @ resid / df * ols.inverse, cov, df=df)
    matrix = ols.sandwich(resid * inflation(ols, cov))
    return Covariance(matrix, f"heteroskedasticity-robust ({cov})", True, df, leverage_warnings(ols, sample))


def check_covariance(
    cov: str | None,
    cluster: str | None,
    choices: tuple[str, ...] = get_args(LeastSquaresCov),
    robust: str = "HC1",
    default: str = "classical",
) -> str:
    """Check ``cov=`` beside ``cluster=``. ``robust`` is the form that the word stands for."""
    default = default if cluster is None else "cluster"
    cov = check_choice("cov", default if cov is None else cov, choices)
    if cov == "cluster" and cluster is None:
        raise GeospecError("cov='cluster' needs the column that names the clusters: give cluster=.")
    if cluster is not None and cov not in ("cluster", "robust"):
        raise GeospecError(f"cov={cov!r} and cluster={cluster!r} ask for different errors. Give one of them.")
    return robust if cov == "robust" else cov


def inflation(ols: LeastSquares, cov: str) -> np.ndarray | float:
    """What each residual is multiplied by (MacKinnon and White 1985)."""
    if cov in ("HC0", "HC1"):
        return 1.0 if cov == "HC0" else np.sqrt(ols.n / ols.df_resid)
    free = np.where(_fitted_exactly(ols), np.inf, 1 - ols.leverage)
    return free ** (-0.5 if cov == "HC2" else -1.0)


def _fitted_exactly(ols: LeastSquares) -> np.ndarray:
    return ols.leverage > 1 - 1e-10


def leverage_warnings(ols: LeastSquares, sample: Sample) -> tuple[str, ...]:
    # A row that is alone in an absorbed group has no part in any coefficient.
    alone = sample.index[_fitted_exactly(ols) & (inner(ols.Q.T, ols.Q.T) > 1e-10)]
    if not len(alone):
        return ()
    message = (
        f"The model fits {counted(len(alone), 'row')} exactly ({listing(alone)}), as when a category has one "
        "member. Robust standard errors are too small for the coefficients that rest on such a row, and "
        "right for the others."
    )
    return (warn(message),)


def cluster_codes(sample: Sample, cluster: str) -> np.ndarray:
    groups, levels = pd.factorize(sample.column(cluster))
    if len(levels) < 2:
        raise GeospecError(f"cluster={cluster!r} puts every row in one cluster. Name a column that varies.")
    return groups


def cluster_warnings(ols: LeastSquares, groups: np.ndarray, cluster: str) -> tuple[str, ...]:
    count, messages = int(groups.max()) + 1, []
    if count < FEW_CLUSTERS:
        messages.append(
            f"{cluster!r} has only {count} clusters. With fewer than {FEW_CLUSTERS}, clustered standard "
            "errors tend to be too small."
        )
    if (
        count <= ols.k and not ols.absorbed and ols.spans(np.sin(groups + 1.0))
    ):  # an arbitrary value for each cluster
        messages.append(
            f"Each cluster of {cluster!r} has a fixed effect. The clustered standard errors of those effects "
            "and of the intercept mean nothing; those of the other terms are valid."
        )
    return tuple(map(warn, messages))
