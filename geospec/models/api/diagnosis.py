"""The tests of a linear regression against its spatial rivals, on a cross-section or on a panel."""

from dataclasses import replace
from typing import Any

import numpy as np

from geospec import progress
from geospec.core.design import build_design
from geospec.core.family import Gaussian
from geospec.errors import GeospecError, Message, check_count, check_flag, keyword, listing, quietly, warn
from geospec.inputs.sample import Sample
from geospec.models.api.linear import OLS, SAR, SEM
from geospec.models.linear import diagnostics
from geospec.models.linear.diagnostics import Tests
from geospec.models.linear.islands import kept_island_test_warnings
from geospec.models.panel import diagnostics as panel_diagnostics
from geospec.models.panel.cautions import common_shocks
from geospec.models.panel.estimate import PanelEstimate, panel_of
from geospec.models.panel.model import fit_panel
from geospec.numerics.dependence import Dependence, Scores
from geospec.numerics.statistic import Statistic

LARGE = 20_000
_LEVEL = 0.01
_PERSISTENT = Message(
    "The errors of a place are correlated over time, which makes tests reject too often. Read those whose "
    "names begin with clustered_.",
    "serial-correlation",
)


def diagnose_sample(
    sample: Sample, *, draws: int | None = None, seed: int = 0, ml: bool = True, **panel_options: Any
) -> tuple[Tests, tuple[str, ...]]:
    """The tests by name, and every warning about them and the data.

    ``panel_options``, such as the ``effects``, go to each model that is fitted to a panel.
    """
    ml, warnings = check_flag("ml", ml), list(sample.warnings)
    if sample.panel is None:
        default = 999 if sample.n <= LARGE else 199
        draws = check_count("draws", default if draws is None else draws, 0, 1_000_000)
        tests = _on_cross_section(sample, draws, check_count("seed", seed, 0), ml, warnings)
    elif draws:
        text = f"{keyword('draws', draws)} does not apply with {keyword('panel')}"
        raise GeospecError(f"{text}, whose rows are not resampled.", "option-not-applicable", option="draws")
    else:
        tests = _on_panel(sample, panel_options, ml, warnings)
    if undefined := [name for name, test in tests.items() if np.isnan(test.statistic)]:
        text = f"Not defined for these terms and rows, and so left empty: {listing(undefined, 30)}."
        if sample.panel is None:
            text += " Most need a term that varies between neighbours, and spare rows."
        warnings.append(warn(text, "undefined-tests", tests=undefined))
    return tests, tuple(dict.fromkeys(warnings))


def _on_cross_section(sample: Sample, draws: int, seed: int, ml: bool, warnings: list[str]) -> Tests:
    scores = Dependence(sample.X, sample.weights.sparse).on(sample.y)
    if np.isnan(scores.rss):
        raise GeospecError(
            f"The terms fit {sample.y_name!r} exactly, which leaves no residuals to test. "
            "Remove the term that it is computed from."
        ).coded("exact-fit")
    tests = _autocorrelation(scores, draws, seed) | diagnostics.score_tests(sample, build_design(sample))
    warnings += [*map(warn, Gaussian().cautions(sample)), *kept_island_test_warnings(sample)]
    if ml:
        try:
            with progress.step("Fitting the lag, error and Durbin models", 3) as advance:
                for model in (SAR(), SEM()):
                    fit = model.estimate(model.equation(sample))
                    tests |= diagnostics.wald_tests(fit) | diagnostics.likelihood_tests(fit)
                    warnings += fit.warnings
                    advance(1)
                tests["lr_common_factor"] = diagnostics.common_factor(sample, fit.llf)
        except GeospecError as error:
            warnings.append(_left_out(error))
    return tests | diagnostics.assumption_tests(scores.resid, scores.design.ols)


def _autocorrelation(scores: Scores, draws: int, seed: int) -> Tests:
    def itself(test: Statistic) -> Statistic:
        return replace(test, statistic=test.estimate)

    tests = {"moran": scores.moran, "moran_i": itself(scores.moran)}
    if draws:
        rng = np.random.default_rng(seed)
        for name, with_replacement in (("moran_permutation", False), ("moran_bootstrap", True)):
            tests[name] = scores.design.moran.resample(scores.resid, draws, rng, with_replacement)
    return tests | {"geary": scores.geary, "geary_c": itself(scores.geary)}


def _on_panel(sample: Sample, options: dict[str, Any], ml: bool, warnings: list[str]) -> Tests:
    def fitted(model: type[OLS | SAR | SEM]) -> PanelEstimate:
        with quietly():
            return fit_panel(model(panel=panel_of(sample).keys, **options), sample)._estimate

    tests = panel_diagnostics.panel_tests(fitted(OLS))
    if tests["serial_correlation"].pvalue < _LEVEL:
        warnings.append(warn(_PERSISTENT))
    try:
        for model in (SAR, SEM) if ml else ():
            fit = fitted(model)
            with quietly():
                tests |= diagnostics.wald_tests(fit) | panel_diagnostics.likelihood_tests(fit)
            found = [*fit.warnings, *(common_shocks(fit) if fit.lag else ())]
            warnings += [warn(text) for text in found if text not in warnings]
    except GeospecError as error:
        warnings.append(_left_out(error))
    return tests


def _left_out(error: GeospecError) -> Message:
    return warn(f"Some tests are left out, as their model cannot be fitted. {error}", "tests-left-out")
