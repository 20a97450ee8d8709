"""A new model is one class, one result and one row of the registry."""

import inspect
import json
import pickle
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.core.family import Family
from geospec.core.model import Model
from geospec.core.predictor import EFFECTS_WITH_ERRORS
from geospec.evaluation.scores import optimism
from geospec.models.registry import MODELS
from tests.messages import raises

FORMULA = "y ~ x1 + x2"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RidgeResult(gs.Result):
    _inverse: np.ndarray

    @property
    def params(self):
        return pd.Series(self._inverse @ self.sample.X.T @ self.sample.y, self.sample.names)

    @property
    def bse(self):
        return pd.Series(np.sqrt(self.sigma2 * self._inverse.diagonal()), self.sample.names)

    @property
    def sigma2(self):
        return float(np.mean(self.resid**2))

    def predict(self, new_data=None, *, kind="reduced"):
        if new_data is not None:
            return pd.Series(self.sample.design_matrix(new_data) @ self.params.to_numpy(), new_data.index)
        X, y = self.sample.X, self.sample.y
        leverage = (X @ self._inverse * X).sum(axis=1) if kind == "loo" else 0
        return self.sample.series(y - (y - X @ self.params.to_numpy()) / (1 - leverage))

    def marginal_effects(self, variable, *, average=True):
        effect, se = self.params[variable], self.bse[variable]
        return pd.Series([effect, 0, effect, se, 0, se], EFFECTS_WITH_ERRORS)


@dataclass(frozen=True)
class Toy(Model):
    title = "Ridge regression"
    penalty: float = 1e-9

    def fit(self, sample):
        inverse = np.linalg.inv(sample.X.T @ sample.X + self.penalty * np.eye(sample.k))
        return RidgeResult(model=self, sample=sample, _inverse=inverse)


class AbsoluteError(Family):
    name, label = "absolute", "mean absolute error"

    def check_response(self, sample):
        if (sample.y > 100).any():
            raise gs.GeospecError("y is too large.")

    def loss(self, y, predicted):
        return np.abs(y - predicted)


class Rugged(Toy):
    outcome = AbsoluteError()


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(MODELS, "toy", Toy())


def test_a_toy_model_is_compared_tabled_and_reported(toy, lattice, tmp_path):
    both = gs.compare(FORMULA, lattice(8), models=["ols", "toy"])
    np.testing.assert_allclose(both.table.loc["toy"], both.table.loc["ols"], rtol=1e-6)
    frame = gs.table(both.fits).to_frame()
    assert frame["toy"]["x1", "estimate"] == pytest.approx(frame["ols"]["x1", "estimate"])
    folder = both.save(tmp_path / "out")
    assert "Ridge regression" in (folder / "report.html").read_text(encoding="utf-8")
    assert json.loads((folder / "results.json").read_text())["models"]["toy"]["name"] == "toy"
    assert "toy_block" in gs.read(folder / "predictions.gpkg")


def test_a_toy_model_is_fitted_by_the_command(toy, lattice, run, tmp_path):
    lattice(8).to_file(tmp_path / "map.gpkg")
    names = ",".join(MODELS)
    done = run("fit", tmp_path / "map.gpkg", FORMULA, "--model", names, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    assert "Ridge regression" in done.out
    assert set(pd.read_csv(tmp_path / "out" / "coefficients.csv")["model"]) == set(MODELS)
    assert "Ridge regression" in run("fit", "--help").out


def test_scores_go_through_the_familys_loss(lattice, monkeypatch):
    monkeypatch.setitem(MODELS, "rugged", Rugged())
    data = lattice(8)
    both = gs.compare(FORMULA, data, models=["rugged", "rugged"])
    expected = (data.y - gs.ols(FORMULA, data).predict("loo")).abs().mean()
    assert both.table["loo_loss"]["rugged"] == pytest.approx(expected)
    assert "mean absolute error" in both.verdict
    with pytest.raises(gs.GeospecError, match="too large"):
        gs.compare(FORMULA, data.assign(y=data.y + 200), models=["rugged"])
    with raises("different-families"):
        gs.compare(FORMULA, data, models=["ols", "rugged"])


@pytest.mark.parametrize("name", MODELS)
def test_every_model_keeps_the_contract(name, lattice):
    model, data = MODELS[name], lattice(8)
    fit = model.fit_formula(FORMULA, data)
    assert (fit.name, fit.model) == (name, model)
    with pytest.raises(FrozenInstanceError):
        setattr(model, model.options[0], None)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).model.fit(fit.sample).params, fit.params)
    assert {"estimate", "se", "pvalue"} <= set(fit.coefficient_table())
    assert list(fit.impacts().index) == ["x1", "x2"]
    assert fit.to_record()["name"] == name
    assert not {"sample", "design", "options", "own_warnings", "covariance", "notes"} & set(dir(fit))
    if hasattr(gs, name):
        arguments = inspect.signature(getattr(gs, name)).parameters
        own = dict(vars(model))
        if name == "quantreg":  # Its clustered errors count no effects, so it refuses this inherited option.
            with raises("option-not-applicable"):
                model.with_options(count_effects="all").fit_formula(FORMULA, data)
            del own["count_effects"]
        assert {option: arguments[option].default for option in own} == own


def test_an_option_changed_afterwards_does_not_change_the_model(lattice):
    lagged = ["x1"]
    fit = gs.slx(FORMULA, lattice(8), lagged=lagged)
    lagged.append("x2")
    assert fit.model.fit(fit.sample).params.equals(fit.params)


@pytest.mark.parametrize("name", [name for name in gs.__all__ if inspect.isfunction(getattr(gs, name))])
def test_a_docstring_stands_alone(name):
    function = getattr(gs, name)
    text = inspect.getdoc(function)
    assert all(f"\n{part}\n---" in text for part in ("Parameters", "Returns", "Examples", "References"))
    described = " ".join(line.partition(" : ")[0] for line in text.splitlines() if not line.startswith(" "))
    words = described.replace(",", " ").replace("*", "").split()
    assert [argument for argument in inspect.signature(function).parameters if argument not in words] == []


def test_a_table_and_beta_give_one_pvalue(columbus):
    fit = gs.semiparametric("CRIME ~ INC + HOVAL", columbus, window=0.8)
    pvalue = gs.table(fit).to_frame().loc[("INC", "pvalue"), "semiparametric"]
    assert pvalue == pytest.approx(fit.beta["pvalue"]["INC"])
    assert round(pvalue, 4) == 0.0143


def test_least_squares_gets_no_allowance_for_optimism(columbus):
    assert optimism(gs.slx("CRIME ~ INC", columbus)) == optimism(gs.ols("CRIME ~ INC", columbus)) == 0
    assert optimism(gs.sar("CRIME ~ INC", columbus)) > 0
