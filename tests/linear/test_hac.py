import pickle

import geopandas as gpd
import numpy as np
import pytest
import spreg
import statsmodels.api as sm
from libpysal.weights import Kernel
from scipy import stats
from scipy.spatial.distance import cdist

import geospec as gs
from geospec.numerics.hac import Pairs
from geospec.numerics.least_squares import LeastSquares
from tests.messages import raises, warns

FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def data():
    """400 points in a square of 100 km, with smooth terms and errors."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (400, 2))
    x, q, u = (np.linalg.cholesky(np.exp(-cdist(xy, xy) / 4)) @ rng.normal(size=(400, 3))).T
    z = 2 * q + rng.normal(size=400)
    columns = {"x": x, "q": q, "z": z, "y": 1 + x + z + u, "size": rng.uniform(1, 5, 400)}
    columns |= {"cases": rng.poisson(np.exp(1 + (x + u) / 2)), "west": xy[:, 0] < 50}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(1000 * xy + [4.5e5, 4.6e6]).T), crs=32616)


def apart(data):
    return cdist(*[data.get_coordinates() / 1000] * 2)


def conley(fit, K, root=1.0):
    scores = np.linalg.pinv((fit._estimate.design.X.T * root).T) * fit.resid.to_numpy() * root
    return scores @ K @ scores.T


def test_agrees_with_spreg(data):
    gwk = Kernel(data.get_coordinates().to_numpy(), bandwidth=15_000.0, function="triangular", diagonal=True)
    y, x, z, q = (data[[name]].to_numpy() for name in "yxzq")
    w = gs.weights(data, "knn:5")
    theirs, ours = {"robust": "hac", "gwk": gwk}, {"cov": "hac", "cutoff": "15km"}
    lagged = spreg.GM_Lag(y, np.c_[x, z], w=w.to_libpysal(), w_lags=2, **theirs)
    for fit, expected in (
        (gs.ols(FORMULA, data, **ours), spreg.OLS(y, np.c_[x, z], **theirs)),
        (gs.ols(FORMULA, data, endog="z", instruments="q", **ours), spreg.TSLS(y, x, z, q, **theirs)),
        (gs.sar(FORMULA, data, w, method="gmm", **ours), lagged),
    ):
        np.testing.assert_allclose(fit.cov_params(), expected.vm, 1e-7)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        ("uniform", np.ones_like),
        ("epanechnikov", lambda u: 1 - u**2),
        ("parzen", lambda u: np.where(u < 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3)),
    ],
)
def test_kernels_with_case_weights_and_regimes(data, kernel, shape):
    fit = gs.slx("y ~ x", data, cov="hac", cutoff=9000, kernel=kernel, case_weights="size", regimes="west")
    u = apart(data) / 9
    np.testing.assert_allclose(
        fit.cov_params(), conley(fit, shape(u) * (u <= 1), np.sqrt(data["size"].to_numpy())), 1e-7
    )
    chow = fit.tests().loc["chow"]
    assert chow.pvalue > stats.chi2.sf(chow.statistic, chow.df)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_distances_are_on_the_ground_and_cross_180_degrees(data, crs):
    lon, lat = (data.get_coordinates().to_numpy() - [5e5, 4.65e6]).T / 5000 + [[180], [60]]
    moved = data.set_geometry(gpd.points_from_xy((lon + 180) % 360 - 180, lat, crs=4326)).to_crs(crs)
    lon, lat = np.radians([lon, lat])
    halves = np.sin((lat - lat[:, None]) / 2) ** 2
    halves += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    K = np.maximum(1 - 2 * 6371.0088 * np.arcsin(np.sqrt(halves)) / 160.9344, 0)
    fit = gs.ols(FORMULA, moved, cov="hac", cutoff="100mi")
    np.testing.assert_allclose(fit.cov_params(), conley(fit, K), 1e-6)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_counts_against_statsmodels_scores(data, family):
    fit = gs.glm("cases ~ x", data, family=family, cov="hac", cutoff="20km")
    peer = (sm.Poisson if family == "poisson" else sm.NegativeBinomial)(data.cases, fit.sample.X)
    peer.fit(disp=0)
    peer._transparams = False
    scores = peer.score_obs(fit.params.to_numpy()) @ np.linalg.inv(peer.hessian(fit.params.to_numpy()))
    np.testing.assert_allclose(
        fit.cov_params(), scores.T @ np.maximum(1 - apart(data) / 20, 0) @ scores, 1e-5
    )
    assert fit.ratios().lower["x"] == pytest.approx(np.exp(fit.conf_int()[0]["x"]))
    assert fit.coefficient_table().pvalue.tolist() == fit.pvalues.tolist()


def test_the_default_cutoff_is_shown_and_can_be_given(data):
    fit = pickle.loads(pickle.dumps(gs.ols(FORMULA, data, cov="hac")))
    cutoff = round(np.quantile(apart(data)[np.triu_indices(400, 1)], 0.25))
    assert f"Bartlett kernel, default cutoff {cutoff} km" in fit.summary()
    assert not fit.warnings
    again = gs.ols(FORMULA, data.iloc[::-1].eval("x = 1e6 * x"), cov="hac", cutoff=f"{cutoff}km")
    np.testing.assert_allclose(again.pvalues, fit.pvalues, 1e-6)
    np.testing.assert_allclose(fit.coefficient_table("total"), fit.coefficient_table().iloc[1:])
    rows = np.arange(400) < 50
    np.testing.assert_allclose(fit.predict_held_out(rows), gs.ols(FORMULA, data).predict_held_out(rows))


def test_the_reader_is_told_once_not_to_divide_by_the_standard_error(data):
    fits = {
        "short": gs.ols(FORMULA, data, cov="hac", cutoff="20km"),
        "usual": gs.ols(FORMULA, data, cov="hac"),
    }
    assert "HAC standard errors run too small" in fits["usual"].summary()
    assert gs.table(fits).as_text().count("HAC standard errors run too small") == 1
    assert "run too small" not in gs.ols(FORMULA, data, cov="robust").summary()


def test_far_apart_clusters_give_the_degrees_of_freedom_of_clustered_errors():
    points, ols = np.repeat(100.0 * np.arange(12), 30)[:, None] * [1, 0], LeastSquares(np.ones((360, 1)))
    found = Pairs(points, 1.0, lambda d: 1.0 * (d <= 1)).shortfall(ols.Q, ols.Q, np.sin(np.arange(360.0)))
    np.testing.assert_allclose(np.ravel(found), [11 / 12, 1, 11])
    assert stats.t.ppf(0.975, found.degrees) == pytest.approx(stats.t.ppf(0.975, 11) * (12 / 11) ** 0.5, 1e-4)


def test_the_mean_and_spread_of_the_sum_against_a_dense_version(data):
    fit, K = gs.ols(FORMULA, data, cov="hac", cutoff="40km")._estimate, np.maximum(1 - apart(data) / 40, 0)
    ols = fit.design.least_squares()
    F, M = ols.Q @ ols.root.T, ols.residuals(np.eye(400))
    forms = [M @ (K * np.outer(f, f)) @ M / (f @ f) for f in F.T]
    found = fit.covariance.freedom.pairs.shortfall(F, ols.Q, fit.innovations)
    np.testing.assert_allclose(found.after_fit, [np.trace(B) for B in forms])
    np.testing.assert_allclose(found.satterthwaite, [np.trace(B) ** 2 / np.sum(B**2) for B in forms])


def test_correlation_between_neighbours_reaches_farther_where_places_are_sparse(boston):
    fit, w = gs.ols("log(VALUE) ~ ROOMS", boston, cov="hac"), gs.weights(boston)
    pairs, root = fit._estimate.covariance.freedom.pairs, w.operator.solve(0.8, np.eye(w.n))
    x, *errors = (root @ np.random.default_rng(0).normal(size=(w.n, 6))).T
    ols = LeastSquares(np.c_[np.ones(w.n), x])
    products = np.outer(ols.Q[:, 1], ols.Q[:, 1]) * (root @ root.T)
    truth = np.sum(products * pairs.kernel(cdist(pairs.points, pairs.points))) / products.sum()
    found = [pairs.shortfall(ols.Q, ols.Q, ols.residuals(u)).after_kernel[1] for u in errors]
    assert np.mean(found) == pytest.approx(truth, abs=0.1)


def test_intervals_cover_where_the_normal_ones_do_not(data):
    sample, rng = gs.ols("y ~ x", data.iloc[:250]).sample, np.random.default_rng(1)
    model = gs.ols("y ~ x", data, cov="hac").model
    root, ratios, covered = np.linalg.cholesky(np.exp(-apart(data)[:250, :250] / 12)), [], []
    for _ in range(150):
        x, u = (root @ rng.normal(size=(250, 2))).T
        fit = model.fit(sample.with_y(u).with_design(np.c_[np.ones(250), x], sample.names))
        ratios.append(abs(fit.tvalues["x"]))
        covered.append(fit.pvalues["x"] > 0.05)
    assert np.mean(np.array(ratios) < 1.96) < 0.88 < np.mean(covered)


@pytest.mark.parametrize(
    ("formula", "options", "code"),
    [
        (FORMULA, {"cutoff": 50}, "cutoff-below-spacing"),
        (FORMULA, {"cutoff": "500km"}, "cutoff-too-long"),
        ("I(y + east()) ~ I(x + north())", {}, "cutoff-too-short"),
        ("y ~ x + I(distance_to(-87, 42) < 9) * z", {"cutoff": "45km"}, "cutoff-too-long"),
    ],
)
def test_warnings(data, formula, options, code):
    with warns(code):
        gs.ols(formula, data, cov="hac", **options)


def test_a_matrix_that_is_not_positive_is_mended(data):
    with warns("negative-variance"):
        fit = gs.ols("y ~ x * z * q", data, cov="hac", cutoff="70km", kernel="uniform")
    plain = conley(fit, apart(data) <= 70)
    assert np.linalg.eigvalsh(plain)[0] < 0 < np.linalg.eigvalsh(fit.cov_params())[0]
    assert (fit.bse**2 >= plain.diagonal()).all()


@pytest.mark.parametrize(
    ("model", "options", "code"),
    [
        ("ols", {"cutoff": "5km"}, "option-needed: cov"),
        ("sar", {"kernel": "uniform"}, "option-needed: cov"),
        ("ols", {"cov": "hac", "kernel": "bartlet"}, "bad-value: kernel"),
        ("ols", {"cov": "hac", "cutoff": "-3km"}, "bad-distance"),
        ("ols", {"cov": "hac", "cutoff": "200km", "kernel": "uniform"}, "cutoff-too-long"),
        ("ols", {"cov": "hac", "cluster": "west"}, "option-not-applicable: cluster"),
        ("sar", {"cov": "hac", "cluster": "west", "method": "gmm"}, "option-not-applicable: cluster"),
        ("sar", {"cov": "hac"}, "option-not-applicable: cov"),
        ("sar", {"cutoff": "5km", "quantile": 0.5}, "option-needed: cov"),
    ],
)
def test_refusals(data, model, options, code):
    with raises(code):
        getattr(gs, model)(FORMULA, data, **options)


def test_needs_a_map(data):
    with raises("no-geometry"):
        gs.ols(FORMULA, data.drop(columns="geometry"), cov="hac")


def test_a_variable_whose_name_begins_with_intercept_is_a_slope(boston):
    data = boston.assign(Interceptions=boston["NOX"])
    one, other = (
        gs.ols(f"VALUE ~ ROOMS + {x}", data, cov="hac", cutoff="3km") for x in ("NOX", "Interceptions")
    )
    assert (
        one.wald_test("ROOMS = 0, NOX = 0").pvalue == other.wald_test("ROOMS = 0, Interceptions = 0").pvalue
    )
    assert [note.replace("NOX", "Interceptions") for note in one.warnings] == list(other.warnings)
