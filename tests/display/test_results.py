import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.display.classes import GREY
from tests.messages import raises

FORMULA = "log(VALUE) ~ ROOMS"


@pytest.fixture(scope="module")
def data(boston):
    return boston.assign(ROOMS=boston.ROOMS.mask(boston.index == 3))


@pytest.fixture(scope="module", params=["sar", "cpar"])
def fit(request, data):
    yield getattr(gs, request.param)(FORMULA, data)
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"column": "residual"}, {"effect": "ROOMS"}])
def test_every_result_maps_on_the_callers_axes_with_dropped_rows_grey(fit, options):
    ax = plt.subplots()[1]
    assert fit.plot(ax=ax, **options) is ax
    grey = (ax.collections[0].get_facecolors()[:, :3] == GREY).all(axis=1)
    assert np.flatnonzero(grey).tolist() == [3]


def test_only_predictions_share_a_legend(fit):
    assert len(fit.plot(["observed", "fitted"]).axes) == 3
    assert len(fit.plot(["observed", "residual"]).axes) == 4


def test_mistakes_are_named(fit):
    for options, code in [
        ({"column": "residuals"}, "bad-value: column"),
        ({"colour": "red"}, "unknown-option: colour"),
    ]:
        with raises(code):
            fit.plot(**options)


def test_no_geometry_no_map(data):
    with raises("no-geometry"):
        gs.ols(FORMULA, pd.DataFrame(data.drop(columns="geometry"))).plot()


def test_an_export_can_be_joined_back(fit, data, tmp_path):
    back = geopandas.read_file(fit.export(tmp_path / "fit.gpkg"))
    assert back.TRACT.tolist() == data.TRACT.tolist()
    np.testing.assert_array_equal(back.fitted, fit.fittedvalues.reindex(data.index))


def test_explore_writes_names_as_text(data):
    pytest.importorskip("folium")
    name = "</script>{{7*7}}"
    page = gs.cpar(f"log(VALUE) ~ `{name}`", data.rename(columns={"ROOMS": name})).explore(effect=name)
    html = page.get_root().render()
    assert "effect of" in html
    assert "</script>(" not in html
    assert "7*7" in html
