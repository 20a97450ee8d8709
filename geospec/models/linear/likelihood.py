"""Maximum likelihood for y = rho Wy + X beta + u, u = sum_k lambda_k M_k u + e (Ord 1975; Anselin 1988).

The lag model has no lambda, the error model no rho, and the Durbin models have WX among X.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from geospec import progress
from geospec.core.covariance import INFORMATION, Covariance, information_form
from geospec.core.design import Design
from geospec.errors import GeospecError, Message, advice, keyword, warn
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.concentrated import Concentrated, concentrate
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.information import autoregressive_covariance
from geospec.models.linear.robust import with_robust_errors
from geospec.numerics.information import EXACT_UP_TO, is_crowded
from geospec.numerics.least_squares import gaussian_llf
from geospec.numerics.maxima import Maximum, find_joint_maximum, find_maxima

MOST_WORK = 5e10  # a few minutes on one core
RIVAL = 3.0  # a second peak within this of the highest lies in the 95% confidence region of two parameters


def fit_ml(equation: Equation, cov: str | None = None) -> LinearFit:
    sample, design, lag, error_weights = (
        equation.sample,
        equation.design,
        equation.lag,
        equation.error_weights,
    )
    cov, spatial = information_form(cov), equation.spatial_weights
    check_rows(sample, design, len(spatial))
    problem = concentrate(design, sample.y, sample.weights if lag else None, error_weights)
    check_residual(sample, problem.plain[problem.k :, -1], design)
    if lag:
        _check_lag(sample, design, problem, error_weights)

    operators = [weights.operator for weights in spatial]
    with long_step(sample):
        search = find_joint_maximum if len(error_weights) > 1 else find_maxima
        maxima = search(problem.kernel, operators)
    best = maxima[0]
    warnings = maximum_warnings(maxima, sample, design, spatial)

    rss, form = float(problem.rss(*best.place)), "observed" if cov == "robust" else cov
    found = LinearFit(
        **vars(equation),
        beta=problem.beta(*best.place),
        rho=float(best.place[0]) if lag else None,
        lambdas=tuple(best.place[lag:].tolist()),
        method="maximum likelihood",
        sigma2=rss / sample.n,
        llf=float(gaussian_llf(rss, sample.n) + best.height - problem.kernel(*best.place))
        + design.log_jacobian,
        covariance=Covariance(partial(autoregressive_covariance, form=form), INFORMATION[form]),
        notes=_notes(sample, design, spatial, lag, cov),
        warnings=tuple(warnings),
        traces=best.traces,
    )
    return with_robust_errors(found) if cov == "robust" else found


def check_work(weights: Weights, orders: tuple[int, ...]) -> None:
    """Refuse many orders on a large map. A step needs a factor for each pair, at a cost of links^1.5."""
    if len(orders) < 2:
        return
    links, factors = weights.links_of(orders), len(orders) ** 2 + len(orders) + 1
    if factors * links**1.5 > MOST_WORK and (len(orders) > 3 or links > 50 * weights.n):
        cumulative = f"queen,order={max(orders)},cumulative=true"
        raise GeospecError(
            f"Maximum likelihood with {len(orders)} orders in the errors would factor a matrix of about "
            f"{links:,.0f} links {factors} times at each step, and the limit for so many orders is "
            f"{(MOST_WORK / factors) ** (2 / 3):,.0f} links. Use fewer orders, or one lambda for all of "
            f"them as in {keyword('w', cumulative)}{advice(', or {}', method='cochrane-orcutt')}."
        ).coded("too-many-orders", orders=len(orders))


def check_rows(sample: Sample, design: Design, spatial: int) -> None:
    count = design.count + spatial + 1
    if sample.n < count:
        message = f"{sample.n} rows are too few for {count} parameters. Use fewer terms."
        raise GeospecError(message, "too-few-rows", rows=sample.n)


def check_residual(sample: Sample, resid: np.ndarray, design: Design | None = None) -> None:
    y = sample.y if design is None else design.weighted(sample.y)
    if resid @ resid <= 1e-26 * (y @ y):
        raise GeospecError(
            f"The terms fit {sample.y_name!r} exactly, so spatial dependence is not identified. "
            "Is it computed from them?"
        ).coded("exact-fit", response=sample.y_name)


def long_step(sample: Sample) -> AbstractContextManager:
    return progress.step("Maximizing the likelihood") if sample.n > EXACT_UP_TO else nullcontext()


def maximum_warnings(
    maxima: list[Maximum], sample: Sample, design: Design, spatial: tuple[Weights, ...]
) -> list[str]:
    best, messages = maxima[0], []
    estimate = ", ".join(f"{value:.6g}" for value in best.place)
    if best.on_boundary or not best.converged:
        _check_bounded(sample, design, spatial)
    if best.on_boundary:
        ranges = " and ".join("({:.6g}, {:.6g})".format(*weights.operator.bounds) for weights in spatial)
        note = (
            f"The spatial estimate {estimate} is on the boundary of its range {ranges}, so standard "
            "errors and tests are not reliable. The formula may lack a spatial trend, or the weights "
            "may not suit."
        )
        messages.append(Message(note, "on-boundary", estimate=tuple(best.place)))
    elif not best.converged:
        note = (
            f"The search for the maximum did not converge and stopped at {estimate}. "
            "The likelihood is flat there or near a bound: try a model with fewer spatial parameters."
        )
        messages.append(Message(note, "not-converged"))
    if len(maxima) > 1 and maxima[1].converged and best.height - maxima[1].height < RIVAL:
        rho, lam = maxima[1].place
        note = (
            f"The likelihood has a second peak at rho = {rho:.3f}, lambda = {lam:.3f}, only "
            f"{best.height - maxima[1].height:.2f} lower. The data can hardly tell lag from error "
            "dependence."
        )
        messages.append(Message(note, "second-peak", rho=rho, lam=lam))
    return [warn(message) for message in messages]


def _check_lag(sample: Sample, design: Design, problem: Concentrated, errors: tuple[Weights, ...]) -> None:
    column = problem.plain[:, problem.k]
    if abs(column[problem.k]) <= 1e-12 * np.linalg.norm(column):
        raise GeospecError(
            f"rho is not identified: the spatial lag of {sample.y_name!r} is a combination of the terms. "
            "Remove that lag from the formula, or use other weights."
        ).coded("not-identified", parameter="rho")
    if errors and errors[0] is sample.weights:
        lags = design.weighted(sample.weights.sparse @ design.X)
        if not design.least_squares().beyond(lags).shape[1]:
            raise GeospecError(
                "rho and lambda are not identified: the lags of X add nothing to X, so the two can be "
                f"swapped. Add a term that varies between neighbours, {advice('give {}, ', error_w=...)}or "
                "fit sar or sem."
            ).coded("not-identified", parameter="lambda")


def _check_bounded(sample: Sample, design: Design, spatial: tuple[Weights, ...]) -> None:
    """Refuse a likelihood that rises without end, as it does when a filter at a bound leaves no residual."""
    ols = replace(design, case_weights=None).least_squares()
    resid = ols.residuals(sample.y)
    for weights in spatial:
        for bound in weights.operator.bounds:
            A = weights.operator.filter(bound)
            left = ols.residuals(A @ resid)
            basis = np.hstack([ols.Q, ols.beyond(A @ ols.Q, scale=1.0)])
            if np.linalg.norm(left - basis @ (basis.T @ left)) < 1e-7 * np.linalg.norm(resid):
                raise GeospecError(
                    f"The model is not identified: its likelihood rises without end towards {bound:.4g}. "
                    "This happens when all places of a group are neighbours and the group has its own "
                    "intercept. Use weights that tell near from far, or remove the fixed effects."
                ).coded("unbounded-likelihood")


def _notes(
    sample: Sample, design: Design, spatial: tuple[Weights, ...], lag: bool, cov: str
) -> tuple[str, ...]:
    notes = []
    unequal = (
        len(spatial) > 1 or spatial[0].standardized or not spatial[0].symmetric or design.root is not None
    )
    large = sample.n > EXACT_UP_TO or is_crowded([weights.sparse for weights in spatial])
    if large and cov == "expected" and unequal:
        notes.append(
            "Standard errors use a randomized trace (Hutchinson's probes, seed 0) where that is faster, and "
            "are within 0.1% of exact. Estimates and the likelihood do not depend on it."
        )
    if lag and len(spatial) > 1 and design.lags:
        notes.append("With WX, rho and lambda together the model is only weakly identified (Manski 1993).")
    return tuple(notes)
