"""What differs in a likelihood-ratio test between two fits of counts or successes."""

from dataclasses import replace
from typing import cast

import numpy as np

from geospec.core.discrete import Discrete
from geospec.errors import as_given, warn
from geospec.models.glm.likelihood_result import LikelihoodResult
from geospec.models.linear.nesting import same_weights
from geospec.numerics.least_squares import LeastSquares
from geospec.numerics.statistic import Statistic


def allow_for_variances(test: Statistic, narrow: LikelihoodResult, wide: LikelihoodResult) -> Statistic:
    """A variance of zero lies on a boundary, where it counts half the time (Self and Liang 1987).

    Where more than one parameter vanishes there, the plain p-value is kept, which errs on the safe side.
    """
    added = wide._further - narrow._further
    if "latent variance" in added:
        warn(
            f"The {wide.name} fit adds a latent variance too, so overdispersion alone can make this test "
            "reject. Its tests() test the dependence by itself.",
            "lr-tests-variance-too",
        )
    if added & {"alpha", "latent variance", "lambda"} not in ({"alpha"}, {"latent variance"}):
        return test
    without = Statistic.chi2(test.statistic, int(test.df) - 1).pvalue if test.df > 1 else 0.0
    return replace(test, pvalue=(test.pvalue + without) / 2)


def obstacle(narrow: LikelihoodResult, wide: LikelihoodResult) -> str | None:
    """Why no restriction turns ``wide`` into ``narrow``, if none does."""
    one, other = (cast(Discrete, fit.model.outcome) for fit in (narrow, wide))
    if narrow._link != wide._link:
        return f"one has the {narrow._link} link and the other the {wide._link}"
    if not np.allclose(one.size(narrow.sample), other.size(wide.sample), rtol=1e-12, atol=0):
        return f"they differ in {as_given(one.size_option)}"
    if LeastSquares(wide._regressors).beyond(narrow._regressors).shape[1]:
        return "it has a regressor that the other lacks"
    if lacking := sorted(narrow._further - wide._further):
        return f"the other has no {' or '.join(lacking)}"
    if narrow._further & {"rho", "lambda"} and not same_weights(narrow.sample.weights, wide.sample.weights):
        return "they have different weights"
    return None
