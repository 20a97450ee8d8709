"""Predictions against the conditional means of the dense normal distribution."""

from dataclasses import replace

import numpy as np
import pytest

import geospec as gs
from tests.linear.dense_model import MODELS, conditional_mean, moments, spatial_data

KINDS = ["reduced", "structural", "trend", "loo"]


@pytest.fixture(scope="module")
def data(lattice):
    frame = spatial_data(lattice(9))
    return frame.set_axis([f"place {row}" for row in range(len(frame))])


@pytest.fixture(params=MODELS)
def fit_to(request):
    name, options = MODELS[request.param]
    return lambda frame: getattr(gs, name)("y ~ x1 + x2", frame, **options)


def test_in_sample(data, fit_to):
    fit, y = fit_to(data), data.y.to_numpy()
    mean = moments(fit)[0]
    assert fit.predict().index.equals(data.index)
    assert fit.predict().to_numpy() == pytest.approx(mean)
    assert (fit.fittedvalues + fit.resid).to_numpy() == pytest.approx(y)
    assert list(fit.to_geodataframe()["structural"]) == list(fit.fittedvalues)


def test_the_sample_as_new_data_changes_nothing(data, fit_to):
    fit, shuffled = fit_to(data), data.drop(columns="y").sample(30, random_state=0)
    for kind in KINDS:
        expected = fit.predict(kind=kind)[shuffled.index]
        assert fit.predict(shuffled, kind=kind).to_numpy() == pytest.approx(expected.to_numpy())


def test_a_scenario_spills_over(data, fit_to):
    fit, changed = fit_to(data), data.assign(x1=data.x1 + (np.arange(len(data)) == 40))
    mean = moments(fit, X=np.column_stack([np.ones(len(data)), changed[["x1", "x2"]]]))[0]
    assert fit.predict(changed).to_numpy() == pytest.approx(mean)
    gain = fit.predict(changed, kind="loo") - fit.predict("loo")
    assert gain.to_numpy() == pytest.approx(mean - fit.predict().to_numpy(), abs=1e-9)


def on_whole_map(whole, part):
    estimate = replace(whole._estimate, beta=part.beta, rho=part.rho, lambdas=part.lambdas)
    return replace(whole, _estimate=estimate)


def test_new_places_are_joined_to_the_map(data, fit_to):
    new = np.arange(len(data)) >= 75
    fit = fit_to(data[~new])
    mean, covariance = moments(on_whole_map(fit_to(data), fit))
    places = data[new].drop(columns="y")
    assert fit.predict(places).to_numpy() == pytest.approx(mean[new])
    best = conditional_mean(mean, covariance, data.y.to_numpy(), new)
    assert fit.predict(places, kind="loo").to_numpy() == pytest.approx(best)


def test_a_block_is_predicted_without_its_own_y(data, fit_to):
    fit, block = fit_to(data), np.arange(len(data)) >= 72
    predicted = fit.predict_held_out(block)
    spoilt = fit_to(data.assign(y=np.where(block, -data.y, data.y)))
    assert list(spoilt.predict_held_out(block)) == list(predicted)
    if not fit._estimate.second:  # nearest neighbours would be chosen again among the other rows
        mean, covariance = moments(on_whole_map(fit, fit_to(data[~block])))
        assert predicted == pytest.approx(conditional_mean(mean, covariance, data.y.to_numpy(), block))


@pytest.mark.parametrize("name", ["ols", "slx", "sar", "sdem"])
def test_a_block_may_hold_a_whole_category(data, name):
    zones = np.arange(len(data)) // 27
    fit = getattr(gs, name)("y ~ x1 + C(zone)", data.assign(zone=zones))
    for zone in range(3):
        errors = fit.predict_held_out(zones == zone) - data.y[zones == zone]
        assert errors.std() < data.y.std()


def test_least_squares_leaves_the_row_out_of_the_estimate(data):
    loo = gs.ols("y ~ x1 + x2", data).predict("loo")
    assert loo.iloc[0] == pytest.approx(gs.ols("y ~ x1 + x2", data.iloc[1:]).predict(data.iloc[:1]).iloc[0])


def test_unusable_new_rows_are_nan(data):
    predicted = gs.sdm("y ~ x1", data).predict(data.assign(x1=data.x1.where(data.index != "place 3")))
    assert list(predicted.index[predicted.isna()]) == ["place 3"]


def test_refitting_keeps_the_options(data, fit_to):
    fit = fit_to(data)
    again = fit.model.fit(fit.sample.with_y(-fit.sample.y))
    assert list(again.params.index) == list(fit.params.index)
    assert list(again.beta) == pytest.approx(list(-fit.beta))
