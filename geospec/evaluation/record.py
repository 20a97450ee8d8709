"""The content of a comparison's results.json. docs/comparison.md describes it; keys are only ever added."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from geospec.evaluation.checks import Checks
from geospec.evaluation.comparison import Evaluation

_OPTIONS = ("regimes", "absorb", "cov", "cluster", "cutoff")


def record_of(comparison: Evaluation, checks: Checks, origin: Mapping[str, Any] | None) -> dict[str, Any]:
    basis, trials = comparison.workings.basis, comparison.workings.trials
    sample, blocks = basis.sample, basis.blocks
    explanations = (
        fit.to_record() | {"scores": comparison.scores.loc[label]}
        for label, fit in trials.fits.items()
        if fit is comparison.explanation
    )
    said = {text for fit in trials.fits.values() for text in fit.warnings}
    tests, search, rho, sensitivity = map(checks.found.get, ("tests", "search", "rho_check", "sensitivity"))
    later = [text for part in checks.found.values() for text in part.warnings if text not in said]
    return {
        "kind": "compare",
        "command": None,
        "input": None,
        **(origin or {}),
        "formula": sample.formula,
        "outcome": {
            "family": basis.family.name,
            **basis.family.options,
            "score": basis.score_label,
            **({"case_weights": basis.weighted_by} if basis.weighted_by else {}),
        },
        "options": dict.fromkeys(_OPTIONS) | basis.groups | dict(basis.errors.options),
        "rows": {"read": len(sample.source), "used": sample.n, "dropped": sample.dropped},
        "sample_sha256": hashlib.sha256(np.column_stack([sample.y, sample.X]).tobytes()).hexdigest(),
        "weights": sample.weights.description,
        "blocks": blocks and {"count": blocks.count, "folds": blocks.folds},
        "chosen_in_folds": trials.choices,
        "verdict": comparison.verdict,
        "best": comparison.best,
        "table": comparison.table,
        "differences": comparison.differences,
        "models": {label: fit.to_record() for label, fit in comparison.fits.items()},
        "explanation": next(explanations, None),
        "tests": tests and tests.table,
        "search": search and {"selected": search.selected, "steps": search.steps.to_dict("records")},
        "rho_check": rho and {"verdict": rho.verdict, "table": rho.table, "alternatives": rho.alternatives},
        "sensitivity": sensitivity and sensitivity.table,
        "warnings": [*dict.fromkeys([*comparison.warnings, *later])],
        "omitted": checks.omitted,
    }
