"""What a fit with regimes adds: Chow's tests that they share coefficients, and impacts in each."""

import numpy as np

from geospec.core.covariance import Covariance
from geospec.core.design import Design
from geospec.errors import Message, keyword, warn
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import LinearFit
from geospec.numerics.autocorrelation import QuadraticRatio
from geospec.numerics.statistic import Statistic, on_chi2_scale

_LEVEL = 0.01


def chow_tests(fit: LinearFit) -> dict[str, Statistic]:
    return (
        regime_tests(fit.sample, fit.design, fit.covariance, fit.theta, fit.cov) if fit.design.regimes else {}
    )


def regime_tests(
    sample: Sample, design: Design, covariance: Covariance, theta: np.ndarray, cov: np.ndarray
) -> dict[str, Statistic]:
    """Wald tests with the fit's own covariance (Chow 1960; Anselin 1990), joint and for each term."""
    if design.regimes is None:
        return {}
    positions: dict[tuple[int, int], list[int]] = {}
    for at, entry in enumerate(design.entries):
        positions.setdefault(entry[:2], []).append(at)
    term_of = {column: term for term, columns in sample.terms.items() for column in columns}
    unit, blocks = np.eye(len(theta)), dict[str, list[np.ndarray]]()
    for (column, order), own in positions.items():
        # Intercepts beside absorbed effects are differences already.
        whole = len(own) == len(design.regimes.levels)
        prefix = f"W{'' if order == 1 else order}_" if order else ""
        blocks.setdefault(prefix + term_of[column], []).append(
            unit[own[1:]] - unit[own[0]] if whole else unit[own]
        )

    def test(parts: list[np.ndarray], what: str) -> Statistic:
        null = f"the regimes share {what}"
        return on_chi2_scale(covariance.wald(np.vstack(parts), theta, cov, null))

    tests = {"chow": test([part for parts in blocks.values() for part in parts], "all coefficients")}
    return tests | {
        f"chow:{term}": test(parts, f"the coefficient of {term}") for term, parts in blocks.items()
    }


def chow_warnings(fit: LinearFit, allows_correlation: bool) -> tuple[str, ...]:
    """Correlated errors and unequal variances both pass for a difference between regimes."""
    if (regimes := fit.design.regimes) is None or not (e := fit.weighted_innovations).any():
        return ()
    from scipy import stats  # slow to import

    messages = []
    if not (fit.spatial_weights or allows_correlation) and fit.sample.has_weights:
        moran = QuadraticRatio.moran(fit.sample.weights.sparse, fit.design.least_squares()).test(e)
        if moran.statistic > 0 and moran.pvalue < 2 * _LEVEL:
            note = (
                f"The residuals are spatially correlated (Moran's I {moran.estimate:.2f}), so the Chow "
                "tests find differences between regimes far too often. Fit sem or sar, or give "
                f"{keyword('cov', 'hac')}."
            )
            messages.append(Message(note, "correlated-residuals", moran=moran.estimate))
    own = [e[regimes.codes == code] for code in range(len(regimes.levels))]
    spreads = [part.std() for part in own]
    if not fit.covariance.robust and max(spreads) > 1.2 * min(spreads) and stats.levene(*own).pvalue < _LEVEL:
        note = (
            f"The errors' spread differs between the regimes, from {min(spreads):.3g} to "
            f"{max(spreads):.3g}, which the standard errors and Chow tests do not allow for. Give "
            f"{keyword('cov', 'robust')}."
        )
        messages.append(Message(note, "unequal-variances"))
    return tuple(map(warn, messages))
