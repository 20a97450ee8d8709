"""Wald inference on one estimate: Student's t with ``df`` degrees of freedom, or normal with None."""

import pandas as pd
from scipy import special

from geospec.numerics.statistic import Values


def pvalue(t: Values, df: Values) -> Values:
    """The two-sided p-value of an estimate over its standard error."""
    return 2 * (special.ndtr(-abs(t)) if df is None else special.stdtr(df, -abs(t)))


def critical_value(alpha: Values, df: Values) -> Values:
    """How many standard errors a two-sided 1 - alpha interval reaches each way."""
    return special.ndtri(1 - alpha / 2) if df is None else special.stdtrit(df, 1 - alpha / 2)


def wald_table(estimate: pd.Series, se: pd.Series, df: Values) -> pd.DataFrame:
    """Estimates with their errors and p-values. One that is fixed has neither."""
    se = se.where(se > 0)
    return pd.DataFrame({"estimate": estimate, "se": se, "pvalue": pvalue(estimate / se, df)})
