"""The errors of latent effects at chosen values and in a group, against numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geospec.numerics.latent.likelihood import Point
from tests.test_conformance import Case, fitted

pytestmark = pytest.mark.filterwarnings("ignore::geospec.GeospecWarning")


@pytest.mark.parametrize("variable", ["x", "kind"])
@pytest.mark.parametrize("case", [Case("sar", "poisson"), Case("sdm", "binomial")], ids=str)
def test_the_delta_method(case, variable):
    fit = fitted(case)
    found, peak = fit._estimate, fit._estimate.peak

    def effects(step):
        moved = Point(peak.problem, peak.parameters + step, peak.posterior.sites, 1e-4)
        other = replace(found, peak=moved)
        vars(other)["cov"] = found.cov
        table = replace(fit, _estimate=other).marginal_effects(variable, at={"z": 1.5}, by="half")
        return table.iloc[0][["direct", "indirect", "total"]].to_numpy()

    count, free = len(peak.parameters), np.flatnonzero(found.cov.diagonal() > 0)
    gradient = np.zeros((count, 3))
    for at in free:
        step = 1e-4 * np.eye(count)[at]
        gradient[at] = (effects(step) - effects(-step)) / 2e-4
    gradient[:-3] = np.linalg.solve(found.to_beta.T, gradient[:-3])
    ours = fit.marginal_effects(variable, at={"z": 1.5}, by="half").iloc[0]
    variances = np.einsum("ie,ij,je->e", gradient, found.cov, gradient)
    if case.family == "poisson":  # The total count, to which the effects are scaled, has its own noise.
        variances += ours[["direct", "indirect", "total"]].to_numpy() ** 2 / fit.sample.y.sum()
    assert_allclose(ours[["direct_se", "indirect_se", "total_se"]], np.sqrt(variances), rtol=2e-3)
