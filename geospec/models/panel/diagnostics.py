"""The tests of a panel fit: for spatial dependence, for its effects, and for correlation over time."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from geospec.core.design import Design, with_islands
from geospec.core.groups import Absorbed
from geospec.errors import GeospecError, quietly
from geospec.models.linear.diagnostics import LM_TESTS, WX_TESTS, Tests, wald_tests
from geospec.models.linear.estimate import Equation
from geospec.models.linear.instrument_tests import instrument_tests
from geospec.models.linear.regimes import chow_tests
from geospec.models.panel.covariance import clustered, pair_sums
from geospec.models.panel.estimate import PanelEstimate, fixed_groups
from geospec.models.panel.estimators import estimate_panel
from geospec.models.panel.fixed import Transformation
from geospec.numerics.absorb import dummies
from geospec.numerics.dependence import Dependence, Scores
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.rank import dependent_columns, varying
from geospec.numerics.statistic import Statistic, f_test, likelihood_ratio, ratio, wald

_PERSIST = "; errors may persist"
_MOST_CELLS = 20_000_000  # of the periods' dummies, as dense columns


def panel_tests(fit: PanelEstimate) -> Tests:
    tests: Tests = {}
    with quietly():
        if fit.endogenous or (fit.lag and np.isnan(fit.llf)):
            tests |= instrument_tests(fit)
        elif not fit.spatial_weights and fit.sample.has_weights:
            tests |= score_tests(fit)
    tests |= wald_tests(fit) | chow_tests(fit)
    with quietly():
        if fit.spatial_weights and np.isfinite(fit.llf):
            tests |= likelihood_tests(fit)
        return tests | effects_tests(fit) | {"serial_correlation": serial_correlation(fit)}


def _plain(X: np.ndarray, like: Design, absorbed: Absorbed | None = None) -> Design:
    """A design that is only estimated, and so needs no more than its columns."""
    names = tuple(f"column {at + 1}" for at in range(X.shape[1]))
    return Design(X, names, absorbed=absorbed, case_weights=like.case_weights)


def _within(fit: PanelEstimate) -> tuple[Design, np.ndarray]:
    """The design with random effects made fixed, and which of the fit's columns that leaves."""
    if fit.ratio is None:
        return fit.design, np.arange(len(fit.beta))
    absorbed = Absorbed(fixed_groups(fit.panel, "unit"))
    if not len(kept := _plain(fit.design.X, fit.design, absorbed).independent_columns()):
        raise GeospecError("No term changes within a place.", "absorbed-term")
    return _plain(fit.design.X[:, kept], fit.design, absorbed), kept


class _TransformedDependence(Dependence):
    """The score of lambda has the moments that it has in the rows that the effects leave."""

    @cached_property
    def _exact_score(self) -> np.ndarray:
        S, left = (self.W + self.W.T) / 2, self.ols.n - self.ols.absorbed
        once, twice, both = self.ols.within.traces(sparse.csr_array(S))  # type: ignore[attr-defined]
        return np.array([-once, np.sqrt(2 * (S.power(2).sum() - 2 * twice + both - once**2 / left))])


class _ClusteredScores(Scores):
    def clustered(self, unit: np.ndarray) -> Tests:
        """The LM tests with the variances that the places' own scores show."""
        pairs = pair_sums(self.resid, self.design.W, unit)
        a, (c, C), T = self._a, self._c, self.design.trace
        of_a = (pairs + pairs.T).power(2).sum() / 2 / self._s2**2
        of_c = np.square(np.bincount(unit, self.resid * self._trend)).sum() / self._s2**2
        values = {
            "lm_error": ratio(a**2, of_a),
            "lm_lag": ratio((a + c) ** 2, of_a + of_c),
            "robust_lm_error": ratio((a * C - c * T) ** 2, C**2 * of_a + T**2 * of_c),
            "robust_lm_lag": ratio(c**2, of_c),
        }
        return {
            f"clustered_{name}": Statistic.chi2(value, 1, getattr(self, name).null + _PERSIST)
            for name, value in values.items()
        }


def score_tests(fit: PanelEstimate) -> Tests:
    """The LM tests of Debarsy and Ertur (2010). Random effects are taken out like fixed ones."""
    try:
        design, weights = _within(fit)[0], fit.sample.weights
    except GeospecError:
        return {}
    design = design if 1 in design.islands else with_islands(design, weights, [1])
    dependence = _TransformedDependence(
        design.least_squares(), design.similar(weights.sparse), design.varying
    )
    scores = _ClusteredScores(dependence, design.weighted(fit.sample.y))
    names = ("moran", *LM_TESTS, *(() if fit.design.lags else WX_TESTS))
    return {name: getattr(scores, name) for name in names} | scores.clustered(fit.panel.unit)


def likelihood_tests(fit: PanelEstimate) -> Tests:
    name = "rho" if fit.lag else "lambda"
    plain = estimate_panel(Equation(fit.sample, fit.design), fit.effects)
    if fit.lag and fit.lambdas:
        lag, error = (
            estimate_panel(Equation(fit.sample, fit.design, *parts), fit.effects, "none")
            for parts in ((True, ()), (False, fit.error_weights))
        )
        return {
            "lr_rho": likelihood_ratio(fit.llf, error.llf, 1, "rho = 0"),
            "lr_lambda": likelihood_ratio(fit.llf, lag.llf, 1, "lambda = 0"),
            "lr_rho_lambda": likelihood_ratio(fit.llf, plain.llf, 2, "rho = lambda = 0"),
        }
    tests = {f"lr_{name}": likelihood_ratio(fit.llf, plain.llf, 1, f"{name} = 0")}
    design, first = fit.design, int(fit.sample.has_intercept)
    every_lag = tuple((column, 1) for column in range(first, fit.sample.k))
    nested = fit.ratio is None and Transformation(fit, fit.effects).exact and design.regimes is None
    if nested and not (design.islands or fit.conditional) and design.lags == (every_lag if fit.lag else ()):
        with suppress(GeospecError):
            tests["lr_common_factor"] = _common_factor(fit)
    return tests


def _common_factor(fit: PanelEstimate) -> Statistic:
    sample, design = fit.sample, fit.design
    X = design.X[:, : len(design.names) - len(design.lags)]
    wide = _plain(np.hstack([X, sample.weights.sparse @ X]), design, design.absorbed)
    wide = _plain(wide.X[:, wide.independent_columns()], design, design.absorbed)
    durbin = estimate_panel(Equation(sample, wide, True), fit.effects, "none")
    narrow = Equation(sample, _plain(X, design, design.absorbed), False, (sample.weights,))
    error = estimate_panel(narrow, fit.effects, "none") if fit.lag else fit
    null = "the Durbin model reduces to the error model"
    return likelihood_ratio(durbin.llf, error.llf, len(wide.names) - X.shape[1], null)


def effects_tests(fit: PanelEstimate) -> Tests:
    tests, design = dict[str, Statistic](), fit.design
    further = design.absorbed is not None and len(design.absorbed.factors) > len(
        fixed_groups(fit.panel, fit.effects)
    )
    if further or fit.endogenous or fit.conditional:
        return tests
    if not fit.spatial_weights:
        tests |= _against_pooling(fit)
    if not fit.has_time_effects:
        tests["f_time_effects"] = time_effects_left(fit)
    if fit.has_unit_effects and design.root is None and np.isfinite(fit.llf) and len(fit.spatial_weights) < 2:
        with suppress(GeospecError):  # too few places for the regression between them, or no term changes
            tests |= _fixed_against_random(fit)
    return tests


def _with_constant(X: np.ndarray) -> np.ndarray:
    X = np.column_stack([X, np.ones(len(X))])
    return np.delete(X, dependent_columns(X), axis=1)


def _against_pooling(fit: PanelEstimate) -> Tests:
    """Whether the places differ at all: the F test, and Breusch and Pagan's (Baltagi and Li 1990)."""
    panel, design = fit.panel, fit.design
    time = fixed_groups(panel, "time" if fit.has_time_effects else "none")
    X = design.X if time else _with_constant(design.X)
    e, df = _residuals(_plain(X, design, Absorbed(time) if time else None), design.weighted(fit.sample.y))
    both = Absorbed((*fixed_groups(panel, "unit"), *time))
    within, df_within = _residuals(_plain(X, design, both), design.weighted(fit.sample.y))
    null = "the places have no effects of their own"
    tests = {"f_unit_effects": f_test(e @ e, within @ within, df - df_within, df_within, null)}
    if design.root is None:
        excess = ratio(np.square(np.bincount(panel.unit, e)).sum(), e @ e) - 1
        value = len(e) ** 2 / (2 * panel.lengths @ (panel.lengths - 1)) * excess**2
        tests["lm_unit_effects"] = Statistic.chi2(value, 1, null)
    return tests


def _residuals(design: Design, weighted_y: np.ndarray) -> tuple[np.ndarray, int]:
    """Those of a regression on whatever columns the effects leave, and their degrees of freedom."""
    within, ols = design.within, LeastSquares(design.prepared(design.X[:, design.independent_columns()]))
    e = ols.residuals(weighted_y if within is None else within.residuals(weighted_y))
    return e, len(e) - ols.k - (0 if within is None else within.count)


def time_effects_left(fit: PanelEstimate) -> Statistic:
    """The F test that the periods' dummies add nothing, at the fit's own spatial parameter."""
    units = fixed_groups(fit.panel, "unit" if fit.has_unit_effects else "none")
    X, e = fit.process.filter_errors(fit.design.X), fit.weighted_innovations
    narrow, df = _residuals(_plain(X, fit.design, Absorbed(units) if units else None), e)
    wide, left = _residuals(_plain(X, fit.design, Absorbed((*units, *fixed_groups(fit.panel, "time")))), e)
    return f_test(narrow @ narrow, wide @ wide, df - left, left, "the periods have no effects of their own")


def _fixed_against_random(fit: PanelEstimate) -> Tests:
    """Whether the places' means of X add to a model with random effects (Mundlak 1978; Debarsy 2012).

    That is Hausman's (1978) test in a form that keeps its size. Least squares has his own contrast too.
    """
    panel, sample, (design, shared), X = fit.panel, fit.sample, _within(fit), fit.design.X
    if fit.has_time_effects:
        if sample.n * len(panel.periods) > _MOST_CELLS:
            return {}
        X = np.hstack([X, dummies([panel.period], [len(panel.periods)]).toarray()])
    X = X if fit.ratio is not None else _with_constant(X)
    wide = np.hstack([X, varying(panel.means(design.X)[panel.unit], design.X)])
    wide = np.delete(wide, dependent_columns(wide), axis=1)
    found = estimate_panel(Equation(sample, _plain(wide, design), fit.lag, fit.error_weights), "random")
    added, null = slice(X.shape[1], wide.shape[1]), "the places' effects are unrelated to X, so may be random"
    tests = {"hausman": wald(found.beta[added], found.cov[added, added], null)}
    df, places = int(tests["hausman"].df), len(panel.units)
    if not fit.spatial_weights and df == len(shared):
        contrast = _contrast(Equation(sample, design), Equation(sample, _plain(X, design)), shared)
        tests |= {"hausman_contrast": Statistic.chi2(contrast, df, null)} if contrast > 0 else {}

    # The means are told apart by one row for each place, so its leverage there counts, as in HC3.
    leverage = LeastSquares(_with_constant(panel.means(wide[:, added]))).leverage
    robust = np.asarray(clustered(found, inflation=1 / np.maximum(1 - leverage, 0.1)).matrix)[added, added]
    return tests | {"clustered_hausman": wald(found.beta[added], robust, null + _PERSIST, places - df - 1)}


def _contrast(within: Equation, pooled: Equation, shared: np.ndarray) -> float:
    fixed, random = estimate_panel(within, "unit"), estimate_panel(pooled, "random")
    scale = np.sqrt(fixed.cov.diagonal())
    gap, spread = (fixed.beta - random.beta[shared]) / scale, fixed.cov - random.cov[np.ix_(shared, shared)]
    return float(gap @ np.linalg.pinv(spread / np.outer(scale, scale), 1e-10) @ gap)


def serial_correlation(fit: PanelEstimate) -> Statistic:
    """Whether a residual resembles that of the place's period before, beyond what its effect brings about.

    Each place gives one moment, so variances may differ between places (Born and Breitung 2016).
    """
    panel, e, root = fit.panel, fit.weighted_innovations, fit.design.root
    root = np.ones(len(e)) if root is None else root
    (now, before), count = panel.steps, len(panel.units)
    expected, usable = np.zeros(count), np.bincount(panel.unit[now], minlength=count) > 0
    if fit.has_unit_effects:
        e, usable = root * panel.changes(e / root, root**2), usable & (panel.lengths > 2)
        overlap = np.bincount(panel.unit[now], root[now] * root[before], count) / np.bincount(
            panel.unit, root**2
        )
        expected = -overlap * np.bincount(panel.unit, e**2) / np.maximum(panel.lengths - 1, 1)
    moments = (np.bincount(panel.unit[now], e[now] * e[before], count) - expected)[usable]
    z = ratio(moments.sum(), np.sqrt(moments @ moments)) if len(moments) > 1 else np.nan
    return Statistic.normal(z, "a place's errors are not correlated over time")
