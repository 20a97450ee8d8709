"""The linear models. Each says which parts of the equation it has, and hands that to an estimator."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

from geospec.core.case_weights import CaseWeights, refuse_case_weights
from geospec.core.covariance import LeastSquaresCov, LikelihoodCov, PlainCov
from geospec.core.design import Design, Lagged, Orders, build_design, check_orders, order_weights
from geospec.core.discrete import Discrete
from geospec.core.family import Quantile
from geospec.core.grouped_design import grouped
from geospec.core.hac import WithHac
from geospec.core.model import Model, Needs
from geospec.core.options import (
    WithCaseWeights,
    WithClusters,
    WithGroups,
    WithInstruments,
    WithPanel,
    named_columns,
)
from geospec.core.outcome import FAMILIES, WithFamily, WithQuantile
from geospec.core.result import Result
from geospec.core.sandwich import HAC_OPTIONS, ErrorOptions
from geospec.errors import GeospecError, call, check_choice, check_flag, keyword, warn
from geospec.inputs.sample import Sample
from geospec.inputs.weights.matrix import WeightsLike
from geospec.models.glm.covariance import GLMCov
from geospec.models.glm.model import fit_discrete
from geospec.models.latent.model import fit_latent
from geospec.models.linear.car import fit_car, with_symmetric_weights
from geospec.models.linear.correlated import CORRELATED, correlated_lag, with_correlated_errors
from geospec.models.linear.diagnostics import variance_warnings
from geospec.models.linear.egls import fit_egls
from geospec.models.linear.estimate import Equation, LinearFit
from geospec.models.linear.fixed_effects import incidental_warnings
from geospec.models.linear.gmm import GMM_COV, fit_gmm
from geospec.models.linear.instruments import instrumented, refuse_instruments
from geospec.models.linear.islands import kept_island_warnings
from geospec.models.linear.likelihood import check_work, fit_ml
from geospec.models.linear.ols import fit_ols
from geospec.models.linear.regimes import chow_warnings
from geospec.models.linear.results import ParametricResult
from geospec.models.panel.model import fit_panel, is_panel, panel_equation
from geospec.models.quantile.model import fit_at_quantile

LagMethod = Literal["ml", "gmm"]
ErrorMethod = Literal[LagMethod, "cochrane-orcutt", "durbin", "constrained-durbin"]
SpatialCov = LikelihoodCov | PlainCov | Literal["cluster", "hac"] | None
_ML_COV = (*get_args(LikelihoodCov), "robust", *CORRELATED)
_CORRELATION_OPTIONS = ("cluster", "count_effects", *HAC_OPTIONS)


class LinearModel(Model[ParametricResult]):
    def needs(self) -> Needs:
        return Needs(weights=True, columns=self.columns)

    @abstractmethod
    def equation(self, sample: Sample) -> Equation: ...

    @abstractmethod
    def estimate(self, equation: Equation) -> LinearFit: ...

    def fit(self, sample: Sample) -> ParametricResult:
        return self.fit_gaussian(sample)

    def fit_gaussian(self, sample: Sample) -> ParametricResult:
        if is_panel(self, sample):
            return fit_panel(self, sample)
        found = self.estimate(equation := self.whole_equation(sample))
        if both_ways := kept_island_warnings(equation, found, self.estimate):
            found = replace(found, warnings=found.warnings + both_ways)
        return self.result(found)

    def whole_equation(self, sample: Sample) -> Equation:
        """With the case weights, regimes, fixed effects and instruments that the options name."""
        if is_panel(self, sample):
            if self.option("effects") == "random":
                self.refuse_options("effects")
            return panel_equation(self, sample)
        equation = self.equation(sample)
        design = replace(equation.design, case_weights=self.row_weights(sample))
        absorb = named_columns("absorb", self.option("absorb"))
        design = grouped(design, equation.sample, equation.lag, self.option("regimes"), absorb)
        equation = replace(equation, design=design)
        return (
            instrumented(equation, self.endog, self.instruments)
            if isinstance(self, WithInstruments)
            else equation
        )

    def for_prediction(self) -> Self:
        """Without the costly kinds of standard errors, which leave the estimates as they are."""
        plain: dict[str, Any] = {
            option: None for option in ("cov", *_CORRELATION_OPTIONS) if option in self.options
        }
        given = vars(self)
        if given.get("method") == "gmm" and (given["cluster"] or given["cov"] not in (None, "classical")):
            plain["cov"] = "robust"  # Its moments are others.
        return replace(self, **plain)

    def result(self, found: LinearFit) -> ParametricResult:
        warnings = (
            found.warnings + found.covariance.warnings + variance_warnings(found) + incidental_warnings(found)
        )
        correlated = getattr(self, "cov", None) == "hac" or getattr(self, "cluster", None) is not None
        warnings += chow_warnings(found, correlated)
        if weights := CaseWeights.of(self, found.sample):
            misfit = () if found.covariance.robust else weights.misfit(found.weighted_innovations)
            warnings += tuple(map(warn, weights.dominance(found.sample) + misfit))
        return ParametricResult(model=self, sample=found.sample, _warnings=warnings, _estimate=found)

    def _design(
        self, sample: Sample, lagged: Lagged | None, order: Orders, durbin: bool = True, lag: bool = False
    ) -> Design:
        design = build_design(sample, durbin if lagged is None else lagged, order, (1,) * lag)
        if not design.lags and (durbin or check_orders("order", order) != (1,)):
            raise GeospecError(
                f"This {self.name} model has no term to lag. Put one in the formula and name it in "
                f"{keyword('lagged')}, or fit a model without WX.",
                "nothing-to-lag",
            )
        return design


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(WithClusters, WithHac, LinearModel):
    """Least squares, with the options that it shares with the generalized linear model."""

    cov: LeastSquaresCov | None = None

    def needs(self) -> Needs:
        return Needs(columns=self.columns)

    def equation(self, sample: Sample) -> Equation:
        return Equation(sample, build_design(sample))

    def estimate(self, equation: Equation) -> LinearFit:
        return fit_ols(equation, ErrorOptions.of(self))


@dataclass(frozen=True, eq=False, kw_only=True)
class OLS(WithPanel, WithInstruments, WithCaseWeights, WithGroups, Regression):
    title = "Linear regression"


@dataclass(frozen=True, eq=False, kw_only=True)
class GLM(WithFamily, OLS):
    title = "Generalized linear model"
    families = FAMILIES
    cov: GLMCov | None = None  # type: ignore[assignment]

    def fit(self, sample: Sample) -> Result:  # type: ignore[override]
        if not isinstance(family := self.outcome, Discrete):
            return self.fit_gaussian(sample)
        return fit_discrete(self, self.whole_equation(sample), family)


@dataclass(frozen=True, eq=False, kw_only=True)
class SLX(GLM):
    title = "Spatial lag of X model"
    lagged: Lagged = True
    order: Orders = 1

    def needs(self) -> Needs:
        return super().needs()._replace(weights=True)

    def equation(self, sample: Sample) -> Equation:
        return Equation(sample, self._design(sample, self.lagged, self.order))


@dataclass(frozen=True, eq=False, kw_only=True)
class Autoregression(
    WithPanel, WithClusters, WithHac, WithInstruments, WithCaseWeights, WithGroups, LinearModel
):
    """A model with rho, lambda or both."""

    cov: SpatialCov = None


@dataclass(frozen=True, eq=False, kw_only=True)
class WithLatentIndex(WithFamily, Autoregression):
    """For counts and successes the model's equation holds for a latent index."""

    families = FAMILIES

    @property
    def can_cluster(self) -> bool:
        return not isinstance(self.outcome, Discrete) and super().can_cluster

    def fit(self, sample: Sample) -> Result:  # type: ignore[override]
        if not isinstance(family := self.outcome, Discrete):
            return self.fit_gaussian(sample)
        refuse_case_weights(self)
        remedy = f"{call('glm')} and {call('slx')} take it."
        self.refuse_options("cluster", remedy=remedy)
        of_errors = ("iterate", "error_order" if "lagged" in self.options else "order")
        self.refuse_options("method", "cov", *of_errors, *_CORRELATION_OPTIONS, "endog", "instruments")
        equation = self.whole_equation(sample)
        return fit_latent(self, sample, equation.design, family, equation.lag)


@dataclass(frozen=True, eq=False, kw_only=True)
class LagModel(Autoregression):
    method: LagMethod = "ml"

    @property
    def can_cluster(self) -> bool:
        return self.panel is not None or self.method == "gmm"

    def equation(self, sample: Sample) -> Equation:
        return Equation(sample, build_design(sample, y_orders=(1,)), lag=True)

    def estimate(self, equation: Equation) -> LinearFit:
        method = check_choice("method", self.method, get_args(LagMethod))
        order_weights(equation.sample.weights, [1])
        if method == "gmm":
            return fit_gmm(equation, ErrorOptions.of(self, GMM_COV))
        refuse_instruments(equation, method)
        if ErrorOptions.of(self, _ML_COV).cov in CORRELATED:
            raise correlated_lag(self)
        return fit_ml(equation, self.cov)


@dataclass(frozen=True, eq=False, kw_only=True)
class SAR(WithLatentIndex, WithQuantile, LagModel):
    title = "Spatial autoregressive model"
    families = (*FAMILIES, "quantile")

    def fit(self, sample: Sample) -> Result:  # type: ignore[override]
        if not isinstance(family := self.outcome, Quantile):
            return super().fit(sample)
        if self.method != "gmm":  # The estimate is by instruments, so that may be said.
            self.refuse_options("method")
        return fit_at_quantile(self, self.whole_equation(sample), family.quantile)


@dataclass(frozen=True, eq=False, kw_only=True)
class DurbinModel(LagModel):
    lagged: Lagged = True
    order: Orders = 1

    def equation(self, sample: Sample) -> Equation:
        return Equation(sample, self._design(sample, self.lagged, self.order, lag=True), lag=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class SDM(WithLatentIndex, DurbinModel):
    title = "Spatial Durbin model"


@dataclass(frozen=True, eq=False, kw_only=True)
class SAC(DurbinModel):
    title = "Spatial autoregressive combined model"
    lagged: Lagged = False
    error_w: WeightsLike = None

    def equation(self, sample: Sample) -> Equation:
        design, weights = (
            self._design(sample, self.lagged, self.order, durbin=False, lag=True),
            sample.weights,
        )
        if self.error_w is not None:
            second = sample.with_weights(self.error_w).weights
            weights = second if (second.sparse != weights.sparse).nnz else weights
        return Equation(sample, design, True, order_weights(weights, [1]), (1,), self.error_w is not None)


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorModel(Autoregression):
    method: ErrorMethod = "ml"
    order: Orders = 1
    iterate: bool = False

    def equation(self, sample: Sample) -> Equation:
        return _with_errors(sample, build_design(sample), self._error_orders(sample, "order", self.order))

    def _error_orders(self, sample: Sample, option: str, value: Orders) -> tuple[int, ...]:
        orders = check_orders(option, value)
        if self.method == "ml":
            check_work(sample.weights, orders)
        return orders

    def estimate(self, equation: Equation) -> LinearFit:
        method = check_choice("method", self.method, get_args(ErrorMethod))
        if check_flag("iterate", self.iterate) and method != "cochrane-orcutt":
            raise GeospecError(
                f"{keyword('iterate', True)} belongs to {keyword('method', 'cochrane-orcutt')}. Choose that, "
                "or leave it out.",
                "option-not-applicable",
                option="iterate",
            )
        if method == "gmm":
            return fit_gmm(equation, ErrorOptions.of(self, GMM_COV))
        refuse_instruments(equation, method)
        errors = ErrorOptions.of(self, _ML_COV if method == "ml" else GMM_COV)
        cov = None if errors.cov in CORRELATED else self.cov
        found = fit_ml(equation, cov) if method == "ml" else fit_egls(equation, method, self.iterate, cov)
        return with_correlated_errors(found, errors) if errors.cov in CORRELATED else found


@dataclass(frozen=True, eq=False, kw_only=True)
class SEM(WithLatentIndex, ErrorModel):
    title = "Spatial error model"


@dataclass(frozen=True, eq=False, kw_only=True)
class SDEM(WithLatentIndex, ErrorModel):
    title = "Spatial Durbin error model"
    lagged: Lagged = True
    error_order: Orders = 1

    def equation(self, sample: Sample) -> Equation:
        orders = self._error_orders(sample, "error_order", self.error_order)
        return _with_errors(sample, self._design(sample, self.lagged, self.order), orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class CAR(WithPanel, WithGroups, WithClusters, WithHac, LinearModel):
    title = "Conditional autoregressive model"
    lagged: Lagged = False
    order: Orders = 1
    cov: LikelihoodCov | Literal["cluster", "hac"] | None = None

    def equation(self, sample: Sample) -> Equation:
        sample = with_symmetric_weights(sample)
        design = self._design(sample, self.lagged, self.order, durbin=False)
        return replace(_with_errors(sample, design, (1,)), conditional=True)

    def estimate(self, equation: Equation) -> LinearFit:
        if (errors := ErrorOptions.of(self, _ML_COV)).cov in CORRELATED:
            return with_correlated_errors(fit_car(equation), errors)
        return fit_car(equation, self.cov)


def _with_errors(sample: Sample, design: Design, orders: tuple[int, ...]) -> Equation:
    return Equation(sample, design, False, order_weights(sample.weights, orders), orders)
