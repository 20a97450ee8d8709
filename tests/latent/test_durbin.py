"""Lags of X and regimes in models of counts and successes."""

import numpy as np
import pytest
from scipy import special

import geospec as gs
from tests.messages import raises
from tests.panel.truths import squares

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")


@pytest.fixture(scope="module")
def data():
    rng, places = np.random.default_rng(0), squares(7)
    W, (x, z, e) = gs.weights(places).sparse.toarray(), rng.normal(size=(3, 49))
    index = np.linalg.solve(np.eye(49) - 0.4 * W, (x + W @ x - z + e) / 2)
    counts = {"cases": rng.poisson(np.exp(1 + index)), "won": rng.binomial(20, special.expit(index))}
    return places.assign(x=x, z=z, Wx=W @ x, Wz=W @ z, n=20, west=places.district < 2, **counts)


@pytest.mark.parametrize(("durbin", "plain"), [("sdm", "sar"), ("sdem", "sem")])
def test_the_lags_are_terms_like_others(data, durbin, plain):
    fit = getattr(gs, durbin)("cases ~ x + z", data, family="poisson")
    same = getattr(gs, plain)("cases ~ x + z + Wx + Wz", data, family="poisson")
    assert np.array([fit.params, fit.bse]) == pytest.approx(np.array([same.params, same.bse]))
    assert fit.predict("loo").to_numpy() == pytest.approx(same.predict("loo").to_numpy())
    total = (fit.params["x"] + fit.params["W_x"]) / (1 - (fit.rho or 0))
    assert np.log(fit.ratios().ratio["x"]) == pytest.approx(total)
    assert gs.lr_test(getattr(gs, plain)("cases ~ x + z", data, family="poisson"), fit).df == 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("slx", {"order": 2}),
        ("slx", {"regimes": "west"}),
        ("sdm", {}),
        ("sdem", {}),
        ("sar", {"regimes": "west"}),
        ("sdm", {"regimes": "west"}),
    ],
)
@pytest.mark.parametrize(
    ("y", "family"), [("cases", {"family": "poisson"}), ("won", {"family": "binomial", "trials": "n"})]
)
def test_effects_are_differences_of_predictions(data, name, options, y, family):
    fit, step = getattr(gs, name)(f"{y} ~ x + x:z", data, **options, **family), 1e-5
    base, effects = fit.predict().to_numpy(), fit.marginal_effects("x")
    moved = (
        np.array([fit.predict(data.assign(x=data.x + step * one)).to_numpy() - base for one in np.eye(49)])
        / step
    )
    assert (effects.direct, effects.total) == pytest.approx((moved.trace() / 49, moved.sum() / 49), rel=1e-3)


def test_regimes_are_interactions(data):
    fit = gs.sar("cases ~ x", data, family="poisson", regimes="west")
    same = gs.sar("cases ~ x * west", data, family="poisson")
    assert (fit.llf, fit.rho) == pytest.approx((same.llf, same.rho), rel=1e-5)
    turned = data.assign(west=~data.west)
    assert fit.predict(turned).to_numpy() == pytest.approx(same.predict(turned).to_numpy(), rel=1e-4)
    assert fit.tests().pvalue["chow:x"] == pytest.approx(same.pvalues.iloc[3], rel=1e-3)


@pytest.mark.parametrize("options", [{"order": 2}, {"error_order": 2}])
def test_what_is_not_built_is_refused(data, options):
    with raises("option-not-applicable", option=next(iter(options))):
        gs.sdem("cases ~ x", data, family="poisson", **options)


def test_ratios_and_errors_with_lags_in_regimes(data):
    fit = gs.sdm("cases ~ x", data, family="poisson", regimes="west")
    W, west, base = gs.weights(data).sparse.toarray(), data.west.to_numpy(), data.x.to_numpy()

    def figures(theta):
        """The west's direct and total log ratios, and the mean direct effect."""
        a, b, c = np.where(west, theta[3:6, None], theta[:3, None])
        inverse = np.linalg.inv(np.eye(49) - theta[6] * W)
        S, mean = inverse @ (np.diag(b) + c[:, None] * W), np.exp(inverse @ (a + b * base + c * (W @ base)))
        return np.array(
            [
                S.diagonal()[west].mean(),
                S[west].sum(axis=1).mean(),
                mean @ S.diagonal() / mean.sum() * data.cases.mean(),
            ]
        )

    theta = fit.params.to_numpy()
    slopes = np.array([figures(theta + step) - figures(theta - step) for step in 1e-6 * np.eye(7)]) / 2e-6
    errors = np.sqrt(
        np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes)
        + (figures(theta) * [0, 0, 1]) ** 2 / data.cases.sum()
    )
    ratios = np.log([fit.ratios(effect=effect).loc["x[west=True]"] for effect in ("direct", "total")])
    effect = fit.marginal_effects("x")
    assert [*ratios[:, 0], effect.direct] == pytest.approx(figures(theta), rel=1e-5)
    assert [*(ratios[:, 2] - ratios[:, 0]) / special.ndtri(0.975), effect.direct_se] == pytest.approx(
        errors, rel=1e-3
    )
