"""Fixed effects for the estimators that cannot project them out, and give each a column of its own."""

import numpy as np
from scipy import sparse

from geospec.core.design import Design
from geospec.errors import GeospecError, call, warn
from geospec.inputs.weights.matrix import Weights

MOST_EFFECTS = 2_000
MOST_CELLS = 50_000_000
SHORT_GROUPS = 10  # rows to each effect
NOTICED = 0.5  # a bias of so many standard errors takes a 95% interval's coverage to 92%


def with_dummies(design: Design) -> np.ndarray:
    """The design's columns, and then one for each absorbed effect that is free."""
    return design.X if design.absorbed is None else np.hstack([design.X, design.absorbed.matrix.toarray()])


def check_effects(design: Design, model: str) -> None:
    """Refuse more effects than the estimator can hold."""
    n, count = len(design.X), design.count - len(design.names)
    if count > (limit := min(MOST_EFFECTS, MOST_CELLS // n)):
        raise GeospecError(
            f"This {model} fit gives each fixed effect a column, and there are {count:,}. With {n:,} rows "
            f"the limit is {limit:,}. Use larger groups, or {call('slx')}, which takes any number."
        ).coded("too-many-effects", effects=count, limit=limit)


def effect_warnings(design: Design, weights: Weights | None) -> tuple[str, ...]:
    """What estimating many effects does to a likelihood (Neyman and Scott 1948).

    ``weights`` are those of a rho or lambda that is not corrected for them. With P the projection on the
    effects, its score at zero has the mean -tr PW, and the variance tr WW + tr W'W.
    """
    if (within := design.within) is None:
        return ()
    n, faults = len(design.X), []
    if weights is not None:
        S = sparse.csr_array(weights.sparse + weights.sparse.T) / 2
        if within.traces(S)[0] > NOTICED * np.sqrt(2 * S.power(2).sum()):
            faults.append("bias rho or lambda downwards, since neighbours share them")
    if n < SHORT_GROUPS * within.count:
        faults.append("take up a part of the errors, so that estimates can be biased and intervals too short")
    if not faults:
        return ()
    note = (
        f"With {n / within.count:.3g} rows to each of {within.count:,} fixed effects, the effects "
        f"{', and '.join(faults)}. Use larger groups, or compare with {call('slx')} and clustered errors."
    )
    return (warn(note, "incidental-parameters", effects=within.count),)
