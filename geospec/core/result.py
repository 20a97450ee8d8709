"""What every fitted model offers, whichever family it belongs to."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from geospec.core import effects, map_layout
from geospec.core.case_weights import CaseWeights
from geospec.core.description import TERM, Contents, Description, Role
from geospec.core.hypotheses import restrictions
from geospec.core.inference import wald_table
from geospec.core.model import Model
from geospec.core.options import KINDS, Kind
from geospec.core.periods import one_view, views
from geospec.core.predictor import EFFECTS, EFFECTS_WITH_ERRORS, Effect, HeldOut, Predictor
from geospec.display.tables import Summarized, Summary, summarize
from geospec.errors import GeospecError, check_choice, check_flag, either, joined
from geospec.inputs.changes import Change
from geospec.inputs.sample import Sample
from geospec.numerics.statistic import Statistic, as_frame

INTERNAL = frozenset({"sample", "predictor", "description", "case_weights", "row_shares", "nesting"})
"""The members that geospec's own layers use. They are no part of the supported interface."""


def spread(sample: Sample, values: Any) -> np.ndarray:
    """Put a value for each row of the sample on all the shapes of its map, with NaN where dropped."""
    return views(sample, values=values)[0].spread(values)


def check_same_rows(sample: Sample, other: Sample, label: str) -> None:
    """Scores or likelihoods on different rows, or of different responses, say nothing about the models."""
    if not other.index.equals(sample.index):
        raise GeospecError(
            f"{label!r} was not fitted to the same rows in the same order ({other.n:,} rows against "
            f"{sample.n:,}). Drop the rows that any model cannot use, and fit them all to that frame."
        ).coded("different-rows")
    if not np.allclose(other.y, sample.y, rtol=0, atol=1e-9 * np.ptp(sample.y)):
        raise GeospecError(
            f"{label!r} explains other values ({other.y_name}, not {sample.y_name}), so the fits cannot be "
            "compared. Fit all models to the same response."
        ).coded("different-response")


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
    A subclass gives ``params``, ``bse``, ``sigma2``, and either a ``predictor`` or its own ``predict`` and
    ``marginal_effects``. The rest follows from those.
    """

    model: Model["Result"]
    sample: Sample
    _warnings: tuple[str, ...] = ()

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in INTERNAL]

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
        return (self.model.outcome.response(self.sample) - self.fittedvalues).rename("residual")

    def predict(self, new_data: pd.DataFrame | Kind | None = None, *, kind: Kind = "reduced") -> pd.Series:
        """Predict y, the expected count, the probability or the quantile.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows at the sample's own places change X there, with spillovers. Other rows are joined to
            the map by the rule that made the weights. A panel's rows need its two keys: they may fill a gap,
            or make a further period if there are no time effects. Rows that cannot be used get NaN.
        kind : {"reduced", "structural", "trend", "loo"}
            ``"trend"`` leaves out the lag of y and the errors, and ``"reduced"`` is the mean given X alone.
            ``"structural"`` adds the neighbours' observed y and errors to the trend; for counts and
            successes it is the smoothed value. ``"loo"`` rests on the y at every other place, and on
            coefficients estimated from those, which is the best prediction for a gap or a new place. In a
            model with no spatial dependence, the first three are the same.

        Examples
        --------
        >>> import geospec as gs
        >>> tracts = gs.datasets.boston()
        >>> fit = gs.sar("log(VALUE) ~ ROOMS", tracts)
        >>> gain = fit.predict(tracts.assign(ROOMS=tracts.ROOMS + 1)) - fit.predict()
        >>> bool(abs(gain.mean() - fit.impacts().total["ROOMS"]) < 1e-9)
        True
        """
        chosen = check_choice("kind", new_data if isinstance(new_data, str) else kind, KINDS)
        if new_data is None or isinstance(new_data, str):
            return self.sample.series(self.predictor.in_sample(chosen), self._prediction_name(chosen))
        if not isinstance(new_data, pd.DataFrame):
            message = f"new_data must be a DataFrame with the terms' columns, not {type(new_data)}."
            raise GeospecError(message, "bad-value", option="new_data")
        values = self.predictor.for_new_data(new_data, chosen)
        return pd.Series(values, new_data.index, name=self._prediction_name(chosen))

    def predict_held_out(self, rows: np.ndarray) -> np.ndarray:
        """Choose and fit again without the rows of this mask, and predict them. Their y is never read.

        A category that occurs only in these rows counts as the reference.
        """
        mask = np.asarray(rows)
        if mask.shape != (self.nobs,) or not np.isin(mask, (0, 1)).all():
            raise GeospecError(
                f"rows= takes True or False for each of the {self.nobs:,} rows that were fitted, such as "
                "data['DISTRICT'] == 3, and not their positions or labels."
            ).coded("bad-value", option="rows")
        return self.predictor.held_out(mask.astype(bool))[0]

    def marginal_effects(
        self,
        variable: str,
        *,
        average: bool = True,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        alpha: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The effect of a variable on the response, through every power, spline and interaction it enters.

        The effect on a place is that of one more unit there (``direct``), everywhere else (``indirect``),
        or both (``total``). That of a category is the change from its reference to each other level.

        Parameters
        ----------
        variable : str
        average : bool, default True
            False gives each place's effects, without errors.
        at : dict, optional
            Variables of the formula, with the value that every place is given. A list gives a row for each.
        by : str, Series or list of them, optional
            A column or an expression such as ``"age > 50"``. Each group gets the mean over its own rows.
        alpha : float, optional
            One less the level of the interval. By default 0.05.

        Returns
        -------
        Series or DataFrame
            The three means and their standard errors, with a row for each value, group and level if there
            are any. With ``at``, ``by`` or ``alpha``, ``lower`` and ``upper`` bound the total.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.sar("log(VALUE) ~ ROOMS * log(CRIME)", gs.datasets.boston())
        >>> fit.marginal_effects("ROOMS", at={"CRIME": 10})[["total", "lower", "upper"]].round(2).tolist()
        [0.42, 0.29, 0.54]
        """
        if not check_flag("average", average):
            return effects.local_table(self.predictor, variable, at, by, alpha)
        table = effects.mean_table(self.predictor, variable, at, by, self._degrees_of, alpha)
        table = table[list(EFFECTS_WITH_ERRORS)] if at is None and by is None and alpha is None else table
        return table.iloc[0].rename(variable) if table.index.names == [None] else table

    def effect_curve(
        self,
        variable: str,
        values: Iterable[float] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        effect: Effect = "total",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The slope of the response in a variable along its range, with a pointwise interval.

        At each value, every place is given that value and keeps its other variables.

        Parameters
        ----------
        variable : str
        values : list of float, optional
            By default 25, from the first to the last percentile.
        at : dict, optional
            Other variables to hold at one value each.
        effect : {"total", "direct", "indirect"}
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Indexed by the values, with the columns ``effect``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.ols("log(VALUE) ~ ROOMS + I(ROOMS**2)", gs.datasets.boston())
        >>> fit.effect_curve("ROOMS", [5, 8])["effect"].round(2).tolist()
        [0.21, 0.54]
        """
        return effects.curve(self.predictor, variable, values, at, self._degrees_of, alpha, effect)

    def plot_effect(
        self,
        variable: str,
        by: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        effect: Effect = "total",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw ``effect_curve``, or the effect of each level of a category, with intervals. Returns the Axes.

        With ``by`` it draws the mean effect in each group, so ``plot_effect("treated", by="year")`` is an
        event study. The options are those of ``marginal_effects`` and ``effect_curve``.
        """
        from geospec.core.effect_chart import draw

        return draw(self.predictor, self.model, variable, at, by, self._degrees_of, alpha, effect, ax)

    def impacts(self) -> pd.DataFrame:
        """The mean effect of each column of X on the response in the same place, in other places, and in all.

        That of a category's dummy is the change from the reference. A smoother has a row for each variable.
        A column moves alone, so for a variable with a square or an interaction read ``marginal_effects``.

        Examples
        --------
        >>> import geospec as gs
        >>> list(gs.sdm("log(VALUE) ~ ROOMS + NOX", gs.datasets.boston()).impacts().columns)
        ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
        """
        return self._impacts[list(EFFECTS_WITH_ERRORS)].copy()

    def wald_test(self, hypotheses: str | Sequence[str]) -> Statistic:
        """Test linear hypotheses on the coefficients, with the fit's own covariance and degrees of freedom.

        Coefficients that vary over the map stand for their means over the rows.

        Parameters
        ----------
        hypotheses : str or list of str
            Equations in the names of ``coefficient_table()``, such as ``"x + x:post = 0"`` or
            ``"a = b = 2 * c"``, which are tested together. A term such as ``"C(year)"`` stands for all its
            coefficients. With no right side, it is 0.

        Returns
        -------
        Statistic
            An F, or a chi-squared if the fit has no ``df_resid``. For one hypothesis, ``estimate`` and
            ``se`` are those of its sum of coefficients.

        Examples
        --------
        >>> import geospec as gs
        >>> fit = gs.ols("CRIME ~ INC + HOVAL", gs.datasets.columbus())
        >>> test = fit.wald_test("INC = HOVAL")
        >>> print(round(test.estimate, 2), round(test.pvalue, 4))
        -1.32 0.0017
        """
        names, terms = list(self.coefficient_table().index), dict[str, list[str]]()
        for name, role in self.description.roles.items():
            if role.rank == TERM and role.term and name in names:
                terms.setdefault(role.term, []).append(name)
        return self._wald(*restrictions(hypotheses, names, terms))

    def tests(self) -> pd.DataFrame:
        """The specification tests that apply to this fit, with columns statistic, df and pvalue."""
        return as_frame({})

    def coefficient_table(self, show: Literal["params"] | Effect = "params") -> pd.DataFrame:
        """Each coefficient, or each impact of one kind, with its ``estimate``, ``se`` and ``pvalue``.

        A smoother's local coefficient is given by its median and that of ``svc`` by its mean, with quartiles.
        """
        if check_choice("show", show, ("params", *EFFECTS)) == "params":
            return self._coefficient_table()
        return self._impact_table(show)

    def to_record(self) -> dict[str, object]:
        """What ``results.json`` keeps of this fit."""
        record = {"name": self.name, "formula": self.sample.formula, "nobs": self.nobs, "sigma2": self.sigma2}
        weighted = {"case_weights": self.case_weights.name} if self.case_weights else {}
        record |= {"panel": list(self.sample.panel.keys)} if self.sample.panel else {}
        return record | self.model.outcome.options | weighted

    def summary(self) -> Summary:
        """The estimates, how they were made, and every warning."""
        own = self._contents()
        title = f"{self.model.title} ({self.name.upper()})" if own.abbreviated else self.model.title
        facts = {**self.description.sample_facts, **self.model.outcome.facts(), **own.facts}
        notes = [*own.notes, *self.description.shared_notes]
        if compound := self.sample.compound_variables:
            where = either("marginal_effects()", "geospec fit --effect-of")
            notes.append(
                f"No one coefficient is the whole effect of {joined(compound, 'or')}. {where} gives that."
            )
        return summarize(title, facts, own.tables, notes, self.warnings + own.warnings, own.lead)

    def pseudo_r2(self, kind: Kind = "reduced") -> float:
        """The squared correlation of y with the predictions of this kind.

        For counts, successes and quantiles it is the share of the deviance or check loss that they explain.
        Rows count by any case weights.
        """
        predicted = np.asarray(self.predict(kind=kind), dtype=float)
        return self.model.outcome.explained(self.sample, predicted, self.row_shares)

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
            muted_in=self.description.muted,
            caution_for=self.description.caution,
            ax=ax,
            style=style,
        )

    def explore(
        self, column: str | None = None, *, effect: str | None = None, period: Any = None, **options: Any
    ) -> Any:
        """An interactive folium map of what ``plot`` draws. ``options`` go to GeoPandas' ``explore``."""
        from geospec.display.interactive import explore

        if not isinstance(column, str | None):
            message = f"column={column!r} cannot be used: explore() colours the map by one column."
            raise GeospecError(message, "bad-value", option="column")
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

    # What geospec's own layers ask of a fit, and what a family overrides to answer them.

    @property
    def predictor(self) -> Predictor:
        return OwnMethods(self.sample, self)

    @property
    def description(self) -> Description:
        names, weights = self.sample.names, self.case_weights
        return Description(
            roles={names[j]: Role(TERM, term) for term, own in self.sample.terms.items() for j in own},
            sample_facts=self.sample.facts() | (weights.facts() if weights else {}),
            columns=self._columns,
            footnotes=["see the warnings in its summary."] if self._warnings else [],
        )

    @cached_property
    def case_weights(self) -> CaseWeights | None:
        return CaseWeights.of(self.model, self.sample)

    @property
    def row_shares(self) -> np.ndarray | None:
        """How much each row counts in a score, with a mean of 1. None if there are no case weights."""
        return None if self.case_weights is None else self.case_weights.relative

    def _contents(self) -> Contents:
        facts = {**self.description.key_facts, **self.description.measures}
        return Contents(facts, {"": self.coefficient_table()}, abbreviated=False)

    def _coefficient_table(self) -> pd.DataFrame:
        return wald_table(self.params, self.bse, self.df_resid)

    def _impact_table(self, effect: str) -> pd.DataFrame:
        return effects.tested(self._impacts, effect)

    def _wald(self, R: np.ndarray, r: np.ndarray, null: str) -> Statistic:
        """Test Rb = r, where b runs as the rows of ``coefficient_table()``."""
        raise GeospecError(f"A {self.name} fit has no covariance to test hypotheses with.", "no-covariance")

    def _degrees_of(self, change: Change) -> float | None:
        """The degrees of freedom in the test of an effect."""
        return self.df_resid

    def _prediction_name(self, kind: str) -> str:
        return kind

    def _columns(self) -> pd.DataFrame:
        """What is worth mapping, a row for each row of the sample."""
        observed = self.model.outcome.response(self.sample)
        columns = {"observed": observed, "fitted": self.fittedvalues, "residual": self.resid}
        columns |= {kind: self.predict(kind=kind) for kind in self.description.kinds}
        if (per := self.model.outcome.per(self.sample)) is not None:
            columns |= {f"{name}_rate": columns[name] / per for name in ("observed", "fitted")}
        return self.sample.frame(np.column_stack(list(columns.values())), list(columns))

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        return effects.rows_of(self.predictor, self.predictor.impact_changes(), self._degrees_of)

    def _chosen(self, column: Any, effect: str | None) -> pd.DataFrame:
        if effect is not None:
            if column is not None:
                raise GeospecError("Give column= or effect=, not both.", "conflicting-options")
            return self.marginal_effects(effect, average=False)["total"].to_frame(f"effect of {effect}")
        known = self._columns()
        default = "fitted_rate" if "fitted_rate" in known else "fitted"
        names = column if isinstance(column, list | tuple) and column else [column]
        names = [check_choice("column", default if name is None else name, known) for name in names]
        return known[list(dict.fromkeys(names))]


@dataclass(frozen=True, eq=False)
class OwnMethods(Predictor):
    """The predictor of a result that writes ``predict`` and ``marginal_effects`` itself."""

    fit: Result

    def in_sample(self, kind: str) -> np.ndarray:
        raise NotImplementedError(f"{type(self.fit).__name__} must give a predictor, or its own predict.")

    def for_new_data(self, new_data: pd.DataFrame, kind: str) -> np.ndarray:
        return self.in_sample(kind)

    def held_out(self, rows: np.ndarray) -> HeldOut:
        if type(self.fit).predict_held_out is not Result.predict_held_out:
            return self.fit.predict_held_out(rows), {}
        return self.fit.model.fit(self.sample.take(~rows)).predict(self.sample.data[rows]).to_numpy(), {}

    def impact_changes(self) -> Iterable[Change]:
        return (self.slope(variable, {}) for variable in self.sample.variables)

    def own_slopes(self, variable: str) -> np.ndarray:
        return np.broadcast_to(self.fit.marginal_effects(variable, average=False)["total"], self.sample.n)

    def local_effects(self, change: Change) -> np.ndarray:
        return self._effects(change, average=False)[list(EFFECTS)].to_numpy()

    def mean_effect(self, change: Change) -> np.ndarray:
        return self._effects(change, average=True).reindex(EFFECTS_WITH_ERRORS).to_numpy(dtype=float)

    def _effects(self, change: Change, average: bool) -> Any:
        plain = not change.at and change.shares is None and change.start is None
        if not plain or type(self.fit).marginal_effects is Result.marginal_effects:
            raise NotImplementedError(f"{type(self.fit).__name__} must give a predictor for this.")
        return self.fit.marginal_effects(change.name, average=average)
