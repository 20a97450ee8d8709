"""The manual's table of options is true: each cell changes the fit, or is refused by name."""

import re
from ast import literal_eval
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.models.registry import MODELS
from tests.models import SMOOTHERS

PAGE = (Path(__file__).parents[1] / "docs" / "options.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = [
    [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"(?m)^\|.*", PAGE)
]
OPTIONS = {
    "`case_weights`": {"case_weights": "pop"},
    "`regimes`": {"regimes": "west"},
    "`absorb`": {"absorb": "kind"},
    "`panel`": {"panel": ("place", "year")},
    "`endog`": {"endog": ["x2"], "instruments": ["q"]},
    '`cov="robust"`': {"cov": "robust"},
    "`cluster`": {"cluster": "kind"},
    '`cov="hac"`': {"cov": "hac"},
}
CASES = [
    pytest.param(name, setting, dict(zip(HEADER[2:], cells, strict=True)), id=f"{name} {setting}")
    for names, settings, *cells in ROWS
    for name in re.findall("`(.*?)`", names)
    for setting in re.findall("`(.*?)`", settings) or [""]
]


@pytest.fixture(scope="module")
def years(lattice):
    rng, frames = np.random.default_rng(0), []
    for year in range(2):
        frame = lattice(7, seed=year + 1).assign(year=year, place=range(49), west=np.arange(49) % 7 < 3)
        drawn = {
            "pop": rng.uniform(1, 5, 49),
            "kind": rng.integers(0, 4, 49),
            "q": frame.x2 + rng.normal(size=49),
        }
        frames.append(frame.assign(**drawn, cases=rng.poisson(np.exp(1 + frame.x1 / 2))))
    return frames[0], pd.concat(frames, ignore_index=True)


def test_every_model_and_family_has_a_row():
    def family(name, setting):
        quantile = "quantile" in setting or name == "quantreg"
        return "quantile" if quantile else "poisson" if "family" in setting else "gaussian"

    listed = {(case.values[0], family(*case.values[:2])) for case in CASES}
    fitted = {(name, one) for name, model in MODELS.items() for one in model.families if hasattr(gs, name)}
    assert {pair for pair in fitted if pair[1] in ("gaussian", "poisson", "quantile")} <= listed


def test_every_cell_says_yes_or_why_not():
    cells, reasons = {cell for row in ROWS for cell in row[2:]}, re.findall(r"(?m)^(\d)\. ", PAGE)
    refusals = {f"no ({number})" for number in reasons}
    assert refusals <= cells <= {"yes", "always", "on a panel (2)", "not built", *refusals}


@pytest.mark.parametrize(("name", "setting", "cells"), CASES)
def test_each_cell(years, name, setting, cells):
    own = {key: literal_eval(value) for key, value in re.findall(r"(\w+)=(.*)", setting)}
    own |= (
        {"window": 0.8} if name in SMOOTHERS else {"explain": False, "blocks": 0} if name == "compare" else {}
    )

    def numbers(**options):
        formula = f"{'cases' if 'family' in own else 'y'} ~ x1 + x2"
        fit = getattr(gs, name)(formula, years["panel" in options], **own, **options)
        if name == "compare":
            return np.ravel(fit.fits["ols"].bse)
        if name == "sensitivity":
            return np.ravel(fit.table.total_se)
        assert np.isfinite(fit.marginal_effects("x1")).all()
        assert np.isfinite(fit.predict(years["panel" in options])).all()
        assert "x1" in str(fit.summary())
        return np.ravel(fit.bse)

    plain = numbers()
    for column, cell in cells.items():
        options = OPTIONS[column]
        if cell in ("yes", "always"):
            assert np.array_equal(numbers(**options), plain, equal_nan=True) == (cell == "always"), column
            continue
        with pytest.raises(gs.GeospecError) as refusal:
            numbers(**options)
        assert refusal.value.data["option"] in options, column
        if cell.startswith("on a panel"):
            assert not np.array_equal(numbers(**options, **OPTIONS["`panel`"]), numbers(**OPTIONS["`panel`"]))
