"""The papers at a small number of replications."""

import numpy as np
import pandas as pd
import pytest

import geospec as gs
from geospec.display import plots
from geospec.experiments.papers import florax_folmer_1992
from geospec.experiments.reproduction import published

COLUMNS = ["table", "row", "column", "published", "reproduced", "mc_error"]


def reproduce(name, replications, figures):
    """Every published cell has its counterpart, and every figure can be drawn."""
    found = gs.reproduce(name, replications=replications)
    assert list(found.comparison.columns) == COLUMNS
    assert found.comparison["published"].count() == len(published(name))
    assert found.comparison["reproduced"].notna().all()
    assert found.failed == 0
    with plots.offscreen():
        assert all(found.plot(number).axes for number in range(1, figures + 1))
    numbers = found.comparison[["published", "reproduced"]].apply(pd.to_numeric, errors="coerce")
    assert found.sensitivity[["reproduced", "altered"]].notna().all(axis=None)
    return found, found.comparison.assign(gap=(numbers["published"] - numbers["reproduced"]).abs())


def gaps(found, where):
    """Each sensitivity run's mean distance from the paper, by the printed method and as altered."""
    cells = found.sensitivity.query(where)
    assert "Sensitivity runs, which depart from the printed method" in found.summary()
    distances = cells[["reproduced", "altered"]].sub(cells["published"], axis=0).astype(float).abs()
    return distances.groupby(cells["run"]).mean()


def test_florax_folmer_rey_2003():
    found, cells = reproduce("florax-folmer-rey-2003", 400, 3)
    assert cells.query("table <= 2 and column != 'Hendry'")["gap"].mean() <= 0.03
    assert "Hybrid and Classic differ in 0 of 40,000 replications." in found.summary()
    hendry = cells.query("table == 1 and column == 'Hendry'").set_index("row")["reproduced"]
    assert hendry["N=400 lambda=0.8"] == pytest.approx(0.975, abs=0.03)
    slips = gaps(found, "table == 1")
    assert len(slips) == 2
    assert (slips["altered"] < slips["reproduced"] / 2).all()


def test_florax_folmer_1992():
    found, cells = reproduce("florax-folmer-1992", 39, 2)
    assert (found.sensitivity["altered"] >= found.sensitivity["reproduced"]).all()
    lenient = gaps(found, "row.str.startswith('crossregressive')").loc["SVE2 with either lag counted"]
    assert lenient["altered"] < lenient["reproduced"] / 2
    assert cells.query("table == 2")["gap"].mean() < 0.08
    assert set(cells.query("table == 4")["reproduced"]) <= set(florax_folmer_1992.PROCEDURES.values())


def test_the_irish_design():
    weights = florax_folmer_1992.irish_counties()
    assert (weights.n, weights.raw.nnz, weights.symmetric) == (26, 114, True)
    x = florax_folmer_1992.regressors(np.random.default_rng(5))[:, 1:]
    moments = [*x.mean(axis=0), *x.std(axis=0, ddof=1), np.corrcoef(x.T)[0, 1]]
    np.testing.assert_allclose(moments, [4.003, 5.157, 2.815, 2.529, 0.156])


def test_mcmillen_2012(cook):
    found, cells = reproduce("mcmillen-2012", 100, 7)
    assert "Tracts in Tables 3 and 4  861" in found.summary()
    shifted = gaps(found, "table == 4").loc["SAR with THETA - 0.67"]
    assert shifted["altered"] < 0.01 < 0.1 < shifted["reproduced"]
    gap = cells.set_index(["table", "row", "column"])["gap"].sort_index()
    assert gap[1].max() < 0.0007
    assert gap[2][:, "GCV"].max() < 0.01
    assert gap[2][:, "rho"].max() < 0.03
    assert gap[3][["OLS DCBD only", "mean rho"]].max() < 0.02


def test_olubusoye_2015():
    _, cells = reproduce("olubusoye-2015", 200, 4)
    slopes = cells.query("table == 'figures'").pivot(index="row", columns="column", values="reproduced")
    large = slopes[slopes.index.str.startswith("N=900")]
    # Over draws of x the bias varies by about a quarter of its mean.
    np.testing.assert_allclose(large["mean OLS slope"] - 1, large["tr(A^-1)/n"] - 1, rtol=0.5, atol=0.005)
    assert large["mean OLS slope"].is_monotonic_increasing


def test_arbia_2005():
    found, cells = reproduce("arbia-2005", 20, 2)
    bias = cells.query("table == 'bias'")
    assert (bias["reproduced"].abs() < 0.03 + 3 * bias["mc_error"]).all()
    rates = cells.query("column == 'LR, B = 0'").set_index("row")["reproduced"]
    assert rates["N=400 rho=0.00"] < 0.25 < 0.9 < rates["N=400 rho=0.20"]
    assert "coverage" in found.summary()
