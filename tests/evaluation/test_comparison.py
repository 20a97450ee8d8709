import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geospec as gs
from geospec.core.family import Gaussian
from geospec.evaluation import folds, scores
from geospec.evaluation.basis import Basis
from geospec.evaluation.blocks import Blocks, make_blocks
from geospec.evaluation.verdict import judge
from geospec.inputs.sample import build_sample
from geospec.models.registry import MODELS
from tests.messages import codes, having, raises

FORMULA = "y ~ x1 + x2"


def with_lag(data, rho):
    W = gs.weights(data).sparse.toarray()
    return data.assign(y=np.linalg.solve(np.eye(len(W)) - rho * W, data.y))


def with_varying_slope(data):
    east = data.centroid.x
    return data.assign(y=data.y + 1.5 * np.sin(2 * np.pi * (east - east.min()) / np.ptp(east)) * data.x1)


@pytest.mark.parametrize("seed", range(3))
def test_the_true_model_predicts_best(lattice, seed):
    data = lattice(25, seed)
    assert gs.compare(FORMULA, with_lag(data, 0.7), explain=False).best == "sar"
    assert gs.compare(FORMULA, with_varying_slope(data), explain=False).best == "cpar"


def test_nothing_is_favoured_where_nothing_is_spatial(lattice):
    found = [gs.compare(FORMULA, lattice(12, seed), explain=False) for seed in range(12)]
    assert sum(one.best is not None for one in found) <= 1
    assert sum("cannot be told apart on these data" in one.verdict for one in found) >= 11


def test_scores_agree_with_dense_algebra_and_refitting(lattice):
    data = with_lag(lattice(9), 0.5)
    both = gs.compare(FORMULA, data, models=["ols", "sar"])
    y, X = data.y.to_numpy(), np.column_stack([np.ones(81), data.x1, data.x2])
    fold, W = both.to_geodataframe().fold.to_numpy(), gs.weights(data).sparse.toarray()

    def ols_error(out):
        return y[out] - X[out] @ np.linalg.lstsq(X[~out], y[~out])[0]

    def sar_error(params, out, beta_again=False):
        A = np.eye(81) - params["rho"] * W
        mean, V, beta = np.linalg.solve(A, X), np.linalg.inv(A.T @ A), params.iloc[:3]
        if beta_again:
            weighted = np.linalg.solve(V[~out][:, ~out], mean[~out]).T
            beta = np.linalg.solve(weighted @ mean[~out], weighted @ y[~out])
        gap = y - mean @ beta
        return gap[out] - V[out][:, ~out] @ np.linalg.solve(V[~out][:, ~out], gap[~out])

    rows, folds, sar = np.eye(81, dtype=bool), [fold == one for one in range(5)], both.fits["sar"]
    errors = {
        ("ols", "loo_rmse"): map(ols_error, rows),
        ("ols", "block_rmse"): map(ols_error, folds),
        ("sar", "loo_rmse"): (sar_error(sar.params, out, True) for out in rows),
        ("sar", "block_rmse"): (sar_error(gs.sar(FORMULA, data[~out]).params, out) for out in folds),
    }
    for cell, parts in errors.items():
        assert both.table.loc[cell] == pytest.approx(np.sqrt(np.mean(np.concatenate(list(parts)) ** 2)))
    e = sar.resid.to_numpy()
    assert both.table.residual_moran["sar"] == pytest.approx(e @ W @ e / (e @ e))
    assert both.fits["ols"].sample is sar.sample


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        *((name, FORMULA) for name in MODELS),
        *((name, "y ~ spline(x1, knots='gcv') + x2") for name in ("ols", "sar", "sdm", "cpar")),
    ],
)
def test_held_out_y_cannot_reach_a_block_prediction(lattice, name, formula):
    data = with_varying_slope(with_lag(lattice(12), 0.5))
    held_out = make_blocks(build_sample(formula, data)).fold == 0
    blocks = Blocks(1 * held_out, 1 * held_out)

    def predicted(y):
        fit = MODELS[name].fit(build_sample(formula, data.assign(y=y)))
        each = [task() for task in folds.fold_tasks({name: fit}, blocks)]
        return folds.block_predictions(each, [name], blocks)[0][name].to_numpy()

    honest, spoilt = predicted(data.y), predicted(data.y + held_out * 100 * np.sin(4 * data.x1))
    assert np.isfinite(honest[held_out]).all()
    np.testing.assert_allclose(spoilt[held_out], honest[held_out], rtol=1e-9)
    assert not np.allclose(spoilt[~held_out], honest[~held_out])


def test_intervals_hold_their_level_when_errors_are_spatially_dependent(lattice):
    sample = build_sample(FORMULA, lattice(30))
    block, rng = make_blocks(sample).block, np.random.default_rng(0)
    fields = sample.weights.operator.solve(0.8, rng.normal(size=(900, 600))).reshape(900, 300, 2)
    pairs = [pd.DataFrame(fields[:, draw]) for draw in range(300)]
    ours = np.mean(
        [scores.differences(Gaussian(), "loo", errors**2, [block], {})[0][-1] < 0.05 for errors in pairs]
    )
    naive = np.mean([stats.ttest_rel(errors[0] ** 2, errors[1] ** 2).pvalue < 0.05 for errors in pairs])
    assert 0.02 < ours < 0.1
    assert naive > 0.15


@pytest.mark.parametrize(("gap", "tied"), [(0.0, True), (1e-7, True), (1e-3, False)])
def test_a_gap_left_by_convergence_is_a_tie(gap, tied):
    loss = np.random.default_rng(0).exponential(size=400)
    losses = pd.DataFrame({"glm": loss, "cpar": loss * (1 + gap)})
    (row,) = scores.differences(Gaussian(), "block", losses, [np.arange(400) // 20], {})
    found = dict(zip(scores.DIFFERENCES, row, strict=True))
    assert (found["difference"] == 0) == tied
    assert (found["upper"] < 0) != tied


def test_row_order_index_and_rotation_change_nothing(boston):
    formula, data = "log(VALUE) ~ ROOMS", boston.to_crs(32619).set_crs(None, allow_override=True)
    moved = data.set_geometry(data.rotate(35, origin=(0, 0))).sample(frac=1, random_state=1).set_index("TOWN")
    first, second = gs.compare(formula, data), gs.compare(formula, moved)
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-5)
    assert first.workings.ranking == second.workings.ranking  # The explanation names points of the compass.
    assert second.to_geodataframe().index.equals(moved.index)


def test_blocks_are_even_compact_and_keep_an_address_together(lattice):
    data = lattice(20)
    points = pd.concat([data, data]).set_geometry(pd.concat([data.centroid] * 2).array)
    sample = build_sample(FORMULA, points)
    blocks = make_blocks(sample)
    assert np.bincount(blocks.block).tolist() == [32] * 25
    assert np.bincount(blocks.fold).tolist() == [160] * 5
    assert np.array_equal(blocks.block[:400], blocks.block[400:])
    assert max(np.ptp(sample.places.xy[blocks.block == one], axis=0).max() for one in range(25)) < 8


def test_fitted_results_give_the_same_table_as_names(columbus):
    formula = "CRIME ~ INC + HOVAL"
    fits = [gs.ols(formula, columbus), gs.sar(formula, columbus, w="rook"), gs.cpar(formula, columbus)]
    named = gs.compare(formula, columbus, w="rook")
    pd.testing.assert_frame_equal(gs.compare(fits).table, named.table)
    mixed = gs.compare(formula, columbus, models=["sar", fits[1]])
    assert list(mixed.fits) == ["sar", "sar_2"]
    assert "rook" in mixed.summary()
    assert list(gs.compare({"simple": fits[0], "local": fits[2]}).table.index) == ["simple", "local"]


def test_a_frame_without_geometry_is_blocked_through_its_weights(lattice):
    data = with_lag(lattice(15), 0.7)
    both = gs.compare(FORMULA, pd.DataFrame(data.drop(columns="geometry")), gs.weights(data).sparse)
    assert both.best == "sar"
    assert both.table.block_rmse.notna().all()
    assert having(both.warnings, "model-left-out", model="cpar")


def test_districts_and_rows_that_cannot_be_predicted(boston):
    both = gs.compare(
        "log(VALUE) ~ ROOMS + C(TOWN)", boston, models=["ols", "sar"], blocks="TOWN", explain=False
    )
    assert both.to_geodataframe().groupby(boston.TOWN).fold.nunique().max() == 1
    assert np.isfinite(both.table.to_numpy()).all()
    assert "rows-not-scored" in codes(both.warnings)


def test_one_model_and_no_blocks(columbus):
    alone = gs.compare("CRIME ~ INC", columbus, models="sar", blocks=0)
    assert alone.table.block_rmse.isna().all()
    assert (alone.best, len(alone.differences)) == (None, 0)
    assert "no verdict" in alone.verdict


def test_the_same_fit_twice_cannot_be_told_apart(columbus):
    fit = gs.ols("CRIME ~ INC", columbus)
    assert gs.compare([fit, fit], explain=False).verdict.startswith("OLS and OLS_2 cannot be told apart")


def test_a_split_decision_names_each_job():
    table = pd.DataFrame(
        {"loo_rmse": [1.0, 2], "block_rmse": [4.0, 3], "pseudo_r2": [0.2, 0.6], "residual_moran": 0.3},
        index=["sar", "cpar"],
    )
    pairs = [("loo", "sar", "cpar", -1, 0.1, -1.2, -0.8, 0), ("block", "cpar", "sar", -1, 0.1, -1.2, -0.8, 0)]
    best, sentences = judge(table, pd.DataFrame(pairs, columns=scores.DIFFERENCES), Basis(None, Gaussian()))
    assert best is None
    assert "SAR for filling a gap in the map, and CPAR for predicting a new district" in sentences[0]
    assert "50.0% below that of CPAR (95% interval 40.0% to 60.0%)" in sentences[1]
    assert sentences[3].startswith("CPAR has the highest pseudo-R²")
    assert sentences[4].startswith("Every model leaves spatial pattern")


def test_cook_county_is_fitted_better_by_cpar_and_predicted_better_by_sar(cook):
    table = gs.compare("LNDENS ~ DCBD + log(AGE)", cook, blocks=0, explain=False).table
    assert table.loo_rmse["sar"] ** 2 == pytest.approx(0.599, abs=5e-4)
    assert table.loo_rmse["cpar"] > table.loo_rmse["sar"]
    assert table.pseudo_r2["cpar"] > table.pseudo_r2_structural["sar"]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"models": ["sarr"]}, "bad-value: models"),
        ({"models": []}, "bad-value: models"),
        ({"models": [3]}, "bad-value: models"),
        ({"folds": 1}, "bad-value: folds"),
        ({"blocks": 1}, "bad-value: blocks"),
        ({"blocks": 50}, "bad-value: blocks"),
        ({"blocks": "NOWHERE"}, "no-column: NOWHERE"),
        ({"window": 7}, "bad-value: window"),
        ({"window": 0.5, "models": ["ols", "sar"]}, "option-not-applicable: window"),
    ],
)
def test_bad_options_are_named(columbus, options, code):
    with raises(code):
        gs.compare("CRIME ~ INC", columbus, **options)


def test_fits_on_other_rows_or_responses_are_refused(columbus):
    fit = gs.ols("CRIME ~ INC", columbus)
    for formula, data, code in [
        ("CRIME ~ INC", columbus[1:], "different-rows"),
        ("CRIME ~ INC", columbus[::-1], "different-rows"),
        ("HOVAL ~ INC", columbus, "different-response"),
    ]:
        with raises(code):
            gs.compare([fit, gs.sar(formula, data)])
