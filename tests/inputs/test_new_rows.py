"""Rows given to ``predict`` are told apart: fitted rows, however labelled, and further observations."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from tests.messages import warns


@pytest.fixture(scope="module", params=["points", "shared addresses", "polygons", "stacked polygons"])
def fitted(request, lattice):
    data = lattice(7)
    if "polygons" not in request.param:
        data = data.set_geometry(data.sample_points(1, rng=0).centroid)
    if " " in request.param:
        data = pd.concat([data, data[:15].assign(x1=lambda d: d["x2"] + 1)], ignore_index=True).sort_values(
            "x2"
        )
    data = data.reset_index(drop=True)
    data.loc[5, "y"] = np.nan
    return data.dropna(), gs.sdm("y ~ x1", data)


@pytest.mark.parametrize("kind", ["reduced", "loo"])
@pytest.mark.parametrize("share", [1, 0.4])
def test_renumbered_rows_are_the_fitted_rows(fitted, kind, share):
    data, fit = fitted
    rows = data.sample(frac=share, random_state=1)
    for new in (rows, rows[["x1", "geometry"]], rows.to_crs(4326)):
        assert_allclose(
            fit.predict(new.reset_index(drop=True), kind=kind), fit.predict(kind=kind)[rows.index]
        )


def test_a_renumbered_scenario_changes_the_fitted_rows(fitted):
    data, fit = fitted
    changed = data.assign(x1=2 * data["x1"])
    assert_allclose(fit.predict(changed.reset_index(drop=True)), fit.predict(changed))


def test_a_further_observation_at_a_known_address_is_named(lattice):
    data = lattice(6).pipe(lambda cells: cells.set_geometry(cells.centroid))
    fit = gs.sar("y ~ x1", data)
    with warns("further-observations"):
        fit.predict(data[:2].assign(x1=9.0).set_axis([100, 101]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(data[:2].assign(x1=9.0))


def test_renumbered_rows_without_geometry(lattice):
    data = lattice(6)
    table = pd.DataFrame(data.drop(columns="geometry"))
    fit, rows = gs.sdm("y ~ x1", table, w=gs.weights(data)), table.sample(frac=1, random_state=0)
    assert_allclose(fit.predict(rows.reset_index(drop=True)), fit.predict()[rows.index])
