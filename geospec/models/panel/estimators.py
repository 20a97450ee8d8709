"""From an equation on a panel to its estimate, under each kind of effects."""

from dataclasses import fields, replace

import numpy as np

from geospec.core.covariance import INFORMATION, Covariance
from geospec.core.design import order_weights
from geospec.errors import GeospecError, call, keyword
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.likelihood import check_residual, check_rows, long_step, maximum_warnings
from geospec.models.linear.ols import fit_ols
from geospec.models.panel.covariance import Rows, expected_covariance, observed_covariance, with_covariance
from geospec.models.panel.estimate import PanelEstimate, panel_of
from geospec.models.panel.fixed import Transformation, fixed_profile, recentred
from geospec.models.panel.profile import Profile
from geospec.models.panel.random import Shrunk, random_maximum, random_profile, swamy_arora
from geospec.numerics.least_squares import gaussian_llf
from geospec.numerics.maxima import Maximum

_NONE = Covariance(np.empty((0, 0)), "not computed")
_NO_SPREAD = 1e-3  # a variance of the places' means a millionth of that which their errors give
_INEXACT = (
    "case weights, absorbed groups, unit effects in an unbalanced panel, or time effects where the rows of W "
    "have different sums"
)
_TRANSFORMED = (
    "The variance and the likelihood are those of the {count:,} rows that are left when the fixed effects "
    "are taken out, so compare the likelihood only with fits that have the same effects."
)


def estimate_panel(equation: Equation, effects: str, form: str | None = None) -> PanelEstimate:
    """With classical errors. ``form`` is the information behind those of a likelihood, or "none" for none."""
    if not equation.spatial_weights:
        return (
            _random_gls(equation) if effects == "random" else from_least_squares(fit_ols(equation), effects)
        )
    order_weights(equation.sample.weights, [1])
    check_rows(equation.sample, equation.design, 1 + (effects == "random"))
    with long_step(equation.sample):
        return _random_ml(equation, form) if effects == "random" else _fixed_ml(equation, effects, form)


def as_panel(found: LinearFit, effects: str) -> PanelEstimate:
    """A fit whose likelihood, if it has fixed effects, is that of the rows that they leave."""
    parts = {field.name: getattr(found, field.name) for field in fields(found)}
    if found.design.absorbed is not None and np.isfinite(found.llf):
        parts["notes"] += (_TRANSFORMED.format(count=Transformation(found, effects).count),)
    return PanelEstimate(**parts, effects=effects)


def from_least_squares(found: LinearFit, effects: str) -> PanelEstimate:
    """Its likelihood becomes that of the transformed rows, like the spatial models'."""
    kept, e = Transformation(found, effects), found.weighted_innovations
    if found.design.absorbed is not None and np.isfinite(found.llf):
        found = replace(found, llf=float(gaussian_llf(e @ e, kept.count)) + _log_jacobian(kept))
    return as_panel(found, effects)


def _log_jacobian(kept: Transformation) -> float:
    """That of the case weights, on as many rows as are left."""
    return kept.equation.design.log_jacobian * kept.count / kept.equation.sample.n


def _fixed_ml(equation: Equation, effects: str, form: str | None) -> PanelEstimate:
    kept = Transformation(equation, effects)
    combined = len(equation.spatial_weights) > 1
    if combined and not kept.exact and form != "none":
        raise GeospecError(
            f"On a panel, sac by maximum likelihood is not built for {_INEXACT}. Use "
            f"{call('sac', method='gmm')}."
        ).coded("option-not-applicable", option="panel")
    closed = kept.exact and equation.design.root is None and not combined
    if form == "expected" and not closed:
        raise GeospecError(
            f"{keyword('cov', 'expected')} is not offered for sac, or with {_INEXACT}. Leave it out, to "
            f"get {keyword('cov', 'observed')}."
        ).coded("option-not-applicable", option="cov")
    _check_identified(profile := fixed_profile(kept), equation)
    rivals: list[Maximum] = []
    if equation.lag and not (kept.exact or combined):
        profile, best = recentred(kept, profile)
    else:
        best, *rivals = profile.maxima()
    method = "maximum likelihood"
    if equation.design.absorbed is not None:
        correction = "recentred score" if equation.lag else "effects integrated out"
        method += f" ({'Lee and Yu' if kept.exact else correction})"
    notes = (_TRANSFORMED.format(count=kept.count),) * (equation.design.absorbed is not None)
    fit = _at(equation, effects, profile, best, *rivals, method=method, notes=notes)
    fit = replace(fit, llf=fit.llf + _log_jacobian(kept))
    if form == "none":
        return fit
    if closed and form != "observed":
        return with_covariance(fit, Covariance(expected_covariance(Rows(fit), kept), INFORMATION["expected"]))
    return _with_observed(fit, profile, best)


def _random_ml(equation: Equation, form: str | None) -> PanelEstimate:
    if form == "expected":
        raise GeospecError(
            f"{keyword('cov', 'expected')} is not offered with {keyword('effects', 'random')}. Leave it "
            f"out, to get {keyword('cov', 'observed')}."
        ).coded("option-not-applicable", option="cov")
    swamy_arora(equation)  # refuses what leaves either variance unknown
    _check_identified(profile := random_profile(equation), equation)
    assert isinstance(profile.problem, Shrunk)
    if (best := random_maximum(profile)).place[1] < _NO_SPREAD:
        best.place[1] = 0.0
    ratio = profile.problem.ratio(best.place[1])
    fit = _at(equation, "random", profile, best, method="maximum likelihood", ratio=ratio)
    return fit if form == "none" else _with_observed(fit, profile, best)


def _at(
    equation: Equation, effects: str, profile: Profile, best: Maximum, *rivals: Maximum, **more: object
) -> PanelEstimate:
    s, sample = best.place[: profile.spatial].tolist(), equation.sample
    spatial = [best._replace(place=best.place[: profile.spatial]), *rivals]
    return PanelEstimate(
        **{field.name: getattr(equation, field.name) for field in fields(equation)},
        effects=effects,
        beta=profile.problem.beta(*best.place),
        rho=s[0] if equation.lag else None,
        lambdas=tuple(s[equation.lag :]),
        sigma2=float(profile.problem.rss(*best.place)) / profile.count,
        llf=profile.llf(best.place),
        covariance=_NONE,
        warnings=tuple(maximum_warnings(spatial, sample, equation.design, equation.spatial_weights)),
        **more,  # type: ignore[arg-type]
    )


def _with_observed(fit: PanelEstimate, profile: Profile, best: Maximum) -> PanelEstimate:
    matrix = observed_covariance(Rows(fit), profile, best.place)
    return with_covariance(fit, Covariance(matrix, INFORMATION["observed"]))


def _random_gls(equation: Equation) -> PanelEstimate:
    errors, effects = swamy_arora(equation)
    profile, (n, k) = random_profile(equation), equation.design.X.shape
    problem = profile.problem
    assert isinstance(problem, Shrunk)
    spread = np.array(problem.spread(effects / errors))
    root = np.linalg.inv(problem.triangle(spread)[:k, :k])
    return PanelEstimate(
        **{field.name: getattr(equation, field.name) for field in fields(equation)},
        effects="random",
        ratio=effects / errors,
        beta=problem.beta(spread),
        method="generalized least squares (Swamy and Arora)",
        sigma2=errors,
        llf=profile.llf(random_maximum(profile).place),
        covariance=Covariance(problem.rss(spread) / (n - k) * root @ root.T, "classical", df=n - k),
        notes=("The log-likelihood is this model's maximum, so that it compares with the spatial models'.",),
    )


def _check_identified(profile: Profile, equation: Equation) -> None:
    sample, k, R = equation.sample, profile.problem.k, profile.problem.plain
    check_residual(sample, R[k:, -1], equation.design)
    y, lag = (equation.design.prepared(each) for each in (sample.y, sample.weights.sparse @ sample.y))
    if abs(y @ lag) >= (1 - 1e-10) * np.linalg.norm(y) * np.linalg.norm(lag):
        raise GeospecError(
            f"Spatial dependence is not identified: once the effects are out, the lag of {sample.y_name!r} "
            f"only mirrors it, as when every {panel_of(sample).keys[0]} is a neighbour of every other. Use "
            "weights that tell near from far."
        ).coded("not-identified")
    if equation.lag and np.linalg.norm(R[k:, k]) <= 1e-12 * np.linalg.norm(R[:, k]):
        raise GeospecError(
            f"rho is not identified: the spatial lag of {sample.y_name!r} is a combination of the terms. "
            "Remove that lag from the formula, or use other weights."
        ).coded("not-identified", parameter="rho")
