"""What a panel fit offers, warns of and refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import geospec as gs
from geospec.numerics.operator import Operator
from tests.messages import codes, having, raises, warns
from tests.panel.truths import FORMULA, KEYS, long_table, squares

EFFECTS = ("unit", "time", "both", "random", "none")


@pytest.fixture(scope="module")
def data():
    return long_table()


def said(fit, code, **details):
    return having(fit.warnings, code, **details)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", ["slx", "sdm", "sem"])
def test_order_and_units_change_nothing_and_no_held_out_y_is_read(name, effects):
    data = long_table(missing=0.1)
    model, options = getattr(gs, name), {"panel": KEYS, "effects": effects, "cluster": "id"}
    fit = model(FORMULA, data, **options)
    other = model(FORMULA, data.assign(y=1e3 * data.y + 1e6).iloc[::-1], **options)
    slopes = fit.params.index.drop("Intercept", errors="ignore")
    np.testing.assert_allclose(other.tvalues[slopes], fit.tvalues[slopes], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(data.iloc[::-1])[::-1], fit.predict())
    out = (data.district == 0).to_numpy()
    moved = model(FORMULA, data.assign(y=data.y + out * data.x**2), **options)
    np.testing.assert_allclose(moved.predict_held_out(out), fit.predict_held_out(out), rtol=1e-6)
    assert np.isfinite(fit.predict("loo")).all()
    assert pickle.loads(pickle.dumps(fit)).params.equals(fit.params)


def test_a_balanced_panel_analyses_one_period(data, monkeypatch):
    sizes, start = [], Operator.__init__
    monkeypatch.setattr(
        Operator, "__init__", lambda self, W, *more: sizes.append(W.shape[0]) or start(self, W, *more)
    )
    fit = gs.sdm(FORMULA, data, panel=KEYS, effects="both", order=2)
    fit.summary(), fit.tests(), fit.marginal_effects("x", average=False)
    assert sizes == [25]


def test_scenarios_and_further_periods(data):
    fit = gs.sdm(FORMULA, data, panel=KEYS)
    gain = fit.predict(data.assign(x=data.x + 1)) - fit.predict()
    assert gain.mean() == pytest.approx(fit.impacts().total["x"])
    last = data[data.year == 2003]
    np.testing.assert_allclose(fit.predict(last.assign(year=2010)), fit.predict()[last.index])
    with raises("incomplete-period"):
        fit.predict(last.assign(year=2010).head(3))
    with raises("no-rows", says="knows nothing of the year '2010'"):
        gs.sar(FORMULA, data, panel=KEYS, effects="both").predict(last.assign(year=2010))
    with warns("unpredicted-rows"):
        assert fit.predict(last.replace({"id": {"p0003": "new"}})).isna().sum() == 1
    with raises("split-places"):
        fit.predict_held_out((data.year == 2003).to_numpy())


def test_regimes_are_interactions(data):
    data = data.assign(north=data.district > 0)
    fit = gs.sar(FORMULA, data, panel=KEYS, regimes="north")
    assert fit.llf == pytest.approx(gs.sar(f"{FORMULA} + I(x * north) + I(z * north)", data, panel=KEYS).llf)
    assert fit.tests().df["chow"] == 2
    np.testing.assert_allclose(fit.predict(data), fit.predict())


def test_likelihood_ratios_need_the_same_effects(data):
    ols, sar, sem, sdm = (model(FORMULA, data, panel=KEYS) for model in (gs.ols, gs.sar, gs.sem, gs.sdm))
    assert gs.lr_test(ols, sar).statistic == pytest.approx(sar.tests().statistic["lr_rho"])
    assert gs.lr_test(sem, sdm).statistic == pytest.approx(sem.tests().statistic["lr_common_factor"])
    pooled = gs.sar(FORMULA, data, panel=KEYS, effects="none")
    for other in (pooled, gs.sar(FORMULA, data)):
        with raises("not-nested"):
            gs.lr_test(ols, other)
    random = [model(FORMULA, data, panel=KEYS, effects="random") for model in (gs.sem, gs.sdm)]
    with raises("not-nested"):
        gs.lr_test(*random)
    assert "differ in their effects" in gs.table(sar, pooled).as_text()


def test_persistent_errors_draw_a_warning_that_clustering_ends():
    data = long_table(8, 12, rho=0, shocks=0).sort_values("year")
    walks = data.assign(e=data.y - data.x + data.z / 2).groupby("id")[["x", "z"]].cumsum()
    lasting = data.assign(x=walks.x, y=walks.x + walks.z, z=data["size"])
    assert said(gs.sar(FORMULA, lasting, panel=KEYS), "unclustered-panel", says="Give cluster='id'")
    assert not gs.sar(FORMULA, lasting, panel=KEYS, cluster="id").warnings
    assert not gs.sar(FORMULA, data, panel=KEYS).warnings
    assert "serial-correlation" in codes(
        gs.diagnose(FORMULA, lasting, panel=KEYS, ml=False).attrs["warnings"]
    )


def test_the_last_periods_outcome_draws_a_warning(data):
    data = data.assign(last=data.sort_values("year").groupby("id").y.shift())
    assert said(gs.sar("y ~ x + last", data, panel=KEYS), "dynamic-panel", term="last")
    assert said(gs.ols("I(y - last) ~ last", data, panel=KEYS), "dynamic-panel")
    assert not said(gs.ols("y ~ x + last", data, panel=KEYS, effects="time"), "dynamic-panel")
    assert not said(gs.ols(FORMULA, data, panel=KEYS), "dynamic-panel")


def test_common_shocks_draw_a_warning():
    data = long_table(8, 8, rho=0)
    assert said(gs.sar(FORMULA, data, panel=KEYS), "common-shocks", says="effects='both'")
    assert not gs.sar(FORMULA, data, panel=KEYS, effects="both").warnings
    assert said(gs.sar(f"{FORMULA} + C(year)", data, panel=KEYS), "period-dummies")


def test_more_periods_than_places():
    fit = gs.sar(FORMULA, long_table(3, 12), panel=KEYS, effects="both")
    assert np.isfinite(fit.tests().statistic).all()


def test_islands_keep_the_origin_of_y_from_mattering(data):
    far = data["id"] == "p0000"
    data = data.set_geometry(data.geometry.where(~far, shapely.box(0, 0, 1, 1)))
    data = data[~(data["id"].isin(["p0018", "p0019", "p0023"]) & (data.year == 2001))]
    fit, shifted = (gs.sar(FORMULA, data.assign(y=data.y + shift), panel=KEYS) for shift in (0, 500))
    assert shifted.rho == pytest.approx(fit.rho, rel=1e-5)
    assert said(fit, "no-neighbour-in-period", rows=1, says="'p0024'")
    assert gs.sar(FORMULA, data, "queen,islands=drop", panel=KEYS).nobs == len(data) - 4


@pytest.mark.parametrize(
    ("name", "options", "code"),
    [
        (
            "sar",
            {"formula": "y ~ x + district"},
            "absorbed-term",
        ),
        ("ols", {"formula": "y ~ x + year", "effects": "both"}, "absorbed-term"),
        (
            "sem",
            {"formula": "y ~ x + I(year - district)", "effects": "both"},
            "absorbed-term",
        ),
        ("sar", {"panel": None, "effects": "unit"}, "option-needed: panel"),
        ("sar", {"effects": "twoways"}, "bad-value: effects"),
        ("sar", {"panel": "id"}, "bad-value: panel"),
        ("sar", {"panel": ("year", "id")}, "panel-keys-swapped"),
        ("sar", {"panel": ("id", "when")}, "no-column: when"),
        ("sar", {"quantile": 0.5, "effects": "random"}, "option-not-applicable: effects"),
        (
            "sem",
            {"formula": "I(y > 5) ~ x", "family": "binomial", "effects": "random"},
            "option-not-applicable: effects",
        ),
        ("sar", {"endog": "x", "instruments": "size"}, "option-not-applicable: endog"),
        ("ols", {"endog": "x", "instruments": "size", "effects": "random"}, "option-not-applicable: endog"),
        ("ols", {"cov": "hac", "effects": "random"}, "option-not-applicable: cov"),
        ("sar", {"cov": "hac"}, "option-not-applicable: cov"),
        ("ols", {"cutoff": "2km"}, "option-needed: cov"),
        ("sem", {"order": 2}, "option-not-applicable: order"),
        ("ols", {"cov": "HC3"}, "option-not-applicable: cov"),
        ("sar", {"effects": "random", "cov": "expected"}, "option-not-applicable: cov"),
        ("sar", {"effects": "random", "case_weights": "size"}, "option-not-applicable: case_weights"),
        ("sar", {"effects": "random", "cluster": "year"}, "clusters-split-places"),
    ],
)
def test_what_is_refused_is_named(data, name, options, code):
    with raises(code):
        getattr(gs, name)(**{"formula": FORMULA, "data": data, "panel": KEYS} | options)


def test_equal_weights_on_all_leave_nothing_beside_time_effects(data):
    with raises("not-identified"):
        gs.sar(FORMULA, data.drop(columns="geometry"), 1 - np.eye(25), panel=KEYS, effects="time")


def test_a_repeated_place_and_period_is_named(data):
    again = pd.concat([data, data[(data["id"] == "p0004") & (data.year == 2002)]])
    with raises("repeated-period", says="id 'p0004' is repeated in year 2002"):
        gs.ols(FORMULA, again, panel=KEYS)


@pytest.mark.parametrize("model", [gs.ols, gs.sar])
def test_repeated_shapes_point_to_panel(data, model):
    assert said(model(FORMULA, data), "repeated-places", says="panel=")


def test_keys_may_be_dates_codes_or_the_index(data):
    expected = gs.sar(FORMULA, data, panel=KEYS, effects="both")
    dated = data.assign(year=pd.to_datetime(data.year.astype(str)), id=data["id"].str[1:].astype(float))
    blank = data.set_geometry(data.geometry.where(data.year == 2001))
    for table in (dated, data.set_index(list(KEYS)), data.astype({"id": "category", "year": str}), blank):
        fit = gs.sar(FORMULA, table, panel=KEYS, effects="both")
        np.testing.assert_allclose(fit.params, expected.params)
        np.testing.assert_allclose(fit.predict(table), expected.predict())
    assert said(
        gs.ols(FORMULA, data.assign(year=data.year.mask(data.index == 3)), panel=KEYS),
        "dropped-rows",
        says="year is missing",
    )


class TestWeightsOnThePlaces:
    places = squares(5).sample(frac=1, random_state=1)
    matrix = gs.weights(places).sparse.toarray()
    sorted_matrix = gs.weights(squares(5)).sparse

    @pytest.fixture
    def table(self, data):
        return pd.DataFrame(data.drop(columns="geometry"))

    def test_ids_settle_the_order(self, data, table, tmp_path):
        named = gs.weights(self.places.set_index("id"))
        named.to_libpysal().to_gal(tmp_path / "w.gal")
        frame = pd.DataFrame(self.matrix, self.places["id"], self.places["id"]).iloc[:, ::-1]
        rho = gs.sar(FORMULA, data, panel=KEYS).rho
        for w in (named, named.to_libpysal(), tmp_path / "w.gal", frame):
            fit = gs.sar(FORMULA, table, w, panel=KEYS)
            assert fit.rho == pytest.approx(rho)
            assert not said(fit, "weights-order-assumed")
        assert gs.sar(FORMULA, data, gs.weights(self.places), panel=KEYS).rho == pytest.approx(rho)

    def test_without_ids_the_order_is_sorted_and_said(self, data, table):
        rho = gs.sar(FORMULA, data, panel=KEYS).rho
        for w in (self.sorted_matrix, gs.weights(squares(5)), gs.weights(squares(5)).to_libpysal()):
            fit = gs.sar(FORMULA, table, w, panel=KEYS)
            assert fit.rho == pytest.approx(rho)
            assert said(fit, "weights-order-assumed", says="in sorted order: 'p0000', 'p0001'")

    def test_a_table_with_an_order_of_its_own_is_refused_unless_the_map_decides(self, data, table):
        with raises("weights-order-ambiguous"):
            gs.sar(FORMULA, self.places[["id"]].merge(table), self.matrix, panel=KEYS)
        fit = gs.sar(FORMULA, self.places.merge(table), self.matrix, panel=KEYS)
        assert fit.rho == pytest.approx(gs.sar(FORMULA, data, panel=KEYS).rho)
        with raises("weights-without-ids"):
            gs.sar(FORMULA, data, self.matrix, panel=KEYS)

    def test_weights_on_the_long_table_are_refused(self, data):
        with raises("weights-size"):
            gs.sar(FORMULA, data, gs.weights(data), panel=KEYS)


def test_a_long_table_joins_one_map(data):
    table = pd.DataFrame(data.drop(columns=["geometry", "district"])).rename(columns={"id": "code"})
    with warns("unmatched-shapes", rows=1):
        joined = gs.read(squares(5), join=table[table.code != "p0000"], on="id=code", panel=("code", "year"))
    fit = gs.sar(FORMULA, joined, panel=("code", "year"))
    np.testing.assert_allclose(fit.params, gs.sar(FORMULA, data[data["id"] != "p0000"], panel=KEYS).params)
    with raises("conflicting-keys", column="code"):
        gs.read(squares(5), join=table, on="id=code")
