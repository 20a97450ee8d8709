"""From a model's options, and a fit's scores and bread, to its robust, clustered or HAC covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np

from geospec.core.clusters import Clusters, informative_rows
from geospec.core.covariance import Covariance, LeastSquaresCov
from geospec.core.design import Design
from geospec.core.hac import Cutoff, Hac
from geospec.core.options import CountEffects, named_columns
from geospec.errors import GeospecError, as_given, check_choice, counted, keyword, listing, warn
from geospec.inputs.sample import Sample
from geospec.numerics.least_squares import LeastSquares, inner
from geospec.numerics.sandwich import sandwich

HAC_OPTIONS = ("cutoff", "time_cutoff", "kernel")


@dataclass(frozen=True)
class ErrorOptions:
    """The standard errors that are asked for. ``cov`` is "cluster" whenever there are clusters."""

    cov: str = "classical"
    cluster: tuple[str, ...] = ()
    count_effects: str | None = None
    cutoff: Cutoff = None
    time_cutoff: int | None = None
    kernel: str | None = None

    @classmethod
    def of(
        cls,
        model: object,
        choices: Sequence[str] = get_args(LeastSquaresCov),
        robust: str = "HC1",
        default: str = "classical",
    ) -> Self:
        """Check those of the options that the model has. ``robust`` is the form that the word stands for."""
        given = vars(model)
        cov, cluster = given.get("cov"), named_columns("cluster", given.get("cluster"))
        if cov is not None:
            check_choice("cov", cov, choices)
        if cov == "cluster" and not cluster:
            raise _needs(as_given("cov", cov), "cluster")
        if cluster and cov not in (None, "cluster", "robust"):
            raise GeospecError(
                f"{as_given('cov', cov)} and {as_given('cluster', given['cluster'])} ask for different "
                "errors. Give one of them."
            ).coded("option-not-applicable", option="cluster")
        for option in HAC_OPTIONS:
            if given.get(option) is not None and cov != "hac":
                raise _needs(as_given(option, given[option]), "cov", "hac")
        if (counting := given.get("count_effects")) is not None:
            check_choice("count_effects", counting, get_args(CountEffects))
            if not cluster:
                raise _needs(as_given("count_effects", counting), "cluster")
            if not given.get("absorb") and (not given.get("panel") or given["effects"] in ("random", "none")):
                raise _needs(as_given("count_effects", counting), "absorb")
        cov = "cluster" if cluster else robust if cov == "robust" else cov or default
        return cls(cov, cluster, counting, *map(given.get, HAC_OPTIONS))


CLASSICAL = ErrorOptions()


def _needs(asked: str, option: str, value: object = ...) -> GeospecError:
    message = f"{asked} needs {keyword(option, value)}. Give that too, or leave it out."
    return GeospecError(message, "option-needed", option=option)


def robust_covariance(
    asked: ErrorOptions,
    scores: np.ndarray,
    bread: np.ndarray,
    sample: Sample,
    design: Design,
    ols: LeastSquares,
    resid: np.ndarray,
) -> Covariance:
    """The covariance of the kind HC0 to HC3, "cluster" or "hac", with its degrees of freedom.

    ``ols`` and ``resid`` are those of the regression that the fit amounts to at its estimate: weighted, and
    with the absorbed effects. They give leverages and degrees of freedom. ``bread`` has a row for each of
    its columns, and may have more for other parameters.
    """
    if asked.cluster:
        clusters = Clusters.of(sample, design, asked.cluster)
        spent = clusters.spent(design, len(bread), asked.count_effects)
        return clusters.covariance(scores, bread, design, spent)
    warnings = leverage_warnings(ols, sample)
    if asked.cov == "hac":
        rows = informative_rows(design) | ~_fitted_exactly(ols)  # A spatial filter gives lone rows a score.
        hac = Hac.of(sample, rows, asked.cutoff, asked.time_cutoff, asked.kernel)
        return hac.covariance(
            scores, bread, ols, resid, design.names, design.intercept_names(sample), warnings
        )
    matrix = sandwich((scores.T * inflation(ols, asked.cov, design)).T, bread)
    return Covariance(matrix, f"heteroskedasticity-robust ({asked.cov})", True, ols.df_resid, warnings)


def least_squares_covariance(
    asked: ErrorOptions, sample: Sample, design: Design, ols: LeastSquares, resid: np.ndarray
) -> Covariance:
    if asked.cov == "classical":
        return Covariance(resid @ resid / ols.df_resid * ols.inverse, "classical", df=ols.df_resid)
    return robust_covariance(asked, ols.Q * resid[:, None], ols.root, sample, design, ols, resid)


def inflation(ols: LeastSquares, cov: str, design: Design) -> np.ndarray | float:
    """What each residual is multiplied by (MacKinnon and White 1985)."""
    if cov in ("HC0", "HC1"):
        return 1.0 if cov == "HC0" else np.sqrt(np.count_nonzero(informative_rows(design)) / ols.df_resid)
    free = np.where(_fitted_exactly(ols), np.inf, 1 - ols.leverage)
    return free ** (-0.5 if cov == "HC2" else -1.0)


def _fitted_exactly(ols: LeastSquares) -> np.ndarray:
    return ols.leverage > 1 - 1e-10


def leverage_warnings(ols: LeastSquares, sample: Sample) -> tuple[str, ...]:
    # A row that is alone in an absorbed group has no part in any coefficient.
    alone = sample.index[_fitted_exactly(ols) & (inner(ols.Q.T, ols.Q.T) > 1e-10)]
    if not len(alone):
        return ()
    message = (
        f"The model fits {counted(len(alone), 'row')} exactly ({listing(alone)}), as when a category has one "
        "member. Robust standard errors are too small for the coefficients that rest on such a row, and "
        "right for the others."
    )
    return (warn(message, "rows-fitted-exactly", count=len(alone)),)
