"""The engine against dense algebra, numerical derivatives and slow exact methods."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, sparse, stats

import geospec as gs
from geospec.core.outcome import choose_family
from geospec.models.latent.outcome import Observed
from geospec.numerics.latent.leave_out import LARGEST_BLOCK, cavities
from geospec.numerics.latent.prior import Pattern
from geospec.numerics.latent.propagation import Posterior, Sites
from tests.latent.exact import exact_loglik
from tests.latent.truths import FAMILIES, FORMULA, draw, lattice

MAP = lattice(14, w="knn:5")
SMALL = lattice(6)
every_family = pytest.mark.parametrize("kind", FAMILIES)
both = pytest.mark.parametrize("model", ["sar", "sem"])


def fitted(kind, model, where=MAP, seed=1, **truth):
    return getattr(gs, model)(FORMULA, draw(*where, kind, model, seed, **truth), where[1], **FAMILIES[kind])


def test_the_factor_of_a_precision_agrees_with_a_dense_inverse():
    links = [lattice(25, w="queen")[1].sparse, sparse.csr_array((7, 7)), MAP[1].sparse]
    W = sparse.csr_array(sparse.block_diag(links))
    A = np.eye(625 + 7 + 196) - 0.9 * W.toarray()
    pattern, inverse = Pattern(W), np.linalg.inv(A.T @ A)
    factor, right = pattern.factor(0.9), np.random.default_rng(0).normal(size=(len(inverse), 2))
    assert_allclose(np.log(factor.pivots).sum(), -np.linalg.slogdet(inverse)[1])
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(factor.selected_inverse(), inverse[pattern.entries.tocoo().coords], atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factor(0.9, sigma2=-1.0)


@pytest.mark.parametrize(
    ("y", "size", "mean", "variance"),
    [(0, 1e4, -12, 16), (3, 1, 0, 1e-5), (20000, 5, -3, 4), (1, 0.1, 6, 0.5)],
)
def test_tilted_moments_agree_with_adaptive_quadrature(y, size, mean, variance):
    observed = Observed.of(choose_family("poisson"), np.array([y], float), np.array([size], float))
    found = observed.tilt(0.0, np.array([mean], float), np.array([variance], float), np.zeros(1))
    centre, reach = found.mean[0], found.variance[0] ** 0.5

    def integrand(t, power):
        z = centre + reach * t
        log = stats.poisson.logpmf(y, size * np.exp(z)) + stats.norm.logpdf(z, mean, variance**0.5)
        return t**power * np.exp(log - found.log_mass[0]) * reach

    moments = [integrate.quad(integrand, -25, 12, (power,), points=[0])[0] for power in range(3)]
    assert_allclose(moments, [1, 0, 1], atol=1e-6)


@both
@every_family
def test_gradient_and_covariance_agree_with_differences_of_the_likelihood(kind, model):
    estimate = fitted(kind, model, seed=3, sigma=0.6)._estimate
    peak, used = estimate.peak, np.flatnonzero(~estimate.held)
    steps = 1e-4 * np.eye(len(peak.parameters))[used]
    away = peak.moved(200 * steps.sum(axis=0), 1e-7)
    slopes = [(away.moved(step, 1e-7).value - away.moved(-step, 1e-7).value) / 2e-4 for step in steps]
    assert_allclose(away.gradient[used], slopes, atol=2e-3)
    hessian = [(peak.moved(-step, 1e-7).gradient - peak.moved(step, 1e-7).gradient) / 2e-4 for step in steps]
    cov = np.linalg.inv(np.array(hessian)[:, used])
    errors = np.sqrt([*np.diag(estimate.to_beta @ cov[:3, :3] @ estimate.to_beta.T), *np.diag(cov)[3:]])
    assert_allclose(np.sqrt(np.diag(estimate.cov))[used], errors, rtol=0.04)


@both
@pytest.mark.parametrize("kind", ["probit", "trials", "poisson", "negative-binomial"])
def test_likelihood_agrees_with_a_slow_exact_method(kind, model):
    fit = fitted(kind, model, SMALL, seed=2, sigma=0.7)
    data, W = fit.sample.data, SMALL[1].sparse.toarray()
    parameters = [*fit.params[:4], fit.sigma2, fit.alpha]
    assert abs(exact_loglik(kind, model, data, W, parameters, 20_000) - fit.llf) < 0.05


@pytest.mark.parametrize("size", [1, 3, LARGEST_BLOCK + 1])
def test_cavities_are_those_of_the_sites_without_each_place(size):
    peak = fitted("poisson", "sar")._estimate.peak
    posterior, F, n = peak.posterior, peak.loadings(peak.problem.X), len(peak.index)
    places = np.random.default_rng(0).permutation(n) // size
    mean, variance = cavities(posterior, F, np.zeros(3), places if size > 1 else None)
    for rows in (places == 0, places == places.max()):
        sites = Sites(*(part * ~rows for part in posterior.sites))
        rest = Posterior(peak.prior, posterior.centre, sites)
        step = np.linalg.solve(F.T @ rest.weigh(F), F.T @ rest.score)
        assert_allclose(
            mean[rows], Posterior(peak.prior, rest.centre + F @ step, sites).mean[rows], atol=1e-4
        )
        assert_allclose(variance[rows], rest.variance[rows])


@pytest.mark.skipif("GEOSPEC_DATA" not in os.environ, reason="needs the public data")
def test_the_probit_of_reopened_firms_agrees_with_ghk():
    firms = pd.read_csv(Path(os.environ["GEOSPEC_DATA"]) / "public" / "katrina.csv")
    firms = gpd.GeoDataFrame(firms, geometry=gpd.points_from_xy(firms["long"], firms["lat"]), crs=4326)
    firms = firms.assign(y=firms["y1"], x1=firms["flood_depth"], x2=firms["log_medinc"])
    fit = gs.sar(FORMULA, firms, "knn:11", **FAMILIES["probit"])
    W = fit.sample.weights.sparse.toarray()
    street = sparse.csgraph.connected_components(W)[1]  # Each alone has less noise.
    parts = (street == one for one in range(3))
    exact = [
        exact_loglik("probit", "sar", firms[on], W[on][:, on], [*fit.params, 1, 0], 10_000) for on in parts
    ]
    assert abs(sum(exact) - fit.llf) < 0.3
    assert np.isfinite(fit.predict("loo")).all()
