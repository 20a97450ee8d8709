"""Quantile fits with fixed effects, regimes, panels, instruments and HAC errors."""

from functools import partial

import numpy as np
import pytest
import shapely
import statsmodels.api as sm
from scipy import optimize

import geospec as gs
from tests.messages import codes, raises
from tests.panel.truths import FORMULA, KEYS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
TAU = 0.613  # so that no group's quantile lies between two rows


@pytest.fixture(scope="module")
def data():
    table = long_table(14, 1)
    return table.assign(
        west=table.district < 3, q=table.z + np.sin(np.arange(196)), group=np.arange(196) % 28
    )


def simplex(X, y):
    """The coefficients, as the multipliers of the dual linear program."""
    return -optimize.linprog(-y, A_eq=X.T, b_eq=(1 - TAU) * X.sum(axis=0), bounds=(0, 1)).eqlin.marginals


def test_a_panel_is_the_linear_program_with_dummies():
    table = long_table(6, 7, missing=0.1)
    fit = gs.quantreg(FORMULA, table, quantile=TAU, panel=KEYS, effects="both", case_weights="size")
    X = np.c_[table[["x", "z"]], np.eye(36)[table.id.factorize()[0]], np.eye(7)[table.year - 2000][:, 1:]]
    found = simplex(X * table[["size"]].to_numpy(), (table.y * table["size"]).to_numpy())
    assert fit.params.to_numpy() == pytest.approx(found[:2], abs=1e-6)
    assert fit.predict(table).to_numpy() == pytest.approx(X @ found, abs=1e-5)
    effects = table.id.map(fit.unit_effects) + table.year.map(fit.time_effects)
    assert effects.to_numpy(float) == pytest.approx(X[:, 2:] @ found[2:], abs=1e-5)
    rows = (table.id == "p0009").to_numpy()
    assert fit.predict("loo")[rows].to_numpy() == pytest.approx(fit.predict_held_out(rows), abs=1e-5)


def test_absorbed_effects_are_dummies_with_the_kernel_s_errors(data):
    ours = gs.quantreg(FORMULA, data, quantile=TAU, absorb="district")
    dummies = gs.quantreg(f"{FORMULA} + C(district)", data, quantile=TAU, cov="kernel")
    assert np.array([ours.params, ours.bse]) == pytest.approx(
        np.array([dummies.params[1:3], dummies.bse[1:3]]), rel=1e-5
    )
    assert ours.predict("loo").to_numpy() == pytest.approx(dummies.predict("loo").to_numpy(), abs=1e-5)
    assert ours.tests().statistic["moran"] == pytest.approx(dummies.tests().statistic["moran"], rel=1e-4)


@pytest.mark.parametrize("errors", [{}, {"cluster": "group"}])
def test_rows_alone_in_their_group_change_nothing(data, errors):
    table = data.assign(part=np.where(np.arange(196) < 30, 100 + np.arange(196), data.district))
    fit, without = (
        gs.quantreg(FORMULA, rows, quantile=TAU, absorb="part", **errors) for rows in (table, table[30:])
    )
    assert np.array([fit.params, fit.bse]) == pytest.approx(np.array([without.params, without.bse]), rel=1e-5)


def test_short_groups_draw_a_warning():
    assert "incidental-parameters" in codes(gs.quantreg(FORMULA, long_table(10, 4), panel=KEYS).warnings)
    assert not gs.quantreg(FORMULA, long_table(10, 4), panel=KEYS, effects="time").warnings


def test_regimes_are_separate_fits(data):
    fit = gs.quantreg(FORMULA, data, quantile=TAU, regimes="west")
    parts = [
        simplex(np.c_[np.ones(len(part)), part.x, part.z], part.y.to_numpy())
        for _, part in data.groupby("west")
    ]
    assert fit.params.to_numpy() == pytest.approx(np.concatenate(parts), abs=1e-6)
    assert fit.tests().pvalue["chow:x"] == pytest.approx(fit.wald_test("x[west=True] = x[west=False]").pvalue)


@pytest.mark.parametrize("groups", [{}, {"absorb": "district"}])
def test_the_instrument_has_no_part_in_what_the_endogenous_term_leaves(data, groups):
    fit = gs.quantreg(FORMULA, data, quantile=TAU, endog="z", instruments="q", **groups)
    rest = np.eye(7)[data.district] if groups else np.ones(196)
    found = simplex(np.c_[data.x, data.q, rest], (data.y - fit.params["z"] * data.z).to_numpy())
    assert found[:2] == pytest.approx([fit.params["x"], 0], abs=1e-5)
    scaled = gs.quantreg(
        FORMULA, data.assign(z=1e6 * data.z + 1e7), quantile=TAU, endog="z", instruments="q", **groups
    )
    assert 1e6 * np.array([scaled.params["z"], scaled.bse["z"]]) == pytest.approx(
        [fit.params["z"], fit.bse["z"]], rel=1e-4
    )
    with raises("no-held-out"):
        fit.predict("loo")
    with raises("too-many-endogenous"):
        gs.quantreg(FORMULA, data, endog=["x", "z"], instruments=["q", "size"])


@pytest.mark.parametrize("name", ["quantreg", "sar"])
def test_hac_errors_within_far_groups_are_clustered_ones(data, name):
    table = data.copy()
    table.geometry = [
        shapely.affinity.translate(one, 1e5 * (at % 6), 1e5 * (at // 6))
        for one, at in zip(data.geometry, data.group, strict=True)
    ]
    fit = partial(getattr(gs, name), FORMULA, table, gs.weights(data).sparse, quantile=TAU)
    hac = fit(cov="hac", cutoff="30km", kernel="uniform")
    assert hac.bse.to_numpy() * np.sqrt(28 / 27) == pytest.approx(fit(cluster="group").bse.to_numpy())


@pytest.mark.parametrize("groups", [{"regimes": "west"}, {"absorb": "district"}])
def test_a_lag_with_groups_predicts_its_own_effects(data, groups):
    fit = gs.sar(FORMULA, data, quantile=TAU, **groups)
    gain = fit.predict(data.assign(x=data.x + 1)) - fit.predict()
    assert gain.mean() == pytest.approx(fit.marginal_effects("x").total)
    assert abs(fit.rho - 0.4) < 3 * fit.bse["rho"]
    rows = (data.district == 2).to_numpy()
    other = gs.sar(FORMULA, data.assign(y=data.y + rows * data.x), quantile=TAU, **groups)
    assert other.predict_held_out(rows) == pytest.approx(fit.predict_held_out(rows))


def test_a_lag_on_a_panel_does_not_depend_on_the_origin_and_holds_places_out():
    table = long_table(8, 6, missing=0.05)
    fit, shifted = (
        gs.sar(FORMULA, rows, quantile=TAU, panel=KEYS, effects="both")
        for rows in (table, table.assign(x=table.x + 1e7))
    )
    assert abs(fit.rho - 0.4) < 3 * fit.bse["rho"]
    assert np.array([shifted.params, shifted.bse]) == pytest.approx(np.array([fit.params, fit.bse]), rel=1e-4)
    assert fit.predict(table).to_numpy() == pytest.approx(fit.predict().to_numpy())
    gain = fit.predict(table.assign(x=table.x + 1)) - fit.predict()
    assert gain.mean() == pytest.approx(fit.marginal_effects("x").total)
    rows = (table.district == 2).to_numpy()
    other = gs.sar(
        FORMULA, table.assign(y=table.y + rows * table.x), quantile=TAU, panel=KEYS, effects="both"
    )
    assert other.predict_held_out(rows) == pytest.approx(fit.predict_held_out(rows))
    assert np.isfinite(fit.predict("loo")).all()


def test_a_lag_and_an_endogenous_term_leave_their_instruments_no_part(lattice):
    frame, rng = lattice(20), np.random.default_rng(0)
    W = gs.weights(frame, "queen").sparse.toarray()
    x, q, v, e = rng.normal(size=(4, len(W)))
    y = np.linalg.solve(np.eye(len(W)) - 0.4 * W, x + (z := q + v) + v + e / 2)
    fit = gs.sar("y ~ x + z", frame.assign(x=x, q=q, z=z, y=y), quantile=0.5, endog="z", instruments="q")
    assert (abs(fit.params - [0, 1, 1, 0.4]) < 3 * fit.bse).all()

    known, endogenous = np.c_[x, q], np.c_[z, W @ y]
    H = np.c_[np.ones(len(W)), known, W @ known, W @ W @ known]
    columns = np.c_[H[:, :2], H @ np.linalg.lstsq(H, endogenous)[0]]
    left = sm.QuantReg(y - endogenous @ fit.params[["z", "rho"]], columns).fit(0.5, p_tol=1e-9, max_iter=9999)
    np.testing.assert_allclose(left.params[2:], 0, atol=1e-3)
    assert "Endogenous" in str(fit.summary())
    with raises("no-held-out"):
        fit.predict("loo")
