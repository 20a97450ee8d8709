"""The outcome of a hypothesis test, for one data set or for a batch of replications."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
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
    estimate, se
        The quantity that is tested, such as Moran's I, and in a Wald test of one restriction its error.
    null
        The null hypothesis in words.
    """

    statistic: Values
    pvalue: Values = nan
    df: float = nan
    df_resid: float = nan
    estimate: Values = nan
    null: str = ""
    se: float = nan

    @classmethod
    def chi2(cls, value: Values, df: int, null: str = "") -> "Statistic":
        value = np.maximum(value, 0.0) if df > 0 else value * nan
        return cls(value, special.chdtrc(max(df, 1), value), df, null=null)

    @classmethod
    def f(cls, value: Values, df: int, df_resid: float, null: str = "") -> "Statistic":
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
        if not np.isnan(self.se):
            parts.insert(0, f"estimate {self.estimate:.6g} (se {self.se:.4g})")
        return (f"H0: {self.null}\n" if self.null else "") + ", ".join(filter(None, parts))


def ratio(top: Values, bottom: Values) -> Values:
    """Divide, giving NaN where the divisor is not positive."""
    return top / np.where(bottom > 0, bottom, nan)[()]


def likelihood_ratio(llf_wide: Values, llf_narrow: Values, df: int, null: str = "") -> Statistic:
    return Statistic.chi2(2 * (llf_wide - llf_narrow), df, null)


def f_test(rss_narrow: Values, rss_wide: Values, df: int, df_resid: int, null: str = "") -> Statistic:
    return Statistic.f(ratio((rss_narrow - rss_wide) * df_resid, rss_wide * df), df, df_resid, null)


def wald(
    estimates: np.ndarray,
    cov: np.ndarray,
    null: str = "",
    df_resid: float | None = None,
    clustered: bool = False,
    sizes: np.ndarray | None = None,
) -> Statistic:
    """Test that all the estimates are zero, by F if there is a ``df_resid``, and otherwise by chi-squared.

    The test is undefined unless ``cov`` is positive definite, beyond the rounding in numbers of these
    ``sizes``, which are by default the standard errors.
    """
    df, value = len(estimates), nan
    sizes = np.sqrt(np.maximum(np.diag(cov), 0)) if sizes is None else sizes
    if df and np.isfinite(cov).all() and (sizes > 0).all() and not (clustered and df > (df_resid or 0)):
        variances, axes = np.linalg.eigh(cov / np.outer(sizes, sizes))
        if variances[0] > 1e-14:
            value = np.sum((axes.T @ (estimates / sizes)) ** 2 / variances)
    if df_resid is None:
        return Statistic.chi2(value, df, null)
    test = Statistic.f(value / max(df, 1), df, df_resid, null)
    if clustered and df_resid / 10 < df - 1 < df_resid:
        # The F test would reject over 7% of true nulls at 5%. Hotelling's T² holds (Hansen 2007).
        left = df_resid - df + 1
        pvalue = special.fdtrc(df, left, test.statistic * left / df_resid)
        return replace(test, pvalue=pvalue, null=f"{null} (with Hotelling's p-value, for few clusters)")
    return test


def on_chi2_scale(test: Statistic) -> Statistic:
    """A Wald test with the statistic that is not divided by the number of restrictions."""
    return test if np.isnan(test.df_resid) else replace(test, statistic=test.statistic * test.df)


def as_frame(tests: Mapping[str, Statistic]) -> pd.DataFrame:
    """A row for each test."""
    rows = [(test.statistic, test.df, test.pvalue) for test in tests.values()]
    index = pd.Index(list(tests), name="test")
    frame = pd.DataFrame(rows, index=index, columns=["statistic", "df", "pvalue"], dtype=float)
    frame.attrs["nulls"] = {name: test.null for name, test in tests.items()}
    return frame
