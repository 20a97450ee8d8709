import numpy as np
import pytest
from scipy import sparse

from geospec.numerics import factor
from geospec.numerics.factor import Pencil

TERMS = [sparse.eye_array(2), sparse.csr_array([[0, 1.0], [1, 0]])]


@pytest.mark.parametrize("bad", [1.0, np.nan])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("from_zero", [None, "CHOLMOD_FROM", "FRONTS_FROM"])
def test_a_failed_factor_is_refused_between_good_ones(monkeypatch, symmetric, from_zero, bad):
    if from_zero:
        monkeypatch.setattr(factor, from_zero, 0)
    pencil, right = Pencil(TERMS, symmetric=symmetric), np.array([1.0, 2.0])
    for _ in range(2):
        with pytest.raises(np.linalg.LinAlgError):
            pencil.solve((1, bad), right)
        assert pencil.logdet(1, bad, positive=False) == -np.inf
        assert pencil.solve((1, 0.5), right) == pytest.approx([0, 2])


@pytest.mark.parametrize("option", [{"supernodal": 0}, {"supernodal": 1}, {"dbound": 2.0}])
def test_the_options_that_other_code_gave_cholmod_change_nothing(monkeypatch, option):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    monkeypatch.setattr(factor, "CHOLMOD_FROM", 0)
    monkeypatch.setitem(cholmod.options, *option.copy().popitem())
    assert Pencil(TERMS, symmetric=True).logdet(1, 0.5) == pytest.approx(np.log(0.75))
    assert cholmod.options == option
