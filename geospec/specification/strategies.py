"""The search strategies, as decision rules. Each serves real data and simulation alike.

To add one, write a function from a ``SearchPath`` to a ``Candidate`` and enter it in ``STRATEGIES``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from geospec.errors import Message
from geospec.specification import candidates
from geospec.specification.candidates import OLS, SAR, SEM, Candidate, Hypothesis, Lag, added
from geospec.specification.paths import SearchPath

PreTest = Literal["moran", "moran-cochrane-orcutt", "moran-durbin"]
StrategyName = Literal["classic", "robust", "hybrid", "hendry", "lsve", "sve1", "sve2", "koley-bera", PreTest]
Strategies = StrategyName | Literal["all"] | Sequence[StrategyName | Literal["all"]]
ErrorMethod = Literal["ml", "cochrane-orcutt", "durbin"]
_LM_TESTS = candidates.LM_LAG, candidates.LM_ERROR
_ROBUST_TESTS = candidates.ROBUST_LAG, candidates.ROBUST_ERROR


def classic(path: SearchPath) -> Candidate:
    """Follow the more significant LM test. LSVE is the same rule under an earlier name."""
    return _lag_or_error(path, _LM_TESTS, tiebreak=_LM_TESTS)


def robust(path: SearchPath) -> Candidate:
    """Follow the more significant robust LM test."""
    return _lag_or_error(path, _ROBUST_TESTS, tiebreak=_ROBUST_TESTS)


def hybrid(path: SearchPath) -> Candidate:
    """Use the LM tests, and let the robust ones decide when both reject."""
    return _lag_or_error(path, _LM_TESTS, tiebreak=_ROBUST_TESTS)


def hendry(path: SearchPath) -> Candidate:
    """Start from the Durbin model: the common factor says lag or error, then test that parameter."""
    if path.rejects(candidates.common_factor(path.statistics.setting.durbin)):
        return SAR if path.rejects(candidates.LR_RHO) else OLS
    return SEM if path.rejects(candidates.LR_LAMBDA) else OLS


def sve1(path: SearchPath) -> Candidate:
    """Add lags of y and X by F tests. If the residuals stay correlated, take the error model instead."""
    model = _expand(path, OLS, [*path.plan.orders, *path.plan.lags])
    return SEM if path.rejects(candidates.moran(model)) else model


def sve2(path: SearchPath) -> Candidate:
    """Choose as Classic does, then add lags of X unless that gave the error model."""
    model = classic(path)
    return model if model == SEM else _expand(path, model, path.plan.lags)


def moran(path: SearchPath, method: str = "ml") -> Candidate:
    """Fit the error model if Moran's I of the residuals is significant."""
    error_model = Candidate(error_orders=path.plan.orders, method=method)
    return error_model if path.rejects(candidates.moran()) else OLS


def koley_bera(path: SearchPath) -> Candidate:
    """After a joint test for the Durbin model, keep whichever of Wy and WX its robust test supports."""
    if not path.rejects(candidates.LM_DURBIN):
        return OLS
    model = SAR if path.rejects(candidates.ROBUST_DURBIN_LAG) else OLS
    if path.rejects(candidates.ROBUST_WX):
        return replace(model, lags=path.statistics.setting.lags)
    if model == OLS:
        note = "The joint test finds spatial dependence, but neither robust test can place it."
        path.warnings.append(Message(note, "unplaced-dependence"))
    return model


def _lag_or_error(path: SearchPath, tests: Sequence[Hypothesis], tiebreak: Sequence[Hypothesis]) -> Candidate:
    lag, error = map(path.rejects, tests)
    if lag and error:
        return SAR if path.stronger(*tiebreak) else SEM
    return SAR if lag else SEM if error else OLS


def _expand(path: SearchPath, model: Candidate, additions: Sequence[Lag | int]) -> Candidate:
    """Add the most significant lag, again and again, until none is significant."""
    while larger := path.best([added(model, one) for one in additions if model.plus(one) != model]):
        model = larger
    return model


class Strategy(NamedTuple):
    """A rule, the level of each of its tests in its source, and the settings that it reads."""

    rule: Callable[[SearchPath], Candidate]
    level: float
    source: str
    options: tuple[str, ...] = ()


_2003, _1992 = "Florax, Folmer and Rey (2003)", "Florax and Folmer (1992)"

STRATEGIES = {
    "classic": Strategy(classic, 0.025, _2003),
    "robust": Strategy(robust, 0.025, _2003),
    "hybrid": Strategy(hybrid, 0.025, _2003),
    "hendry": Strategy(hendry, 0.025, _2003),
    "lsve": Strategy(classic, 0.025, _1992),
    "sve1": Strategy(sve1, 0.01, _1992, ("candidates", "orders")),
    "sve2": Strategy(sve2, 0.01, _1992, ("candidates", "orders")),
    "moran": Strategy(moran, 0.05, _1992, ("orders", "method")),
    "koley-bera": Strategy(koley_bera, 0.01, "Koley and Bera (2024)"),
}

# The pre-test with its other two estimators. "all" leaves them out: they choose as "moran" does.
VARIANTS = {
    f"moran-{method}": STRATEGIES["moran"]._replace(rule=partial(moran, method=method), options=("orders",))
    for method in ("cochrane-orcutt", "durbin")
}
