"""What the fits that maximize a likelihood share, and what a likelihood-ratio test asks of them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geospec.core.description import Description
from geospec.core.global_result import GlobalResult


class Nesting(NamedTuple):
    """A fit as a special case of others."""

    parameters: int
    islands: int  # how many of them are intercepts of islands
    robust: bool  # whether its errors allow for more than its likelihood does
    obstacle: Callable[
        [Any], str | None
    ]  # why no restriction turns a fit of its family into it, if none does
    further: frozenset[str]  # those beside the coefficients, such as alpha, rho and the latent variance


class WithLikelihood(GlobalResult):
    """``llf`` is NaN if the estimator that was chosen has no likelihood."""

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    def aic(self) -> float:
        """-2 llf + 2 for each parameter. As in statsmodels, a linear regression's variance is not counted."""
        return -2 * self.llf + 2 * self._count

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * self._count)

    def to_record(self) -> dict[str, object]:
        return super().to_record() | {"llf": self.llf, "aic": self.aic, "bic": self.bic}

    @property
    def description(self) -> Description:
        return replace(super().description, measures={"Log-likelihood": self.llf, "AIC": self.aic})

    def nesting(self) -> Nesting:
        """A family refuses first if ``llf`` is no true likelihood."""
        islands, robust = len(self._design.islands), self._covariance.robust
        return Nesting(self._count, islands, robust, self._obstacle, self._further)

    @abstractmethod
    def _obstacle(self, wide: Any) -> str | None: ...

    @property
    def _further(self) -> frozenset[str]:
        return frozenset(self._added)

    @property
    def _count(self) -> int:
        """How many parameters the likelihood has."""
        return self._design.count + len(self._further)
