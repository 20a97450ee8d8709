"""The summary of a smoother."""

import numpy as np
import pandas as pd

from geospec.display.tables import Summary, summarize
from geospec.models.local.multiscale import Multiscale
from geospec.models.local.results import SemiparametricResult, SmoothResult
from geospec.models.local.windows import CRITERIA

_TITLES = {
    "cpar": "Conditionally parametric regression (CPAR)",
    "lwr": "Locally weighted regression (LWR)",
    "semiparametric": "Semiparametric regression",
    "multiscale": "Multiscale conditionally parametric regression",
}


def coefficient_table(fit: SmoothResult) -> pd.DataFrame:
    """The spread of each local coefficient over the rows."""
    local = fit.params.iloc[:, : fit._estimator.problem.regression.k]
    table = local.describe().T[["mean", "std", "min", "50%", "max"]].rename(columns={"50%": "median"})
    table["significant"] = fit.significant().mean()
    if local.isna().any(axis=None):
        table["not identified"] = local.isna().sum()
    if isinstance(fit._estimator, Multiscale):
        table.insert(0, fit._model.rule.unit, fit.window)
        table.insert(1, "df1", fit._estimates.tests)
    return table


def summarize_smoother(fit: SmoothResult) -> Summary:
    model, test = fit._model, fit.f_test()
    rules = model.term_rules if isinstance(fit._estimator, Multiscale) else [model.rule]
    searches = sorted({CRITERIA[rule.criterion] for rule in rules if not rule.fixed})
    facts = {
        **fit.sample.facts(),
        "Smoothed over": str(model.domain),
        "Kernel": model.kernel + (f", local polynomial of degree {model.degree}" if model.degree else ""),
        "Window": fit.window_text + (f", chosen by {' and '.join(searches)}" if searches else ""),
        "Degrees of freedom": f"df1 {fit.df1:,.2f}, df2 {fit.df2:,.2f}",
        "Sigma²": fit.sigma2,
        "GCV": fit.gcv,
        "Leave-one-out MSE": fit.cv,
        "AICc": fit.aicc,
        "Pseudo-R²": fit.pseudo_r2(),
    }
    if np.isfinite(test.statistic):
        degrees = f"{test.df:,.1f} and {test.df_resid:,.1f} df"
        p = "< 0.0001" if test.pvalue < 1e-4 else f"= {test.pvalue:.4f}"
        facts["F against OLS"] = f"{test.statistic:.2f} on {degrees}, p {p} (taking the window as given)"
    tables = {"Local coefficients": coefficient_table(fit)}
    if isinstance(fit, SemiparametricResult) and model.constant:
        tables = {
            f"Constant coefficients ({'robust' if model.robust else 'classical'} tests)": fit.beta,
            **tables,
        }
    key = "'significant' is the share of rows that differ from zero at 5%, corrected for multiple testing."
    return summarize(_TITLES[fit.name], facts, tables, (key, *fit.notes), fit.warnings)
