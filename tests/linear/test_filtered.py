"""Spatial fits with clustered or HAC errors, and fits by moments or least squares beside fixed effects."""

import numpy as np
import pytest
import statsmodels.api as sm

import geospec as gs
from tests.messages import codes, raises
from tests.panel.truths import FORMULA, KEYS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
METHODS = ["gmm", "durbin", "cochrane-orcutt", "constrained-durbin"]


@pytest.fixture(scope="module")
def data():
    table = long_table(12, 1, rho=0, lam=0.4)
    return table.assign(
        kind=np.arange(144) % 7, group=np.arange(144) % 24, q=table.z + np.sin(np.arange(144))
    )


def two_stage(y, Z, H, groups):
    """The estimate and its errors, clustered with no factor for small samples."""
    fitted = H @ np.linalg.lstsq(H, Z)[0]
    bread = np.linalg.inv(fitted.T @ Z)
    sums = np.eye(groups.max() + 1)[groups].T @ (fitted * (y - Z @ bread @ fitted.T @ y)[:, None]) @ bread.T
    return bread @ fitted.T @ y, np.linalg.norm(sums, axis=0)


@pytest.mark.parametrize("method", ["ml", *METHODS[1:]])
def test_clusters_are_those_of_the_filtered_regression(data, method):
    fit = gs.sem(FORMULA, data, method=method, cluster="group")
    B = np.eye(144) - fit.lambdas[0] * gs.weights(data).sparse.toarray()
    theirs = sm.OLS(B @ data.y, B @ fit.sample.X).fit(
        cov_type="cluster", cov_kwds={"groups": data.group}, use_t=True
    )
    assert np.array([fit.params, fit.bse, fit.pvalues])[:, :3] == pytest.approx(
        np.array([theirs.params, theirs.bse, theirs.pvalues])
    )
    assert np.isnan(fit.bse["lambda"])
    assert fit.impacts().notna().all(axis=None)


@pytest.mark.parametrize("name", ["car", "sac"])
def test_clusters_are_those_of_an_instrumented_regression(data, name):
    fit = getattr(gs, name)(FORMULA, data, cluster="group", **({"method": "gmm"} if name == "sac" else {}))
    W, X, y = fit.sample.weights.sparse.toarray(), fit.sample.X, fit.sample.y
    Z, H = (X, X) if name == "car" else (np.c_[X, W @ y], np.c_[X, W @ X[:, 1:], W @ W @ X[:, 1:]])
    B, k = np.eye(144) - fit.lambdas[0] * W, Z.shape[1]
    errors = two_stage(B @ y, B @ Z, H, data.group.to_numpy())[1] * np.sqrt(24 / 23 * 143 / (144 - k))
    # GMM keeps the coefficients of its first lambda.
    assert fit.bse.to_numpy()[:k] == pytest.approx(errors, rel=1e-6 if name == "car" else 0.02)


def test_hac_errors_are_a_kernel_sum_of_the_filtered_scores(data):
    fit = gs.sem(FORMULA, data, cov="hac", cutoff="2.9km", kernel="uniform")
    B = np.eye(144) - fit.lambdas[0] * gs.weights(data).sparse.toarray()
    near = np.array([data.centroid.distance(point) for point in data.centroid]) <= 2900
    influence = np.linalg.pinv(B @ fit.sample.X) * (B @ (data.y - fit.sample.X @ fit.beta))
    assert fit.bse.to_numpy()[:3] == pytest.approx(np.sqrt(np.diag(influence @ near @ influence.T)))


@pytest.mark.parametrize("errors", [{"cluster": "group"}, {"cov": "hac"}])
@pytest.mark.parametrize("name", ["sar", "sac"])
def test_a_likelihood_with_a_lag_refuses_them(data, name, errors):
    with raises("option-not-applicable", option=next(iter(errors))):
        getattr(gs, name)(FORMULA, data, **errors)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": one} for one in METHODS),
        {"method": "cochrane-orcutt", "iterate": True},
        {"method": "gmm", "cov": "robust"},
    ],
)
def test_absorbed_effects_are_dummies(data, options):
    ours = gs.sem(FORMULA, data, absorb="kind", case_weights="size", **options)
    dummies = gs.sem(f"{FORMULA} + C(kind)", data, case_weights="size", **options)
    spent = np.sqrt(144 / 137) if options["method"] == "gmm" else 1
    assert ours.params.to_numpy() == pytest.approx(dummies.params[ours.params.index].to_numpy())
    assert ours.bse.to_numpy() == pytest.approx(
        spent * dummies.bse[ours.params.index].to_numpy(), nan_ok=True
    )


def test_the_bias_of_lambda_from_small_groups_is_stated(data):
    table = data.assign(block=data.district * 6 + data.id.str[1:].astype(int) % 12 // 2)
    assert "incidental-parameters" in codes(gs.sem(FORMULA, table, method="gmm", absorb="block").warnings)
    assert "incidental-parameters" not in codes(gs.sar(FORMULA, table, method="gmm", absorb="block").warnings)


def test_a_panel_by_instruments_is_two_stage_least_squares_on_dummies():
    table = long_table(6, 4, missing=0.1)
    fit = gs.sar(FORMULA, table, method="gmm", panel=KEYS, effects="both", cov="robust", count_effects="all")
    W, X, y, places = (
        fit.sample.weights.sparse.toarray(),
        table[["x", "z"]].to_numpy(),
        table.y.to_numpy(),
        table.id.factorize()[0],
    )
    D = np.c_[np.eye(36)[places], np.eye(4)[table.year - 2000][:, 1:]]
    found, errors = two_stage(y, np.c_[X, W @ y, D], np.c_[X, W @ X, W @ W @ X, D], places)
    assert fit.params.to_numpy() == pytest.approx(found[:3])
    assert fit.bse.to_numpy() == pytest.approx(errors[:3] * np.sqrt(36 / 35 * (len(y) - 1) / (len(y) - 42)))


@pytest.mark.parametrize("name", ["sem", "sac"])
def test_a_panel_by_moments_finds_the_truth_and_holds_places_out(name):
    truth = {"x": 1, "z": -0.5, "rho": 0.3 if name == "sac" else 0, "lambda": 0.4}
    table = long_table(20, 3, rho=truth["rho"], lam=0.4)
    fit = getattr(gs, name)(FORMULA, table, method="gmm", panel=KEYS, effects="both")
    assert all(abs(fit.params[term] - truth[term]) < 3 * fit.bse[term] for term in fit.params.index)
    rows = (table.district == 3).to_numpy()
    other = getattr(gs, name)(
        FORMULA, table.assign(y=table.y + 5 * rows * table.x), method="gmm", panel=KEYS, effects="both"
    )
    assert other.predict_held_out(rows) == pytest.approx(fit.predict_held_out(rows))


def test_absorb_may_name_the_keys_of_a_panel():
    table = long_table()
    for absorb, effects in (("id", "unit"), ("year", "both")):
        fit = gs.sar(FORMULA, table, panel=KEYS, absorb=absorb)
        assert fit.effects == fit.model.panel_effects == effects
        assert fit.params.equals(gs.sar(FORMULA, table, panel=KEYS, effects=effects).params)


@pytest.mark.parametrize("weights", [{}, {"case_weights": "size"}])
def test_instruments_beside_effects_do_not_depend_on_the_origin(data, weights):
    fit, shifted = (
        gs.sar(FORMULA, rows, method="gmm", absorb="kind", **weights)
        for rows in (data, data.assign(x=data.x + 1e7))
    )
    assert np.array([shifted.params, shifted.bse]) == pytest.approx(np.array([fit.params, fit.bse]), rel=1e-5)
