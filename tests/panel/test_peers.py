"""Agreement with plm, spatialreg and spdep, whose figures are stored, and with spreg."""

import json

import numpy as np
import pytest

import geospec as gs
from tests.oracles.panel import HERE, TABLES
from tests.panel.truths import FORMULA, KEYS, long_table, squares

R = json.loads((HERE / "panel.json").read_text())
DATA = {name: long_table(**options) for name, options in TABLES.items()}


def close(ours, theirs, rtol=1e-6):
    np.testing.assert_allclose(ours, theirs, rtol=rtol)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("effects", ["unit", "time", "both", "random", "none"])
def test_least_squares_is_plms(table, effects):
    fit, theirs = gs.ols(FORMULA, DATA[table], panel=KEYS, effects=effects), R[table][effects]
    close(fit.params, theirs["params"])
    close(fit.bse, theirs["bse"])
    close(gs.ols(FORMULA, DATA[table], panel=KEYS, effects=effects, cov="robust").bse, theirs["clustered"])


@pytest.mark.parametrize("table", TABLES)
def test_effects_and_their_tests_are_plms(table):
    fixed, random = (gs.ols(FORMULA, DATA[table], panel=KEYS, effects=one) for one in ("unit", "random"))
    close(fixed.unit_effects, R[table]["unit_effects"])
    close([random.sigma2, random.sigma2_unit], R[table]["variances"])
    for fit in (fixed, random):
        close(fit.tests().statistic[list(R[table]["tests"])], list(R[table]["tests"].values()))


@pytest.mark.parametrize("name", ["sar", "sem", "sdm", "sdem"])
def test_unit_effects_are_spatialreg_on_the_transformed_rows(name):
    fit = getattr(gs, name)(FORMULA, DATA["balanced"], panel=KEYS)
    for member, theirs in R[name].items():
        close(getattr(fit, member), theirs, 1e-5)


def test_lm_tests_are_spdeps_on_the_transformed_rows():
    tests = gs.diagnose(FORMULA, DATA["balanced"], panel=KEYS, ml=False)
    close(tests.statistic[["lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag", "lm_sarma"]], R["lm"])


@pytest.mark.filterwarnings("ignore")
def test_spreg():
    spreg = pytest.importorskip("spreg")
    data = DATA["balanced"].sort_values(["year", "id"])
    given = data[["y"]].to_numpy(), data[["x", "z"]].to_numpy(), gs.weights(squares(6)).to_libpysal().to_W()
    for ours, theirs in ((gs.sar, spreg.Panel_FE_Lag), (gs.sem, spreg.Panel_FE_Error)):
        fit, peer = ours(FORMULA, data, panel=KEYS), theirs(*given)
        close(fit.params, peer.betas.ravel(), 1e-5)
        close(fit.sigma2 * 4 / 5, np.ravel(peer.sig2)[0], 1e-5)  # spreg leaves the variance uncorrected
    fit, peer = gs.sar(FORMULA, data, panel=KEYS, effects="random"), spreg.Panel_RE_Lag(*given)
    close(fit.params, peer.betas.ravel()[:-1], 1e-5)
