"""What ``gs.quantreg`` and ``gs.sar`` do at a quantile."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from geospec.core.case_weights import CaseWeights
from geospec.core.clusters import Clusters, informative_rows
from geospec.core.covariance import Covariance
from geospec.core.model import Model
from geospec.core.result import Result
from geospec.core.sandwich import ErrorOptions, robust_covariance
from geospec.inputs.sample import Sample
from geospec.models.linear.estimate import Equation
from geospec.models.panel.model import clustered_by_place
from geospec.models.quantile.estimate import QuantileSolution, cautions, estimate_plain
from geospec.models.quantile.instrumented import estimate_with_instruments, estimate_with_lag
from geospec.models.quantile.results import QuantilePanelResult, QuantileResult
from geospec.numerics.quantile import density_freedom
from geospec.numerics.sandwich import uncorrelated

QuantileCov = Literal["robust", "kernel", "cluster", "hac"]


def fit_at_quantile(model: Model[Result], equation: Equation, tau: float) -> QuantileResult:
    sample, weights = equation.sample, CaseWeights.of(model, equation.sample)
    model.refuse_options("count_effects")
    asked = clustered_by_place(model) if sample.panel else model
    errors = ErrorOptions.of(asked, get_args(QuantileCov), "robust", "robust")
    design = replace(
        equation.design, case_weights=None if weights is None or weights.equal else weights.relative
    )
    if equation.endogenous:
        found, warnings = estimate_with_instruments(replace(equation, design=design), tau)
    elif equation.lag:
        found, warnings = estimate_with_lag(sample, design, tau)
    else:
        found, warnings = estimate_plain(design, sample.y, tau), ()
    kernel = errors.cov == "kernel" or design.absorbed is not None
    warnings += cautions(sample, found, weights, kernel)
    covariance = _covariance(errors, sample, found, kernel)
    return (QuantilePanelResult if sample.panel else QuantileResult)(
        model=model,
        sample=sample,
        _warnings=warnings + covariance.warnings,
        _covariance=covariance,
        _estimate=found,
    )


def _robust_matrix(found: QuantileSolution, kernel: bool) -> np.ndarray:
    """Found when it is first wanted, since it takes two more fits. Every score has a known variance."""
    return found.tau * (1 - found.tau) * uncorrelated(found.bread(kernel).T)


def _covariance(errors: ErrorOptions, sample: Sample, found: QuantileSolution, kernel: bool) -> Covariance:
    design, signs = found.design, found.fit.scores
    if errors.cluster:  # Parente and Santos Silva (2016)
        clusters = Clusters.of(sample, design, errors.cluster)
        return clusters.covariance(found.basis * signs[:, None], found.bread(False), design)
    if errors.cov == "hac":
        scores, bread = found.basis * signs[:, None], found.bread(False)
        return robust_covariance(errors, scores, bread, sample, design, found.regression, signs)
    shares = found.shares[informative_rows(design)]
    rows = round(shares.sum() ** 2 / (shares @ shares))  # fewer than there are, under case weights
    df = min(sample.n - design.count - (found.rho is not None), density_freedom(rows, found.tau))
    description = f"robust, with densities by {'a kernel' if kernel else 'spacings'}"
    return Covariance(partial(_robust_matrix, kernel=kernel), description, True, df)
