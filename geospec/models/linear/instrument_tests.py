"""The tests of a fit by instruments: their strength and agreement, the need for them, and dependence left."""

import numpy as np

from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.first_stage import FirstStage, complement
from geospec.numerics.absorb import regression_on
from geospec.numerics.dependence import Dependence
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.moments import TwoStage
from geospec.numerics.statistic import Statistic, ratio, wald


def instrument_tests(fit: LinearFit) -> dict[str, Statistic]:
    """With spatial errors, all but the first stage are tests of the filtered equation."""
    stage = FirstStage(fit)
    tests = {f"first_stage:{name}": test for name, test in stage.strength(fit.covariance).items()}
    if stage.H.shape[1] > stage.Z.shape[1]:
        tests["hansen_j" if fit.covariance.robust else "sargan"] = _overidentification(fit, stage)
    if fit.endogenous:
        tests["wu_hausman"] = _exogeneity(fit, stage)
    if not fit.lambdas and fit.sample.has_weights:
        tests["anselin_kelejian"] = _dependence_left(fit, stage)
    return tests


def _filtered(fit: LinearFit, weighted: np.ndarray) -> np.ndarray:
    filtered = fit.process.whiten(fit.design.unweighted(weighted))
    return filtered if fit.within is None else fit.within.residuals(filtered)


def _overidentification(fit: LinearFit, stage: FirstStage) -> Statistic:
    """Sargan (1958), or Hansen's (1982) efficient J: a test of the moments that the fit leaves free."""
    e, H = fit.weighted_innovations, regression_on(stage.H, fit.within).Q
    free = H @ complement(H.T @ _filtered(fit, stage.Z))
    variance = np.eye(free.shape[1]) * (e @ e) / (len(e) - stage.exogenous.absorbed)
    if fit.covariance.robust:
        variance = fit.covariance.meat(free * e[:, None])
    if fit.covariance.clustered and 2 * free.shape[1] > (fit.covariance.df or 0):
        variance *= np.nan  # J cannot exceed the number of clusters, and would accept anything.
    return wald(free.T @ e, variance, "the instruments are unrelated to the error")


def _exogeneity(fit: LinearFit, stage: FirstStage) -> Statistic:
    """The first stage's residuals add nothing to the fit (Wu 1973; Hausman 1978). Wy stays endogenous."""
    own, H, null = stage.positions[: len(fit.endogenous)], stage.H, "the instrumented terms are exogenous"
    V = LeastSquares(H).beyond(stage.left[:, : len(own)])
    if not V.shape[1]:
        return Statistic.f(np.nan, 0, 0, null)
    y, Z = _filtered(fit, fit.design.prepared(fit.sample.y)), _filtered(fit, np.hstack([stage.Z, V]))
    wider = np.hstack([H, LeastSquares(H).beyond(np.hstack([V, _filtered(fit, V)]))]) if fit.lag else None
    found = TwoStage(y, Z, None if wider is None else regression_on(wider, fit.within).Q)
    basis, df = np.linalg.qr(found.influence[:, -V.shape[1] :])[0], len(y) - Z.shape[1]
    return stage.f_along(
        basis, y, y - Z @ found.coefficients, df - stage.exogenous.absorbed, fit.covariance, own, null
    )


def _dependence_left(fit: LinearFit, stage: FirstStage) -> Statistic:
    """Moran's I of the residuals, whose variance allows for the instruments (Anselin and Kelejian 1997)."""
    W, e, second = (
        fit.design.similar(fit.sample.weights.sparse),
        fit.weighted_innovations,
        stage.second_stage(),
    )
    plain, s2 = Dependence(second, W), e @ e / (len(e) - second.absorbed)
    moved = second.root.T @ (stage.Z.T @ (W.T @ e))
    value = ratio((e @ (W @ e) / s2 - plain.centre) ** 2, plain.trace + 4 * moved @ moved / s2)
    return Statistic.chi2(value, 1, "the errors are not spatially correlated")
