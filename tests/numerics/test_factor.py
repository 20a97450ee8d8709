import numpy as np
import pytest
from scipy import sparse

from geospec.numerics import factor
from geospec.numerics.factor import Pencil

TERMS = [sparse.eye_array(2), sparse.csr_array([[0, 1.0], [1, 0]])]


@pytest.mark.parametrize("bad", [1.0, np.nan])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("by_fronts", [False, True])
def test_a_failed_factor_is_refused_between_good_ones(monkeypatch, symmetric, by_fronts, bad):
    if by_fronts:
        monkeypatch.setattr(factor, "FRONTS_FROM", 0)
    pencil, right = Pencil(TERMS, symmetric=symmetric), np.array([1.0, 2.0])
    for _ in range(2):
        with pytest.raises(np.linalg.LinAlgError):
            pencil.solve((1, bad), right)
        assert pencil.logdet(1, bad, positive=False) == -np.inf
        assert pencil.solve((1, 0.5), right) == pytest.approx([0, 2])
