"""Can correlated errors, or the neighbours' X, do the work of rho?"""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from geospec.errors import GeospecError
from geospec.inputs.sample import Sample
from geospec.specification.candidates import SAR, SEM, Candidate
from geospec.specification.statistics import Setting

DECISIVE = 4.0  # in BIC: odds of about seven to one
CAUSES = {
    "sem": "correlated errors (SEM)",
    "slx": "the neighbours' X (SLX)",
    "sdem": "correlated errors and the neighbours' X (SDEM)",
}


def fit_alternatives(sample: Sample, case_weights: str | None = None) -> pd.DataFrame:
    """A row for each model that these data identify, with its rho, lambda, log-likelihood and BIC."""
    setting, rows = Setting(sample), {}
    lags = setting.lags
    with_wx = [replace(SAR, lags=lags), Candidate(lags), replace(SEM, lags=lags)] if lags else []
    for candidate in [SAR, SEM, *filter(setting.identified, with_wx)]:
        with suppress(GeospecError):
            fit = setting.fit(candidate, sample, case_weights)
            spatial = dict(zip(candidate.spatial_names, fit.params.iloc[-1:], strict=False))
            rows[candidate.name] = spatial | {"llf": fit.llf, "bic": fit.bic}
    table = pd.DataFrame(list(rows.values()), list(rows), ["rho", "lambda", "llf", "bic"], dtype=float)
    return table.rename_axis("model")


def weigh(table: pd.DataFrame) -> tuple[bool, str]:
    """Whether the data need a lag of y, and a sentence that says so."""
    lagging = table["rho"].notna()
    if lagging.all() or not lagging.any():
        return False, "Correlated errors could not be fitted, so they may be the cause."
    best, rival = table["bic"][lagging].idxmin(), table["bic"][~lagging].idxmin()
    lead, cause = table["bic"][rival] - table["bic"][best], CAUSES[str(rival)]
    if lead <= -DECISIVE:
        return False, (
            f"A model with {cause} and no lag of y fits better (BIC {-lead:,.1f} lower), so rho is probably "
            "spurious, and SAR's spillovers with it."
        )
    if lead < DECISIVE:
        return False, (
            f"A model with {cause} and no lag of y fits about as well (BIC within {abs(lead):.1f}), so these "
            "data cannot tell whether rho is real."
        )
    beside = (
        ""
        if best == SAR.name
        else f" The neighbours' X matters too, and with it rho is {table['rho'][best]:.2f}."
    )
    return (
        True,
        f"Neither correlated errors nor the neighbours' X can replace it (BIC {lead:,.1f} higher).{beside}",
    )
