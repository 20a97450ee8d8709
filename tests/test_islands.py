"""Islands get their own intercept beside a lag, so that the origins of y and x move nothing else."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import geospec as gs
from tests.messages import codes, having, warns

FORMULA = "y ~ x1 + x2"
FITS = {
    "sar": {},
    "sar gmm": {"method": "gmm"},
    "slx": {"order": 2},
    "sdm": {},
    "sdm orders": {"order": 2, "cov": "observed"},
    "sdm second": {"order": [2], "method": "gmm", "cov": "robust"},
    "sdem": {},
    "sdem durbin": {"method": "durbin"},
    "sac": {},
    "sac second": {"error_w": "knn:4", "method": "gmm"},
    "sem": {"order": 2},
    "car": {},
    "mcar": {},
}


@pytest.fixture(scope="module")
def maps(lattice):
    """Maps with no island, one, and four beside a pair of places that have no neighbour of order 2."""

    def with_rho(data):
        data = data.copy()
        data["y"] = gs.weights(data).operator.solve(0.5, data["y"].to_numpy())
        return data

    whole = lattice(10)
    mainland = list(range(70))
    return {
        "none": with_rho(whole.loc[mainland]),
        "one": with_rho(whole.loc[[*mainland, 95]]),
        "many": with_rho(whole.loc[[*mainland, 90, 92, 94, 96, 98, 99]]),
    }


@pytest.fixture(params=["one", "many"])
def data(request, maps):
    return maps[request.param]


def moved(data, x=30):
    return data.assign(y=data["y"] + 70, x1=data["x1"] + x)


def slopes(values):
    return values[~values.index.str.startswith("Intercept")]


def with_dummy(data):
    return data.assign(alone=gs.weights(data).islands * 1.0)


@pytest.mark.parametrize("label", FITS)
def test_origins_move_only_intercepts(data, label):
    a, b = (getattr(gs, label.split()[0])(FORMULA, each, **FITS[label]) for each in (data, moved(data)))
    close = {"rtol": 1e-4, "atol": 1e-5}
    assert_series_equal(slopes(a.params), slopes(b.params), **close)
    assert_series_equal(slopes(a.bse), slopes(b.bse), **close)
    assert_frame_equal(a.impacts(), b.impacts(), **close)
    assert_frame_equal(*(fit.tests().drop("condition_number", errors="ignore") for fit in (a, b)), **close)
    for kind in ("reduced", "structural", "loo"):
        assert_allclose(a.predict(kind) + 70, b.predict(kind), atol=1e-4, equal_nan=False)


def test_it_is_a_dummy_under_rs_convention(data):
    ours = gs.sdm(FORMULA, data)
    theirs = gs.sdm(f"{FORMULA} + alone", with_dummy(data), w="queen,islands=keep", lagged=["x1", "x2"])
    assert list(ours.params.index) == ["Intercept", "x1", "x2", "W_x1", "W_x2", "Intercept_islands", "rho"]
    names = ours.params.index.str.replace("Intercept_islands", "alone")
    assert_allclose(ours.params, theirs.params[names], atol=1e-6)
    assert_allclose(ours.bse, theirs.bse[names], atol=1e-6)
    assert_allclose(ours.impacts(), theirs.impacts().drop("alone"), atol=1e-6)
    assert_allclose(ours.tests().loc["wald_wx"], theirs.tests().loc["wald_wx"], atol=1e-6)
    assert "Intercept_islands" in gs.table(gs.ols(FORMULA, data), ours).as_text()
    gain = ours.predict(data.assign(x1=data["x1"] + 1)) - ours.predict()
    assert gain.mean() == pytest.approx(ours.impacts().total["x1"])


def test_where_no_intercept_is_added(data):
    for fit in (
        gs.ols(FORMULA, data),
        gs.sem(FORMULA, data),
        gs.car(FORMULA, data, lagged=True),
        gs.sar(f"{FORMULA} - 1", data),
        gs.sar(f"{FORMULA} + alone", with_dummy(data)),
        gs.sdm(FORMULA, data, lagged=["Intercept", "x1"]),
        gs.sar(FORMULA, data, w="queen,standardize=false"),
        gs.sar(FORMULA, data, w=gs.weights(data).sparse),
    ):
        assert "Intercept_islands" not in fit.params
    for w in (gs.weights(data), gs.weights(data, gs.weights(data).sparse, islands="intercept")):
        assert_allclose(gs.sar(FORMULA, data, w=w).params, gs.sar(FORMULA, data).params)


def test_kept_islands_are_given_both_ways_when_it_matters(maps):
    data = maps["many"]
    far = moved(data)
    for w in ("queen,islands=keep", gs.weights(data).to_libpysal()):
        kept, own = gs.sar(FORMULA, far, w=w), gs.sar(FORMULA, far)
        assert abs(kept.rho) < 0.1 < 0.3 < own.rho
        (note,) = having(kept.warnings, "islands-matter", term="rho")
        assert f"rho is {kept.rho:.3g} " in note
        assert f"and {own.rho:.3g} " in note
        assert having(gs.slx(FORMULA, far, w=w, lagged="x1").warnings, "islands-matter", term="W_x1")
        for notes in (
            gs.diagnose(FORMULA, far, w, draws=0).attrs["warnings"],
            gs.search(FORMULA, far, w).warnings,
        ):
            assert having(notes, "islands-matter", test="lm_lag")
        assert "islands-matter" not in codes(gs.sar(FORMULA, data, w=w).warnings)


def test_diagnose(data):
    a, b = (gs.diagnose(FORMULA, each, draws=0).drop("condition_number") for each in (data, moved(data)))
    assert_frame_equal(a, b, rtol=1e-4, atol=1e-6)
    by_hand = gs.diagnose(f"{FORMULA} + alone", with_dummy(data), "queen,islands=keep", draws=0)
    rows = ["lm_lag", "lm_error", "robust_lm_lag", "lm_wx", "lr_rho", "lr_common_factor"]
    assert_frame_equal(a.loc[rows], by_hand.loc[rows], rtol=1e-5)
    rows = ["moran", "lr_lambda"]
    assert_frame_equal(a.loc[rows], gs.diagnose(FORMULA, data, "queen,islands=keep", draws=0).loc[rows])


def test_lr_test_counts_the_intercept(data):
    ols, sar, sem, sdm = (getattr(gs, name)(FORMULA, data) for name in ("ols", "sar", "sem", "sdm"))
    assert gs.lr_test(sar, sdm).df == 2
    with warns("island-intercept-tested", says="among its 2 restrictions"):
        gs.lr_test(ols, sar)
    assert gs.lr_test(sem, sdm).df == 3


@pytest.mark.parametrize(
    "options", [{"strategy": "all"}, {"strategy": ["sve1", "sve2"], "orders": 2, "level": 0.5}], ids=str
)
def test_searches(data, options):
    a, b = (gs.search(FORMULA, each, **options) for each in (data, moved(data)))
    tests = gs.diagnose(FORMULA, data, draws=0).rename({"lr_common_factor": "common_factor"})
    for name, first in a.searches.items():
        second = b.searches[name]
        assert_frame_equal(first.steps, second.steps, rtol=1e-4, atol=1e-6)
        shared = first.steps[first.steps["test"].isin(tests.index.drop(["moran", "lr_lambda"]))]
        assert_allclose(shared["statistic"], tests["statistic"][shared["test"]], rtol=1e-5)
        one, other = first.bootstrap(39), second.bootstrap(39)
        assert_frame_equal(one.frequencies, other.frequencies)
        assert_frame_equal(slopes(one.intervals), slopes(other.intervals), atol=1e-3)


def test_simulations(data):
    options = {"replications": 40, "strategies": ["classic", "hendry", "koley-bera"]}
    a, b = (gs.reliability(FORMULA, each, **options) for each in (data, moved(data)))
    assert_allclose(a.recovery.select_dtypes("number"), b.recovery.select_dtypes("number"), atol=1e-5)
    a, b = (gs.simulate(FORMULA, each, rho=0.5, theta=[0, 1], **options) for each in (data, moved(data)))
    assert_frame_equal(a.rejections, b.rejections)


def test_rho_check(data):
    a, b = (gs.rho_check(FORMULA, each, windows=[0.6], replications=5) for each in (data, moved(data)))
    assert_frame_equal(a.table, b.table, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["none", "one", "many"])
@pytest.mark.parametrize("label", ["sar", "slx", "sdm orders", "sac"])
def test_new_places_and_folds(maps, lattice, name, label):
    data = maps[name]
    a, b = (getattr(gs, label.split()[0])(FORMULA, each, **FITS[label]) for each in (data, moved(data)))
    cells = lattice(10)
    far = cells.loc[[0, 5, 6]].set_geometry(cells.translate(50_000)[[0, 5, 6]])  # an island, and a pair
    new = pd.concat([far, cells.loc[[70, 85]]]).set_axis(range(200, 205))
    for kind in ("reduced", "loo"):
        assert_allclose(a.predict(new, kind=kind) + 70, b.predict(moved(new), kind=kind), atol=1e-3)
    cuts_off_a_corner = data.index.isin([1, 10, 11])
    for held_out in (cuts_off_a_corner, cuts_off_a_corner | (data.index >= 70), data.index >= 94):
        if held_out.any():
            assert_allclose(a.predict_held_out(held_out) + 70, b.predict_held_out(held_out), atol=1e-3)


def test_an_island_is_left_out_of_its_own_prediction(data):
    alone = data.index[gs.weights(data).islands][0]
    raised = data.assign(y=data["y"] + 0.5 * (data.index == alone))
    for model in (gs.sar, gs.slx):
        before, after = (model(FORMULA, each).predict("loo")[alone] for each in (data, raised))
        assert after == pytest.approx(before, abs=0.03)


def test_compare(data):
    a, b = (gs.compare(FORMULA, each, models=["ols", "sar", "sdm"]) for each in (data, moved(data)))
    assert a.best == b.best
    assert_frame_equal(*(each.table.select_dtypes("number") for each in (a, b)), rtol=1e-3, atol=1e-4)
