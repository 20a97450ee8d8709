import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import geospec as gs
from tests.local import dense
from tests.messages import raises

FORMULA = "y ~ x1 + x2"
DATA = dense.points(120)


@pytest.fixture
def file(tmp_path):
    DATA.to_file(tmp_path / "points.gpkg")
    return tmp_path / "points.gpkg"


def test_the_command_writes_the_fit_of_the_function(run, file, tmp_path):
    out = tmp_path / "out"
    done = run("smooth", file, FORMULA, "--neighbors", "20,40,80", "--draws", 19, "--out", out)
    fit = gs.cpar(FORMULA, DATA, neighbors=[20, 40, 80])
    assert done.code == 0
    assert "x1 is constant" in done.out
    assert "Moran's I" in done.out
    assert json.loads((out / "results.json").read_text())["window"] == fit.window
    assert_allclose(gpd.read_file(out / "predictions.gpkg")["b_x1"], fit.params["x1"])
    assert_allclose(pd.read_csv(out / "curve.csv")["gcv"], fit.curve["gcv"])
    assert (out / "coefficients.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_without_geometry_is_smoothed_over_its_columns(run, tmp_path):
    DATA.drop(columns="geometry").to_csv(tmp_path / "table.csv", index=False)
    options = ("--model", "semiparametric", "--by", "u", "--circular", "u=1", "--varying", "x1")
    done = run("smooth", tmp_path / "table.csv", FORMULA, *options, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    assert "round the circle" in done.out
    assert "x2_se" in pd.read_csv(tmp_path / "out" / "beta_by_window.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--window", "30"), "neighbors"), (("--model", "gwr"), "cpar"), (("--degree", "2"), "degree")],
)
def test_a_bad_option_writes_nothing(run, file, tmp_path, options, message):
    done = run("smooth", file, FORMULA, *options, "--out", tmp_path / "out")
    assert done.code == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_the_curve_marks_the_chosen_window():
    fit = gs.cpar(FORMULA, DATA)
    lines = fit.plot_curve(ax=Figure().add_subplot()).get_lines()
    (point,) = [line.get_xydata()[0] for line in lines if line.get_marker() == "o"]
    assert_allclose(point, [fit.window, fit.gcv])
    terms = gs.cpar(FORMULA, DATA, multiscale=True).plot_curve(ax=Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in terms.get_texts()] == ["Intercept", "x1", "x2"]


def test_a_curve_in_one_variable_has_its_band():
    fit = gs.lwr("y ~ v", DATA, window=0.5)
    ax, bands = fit.plot_fit(ax=Figure().add_subplot()), fit.bands()
    assert_allclose(ax.get_lines()[-1].get_ydata(), bands["fitted"].iloc[DATA["v"].argsort()])
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(bands["upper"].max())
    with raises("not-one-variable"):
        gs.cpar(FORMULA, DATA).plot_fit()


def test_coefficient_maps_mute_what_is_not_significant():
    fit = gs.cpar(FORMULA, DATA)
    figure = fit.plot_coefficients(ax=Figure().subplots(1, 3))
    assert [ax.get_title() for ax in figure.axes[:3]] == ["b_Intercept", "b_x1", "b_x2"]
    assert 0 < fit._muted("b_x1").sum() == (fit.tvalues["x1"].abs() <= fit.critical_t()["x1"]).sum() < 120


def test_loops_compile_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    shutil.copy(Path(gs.__file__).parent / "numerics" / "jit.py", tmp_path)
    (tmp_path / "loop.py").write_text(
        "from jit import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"
    )
    (blocked := tmp_path / "__pycache__").touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    command = [sys.executable, "-c", "import loop; print(loop.twice(21))"]
    done = subprocess.run(
        command, cwd=tmp_path, env={**os.environ, **folders}, capture_output=True, text=True
    )
    assert done.stdout.strip() == "42", done.stderr
