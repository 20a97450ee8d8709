"""The tests of a regression on a panel."""

from typing import cast

import numpy as np

from geospec.core.options import Effects
from geospec.errors import GeospecError, listing, quietly, warn
from geospec.inputs.sample import Sample
from geospec.models.api.linear import OLS, SAR, SEM
from geospec.models.linear.diagnostics import Tests, wald_tests
from geospec.models.panel.cautions import common_shocks
from geospec.models.panel.diagnostics import likelihood_tests, panel_tests
from geospec.models.panel.estimate import PanelEstimate, panel_of
from geospec.models.panel.results import PanelResult

_LEVEL = 0.01
_PERSISTENT = (
    "The errors of a place are correlated over time, which makes tests reject too often. Read those whose "
    "names begin with clustered_."
)


def diagnose_panel(
    sample: Sample, effects: Effects | None, ml: bool, case_weights: str | None = None
) -> tuple[Tests, tuple[str, ...]]:
    """The tests by name, and every warning about them and the data."""

    def fitted(model: type[OLS | SAR | SEM]) -> PanelEstimate:
        with quietly():
            result = model(panel=panel_of(sample).keys, effects=effects, case_weights=case_weights).fit(
                sample
            )
        return cast(PanelResult, result)._estimate

    tests, found = panel_tests(fitted(OLS)), list[str]()
    found += [_PERSISTENT] * bool(tests["serial_correlation"].pvalue < _LEVEL)
    try:
        for model in (SAR, SEM) if ml else ():
            fit = fitted(model)
            with quietly():
                tests |= wald_tests(fit) | likelihood_tests(fit)
            found += [*fit.warnings, *(common_shocks(fit) if fit.lag else ())]
    except GeospecError as error:
        found.append(f"Some tests are left out, as their model cannot be fitted. {error}")
    if undefined := [name for name, test in tests.items() if np.isnan(test.statistic)]:
        found.append(
            f"Not defined for this panel and these terms, and so left empty: {listing(undefined, 30)}."
        )
    return tests, (*sample.warnings, *map(warn, dict.fromkeys(found)))
