"""The models that a search can end in, and the hypotheses that it can test on the way."""

from dataclasses import dataclass, replace
from typing import NamedTuple


def _suffix(order: int) -> str:
    return str(order) if order > 1 else ""


class Lag(NamedTuple):
    """A term of the formula, averaged over the neighbours of one order."""

    order: int
    term: str

    @property
    def name(self) -> str:
        return f"W{_suffix(self.order)}_{self.term}"


@dataclass(frozen=True)
class Candidate:
    """The formula, plus lags of its terms, and the orders at which y or the error depends on neighbours."""

    lags: tuple[Lag, ...] = ()
    y_orders: tuple[int, ...] = ()
    error_orders: tuple[int, ...] = ()
    method: str = "ols"

    @property
    def name(self) -> str:
        if self.error_orders:
            return "sdem" if self.lags else "sem"
        if self.y_orders:
            return "sdm" if self.lags else "sar"
        return "slx" if self.lags else "ols"

    @property
    def parts(self) -> tuple[str, ...]:
        """What the model adds to the formula, whatever the estimator."""
        on_y = [f"W{_suffix(order)}y" for order in self.y_orders]
        on_error = [f"W{_suffix(order)}u" for order in self.error_orders]
        return (*on_y, *on_error, *(lag.name for lag in self.lags))

    @property
    def spatial_names(self) -> list[str]:
        """The names of the parameters on the lags of y and of the error."""
        rhos = [f"rho{_suffix(order)}" for order in self.y_orders]
        return rhos + [f"lambda{_suffix(order)}" for order in self.error_orders]

    def plus(self, addition: Lag | int) -> "Candidate":
        """Add a lagged term, or the lag of y at an order."""
        if isinstance(addition, Lag):
            return replace(self, lags=tuple(sorted({*self.lags, addition})))
        return replace(self, y_orders=tuple(sorted({*self.y_orders, addition})))

    def describe(self) -> str:
        """The model in words.

        >>> SAR.plus(Lag(1, "income")).describe()
        'the spatial Durbin model (Wy, W_income), by maximum likelihood'
        """
        parts = f" ({', '.join(self.parts)})" if self.parts else ""
        return f"the {_MODELS[self.name]}{parts}, by {_METHODS[self.method]}"


_MODELS = {
    "ols": "model without spatial terms",
    "sar": "spatial lag model",
    "sem": "spatial error model",
    "slx": "model with lagged regressors",
    "sdm": "spatial Durbin model",
    "sdem": "spatial Durbin error model",
}
_METHODS = {
    "ols": "least squares",
    "ml": "maximum likelihood",
    "cochrane-orcutt": "Cochrane-Orcutt",
    "durbin": "Durbin's two steps",
}

OLS = Candidate()
SAR = Candidate(y_orders=(1,), method="ml")
SEM = Candidate(error_orders=(1,), method="ml")


@dataclass(frozen=True)
class Hypothesis:
    """A test of the ``null`` model: on its residuals, or against an ``alternative`` that nests it.

    ``addition`` names the one lag that the alternative adds, where it adds just one.
    """

    name: str
    meaning: str
    null: Candidate = OLS
    alternative: Candidate | None = None
    addition: str = ""


LM_ERROR = Hypothesis("lm_error", "LM test for spatially correlated errors")
LM_LAG = Hypothesis("lm_lag", "LM test for a spatial lag of y")
ROBUST_ERROR = Hypothesis("robust_lm_error", "LM test for correlated errors, robust to a lag of y")
ROBUST_LAG = Hypothesis("robust_lm_lag", "LM test for a lag of y, robust to correlated errors")
LM_DURBIN = Hypothesis("lm_durbin", "Joint LM test for lags of y and of the regressors")
ROBUST_WX = Hypothesis("robust_lm_wx", "LM test for lagged regressors, robust to a lag of y")
ROBUST_DURBIN_LAG = Hypothesis("robust_lm_durbin_lag", "LM test for a lag of y, robust to lagged regressors")
LR_RHO = Hypothesis("lr_rho", "Likelihood ratio test of rho", OLS, SAR)
LR_LAMBDA = Hypothesis("lr_lambda", "Likelihood ratio test of lambda", OLS, SEM)


def moran(model: Candidate = OLS) -> Hypothesis:
    fitted = f" with {', '.join(model.parts)}" if model.parts else ""
    return Hypothesis("moran", f"Moran's I (as z) of the least-squares residuals{fitted}", model)


RESIDUAL_TESTS = (moran(), LM_ERROR, LM_LAG, ROBUST_ERROR, ROBUST_LAG, LM_DURBIN, ROBUST_WX)


def common_factor(durbin: Candidate) -> Hypothesis:
    return Hypothesis("common_factor", "Common-factor test of the error model", SEM, durbin)


def added(model: Candidate, addition: Lag | int) -> Hypothesis:
    """The test of one more lag: F after least squares, else the likelihood ratio."""
    larger = model.plus(addition)
    part = addition.name if isinstance(addition, Lag) else Candidate(y_orders=(addition,)).parts[0]
    short, long = ("f", "F") if model.method == "ols" else ("lr", "Likelihood ratio")
    beside = f" beside {', '.join(model.parts)}" if model.parts else ""
    return Hypothesis(f"{short}_{part}", f"{long} test for adding {part}{beside}", model, larger, part)
