"""Errors in and out of sample, and the uncertainty of their differences."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from geospec import progress
from geospec.core.result import Result
from geospec.errors import GeospecError, counted
from geospec.evaluation.blocks import Blocks
from geospec.evaluation.models import display_name, is_smoother, quietly
from geospec.inputs.sample import Sample
from geospec.numerics.autocorrelation import moran_i

LEVEL = 0.95
TESTS = {"loo": "leave-one-out", "block": "block cross-validation"}
DIFFERENCES = ["test", "model", "against", "difference", "se", "lower", "upper", "pvalue"]


def block_predictions(fits: Mapping[str, Result], blocks: Blocks) -> tuple[pd.DataFrame, list[str]]:
    """Predict each fold from fits to the others. A fold that cannot be predicted is NaN, with the reason."""
    predicted = {label: np.full(len(blocks.fold), np.nan) for label in fits}
    reasons: dict[str, list[str]] = {}
    with progress.step("Cross-validating by blocks", blocks.folds * len(fits)) as advance, quietly():
        for fold in range(blocks.folds):
            held_out = blocks.fold == fold
            with ExitStack() as shared:
                for label, fit in fits.items():
                    shared.enter_context(fit.sample.region.sharing(~held_out))
                    try:
                        if (~held_out).sum() <= fit.sample.k:
                            raise GeospecError("Too few rows would be left. Use more folds or fewer terms.")
                        predicted[label][held_out] = _blind(fit, held_out)._predict_block(held_out)
                    except GeospecError as error:
                        reasons.setdefault(label, []).append(str(error))
                    advance(1)
    return pd.DataFrame(predicted), [
        f"{display_name(label)} could not be refitted in {counted(len(failures), 'fold')}: {failures[0]}"
        for label, failures in reasons.items()
    ]


def _blind(fit: Result, held_out: np.ndarray) -> Result:
    """The model with any count of knots or Fourier terms chosen again, without the held-out y."""
    sample = fit.sample
    if sample.design is None or not sample.design.chosen:
        return fit
    rest = sample.take(~held_out).with_formula(sample.formula)
    return fit._refit(
        replace(sample, X=rest.design_matrix(sample.data), names=rest.names, design=rest.design)
    )


def common_errors(y: np.ndarray, predicted: pd.DataFrame, test: str) -> tuple[pd.DataFrame, list[str]]:
    """Errors on the rows that every model predicts. A model that misses most rows is left unscored."""
    known = np.isfinite(predicted)
    scored = known.columns[known.mean() >= 0.5]
    common = known[scored].all(axis=1)
    notes = [
        f"{display_name(label)} predicts under half of the rows in {TESTS[test]}, so it has no score there."
        for label in known.columns.difference(scored)
    ]
    if not common.all():
        culprits = " or ".join(display_name(label) for label in scored if not known[label].all())
        notes.append(
            f"The scores of {TESTS[test]} leave out {counted(int((~common).sum()), 'row')} "
            f"that {culprits} cannot predict from the other rows."
        )
    errors = predicted.loc[common, scored if common.any() else []].rsub(y[common], axis=0)
    return errors.mask(errors.abs() < 1e-10 * np.ptp(y), 0.0), notes  # Rounding must not rank exact fits.


def rmse(errors: pd.DataFrame) -> pd.Series:
    return (errors**2).mean() ** 0.5


def in_sample(fit: Result, sample: Sample) -> dict[str, float]:
    residuals = sample.y - np.asarray(fit.predict(kind="structural"), dtype=float)
    complete = sample.has_weights and np.isfinite(residuals).all()
    return {
        "pseudo_r2": fit.pseudo_r2("reduced"),
        "pseudo_r2_structural": fit.pseudo_r2("structural"),
        "rmse": float(np.sqrt(np.nanmean(residuals**2))),
        "residual_moran": float(moran_i(residuals, sample.weights.sparse)) if complete else np.nan,
    }


def optimism(fit: Result) -> float:
    """The share by which leave-one-out flatters a model's RMSE.

    A spatial model keeps its p full-sample parameters, which lowers the mean squared error by
    about 2p/n (Akaike). A smoother keeps only its window, and least squares keeps nothing.
    """
    if fit.name == "ols":
        return 0.0
    return (1 if is_smoother(fit.name) else len(getattr(fit, "params", ()))) / fit.nobs


def differences(
    test: str, errors: pd.DataFrame, block: np.ndarray, optimism: Mapping[str, float] | None = None
) -> list[tuple[object, ...]]:
    """Each pair's difference in RMSE, the lower error first, with an interval clustered on blocks."""
    score = rmse(errors).sort_values(kind="stable")
    cluster = np.unique(block[errors.index], return_inverse=True)[1]
    groups = cluster.max(initial=0) + 1
    rows: list[tuple[object, ...]] = []
    for model, against in combinations(score.index, 2):
        difference = score[model] - score[against]
        # Each row's share of that difference. Errors may be dependent in any way inside a block, and t has
        # one degree of freedom fewer than there are blocks (Bester, Conley and Hansen 2011).
        shares = (errors[model] ** 2 - errors[against] ** 2) / (score[model] + score[against] or 1.0)
        sums = np.bincount(cluster, shares - difference)
        se = np.sqrt(groups / (groups - 1) * (sums @ sums)) / len(errors) if groups > 1 else np.nan
        mine, theirs = (score[one] * ((optimism or {}).get(one, 0) + 1e-9) for one in (model, against))
        reach = special.stdtrit(groups - 1, 0.5 + LEVEL / 2) * se
        lead = max(-difference - mine, 0.0)
        pvalue = 2 * special.stdtr(groups - 1, -lead / se) if se != 0 else float(lead == 0)
        interval = (difference - theirs - reach, difference + mine + reach)
        rows.append((test, model, against, difference, se, *interval, pvalue))
    return rows
