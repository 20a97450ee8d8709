import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import spreg
from libpysal.weights import WSP
from scipy import optimize, sparse

import geospec as gs
from tests.linear.test_gmm import converged_spreg  # noqa: F401
from tests.messages import raises, warns

IV = {"endog": ["z"], "instruments": ["q", "p"]}
GMM = {"method": "gmm"}
AER = Path(__file__).parents[1] / "oracles" / "instruments.json"


@pytest.fixture(scope="module")
def data(lattice):
    frame, rng = lattice(14), np.random.default_rng(1)
    q, p, v, e = rng.normal(size=(4, len(frame)))
    W, order = gs.weights(frame).sparse.toarray(), np.arange(len(frame))
    z = 6 + q + 0.6 * p + 0.5 * frame.x1 + v
    # spreg's robust error model takes the slope of z for rho, and caps it at 0.9.
    y = np.linalg.solve(np.eye(len(W)) - 0.3 * W, 1 + frame.x1 + z / 2 + (0.8 * v + e) * (1 + abs(q)) / 2)
    groups = {"half": order % 14 > 5, "town": order // 7, "soil": (q > 0).astype(int) + (p > 0.5)}
    return frame.assign(y=y, z=z, copy=2 * z, q=q, p=p, size=rng.uniform(0.5, 4, len(q)), **groups)


@pytest.fixture(scope="module")
def peer(data):
    w = WSP(sparse.csr_matrix(gs.weights(data).sparse, copy=True)).to_W(silence_warnings=True)
    columns = {"y": ["y"], "x": ["x1"], "yend": ["z"], "q": ["q", "p"]}
    return {role: data[names].to_numpy() for role, names in columns.items()} | {"w": w}


def two_stage(y, Z, H):
    """The coefficients, and the matrix that turns errors into theirs."""
    influence = np.linalg.pinv(H @ np.linalg.pinv(H) @ Z)
    return influence @ y, influence


@pytest.mark.usefixtures("converged_spreg")
@pytest.mark.parametrize(
    ("model", "cov", "theirs", "options"),
    [
        ("ols", "classical", spreg.TSLS, {"sig2n_k": True}),
        ("ols", "HC0", spreg.TSLS, {"robust": "white"}),
        ("sar", "classical", spreg.GM_Lag, {"w_lags": 2}),
        ("sar", "robust", spreg.GM_Lag, {"w_lags": 2, "robust": "white"}),
        ("sem", "classical", spreg.GM_Endog_Error, {}),
        ("sem", "robust", spreg.GM_Endog_Error_Het, {}),
        ("sac", "classical", spreg.GM_Combo, {"w_lags": 2}),
        ("sac", "robust", spreg.GM_Combo_Het, {"w_lags": 2}),
    ],
)
def test_agrees_with_spreg(data, peer, model, cov, theirs, options):
    fit = getattr(gs, model)("y ~ x1 + z", data, cov=cov, **IV, **GMM if model != "ols" else {})
    expected = theirs(**peer, **options)
    np.testing.assert_allclose(fit.params, expected.betas.ravel(), 1e-5)
    np.testing.assert_allclose(fit.bse.iloc[: len(expected.vm)], np.sqrt(np.diag(expected.vm)), 1e-5)


def test_anselin_and_kelejian_agrees_with_spreg(data, peer):
    plain = {role: peer[role] for role in ("y", "x", "w")}
    for fit, theirs in (
        (gs.ols("y ~ x1 + z", data, **IV), spreg.TSLS(**peer, spat_diag=True)),
        (gs.sar("y ~ x1 + z", data, **IV, **GMM), spreg.GM_Lag(**peer, w_lags=2)),
        (gs.sar("y ~ x1", data, **GMM), spreg.GM_Lag(**plain, w_lags=2)),
    ):
        expected = spreg.AKtest(theirs, peer["w"], case="gen")
        assert fit.tests().statistic["anselin_kelejian"] == pytest.approx(expected.ak, 1e-8)


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster"])
def test_agrees_with_aer(boston, cov):
    expected = json.loads(AER.read_text())[cov]
    fit = gs.ols(
        "log(VALUE) ~ ROOMS + NOX",
        boston,
        endog="NOX",
        instruments=["OLD_SHARE", "log(CRIME)"],
        cov=cov,
        cluster="TOWN" if cov == "cluster" else None,
    )
    np.testing.assert_allclose([fit.params, fit.bse], [expected["params"], expected["bse"]], 1e-8)
    for name, value in expected["tests"].items():
        assert fit.tests().statistic[name] == pytest.approx(value, 1e-7)


def test_hansen_and_conditional_strength_against_their_definitions(data):
    options = {"endog": "z", "instruments": ["q", "p", "q:x1"]}
    n, one = len(data), np.ones(len(data))
    y, Z = data.y.to_numpy(), np.column_stack([one, data.x1, data.z, data.z * data.x1])
    H = np.column_stack([one, data.x1, data.q, data.p, data.q * data.x1])
    e = y - Z @ two_stage(y, Z, H)[0]
    weight = np.linalg.inv((H.T * e**2) @ H)
    moments = H.T @ (y - Z @ np.linalg.solve(Z.T @ H @ weight @ H.T @ Z, Z.T @ H @ weight @ H.T @ y))
    robust = gs.ols("y ~ x1 * z", data, cov="robust", **options).tests()
    assert robust.statistic["hansen_j"] == pytest.approx(moments @ weight @ moments)

    left = Z[:, 2] - Z[:, [0, 1, 3]] @ two_stage(Z[:, 2], Z[:, [0, 1, 3]], H)[0]
    rss = np.linalg.lstsq(H, left)[1][0]
    first = gs.ols("y ~ x1 * z", data, **options).tests().loc["first_stage:z"]
    assert (first.statistic, first.df) == (pytest.approx((left @ left - rss) / 2 / (rss / (n - 5))), 2)


@pytest.mark.parametrize("model", ["slx", "sdm"])
def test_the_lag_of_an_endogenous_term_is_instrumented(data, model):
    fit = getattr(gs, model)("y ~ x1 + log(z)", data, **IV, **GMM if model == "sdm" else {})
    W, X, one = gs.weights(data).sparse.toarray(), np.c_[data.x1, np.log(data.z)], np.ones(len(data))
    Z = np.column_stack([one, X, W @ X, *[W @ data.y] * (model == "sdm")])
    lags = [np.linalg.matrix_power(W, p) @ data[["x1", "q", "p"]].to_numpy() for p in range(4)]
    H = np.column_stack([one, *lags[: 4 if model == "sdm" else 2]])
    np.testing.assert_allclose(fit.params, two_stage(data.y, Z, H)[0], 1e-8)
    assert {"first_stage:log(z)", "first_stage:W_log(z)"} <= set(fit.tests().index)


@pytest.mark.parametrize(
    ("formula", "endog", "expected"),
    [
        ("y ~ x1 * z + I(z**2)", "z", ("z", "I(z ** 2)", "x1:z")),
        ("y ~ log(z) + z:x1", "log( z )", ("log(z)", "z:x1")),
        ("y ~ x1 * z", "x1:z", ("x1:z",)),
        ("y ~ x1 + C(soil)", "soil", ("C(soil)[T.1]", "C(soil)[T.2]")),
    ],
)
def test_which_columns_are_endogenous(data, formula, endog, expected):
    fit = gs.ols(formula, data, endog=endog, instruments=["q", "p", "q:p"])
    assert {name.replace(" ", "") for name in fit._estimate.endogenous} == {
        n.replace(" ", "") for n in expected
    }


def test_instruments_may_be_categories_and_splines_with_gaps(data):
    dummies = data.assign(
        a=1.0 * (data.soil == 1), b=1.0 * (data.soil == 2), label=data.soil.map(dict(enumerate("abc")))
    )
    expected = gs.ols("y ~ x1 + z", dummies, endog="z", instruments=["a", "b"])
    for name in ("C(soil)", "label"):
        np.testing.assert_allclose(
            gs.ols("y ~ x1 + z", dummies, endog="z", instruments=name).bse, expected.bse
        )
    fit = gs.ols("y ~ z", data.assign(q=data.q.where(data.index > 2)), endog="z", instruments="bs(q, df=4)")
    assert (fit.nobs, fit.tests().df["first_stage:z"]) == (len(data) - 3, 4)


@pytest.mark.parametrize("endogenous", [False, True])
def test_regimes_agree_with_spreg(data, peer, endogenous):
    formula, given = ("y ~ x1 + z", peer) if endogenous else ("y ~ x1", peer | {"yend": None, "q": None})
    fit = gs.sar(formula, data, regimes="half", cov="robust", **GMM, **IV if endogenous else {})
    theirs = spreg.GM_Lag_Regimes(**given, regimes=data.half.tolist(), w_lags=2, spat_impacts=None)
    order = [0, 1, 3, 4, 2, 5, 6] if endogenous else slice(None)
    np.testing.assert_allclose(fit.params.iloc[order], theirs.betas.ravel(), 1e-8)
    np.testing.assert_allclose(fit.bse.iloc[order], theirs.std_err, 1e-8)


def test_held_out_rows_of_regimes_use_the_same_instruments(data):
    fit, rows = gs.sar("y ~ x1 + z", data, regimes="half", **GMM), np.arange(len(data)) < 28
    refit = gs.sar("y ~ x1 + z", data[~rows], regimes="half", **GMM)
    A = np.eye(len(data)) - refit.rho * fit.sample.weights.sparse.toarray()
    known = fit._estimate.design.X @ refit.beta - A[:, ~rows] @ data.y[~rows]
    np.testing.assert_allclose(fit.predict_held_out(rows), np.linalg.lstsq(A[:, rows], known)[0])


@pytest.mark.parametrize("cov", [{}, {"cov": "robust"}, {"cov": "HC3"}, {"cov": "hac"}, {"cluster": "town"}])
def test_absorbed_effects_equal_dummies(data, cov):
    options = IV | cov | {"case_weights": "size"}
    ours, dummies = (
        gs.ols("y ~ x1 + z", data, absorb="town", **options),
        gs.ols("y ~ x1 + z + C(town)", data, **options),
    )
    np.testing.assert_allclose(
        [ours.params, ours.bse], [dummies.params[["x1", "z"]], dummies.bse[["x1", "z"]]]
    )
    np.testing.assert_allclose(
        ours.conf_int(), dummies.conf_int().loc[["x1", "z"]], 0.03 if "hac" in cov.values() else 1e-7
    )
    names = ["first_stage:z", "wu_hausman"]
    np.testing.assert_allclose(ours.tests().statistic[names], dummies.tests().statistic[names], 1e-6)


@pytest.mark.parametrize("model", ["sar", "sem", "sac"])
def test_case_weights_against_a_dense_version(data, model):
    fit = getattr(gs, model)("y ~ x1 + z", data, case_weights="size", **IV, **GMM)
    root, W = np.sqrt(data["size"].to_numpy())[:, None], gs.weights(data).sparse.toarray()
    known, lag = data[["x1", "q", "p"]].to_numpy(), model != "sem"
    H = root * np.column_stack([np.ones(len(W)), known, *[W @ known, W @ W @ known] * lag])
    y, Z = root[:, 0] * data.y.to_numpy(), root * np.column_stack([fit.sample.X, *[W @ data.y] * lag])
    M, lam = root * W / root.T, []
    if model != "sar":
        u = y - Z @ two_stage(y, Z, H)[0]

        def conditions(values):  # Kelejian and Prucha (1999), for the weighted errors
            e, s2 = u - values[0] * M @ u, values[1] * len(u)
            return [e @ e - s2, (M @ e) @ (M @ e) - s2 * np.mean(np.sum(M**2, axis=0)), e @ M @ e]

        lam = optimize.least_squares(conditions, [0, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x[:1]
        y, Z = y - lam * (M @ y), Z - lam * (M @ Z)
    beta, influence = two_stage(y, Z, H)
    np.testing.assert_allclose(fit.params, [*beta, *lam], 1e-5)
    errors = np.sqrt(np.mean((y - Z @ beta) ** 2)) * np.linalg.norm(influence, axis=1)
    np.testing.assert_allclose(fit.bse.iloc[: len(beta)], errors, 1e-5)


def test_weighted_robust_moments_equal_spreg_on_the_weighted_rows(data, peer, converged_spreg):  # noqa: F811
    """With a term that is one over the weights' root, the weighted rows have the constant that spreg adds."""
    root = np.sqrt(data["size"].to_numpy())[:, None]
    fit = gs.sem("y ~ I(size**-0.5) + x1 + z - 1", data, case_weights="size", cov="robust", **IV, **GMM)
    M = sparse.csr_matrix(root * gs.weights(data).sparse.toarray() / root.T)
    rows = {role: root * peer[role] for role in ("y", "x", "yend", "q")}
    theirs = spreg.GM_Endog_Error_Het(**rows, w=WSP(M).to_W(silence_warnings=True))
    np.testing.assert_allclose([fit.params, fit.bse], [theirs.betas.ravel(), theirs.std_err], 1e-5)


def test_clustered_lag_model_against_a_dense_version(data):
    fit, W = gs.sar("y ~ x1", data, cluster="town", **GMM), gs.weights(data).sparse.toarray()
    Z, H = np.c_[fit.sample.X, W @ data.y], np.c_[fit.sample.X, W @ data.x1, W @ W @ data.x1]
    beta, influence = two_stage(data.y, Z, H)
    sums = (influence * (data.y - Z @ beta).to_numpy()).reshape(3, 28, 7).sum(axis=2)
    np.testing.assert_allclose(fit.cov_params(), sums @ sums.T * 28 / 27 * 195 / 193, 1e-8)
    assert fit.df_resid == 27


def test_origins_and_units_change_nothing(data):
    moved = data.iloc[::-1].eval("q = q + 1e8").eval("p = p * 1e-12").eval("z = 1e6 * z + 1e13")
    plain, other = (gs.sar("y ~ x1 + z", each, cov="robust", **IV, **GMM) for each in (data, moved))
    np.testing.assert_allclose(other.tvalues.iloc[1:], plain.tvalues.iloc[1:], 1e-5)
    np.testing.assert_allclose(other.tests().statistic.iloc[:6], plain.tests().statistic.iloc[:6], 1e-4)


def test_hansen_is_not_given_with_too_few_clusters(data):
    fit = gs.ols("y ~ z", data, endog="z", instruments=["q", "p", "q:C(soil)", "x1"], cluster="I(town // 4)")
    assert np.isnan(fit.tests().pvalue["hansen_j"])


def test_weak_instruments_are_named(data):
    assert not gs.ols("y ~ x1 + z", data, cov="robust", **IV).warnings
    with warns("weak-instruments"):
        gs.ols("y ~ x1 + z", data, endog="z", instruments="x2")
    # Each is well predicted, but both by one instrument.
    twin = data.assign(t=data.z + np.random.default_rng(0).normal(size=len(data)))
    with warns("weak-instruments"):
        gs.ols("y ~ z + t", twin, endog=["z", "t"], instruments=["q", "x2"])


@pytest.mark.parametrize(
    ("model", "formula", "options", "code"),
    [
        ("ols", "y ~ z", {"endog": "z"}, "too-few-instruments"),
        ("ols", "y ~ x1 * z", {"endog": "z", "instruments": "q"}, "too-few-instruments"),
        ("sar", "y ~ x1 + z", {"endog": "z", **GMM}, "too-few-instruments"),
        ("ols", "y ~ z", {"instruments": "q"}, "option-needed: endog"),
        ("ols", "y ~ z", {"endog": [], "instruments": "q"}, "bad-value: endog"),
        ("ols", "y ~ x1", IV, "no-term: endog"),
        ("ols", "y ~ z", {"endog": "z", "instruments": "nothing"}, "no-column: nothing"),
        ("ols", "y ~ z + q", IV, "redundant-instrument: q"),
        (
            "ols",
            "y ~ z",
            {"endog": "z", "instruments": ["q", "I(2 * q + 1)"]},
            "redundant-instrument: I(2 * q + 1)",
        ),
        ("ols", "y ~ z", {"endog": "z", "instruments": "log(z)"}, "endogenous-instrument: log(z)"),
        ("ols", "y ~ z", {"endog": "z", "instruments": "copy"}, "endogenous-instrument: z"),
        ("ols", "y ~ z", {"endog": "z", "instruments": "y"}, "endogenous-instrument: y"),
        (
            "ols",
            "y ~ z",
            {"endog": "z", "instruments": "town", "absorb": "town"},
            "absorbed-instrument: town",
        ),
        (
            "ols",
            "y ~ z",
            {"endog": "z", "instruments": "half", "regimes": "half"},
            "too-few-instruments: z[half=0.0]",
        ),
        ("sar", "y ~ z", IV, "option-not-applicable: endog"),
        ("sem", "y ~ z", IV | {"method": "durbin"}, "option-not-applicable: endog"),
        ("sem", "half ~ z", IV | {"family": "binomial"}, "option-not-applicable: endog"),
        ("sar", "y ~ z", {"cluster": "town"}, "option-not-applicable: cluster"),
    ],
)
def test_refusals(data, model, formula, options, code):
    with raises(code):
        getattr(gs, model)(formula, data, **options)


def test_what_a_fit_by_instruments_offers(data):
    plain, fit = gs.ols("y ~ x1 + z", data), pickle.loads(pickle.dumps(gs.ols("y ~ x1 + z", data, **IV)))
    np.testing.assert_allclose(fit.predict(data.assign(z=data.z + 1)) - fit.predict(), fit.params["z"])
    assert "loo" not in fit.to_geodataframe()
    assert not {"moran", "lm_lag"} & set(fit.tests().index)
    assert "z instrumented by q and p" in gs.table(plain, fit).as_text()
    assert "wu_hausman" in gs.sac("y ~ x1 + z", data, **IV, **GMM).summary()
    for call in (
        lambda: fit.predict(kind="loo"),
        lambda: fit.predict_held_out(np.arange(len(data)) < 9),
        lambda: gs.compare([plain, fit], explain=False),
        lambda: gs.lr_test(plain, fit),
    ):
        with pytest.raises(gs.GeospecError) as error:
            call()
        assert error.value.code in ("no-held-out", "no-likelihood")


def test_the_command(data, run, tmp_path):
    data.to_file(path := tmp_path / "map.gpkg")
    flags = ["--endog", "z", "--instruments", "q", "--instruments", "p", "--method", "gmm"]
    errors = ["--cov", "hac", "--cutoff", "4km", "--kernel", "parzen", "--out", tmp_path / "out"]
    assert run("fit", path, "y ~ x1 + z", "-m", "ols,sar", *flags, *errors).code == 0
    saved = json.loads((tmp_path / "out" / "results.json").read_text())["models"]["sar"]
    expected = gs.sar("y ~ x1 + z", data, cov="hac", cutoff="4km", kernel="parzen", **IV, **GMM)
    assert (saved["bse"], saved["endog"]) == (pytest.approx(expected.bse.to_dict()), ["z"])
    assert "--endog does not apply to 'car'" in run("fit", path, "y ~ z", "-m", "ols,car", *flags[:4]).err
    assert "--cov hac" in run("fit", path, "y ~ z", "-m", "ols", "--kernel", "uniform").err
