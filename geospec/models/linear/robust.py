"""Standard errors of a likelihood fit that allow for unequal variances, and the bias that these can cause.

Times sigma2, the score of a spatial parameter is J'e + e'Ae, where A = G - I tr(G) / n. Rows' shares of the
quadratic form are correlated, so their outer product is not its variance. Its mean is the sum of each
variance times its entry on A's diagonal, which is zero if the two are unrelated (Lin and Lee 2010).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geospec.core.covariance import Covariance
from geospec.core.sandwich import inflation, leverage_warnings
from geospec.errors import advice, call, warn
from geospec.models.linear.estimate import LinearFit
from geospec.models.linear.information import autoregressive_covariance, expected_slopes, whitening
from geospec.numerics import quadratic_forms
from geospec.numerics.factor import product_diagonal
from geospec.numerics.information import Solve
from geospec.numerics.quadratic_forms import BY_COLUMNS_UP_TO
from geospec.numerics.sandwich import sandwich

DESCRIPTION = "heteroskedasticity-robust (sandwich)"
_NOTICED = 0.4  # a bias of so many standard errors takes a 95% interval's coverage to 93%
_LIKELIHOOD = (
    "The Wald tests use the robust errors. The likelihood and the other tests assume equal variances."
)
_SAMPLED = "Standard errors use a randomized trace (Hutchinson's probes, seed 0), and are within 1% of exact."


def with_robust_errors(fit: LinearFit) -> LinearFit:
    k, gls, within = len(fit.beta), fit.generalized_least_squares(), fit.within
    bread = autoregressive_covariance(fit, "observed") / fit.sigma2
    if np.isnan(bread).any():
        return replace(fit, covariance=Covariance(bread, DESCRIPTION, True))
    e = fit.weighted_innovations * inflation(gls, "HC2", fit.design)
    diagonals, between = _quadratic_parts(fit, e**2)
    slopes = np.hstack([fit.process.whiten(fit.design.X), expected_slopes(fit)])
    scores = (slopes if within is None else within.residuals(slopes)) * e[:, None]
    excess = e**2 - np.mean(e**2)
    scores[:, k:] += diagonals.T * excess[:, None]
    matrix = sandwich(scores, bread) + bread[:, k:] @ between @ bread[k:]

    centred = diagonals - diagonals.mean(axis=1, keepdims=True)
    biased = _bias_warnings(fit, bread[k:, k:] @ (centred * excess), np.sqrt(matrix.diagonal()[k:]))
    return replace(
        fit,
        covariance=Covariance(matrix, DESCRIPTION, True, None, leverage_warnings(gls, fit.sample) + biased),
        notes=(*fit.notes, _LIKELIHOOD, *[_SAMPLED] * (fit.sample.n > BY_COLUMNS_UP_TO)),
    )


def _quadratic_parts(fit: LinearFit, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of each A, and the covariance of the forms without it."""
    (C, P, solve), n, within = whitening(fit), fit.sample.n, fit.within
    own = _exact_diagonals(P, solve) if n <= BY_COLUMNS_UP_TO else _selected_diagonals(fit, C, P)
    means = own.mean(axis=1, keepdims=True)

    def plain(values: np.ndarray) -> np.ndarray:
        solved = solve(values, False)
        doubled = np.array([part @ solved + solve(part.T @ values, True) for part in P])
        return doubled - 2 * means[:, :, None] * values

    def forms(values: np.ndarray) -> np.ndarray:
        """Absorbed effects turn A into MAM, with M the projection off them."""
        if within is None:
            return plain(values)
        return np.array([within.residuals(each) for each in plain(within.residuals(values))])

    if n <= BY_COLUMNS_UP_TO:
        return quadratic_forms.exact_parts(forms, variances)
    diagonals = own - means
    if within is not None:
        diagonals += quadratic_forms.sampled_diagonals(lambda values: forms(values) - plain(values), n)
    return diagonals, quadratic_forms.sampled_covariance(forms, variances, diagonals)


def _exact_diagonals(P: list[sparse.csr_array], solve: Solve) -> np.ndarray:
    """That of each G = P C^-1."""
    transposed = solve(np.eye(P[0].shape[0]), True)
    return np.array([part.multiply(transposed).sum(axis=1) for part in P])


def _selected_diagonals(fit: LinearFit, C: sparse.csr_array, P: list[sparse.csr_array]) -> np.ndarray:
    """The same from a sparse factor. Where G belongs to one matrix alone, case weights do not change it."""
    values, weights, found = fit.theta[len(fit.beta) :], fit.spatial_weights, []
    for at, (value, own, part) in enumerate(zip(values, weights, P, strict=True)):
        alone = all(each is own for each in weights) or (fit.lag and at == 1)
        found.append(own.operator.diagonal(value) if alone else product_diagonal(C @ C.T, C @ part.T))
    return np.array(found)


def _bias_warnings(fit: LinearFit, shares: np.ndarray, errors: np.ndarray) -> tuple[str, ...]:
    """``shares`` holds each row's part in the first-order bias of each spatial parameter."""
    bias = shares.sum(axis=1)
    size = np.abs(bias) / errors * (np.abs(bias) > 2 * np.linalg.norm(shares, axis=1))
    if not size[worst := int(np.argmax(size))] > _NOTICED:
        return ()
    name = "rho" if fit.lag and not worst else "lambda"
    remedy = f"Use {advice('{} with {}', method='gmm', cov='robust') or 'GMM'}, which is free of this"
    if len(fit.lambdas) > 1 or (fit.lambdas and fit.design.absorbed):
        remedy = f"Compare with {call('ols', cov='hac')}"
    message = (
        f"The estimate of {name} is itself at risk: the errors' variances move with how the places are "
        f"linked, as with their number of neighbours. That {'lowers' if bias[worst] < 0 else 'raises'} it by "
        f"roughly {abs(bias[worst]):.2g} ({size[worst]:.1f} standard errors), which robust errors do not "
        f"mend. {remedy}{advice(', or even out the variances with {}', case_weights=...)}."
    )
    return (warn(message, "biased-by-variances", parameter=name, bias=bias[worst]),)
