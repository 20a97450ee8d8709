"""Every model behind one interface, for tests that must hold for all of them."""

import numpy as np
import pandas as pd

import geospec as gs

PARAMETRIC = ["ols", "slx", "sar", "sem", "sdm", "sdem", "sac", "car", "mcar"]
METHODS = ["sar gmm", "sem gmm", "sac gmm", "sem cochrane-orcutt", "sem durbin"]
SMOOTHERS = ["cpar", "lwr", "semiparametric"]
MODELS = PARAMETRIC + METHODS + SMOOTHERS
WITH_WEIGHTS = PARAMETRIC[1:] + METHODS


def fit(model, formula, data, **options):
    name, _, method = model.partition(" ")
    options |= {"method": method} if method else {"window": 0.6} if name in SMOOTHERS else {}
    return getattr(gs, name)(formula, data, **options)


def assert_same(ours, theirs, rows=slice(None), tolerance=1e-6, terms=None):
    """``rows`` picks from ``theirs`` the rows of ``ours``."""
    np.testing.assert_allclose(
        ours.fittedvalues, theirs.fittedvalues.iloc[rows], atol=tolerance, rtol=tolerance
    )
    for name in ("params", "bse"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        other = other.iloc[rows] if isinstance(other, pd.DataFrame) else other
        mine, other = (mine, other) if terms is None else (mine[terms], other[terms])
        assert np.isfinite(
            mine.drop("lambda", errors="ignore").to_numpy()
        ).all()  # EGLS has no bse for lambda
        np.testing.assert_allclose(mine, other, atol=10 * tolerance, rtol=10 * tolerance)
