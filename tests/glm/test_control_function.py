"""``endog=`` for counts and successes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import geospec as gs
from tests.messages import raises, warns

IV = {"endog": "z", "instruments": "q"}


def draw(seed, n=600, shift=0.0):
    rng = np.random.default_rng(seed)
    x, q, v = rng.normal(size=(3, n))
    z = 0.5 * q + 0.3 * x + 0.7 * v
    index = shift + 0.3 * x + 0.4 * z + 0.5 * v
    outcomes = {"count": rng.poisson(np.exp(index)), "yes": (rng.random(n) < special.expit(index)) * 1}
    keys = {"place": np.arange(n) // 6, "year": np.arange(n) % 6, "w": rng.uniform(1, 3, n)}
    return pd.DataFrame({"x": x, "q": q, "z": z, "index": index, **outcomes, **keys})


@pytest.mark.parametrize(
    ("y", "family", "mean"), [("count", "poisson", np.exp), ("yes", "binomial", special.expit)]
)
def test_it_is_two_steps_with_the_errors_of_their_stacked_moments(y, family, mean):
    data = draw(0, 5000)
    fit = gs.glm(f"{y} ~ x + z", data, family=family, cov="HC0", case_weights="w", **IV)
    H, X, w = (
        sm.add_constant(data[["x", "q"]]).values,
        sm.add_constant(data[["x", "z"]]).values,
        data.w.values,
    )
    first = sm.WLS(data.z.values, H, w).fit()
    kind = getattr(sm.families, family.capitalize())()
    second = sm.GLM(data[y].values, np.c_[X, first.resid], kind, var_weights=w).fit()
    assert_allclose(fit.params, second.params, rtol=1e-6)

    def moments(theta):
        v = data.z.values - H @ theta[:3]
        Z = np.c_[X, v]
        return np.c_[H * v[:, None], Z * (data[y].values - mean(Z @ theta[3:]))[:, None]] * w[:, None]

    theta = np.r_[first.params, second.params]
    influence = np.linalg.solve(
        optimize.approx_fprime(theta, lambda at: moments(at).sum(0)), moments(theta).T
    )
    assert_allclose(fit.bse, np.linalg.norm(influence, axis=1)[3:], rtol=0.01)
    assert fit.tests().loc["wu_hausman", "pvalue"] == pytest.approx(fit.pvalues["control:z"])


@pytest.mark.parametrize("options", [{}, {"absorb": "year"}, {"panel": ("place", "year")}], ids=str)
@pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
def test_intervals_cover(options):
    covered = []
    for seed in range(150):
        data = draw(seed, shift=-1.0)
        fit = gs.glm("count ~ x + z", data, family="poisson", **IV, **options)
        effect = fit.marginal_effects("z", alpha=0.05)
        (low, high), truth = fit.conf_int().loc["z"], 0.4 * np.exp(data["index"]).mean()
        covered.append([low < 0.4 < high, effect["lower"] < truth < effect["upper"]])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.045)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"panel": ("place", "year")},
        {"family": "negative-binomial", "regimes": "late", "cluster": "place"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
def test_a_scenario_keeps_the_controls(options):
    data = draw(1).assign(late=lambda own: own.year > 2)
    fit = pickle.loads(pickle.dumps(gs.glm("count ~ x + z", data, **{"family": "poisson", **IV, **options})))
    assert_allclose(fit.predict(data), fit.predict(), atol=1e-9)
    slope = (fit.predict(data.assign(z=data.z + 1e-6)) - fit.predict(data)).mean() / 1e-6
    assert fit.marginal_effects("z")["total"] == pytest.approx(slope, rel=1e-4)
    assert "first_stage:z" in str(fit.summary())
    assert "control:z" in str(gs.table(fit))
    assert fit.to_record()["endog"] == "z"
    with raises("no-held-out"):
        fit.predict("loo")


def test_new_rows_get_the_mean_over_the_controls():
    fit = gs.glm("count ~ x + z", draw(2, 20_000), family="poisson", **IV)
    assert fit.predict(pd.DataFrame({"x": [0.0], "z": [1.0]}))[0] == pytest.approx(
        np.exp(0.4 + 0.125), rel=0.03
    )


def test_doubts_and_refusals():
    data = draw(3).assign(noise=np.random.default_rng(9).normal(size=600), high=lambda own: (own.z > 0) * 1)
    with warns("weak-instruments"):
        gs.glm("yes ~ x + z", data, family="binomial", endog="z", instruments="noise")
    with warns("discrete-endogenous"):
        gs.glm("yes ~ x + high", data, family="binomial", endog="high", instruments="q")
    with raises("bad-value", option="cov"):
        gs.glm("yes ~ x + z", data, family="binomial", cov="classical", **IV)
