"""Comparisons, smoothers, maps and commands on a panel."""

import json

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from tests.messages import codes, raises
from tests.panel.truths import FORMULA, KEYS, long_table, squares


@pytest.fixture(scope="module")
def data():
    return long_table(6, 3, missing=0.08)


def test_a_comparison_holds_out_whole_places(data):
    both = gs.compare(FORMULA, data, panel=KEYS, effects="both", window=0.8, folds=3)
    places = both.to_geodataframe().groupby("id")
    assert (places["block"].nunique() == 1).all()
    assert np.isfinite(both.table[["loo_rmse", "block_rmse"]]).all(axis=None)
    alone = gs.sar(FORMULA, data, panel=KEYS, effects="both", cluster="id")
    pd.testing.assert_frame_equal(both.fits["sar"].coefficient_table(), alone.coefficient_table())
    assert both.explanation is None
    assert "The periods are pooled in CPAR" in both.verdict
    assert not {"shared-addresses", "repeated-places"} & set(codes(both.warnings))
    assert both.plot("residuals", period=2000).axes[0].get_title() == "OLS, 2000"


def test_a_comparison_without_a_map(data):
    table = pd.DataFrame(data.drop(columns="geometry"))
    w = gs.weights(squares(6).set_index("id"))
    both = gs.compare(FORMULA, table, w, panel=KEYS, models=["ols", "sem"], folds=2)
    assert (both.to_geodataframe().groupby("id")["fold"].nunique() == 1).all()


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"models": ["ols", "mcar"]}, "option-not-applicable: panel"),
        ({"blocks": "year"}, "bad-value: blocks"),
        ({"models": ["cpar", "lwr"], "effects": "both"}, "option-not-applicable: effects"),
    ],
)
def test_what_a_comparison_refuses(data, options, code):
    with raises(code):
        gs.compare(FORMULA, data, panel=KEYS, **options)


def test_fits_with_and_without_a_panel_are_not_compared(data):
    with raises("option-needed", option="panel", says="'ols_2' must be fitted with panel="):
        gs.compare([gs.ols(FORMULA, data, panel=KEYS), gs.ols(FORMULA, data)])


@pytest.mark.parametrize(
    ("smoother", "options"), [(gs.cpar, {}), (gs.cpar, {"by": "size"}), (gs.lwr, {"degree": 1})]
)
def test_a_smoother_leaves_out_the_whole_place(data, smoother, options):
    own = (data["id"] == "p0014").to_numpy()
    fit, moved = (
        smoother(FORMULA, rows, 0.6, panel=KEYS, **options)
        for rows in (data, data.assign(y=data.y + 9 * own))
    )
    np.testing.assert_allclose(moved.predict("loo")[own], fit.predict("loo")[own], atol=1e-8)
    assert "repeated-places" not in codes(fit.warnings)


def test_lasting_effects_void_a_smoothers_tests():
    data = long_table(7, 8, rho=0, shocks=0)
    fit = gs.cpar(FORMULA, data, panel=KEYS)
    assert "chosen by leave-one-out CV" in fit.summary()
    assert "serial-correlation" in codes(fit.warnings)
    noise = data.assign(y=data.x + np.random.default_rng(0).normal(size=len(data)))
    assert "serial-correlation" not in codes(gs.cpar(FORMULA, noise, panel=KEYS).warnings)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"effects": "unit"}, "option-not-applicable: effects"),
        ({"quantile": 0.5, "effects": "unit"}, "option-not-applicable: effects"),
    ],
)
def test_what_a_smoother_refuses(data, options, code):
    with raises(code):
        gs.cpar(FORMULA, data, panel=KEYS, **options)


def test_maps_show_a_period(data, monkeypatch):
    from geospec.display import maps

    fit = gs.sar(FORMULA, data, panel=KEYS)
    assert [ax.get_title() for ax in fit.plot("residual", period="all").axes[:3]] == [
        f"residual, {year}" for year in (2000, 2001, 2002)
    ]
    monkeypatch.setattr(maps, "choropleth", lambda shapes, values, **style: pd.Series(values, shapes.index))
    wide = data.pivot(index="id", columns="year", values="y")
    np.testing.assert_allclose(fit.plot("observed", period=2001), wide[2001])
    np.testing.assert_allclose(fit.plot("observed", period="mean"), wide.mean(axis=1))
    np.testing.assert_allclose(fit.plot("unit_effect"), fit.unit_effects)
    with raises("bad-value", option="period", says="period=1999 is not a year"):
        fit.plot(period=1999)
    with raises("option-not-applicable", option="period", says="only to a fit with panel="):
        gs.ols(FORMULA, data).plot(period=2001)


def test_the_commands_join_a_long_table(data, run, tmp_path):
    squares(6).to_file(tmp_path / "map.gpkg")
    data.drop(columns=["geometry", "district"]).to_csv(tmp_path / "long.csv", index=False)
    given = (tmp_path / "map.gpkg", FORMULA, "--join", tmp_path / "long.csv", "--on", "id")
    assert "--panel" in run("fit", *given).err
    given = (*given, "--panel", "id,year")

    done = run("fit", *given, "--model", "ols,sar", "--effects", "both", "--out", tmp_path / "fit")
    record = json.loads((tmp_path / "fit" / "results.json").read_text())["models"]["sar"]
    assert (done.code, record["panel"], record["effects"]) == (0, ["id", "year"], "both")
    assert record["params"]["rho"] == pytest.approx(gs.sar(FORMULA, data, panel=KEYS, effects="both").rho)
    assert {"id", "year", "sar_unit_effect"} <= set(gs.read(tmp_path / "fit" / "predictions.gpkg"))
    assert "clustered_lm_lag" in run("diagnose", *given, "--effects", "time").out
    assert "36 places" in run("smooth", *given, "--window", "0.8").out
    assert "--panel does not apply to 'mcar'" in run("fit", *given, "--model", "mcar").err

    assert run("compare", *given, "--window", "0.8", "--blocks", "0", "--out", tmp_path / "all").code == 0
    record = json.loads((tmp_path / "all" / "results.json").read_text())
    assert "hausman" in record["tests"]
    assert {row["total_se"] for row in record["sensitivity"] if row["model"] == "cpar"} == {None}


def test_the_command_takes_a_plain_table_with_a_weights_file(data, run, tmp_path):
    gs.weights(squares(6).set_index("id")).to_libpysal().to_gal(tmp_path / "w.gal")
    data.drop(columns="geometry").to_csv(tmp_path / "long.csv", index=False)
    given = (
        "--weights",
        f"{tmp_path / 'w.gal'},islands=intercept",
        "--panel",
        "id,year",
        "--out",
        tmp_path / "out",
    )
    assert run("fit", tmp_path / "long.csv", FORMULA, *given).code == 0
    written = pd.read_csv(tmp_path / "out" / "predictions.csv")
    np.testing.assert_allclose(written["sar_reduced"], gs.sar(FORMULA, data, panel=KEYS).predict())
