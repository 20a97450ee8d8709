"""Every model behind one interface, for tests that must hold for all of them."""

import numpy as np
import pandas as pd

import geospec as gs
from geospec.models import registry

METHODS = ["sar gmm", "sem gmm", "sac gmm", "sem cochrane-orcutt", "sem durbin"]
MODELS = [*registry.MODELS, *METHODS]
SMOOTHERS = [name for name, model in registry.MODELS.items() if "window" in model.options]
WITH_WEIGHTS = [name for name, model in registry.MODELS.items() if model.needs().weights] + METHODS


def fit(model, formula, data, **options):
    """Call the model's own function, or ``fit_formula`` if it has none."""
    name, _, method = model.partition(" ")
    own = {"method": method} if method else {"window": 0.6} if name in SMOOTHERS else {}
    if hasattr(gs, name):
        return getattr(gs, name)(formula, data, **own, **options)
    shared = {option: options.pop(option) for option in ("w", "missing") if option in options}
    return registry.MODELS[name].with_options(**own, **options).fit_formula(formula, data, **shared)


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
