"""From a model's name and options to the estimator that fits it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from geospec.core.design import Design, build_design, check_orders, order_weights
from geospec.errors import GeospecError, check_choice, check_flag, listing, suggestion
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import Weights
from geospec.models.linear.car import fit_car, with_symmetric_weights
from geospec.models.linear.egls import fit_egls
from geospec.models.linear.gmm import fit_gmm
from geospec.models.linear.likelihood import fit_ml
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.results import ParametricResult


@dataclass(frozen=True)
class Model:
    """Which parts a model has, and which methods and options it takes beside ``method`` and ``cov``."""

    methods: tuple[str, ...]
    options: tuple[str, ...] = ()
    lag: bool = False
    error: bool = False
    durbin: bool = False


_ERROR_METHODS = ("ml", "gmm", "cochrane-orcutt", "durbin")
MODELS = {
    "ols": Model(("ml",), ("cluster",)),
    "slx": Model(("ml",), ("lagged", "order", "cluster"), durbin=True),
    "sar": Model(("ml", "gmm"), lag=True),
    "sem": Model(_ERROR_METHODS, ("order", "iterate"), error=True),
    "sdm": Model(("ml", "gmm"), ("lagged", "order"), lag=True, durbin=True),
    "sdem": Model(_ERROR_METHODS, ("lagged", "order", "error_order", "iterate"), error=True, durbin=True),
    "sac": Model(("ml", "gmm"), ("lagged", "order", "error_w"), lag=True, error=True),
    "car": Model(("ml",), ("lagged", "order"), error=True),
}


def fit(name: str, sample: Sample, **options: Any) -> ParametricResult:
    """Fit the named model to a sample, with the options of the public function of that name."""
    model = MODELS[check_choice("model", name, MODELS)]
    known = ("method", "cov", *model.options)
    for option in options.keys() - known:
        raise GeospecError(
            f"{name} has no option {option!r}.{suggestion(option, known)} Its options are {listing(known)}."
        )
    if name == "car":
        sample = with_symmetric_weights(sample)
    design = design_for(name, sample, options)
    return estimate(name, sample, design, options, _error_weights(name, sample, options))


def design_for(name: str, sample: Sample, options: Mapping[str, Any]) -> Design:
    model = MODELS[name]
    order = 1 if name == "sem" else options.get("order", 1)
    lagged = options.get("lagged")
    design = build_design(sample, model.durbin if lagged is None else lagged, order)
    if not design.lags and (model.durbin or check_orders("order", order) != (1,)):
        raise GeospecError(
            f"This {name} model has no term to lag. Put one in the formula and name it in lagged=, "
            "or fit a model without WX."
        )
    return design


def estimate(
    name: str, sample: Sample, design: Design, options: Mapping[str, Any], errors: tuple[Weights, ...]
) -> ParametricResult:
    model, cov = MODELS[name], options.get("cov")
    method = check_choice("method", options.get("method", "ml"), model.methods)
    iterate = check_flag("iterate", options.get("iterate", False))
    if iterate and method != "cochrane-orcutt":
        raise GeospecError("iterate=True belongs to method='cochrane-orcutt'. Choose that, or leave it out.")
    if model.lag:
        order_weights(sample.weights, [1])

    if not (model.lag or model.error):
        result = fit_ols(name, sample, design, cov=cov, cluster=options.get("cluster"))
    elif name == "car":
        result = fit_car(sample, design, cov=cov)
    elif method == "ml":
        result = fit_ml(name, sample, design, lag=model.lag, error_weights=errors, cov=cov)
    elif method == "gmm":
        result = fit_gmm(name, sample, design, lag=model.lag, error_weights=errors, cov=cov)
    else:
        result = fit_egls(name, sample, design, method=method, error_weights=errors, iterate=iterate, cov=cov)
    return replace(result, options=dict(options))


def _error_weights(name: str, sample: Sample, options: Mapping[str, Any]) -> tuple[Weights, ...]:
    if not MODELS[name].error:
        return ()
    weights = sample.weights
    if options.get("error_w") is not None:
        second = sample.with_weights(options["error_w"]).weights
        weights = second if (second.sparse != weights.sparse).nnz else weights
    option = "order" if name == "sem" else "error_order"
    return order_weights(weights, check_orders(option, options.get(option, 1)))
