"""Every registered model can win a comparison, in each of its families and on a panel."""

import json
from html import unescape

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special

import geospec as gs
from geospec.models import registry
from geospec.models.registry import display_name
from tests.models import SMOOTHERS
from tests.panel.truths import KEYS, long_table

FAMILIES = {
    "gaussian": ("y", {}),
    "poisson": ("cases", {"family": "poisson", "exposure": "people"}),
    "negative-binomial": ("cases", {"family": "negative-binomial", "exposure": "people"}),
    "binomial": ("cases", {"family": "binomial", "trials": "people"}),
    "quantile": ("y", {"quantile": 0.5}),
}
CASES = [(name, family, False) for name, model in registry.MODELS.items() for family in model.families]
CASES += [(name, family, True) for name, family, _ in CASES if name in registry.taking("panel")]


def with_outcomes(frame):
    """x decides nearly all, and the rival's only term is noise."""
    rng, n = np.random.default_rng(1), len(frame)
    x, people = rng.uniform(-1.5, 1.5, n), rng.integers(150, 300, n)
    cases = rng.binomial(people, special.expit(x - 2 + 0.2 * rng.normal(size=n)))
    return frame.assign(
        x=x, noise=rng.normal(size=n), y=3 * x + rng.normal(size=n), people=people, cases=cases
    )


@pytest.mark.parametrize(("name", "family", "on_panel"), CASES)
@pytest.mark.usefixtures("no_pictures")
def test_each_model_wins_and_is_reported(lattice, tmp_path, monkeypatch, name, family, on_panel):
    # The refits of other models do not depend on the winner, and have tests of their own.
    monkeypatch.setattr("geospec.evaluation.checks.alternatives", lambda *given: [])
    data, (response, options) = with_outcomes(long_table(5, 3) if on_panel else lattice(8)), FAMILIES[family]
    options = options | ({"panel": KEYS} if on_panel else {})
    plain = {"gaussian": gs.ols, "quantile": gs.quantreg}.get(family, gs.glm)
    models = {name: name, "rival": plain(f"{response} ~ noise", data, **options)}
    window = {"window": 0.8} if name in SMOOTHERS else {}
    both = gs.compare(
        f"{response} ~ x", data, models=models, folds=2, explain=name == "svc", **options, **window
    )

    fit, shown = both.fits[name], display_name(name)
    assert both.best == name
    assert (both.explanation is fit) == (name == "svc")
    assert list(both.scores.index) == [name, "rival"]
    assert (
        both.table.loc[name].filter(regex="loo|block") < both.table.loc["rival"].filter(regex="loo|block")
    ).all()
    assert f"{shown} is best for filling a gap in the map and for predicting a new district." in both.verdict
    assert ("Hausman" in both.verdict) == (on_panel and family == "gaussian")
    assert both.verdict.split() == [word for word in _lead_of(both.summary()).split() if word != "-"]

    # A caveat names only what the winner has.
    spills = fit.impacts()["indirect"].abs().max() > 1e-9 and name != "svc"
    assert (f"A good score of {shown} is no evidence of a spillover" in both.verdict) == spills
    assert (f"A good score of {shown} is no evidence that slopes vary" in both.verdict) == (
        name in ("cpar", "multiscale")
    )

    for kind in ("predictions", "residuals"):
        assert any(ax.get_title().startswith(shown) for ax in both.plot(kind).axes)
    curves = {line.get_label(): line.get_ydata() for line in both.plot("curves").axes[0].lines}
    assert list(curves) == [shown]
    assert curves[shown][-1] > curves[shown][0]
    assert both.plot("differences").axes[0].get_yticklabels()[0].get_text() == f"rival − {shown}"
    plt.close("all")

    folder = both.save(tmp_path)
    record = json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)
    assert (record["best"], record["verdict"], record["models"][name]["name"]) == (name, both.verdict, name)
    assert record["tests"]["moran"]["null"]
    assert not any(text.startswith("This could not") for text in record["omitted"].values())
    own = next(row for row in record["sensitivity"] if (row["model"], row["variable"]) == (name, "x"))
    assert own["total"] == pytest.approx(fit.marginal_effects("x")["total"])
    page = unescape((folder / "report.html").read_text(encoding="utf-8"))
    assert all(sentence in page for sentence in (*both.workings.findings, *both.workings.ranking))
    saved = gpd.read_file(folder / "predictions.gpkg")
    np.testing.assert_allclose(saved[f"{name}_loo"], fit.predict("loo"))


def _lead_of(summary):
    """The sentences that open a summary, without their headings."""
    parts = [part.partition("\n")[2] for part in summary.split("\n\n")[1:]]
    return " ".join(part for part in parts if part.startswith("- "))


def test_the_explanation_wins_under_any_label(boston):
    rng = np.random.default_rng(0)
    data = boston.iloc[:150].assign(x=rng.normal(size=150))
    data["y"] = data.x**2 + 0.3 * rng.normal(size=150)
    both = gs.compare("y ~ x", data, models={"plain": "ols", "mine": "svc"}, folds=2)
    assert both.best == "mine"
    assert both.explanation is both.fits["mine"]
    assert both.verdict.startswith(both.explanation.verdict)


def test_the_explanation_takes_no_label_of_the_users(lattice):
    both = gs.compare("y ~ x1", lattice(7), models={"svc": "ols", "explanation": "sar"}, blocks=0)
    assert [fit.name for fit in both.workings.trials.fits.values()] == ["ols", "sar", "svc"]
