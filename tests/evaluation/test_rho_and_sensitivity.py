import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geospec as gs
from tests.messages import having, raises

FORMULA = "log(VALUE) ~ ROOMS + log(CRIME)"


def test_rho_check_gives_mcmillens_first_table(cook):
    rho = gs.rho_check("LNDENS ~ DCBD", cook, windows=[0.3], replications=0).table.rho
    assert rho[["as given", "spline, 1 knot"]].tolist() == pytest.approx([0.5132, 0.4333], abs=1e-4)


def test_each_step_equals_the_fit_made_by_hand(boston):
    table = gs.rho_check(
        FORMULA, boston, terms="ROOMS", windows=[0.2], kernel="bisquare", replications=0
    ).table
    smooth = gs.cpar(FORMULA, boston, window=0.2, kernel="bisquare")
    by_hand = {
        "quadratic": gs.sar(f"{FORMULA} + I(ROOMS**2)", boston),
        "spline, 3 knots": gs.sar("log(VALUE) ~ spline(ROOMS, knots=3) + log(CRIME)", boston),
        "CPAR, window 0.2": gs.sar("log(VALUE) ~ p", boston.assign(p=smooth.fittedvalues)),
    }
    for step, fit in by_hand.items():
        assert table.loc[step, ["rho", "se"]].tolist() == pytest.approx(
            [fit.params["rho"], fit.bse["rho"]], 1e-5
        )


@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian"}, {"case_weights": "size"}])
def test_the_usual_windows_in_one_pass_equal_those_fitted_one_by_one(lattice, options):
    data = lattice(12).assign(size=np.linspace(1, 3, 144))
    together = gs.rho_check("y ~ x1", data, terms="x1", replications=5, **options).table
    windows = together["window"].dropna().tolist()
    alone = gs.rho_check("y ~ x1", data, terms="x1", replications=5, windows=windows, **options).table
    assert len(windows) == 5
    pd.testing.assert_frame_equal(together, alone, rtol=1e-5, atol=1e-7)


def test_rho_check_tells_a_wrong_form_from_true_dependence(lattice):
    data = lattice(20)
    data["d"] = data.centroid.distance(data.centroid[210]) / 1000
    W = gs.weights(data).sparse.toarray()
    true = data.assign(y=np.linalg.solve(np.eye(400) - 0.6 * W, data.y))
    bent = data.assign(y=data.y + 0.2 * (data.d - 7) ** 2)
    assert "no evidence" in gs.rho_check("y ~ x1 + x2 + d", true, windows=[0.2]).verdict
    check = gs.rho_check("y ~ x1 + x2 + d", bent, windows=[0.2])
    assert "stands in for a misspecified mean" in check.verdict
    assert [label.get_text() for label in check.plot().get_yticklabels()] == list(check.table.index)
    plt.close("all")


def test_sensitivity_holds_the_effects_of_each_fit(boston):
    found = gs.sensitivity(FORMULA, boston, ["queen", "knn:6"], models=["ols", "sdm", "cpar"], windows=[0.3])
    fits = [
        gs.ols(FORMULA, boston),
        gs.sdm(FORMULA, boston),
        gs.sdm(FORMULA, boston, w="knn:6"),
        gs.cpar(FORMULA, boston, window=0.3),
    ]
    expected = pd.DataFrame([fit.marginal_effects(name) for name in ("ROOMS", "CRIME") for fit in fits])
    np.testing.assert_allclose(found.table[expected.columns], expected, rtol=1e-6)
    assert found.table.weights.tolist()[:4] == ["", "queen", "knn:6", ""]
    figure = found.plot()
    assert [ax.get_title() for ax in figure.axes] == ["ROOMS", "CRIME"]
    assert figure.axes[0].containers[1][0].get_xdata().tolist() == pytest.approx(expected.total[1:3].tolist())
    plt.close("all")


def test_what_cannot_be_fitted_by_default_is_said(columbus):
    plain = pd.DataFrame(columbus.drop(columns="geometry"))
    found = gs.sensitivity("CRIME ~ INC", plain, gs.weights(columbus).sparse)
    assert set(found.table.model) == {"ols", "sar", "sem", "sdm"}
    assert having(found.warnings, "run-left-out", what="CPAR")


@pytest.mark.parametrize(
    ("function", "options", "code"),
    [
        (gs.sensitivity, {"variables": "INCOME"}, "no-variable"),
        (gs.sensitivity, {"models": "gwr"}, "bad-value: models"),
        (gs.sensitivity, {"windows": [-1]}, "bad-value: window"),
        (gs.sensitivity, {"w": []}, "bad-value: w"),
        (gs.rho_check, {"terms": "HOVAL"}, "bad-value: terms"),
        (gs.rho_check, {"replications": 2}, "bad-value: replications"),
        (gs.rho_check, {"kernal": "uniform"}, "bad-value: an option of rho_check"),
    ],
)
def test_bad_options_are_named(columbus, function, options, code):
    with raises(code):
        function("CRIME ~ INC", columbus, **options)
