"""No peer has this model, so it is checked against the dense normal density and by simulation."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, stats

import geospec as gs
from geospec.inputs.sample import Sample
from geospec.models.field.model import MCAR
from tests.messages import codes, raises

FORMULA = "CRIME ~ INC + HOVAL"
RESTRICTIONS = [{}, {"diagonal": True}, {"common_rho": True}, {"diagonal": True, "common_rho": True}]


def observed(fit):
    return np.column_stack([fit.sample.y, fit.sample.X[:, 1:]])


def joint_precision(fit, P, B):
    return np.kron(np.eye(fit.nobs), P) - np.kron(fit.sample.weights.sparse.toarray(), B)


def unpack(theta, p, diagonal=False, common_rho=False):
    """The means, then the triangles of P and B. The restrictions overwrite their entries."""
    P, B = np.zeros((2, p, p))
    for matrix, values in zip((P, B), np.split(theta[p:], 2), strict=True):
        matrix[np.triu_indices(p)] = matrix.T[np.triu_indices(p)] = values
    P = np.diag(np.diag(P)) if diagonal else P
    if common_rho:
        np.fill_diagonal(B, B[0, 0] / P[0, 0] * np.diag(P))
    return theta[:p], P, B


def pack(fit):
    upper = np.triu_indices(len(fit.means))
    return np.concatenate([fit.means, fit.precision.to_numpy()[upper], fit.interaction.to_numpy()[upper]])


def density(fit, mean, P, B):
    root = np.linalg.cholesky(joint_precision(fit, P, B))
    return np.log(np.diag(root)).sum() + stats.norm.logpdf(root.T @ (observed(fit) - mean).ravel()).sum()


def jacobian(function, theta):
    steps = np.diag(1e-6 * (np.abs(theta) + 1e-3))
    return np.array([(function(theta + step) - function(theta - step)) / (2 * step.sum()) for step in steps])


@pytest.mark.parametrize("options", RESTRICTIONS)
def test_likelihood_maximum_and_standard_errors(columbus, options):
    fit = gs.mcar(FORMULA, columbus, **options)
    theta = pack(fit)

    def model(theta):
        return unpack(theta, 3, **options)

    def reported(theta):
        mean, P, B = model(theta)
        return np.r_[P[0] @ mean, -P[0, 1:], B[0, 1:], B[0, 0]] / P[0, 0]

    assert fit.llf == pytest.approx(density(fit, *model(theta)), abs=1e-8)
    np.testing.assert_allclose(fit.params, reported(theta))

    precision = joint_precision(fit, *model(theta)[1:])
    turns = np.linalg.inv(precision) @ jacobian(lambda t: joint_precision(fit, *model(t)[1:]), theta)
    shifts = jacobian(lambda t: np.tile(model(t)[0], fit.nobs), theta)
    information = np.einsum("aij,bji->ab", turns, turns) / 2 + shifts @ precision @ shifts.T
    free = np.diag(information) > 0
    covariance = np.linalg.inv(information[np.ix_(free, free)])
    score = jacobian(lambda t: density(fit, *model(t)), theta)[free]
    assert score @ covariance @ score < 1e-7
    slopes = jacobian(reported, theta)[free]
    np.testing.assert_allclose(fit.cov_params(), slopes.T @ covariance @ slopes, 1e-4, 1e-10)
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * free.sum())


def test_a_general_optimizer_finds_nothing_higher(columbus):
    data = columbus.assign(CRIME=stats.zscore(columbus.CRIME), INC=stats.zscore(columbus.INC))
    fit = gs.mcar("CRIME ~ INC", data, common_rho=True)

    def loss(theta):
        try:
            return -density(fit, *unpack(theta, 2, common_rho=True))
        except np.linalg.LinAlgError:
            return 1e6

    found = optimize.minimize(loss, [0, 0, 1, 0, 1, 0, 0, 0], method="SLSQP", tol=1e-12)
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)


def test_one_variable_is_the_car_model(boston):
    field, car = gs.mcar("log(VALUE) ~ 1", boston), gs.car("log(VALUE) ~ 1", boston)
    np.testing.assert_allclose([*field.params, *field.bse, field.llf], [*car.params, *car.bse, car.llf], 1e-5)


def test_the_null_models_of_the_tests(columbus):
    fit = gs.mcar(FORMULA, columbus)
    Z, tests = observed(fit), fit.tests()
    independent = stats.multivariate_normal(Z.mean(axis=0), np.cov(Z.T, bias=True)).logpdf(Z).sum()
    separate = gs.ols(FORMULA, columbus).llf + gs.mcar("INC ~ HOVAL", columbus).llf
    np.testing.assert_allclose(tests.loc["lr_independence"][:2], [2 * (fit.llf - independent), 6])
    np.testing.assert_allclose(tests.loc["lr_y_dependence"][:2], [2 * (fit.llf - separate), 3])
    lags = fit.sample.weights.sparse @ (Z - fit.means.to_numpy())
    narrow, wide = (
        np.linalg.lstsq(X, Z[:, 0])[1][0] for X in (fit.sample.X, np.hstack([fit.sample.X, lags]))
    )
    assert tests.statistic["f_approximate"] == pytest.approx((narrow - wide) / 3 / (wide / 43))


def simulate(weights, P, B, count):
    g, V = linalg.eigh(B, P)
    values, vectors = np.linalg.eigh(weights.sparse.toarray())
    for noise in np.random.default_rng(0).normal(size=(count, weights.n, 2)):
        y, x = (vectors @ (noise / np.sqrt(1 - np.outer(values, g))) @ V.T + [3, -2]).T
        yield MCAR().fit(
            Sample.from_arrays(y, np.column_stack([np.ones_like(x), x]), ("Intercept", "x"), weights)
        )


def test_recovers_parameters(lattice):
    weights = gs.weights(lattice(20), "rook", standardize=False)
    fits = list(simulate(weights, [[1, -0.5], [-0.5, 1]], [[0.15, -0.05], [-0.05, 0.1]], 100))
    estimates = np.array([fit.params for fit in fits])
    np.testing.assert_allclose(estimates.mean(axis=0), [4, 0.5, -0.05, 0.15], atol=0.025)
    np.testing.assert_allclose(np.mean([fit.bse for fit in fits], axis=0), estimates.std(axis=0), 0.25)


def test_the_lr_tests_hold_their_level(lattice):
    weights = gs.weights(lattice(10), "rook", standardize=False)
    tests = [fit.tests().pvalue for fit in simulate(weights, [[1, -0.5], [-0.5, 1]], np.zeros((2, 2)), 150)]
    for name in ("lr_y_dependence", "lr_independence"):
        assert stats.kstest([each[name] for each in tests], "uniform").pvalue > 0.01


def test_predictions_are_conditional_means(columbus):
    fit = gs.mcar(FORMULA, columbus)
    Q = joint_precision(fit, fit.precision.to_numpy(), fit.interaction.to_numpy())
    centred = (observed(fit) - fit.means.to_numpy()).ravel()
    ys = np.arange(0, len(Q), 3)
    omega, X = Q[ys][:, ys], fit._estimate.design.X
    left = omega - X @ np.linalg.solve(X.T @ np.linalg.solve(omega, X), X.T)  # the coefficients are unknown
    np.testing.assert_allclose(fit.predict("loo"), fit.sample.y - left @ fit.sample.y / np.diag(left))
    given_x = fit.sample.y - np.linalg.solve(Q[np.ix_(ys, ys)], (Q @ centred)[ys])
    np.testing.assert_allclose(fit.predict(), given_x)
    effects = -np.linalg.solve(Q[np.ix_(ys, ys)], Q[np.ix_(ys, ys + 1)])
    expected = [np.trace(effects) / 49, effects.sum() / 49]
    np.testing.assert_allclose(fit.impacts().loc["INC", ["direct", "total"]], expected)
    np.testing.assert_allclose(fit.predict(columbus.eval("INC = INC + 1")) - given_x, effects.sum(axis=1))


def test_a_block_is_predicted_without_its_y(columbus):
    fit, held_out = gs.mcar(FORMULA, columbus, common_rho=True), np.arange(49) < 6
    spoiled = fit.model.fit(fit.sample.with_y(fit.sample.y + 50 * held_out))
    assert spoiled.model is fit.model
    np.testing.assert_allclose(spoiled.predict_held_out(held_out), fit.predict_held_out(held_out))
    assert np.abs(fit.predict_held_out(held_out) - fit.sample.y[held_out]).mean() < fit.sample.y.std()


@pytest.mark.parametrize("options", RESTRICTIONS)
def test_smooth_and_collinear_terms_converge_in_any_units(georgia, options):
    formula = "PctBach ~ PctRural + X + I(X**2) + I(X**3)"
    metres, scaled = (gs.mcar(formula, data, **options) for data in (georgia, georgia.eval("X = X / 1e6")))
    assert not metres._warnings
    np.testing.assert_allclose(metres.tvalues, scaled.tvalues, 1e-3)


def test_islands_and_dummies(georgia):
    fit = gs.mcar("PctBach ~ PctFB + I(PctRural > 90)", georgia, "distance:30km")
    assert np.isfinite(fit.impacts()).all(axis=None)
    assert "binary-terms" in codes(fit.warnings)


@pytest.mark.parametrize(
    ("formula", "options", "code"),
    [
        (FORMULA, {"w": "knn:4"}, "asymmetric-weights"),
        ("CRIME ~ I(2 * CRIME + INC) + INC", {}, "exact-fit"),
        (FORMULA, {"diagonal": "yes"}, "bad-value: diagonal"),
        ("CRIME ~ 0 + INC", {}, "no-intercept"),
        ("CRIME ~ C(POLYID % 35)", {}, "too-many-terms"),
    ],
)
def test_refusals(columbus, formula, options, code):
    with raises(code):
        gs.mcar(formula, columbus, **options)


def test_a_term_that_is_the_same_at_all_neighbours_is_refused(lattice):
    group = np.arange(36) // 4
    w = sparse.csr_array((group[:, None] == group) - np.eye(36))
    with raises("unbounded-likelihood"):
        gs.mcar("y ~ group", lattice(6).assign(group=group), w)
