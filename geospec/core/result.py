"""What every fitted model offers, whichever family it belongs to."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from geospec.core import map_layout
from geospec.core.case_weights import CaseWeights
from geospec.core.family import Gaussian
from geospec.core.inference import wald_table
from geospec.core.model import Model
from geospec.core.options import KINDS, Kind
from geospec.core.periods import one_view, views
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, check_choice
from geospec.inputs.formula.contrasts import Contrasts
from geospec.inputs.sample import Sample
from geospec.numerics.statistic import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Effect = Literal["direct", "indirect", "total"]
EFFECTS = get_args(Effect)
EFFECTS_WITH_ERRORS = (*EFFECTS, *(f"{effect}_se" for effect in EFFECTS))


def spread(sample: Sample, values: Any) -> np.ndarray:
    """Put a value for each row of the sample on all the shapes of its map, with NaN where dropped."""
    return views(sample, values=values)[0].spread(values)


def predicted(
    sample: Sample,
    new_data: pd.DataFrame | Kind | None,
    kind: Kind,
    in_sample: Callable[[str], np.ndarray],
    for_new_data: Callable[[pd.DataFrame, str], np.ndarray],
) -> pd.Series:
    """Check the arguments of ``predict``, and label the values that they ask for."""
    chosen = check_choice("kind", new_data if isinstance(new_data, str) else kind, KINDS)
    if new_data is None or isinstance(new_data, str):
        return sample.series(in_sample(chosen), chosen)
    if not isinstance(new_data, pd.DataFrame):
        raise GeospecError(f"new_data must be a DataFrame with the terms' columns, not {type(new_data)}.")
    return pd.Series(for_new_data(new_data, chosen), new_data.index, name=chosen)


def check_same_rows(sample: Sample, other: Sample, label: str) -> None:
    """Scores or likelihoods on different rows, or of different responses, say nothing about the models."""
    if not other.index.equals(sample.index):
        raise GeospecError(
            f"{label!r} was not fitted to the same rows in the same order ({other.n:,} rows against "
            f"{sample.n:,}). Drop the rows that any model cannot use, and fit them all to that frame."
        )
    if not np.allclose(other.y, sample.y, rtol=0, atol=1e-9 * np.ptp(sample.y)):
        raise GeospecError(
            f"{label!r} explains other values ({other.y_name}, not {sample.y_name}), so the fits cannot be "
            "compared. Fit all models to the same response."
        )


def level_table(contrasts: Contrasts, rows: Iterable[Any]) -> pd.DataFrame:
    """The effects of a category: for each level against the reference, the three means and their errors."""
    return pd.DataFrame(list(rows), contrasts.index, list(EFFECTS_WITH_ERRORS), dtype=float)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Summarized):
    """A fitted model, of any family.

    Attributes
    ----------
    model
        The model and its options. ``name`` is that of the function that fits it, such as ``"sar"``.
    params, bse, tvalues : Series or DataFrame
        The coefficients, their standard errors and the ratios. Local ones have a row for each observation.
    sigma2 : float
        The variance of the errors.
    fittedvalues, resid : Series
        The structural prediction, and y less that.
    nobs : int
    warnings : tuple of str

    Notes
    -----
    A subclass gives ``params``, ``bse``, ``sigma2``, ``predict`` and ``marginal_effects``. The rest follows
    from those, and is overridden where a family has more to say, or a faster way.
    """

    model: Model["Result"]
    sample: Sample
    _warnings: tuple[str, ...] = ()

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "sample"]

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def nobs(self) -> int:
        return self.sample.n

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about the data, the weights and this fit."""
        return tuple(
            dict.fromkeys(self.sample.warnings + self.model.outcome.cautions(self.sample) + self._warnings)
        )

    @property
    @abstractmethod
    def params(self) -> pd.Series | pd.DataFrame: ...

    @property
    @abstractmethod
    def bse(self) -> pd.Series | pd.DataFrame: ...

    @property
    @abstractmethod
    def sigma2(self) -> float: ...

    @property
    def df_resid(self) -> float | None:
        """The degrees of freedom of Student's t in tests, or None where they use the normal distribution."""
        return None

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        return self.params / self.bse

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict(kind="structural").rename("fitted")

    @property
    def resid(self) -> pd.Series:
        return (self._observed - self.fittedvalues).rename("residual")

    @abstractmethod
    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predictions for the sample, or for the rows of ``new_data``."""

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Fit again without the rows of this mask, and predict them. Their y is never read."""
        rows = self._mask(rows)
        return self.model.fit(self.sample.take(~rows)).predict(self.sample.data[rows]).to_numpy()

    @abstractmethod
    def marginal_effects(self, variable: str, *, average: bool = True) -> pd.Series | pd.DataFrame:
        """The direct, indirect and total effect of a variable, averaged or for each observation."""

    def impacts(self) -> pd.DataFrame:
        """The mean direct, indirect and total effect of each variable, with standard errors."""
        rows = [self.marginal_effects(variable) for variable in self.sample.variables]
        return pd.DataFrame(rows, list(self.sample.variables), list(EFFECTS_WITH_ERRORS), dtype=float)

    def tests(self) -> pd.DataFrame:
        """The specification tests that apply to this fit, with columns statistic, df and pvalue."""
        return as_frame({})

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """Each coefficient, or each impact of one kind, with its ``estimate``, ``se`` and ``pvalue``."""
        if show == "params":
            return wald_table(self.params, self.bse, self.df_resid)
        impacts = self.impacts()
        return wald_table(impacts[show], impacts[f"{show}_se"], self.df_resid)

    def to_record(self) -> dict[str, object]:
        """What ``results.json`` keeps of this fit."""
        record = {"name": self.name, "formula": self.sample.formula, "nobs": self.nobs, "sigma2": self.sigma2}
        weighted = {"case_weights": self._case_weights.name} if self._case_weights else {}
        record |= {"panel": list(self.sample.panel.keys)} if self.sample.panel else {}
        return record | self.model.outcome.options | weighted

    def summary(self) -> Summary:
        """The estimates, how they were made, and every warning."""
        facts = {
            **self._sample_facts(),
            **self.model.outcome.facts(),
            **self._key_facts(),
            **self._measures(),
        }
        return summarize(self.model.title, facts, {"": self.coefficient_table()}, (), self.warnings)

    def pseudo_r2(self, kind: Kind = "reduced") -> float:
        """The squared correlation of y with the predictions of this kind.

        For counts, successes and quantiles it is the share of the deviance or check loss that they explain.
        Rows count by any case weights.
        """
        return self._explained(kind, self._row_shares)

    def _explained(self, kind: Kind, shares: np.ndarray | None) -> float:
        predicted = np.asarray(self.predict(kind=kind), dtype=float)
        if not isinstance(family := self.model.outcome, Gaussian):
            return family.explained(self.sample, predicted, shares)
        known = np.isfinite(predicted)
        if known.sum() < 2:
            return float("nan")
        if np.ptp(predicted[known]) <= 1e-12 * np.ptp(self.sample.y):
            return 0.0
        weights = None if shares is None else shares[known]
        moments = np.cov(self.sample.y[known], predicted[known], aweights=weights)
        return min(float(moments[0, 1] / moments[0, 0] * moments[0, 1] / moments[1, 1]), 1.0)

    def to_geodataframe(self) -> pd.DataFrame:
        """The results beside the geometry, on all the caller's rows. Dropped rows are NaN."""
        return self.sample.on_map(self._columns())

    def plot(
        self,
        column: str | Sequence[str] | None = None,
        *,
        effect: str | None = None,
        period: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Map the predictions, the residuals, a local coefficient or a variable's effect.

        Parameters
        ----------
        column : str or list of str, default "fitted"
            Columns of ``to_geodataframe()``. Predictions in one list share their classes. With an exposure
            the default is ``"fitted_rate"``, since a map of counts shows mostly where people live.
        effect : str, optional
            A variable whose total marginal effect at each place is mapped instead.
        period : optional
            For a panel: one period, by default the latest; a list or ``"all"``, for maps that share their
            classes; or ``"mean"``.
        ax : matplotlib Axes, or one for each map, optional
        **style
            ``title``, ``label``, ``legend``, ``diverging``, ``classes`` (a count, or the breaks),
            ``cmap``, and ``scheme`` ("rounded", "quantiles", "equal" or "natural"). ``insets=False`` leaves
            far territories where they are.

        Returns
        -------
        The Axes of one map, or the Figure of several.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("log(VALUE) ~ ROOMS", gs.datasets.boston())
        >>> fit.plot("residual").get_title()
        'SAR: residual'
        """
        from geospec.display import maps

        maps.check_style(style)
        return map_layout.draw(
            self.sample,
            self._chosen(column, effect),
            model=self.name,
            listed=not isinstance(column, str | None),
            period=period,
            muted_in=self._muted,
            caution_for=self._caution,
            ax=ax,
            style=style,
        )

    def explore(
        self, column: str | None = None, *, effect: str | None = None, period: Any = None, **options: Any
    ) -> Any:
        """An interactive folium map of what ``plot`` draws. ``options`` go to GeoPandas' ``explore``."""
        from geospec.display.interactive import explore

        if not isinstance(column, str | None):
            raise GeospecError(f"column={column!r} cannot be used: explore() colours the map by one column.")
        chosen = self._chosen(column, effect).iloc[:, 0]
        name = str(chosen.name)
        frame = one_view(self.sample, period).frame(self._columns().assign(**{name: chosen.to_numpy()}))
        return explore(frame, name, **{"diverging": map_layout.diverges(chosen), **options})

    def export(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write ``to_geodataframe()`` as .gpkg, .parquet, .csv, .shp or .geojson.

        The data's identifying columns go with it. A shapefile's names are cut to ten letters and
        kept distinct. A file that exists is replaced only with ``overwrite=True``.
        """
        from geospec.display.export import export, keyed

        return export(keyed(self.to_geodataframe(), self.sample.source), path, overwrite=overwrite)

    # What tables, comparisons and the report ask of every fit.

    def _columns(self) -> pd.DataFrame:
        """What is worth mapping, a row for each row of the sample."""
        columns = {"observed": self._observed, "fitted": self.fittedvalues, "residual": self.resid}
        columns |= {kind: self.predict(kind=kind) for kind in self._kinds}
        if (per := self.model.outcome.per(self.sample)) is not None:
            columns |= {f"{name}_rate": columns[name] / per for name in ("observed", "fitted")}
        return self.sample.frame(np.column_stack(list(columns.values())), list(columns))

    @cached_property
    def _case_weights(self) -> CaseWeights | None:
        return CaseWeights.of(self.model, self.sample)

    @property
    def _row_shares(self) -> np.ndarray | None:
        """How much each row counts in a score, with a mean of 1. None if there are no case weights."""
        return None if self._case_weights is None else self._case_weights.relative

    def _sample_facts(self) -> dict[str, object]:
        """The first lines of a summary."""
        return self.sample.facts() | (self._case_weights.facts() if self._case_weights else {})

    @property
    def _observed(self) -> np.ndarray:
        """y on the scale of the predictions."""
        return self.model.outcome.response(self.sample)

    _kinds = KINDS
    """The kinds of prediction that get a column."""

    @property
    def _kept_parameters(self) -> int:
        """How many parameters leave-one-out keeps from the full sample."""
        return 0

    @property
    def _local_terms(self) -> list[str]:
        """The columns of ``params`` that vary from place to place."""
        return []

    def _total_effects(self, variable: str) -> np.ndarray:
        """The slope of a variable's curve at each row, spillovers included."""
        return np.broadcast_to(self.marginal_effects(variable, average=False)["total"], self.nobs)

    @property
    def _spills_over(self) -> bool:
        """Whether a change in one place moves y in others."""
        return False

    def _leading_maps(self) -> dict[str, str]:
        """The columns of ``_columns()`` that show best what varies over the map, by title."""
        terms = sorted(self._local_terms, key=lambda term: term == "Intercept")
        return {term: f"b_{term}" for term in terms}

    def _roles(self) -> dict[str, tuple[int, str]]:
        """For each coefficient, its rank in a table of several fits, and the term that it belongs to."""
        names = self.sample.names
        return {names[j]: (0, term) for term, columns in self.sample.terms.items() for j in columns}

    def _mask(self, rows: Any) -> np.ndarray:
        """Check the ``rows`` to hold out. Positions in place of a mask would hold out others."""
        mask = np.asarray(rows)
        if mask.shape != (self.nobs,) or not np.isin(mask, (0, 1)).all():
            raise GeospecError(
                f"rows= takes True or False for each of the {self.nobs:,} rows that were fitted, such as "
                "data['DISTRICT'] == 3, and not their positions or labels."
            )
        return mask.astype(bool)

    def _held_out(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
        """``predict_held_out``, and what the fit without those rows chose for itself."""
        return self.predict_held_out(rows), {}

    def _key_facts(self) -> dict[str, object]:
        """What a comparison says of this fit beside its scores."""
        return {}

    def _measures(self) -> dict[str, object]:
        """The family's own measures of fit, for the foot of a table."""
        return {}

    def _shared_notes(self) -> list[str]:
        """Notes that a table gives once, however many of its fits have them."""
        return []

    def _footnotes(self) -> list[str]:
        """What the reader of a table must know about this fit's column."""
        return ["see the warnings in its summary."] * bool(self._warnings)

    def _figures(self) -> "dict[str, Axes | str]":
        """The charts that the report shows with the summary, by title, or why one is missing."""
        return {}

    def _muted(self, column: str) -> np.ndarray | None:
        """The rows to draw pale on a map of this column."""
        return None

    def _caution(self, column: str) -> str | None:
        """What the reader of a map of this column must know, if a check has voided part of it."""
        return None

    def _chosen(self, column: Any, effect: str | None) -> pd.DataFrame:
        if effect is not None:
            if column is not None:
                raise GeospecError("Give column= or effect=, not both.")
            return self.marginal_effects(effect, average=False)["total"].to_frame(f"effect of {effect}")
        known = self._columns()
        default = "fitted_rate" if "fitted_rate" in known else "fitted"
        names = column if isinstance(column, list | tuple) and column else [column]
        names = [check_choice("column", default if name is None else name, known) for name in names]
        return known[list(dict.fromkeys(names))]
