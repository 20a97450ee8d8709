"""Every branch of every strategy, on scripted p-values."""

from types import SimpleNamespace

import numpy as np
import pytest

from geospec.specification.candidates import Candidate, Lag
from geospec.specification.paths import Plan, search_paths
from geospec.specification.strategies import STRATEGIES, VARIANTS

LAGS = (Lag(1, "a"), Lag(1, "b"))


class Script:
    """Statistics with a dict of p-values for each replication. A test that is not named has p = 0.5."""

    setting = SimpleNamespace(
        lags=LAGS, durbin=Candidate(LAGS, (1,), method="ml"), identified=lambda model: True
    )

    def __init__(self, *replications):
        self.replications, self.size = replications, len(replications)

    def test(self, hypothesis, rows):
        exact = " ".join([hypothesis.name, "given", *hypothesis.null.parts])
        scripts = [self.replications[row] for row in rows]
        pvalues = np.array([script.get(exact, script.get(hypothesis.name, 0.5)) for script in scripts])
        return np.array([1 - pvalues, np.ones(len(rows)), pvalues])


def plan(name, orders=(1,)):
    strategy = (STRATEGIES | VARIANTS)[name]
    return Plan(name, strategy.rule, strategy.level, ("a", "b"), orders)


def lm_branches(lag, error):
    return [
        ({}, ""),
        ({lag: 0.026, error: 0.026}, ""),
        ({lag: 0.024}, "Wy"),
        ({error: 0.024}, "Wu"),
        ({lag: 0.001, error: 0.002}, "Wy"),
        ({lag: 0.002, error: 0.001}, "Wu"),
    ]


BOTH = {"lm_lag": 0.002, "lm_error": 0.001}
BRANCHES = {
    "classic": lm_branches("lm_lag", "lm_error"),
    "lsve": lm_branches("lm_lag", "lm_error"),
    "robust": [*lm_branches("robust_lm_lag", "robust_lm_error"), (BOTH, "")],
    "hybrid": [
        *lm_branches("lm_lag", "lm_error")[:4],
        ({"robust_lm_lag": 0.001}, ""),
        (BOTH | {"robust_lm_lag": 0.3}, "Wy"),
        (BOTH | {"robust_lm_error": 0.3}, "Wu"),
    ],
    "hendry": [
        ({"lr_rho": 0.001}, ""),
        ({"lr_rho": 0.001, "lr_lambda": 0.024, "common_factor": 0.026}, "Wu"),
        ({"common_factor": 0.024, "lr_lambda": 0.001}, ""),
        ({"common_factor": 0.024, "lr_lambda": 0.001, "lr_rho": 0.024}, "Wy"),
    ],
    "sve1": [
        ({"f_Wy": 0.011, "moran": 0.011}, ""),
        ({"moran": 0.009}, "Wu"),
        ({"f_Wy": 0.009}, "Wy"),
        ({"f_W_a": 0.009, "f_W_b": 0.005}, "W_a W_b"),
        ({"f_W_a": 0.009, "f_W_b": 0.005, "f_W_a given W_b": 0.2}, "W_b"),
        ({"f_Wy": 0.001, "f_W_a given Wy": 0.001}, "Wy W_a"),
        ({"f_W_a": 0.001, "moran given W_a": 0.009}, "Wu"),
        ({"f_W_a": 0.001, "moran": 0.001, "moran given W_a": 0.3}, "W_a"),
    ],
    "sve2": [
        ({"lm_lag": 0.011, "lm_error": 0.011, "f_Wy": 0.001, "lr_W_a": 0.001}, ""),
        ({"f_W_b": 0.009}, "W_b"),
        ({"f_W_b": 0.009, "f_W_a given W_b": 0.009}, "W_a W_b"),
        ({"lm_error": 0.009, "f_W_a": 0.001, "lr_W_a": 0.001}, "Wu"),
        (BOTH, "Wu"),
        ({"lm_lag": 0.009, "f_W_a": 0.001}, "Wy"),
        ({"lm_lag": 0.001, "lm_error": 0.002, "lr_W_a": 0.009}, "Wy W_a"),
        ({"lm_lag": 0.001, "lr_W_a": 0.009, "lr_W_b": 0.009}, "Wy W_a W_b"),
    ],
    "moran": [({"moran": 0.051}, ""), ({"moran": 0.049}, "Wu")],
    "koley-bera": [
        ({"lm_durbin": 0.011, "robust_lm_wx": 0.001, "robust_lm_durbin_lag": 0.001}, ""),
        ({"lm_durbin": 0.009}, ""),
        ({"lm_durbin": 0.009, "robust_lm_durbin_lag": 0.009}, "Wy"),
        ({"lm_durbin": 0.009, "robust_lm_wx": 0.009}, "W_a W_b"),
        ({"lm_durbin": 0.009, "robust_lm_wx": 0.009, "robust_lm_durbin_lag": 0.009}, "Wy W_a W_b"),
    ],
}


@pytest.mark.parametrize("name", STRATEGIES)
def test_each_branch_alone_and_all_in_one_batch(name):
    scripts, expected = zip(*BRANCHES[name], strict=True)
    alone = [next(search_paths(Script(script), plan(name))).model for script in scripts]
    assert tuple(" ".join(model.parts) for model in alone) == expected
    ended = [
        (row, path.model) for path in search_paths(Script(*scripts * 3), plan(name)) for row in path.rows
    ]
    assert sorted(ended, key=lambda pair: pair[0]) == list(enumerate(alone * 3))


@pytest.mark.parametrize(
    ("name", "script", "method"),
    [
        ("moran", {"moran": 0.0}, "ml"),
        ("moran-durbin", {"moran": 0.0}, "durbin"),
        ("moran-cochrane-orcutt", {"moran": 0.0}, "cochrane-orcutt"),
        ("sve1", {"f_Wy": 0.0}, "ols"),
        ("sve2", {"lm_lag": 0.0}, "ml"),
    ],
)
def test_the_estimator_is_the_papers(name, script, method):
    assert next(search_paths(Script(script), plan(name))).model.method == method


def test_higher_orders_are_candidates():
    script = Script({"f_W2y": 0.001, "f_W2_b": 0.002, "moran given": 0.0})
    ended = {
        name: next(search_paths(script, plan(name, (1, 2)))).model.parts for name in ("sve1", "sve2", "moran")
    }
    assert ended == {"sve1": ("W2y", "W2_b"), "sve2": ("W2_b",), "moran": ("Wu", "W2u")}


def test_an_undefined_test_fails_only_its_own_replications():
    script = Script({"lm_lag": 0.001}, {"lm_error": np.nan}, {}, {"lm_lag": np.nan})
    ended = {
        int(path.rows[0]): path.failure or path.model.name for path in search_paths(script, plan("classic"))
    }
    assert ended == {
        0: "sar",
        1: "the lm_error test has no value",
        2: "ols",
        3: "the lm_lag test has no value",
    }
