"""The content of a comparison's results.json. docs/comparison.md describes it; keys are only ever added."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from geospec.evaluation.comparison import Evaluation
from geospec.evaluation.models import is_smoother, uses_weights
from geospec.report.parts import Parts


def record_of(comparison: Evaluation, parts: Parts, origin: Mapping[str, Any] | None) -> dict[str, Any]:
    sample, blocks, first = comparison._sample, comparison._blocks, comparison.warnings
    tests, search, rho, sensitivity = map(parts.found.get, ("tests", "search", "rho_check", "sensitivity"))
    later = [text for part in parts.found.values() for text in part.warnings]
    return {
        "kind": "compare",
        "command": None,
        "input": None,
        **(origin or {}),
        "formula": sample.formula,
        "rows": {"read": len(sample.source), "used": sample.n, "dropped": sample.dropped},
        "sample_sha256": hashlib.sha256(np.column_stack([sample.y, sample.X]).tobytes()).hexdigest(),
        "weights": sample.weights.description,
        "blocks": blocks and {"count": blocks.count, "folds": blocks.folds},
        "verdict": comparison.verdict,
        "best": comparison.best,
        "table": comparison.table,
        "differences": comparison.differences,
        "models": {label: _model(fit) for label, fit in comparison.fits.items()},
        "tests": tests and tests.table,
        "search": search and {"selected": search.selected, "steps": search.steps.to_dict("records")},
        "rho_check": rho and {"verdict": rho.verdict, "table": rho.table},
        "sensitivity": sensitivity and sensitivity.table,
        "warnings": [*dict.fromkeys([*first, *(t for t in later if not any(f.endswith(t) for f in first))])],
        "omitted": parts.omitted,
    }


def _model(fit: Any) -> dict[str, Any]:
    shared = {"name": fit.name, "formula": fit.sample.formula, "sigma2": getattr(fit, "sigma2", None)}
    if is_smoother(fit.name):
        names = ["window", "gcv", "cv", "aicc", "df1", "df2", "curve"]
        columns = fit._columns().filter(regex="^b_").rename(columns=lambda name: name.removeprefix("b_"))
        spread = columns.quantile([0, 0.25, 0.5, 0.75, 1]).set_axis(["min", "q25", "median", "q75", "max"]).T
        return shared | {name: getattr(fit, name, None) for name in names} | {"local_coefficients": spread}
    names = ["params", "bse", "pvalues", "llf", "aic", "bic"]
    weights = fit.sample.weights.description if uses_weights(fit.name) else None
    return (
        shared
        | {name: getattr(fit, name, None) for name in names}
        | {"weights": weights, "impacts": fit.impacts()}
    )
