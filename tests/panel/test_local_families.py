"""Local fits of counts and quantiles on a panel."""

import numpy as np
import pytest

import geospec as gs
from tests.messages import warns
from tests.panel.truths import KEYS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")


@pytest.mark.parametrize("name", ["cpar", "lwr"])
@pytest.mark.parametrize(("y", "family"), [("count", {"family": "poisson"}), ("y", {"quantile": 0.5})])
def test_a_local_fit_of_any_family_leaves_out_whole_places(name, y, family):
    table = long_table(7, shocks=0)
    table["count"], rows = np.random.default_rng(0).poisson(np.exp(table.y / 3)), table.id == "p0020"
    with warns("serial-correlation"):
        fit, other = (
            getattr(gs, name)(f"{y} ~ x", one, window=0.7, panel=KEYS, **family)
            for one in (table, table.assign(**{y: table[y] + 9 * rows}))
        )
    assert other.predict("loo")[rows].to_numpy() == pytest.approx(
        fit.predict("loo")[rows].to_numpy(), rel=1e-4
    )
