import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
import statsmodels.api as sm
from scipy import sparse

import geospec as gs
from geospec.inputs.sample import build_sample
from geospec.specification.candidates import OLS, SAR, SEM, Candidate, Lag
from geospec.specification.paths import outcomes, search_paths
from geospec.specification.search import make_plans
from geospec.specification.statistics import Setting, Statistics
from geospec.specification.strategies import STRATEGIES
from tests.messages import codes, raises, warns

CRIME = "CRIME ~ INC + HOVAL"


def spatial(data, rho=0.0, lam=0.0, theta=0.0, seed=0, order=1):
    """The frame with a y from the general model, in which only x1 is lagged."""
    W, eye = gs.weights(data).sparse.toarray(), np.eye(len(data))
    u = np.linalg.solve(eye - lam * W, np.random.default_rng([seed, 7]).normal(size=len(data)))
    trend = 1 + 2 * data.x1 - data.x2 + theta * (gs.weights(data).order(order).sparse @ data.x1)
    return data.assign(y=np.linalg.solve(eye - rho * W, trend + u))


def statistics(found):
    return found.steps.drop_duplicates("test", keep="last").set_index("test")["statistic"]


@pytest.mark.parametrize(
    ("truth", "expected", "strategies"),
    [
        ({}, "ols", list(STRATEGIES)),
        ({"rho": 0.6}, "sar", [name for name in STRATEGIES if name != "moran"]),
        ({"lam": 0.7}, "sem", ["classic", "robust", "hybrid", "hendry", "lsve", "sve2", "moran"]),
        ({"theta": 1.5}, "slx", ["sve1", "koley-bera"]),
        ({"rho": 0.6, "theta": 2}, "sdm", ["sve1", "sve2", "koley-bera"]),
    ],
)
def test_clear_processes_are_found(lattice, truth, expected, strategies):
    found = gs.search("y ~ x1 + x2", spatial(lattice(18), **truth), strategy=strategies)
    assert set(found.table["selected"]) == {expected} == {found.selected}
    assert all(one.fit.name == expected for one in found.searches.values())


def test_steps_and_fit_are_those_of_the_public_functions(columbus):
    found = gs.search(CRIME, columbus, strategy="all")
    ours, ols, sar, sem, sdm = (
        statistics(found),
        *(f(CRIME, columbus) for f in (gs.ols, gs.sar, gs.sem, gs.sdm)),
    )
    shared = ["moran", "lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"]
    np.testing.assert_allclose(ours[shared], gs.diagnose(CRIME, columbus)["statistic"][shared])
    assert ours["common_factor"] == pytest.approx(2 * (sdm.llf - sem.llf))
    assert ours["lr_lambda"] == pytest.approx(2 * (sem.llf - ols.llf))
    assert ours["lr_W_INC"] == pytest.approx(2 * (gs.sdm(CRIME, columbus, lagged=["INC"]).llf - sar.llf))
    assert found.steps.set_index("test").df["common_factor"] == 2
    pd.testing.assert_series_equal(found.searches["classic"].fit.bse, sar.bse)
    assert "5 of 9 for sar: classic, hybrid, lsve, sve1, sve2." in found.explain()
    assert "neither robust test" in found.summary()


def test_sve1_is_least_squares_on_wy_and_says_so(columbus):
    with warns("inconsistent-estimator"):
        found = gs.search(CRIME, columbus, strategy="sve1")
    w = libpysal.weights.W.from_sparse(sparse.csr_matrix(gs.weights(columbus).sparse))
    y, X = columbus.CRIME.to_numpy(), columbus[["INC", "HOVAL"]].to_numpy()
    Z = np.column_stack([X, w.sparse @ y])
    wide, narrow = sm.OLS(y, sm.add_constant(Z)).fit(), sm.OLS(y, sm.add_constant(X)).fit()
    np.testing.assert_allclose([found.fit.params, found.fit.bse], [wide.params, wide.bse])
    np.testing.assert_allclose(
        found.steps.loc[0, ["statistic", "pvalue"]].tolist(), wide.compare_f_test(narrow)[:2]
    )
    peer = spreg.OLS(y[:, None], Z, w, spat_diag=True, moran=True)
    assert statistics(found)["moran"] == pytest.approx(peer.moran_res[1])
    assert "inconsistent" in found.summary()
    with raises("cannot-refit", says="Use gs.sar"):
        found.fit.model.fit(found.fit.sample)


def test_koley_bera_chooses_as_spreg_does(lattice):
    data, chosen = lattice(10), set()
    w = libpysal.weights.W.from_sparse(sparse.csr_matrix(gs.weights(data).sparse))
    for seed, (rho, theta) in enumerate([(0, 0), (0.5, 0), (0, 1.5), (0.8, 6), (0.2, 0.5)] * 2):
        frame = spatial(data, rho=rho, theta=theta, seed=seed)
        peer = spreg.stge_kb(frame[["y"]].to_numpy(), frame[["x1", "x2"]].to_numpy(), w, finmod=False)[0]
        assert gs.search("y ~ x1 + x2", frame, strategy="koley-bera").selected == peer.lower().replace(
            "lag", "sar"
        )
        chosen.add(peer)
    assert len(chosen) == 4


def weights_of_each_kind(data):
    with_island = gs.weights(data, standardize=False).raw.tolil()
    with_island[0, :] = with_island[:, 0] = 0
    return {
        "queen": "queen",
        "knn": "knn:4",
        "binary": gs.weights(data, standardize=False),
        "island": with_island.tocsr(),
    }


@pytest.mark.parametrize("kind", ["queen", "knn", "binary", "island"])
def test_a_batch_ends_as_each_of_its_samples_does(columbus, kind):
    sample = build_sample(CRIME, columbus, w=weights_of_each_kind(columbus)[kind])
    setting, operator, rng = Setting(sample), sample.weights.operator, np.random.default_rng(1)
    Y = np.column_stack(
        [
            operator.solve(rho / operator.radius, share * columbus.INC.to_numpy() + rng.normal(0, 3, 49))
            for rho in (-0.9, 0.0, 0.5, 0.95)
            for share in (0.0, 1.0)
        ]
    )
    plans = make_plans(setting, ["all", "moran-durbin", "moran-cochrane-orcutt"])
    singles = [Statistics(Setting(sample.with_y(y))) for y in Y.T]
    for plan in plans + make_plans(setting, ["sve1", "sve2", "moran"], orders=2):
        for rows, model, values, _ in outcomes(Statistics(setting, Y), plan):
            for row, estimates in zip(rows, values, strict=True):
                assert next(search_paths(singles[row], plan)).model == model
                params = singles[row].fit(model).params
                assert list(params.index) == setting.names(model)
                np.testing.assert_allclose(estimates, params, rtol=2e-5, atol=2e-5)


def test_batched_likelihoods_are_exact_with_sparse_factors_and_extreme_scales(lattice):
    data = spatial(lattice(22), rho=0.9).eval("x1 = 1e9 * x1 + 1e10").eval("x2 = x2 / 1e6")
    setting = Setting(build_sample("y ~ x1 + x2", data))
    real, batch = Statistics(setting), Statistics(setting, setting.sample.y[:, None])
    for model in (OLS, SAR, SEM, setting.durbin, Candidate((Lag(1, "x2"),), (), (1,), "ml")):
        values, llf = batch.estimates(model, np.arange(1))
        np.testing.assert_allclose(values[0], real.fit(model).params, rtol=1e-5)
        assert llf[0] == pytest.approx(real.fit(model).llf, abs=1e-5)


def test_the_common_factor_test_lags_the_constant_if_rows_differ_in_sum(columbus):
    found = gs.search(CRIME, columbus, gs.weights(columbus, standardize=False), strategy="hendry")
    assert found.steps.df[0] == 3


def test_candidates_orders_and_level(lattice):
    data = spatial(lattice(14), theta=3, order=2)
    found = gs.search("y ~ x1 + x2", data, strategy="sve1", orders=2)
    assert list(found.fit.params.index) == ["Intercept", "x1", "x2", "W2_x1"]
    limited = gs.search("y ~ x1 + x2", data, strategy="sve1", orders=[2], candidates="x2", level=0.2)
    assert set(limited.steps["level"]) == {0.2}
    assert set(limited.steps["test"]) == {"f_W2y", "f_W2_x2", "moran"}


@pytest.mark.parametrize("method", ["ml", "cochrane-orcutt", "durbin"])
def test_the_estimator_after_the_moran_test(columbus, method):
    found = gs.search(CRIME, columbus, strategy="moran", method=method, orders=2)
    pd.testing.assert_series_equal(found.fit.params, gs.sem(CRIME, columbus, method=method, order=2).params)


def test_sve1_with_a_second_order_lag_of_y_says_what_its_fit_lacks(lattice):
    data = lattice(14)
    found = gs.search(
        "y ~ x1 + x2",
        data.assign(y=gs.weights(data).order(2).operator.solve(0.7, data.y.to_numpy())),
        strategy="sve1",
        orders=2,
    )
    assert list(found.fit.params.index) == ["Intercept", "x1", "x2", "rho2"]
    assert "higher-order-lags" in codes(found.warnings)
    assert 0.5 < found.bootstrap(39).intervals.lower["rho2"] < found.fit.params["rho2"]


def test_a_term_of_several_columns_is_one_candidate(boston):
    found = gs.search("log(VALUE) ~ spline(ROOMS, knots=1) + NOX", boston, strategy="sve1")
    assert found.steps["df"][:3].tolist() == [1, 4, 1]


def test_a_collinear_lag_is_passed_over_with_a_warning(lattice):
    data = lattice(8)
    data["near"] = gs.weights(data).sparse @ data.x1
    with warns("skipped-terms"):
        found = gs.search("y ~ x1 + x2 + near", data, strategy="sve2")
    assert "f_W_x1" not in set(found.steps["test"])
    assert gs.search("y ~ x1 + x2 + near", data, strategy="hendry").steps.df[0] == 2


def test_a_strategy_that_cannot_decide_says_why(columbus):
    with raises("search-undecided", strategy="robust"):
        gs.search("CRIME ~ 1", columbus, strategy="robust")
    table = gs.search("CRIME ~ 1", columbus, strategy="all").table
    assert table["selected"][["classic", "robust", "moran"]].tolist() == ["sem", "undecided", "sem"]


def test_the_stronger_test_wins_when_both_p_values_underflow(lattice):
    data = lattice(60)
    operator = gs.weights(data).operator
    found = gs.search("y ~ x1 + x2", data.assign(y=operator.solve(0.95, data.y.to_numpy())))
    assert (found.steps["pvalue"] == 0).all()
    assert found.selected == "sar"


def test_row_order_and_units_change_nothing(columbus):
    first = gs.search(CRIME, columbus, strategy="all")
    second = gs.search(CRIME, columbus.sample(frac=1, random_state=0).eval("INC = INC * 1e9"), strategy="all")
    pd.testing.assert_frame_equal(first.steps, second.steps, rtol=1e-5)
    shares = [found.searches["classic"].bootstrap(99).frequencies for found in (first, second)]
    pd.testing.assert_frame_equal(*shares)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"strategy": "hendri"}, "bad-value: strategy"),
        ({"strategy": []}, "bad-value: strategy"),
        ({"strategy": None}, "bad-value: strategy"),
        ({"level": 5}, "bad-value: level"),
        ({"orders": 2}, "option-not-applicable: orders"),
        ({"method": "durbin"}, "option-not-applicable: method"),
        ({"strategy": "moran", "method": "gmm"}, "bad-value: method"),
        ({"strategy": "sve2", "candidates": ["inc"]}, "no-term: candidates"),
        ({"strategy": "sve2", "orders": 0}, "bad-value: orders"),
        ({"strategy": "sve2", "orders": [20]}, "no-neighbours"),
    ],
)
def test_bad_options(columbus, options, code):
    with raises(code):
        gs.search(CRIME, columbus, **options)


def test_bootstrap_of_a_doubtful_choice(columbus):
    found = gs.search(CRIME, columbus)
    resampled = found.bootstrap(399, seed=3)
    shares, intervals = resampled.frequencies["share"], resampled.intervals
    assert shares.sum() == pytest.approx(1)
    assert 0.3 < shares["sar"] == intervals.included["rho"] < 0.8
    assert intervals.lower["rho"] == 0 < intervals.naive_lower["rho"]
    np.testing.assert_allclose(intervals[["naive_lower", "naive_upper"]].dropna(), found.fit.conf_int())
    pd.testing.assert_frame_equal(intervals, found.bootstrap(399, seed=3).intervals)
    assert not intervals.equals(found.bootstrap(399, seed=4).intervals)
    with raises("bad-value", option="replications", value=10):
        found.bootstrap(10)


def test_bootstrap_of_a_sure_choice_is_near_the_naive_interval(lattice):
    intervals = gs.search("y ~ x1 + x2", spatial(lattice(18), rho=0.6)).bootstrap().intervals
    ratio = (intervals.upper - intervals.lower) / (intervals.naive_upper - intervals.naive_lower)
    np.testing.assert_allclose(ratio[["x1", "x2", "rho"]], 1, atol=0.2)


def test_bootstrap_covers_a_weak_lag_that_naive_intervals_miss(lattice):
    data, covered = lattice(7), []
    W = gs.weights(data)
    for seed in range(40):
        y = W.operator.solve(
            0.3, 2 * data.x1.to_numpy() + np.random.default_rng([seed, 1]).normal(0, 1.5, 49)
        )
        rho = gs.search("y ~ x1 + x2", data.assign(y=y), W).bootstrap(99).intervals.reindex(["rho"]).iloc[0]
        covered.append([rho.naive_lower <= 0.3 <= rho.naive_upper, rho.lower <= 0.3 <= rho.upper])
    naive, bootstrap = np.mean(covered, axis=0)
    assert naive < 0.6 < 0.75 < bootstrap


def test_columns_named_like_parameters_stay_apart(lattice):
    data = spatial(lattice(10), rho=0.6).rename(columns={"x2": "rho"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = gs.search("y ~ x1 + rho", data).bootstrap(99).intervals["estimate"]
    assert estimate["`rho`"] < -0.5 < 0.4 < estimate["rho"]
