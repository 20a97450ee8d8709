"""Counts and successes with absorbed effects, regimes, panels and lags of X, against fits with dummies."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import geospec as gs
from tests.messages import codes, having, raises
from tests.oracles import count_effects
from tests.panel.truths import KEYS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")
FAMILIES = {
    "poisson": {"family": "poisson", "exposure": "size"},
    "negative-binomial": {"family": "negative-binomial", "exposure": "size"},
    "logit": {"family": "binomial", "trials": "n"},
    "probit": {"family": "binomial", "trials": "n", "link": "probit"},
}
FORMULA = "cases ~ x * z + I(x**2) + C(kind)"


@pytest.fixture(scope="module")
def data():
    """No place has zeros alone, or successes alone."""
    rng, table = np.random.default_rng(1), long_table(6, 6, missing=0.1)
    cases = rng.binomial(12, special.expit(table.x / 2 - table.z / 4 + rng.normal(size=len(table)) - 0.5))
    return table.assign(n=12, cases=cases, kind=rng.choice(list("abc"), len(table)), west=table.district < 1)


@pytest.fixture(scope="module")
def sparse(data):
    """Three places have no case, and two have one row."""
    table = data.assign(cases=data.cases.mask(data.id.isin(["p0001", "p0007", "p0020"]), 0))
    return table[
        ~(table.id.isin(["p0003", "p0030"]) & table.sort_values("cases").id.duplicated("last").sort_index())
    ]


@pytest.mark.parametrize("case", count_effects.CASES)
def test_poisson_agrees_with_pyfixest(case):
    theirs = json.loads(count_effects.FILE.read_text(encoding="utf-8"))["fits"][case]
    fit = gs.glm("y ~ x + z", count_effects.counts(), family="poisson", **count_effects.CASES[case])
    assert fit.params.tolist() == pytest.approx(theirs["params"], rel=1e-8)
    assert fit.bse.tolist() == pytest.approx(theirs["bse"], rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_statsmodels_on_dummies(data, family):
    ours = gs.glm("cases ~ x + z", data, absorb=["id", "year"], **FAMILIES[family])
    terms = "x + z + C(id) + C(year)"
    if family == "negative-binomial":
        model = smf.negativebinomial(f"cases ~ {terms}", data, exposure=data["size"])
        theirs = model.fit(model.fit(method="bfgs", maxiter=2000, disp=0).params, "newton", disp=0)
    elif family == "poisson":
        theirs = smf.glm(f"cases ~ {terms}", data, family=sm.families.Poisson(), exposure=data["size"]).fit()
    else:
        link = sm.families.links.Probit() if family == "probit" else None
        theirs = smf.glm(f"cases + I(n - cases) ~ {terms}", data, family=sm.families.Binomial(link)).fit(
            tol=1e-12
        )
    assert ours.params.to_numpy() == pytest.approx(theirs.params[ours.params.index].to_numpy(), rel=1e-6)
    assert ours.bse.to_numpy() == pytest.approx(theirs.bse[ours.params.index].to_numpy(), rel=1e-4)
    assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic))


@pytest.mark.parametrize("family", FAMILIES)
def test_all_that_follows_is_as_with_dummies(data, family):
    ours = gs.glm(FORMULA, data, absorb=["id", "year"], **FAMILIES[family], cov="expected")
    dummies = gs.glm(f"{FORMULA} + C(id) + C(year)", data, **FAMILIES[family], cov="expected")
    new = data.assign(x=data.x + 1, id=data.id.to_numpy()[::-1])
    assert ours.predict(new).to_numpy() == pytest.approx(dummies.predict(new).to_numpy(), rel=1e-6)
    for variable, more in (("x", {}), ("kind", {}), ("x", {"at": {"z": 1}}), ("x", {"by": "west"})):
        found, expected = (np.array(fit.marginal_effects(variable, **more), float) for fit in (ours, dummies))
        assert found == pytest.approx(expected, rel=1e-5)
    rows = np.arange(len(data)) % 9 == 0
    assert ours.predict_held_out(rows) == pytest.approx(dummies.predict_held_out(rows), rel=1e-6)


@pytest.mark.parametrize("errors", [{"cov": "HC1"}, {"cov": "HC3"}, {"cluster": "id"}, {"cov": "hac"}])
@pytest.mark.parametrize("family", ["negative-binomial", "probit"])
def test_robust_errors_are_as_with_dummies(data, family, errors):
    ours = gs.glm("cases ~ x + z", data, absorb="year", **FAMILIES[family], **errors)
    dummies = gs.glm("cases ~ x + z + C(year)", data, **FAMILIES[family], **errors)
    assert ours.bse.to_numpy() == pytest.approx(dummies.bse[ours.params.index].to_numpy(), rel=1e-5)


@pytest.mark.parametrize("errors", [{}, {"cov": "robust"}, {"cluster": "id"}, {"cov": "hac"}])
@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "logit"])
def test_groups_of_zeros_and_lone_rows_change_nothing(sparse, family, errors):
    options = {"absorb": ["id", "year"], **FAMILIES[family], **errors}
    settled = sparse.groupby("id").cases.transform(lambda own: len(own) == 1 or not own.any()).astype(bool)
    fit, without = (gs.glm("cases ~ x + z", rows, **options) for rows in (sparse, sparse[~settled]))
    assert fit.params.to_numpy() == pytest.approx(without.params.to_numpy())
    assert fit.bse.to_numpy() == pytest.approx(without.bse.to_numpy())
    zeros = sparse.id.isin(["p0001", "p0007", "p0020"])
    assert having(fit.warnings, "groups-without-variation", count=zeros.sum())
    observed = sparse.cases / (12 if family == "logit" else 1)
    assert fit.predict(sparse)[settled].to_numpy() == pytest.approx(observed[settled].to_numpy())
    gain = (fit.predict(sparse.assign(x=sparse.x + 1e-6)) - fit.predict()).mean() / 1e-6
    assert fit.impacts().total["x"] == pytest.approx(gain, rel=1e-4)


def test_settling_passes_from_one_factor_to_the_next(data):
    """A year of successes alone leaves a place with zeros alone."""
    yes = ((data.cases > 4) & (data.id != "p0004")) | (data.year == 2002)
    fit = gs.glm("yes ~ x", data.assign(yes=yes), family="binomial", panel=KEYS, effects="both")
    rows = (data.id == "p0004") | (data.year == 2002)
    assert fit.predict(data)[rows].tolist() == yes[rows].astype(float).tolist()
    assert fit.time_effects[2002] == np.inf
    assert np.isfinite(fit.time_effects.drop(2002)).all()
    assert fit.unit_effects["p0004"] == -np.inf


def test_separation_within_groups_is_named(data):
    table = data.assign(d=(data.cases == 0) + data.year % 3)  # d tells the zeros only beside the years
    fit = gs.glm("cases ~ x + d", table, family="poisson", absorb=["id", "year"])
    assert having(fit.warnings, "separation", terms=["d"], count=(data.cases == 0).sum())
    rest = gs.glm("cases ~ x", table[table.cases > 0], family="poisson", absorb=["id", "year"])
    assert (fit.params["x"], fit.bse["x"]) == pytest.approx((rest.params["x"], rest.bse["x"]))
    assert np.isnan([fit.bse["d"], fit.impacts().total_se["d"]]).all()
    table = data.assign(yes=data.x > data.groupby("id").x.transform("mean"))
    assert "complete-separation" in codes(gs.glm("yes ~ x", table, family="binomial", absorb="id").warnings)


def test_what_the_effects_leave_unknown_is_refused(sparse):
    with raises("absorbed-term", terms=["d"]):
        gs.glm(
            "cases ~ x + d", sparse.assign(d=sparse.z * (sparse.id == "p0007")), family="poisson", absorb="id"
        )
    pair = sparse.index[sparse.id == "p0009"][:2]
    with raises("too-few-rows", rows=2):
        gs.glm(
            "cases ~ x",
            sparse.assign(
                cases=sparse.index.isin(pair) * 1, id=sparse.id.mask(sparse.index.isin(pair), "pair")
            ),
            family="poisson",
            absorb="id",
        )
    with raises("all-rows-settled"):
        gs.glm("west ~ x", sparse, family="binomial", absorb="id")
    with raises("option-not-applicable", option="effects"):
        gs.glm("cases ~ x", sparse, family="poisson", panel=KEYS, effects="random")
    with raises("absorbed-variable"):
        gs.glm("cases ~ x", sparse, family="poisson", absorb="id").marginal_effects("id")


def test_the_bias_from_short_groups_is_stated():
    rng, table = np.random.default_rng(0), long_table(30, 5)
    index = table.x + rng.normal(size=900)[table.id.factorize()[0]]
    table = table.assign(
        yes=rng.random(4500) < special.expit(index), cases=rng.negative_binomial(2, 2 / (2 + np.exp(index)))
    )
    logit = gs.glm("yes ~ x", table, family="binomial", absorb="id")
    (message,) = having(logit.warnings, "incidental-parameters")
    assert abs(logit.params["x"] - 1) > 4 * logit.bse["x"]
    assert abs(logit.params["x"] / (1 + message.data["share"]) - 1) < 2 * logit.bse["x"]
    for family, absorb, said in (
        ("negative-binomial", "id", True),
        ("negative-binomial", "year", False),
        ("poisson", "id", False),
    ):
        fit = gs.glm("cases ~ x", table, family=family, absorb=absorb)
        assert ("incidental-parameters" in codes(fit.warnings)) == said


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_leave_one_out_is_a_refit(sparse, family):
    table = sparse.drop(columns="geometry")
    fit = gs.glm("cases ~ x + z", table, absorb="id", **FAMILIES[family])
    left_out = fit.predict("loo").to_numpy()
    assert np.isnan(left_out).tolist() == (table.groupby("id").x.transform("size") == 1).tolist()
    for row in np.flatnonzero(~np.isnan(left_out))[::20]:
        refit = gs.glm("cases ~ x + z", table.drop(table.index[row]), absorb="id", **FAMILIES[family])
        assert left_out[row] == pytest.approx(refit.predict(table.iloc[[row]]).item(), rel=1e-4)


def test_a_panel_absorbs_its_places_and_holds_them_out_whole(data):
    fit = gs.glm("cases ~ x + z", data, family="poisson", panel=KEYS, absorb="year", cov="robust")
    same = gs.glm("cases ~ x + z", data, family="poisson", absorb=list(KEYS), cluster="id")
    assert fit.params.to_numpy() == pytest.approx(same.params.to_numpy())
    assert (fit.effects, fit.df_resid, fit.to_record()["absorb"]) == ("both", 35, "year")
    index = data[["x", "z"]] @ fit.params + data.id.map(fit.unit_effects) + data.year.map(fit.time_effects)
    assert fit.predict(data).to_numpy() == pytest.approx(np.exp(index.to_numpy(float)))
    rows, table = (
        (data.id == "p0009").to_numpy(),
        data.join(data.groupby("id")[["x", "z"]].transform("mean"), rsuffix="m"),
    )
    mundlak = smf.glm("cases ~ x + z + xm + zm + C(year)", table[~rows], family=sm.families.Poisson()).fit()
    assert fit.predict_held_out(rows) == pytest.approx(mundlak.predict(table[rows]).to_numpy())
    assert fit.predict("loo")[rows].to_numpy() == pytest.approx(fit.predict_held_out(rows), rel=1e-4)


def test_regimes_are_separate_fits(data):
    fit = gs.glm("cases ~ x + z", data, family="poisson", regimes="west")
    parts = [gs.glm("cases ~ x + z", part, family="poisson") for _, part in data.groupby("west")]
    assert fit.params.to_numpy() == pytest.approx(np.concatenate([part.params for part in parts]))
    assert fit.impacts().to_numpy() == pytest.approx(np.vstack([part.impacts() for part in parts]))
    assert fit.ratios().to_numpy() == pytest.approx(np.vstack([part.ratios() for part in parts]))
    gap, cov = parts[1].params - parts[0].params, sum(part.cov_params() for part in parts)
    assert fit.tests().statistic["chow"] == pytest.approx(gap @ np.linalg.solve(cov, gap))


@pytest.mark.parametrize("family", ["poisson", "probit"])
def test_slx_is_a_glm_with_the_lags_as_terms(data, family):
    fit = gs.slx("cases ~ x + z", data, panel=KEYS, **FAMILIES[family])
    W = fit.sample.weights.sparse
    lagged = gs.glm(
        "cases ~ x + z + Wx + Wz", data.assign(Wx=W @ data.x, Wz=W @ data.z), absorb="id", **FAMILIES[family]
    )
    assert np.array([fit.params, fit.bse]) == pytest.approx(np.array([lagged.params, lagged.bse]))
