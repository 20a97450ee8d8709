"""The tests that suit a fitted model, which ``fit.tests()`` returns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geospec.core.design import Design, build_design, with_islands
from geospec.errors import advice, call, listing, warn
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.first_stage import FirstStage
from geospec.models.linear.information import expected_traces
from geospec.models.linear.instrument_tests import instrument_tests
from geospec.models.linear.islands import kept_island_test_warnings, tested_sample
from geospec.models.linear.likelihood import fit_ml
from geospec.models.linear.regimes import chow_tests
from geospec.numerics.dependence import Dependence, lag_basis
from geospec.numerics.least_squares import LeastSquares, gaussian_llf
from geospec.numerics.rank import dependent_columns
from geospec.numerics.residual_tests import breusch_pagan, jarque_bera, understated_errors
from geospec.numerics.statistic import Statistic, as_frame, likelihood_ratio, on_chi2_scale, ratio

Tests = dict[str, Statistic]

LM_TESTS = ("lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma")
WX_TESTS = ("lm_wx", "robust_lm_wx", "robust_lm_durbin_lag", "lm_durbin", "f_wx")


def fit_tests(fit: LinearFit) -> pd.DataFrame:
    tests: Tests = {}
    ols, y = fit.design.least_squares(), fit.design.weighted(fit.sample.y)
    if fit.endogenous:
        tests |= instrument_tests(fit)
    elif not fit.spatial_weights and fit.sample.has_weights:
        tests["moran"] = Dependence(ols, fit.sample.weights.sparse).on(y).moran
        tests |= score_tests(fit.sample, fit.design)
        if not fit.design.lags:
            kept_island_test_warnings(fit.sample)
    tests |= wald_tests(fit) | chow_tests(fit)
    if fit.spatial_weights and np.isfinite(fit.llf):
        tests |= likelihood_tests(fit)
        if _has_common_factor_form(fit):
            tests["lr_common_factor"] = common_factor(fit.sample, like=fit.design)
    tests |= assumption_tests(fit.weighted_innovations, _variance_terms(fit.design))
    if fit.endogenous:  # The size of the errors moves with such a term even if their variance is one.
        predicted = fit.design.unweighted(FirstStage(fit).projected(fit.design.weighted(fit.design.X)))
        X = np.where(np.isin(fit.design.names, fit.endogenous), predicted, fit.design.X)
        tests["breusch_pagan"] = breusch_pagan(
            fit.weighted_innovations, _variance_terms(replace(fit.design, X=X))
        )
    elif fit.lag and not fit.lambdas and np.isnan(fit.llf):  # last, so that released rows keep their places
        tests |= instrument_tests(fit)
    return as_frame(tests)


def score_tests(sample: Sample, design: Design) -> Tests:
    """The LM tests are weighed against each other, so all rest on one regression, with islands' intercept."""
    weights, names = sample.weights, LM_TESTS if design.lags else LM_TESTS + WX_TESTS
    design = design if 1 in design.islands else with_islands(design, weights, [1])
    dependence = Dependence(design.least_squares(), design.similar(weights.sparse), design.varying)
    scores = dependence.on(design.weighted(sample.y))
    return {name: getattr(scores, name) for name in names}


def assumption_tests(resid: np.ndarray, ols: LeastSquares) -> Tests:
    return {
        "breusch_pagan": breusch_pagan(resid, ols),
        "jarque_bera": jarque_bera(resid),
        "condition_number": Statistic(ols.condition_number),
    }


def _variance_terms(design: Design) -> LeastSquares:
    """What the variance may move with: the columns, and any case weight that is meant to even it out."""
    if design.case_weights is None:
        return LeastSquares(design.X)
    columns = np.column_stack([design.X, design.case_weights])
    return LeastSquares(np.delete(columns, dependent_columns(columns), axis=1))


def variance_warnings(fit: LinearFit) -> tuple[str, ...]:
    """Warn if unequal variances make the standard errors of a slope too small."""
    if fit.covariance.robust or not fit.sigma2 > 1e-24 * np.mean(fit.design.weighted(fit.sample.y) ** 2):
        return ()
    ols = LeastSquares(fit.design.X) if fit.conditional else fit.generalized_least_squares()
    if fit.endogenous:
        ols = LeastSquares(FirstStage(fit).projected(ols.X))
    intercepts = fit.design.intercepts(fit.sample)
    found = understated_errors(fit.weighted_innovations, ols)
    if not (names := [fit.design.names[j] for j in found if j not in intercepts]):
        return ()
    remedy = call("sem", cov="robust") if fit.conditional else advice("{}", cov="robust")
    message = (
        f"Unequal variances make the standard errors and p-values of {listing(names)} too small. "
        f"{remedy or 'A fit of this model with robust errors'} allows for that."
    )
    return (warn(message, "unequal-variances", terms=names),)


def wald_tests(fit: LinearFit) -> Tests:
    """Wald tests of WX, rho and lambda, with the covariance that the fit was given."""
    k, total = len(fit.beta), len(fit.theta)
    errors = total - len(fit.lambdas)
    blocks = {
        "wald_wx": ([at for at, entry in enumerate(fit.design.entries) if entry.order], "WX has no effect"),
        "wald_rho": (list(range(k, errors)), "rho = 0"),
        "wald_lambda": (list(range(errors, total)), "lambda = 0"),
    }
    return {
        name: on_chi2_scale(fit.covariance.wald(np.eye(total)[block], fit.theta, fit.cov, null))
        for name, (block, null) in blocks.items()
        if block and not np.isnan(fit.cov[np.ix_(block, block)]).any()
    }


def likelihood_tests(fit: LinearFit) -> Tests:
    """The tests of a maximum likelihood fit against the next simpler and the next richer models."""
    sample, design, orders = fit.sample, fit.design, len(fit.lambdas)
    ols = design.least_squares()
    plain = (
        gaussian_llf(np.sum(ols.residuals(design.weighted(sample.y)) ** 2), sample.n) + design.log_jacobian
    )
    if not orders:
        tests = {"lr_rho": likelihood_ratio(fit.llf, plain, 1, "rho = 0")}
        return tests | ({} if design.absorbed else {"lm_residual_error": _error_left(fit, ols)})
    if fit.rho is None:
        tests = {"lr_lambda": likelihood_ratio(fit.llf, plain, orders, "lambda = 0")}
        return tests | (
            {"hausman": _hausman(fit, ols)}
            if orders == 1 and not (fit.conditional or design.absorbed)
            else {}
        )
    error = fit_ml(Equation(sample, design, error_weights=fit.error_weights))
    lag = fit_ml(Equation(sample, design, lag=True))
    return {
        "lr_rho": likelihood_ratio(fit.llf, error.llf, 1, "rho = 0"),
        "lr_lambda": likelihood_ratio(fit.llf, lag.llf, orders, "lambda = 0"),
        "lr_rho_lambda": likelihood_ratio(fit.llf, plain, orders + 1, "rho = lambda = 0"),
    }


def common_factor(sample: Sample, error_llf: float | None = None, like: Design | None = None) -> Statistic:
    """Burridge's LR test of the error model against the Durbin model, a restriction for each lag.

    The Durbin model takes the lag of the constant too, if that varies: only then does it nest the other.
    Where islands have their own intercept, both models get it. Case weights are ``like`` a design's.
    """
    if (tested := tested_sample(sample)) is not sample:
        sample, error_llf = tested, None
    lags = lag_basis(LeastSquares(sample.X), sample.weights.sparse, range(sample.k))
    df, null = lags.shape[1], "the Durbin model reduces to the error model"
    if not df or sample.k + df + 2 >= sample.n:
        return Statistic.chi2(np.nan, df, null)
    plain = replace(build_design(sample), case_weights=like.case_weights if like else None)
    if error_llf is None:
        error_llf = fit_ml(Equation(sample, plain, error_weights=(sample.weights,))).llf
    names = (*sample.names, *(f"lag {position + 1}" for position in range(df)))
    durbin = replace(plain, X=np.hstack([sample.X, lags]), names=names)
    return likelihood_ratio(fit_ml(Equation(sample, durbin, lag=True)).llf, error_llf, df, null)


def _has_common_factor_form(fit: LinearFit) -> bool:
    """Is it the first-order error model, or the Durbin model with every term lagged once?"""
    if fit.design.regimes or fit.design.absorbed:
        return False
    if not fit.lag:
        plain = len(fit.lambdas) == 1 and not (fit.conditional or fit.design.lags)
        return plain and not (fit.error_weights[0].sparse != fit.sample.weights.sparse).nnz
    varying = {(column, 1) for column in range(fit.sample.has_intercept, fit.sample.k)}
    return bool(varying) and not fit.lambdas and varying <= set(fit.design.lags) <= varying | {(0, 1)}


def _error_left(fit: LinearFit, ols: LeastSquares) -> Statistic:
    """The LM test for autoregressive errors in a lag model (Anselin 1988)."""
    operator, rho, design, n = fit.sample.weights.operator, fit.rho or 0.0, fit.design, fit.sample.n
    W, e = design.similar(operator.W), fit.weighted_innovations
    s2, both = e @ e / n, W + W.T
    trend = ols.residuals(design.weighted(operator.W @ fit.reduced))
    (trace,), ((square,),) = expected_traces(fit)
    information, lm_trace = square - 2 * trace**2 / n + trend @ trend / s2, both.data @ both.data / 2
    # tr((W + W')G), through G = (A^-1 - I) / rho, which needs A^-1 only between neighbours.
    shared = operator.diagonal(rho, design.dissimilar(both)).sum() / rho if abs(rho) > 1e-8 else lm_trace
    variance = lm_trace - shared**2 / information
    return Statistic.chi2(ratio((e @ (W @ e) / s2) ** 2, variance), 1, "lambda = 0 in the lag model")


def _hausman(fit: LinearFit, ols: LeastSquares) -> Statistic:
    """Pace and LeSage's (2008) comparison of OLS with the error model, on an orthonormal basis of X."""
    operator, lam, Q = fit.error_weights[0].operator, fit.lambdas[0], ols.Q
    design = fit.design
    spread = design.unweighted(operator.solve(lam, design.weighted(Q), transpose=True))
    difference = spread.T @ spread - LeastSquares(Q - lam * (design.similar(operator.W) @ Q)).inverse
    variances, axes = np.linalg.eigh(difference)
    kept = variances > 1e-11 * np.vdot(spread, spread) / ols.k  # the two agree exactly in other directions
    value = (
        np.sum((axes.T @ (Q.T @ design.weighted(fit.disturbances)))[kept] ** 2 / variances[kept]) / fit.sigma2
    )
    return Statistic.chi2(value, int(kept.sum()), "OLS and the error model estimate the same coefficients")
