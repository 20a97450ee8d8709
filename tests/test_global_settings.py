"""What other code has set for the whole process neither changes a fit nor is changed by it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import geospec as gs


@pytest.mark.parametrize(
    ("model", "options"), [("sar", {}), ("sdem", {}), ("cpar", {"kernel": "gaussian", "window": 0.05})]
)
def test_numpy_told_to_raise(lattice, model, options):
    def outcome():
        fit = getattr(gs, model)("y ~ x1 + x2", lattice(25), **options)
        return fit.summary(), fit.impacts().to_csv(), fit.predict(kind="loo").to_csv()

    with np.errstate(all="raise"):
        strict = outcome()
        assert set(np.geterr().values()) == {"raise"}
    assert strict == outcome()


def test_pandas_display_options(lattice):
    fit = gs.ols("y ~ x1 + x2", lattice(5))
    narrow = ["max_rows", 2, "max_columns", 2, "max_colwidth", 6, "precision", 1, "colheader_justify", "left"]
    with pd.option_context(*(f"display.{word}" if at % 2 == 0 else word for at, word in enumerate(narrow))):
        summary = fit.summary()
    assert summary == fit.summary()


def test_public_functions_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps(gs.sar)) is gs.sar
