"""Clusters in one way and in two, crossed groups, and rows that are alone in their group."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson
from statsmodels.stats.sandwich_covariance import cov_cluster
from typer.testing import CliRunner

import geospec as gs
from geospec.cli.app import app
from tests.messages import codes, raises
from tests.oracles.clusters import CASES, FILE, sales

FORMULA, BOTH = "y ~ x + z", ["tract", "year"]


@pytest.fixture(scope="module")
def data():
    return sales()


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_pyfixest(data, case):
    fit = gs.ols(FORMULA, data, **CASES[case])
    found = [part[["x", "z"]] for part in (fit.params, fit.bse, fit.pvalues)]
    np.testing.assert_allclose(found, json.loads(FILE.read_text())[case], rtol=1e-7, atol=1e-13)


def test_two_ways_agree_with_statsmodels_but_for_its_three_factors(data):
    fits = {
        gs.ols(FORMULA, data, cluster=BOTH): smf.ols(FORMULA, data).fit(),
        gs.glm("count ~ x + z", data, family="poisson", cluster=BOTH): smf.glm(
            "count ~ x + z", data, family=Poisson()
        ).fit(),
    }
    for ours, theirs in fits.items():
        groups = (data.tract, data.year, data.tract * 10_000 + data.year)
        a, b, ab = (cov_cluster(theirs, pd.factorize(each)[0], use_correction=False) for each in groups)
        np.testing.assert_allclose(ours.cov_params(), 24 / 23 * 1499 / 1497 * (a + b - ab), rtol=1e-6)
        assert ours.df_resid == 23


@pytest.mark.parametrize(
    ("model", "options"),
    [("slx", {"w": "knn:8"}), ("sar", {"w": "knn:8", "method": "gmm"}), ("quantreg", {})],
)
def test_two_ways_are_each_way_less_their_overlap(data, model, options):
    def bare(cluster):
        fit = getattr(gs, model)(FORMULA, data, cluster=cluster, **options)
        assert "negative-variance" not in codes(fit.warnings)
        return fit.cov_params() * fit.df_resid / (fit.df_resid + 1)

    np.testing.assert_allclose(bare(BOTH), bare("tract") + bare("year") - bare("tract:year"), rtol=1e-8)


def test_three_ways_against_a_dense_sum(data):
    data = data.assign(agent=np.arange(len(data)) % 30)
    fit = gs.ols(FORMULA, data, cluster=[*BOTH, "agent"])
    K = np.any([np.equal.outer(*[data[name].to_numpy()] * 2) for name in [*BOTH, "agent"]], axis=0)
    influence = np.linalg.pinv(fit.sample.X) * fit.resid.to_numpy()
    np.testing.assert_allclose(fit.cov_params(), 24 / 23 * 1499 / 1497 * influence @ K @ influence.T)


def test_negative_variances_are_mended_whatever_the_units(data):
    plain, moved = (
        gs.ols("y ~ x + z + C(year)", rows, cluster=BOTH)
        for rows in (data, data.assign(x=1e3 * data.x + 1e4))
    )
    assert "negative-variance" in codes(plain.warnings)
    assert np.linalg.eigvalsh(plain.cov_params())[0] > -1e-12
    np.testing.assert_allclose(plain.pvalues[["x", "z"]], moved.pvalues[["x", "z"]], rtol=1e-6)
    absorbed = gs.ols(FORMULA, data, cluster=BOTH, absorb="year")
    np.testing.assert_allclose(plain.bse[["x", "z"]], absorbed.bse, rtol=0.1)


def test_a_variance_that_is_all_negative_gives_no_error():
    row, column = np.divmod(np.arange(36), 6)
    fit = gs.ols("y ~ 1", pd.DataFrame({"y": (row + column) % 2, "a": row, "b": column}), cluster=["a", "b"])
    assert fit.bse.isna().all()
    assert "negative-variance" in codes(fit.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": "robust"},
        {"cov": "HC3"},
        {"cov": "hac"},
        {"cluster": "parcel"},
        {"cluster": BOTH, "count_effects": "nonnested"},
        {"cluster": "parcel", "endog": "z", "instruments": "q", "case_weights": "size"},
    ],
)
def test_rows_alone_in_their_group_change_nothing(data, options):
    rows = data.drop(columns="geometry") if "endog" in options else data
    every, others = (
        gs.ols(FORMULA, each, absorb=["parcel", "year"], **options)
        for each in (rows, rows[rows.duplicated("parcel", keep=False)])
    )
    np.testing.assert_allclose([every.bse, every.pvalues], [others.bse, others.pvalues], rtol=1e-6)
    assert every.to_record()["standard_errors"] == others.to_record()["standard_errors"]
    if "endog" in options:
        tests = ["first_stage:z", "wu_hausman"]
        np.testing.assert_allclose(every.tests().loc[tests], others.tests().loc[tests], rtol=1e-6)


def test_a_row_that_is_left_alone_by_another_does_not_count(data):
    chain = data.iloc[:2].assign(tract=[99, 99], year=[1900, 2000])
    every, others = (
        gs.ols(FORMULA, rows, absorb=BOTH, cluster="tract") for rows in (pd.concat([data, chain]), data)
    )
    np.testing.assert_allclose(every.conf_int(), others.conf_int())


def test_the_summary_says_how_nested_effects_count(data):
    for counting, words in ((None, ", counting nested"), ("nonnested", ", not counting nested")):
        assert (
            words in gs.ols(FORMULA, data, absorb="tract", cluster="tract", count_effects=counting).summary()
        )


def test_crossed_groups_are_a_column_of_their_combinations(data):
    data = data.assign(style=data["style"].where(data.index > 2), late=data.year > 2010)
    data["cell"] = (data.tract * 10 + data["style"]) * 2 + data.late
    crossed, same = (
        gs.ols(FORMULA, data, absorb=name) for name in ("tract : C(style):I(year > 2010)", "cell")
    )
    assert crossed.nobs == len(data) - 3
    np.testing.assert_allclose(crossed.bse, same.bse)
    new = data.iloc[:20].assign(x=0.0)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(crossed)).predict(new), same.predict(new))
    with pytest.raises(gs.GeospecError):
        crossed.predict(new.assign(tract=77))


def test_a_colon_in_a_name_or_a_label_is_not_a_crossing(data):
    data = data.assign(a=np.where(data.x > 0, "1:2", "1"), b=np.where(data.x > 0, "3", "2:3"))
    assert gs.ols(FORMULA, data, absorb="a:b").df_resid == len(data) - 4
    assert gs.ols(FORMULA, data.assign(**{"a:b": data.tract}), absorb="a:b").df_resid == len(data) - 42


@pytest.mark.parametrize(
    "options", [{"cluster": "tract"}, {"cluster": BOTH}, {"absorb": "tract:year"}, {"regimes": "tract"}]
)
def test_a_level_of_the_index_names_groups(data, options):
    indexed, plain = (gs.ols(FORMULA, rows, **options) for rows in (data.set_index(BOTH), data))
    np.testing.assert_allclose(indexed.bse, plain.bse)
    np.testing.assert_allclose(indexed.predict(data.set_index(BOTH)[:5]), plain.predict(data[:5]))


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"count_effects": "nonnested", "absorb": "tract"}, "option-needed"),
        ({"count_effects": "nonnested", "cluster": "tract"}, "option-needed"),
        ({"count_effects": "some", "cluster": "tract", "absorb": "tract"}, "bad-value"),
        ({"cluster": ["tract", "one"]}, "one-group"),
        ({"cluster": "lone", "absorb": "parcel"}, "one-group"),
        ({"absorb": "tract:yaer"}, "no-column"),
        ({"absorb": "tract:"}, "no-column"),
        ({"cov": "hac", "time_cutoff": 2}, "option-needed"),
    ],
)
def test_refusals(data, options, code):
    with raises(code):
        gs.ols(FORMULA, data.assign(one=1, lone=~data.duplicated("parcel", keep=False)), **options)


def test_by_flag(data, tmp_path):
    data.to_file(file := tmp_path / "sales.gpkg")
    flags = [
        "-m",
        "ols",
        "--cluster",
        "tract",
        "--cluster",
        "year",
        "--absorb",
        "tract:style",
        "--count-effects",
        "nonnested",
        "--out",
    ]
    done = CliRunner().invoke(app, ["fit", str(file), FORMULA, *flags, str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    fit = gs.ols(FORMULA, data, cluster=BOTH, absorb="tract:style", count_effects="nonnested")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "coefficients.csv")["se"], fit.bse)


@pytest.mark.parametrize("options", [{"cov": "HC1"}, {"cov": "hac"}, {"cluster": BOTH}])
def test_counts_alone_in_their_group_change_nothing(data, options):
    every, others = (
        gs.glm("count ~ x + z", rows, family="poisson", absorb="parcel", **options)
        for rows in (data, data[data.duplicated("parcel", keep=False)])
    )
    np.testing.assert_allclose(every.conf_int(), others.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": "tract"}])
def test_rows_alone_in_their_group_leave_the_errors_of_a_quantile(data, options):
    """The median of a pair is not unique, so the two fits' residuals differ a little."""
    every, others = (
        gs.quantreg("y ~ x", rows, absorb="parcel", **options)
        for rows in (data, data[data.duplicated("parcel", keep=False)])
    )
    np.testing.assert_allclose(every.bse, others.bse, rtol=0.01)
