"""Clustered and HAC errors of a panel, and what should not move them."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import geospec as gs
from geospec.cli.app import app
from tests.messages import codes, raises
from tests.panel.truths import FORMULA, KEYS, long_table


@pytest.fixture(scope="module")
def data():
    return long_table(side=7, periods=8, missing=0.1)


def dense_kernel(data, cutoff, lags):
    distances = cdist(*[data.centroid.get_coordinates()] * 2)
    apart = np.abs(np.subtract.outer(*[data.year.to_numpy()] * 2))
    return np.maximum(1 - distances / cutoff, 0) * np.maximum(1 - apart / (lags + 1), 0)


@pytest.mark.parametrize("lags", [0, 2, 20])
@pytest.mark.parametrize("effects", ["none", "both"])
def test_a_cutoff_in_time_against_a_dense_sum(data, effects, lags):
    fit = gs.ols(FORMULA, data, panel=KEYS, effects=effects, cov="hac", cutoff="2500m", time_cutoff=lags)
    dummies = pd.get_dummies(data[list(KEYS)].astype(str), drop_first=True) if effects == "both" else data[[]]
    X = np.column_stack([data[["x", "z"]], np.ones(len(data)), dummies]).astype(float)
    influence = np.linalg.pinv(X)[:2] * (data.y - X @ np.linalg.lstsq(X, data.y)[0]).to_numpy()
    expected = influence @ dense_kernel(data, 2500, lags) @ influence.T
    # The cutoff is on the ground, where the map's metre is 0.04% longer.
    np.testing.assert_allclose(fit.bse[["x", "z"]], np.sqrt(expected.diagonal()), rtol=2e-4)


def test_a_very_long_cutoff_in_time_links_all_periods(data):
    far, every = (gs.ols(FORMULA, data, panel=KEYS, cov="hac", time_cutoff=lags) for lags in (10**9, None))
    np.testing.assert_allclose(far.bse, every.bse, rtol=1e-7)


def test_persistence_beyond_the_cutoff_in_time_is_warned_of(data):
    lasting = data.groupby("id")[["x", "y"]].transform("mean")
    fit = gs.ols("y ~ x", data.assign(**lasting), panel=KEYS, effects="none", cov="hac", time_cutoff=0)
    assert "cutoff-too-short" in codes(fit.warnings)


def test_periods_in_alphabetical_order_are_warned_of(data):
    months = dict(enumerate(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"], 2000))
    for years, doubtful in ((data.year.map(months), True), (data.year.astype(str) + "Q1", False)):
        fit = gs.ols(FORMULA, data.assign(year=years), panel=KEYS, cov="hac", time_cutoff=1)
        assert ("periods-in-text" in codes(fit.warnings)) == doubtful


def test_a_cutoff_in_time_is_checked(data):
    with raises("bad-value"):
        gs.ols(FORMULA, data, panel=KEYS, cov="hac", time_cutoff=-1)
    with raises("option-needed"):
        gs.ols(FORMULA, data, panel=KEYS, time_cutoff=1)


def test_a_cutoff_in_time_by_flag(data, tmp_path):
    data.to_file(file := tmp_path / "panel.gpkg")
    flags = ["-m", "ols", "--panel", "id,year", "--cov", "hac", "--time-cutoff", "2", "--out"]
    done = CliRunner().invoke(app, ["fit", str(file), FORMULA, *flags, str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    fit = gs.ols(FORMULA, data, panel=KEYS, cov="hac", time_cutoff=2)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "coefficients.csv")["se"], fit.bse)


@pytest.mark.parametrize("counting", ["all", "nonnested"])
@pytest.mark.parametrize("cluster", ["id", KEYS])
def test_the_errors_are_those_of_absorbing_the_keys(data, cluster, counting):
    options = {"cluster": cluster, "count_effects": counting}
    panel = gs.ols(FORMULA, data.set_index(list(KEYS)), panel=KEYS, effects="both", **options)
    np.testing.assert_allclose(panel.conf_int(), gs.ols(FORMULA, data, absorb=KEYS, **options).conf_int())


@pytest.mark.parametrize(("model", "effects"), [("sar", "both"), ("sem", "unit"), ("sdm", "random")])
def test_two_ways_of_which_one_holds_the_other_are_that_one(data, model, effects):
    both, wider = (
        getattr(gs, model)(
            FORMULA,
            data.assign(pair=data.id.str[1:].astype(int) // 2),
            panel=KEYS,
            effects=effects,
            cluster=cluster,
        )
        for cluster in (["id", "pair"], "pair")
    )
    np.testing.assert_allclose(both.conf_int(), wider.conf_int(), rtol=1e-8)


def test_places_that_are_seen_once_are_no_clusters(data):
    followed = data[data.id < "p0006"]
    rows = pd.concat([followed, data[data.id >= "p0006"].drop_duplicates("id")])
    every, others = (gs.ols(FORMULA, each, panel=KEYS, cov="robust") for each in (rows, followed))
    np.testing.assert_allclose(every.conf_int(), others.conf_int())
    assert "few-clusters" in codes(every.warnings)


def test_chow_is_the_test_of_an_interaction(data):
    options = {"data": data.assign(south=1 * (data.district < 2)), "panel": KEYS, "cluster": "id"}
    chow = gs.ols("y ~ x", regimes="south", **options).tests().pvalue["chow:x"]
    assert chow == pytest.approx(gs.ols("y ~ x + x:south", **options).pvalues["x:south"])


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("ols", "y ~ x + log(size)", {"regimes": "south"}),
        ("sdm", "y ~ x + log(size)", {"regimes": "south"}),
        ("ols", "y ~ x + x:south", {}),
        ("slx", "y ~ x + log(size) + log(size):south", {}),
        ("ols", "y ~ x + x:late", {"effects": "both"}),
    ],
)
def test_held_out_predictions_do_not_depend_on_the_origin_or_unit_of_x(data, model, formula, options):
    if model == "slx":  # With gaps, the lag of south changes over time, and so does the fit itself.
        data = long_table(side=7)
    data = data.assign(south=1 * (data.district < 2), late=1 * (data.year > 2003))
    plain, moved = (
        getattr(gs, model)(formula, rows, panel=KEYS, **options)
        for rows in (data, data.assign(x=data.x + 273, size=1000 * data["size"]))
    )
    np.testing.assert_allclose(plain.predict("loo"), moved.predict("loo"), atol=1e-5)
    block = (data.district == 1).to_numpy()
    np.testing.assert_allclose(plain.predict_held_out(block), moved.predict_held_out(block), atol=1e-5)
