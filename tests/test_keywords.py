import pickle

import pytest

import geospec as gs
from tests.messages import raises


@pytest.mark.parametrize("caught", [TypeError, gs.GeospecError])
def test_an_option_of_other_models_names_them(columbus, caught):
    with pytest.raises(caught, match=r"gs.mcar has no option absorb=. It belongs to .*'ols'.*'sar'"):
        gs.mcar("CRIME ~ INC", columbus, absorb="CP")


def test_a_misspelt_option_draws_a_suggestion(columbus):
    with raises("unknown-option", option="regime"):
        gs.ols("CRIME ~ INC", columbus, regime="CP")
    assert pickle.loads(pickle.dumps(gs.ols)) is gs.ols
