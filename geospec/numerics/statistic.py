"""The outcome of a hypothesis test, for one data set or for a batch of replications."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Values = Any
"""A number, or an array with an entry for each replication."""


@dataclass(frozen=True, eq=False, repr=False)
class Statistic:
    """A test statistic and its p-value. Both are NaN where the test is not defined.

    Attributes
    ----------
    statistic, pvalue
        The statistic, and the chance of one as extreme if the null hypothesis holds.
    df, df_resid
        The number of restrictions and, for an F test, the residual degrees of freedom.
    estimate
        The quantity that a z statistic standardizes, such as Moran's I.
    null
        The null hypothesis in words.
    """

    statistic: Values
    pvalue: Values = nan
    df: float = nan
    df_resid: float = nan
    estimate: Values = nan
    null: str = ""

    @classmethod
    def chi2(cls, value: Values, df: int, null: str = "") -> "Statistic":
        value = np.maximum(value, 0.0) if df > 0 else value * nan
        return cls(value, special.chdtrc(max(df, 1), value), df, null=null)

    @classmethod
    def f(cls, value: Values, df: int, df_resid: int, null: str = "") -> "Statistic":
        value = np.maximum(value, 0.0) if min(df, df_resid) > 0 else value * nan
        return cls(value, special.fdtrc(max(df, 1), max(df_resid, 1), value), df, df_resid, null=null)

    @classmethod
    def normal(cls, z: Values, null: str = "", estimate: Values = nan) -> "Statistic":
        """A two-sided test."""
        return cls(z, 2 * special.ndtr(-np.abs(z)), estimate=estimate, null=null)

    def __repr__(self) -> str:
        if np.ndim(self.statistic):
            return f"Statistic({np.size(self.statistic):,} replications, null={self.null!r})"
        degrees = ", ".join(f"{df:g}" for df in (self.df, self.df_resid) if not np.isnan(df))
        parts = [f"statistic {self.statistic:.4f}", degrees and f"df {degrees}", f"p-value {self.pvalue:.4g}"]
        return (f"H0: {self.null}\n" if self.null else "") + ", ".join(filter(None, parts))


def ratio(top: Values, bottom: Values) -> Values:
    """Divide, giving NaN where the divisor is not positive."""
    return top / np.where(bottom > 0, bottom, nan)[()]


def likelihood_ratio(llf_wide: Values, llf_narrow: Values, df: int, null: str = "") -> Statistic:
    return Statistic.chi2(2 * (llf_wide - llf_narrow), df, null)


def f_test(rss_narrow: Values, rss_wide: Values, df: int, df_resid: int, null: str = "") -> Statistic:
    return Statistic.f(ratio((rss_narrow - rss_wide) * df_resid, rss_wide * df), df, df_resid, null)


def wald(estimates: np.ndarray, cov: np.ndarray, null: str = "") -> Statistic:
    """Test that all the estimates are zero. It is undefined unless ``cov`` is positive definite."""
    df = len(estimates)
    if not (df and np.isfinite(cov).all() and (np.diag(cov) > 0).all()):
        return Statistic.chi2(nan, df, null)
    scale = np.sqrt(np.diag(cov))
    variances, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    return Statistic.chi2(ratio((axes.T @ (estimates / scale)) ** 2, variances - 1e-14).sum(), df, null)


def as_frame(tests: Mapping[str, Statistic]) -> pd.DataFrame:
    """A row for each test."""
    rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
    index = pd.Index(list(tests), name="test")
    return pd.DataFrame(rows, index=index, columns=["statistic", "df", "pvalue"], dtype=float)
