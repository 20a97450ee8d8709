"""The local regressions. Each says which columns play which part, and one estimator serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import ClassVar, Literal, TypeVar, cast, get_args

import numpy as np

from geospec.core.case_weights import CaseWeights, refuse_case_weights
from geospec.core.design import term_columns
from geospec.core.family import Family, Gaussian
from geospec.core.hac import Cutoff
from geospec.core.model import Model, Needs
from geospec.core.options import Columns, WithCaseWeights, WithPanel
from geospec.core.outcome import FAMILIES, OUTCOME_OPTIONS, WithFamily, WithQuantile
from geospec.core.sandwich import ErrorOptions
from geospec.errors import GeospecError, as_given, call, check_choice, check_count, check_flag, keyword, warn
from geospec.inputs.sample import Sample
from geospec.models.local import limits, messages, validity
from geospec.models.local.correlation import correlation_of
from geospec.models.local.domain import Circular, Distance, Names, build_domain, name_list
from geospec.models.local.estimate import SingleWindow
from geospec.models.local.multiscale import WindowPerTerm
from geospec.models.local.problem import Layout, LocalDesign
from geospec.models.local.results import SmoothResult
from geospec.models.local.selection import criteria
from geospec.models.local.semiparametric_result import SemiparametricResult
from geospec.models.local.windows import DEFAULT, Criterion, Window, is_by_term, read_windows
from geospec.numerics import blas
from geospec.numerics.local.regression import in_chunks
from geospec.numerics.local.space import KERNELS

KernelName = Literal["tricube", "bisquare", "epanechnikov", "triangular", "triweight", "uniform", "gaussian"]
SmoothCov = Literal["classical", "robust", "cluster", "hac"]
Smooth = TypeVar("Smooth", bound=SmoothResult)


@dataclass(frozen=True, eq=False)
class LocalModel(WithPanel, WithCaseWeights, Model[Smooth]):
    """Every coefficient varies, unless a subclass lays the columns out otherwise."""

    result: ClassVar[type[SmoothResult]] = SmoothResult
    steadies: ClassVar[bool] = False  # whether blocks may overrule the default window
    panel_effects: ClassVar[None] = None
    window: Window = DEFAULT
    neighbors: Window = None
    bandwidth: Window = None
    criterion: Criterion | None = None
    kernel: KernelName = "tricube"
    by: Names = None
    distance: Distance | None = None
    circular: Circular = None
    exact: bool = False
    cov: SmoothCov = field(default="classical", kw_only=True)
    cluster: Columns = field(default=None, kw_only=True)
    cutoff: Cutoff = field(default=None, kw_only=True)

    def needs(self) -> Needs:
        by = name_list("by", self.by)
        return Needs(location=not by, columns=by + self.columns)

    def layout(self, sample: Sample, variables: tuple[str, ...] = ()) -> Layout:
        """Check the options. ``variables`` are columns of X to smooth over."""
        by = name_list("by", self.by)
        source = "design" if variables else "columns" if by else "location"
        domain = build_domain(sample, source, variables or by, self.distance, self.circular)
        rule = read_windows(domain, self.window, self.neighbors, self.bandwidth, self.criterion)
        kernel, exact = check_choice("kernel", self.kernel, KERNELS), check_flag("exact", self.exact)
        terms = () if variables else tuple(range(sample.has_intercept, sample.k))
        layout = Layout(domain, rule, kernel, sample.has_intercept, terms, exact=exact)
        cov = None if self.cov == "classical" else self.cov
        options = SimpleNamespace(
            cov=cov, cluster=self.cluster, cutoff=self.cutoff
        )  # The kernel is not HAC's.
        asked = ErrorOptions.of(options, get_args(SmoothCov))
        layout = replace(layout, robust=asked.cov != "classical", correlation=correlation_of(asked, sample))
        return replace(layout, case_weights=CaseWeights.of(self, sample))

    def estimator(self, layout: Layout, problem: LocalDesign, y: np.ndarray) -> SingleWindow | WindowPerTerm:
        if layout.rule.by_term is not None:
            raise GeospecError(
                f"{call(self.name)} takes one window. Only {call('cpar')} takes one for each coefficient."
            ).coded("option-not-applicable", option="window")
        limits.check_time(layout, problem, multiscale=False)
        estimator = SingleWindow.chosen(problem, y, layout.robust)
        if self.steadies and layout.rule.default and layout.rule.criterion == "gcv":
            estimator = estimator.steadied()
        estimator.check(layout.constant_names)
        return estimator

    def fit(self, sample: Sample) -> Smooth:
        if not isinstance(self.outcome, Gaussian):
            refuse_case_weights(self)
        if self.effects not in (None, "none"):
            raise GeospecError(
                f"{as_given('effects', self.effects)} does not apply to {self.name}, which pools the "
                "periods. Leave it out. For time effects, put the period's C(...) in the formula of "
                f"{call('semiparametric')}."
            ).coded("option-not-applicable", option="effects")
        layout = self.layout(sample)
        limits.check_size(layout, sample.n)
        if not isinstance(self.outcome, Gaussian):
            from geospec.models.local.families.fitting import fit_family

            written = self.window, self.neighbors, self.bandwidth, self.criterion
            return cast(Smooth, fit_family(self, layout, written))
        with blas.single_thread():  # its idle threads would take the cores from the kernel's
            estimator = self.estimator(layout, layout.problem(), layout.y)
            single = estimator.start if isinstance(estimator, WindowPerTerm) else estimator
            doubts = validity.doubts(layout, single)
        warnings = tuple(map(warn, list(messages.cautions(layout, estimator, doubts))))
        result = self.result(
            model=self,
            sample=sample,
            _warnings=warnings,
            _layout=layout,
            _estimator=estimator,
            _doubts=doubts,
        )
        return cast(Smooth, result)


class Multiscale(LocalModel[SmoothResult]):
    title = "Multiscale conditionally parametric regression"

    def estimator(self, layout: Layout, problem: LocalDesign, y: np.ndarray) -> SingleWindow | WindowPerTerm:
        if self.panel is not None:
            self.refuse_options("by", beside="a panel and a window for each coefficient")
        limits.check_time(layout, problem, multiscale=True)
        return WindowPerTerm.chosen(problem, y, layout.term_rules, layout.robust)


@dataclass(frozen=True, eq=False)
class CPAR(WithFamily, WithQuantile, LocalModel[SmoothResult]):
    title = "Conditionally parametric regression (CPAR)"
    families = (*FAMILIES, "quantile")

    def multiscale(self) -> Multiscale:
        """The same with a window for each coefficient."""
        check_least_squares(self.outcome, "A multiscale fit", "Give one window for all coefficients.")
        return Multiscale(
            **{name: value for name, value in vars(self).items() if name not in OUTCOME_OPTIONS}
        )

    def fit(self, sample: Sample) -> SmoothResult:
        if any(map(is_by_term, (self.window, self.neighbors, self.bandwidth))):
            return self.multiscale().fit(sample)
        return super().fit(sample)

    def fit_many(self, sample: Sample, Y: np.ndarray) -> list[np.ndarray]:
        """At one given window, for each column of Y: the fits (n, r) and coefficients (n, k, r)."""
        layout = self.layout(sample)
        if not layout.rule.fixed:
            message = "Many responses share one window: give it as a number."
            raise GeospecError(message, "bad-value", option="window")
        problem = layout.problem()
        smoother = problem.smoother(problem.candidates()[0])
        fitted, coefficients = smoother.fitted_and_coefficients(Y * problem.roots)
        return [fitted / problem.roots, coefficients]

    def fit_windows(
        self, sample: Sample, Y: np.ndarray, shares: Sequence[float]
    ) -> list[tuple[float, np.ndarray, float]]:
        """Each share, its fits (n, r) to the columns of Y, and the first's GCV, at the cost of the widest.

        Nothing, if the data are so large that single fits would be interpolated.
        """
        layout, rising = self.with_options(window=max(shares)).layout(sample), sorted(shares)
        problem = layout.problem()
        regression, windows = problem.regression, layout.rule.windows(rising, sample.n)
        if (pairs := regression.places.counts(windows)[-1]) * sample.n > problem.budget:
            return []
        design, rows = regression.design(Y * problem.roots), np.arange(sample.n)
        parts = in_chunks(
            lambda chunk: regression.curve(design, windows, regression.observed(design, rows[chunk])),
            sample.n,
            pairs,
            len(shares) * Y.shape[1],
        )
        resid, leverage = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        squares = np.square(resid[:, :, 0]).sum(axis=1)
        gcv = criteria(squares, leverage.sum(axis=1), problem)[0]
        return [
            (rising[w], Y - regression.places.scatter(resid[w]) / problem.roots, float(gcv[w]))
            for w in map(rising.index, shares)
        ]


@dataclass(frozen=True, eq=False)
class LWR(WithFamily, WithQuantile, LocalModel[SmoothResult]):
    title = "Locally weighted regression (LWR)"
    families = (*FAMILIES, "quantile")
    degree: int = 1

    def layout(self, sample: Sample, variables: tuple[str, ...] = ()) -> Layout:
        variables, by = sample.names[sample.has_intercept :], name_list("by", self.by)
        if variables and by and set(by) != set(variables):
            raise GeospecError(
                f"{call('lwr')} smooths over the formula's variables, so it cannot also take "
                f"{keyword('by')}. For coefficients that vary over other columns, use {call('cpar')}."
            ).coded("option-not-applicable", option="by")
        degree = check_count("degree", self.degree, 0, 2)
        return replace(super().layout(sample, variables), intercept=True, degree=degree)


@dataclass(frozen=True, eq=False)
class Semiparametric(LocalModel[SemiparametricResult]):
    title = "Semiparametric regression"
    result = SemiparametricResult
    steadies = True
    degree: int = 1
    varying: Names = None

    def layout(self, sample: Sample, variables: tuple[str, ...] = ()) -> Layout:
        free = {
            j for term in name_list("varying", self.varying) for j in term_columns(sample, "varying", term)
        }
        layout, degree = super().layout(sample), check_count("degree", self.degree, 0, 2)
        varying, constant = (
            tuple(j for j in layout.varying if (j in free) is side) for side in (True, False)
        )
        return replace(layout, varying=varying, constant=constant, intercept=True, degree=degree)


def check_least_squares(outcome: Family, what: str, remedy: str) -> None:
    if not isinstance(outcome, Gaussian):
        message = f"{what} is by least squares only, so it cannot take {outcome.asked}. {remedy}"
        raise GeospecError(message, "option-not-applicable", option="family")
