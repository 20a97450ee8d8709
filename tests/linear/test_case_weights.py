"""Case weights in the linear models, against statsmodels, spatialreg and a dense normal distribution."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

import geospec as gs
from tests.linear import dense_model as dense
from tests.messages import raises, warns

FORMULA = "y ~ x1 + x2"
MODELS = {name: model for name, model in dense.MODELS.items() if name != "car"}
OTHERS = [
    ("slx", {}),
    ("sar", {"method": "gmm"}),
    ("sac", {"method": "gmm", "cov": "robust"}),
    ("sem", {"method": "gmm"}),
    ("sem", {"method": "durbin"}),
    ("sem", {"method": "constrained-durbin"}),
    ("sdm", {"cov": "observed"}),
    ("sem", {}),
]


@pytest.fixture(scope="module")
def data(lattice):
    frame = dense.spatial_data(lattice(9))
    return frame.assign(pop=np.random.default_rng(1).lognormal(5, 1, 81), zone=np.arange(81) // 3)


@pytest.mark.parametrize("cov", ["classical", "HC1", "HC3", "cluster"])
def test_least_squares_is_that_of_statsmodels(data, cov):
    ours = gs.ols(FORMULA, data, case_weights="pop", cov=cov, cluster="zone" if cov == "cluster" else None)
    kind = {"cov_type": cov, "cov_kwds": {"groups": data.zone} if cov == "cluster" else None}
    theirs = smf.wls(FORMULA, data, weights=data["pop"]).fit(**({} if cov == "classical" else kind))
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])
    np.testing.assert_allclose(
        [ours.llf, ours.sigma2, ours.pseudo_r2()], [theirs.llf, theirs.scale, theirs.rsquared]
    )


def test_the_error_model_and_moran_are_those_of_r(columbus):
    theirs = json.loads((Path(__file__).parents[1] / "oracles" / "spatialreg_weighted.json").read_text())
    fit, plain = (model("CRIME ~ INC", columbus, case_weights="HOVAL") for model in (gs.sem, gs.ols))
    ours = {"params": fit.params, "bse": fit.bse[:2], "sigma2": fit.sigma2, "llf": fit.llf}
    for name, value in (ours | {"moran": plain.tests().statistic["moran"]}).items():
        np.testing.assert_allclose(value, theirs[name], rtol=1e-6)


@pytest.mark.parametrize(("name", "options"), MODELS.values(), ids=MODELS)
def test_the_likelihood_is_at_the_peak_of_the_dense_one_with_its_information(data, name, options):
    fit = getattr(gs, name)(FORMULA, data, case_weights="pop", **options)
    values = np.append(fit.params, fit.sigma2)
    assert fit.llf == pytest.approx(dense.loglikelihood(fit, values))
    score = dense.slopes(lambda at: dense.loglikelihood(fit, at), values)[:-1]
    np.testing.assert_allclose(score * fit.bse, 0, atol=1e-4)

    mean, spread = (
        dense.slopes(lambda at, i=i: dense.moments(fit, at[:-1], at[-1])[i], values) for i in (0, 1)
    )
    precision = np.linalg.inv(dense.moments(fit)[1])
    information = mean @ precision @ mean.T + np.einsum("aij,bji->ab", *[precision @ spread] * 2) / 2
    np.testing.assert_allclose(fit.bse, np.sqrt(np.linalg.inv(information).diagonal()[:-1]), rtol=1e-4)


def test_the_observed_information_is_the_dense_hessian(data):
    fit = gs.sac(FORMULA, data.assign(pop=data["pop"] / 300), case_weights="pop", cov="observed")
    hessian = dense.slopes(
        lambda at: dense.slopes(lambda x: dense.loglikelihood(fit, x), at, 1e-4),
        np.append(fit.params, fit.sigma2),
        1e-4,
    )
    np.testing.assert_allclose(fit.bse, np.sqrt(np.linalg.inv(-hessian).diagonal()[:-1]), rtol=1e-4)


@pytest.mark.parametrize(("name", "options"), OTHERS)
def test_only_the_ratios_of_weights_count(data, name, options):
    data = data.assign(same=7.0, scaled=1e6 * data["pop"])
    fits = [
        getattr(gs, name)(FORMULA, data, case_weights=by, **options) for by in (None, "same", "pop", "scaled")
    ]
    for first, second in (fits[:2], fits[2:]):
        np.testing.assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-5)
        np.testing.assert_allclose(first.predict("loo"), second.predict("loo"), atol=1e-5)
        tests = [fit.tests().drop("breusch_pagan", errors="ignore") for fit in (first, second)]
        np.testing.assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-4)
    assert not np.allclose(fits[0].params, fits[2].params, rtol=1e-3)


def test_a_place_left_out_is_predicted_by_generalized_least_squares(data):
    fit = gs.sac(FORMULA, data, case_weights="pop")
    covariance, y = dense.moments(fit)[1], fit.sample.y
    Z = np.linalg.solve(np.eye(81) - fit.rho * fit.sample.weights.sparse.toarray(), fit.sample.X)
    for row in (0, 40):
        out = np.arange(81) == row
        scaled = np.linalg.solve(covariance[~out][:, ~out], Z[~out])
        beta = np.linalg.solve(scaled.T @ Z[~out], scaled.T @ y[~out])
        assert fit.predict("loo").iloc[row] == pytest.approx(
            dense.conditional_mean(Z @ beta, covariance, y, out)[0]
        )


def test_new_places_are_predicted_under_their_own_weights(data):
    new = np.arange(81) % 20 == 10
    fit, whole = (gs.sar(FORMULA, rows, case_weights="pop") for rows in (data[~new], data))
    mean, covariance = dense.moments(whole, fit.params.to_numpy())
    expected = dense.conditional_mean(mean, covariance, data.y.to_numpy(), new)
    np.testing.assert_allclose(fit.predict(data[new], kind="loo"), expected)


def test_a_negative_weight_is_refused_and_a_zero_drops_its_row(data):
    with raises("negative-case-weights", column="pop", rows=1):
        gs.sar(FORMULA, data.assign(pop=data["pop"].mask(data.index == 3, -2)), case_weights="pop")
    with warns("dropped-rows"):
        fit = gs.ols(FORMULA, data.assign(pop=data["pop"].mask(data.index == 3, 0)), case_weights="pop")
    np.testing.assert_allclose(fit.params, gs.ols(FORMULA, data.drop(3), case_weights="pop").params)


def test_fits_under_other_weights_are_not_nested(data):
    weighted = gs.sar(FORMULA, data, case_weights="pop")
    test = gs.lr_test(gs.ols(FORMULA, data, case_weights="pop"), weighted)
    assert test.statistic == pytest.approx(weighted.tests().statistic["lr_rho"])
    with raises("not-nested"):
        gs.lr_test(gs.ols(FORMULA, data), weighted)
