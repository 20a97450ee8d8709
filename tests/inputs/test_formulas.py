import copy
import pickle
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geospec as gs
from geospec.inputs.changes import slope_of
from geospec.inputs.sample import build_sample
from tests.messages import codes, having, raises, warns


@pytest.fixture
def data(lattice):
    data = lattice(8)
    return data.assign(p=np.exp(data["x1"]), kind=np.tile(list("abcd"), 16), count=np.arange(64) % 5)


def sample(formula, data, **options):
    return build_sample(formula, data, weights=False, **options)


def test_terms_keep_their_order_and_names(data):
    names = sample("y ~ x2 + log(p) + kind + C(count):x2", data).names
    assert names[:6] == ("Intercept", "x2", "log(p)", "kind[T.b]", "kind[T.c]", "kind[T.d]")
    assert names[6] == "C(count)[T.1]:x2"
    assert sample("y ~ 0 + kind", data).names == ("kind[a]", "kind[b]", "kind[c]", "kind[d]")
    assert sample("y ~ C(kind, Treatment('d'))", data).names[1].endswith("[T.a]")
    assert sample("y ~ .", data[["y", "x1", "x2", "geometry"]]).names == ("Intercept", "x1", "x2")


@pytest.mark.parametrize(
    "name", ["median income", "área", "area", "log", "class", "2020", "a-b", "x'); 1/0 #", "$<b>%"]
)
def test_any_column_name(data, name):
    built = sample(f"y ~ `{name}` + log(`{name}` / area())", data.rename(columns={"p": name}))
    assert_allclose(built.X[:, 1:], data[["p", "x1"]], atol=1e-12)
    assert built.names[1] == name


def test_spline_is_the_truncated_power_basis(data):
    x = data["p"].to_numpy()
    knots = x.min() + np.ptp(x) * np.array([1, 2]) / 3
    expected = np.column_stack([x, x**2, x**3, np.maximum(x[:, None] - knots, 0) ** 3])
    assert_allclose(sample("y ~ spline(p, knots=2)", data).X[:, 1:], expected)
    assert_allclose(sample(f"y ~ spline(p, knots={knots.tolist()})", data).X[:, 1:], expected)


@pytest.mark.parametrize("term", ["spline(x, knots={})", "fourier(x, terms={})"])
def test_gcv_chooses_the_best_count(term):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 400)
    data = pd.DataFrame({"x": x, "y": np.sin(2 * x) + rng.normal(0, 0.5, 400)})
    fits = [gs.ols("y ~ " + term.format(count), data) for count in range(13)]
    best = int(np.argmin([(fit.resid**2).sum() / (400 - len(fit.params)) ** 2 for fit in fits]))
    chosen = gs.ols("y ~ " + term.format("'gcv'"), data)
    assert best > 1
    assert_allclose(chosen.fittedvalues, fits[best].fittedvalues)
    assert f"{best} for " in chosen.summary()


@pytest.mark.parametrize(
    "term",
    [
        "spline(log(p))",
        "fourier(p)",
        "scale(p)",
        "I(p - p.mean())",
        "I(p / np.std(p))",
        "bs(p, df=4)",
        "poly(p, 2)",
        "kind",
        "C(count)",
    ],
)
def test_new_rows_use_what_was_learned(data, term):
    built = sample(f"y ~ {term}", data)
    assert_allclose(built.design_matrix(data.iloc[[3, 9]]), built.X[[3, 9]])


def test_unseen_category_is_refused(data):
    with raises("new-categories"):
        sample("y ~ kind", data).design_matrix(data.assign(kind="z"))


def test_derivative(data):
    built = sample("y ~ p + log(p):x2 + I(p**3) + I(p > 1) + I((p > 2) * 1.0)", data)
    p, zero = data["p"], np.zeros(64)
    assert_allclose(
        slope_of(built, "p").step.toarray(),
        np.column_stack([zero, zero + 1, 3 * p**2, zero, zero, data["x2"] / p]),
        rtol=1e-7,
    )
    with raises("no-slope"):
        slope_of(sample("y ~ C(count)", data), "count")


def test_rows_are_dropped_with_a_count_for_each_cause(data):
    data.loc[[1, 2], "x2"] = np.nan
    data.loc[[2, 3, 4], "p"] = [0, 0, -1]
    data.loc[5, "kind"] = " "
    data.loc[6, "geometry"] = None
    built = sample("y ~ I(x2 > 0) + spline(log(p)) + kind", data)
    assert sorted(built.dropped.values()) == [1, 1, 2, 2]
    assert_allclose(built.X, sample("y ~ I(x2 > 0) + spline(log(p)) + kind", data.drop(range(1, 7))).X)
    assert sample("y ~ I(x2.fillna(0))", data).n == 63


def test_arithmetic_does_not_depend_on_the_stored_type(data):
    data = data.assign(big=(60_000 + 977 * np.arange(64)).astype("int32"), a=data["x1"] > 0, b=data["x2"] > 0)
    built = sample("y ~ I(big**2) + I(a + b) + I(~a & b)", data)
    assert_allclose(
        built.X[:, 1:].T, [data["big"].astype(float) ** 2, 1 * data["a"] + data["b"], ~data["a"] & data["b"]]
    )


def test_codes_stay_text_where_they_are_used_as_text(data):
    data["zip"] = np.tile(["01001", "01002"], 32)
    assert sample("y ~ C(zip)", data).names[1] == "C(zip)[T.01002]"
    assert sample("y ~ I(zip == '01001')", data).X[:, 1].sum() == 32


def test_categories_that_look_alike(data):
    data["kind"] = np.tile(["Café", "Cafe\u0301 ", "Ｃafé", "north"], 16)
    assert sample("y ~ kind", data).names == ("Intercept", "kind[T.north]")
    for typo, code in [("North.", "similar-categories"), ("NA", "no-data-category")]:
        with warns(code):
            sample("y ~ kind", data.assign(kind=data["kind"].mask(data.index < 3, typo)))


def test_numbers_as_people_type_them(data):
    typed = {
        "$1,200.50": 1200.5,
        "(3.5)": -3.5,
        "7-": -7,
        "−2": -2,
        "1 000": 1000,
        "１２": 12,
        "1e-2": 0.01,
        " 4 ": 4,
    }
    built = sample("y ~ typed", data.assign(typed=[*typed, "Infinity", "#DIV/0!"] * 6 + ["1"] * 4))
    assert list(built.X[:8, 1]) == list(typed.values())
    assert built.n == 52
    with raises("stray-text", says="looks numeric.*'0 m2'"):
        sample("y ~ share", data.assign(share=[f"{i % 20} m2" for i in range(64)]))


def test_constants_and_functions_of_the_caller(data):
    centre, power = (-87.55, 41.58), 2

    def cube(x):
        return x**3

    built = build_sample("y ~ distance_to(*centre) + I(x1**power) + cube(x2)", data)
    assert_allclose(built.X[:, 1:].T, [gs.distance_to(data, *centre), data["x1"] ** power, cube(data["x2"])])


@pytest.mark.parametrize(
    ("formula", "code"),
    [
        ("y ~ X1", "no-column: X1"),
        ("y ~ log(household_income)", "no-column"),
        ("y ~ x1 +", "bad-formula"),
        ("y ~ log(x1", "bad-formula"),
        ("x1 + x2", "bad-formula"),
        ("y / p ~ x1", "bad-response"),
        ("y ~ x1 + x1^2", "bad-power"),
        ("y ~ log(p)**2", "bad-power"),
        ("y ~ I(count^2)", "bad-power"),
        ("y ~ lg(p)", "unknown-function"),
        ("y ~ lag(x1)", "unknown-function"),
        ("y ~ log(kind)", "bad-term"),
        ("kind ~ x1", "not-numeric"),
        ("y ~ y + x1", "response-among-terms"),
        ("y ~ distance_to(1)", "bad-term"),
        ("y ~ distance_to(x1, x2)", "bad-term"),
        ("y ~ spline(x1, knots=[9])", "knots-outside"),
        ("y ~ C(x1)", "too-many-categories"),
        ("y ~ geometry", "geometry-as-term: geometry"),
        ("y ~ 0", "no-terms"),
        ("y ~ log(-p)", "no-rows"),
        (None, "wrong-type: formula"),
    ],
)
def test_bad_formulas(data, formula, code):
    with raises(code):
        sample(formula, data.assign(household_=1))


KNOTS = [-0.5, 0.5]


def hinge(x):
    return np.maximum(x - KNOTS[0], 0)


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x1, edges)",
        "spline(x1, knots=KNOTS)",
        "bs(x1, knots=array)",
        "spline(x1, array)",
        "spline(x1, knots=options['knots'])",
        "spline(x1, knots=settings.KNOTS)",
        "I(x1 * array[0])",
        "kind.map(scores)",
        "I(zip.isin(codes))",
        "C(kind, levels=levels)",
        "hinge(x1)",
        "shifted(x1)",
        "each(x1)",
    ],
)
def test_what_a_formula_borrowed_is_kept_as_it_was(data, term, monkeypatch):
    data["zip"] = np.tile(["01001", "01002"], 32)
    monkeypatch.setitem(globals(), "KNOTS", [-0.5, 0.5])
    edges, array, codes, levels = [-9, 0, 9], np.array([-0.5, 0.5]), ["01001"], list("dcba")
    options, scores = {"knots": array}, {"a": 1, "b": 2, "c": 4, "d": 8}
    settings = types.ModuleType("settings")
    settings.KNOTS = [0.0]
    shifted = lambda x: np.abs(x - array[0])  # noqa: E731
    each = np.vectorize(shifted)  # noqa: F841
    fit = gs.sar(f"y ~ {term}", data)
    new = data.assign(x1=data["x1"] / 2)
    expected = fit.predict(new)
    edges[1] = array[0] = KNOTS[0] = settings.KNOTS[0] = scores["a"] = 0.25
    codes[0] = "01002"
    levels.reverse()
    options.clear()
    for same in (fit, copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert_allclose(same.predict(new), expected, rtol=1e-12)


def test_refits_use_what_was_borrowed(data):
    knots = [0.0]
    built = build_sample("y ~ spline(x1, knots=knots)", data)
    knots.append(0.5)
    assert_allclose(built.with_formula(built.formula).X, built.X)


@pytest.mark.parametrize("term", ["log(z)", "np.where(x1 > 0, z, 0)", "I(table['z'])", "I(matrix[0])"])
def test_a_variable_is_never_borrowed(data, term):
    z = np.arange(1.0, 65)
    table, matrix = {"z": z}, np.array([z])  # noqa: F841
    with raises("no-column"):
        gs.ols(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("term", "code"),
    [
        ("spline(x1, knots=np.linspace(-1, 1, 150))", "formula-too-large"),
        ("spline(x1, many)", "formula-too-large"),
        ("bs(x1, knots=many)", "formula-too-large"),
        ("bs(x1, None, many)", "formula-too-large"),
        ("cr(x1, knots=many)", "formula-too-large"),
        ("bs(x1, df=np.int64(5000))", "formula-too-large"),
        ("bs(x1, degree=5000)", "formula-too-large"),
        ("poly(x1, 5000.0)", "formula-too-large"),
        ("C(count, levels=range(10**6))", "unused-levels"),
        ("np.vander(x1 / 9, 3000)", "formula-too-large"),
        ("*".join(f"(a{i} + b{i})" for i in range(30)), "formula-too-large"),
        (":".join(f"(a{i} + b{i})" for i in range(30)), "formula-too-large"),
        ("(" + " + ".join(f"a{i}" for i in range(200)) + ")**4", "formula-too-large"),
        ("((a + b + c + d + e + f + g + h + i)**4)**4", "formula-too-large"),
        ("(x1 + x2)**(99)", "formula-too-large"),
    ],
    ids=lambda text: text[:30],
)
def test_no_way_round_the_limits(data, term, code):
    many = list(np.linspace(-1, 1, 150))  # noqa: F841
    with raises(code):
        gs.ols(f"y ~ {term}", data)


def test_q_stands_for_back_quotes(data):
    data = data.assign(**{"zip code": np.tile(["01001", "01002"], 32), "2019": data["x1"]})
    built = sample("y ~ C(Q('zip code')) + Q('2019') + I(x2 + 2019)", data)
    assert built.names[1].endswith("[T.01002]")
    assert_allclose(built.X[:, 2], data["x1"])
    assert len(gs.read(data, query="Q('zip code') == '01001'")) == 32
    for formula in ("2019 ~ x2", "log(2019) ~ x2", "y ~ x2 + 2019"):
        with raises("number-as-column", column="2019", says=r"Q\('2019'\)"):
            sample(formula, data)


def test_scenario_tells_changed_places_from_new_ones(data):
    built = build_sample("y ~ x1", data.iloc[:56])
    new = data.iloc[[60, 3, 57]].assign(x1=[7.0, 8.0, np.nan]).reset_index(drop=True).to_crs(4326)
    scenario = built.scenario(new)
    assert list(scenario.rows) == [56, 3, -1]
    assert list(scenario.X[[56, 3], 1]) == [7, 8]
    with raises("repeated-places"):
        built.scenario(data.iloc[[1, 1]])


def test_new_places_in_another_crs_join_the_map(data):
    built = build_sample("y ~ x1", data.iloc[:56])
    joined = built.scenario(data.iloc[56:].to_crs(4326)).weights
    assert_allclose(joined.sparse.toarray(), gs.weights(data).sparse.toarray())


def test_minus_one_thousand_is_named_as_a_code_for_no_data_where_it_stands_apart(lattice):
    data = lattice(6)
    data.loc[:1, "y"] = -1000.0
    assert having(gs.ols("y ~ x1", data).warnings, "no-data-code", column="y", values=[-1000])
    data.loc[2, "y"] = -950.0
    assert "no-data-code" not in codes(gs.ols("y ~ x1", data).warnings)
