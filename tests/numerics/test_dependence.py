import numpy as np
import pytest
from scipy import sparse

import geospec as gs
from geospec.models.linear.diagnostics import LM_TESTS, WX_TESTS
from geospec.numerics.autocorrelation import moran, moran_i
from geospec.numerics.dependence import Dependence
from geospec.numerics.filtering import Filtering
from geospec.numerics.residual_tests import breusch_pagan, jarque_bera
from geospec.numerics.statistic import wald

NAMES = ("moran", "geary", *LM_TESTS, *WX_TESTS)


@pytest.fixture(scope="module")
def design(georgia):
    """Real regressors, and asymmetric weights with two islands."""
    W = sparse.diags_array(1.0 * (np.arange(len(georgia)) > 1)) @ gs.weights(georgia, "knn:5").sparse
    return Dependence(gs.ols("PctBach ~ PctRural + PctPov", georgia).sample.X, sparse.csr_array(W))


def draws(design, count, seed=0):
    noise = np.random.default_rng(seed).normal(size=(design.ols.n, count))
    return (design.ols.X @ [1, 0.02, 0.1])[:, None] + noise


def test_a_batch_equals_its_replications(design):
    Y = draws(design, 3)
    batch, filtering = design.on(Y), Filtering(design.ols, [design.W, design.W @ design.W])
    for column, y in enumerate(Y.T):
        one = design.on(y)
        for name in NAMES:
            assert getattr(batch, name).pvalue[column] == pytest.approx(getattr(one, name).pvalue)
        np.testing.assert_allclose(
            filtering.cochrane_orcutt(batch.resid)[column], filtering.cochrane_orcutt(one.resid)
        )
        np.testing.assert_allclose(
            filtering.coefficients(Y, filtering.durbin(Y))[:, column],
            filtering.coefficients(y, filtering.durbin(y)),
        )


def test_sizes_are_near_nominal(design):
    scores = design.on(draws(design, 6000))
    tests = {name: getattr(scores, name) for name in NAMES}
    tests |= {"bp": breusch_pagan(scores.resid, design.ols), "jb": jarque_bera(scores.resid)}
    sizes = {name: np.mean(test.pvalue < 0.05) for name, test in tests.items()}
    assert sizes == pytest.approx(dict.fromkeys(tests, 0.05), abs=0.015)


@pytest.mark.parametrize("name", ["moran", "geary"])
def test_the_moments_are_exact(design, name):
    statistic, n, k = getattr(design, name), design.ols.n, design.ols.k
    outside = np.linalg.svd(design.ols.X)[0][:, k:]
    values = np.linalg.eigvalsh(outside.T @ statistic.A @ outside)
    # The ratio is a mean of these eigenvalues under Dirichlet(1/2) weights.
    assert statistic.moments == pytest.approx((values.mean(), np.sqrt(2 * values.var() / (n - k + 2))))


def test_moments_for_a_design_of_each_replication(design):
    Y = draws(design, 2)
    own = [Dependence(np.column_stack([design.ols.X, design.W @ y]), design.W).on(y) for y in Y.T]
    bases = np.array([np.pad(scores.design.ols.Q, [(0, 0), (0, 1)]) for scores in own])
    found = design.moran.test(np.column_stack([scores.resid for scores in own]), bases)
    np.testing.assert_allclose(found.statistic, [scores.moran.statistic for scores in own])


@pytest.mark.parametrize("replace", [False, True])
def test_resampling_holds_its_level_with_skewed_errors(design, replace):
    rng = np.random.default_rng(1)
    residuals = design.ols.residuals(rng.exponential(size=(design.ols.n, 600)))
    pvalues = np.array([design.moran.resample(e, 79, rng, replace).pvalue for e in residuals.T])
    assert np.mean(pvalues <= 0.1) == pytest.approx(0.1, abs=0.035)


def test_moran_of_any_vector(design):
    y, W = draws(design, 1)[:, 0], design.W
    z = y - y.mean()
    expected = len(z) / W.sum() * (z @ W @ z) / (z @ z)
    assert (moran_i(y, W), moran(y, W).estimate) == pytest.approx((expected, expected))
    assert np.isnan([moran_i(0 * y + 0.1, W), moran(0 * y + 0.1, W).pvalue]).all()
    empty = sparse.csr_array(W.shape)
    assert np.isnan([moran_i(y, empty), moran(y, empty).pvalue]).all()


def test_wald_is_free_of_units_and_needs_a_full_covariance():
    assert wald(np.array([2e-9, 3e9]), np.diag([1e-18, 1e18])).statistic == pytest.approx(13)
    assert np.isnan(wald(np.ones(2), np.ones((2, 2))).pvalue)
