"""The costly analysis of W's pattern is done once for all the models of a search or a comparison."""

import pytest

import geospec as gs
from geospec.numerics import factor

FORMULA = "y ~ x1 + x2"


@pytest.fixture
def analysed(monkeypatch):
    """The number of rows of each pattern that is set up for factoring."""
    sizes, original = [], factor.Factors.__init__

    def counting(self, pattern):
        sizes.append(pattern.shape[0])
        original(self, pattern)

    monkeypatch.setattr(factor.Factors, "__init__", counting)
    return sizes


@pytest.fixture
def data(lattice):
    data = lattice(25)
    return data.assign(y=gs.weights(data).operator.solve(0.5, data["y"].to_numpy()))


def test_search_over_all_strategies(data, analysed):
    found = gs.search(FORMULA, data, strategy="all")
    assert all(search.fit.summary() for search in found.searches.values())
    assert analysed == [625]


def test_comparison(data, analysed):
    gs.compare(FORMULA, data, models=["ols", "sar", "sem", "sdm", "sdem", "cpar"], blocks=0)
    assert analysed == [625]


def test_each_fold_analyses_its_own_map_once(data, analysed):
    gs.compare(FORMULA, data, models=["sar", "sem", "sdm"], folds=5)
    assert analysed.count(625) == 1
    assert analysed.count(500) == 5
