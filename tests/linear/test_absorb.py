"""Absorbed effects give what their dummies give."""

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.formula.api as smf

import geospec as gs
from geospec.numerics.absorb import Within, dummies, independent_columns
from geospec.numerics.dependence import Dependence
from tests.linear import dense_model as dense
from tests.messages import raises, warns

FORMULA, SLOPES = "y ~ x1 + x2", ["x1", "x2"]
CASES = [
    ("ols", {}),
    ("ols", {"cov": "HC3", "case_weights": "pop"}),
    ("slx", {"cluster": "block", "lagged": SLOPES}),
    ("sar", {}),
    ("sdm", {"cov": "observed", "lagged": SLOPES, "case_weights": "pop"}),
    ("sem", {}),
    ("sem", {"cov": "observed", "order": 2}),
    ("sac", {"cov": "observed", "case_weights": "pop"}),
]


@pytest.fixture(scope="module")
def data(lattice):
    frame, rng = dense.spatial_data(lattice(12)), np.random.default_rng(2)
    row, column = np.divmod(np.arange(144), 12)
    block, kind = 3 * (row // 4) + column // 4, rng.choice(["1", "2A", "7"], 144)
    return frame.assign(
        y=frame.y + block % 4, block=block, band=row // 4, kind=kind, pop=rng.lognormal(size=144)
    )


def both_ways(data, name, absorb, **options):
    written = FORMULA + "".join(f" + C({column})" for column in absorb)
    return getattr(gs, name)(FORMULA, data, absorb=absorb, **options), getattr(gs, name)(
        written, data, **options
    )


@pytest.mark.parametrize("absorb", [["block"], ["block", "kind"]], ids=["one way", "two ways"])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_fit_is_that_of_the_dummies(data, name, options, absorb):
    ours, theirs = both_ways(data, name, absorb, **options)
    shown = ours.params.index
    assert list(shown) == [name for name in theirs.params.index if not name.startswith(("C(", "Intercept"))]
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params[shown], theirs.bse[shown]], rtol=1e-5)
    np.testing.assert_allclose(
        [ours.llf, ours.aic, ours.sigma2], [theirs.llf, theirs.aic, theirs.sigma2], 1e-6
    )
    np.testing.assert_allclose(ours.impacts(), theirs.impacts().loc[SLOPES], rtol=1e-5, atol=1e-9)
    moved, block = (
        data.assign(x1=data.x1 + 1, block=data.block[::-1].to_numpy())[5:60],
        np.arange(144) % 7 == 0,
    )
    for kind in ("reduced", "structural", "trend", "loo"):
        np.testing.assert_allclose(ours.predict(kind), theirs.predict(kind), atol=1e-5)
        np.testing.assert_allclose(
            ours.predict(moved, kind=kind), theirs.predict(moved, kind=kind), atol=1e-5
        )
    np.testing.assert_allclose(ours.predict_held_out(block), theirs.predict_held_out(block), atol=1e-4)


@pytest.mark.parametrize("name", ["ols", "sar", "sem", "sac"])
def test_the_levels_are_contrasted_as_in_the_formula(data, name):
    ours, theirs = both_ways(data, name, ["kind", "block"])
    for column in ("kind", "block"):
        pd.testing.assert_frame_equal(
            ours.marginal_effects(column), theirs.marginal_effects(column), rtol=1e-4
        )


def test_levels_that_another_factor_separates_have_no_contrast(data):
    fit = gs.ols(FORMULA, data, absorb=["block", "band"])
    np.testing.assert_allclose(fit.bse, gs.ols(FORMULA, data, absorb="block").bse)
    assert fit.marginal_effects("block").total.notna().tolist() == [True] * 2 + [False] * 6


def test_the_rank_of_many_factors_is_exact():
    rng = np.random.default_rng(0)
    age, year = rng.integers(0, 9, (2, 300))
    D = dummies([age, year, year - age + 8, age // 3], [9, 9, 17, 3])
    kept = D[:, independent_columns(D)].toarray()
    assert kept.shape[1] == np.linalg.matrix_rank(kept) == np.linalg.matrix_rank(D.toarray())


@pytest.mark.parametrize("absorb", [["block"], ["block", "kind"]])
def test_moran_has_the_exact_moments_and_the_lm_test_is_centred(data, absorb):
    ours, theirs = both_ways(data, "ols", absorb)
    tests, moran = (
        ours.tests().statistic,
        Dependence(theirs.sample.X, theirs.sample.weights.sparse).on(data.y.to_numpy()).moran,
    )
    assert tests["moran"] == pytest.approx(moran.statistic)
    assert tests["lm_error"] == pytest.approx(moran.statistic**2)


def test_two_stages_are_those_on_the_demeaned_columns(data):
    fit, W = gs.sar(FORMULA, data, method="gmm", absorb="block"), gs.weights(data).sparse
    D, X = pd.get_dummies(data.block).to_numpy(float), data[SLOPES].to_numpy()
    Z, H = np.column_stack([X, W @ data.y, D]), np.hstack([X, W @ X, W @ (W @ X), D])
    fitted = H @ np.linalg.lstsq(H, Z)[0]
    theta = np.linalg.lstsq(fitted, data.y)[0]
    variance = np.sum((data.y - Z @ theta) ** 2) / (144 - 9) * np.linalg.inv(fitted.T @ fitted).diagonal()
    np.testing.assert_allclose([fit.params, fit.bse], [theta[:3], np.sqrt(variance[:3])])


def test_a_row_or_a_place_alone_in_its_group_has_no_prediction_from_the_others(data):
    alone = data.assign(block=data.block.mask(data.index == 0, 99))
    ours, theirs = both_ways(alone, "sem", ["block"])
    np.testing.assert_allclose(ours.predict("loo"), theirs.predict("loo"), atol=1e-6)
    assert ours.predict("loo").isna().sum() == 1
    points = data.set_geometry(data.centroid.iloc[np.arange(144) // 2].array)
    points = points.assign(block=points.block.mask(points.index < 2, 99))
    ours, theirs = both_ways(points, "sem", ["block"])
    np.testing.assert_allclose(ours.predict("loo"), theirs.predict("loo"), atol=1e-5)
    assert ours.predict("loo").isna().sum() == 2


def test_a_group_that_is_held_out_has_the_mean_effect(data):
    out = (data.block == 4).to_numpy()
    rest = smf.ols(f"{FORMULA} + C(block)", data[~out]).fit()
    slopes = rest.params[SLOPES]
    expected = data[out][SLOPES] @ slopes + (data.y - data[SLOPES] @ slopes)[~out].mean()
    np.testing.assert_allclose(gs.ols(FORMULA, data, absorb="block").predict_held_out(out), expected)


@pytest.mark.parametrize("own_group", [False, True])
def test_islands_keep_an_intercept_unless_a_group_gives_them_one(data, own_group):
    far = data.index.isin([0, 50, 100])
    shapes = [
        shapely.affinity.translate(shape, 1e5 * away * (1 + at / 50))
        for at, (shape, away) in enumerate(zip(data.geometry, far, strict=True))
    ]
    data = data.set_geometry(shapes, crs=data.crs).assign(block=data.block.mask(far & own_group, 99))
    ours, theirs = both_ways(data, "sar", ["block"])
    assert ("Intercept_islands" in ours.params) != own_group
    np.testing.assert_allclose(ours.params, theirs.params[ours.params.index], rtol=1e-5)
    out = (
        data.index.isin([0, 50, 100, 1, 13, 14, 24, 25])
        if not own_group
        else data.index.isin([1, 13, 24, 25])
    )
    np.testing.assert_allclose(ours.predict_held_out(out), theirs.predict_held_out(out), atol=1e-5)


def test_small_groups_draw_a_warning_of_the_bias(lattice):
    frame = dense.spatial_data(lattice(30))
    row, column = np.divmod(np.arange(900), 30)
    frame = frame.assign(small=10 * (row // 3) + column // 3, large=row // 15)
    with warns("incidental-parameters", says=r"9 rows to each of 100 fixed effects, the effects lower rho"):
        absorbed = gs.sar(FORMULA, frame, absorb="small")
    assert gs.sar(f"{FORMULA} + C(small)", frame).warnings == absorbed.warnings
    for options in ({"absorb": "large"}, {"absorb": "small", "method": "gmm"}):
        assert not gs.sar(FORMULA, frame, **options).warnings


@pytest.mark.parametrize(
    ("formula", "options", "code"),
    [
        ("y ~ x1 + band", {"absorb": "block"}, "absorbed-term"),
        ("y ~ x1 + I(x1 + band)", {"absorb": "block"}, "collinear: I(x1 + band)"),
        ("y ~ 1", {"absorb": "block"}, "no-terms"),
        (FORMULA, {"absorb": "pop"}, "too-many-effects"),
        (FORMULA, {"absorb": "blok"}, "no-column: blok"),
        (FORMULA, {"absorb": 3}, "wrong-type: absorb"),
    ],
)
def test_what_cannot_be_absorbed_is_refused_by_name(data, formula, options, code):
    with raises(code):
        gs.sem(formula, data, **options)


def test_new_rows_need_a_known_group(data):
    fit = gs.sar(FORMULA, data, absorb="kind")
    sevens = data[data.kind == "7"]
    np.testing.assert_allclose(fit.predict(sevens.assign(kind=7)), fit.predict()[sevens.index])
    with raises("unseen-level", column="kind"):
        fit.predict(data.assign(kind="new"))
    gaps = data.assign(kind=data.kind.mask(data.index == 2))
    for kind in ("trend", "reduced"):
        assert fit.predict(gaps, kind=kind).isna().tolist() == (data.index == 2).tolist()


@pytest.mark.parametrize("counts", [(40, 4), (4, 40)])
def test_entries_of_the_projection_are_the_same_in_either_order(counts):
    rng = np.random.default_rng(0)
    F = dummies([rng.integers(count, size=400) for count in counts], counts)[:, :-1]
    projection = F.toarray() @ np.linalg.pinv(F.toarray())
    assert Within(F).paired(F, F[::-1]) == pytest.approx(projection[:, ::-1].diagonal(), abs=1e-12)
