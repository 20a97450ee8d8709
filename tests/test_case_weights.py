"""Case weights outside the linear models: against dense versions and peers, and what they must not change."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import geospec as gs
from geospec.models.local import problem as local_problem
from tests.local import dense
from tests.messages import codes, having, raises

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")


def places(n, seed=0, own=0.0, spread=1.0, variation=1.0):
    """Rates whose error variance is own + 1 / weight, for populations that differ by lognormal ``spread``."""
    data, rng = dense.points(n, seed), np.random.default_rng(seed + 1000)
    pop = np.exp(spread * rng.normal(size=n))
    mean = 1 + data.x1 - data.x2 + variation * (2 * data.v + data.x1 * np.sin(5 * data.u))
    y = mean + 0.5 * np.sqrt(own + 1 / pop) * rng.normal(size=n)
    return data.assign(y=y, pop=5000 * pop, thousands=5 * pop, same=3.7)


DATA = places(150)
X, Y, D = dense.design(DATA), DATA["y"].to_numpy(), dense.distances(DATA)
W = DATA["pop"].to_numpy() / DATA["pop"].mean()
ROOT = np.sqrt(W)


def warned(fit, *expected):
    return bool({*expected} & {*codes(fit.warnings)})


def weighted_criteria(L):
    found = dense.criteria(ROOT[:, None] * L / ROOT, ROOT * Y)
    return found | {"aicc": found["aicc"] - np.log(W).sum()}


@pytest.mark.parametrize("kernel", ["tricube", "gaussian"])
def test_cpar_weighs_by_kernel_times_case_weight(kernel):
    fit = gs.cpar(FORMULA, DATA, [0.15, 0.3, 0.8], kernel=kernel, case_weights="pop")
    for row in fit.curve.to_dict("records"):
        expected = weighted_criteria(dense.hat(X, dense.weights(D, row["window"], kernel) * W))
        for name in ("gcv", "cv", "aicc", "df1"):
            assert row[name] == pytest.approx(expected[name], rel=1e-8)
    K = dense.weights(D, fit.window, kernel) * W
    maps, L = dense.maps(X, K), dense.hat(X, K)
    expected = weighted_criteria(L)
    sigma2 = expected.pop("sigma2")
    assert {name: getattr(fit, name) for name in expected} == pytest.approx(expected, rel=1e-9)
    assert fit.sigma2 == pytest.approx(sigma2 * DATA["pop"].mean())
    assert_allclose(fit.params, maps @ Y, atol=1e-9)
    assert_allclose(fit.bse, np.sqrt(sigma2 * maps**2 @ (1 / W)))
    assert_allclose(fit.bands()[["fitted", "se"]].T, [L @ Y, np.sqrt(sigma2 * L**2 @ (1 / W))])
    assert_allclose(fit.predict("loo"), dense.hat(X, K * (1 - np.eye(len(Y)))) @ Y, atol=1e-9)
    mean = maps[:, 1].mean(axis=0)
    assert_allclose(
        fit.marginal_effects("x1")[["total", "total_se"]], [mean @ Y, (sigma2 * mean**2 @ (1 / W)) ** 0.5]
    )
    shares = K / K.sum(axis=1, keepdims=True)
    assert_allclose(fit.local_r2, 1 - shares @ (Y - L @ Y) ** 2 / (shares @ Y**2 - (shares @ Y) ** 2))

    robust = gs.cpar(FORMULA, DATA, fit.window, kernel=kernel, case_weights="pop", cov="robust")
    assert_allclose(robust.bse, np.sqrt(maps**2 @ ((Y - L @ Y) / (1 - np.diag(L))) ** 2))


def test_new_rows_need_no_weight():
    fit, new = gs.cpar(FORMULA, DATA, 0.3, case_weights="pop"), dense.points(20, seed=5)
    maps = dense.maps(X, dense.weights(dense.distances(DATA, new), 0.3) * W)
    L = np.einsum("ik,ikn->in", dense.design(new), maps)
    expected = [L @ Y, np.sqrt(fit.sigma2 * L**2 @ (1 / DATA["pop"]))]
    assert_allclose(fit.bands(new)[["fitted", "se"]].T, expected)


def test_light_rows_are_no_extrapolation():
    data = DATA.assign(pop=np.where(DATA.u < 0.3, 1e4, 1.0))
    assert not gs.cpar(FORMULA, data, 0.2, case_weights="pop").bands(data)["extrapolated"].any()


def test_semiparametric_and_lwr():
    xy = DATA.get_coordinates().to_numpy() / 1000
    local = np.concatenate([np.ones((150, 150, 1)), xy - xy[:, None]], axis=2)
    L = dense.maps(local, dense.weights(D, 0.3) * W)[:, 0]
    assert_allclose(gs.lwr("y ~ 1", DATA, 0.3, case_weights="pop").fittedvalues, L @ Y)
    C, y = ROOT[:, None] * (X - L @ X)[:, 1:], ROOT * (Y - L @ Y)
    fit = gs.semiparametric(FORMULA, DATA, 0.3, case_weights="pop")
    assert_allclose(fit.beta["estimate"], np.linalg.lstsq(C, y)[0])
    assert_allclose(fit.beta["se"] ** 2 * DATA["pop"].mean(), fit.sigma2 * np.diag(np.linalg.inv(C.T @ C)))
    searched = gs.semiparametric(FORMULA, DATA, [0.3, 0.31], case_weights="pop").curve
    assert_allclose(searched.loc[0, ["gcv", "cv"]].astype(float), [fit.gcv, fit.cv])


def test_multiscale_solves_the_weighted_backfitting_equations():
    sizes = {"Intercept": 0.2, "x1": 0.3, "x2": 0.9}
    fit = gs.cpar(FORMULA, DATA, sizes, case_weights="pop")
    A = [dense.maps(X[:, [j]], dense.weights(D, size) * W)[:, 0] for j, size in enumerate(sizes.values())]
    system = np.block([[np.eye(150) if i == j else A[i] * X[:, j] for j in range(3)] for i in range(3)])
    maps = np.linalg.solve(system, np.vstack(A)).reshape(3, 150, 150)
    expected = weighted_criteria(np.einsum("ij,jin->in", X, maps))
    assert_allclose(fit.params.T, maps @ Y, atol=1e-7)
    assert_allclose(fit.bse.T, np.sqrt(expected["sigma2"] * maps**2 @ (1 / W)), rtol=1e-5)
    assert fit.aicc == pytest.approx(expected["aicc"])


def test_rows_at_one_place_are_left_out_together():
    data = DATA.set_geometry(DATA.geometry.array[np.arange(150) // 2])
    d = dense.distances(data)
    expected = dense.hat(X, dense.weights(d, 0.3) * W * (d > 0)) @ Y
    fit = gs.cpar(FORMULA, data, [0.3, 0.30001], case_weights="pop")
    assert fit.curve["cv"][0] == pytest.approx(W @ (Y - expected) ** 2 / 150)
    assert_allclose(gs.cpar(FORMULA, data, 0.3, case_weights="pop").predict("loo"), expected)


def test_a_block_is_predicted_by_the_weighted_fit_to_the_rest():
    held = (DATA.u > 0.8).to_numpy()
    for model in (gs.cpar, gs.semiparametric):
        expected = model(FORMULA, DATA[~held], 0.5, case_weights="pop").predict(DATA[held])
        assert_allclose(model(FORMULA, DATA, 0.5, case_weights="pop").predict_held_out(held), expected)


def test_interpolation_stays_near_the_exact_weighted_fit(monkeypatch):
    data = places(2500, spread=1.5)
    exact = gs.cpar(FORMULA, data, 0.4, case_weights="pop")
    monkeypatch.setattr(local_problem, "EXACT_PAIRS", 1e5)
    quick = gs.cpar(FORMULA, data, 0.4, case_weights="pop")
    assert quick.interpolation_error > 0
    assert ((quick.fittedvalues - exact.fittedvalues) / exact.bands()["se"]).std() < 0.15
    assert_allclose(quick.bse, exact.bse, rtol=0.1)


FITS = {
    "cpar": lambda **more: gs.cpar(FORMULA, DATA, **more),
    "cpar by blocks": lambda **more: gs.cpar(FORMULA, DATA, "block", cov="robust", **more),
    "multiscale": lambda **more: gs.cpar(FORMULA, DATA, multiscale=True, **more),
    "svc": lambda **more: gs.svc(FORMULA, DATA, **more),
    "quantreg": lambda **more: gs.quantreg(FORMULA, DATA, quantile=0.7, **more),
    "quantile lag": lambda **more: gs.sar(FORMULA, DATA, quantile=0.7, **more),
    "logit": lambda **more: gs.glm("I(y > 2) ~ x1 + x2", DATA, family="binomial", **more),
    "lwr": lambda **more: gs.lwr(FORMULA, DATA, **more),
    "semiparametric": lambda **more: gs.semiparametric(FORMULA, DATA, **more),
}


def figures(fit):
    predicted = fit.predict("reduced" if hasattr(fit, "quantile") else "loo")  # A quantile's takes refits.
    found = [fit.params, fit.bse, predicted, fit.pseudo_r2(), fit.impacts(), fit.tests()["pvalue"]]
    return np.concatenate([np.ravel(one) for one in found]).astype(float)


@pytest.mark.parametrize("name", FITS)
def test_only_the_ratios_of_the_weights_matter(name):
    fit, plain = FITS[name](case_weights="pop"), FITS[name]()
    assert_allclose(figures(FITS[name](case_weights="thousands")), figures(fit), rtol=1e-5, atol=1e-7)
    assert_allclose(figures(FITS[name](case_weights="same")), figures(plain), rtol=1e-5, atol=1e-7)
    assert not np.allclose(fit.params, plain.params, rtol=1e-3)
    assert "Case weights" in fit.summary()
    assert fit.to_record()["case_weights"] == "pop"


@pytest.mark.parametrize("name", ["cpar"])
def test_weights_that_misstate_the_variance_or_dominate_are_named(name):
    def fit(data, **more):
        return getattr(gs, name)(FORMULA, data, case_weights="pop", **more)

    sound, own = places(400, variation=0), places(400, own=1.0, variation=0)
    assert not warned(fit(sound), "case-weights-too-steep", "case-weights-too-flat", "dominant-case-weights")
    assert warned(fit(own), "case-weights-too-steep")
    assert not warned(
        fit(own, cov="robust"), "case-weights-too-steep", "case-weights-too-flat", "dominant-case-weights"
    )
    assert warned(fit(sound.assign(pop=sound["pop"] ** 0.3)), "case-weights-too-flat")
    huge = sound.assign(pop=np.where(sound.index < 3, 500.0, 1.0))
    assert having(fit(huge, cov="robust").warnings, "dominant-case-weights", says=r"53% .* 2 rows \(0, 1\)")


@pytest.mark.parametrize(("dependence", "model"), [("lag", gs.sar), ("error", gs.sem)])
def test_svc_without_smooth_parts_is_the_weighted_linear_model(dependence, model):
    plain = {"trend": False, "varying": False, "curves": False, "lagged": False}
    fit = gs.svc(FORMULA, DATA, dependence=dependence, case_weights="pop", **plain)
    expected, held, new = model(FORMULA, DATA, case_weights="pop"), (DATA.u > 0.8).to_numpy(), places(9, 5)
    assert_allclose(fit.coefficient_table()["estimate"], expected.params, atol=1e-6)
    assert fit.sigma2 == pytest.approx(expected.sigma2, rel=1e-6)
    assert_allclose(fit.predict("loo"), expected.predict("loo"), atol=1e-5)
    assert_allclose(fit.predict(new, kind="loo"), expected.predict(new, kind="loo"), atol=1e-5)
    assert_allclose(fit.predict_held_out(held), expected.predict_held_out(held), atol=0.05)


def test_svc_flattens_weights_only_where_places_have_errors_of_their_own():
    sound, own = (places(400, own=own, spread=1.5, variation=0) for own in (0.0, 1.0))
    fit = gs.svc(FORMULA, sound, case_weights="pop")
    assert not fit.findings["found"].any()
    assert "Rows are weighted by pop." in fit.verdict
    fit = gs.svc(FORMULA, own, case_weights="pop")
    assert fit.findings.query("found").index.tolist() == ["unequal_variance"]
    assert "less steeply than given" in fit.verdict
    best = gs.ols(FORMULA, own.assign(precision=1 / (1 + 5000 / own["pop"])), case_weights="precision")
    assert_allclose(fit.params.mean(), best.params, atol=0.01)
    assert_allclose(fit.bse.mean(), best.bse, rtol=0.25)
    assert_allclose(figures(gs.svc(FORMULA, own, case_weights="thousands")), figures(fit), atol=1e-4)
    kept = gs.svc(FORMULA, own, case_weights="pop", reweight=False)
    assert_allclose(kept.params.mean(), gs.ols(FORMULA, own, case_weights="pop").params, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "remedy"),
    [
        (gs.sem, {"family": "poisson"}, "exposure="),
        (gs.svc, {"family": "binomial"}, "trials="),
        (gs.cpar, {"family": "poisson"}, "exposure="),
        (gs.lwr, {"quantile": 0.5}, "gs.quantreg"),
    ],
)
def test_estimators_without_a_weighted_form_refuse(model, options, remedy):
    with raises("option-not-applicable", option="case_weights"):
        model("I(y > 1) ~ x1", DATA, case_weights="pop", **options)


COUNTS = DATA.assign(
    n=np.arange(150) % 9 + 20, k=np.random.default_rng(1).negative_binomial(4, 1 / (1.7 + DATA.x1.abs()))
).eval("k = k.clip(0, 20)")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_glm_agrees_with_statsmodels(family):
    size = {"exposure" if family == "poisson" else "trials": "n"}

    def fit(data=COUNTS, **more):
        return gs.glm("k ~ x1 + x2", data, family=family, case_weights="pop", **size, **more)

    if family == "poisson":
        peer = sm.GLM(COUNTS.k, X, sm.families.Poisson(), exposure=COUNTS.n, var_weights=W)
    else:
        peer = sm.GLM(COUNTS.k / COUNTS.n, X, sm.families.Binomial(), var_weights=W * COUNTS.n)
    for ours, theirs in (("classical", "nonrobust"), ("robust", "HC0")):
        found, expected = fit(cov=ours), peer.fit(cov_type=theirs, tol=1e-12)
        assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-6)
        assert_allclose([found.deviance, found.sigma2], [expected.deviance, expected.pearson_chi2 / 147])
        assert warned(found, "weights-need-robust-errors") == (ours == "classical")
    assert (fit().bse > found.bse).all()
    heavy = np.arange(150) == W.argmax()
    without = fit(COUNTS[~heavy]).predict(COUNTS[heavy])
    assert_allclose([found.predict("loo")[heavy], found.predict_held_out(heavy)], [without, without], 1e-6)


def test_whole_weights_give_the_negative_binomial_of_repeated_rows():
    data = COUNTS.assign(times=np.arange(150) % 3 + 1)
    options = {"family": "negative-binomial", "cov": "classical"}
    fit = gs.glm("k ~ x1", data, case_weights="times", **options)
    repeated = gs.glm("k ~ x1", data.loc[data.index.repeat(data.times)], **options)
    assert fit.params["alpha"] > 0.05
    assert_allclose([fit.params, fit.bse], [repeated.params, repeated.bse * np.sqrt(2)], rtol=1e-5)
    with raises("no-likelihood", model="glm"):
        gs.lr_test(gs.glm("k ~ 1", data, case_weights="times", **options), fit)


def test_weighting_counts_by_their_exposure_is_named():
    assert warned(
        gs.glm("k ~ x1", COUNTS, family="poisson", exposure="n", case_weights="n"), "weighted-twice"
    )


@pytest.mark.parametrize("cov", ["robust", "kernel"])
def test_quantreg_agrees_with_r(columbus, cov):
    oracle = json.loads((Path(__file__).parent / "oracles" / "quantreg_weights.json").read_text())
    for tau, expected in oracle.items():
        fit = gs.quantreg("CRIME ~ INC", columbus, quantile=float(tau), cov=cov, case_weights="HOVAL")
        assert_allclose([fit.params, fit.bse], [expected["params"], expected[cov]], rtol=1e-5)


def test_the_quantile_lag_model_leaves_its_weighted_instrument_no_part():
    fit, lag = gs.sar(FORMULA, DATA, quantile=0.7, case_weights="pop"), gs.weights(DATA).sparse
    H = np.c_[X, lag @ X[:, 1:], lag @ lag @ X[:, 1:]]
    instrument = H @ np.linalg.lstsq(ROOT[:, None] * H, ROOT * (lag @ Y))[0]
    data = DATA.assign(y=Y - fit.rho * (lag @ Y), instrument=instrument)
    found = gs.quantreg(f"{FORMULA} + instrument", data, quantile=0.7, case_weights="pop")
    assert_allclose(found.params, [*fit.params[:3], 0], atol=1e-5)
    plain, heavy = gs.quantreg(FORMULA, DATA, case_weights="pop"), np.arange(150) == W.argmax()
    without = gs.quantreg(FORMULA, DATA[~heavy], case_weights="pop").predict(DATA[heavy])
    assert_allclose([plain.predict("loo")[heavy], plain.predict_held_out(heavy)], [without, without], 1e-6)


def scores(comparison):
    return np.r_[comparison.scores.to_numpy().ravel(), comparison.differences.iloc[:, 3:].to_numpy().ravel()]


def test_a_comparison_weighs_its_fits_and_scores_and_says_so():
    found = gs.compare(FORMULA, DATA, case_weights="pop", folds=2)
    assert all(fit.model.case_weights == "pop" for fit in [*found.fits.values(), found.explanation])
    frame = found.to_geodataframe()
    for column, score in (("fitted", "rmse"), ("loo", "loo_rmse"), ("block", "block_rmse")):
        errors = frame[[f"{label}_{column}" for label in found.scores.index]].sub(Y, axis=0)
        assert_allclose(found.scores[score], np.sqrt(W @ errors**2 / 150))
    assert "weighted RMSE" in found.verdict
    table = gs.table(found.fits)
    assert_allclose(table.to_frame().loc["Leave-one-out RMSE"].iloc[0], found.table["loo_rmse"])
    assert "ols, sar, cpar: estimates and measures of fit are weighted by pop" in table.as_text()


def test_only_the_ratios_of_the_weights_matter_to_a_comparison():
    pop, thousands, same, plain = (
        gs.compare(FORMULA, DATA, models=["ols", "sem"], case_weights=name, explain=False, blocks=7, folds=2)
        for name in ("pop", "thousands", "same", None)
    )
    assert_allclose([scores(pop), scores(same)], [scores(thousands), scores(plain)], rtol=1e-5)


def test_fits_with_different_weights_need_to_be_told_how_to_be_scored():
    fits = {"weighted": gs.ols(FORMULA, DATA, case_weights="pop"), "plain": gs.ols(FORMULA, DATA)}
    with raises(
        "option-needed", option="case_weights", says=r"weighted: pop, plain: none.*case_weights='pop'"
    ):
        gs.compare(fits)
    assert "differ in their case weights" in gs.table(fits).as_text()
    found = gs.compare(fits, case_weights="pop", explain=False, blocks=0)
    assert found.table["rmse"]["plain"] == pytest.approx(np.sqrt(W @ fits["plain"].resid ** 2 / 150))
    assert "Case weights of plain" in found.summary()
    with raises("void-case-weights", column="I(pop - pop.min())", rows=1):
        gs.compare(fits, case_weights="I(pop - pop.min())")
    inherited = gs.compare(FORMULA, DATA, models=[fits["weighted"], "slx"], explain=False, blocks=0)
    assert inherited.fits["slx"].model.case_weights == "pop"


def test_the_check_of_rho_and_sensitivity_use_weighted_fits():
    check = gs.rho_check(FORMULA, DATA, windows=[0.3], replications=5, case_weights="pop")
    sar, sdem = (model(FORMULA, DATA, case_weights="pop") for model in (gs.sar, gs.sdem))
    smoothed = DATA.assign(smooth=gs.cpar(FORMULA, DATA, 0.3, case_weights="pop").fittedvalues)
    last = gs.sar("y ~ smooth", smoothed, case_weights="pop")
    assert_allclose(check.table["rho"].iloc[[0, -1]], [sar.rho, last.rho], atol=1e-6)
    assert check.alternatives["bic"]["sdem"] == pytest.approx(sdem.bic)
    assert "weighted by pop" in check.verdict
    found = gs.sensitivity(FORMULA, DATA, models=["sar"], case_weights="pop")
    assert_allclose(found.table.groupby("variable")["total"].first(), sar.impacts()["total"])
    assert "Case weights" in found.summary()


def test_the_commands_take_the_flag(run, tmp_path):
    DATA[:60].to_file(path := tmp_path / "rates.gpkg")
    assert "Case weights" in run("smooth", path, FORMULA, "--case-weights", "pop").out
    flags = ["--case-weights", "pop", "--models", "ols,sar", "--no-explain", "--blocks", 0]
    assert "weighted RMSE" in run("compare", path, FORMULA, *flags, "--out", tmp_path / "out").out
    record = json.loads((tmp_path / "out" / "results.json").read_text())
    assert (record["outcome"]["case_weights"], list(record["omitted"])) == ("pop", ["search"])
    expected = gs.ols(FORMULA, DATA[:60], case_weights="pop").tests()["pvalue"]
    assert record["tests"]["lm_lag"]["pvalue"] == pytest.approx(expected["lm_lag"])
    assert "weighted by pop" in (tmp_path / "out" / "report.html").read_text()


def test_weights_beyond_the_smoothers_precision_are_refused():
    with raises("dominant-case-weights", column="pop"):
        gs.lwr(FORMULA, DATA.assign(pop=np.r_[1e12, np.ones(149)]), case_weights="pop")


@pytest.mark.parametrize("name", ["cpar", "svc", "quantreg", "logit"])
def test_held_out_rows_are_a_mask_and_never_positions(name):
    fit, held = FITS[name](case_weights="pop"), DATA.u > 0.8
    assert len(fit.predict_held_out(held.tolist())) == held.sum()
    with raises("bad-value", option="rows"):
        fit.predict_held_out(np.arange(30))
