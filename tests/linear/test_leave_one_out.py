"""Leave-one-out against generalized least squares without the rows, on dense matrices."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geospec as gs
from tests.linear.dense_model import MODELS, conditional_mean, moments, spatial_data


def by_refitting(fit, groups):
    covariance, y, design = moments(fit)[1], fit.sample.y, fit._estimate.design.X
    if fit.rho is not None:
        design = np.linalg.solve(np.eye(len(y)) - fit.rho * fit.sample.weights.sparse.toarray(), design)
    predicted = np.empty(len(y))
    for group in np.unique(groups):
        out = groups == group
        whitened = np.linalg.solve(np.linalg.cholesky(covariance[~out][:, ~out]), np.c_[design, y][~out])
        beta = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]
        predicted[out] = conditional_mean(design @ beta, covariance, y, out)
    return predicted


@pytest.mark.parametrize("model", MODELS)
def test_the_coefficients_are_left_out_too(lattice, model):
    name, options = MODELS[model]
    fit = getattr(gs, name)("y ~ x1 + x2", spatial_data(lattice(7)), **options)
    assert fit.predict("loo").to_numpy() == pytest.approx(by_refitting(fit, np.arange(49)))


@pytest.mark.parametrize("name", ["sar", "sem", "sdm", "car"])
def test_rows_at_one_address_are_left_out_together(name):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(40), rng.choice([1, 2, 3, 9], 40)))
    points = shapely.points(rng.uniform(0, 1e4, (40, 2))[groups] + [4e5, 46e5])
    x = rng.normal(size=len(groups))
    y = x + rng.normal(size=40)[groups] + rng.normal(size=len(groups))
    data = gpd.GeoDataFrame({"x": x, "y": y}, geometry=points, crs=32616)
    fit = getattr(gs, name)("y ~ x", data, w="knn:12,symmetric=true")
    assert fit.predict("loo").to_numpy() == pytest.approx(by_refitting(fit, groups))
    first = groups == groups[0]
    plain = gs.ols("y ~ x", data).predict("loo")[first]
    assert plain.to_numpy() == pytest.approx(gs.ols("y ~ x", data[~first]).predict(data[first]).to_numpy())


def test_a_category_at_one_place_cannot_be_predicted(lattice):
    data = lattice(6).assign(kind=["alone"] * 2 + ["rest"] * 34)
    data["geometry"] = data.centroid
    data.loc[1, "geometry"] = data.geometry[0]
    assert gs.sem("y ~ x1 + kind", data).predict("loo").isna().tolist() == [True] * 2 + [False] * 34


def test_shapes_in_one_box_are_different_places(lattice):
    halves = [shapely.Polygon([(0, 0), (1, 0), (1, 1)]), shapely.Polygon([(0, 0), (0, 1), (1, 1)])]
    data = lattice(3)
    data.loc[[0, 1], "geometry"] = halves
    assert gs.ols("y ~ x1", data).sample.sites is None


def test_columbus_is_no_longer_flattered(columbus):
    errors = columbus["CRIME"] - gs.sar("CRIME ~ INC + HOVAL", columbus).predict("loo")
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(10.74, abs=0.005)
