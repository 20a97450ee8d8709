import numpy as np
import pytest
from scipy import sparse

import geospec as gs
from geospec.models.linear import robust
from tests.linear.dense_model import slopes, spatial_data
from tests.messages import codes, having

FORMULA = "y ~ x1 + x2"
CASES = [
    ("sar", {}),
    ("sdm", {"case_weights": "size", "regimes": "half"}),
    ("sem", {"order": 2}),
    ("sdem", {"absorb": "town", "case_weights": "size"}),
    ("sar", {"absorb": "town"}),
    ("sac", {"case_weights": "size"}),
    ("sac", {"error_w": "knn:3"}),
]


@pytest.fixture(scope="module")
def data(lattice):
    order = np.arange(144)
    return spatial_data(lattice(12)).assign(size=1 + order % 5, half=order < 60, town=order // 12)


def dense_sandwich(fit):
    """From the profile of the likelihood in all but the effects and the variance, written out."""
    found, n = fit._estimate, fit.nobs
    design, y, k, identity = found.design, fit.sample.y, len(fit.beta), np.eye(fit.nobs)
    S = identity if design.root is None else np.diag(design.root)
    D = design.absorbed.matrix.toarray() if design.absorbed else np.empty((n, 0))
    matrices = [weights.sparse.toarray() for weights in found.spatial_weights]

    def parts(theta):
        terms = [value * matrix for value, matrix in zip(theta[k:], matrices, strict=True)]
        B = S @ (identity - sum(terms[found.lag :]))
        C = B @ (identity - sum(terms[: found.lag]))
        M = identity - B @ D @ np.linalg.pinv(B @ D)
        return B, C, M, M @ (C @ y - B @ design.X @ theta[:k])

    def profile(theta):
        _, C, _, e = parts(theta)
        return np.linalg.slogdet(C)[1] - n / 2 * np.log(e @ e)

    theta = found.theta
    bread = np.linalg.inv(-slopes(lambda at: slopes(profile, at, 2e-4), theta, 2e-4)) / fit.sigma2
    B, C, M, e = parts(theta)
    every = B @ np.c_[design.X, D]
    e = e / np.sqrt(1 - np.diag(every @ np.linalg.pinv(every)))
    G = -slopes(lambda at: parts(at)[1], theta, 1e-3)[k:] @ np.linalg.inv(C)
    A = np.array([M @ (each - identity * np.trace(each) / n) @ M for each in G])
    linear = M @ np.column_stack(
        [B @ design.X, *(each @ B @ found.trend * (found.lag and not at) for at, each in enumerate(G))]
    )
    rows = linear * e[:, None]
    rows[:, k:] += np.einsum("kii,i->ik", A, e**2 - np.mean(e**2))
    meat, off = rows.T @ rows, A * (1 - identity)
    meat[k:, k:] += np.einsum("kij,lij,i,j->kl", off, off + off.mT, e**2, e**2)
    return bread @ meat @ bread


@pytest.mark.parametrize(("model", "options"), CASES)
def test_against_a_dense_version(data, model, options):
    fit = getattr(gs, model)(FORMULA, data, cov="robust", **options)
    scale = np.outer(fit.bse, fit.bse)
    np.testing.assert_allclose(fit.cov_params() / scale, dense_sandwich(fit) / scale, atol=1e-5)
    np.testing.assert_array_equal(fit.params, getattr(gs, model)(FORMULA, data, **options).params)


@pytest.mark.parametrize(("model", "options"), CASES)
def test_probes_agree_with_the_exact_sums(data, model, options, monkeypatch):
    exact = getattr(gs, model)(FORMULA, data, cov="robust", **options)
    monkeypatch.setattr(robust, "BY_COLUMNS_UP_TO", 0)
    sampled = getattr(gs, model)(FORMULA, data, cov="robust", **options)
    np.testing.assert_allclose(sampled.bse, exact.bse, 0.015)
    assert "randomized trace" in sampled.summary()


def test_says_when_the_estimate_is_at_risk(lattice):
    """In small groups G has a large diagonal. With large variances there too, rho is too high."""
    frame, rng = lattice(30), np.random.default_rng(0)
    sizes = [2] * 150 + [12] * 50
    links = sparse.block_diag([np.ones((size, size)) - np.eye(size) for size in sizes], "csr")
    w, small = gs.weights(frame, links), np.repeat(sizes, sizes) == 2

    def fitted(spread):
        y = w.operator.solve(0.5, 0.3 * frame.x1.to_numpy() + spread * rng.normal(size=900))
        return gs.sar("y ~ x1", frame.assign(y=y), w, cov="robust")

    biased, sound = fitted(np.where(small, 3, 1)), fitted(np.exp(frame.x2.to_numpy() / 3))
    assert biased.rho > 0.5 + 2 * biased.bse["rho"]
    assert having(biased.warnings, "biased-by-variances", parameter="rho")[0].data["bias"] > 0
    assert "biased-by-variances" not in codes(sound.warnings)
