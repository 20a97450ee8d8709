"""How often each test rejects a true null hypothesis, and how each estimator of lambda fares.

Run ``python benchmarks/sizes.py [REPLICATIONS]``. The map and X are Georgia's 159 counties.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import geospec as gs
from geospec.inputs.sample import build_sample
from geospec.models.api.diagnosis import diagnose_sample
from geospec.models.api.linear import SAR, SEM
from geospec.models.field.model import MCAR
from geospec.numerics.statistic import as_frame

LEVEL, DEPENDENCE = 0.05, 0.5
ESTIMATORS = {
    "ml": {},
    "gmm": {"method": "gmm"},
    "gmm, robust": {"method": "gmm", "cov": "robust"},
    "cochrane-orcutt": {"method": "cochrane-orcutt"},
    "cochrane-orcutt, iterated": {"method": "cochrane-orcutt", "iterate": True},
    "durbin": {"method": "durbin"},
    "constrained-durbin": {"method": "constrained-durbin"},
}


def replicate(sample, seed):
    """The p-values under each test's own null hypothesis, and the estimates of lambda with their errors."""
    rng, solve = np.random.default_rng(seed), sample.weights.operator.solve
    trend, noise = sample.X @ [1, 0.02, 0.1], rng.normal(size=sample.n)
    plain, lag = sample.with_y(trend + noise), sample.with_y(solve(DEPENDENCE, trend + noise))
    error = sample.with_y(trend + solve(DEPENDENCE, noise))
    field = plain.with_design(
        np.column_stack([sample.X[:, 0], rng.normal(size=sample.n)]), ["Intercept", "x"]
    )
    pvalues = {
        **as_frame(diagnose_sample(plain, draws=199, seed=seed)[0]).pvalue.dropna(),
        **SAR().fit(lag).tests().pvalue[["lm_residual_error"]],
        **SEM().fit(error).tests().pvalue[["hausman", "lr_common_factor"]],
        **MCAR().fit(field.with_y(field.X[:, 1] + noise)).tests().pvalue.add_prefix("mcar "),
    }
    fits = {name: SEM(**options).fit(error) for name, options in ESTIMATORS.items()}
    return pvalues, {name: (fit.params["lambda"], fit.bse["lambda"]) for name, fit in fits.items()}


def main(count=2000):
    warnings.simplefilter("ignore", gs.GeospecWarning)
    sample = build_sample("PctBach ~ PctRural + PctPov", gs.datasets.georgia())
    pvalues, estimates = zip(*(replicate(sample, seed) for seed in range(count)), strict=True)
    print(f"Rejections at {LEVEL}, each within about {2 * np.sqrt(LEVEL * (1 - LEVEL) / count):.3f}")
    print((pd.DataFrame(pvalues) <= LEVEL).mean().round(3).to_string())
    print(f"\nEstimates of lambda = {DEPENDENCE}")
    for name in ESTIMATORS:
        values, errors = np.array([each[name] for each in estimates]).T
        print(f"{name:26} mean {values.mean():.3f}  sd {values.std():.3f}  median se {np.median(errors):.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
