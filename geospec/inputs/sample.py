"""The checked rows on which every model is fitted. Rows are dropped and weights aligned here, once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import geopandas as gpd
import numpy as np
import pandas as pd

from geospec.errors import GeospecError, check_choice, warn
from geospec.inputs.case_weights import checked_weights
from geospec.inputs.formula.derivatives import sloped_variables
from geospec.inputs.formula.encoding import Encoding, checked_design
from geospec.inputs.formula.expressions import States
from geospec.inputs.formula.parsing import TermFactor, parse_formula, parse_variable
from geospec.inputs.formula.variables import (
    Values,
    by_cause,
    column_names,
    on_rows,
    one_column,
    read_inputs,
    report_dropped,
    unusable_rows,
)
from geospec.inputs.geometry.matching import first_is_repeated, repeat_warnings
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import (
    READING_WARNINGS,
    check_frame,
    geometry_of,
    is_located,
    repaired,
    require_geometry,
)
from geospec.inputs.panel.layout import Panel
from geospec.inputs.panel.region import PanelRegion, panel_region
from geospec.inputs.panel.table import LongTable
from geospec.inputs.region import Region
from geospec.inputs.scenario import Scenario, build_scenario, read_new_rows
from geospec.inputs.weights.api import rows_kept, weights_on
from geospec.inputs.weights.matrix import Weights, WeightsLike
from geospec.inputs.weights.supplied import is_rule

Missing = Literal["drop", "raise"]


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """y, X and the map, on the usable rows.

    ``rows`` are their positions in ``source``, the caller's frame. Work by position: ``index`` may repeat.
    ``design`` is None once X no longer comes from the formula. ``columns`` holds the further columns that
    a model asked for, such as its clusters, by the text that named them and labelled like the rows.
    """

    y: np.ndarray
    X: np.ndarray
    y_name: str
    names: tuple[str, ...]
    source: pd.DataFrame
    rows: np.ndarray
    region: Region
    formula: str = ""
    design: Encoding | None = None
    values: Values = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    own_warnings: tuple[str, ...] = ()
    columns: Mapping[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def from_arrays(
        cls, y: np.ndarray, X: np.ndarray, names: Sequence[str], weights: Weights | None = None
    ) -> Sample:
        """A sample without checks, for simulation."""
        source = pd.DataFrame(index=pd.RangeIndex(len(y)))
        return cls(y, X, "y", tuple(names), source, np.arange(len(y)), Region(None, weights))

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def k(self) -> int:
        return len(self.names)

    @cached_property
    def index(self) -> pd.Index:
        return self.source.index if self.n == len(self.source) else self.source.index[self.rows]

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.source.iloc[self.rows]

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ("Intercept",)

    @property
    def has_weights(self) -> bool:
        return self.region.has_weights

    @property
    def weights(self) -> Weights:
        return self.region.weights

    @property
    def places(self) -> Places:
        return self.region.places

    @property
    def sites(self) -> np.ndarray | None:
        """A code for each row's place, if some rows share one."""
        return self.region.sites

    @property
    def panel(self) -> Panel | None:
        return self.region.panel if isinstance(self.region, PanelRegion) else None

    @property
    def shapes(self) -> pd.DataFrame:
        """What a map draws: the caller's rows or, for a panel, its places."""
        return self.region.table.places if isinstance(self.region, PanelRegion) else self.source

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.own_warnings + self.region.warnings))

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The columns of X that each term of the formula fills."""
        return self.design.terms if self.design else {name: (at,) for at, name in enumerate(self.names)}

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns and geometry terms that have a slope."""
        return sloped_variables(self.design, self.values) if self.design else self.names[self.has_intercept :]

    @property
    def sources(self) -> list[frozenset[str]]:
        """The variables that each column of X is made of."""
        found = [frozenset([name]) for name in self.names]
        factors = self.design.parsed.factors if self.design else {}
        for term, columns in self.terms.items() if factors else ():
            used = [factor for name, factor in factors.items() if f":{name}:" in f":{term}:"]
            for column in columns:
                found[column] = frozenset(one.name for factor in used for one in factor.inputs)
        return found

    @property
    def compound_variables(self) -> list[str]:
        """Those whose effect no column has alone, since they enter several terms or a spline."""
        sources, categories = self.sources, self.design.levels if self.design else {}
        counts = Counter[str]()
        for term, columns in self.terms.items():
            for column in columns[:1] if term in categories else columns:
                counts.update(sorted(sources[column]))
        return [name for name, count in counts.items() if count > 1]

    def facts(self) -> dict[str, object]:
        """The first lines of a summary."""
        dropped = sum(self.dropped.values())
        facts: dict[str, object] = {"Formula": self.formula or f"{self.y_name} ~ {' + '.join(self.names)}"}
        facts["Observations"] = f"{self.n:,}" + (f" ({dropped:,} dropped)" if dropped else "")
        facts |= self.panel.facts() if self.panel else {}
        if self.design and self.design.chosen:
            facts["Chosen by GCV"] = "; ".join(
                f"{count} for {term}" for term, count in self.design.chosen.items()
            )
        return facts | (self.design.origins if self.design else {})

    def series(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        return pd.Series(values, index=self.index, name=name, copy=True)

    def frame(self, values: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.index, columns=columns, copy=True)

    def on_map(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of the sample's rows, spread over all the caller's rows and set beside their geometry."""
        spread = (
            frame.set_axis(self.rows).reindex(pd.RangeIndex(len(self.source))).set_axis(self.source.index)
        )
        if isinstance(self.region, PanelRegion):
            spread = self.region.table.with_keys(spread)
        geometry = geometry_of(self.source)
        return spread if geometry is None else gpd.GeoDataFrame(spread, geometry=geometry.array.copy())

    def column(self, expression: str, new_data: pd.DataFrame | None = None) -> pd.Series:
        """A column or an expression, on the sample's rows or on new ones. Unusable new rows are missing."""
        if new_data is None and expression in self.columns:
            return self.columns[expression]
        compiled = parse_variable(expression, column_names(self.source), geometry_of(self.source))
        states: States = {}
        values = read_inputs([compiled], self.data, self.region.geometry, fitting=False)[0]
        here = one_column(compiled, values, states, self.n)
        if new_data is None:
            return here.set_axis(self.index).rename(expression)
        values, rows = read_new_rows([compiled], new_data, self.region, states)
        there = one_column(compiled, values, states, len(rows)).set_axis(rows)
        return there.reindex(pd.RangeIndex(len(new_data))).set_axis(new_data.index).rename(expression)

    def design_matrix(self, new_data: pd.DataFrame) -> np.ndarray:
        """X for new rows, with the fitted knots and categories. Unusable rows are NaN."""
        if self.design is None:
            message = "This fit was not made from a formula, so it cannot predict for new data."
            raise GeospecError(message, "no-formula")
        factors = list(self.design.parsed.factors.values())
        values, rows = read_new_rows(factors, new_data, self.region, self.design.states, like=self.values)
        X = np.full((len(new_data), self.k), np.nan)
        X[rows] = self.design.matrix(values, len(rows))
        return X

    def variable(self, name: str) -> np.ndarray:
        """The values of one of ``variables``."""
        if self.design is None:
            return self.X[:, self.names.index(name)]
        return next(
            values for source, values in self.values.items() if source.name == name and not source.labels
        ).to_numpy(dtype=float)

    def scenario(self, new_data: pd.DataFrame, usable: np.ndarray | None = None) -> Scenario:
        """The map with the X of ``new_data``: changed where it holds our places, grown by its new ones."""
        X = self.design_matrix(new_data)
        X = X if usable is None else np.where(usable[:, None], X, np.nan)
        return build_scenario(self.X, X, new_data, self.source, self.rows, self.region)

    def take(self, rows: np.ndarray) -> Sample:
        """The rows of a mask, with the same columns, and the weights among them standardized again."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        cut = replace(
            self, y=self.y[rows], X=self.X[rows], rows=self.rows[rows], region=self.region.take(rows)
        )
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return replace(cut, values=on_rows(self.values, rows), columns=columns)

    def with_y(self, y: np.ndarray) -> Sample:
        return replace(self, y=y)

    def with_design(self, X: np.ndarray, names: Sequence[str]) -> Sample:
        return replace(self, X=X, names=tuple(names), design=None, formula="")

    def with_weights(self, w: WeightsLike) -> Sample:
        """The same rows under other weights, which may be on these rows or on all the caller's."""
        if isinstance(self.region, PanelRegion):
            return replace(self, region=self.region.under(w))
        if is_rule(w) or getattr(w, "n", getattr(w, "shape", [None])[0]) == self.n:
            weights, whole = weights_on(w, self.data, self.region.geometry, np.arange(self.n))[0], None
        else:
            geometry = geometry_of(self.source)
            geometry = None if geometry is None else repaired(geometry, quiet=True)[0]
            weights, whole = weights_on(w, self.source, geometry, self.rows)
        if weights.n != self.n:
            raise GeospecError(
                f"islands='drop' under {weights.basis} would change the rows. Use 'intercept' or 'attach'."
            ).coded("islands-change-rows")
        return replace(self, region=self.region.with_weights(weights, whole))

    def with_formula(self, formula: str) -> Sample:
        """Another formula on the same rows and weights. The same one keeps the values that it borrowed."""
        same = self.design.parsed if self.design and formula == self.formula else None
        parsed = same or parse_formula(formula, column_names(self.source), geometry_of(self.source))
        values, notes = read_inputs(parsed.expressions, self.data, self.region.geometry)
        causes = unusable_rows(parsed.expressions, values, np.ones(self.n, dtype=bool))
        if causes:
            raise GeospecError(
                f"The formula {formula!r} cannot use the same rows: {by_cause(causes, self.index)}. "
                "Drop those rows from the data first."
            ).coded("different-rows", formula=formula)
        y, X, design = checked_design(parsed, values, self.n, bool(self.design and self.design.binary))
        parts = {"y_name": parsed.response.text, "names": design.names, "formula": formula, "values": values}
        own = (*self.own_warnings, *notes, *design.warnings)
        return replace(self, y=y, X=X, design=design, own_warnings=own, **parts)  # type: ignore[arg-type]


def build_sample(
    formula: str,
    data: pd.DataFrame,
    *,
    w: WeightsLike = None,
    weights: bool = True,
    missing: str = "drop",
    also: Iterable[str] = (),
    case_weights: Iterable[str] = (),
    located: bool = False,
    binary: bool = False,
    panel: Sequence[str] | None = None,
) -> Sample:
    """Check a formula against a frame, drop the unusable rows, and align the weights.

    With ``weights=False`` and no ``w``, the default weights are built only if they are asked for. Rows must
    also have the columns or expressions in ``also``, and geometry if ``located``. Those of them that are
    ``case_weights`` must not be zero. A ``binary`` response may be two labels. ``panel`` names the columns of
    each row's place and period, and ``w`` then links the places.
    """
    if isinstance(formula, pd.DataFrame):
        message = "The formula comes first and the data second, as in gs.sar('y ~ x', data)."
        raise GeospecError(message, "wrong-type", option="formula")
    check_choice("missing", missing, get_args(Missing))
    source = check_frame(data).copy()
    parsed = parse_formula(formula, column_names(source), geometry_of(source))
    further = {text: parse_variable(text, column_names(source), geometry_of(source)) for text in also}
    expressions = [*parsed.expressions, *further.values()]
    weights = weights or w is not None
    geometry = require_geometry(source, "A model of location") if located else geometry_of(source)
    notes: tuple[str, ...] = tuple(data.attrs.get(READING_WARNINGS, ()))
    usable, causes = np.ones(len(source), dtype=bool), {}
    table = None if panel is None else LongTable(source, panel)
    if geometry is not None:
        geometry, repairs = repaired(geometry) if table is None else (table.geometry, table.warnings)
        notes += repairs
        if located or not weights or is_rule(w) or isinstance(w, Weights):
            usable = is_located(geometry)
            causes = {"the geometry is null or empty": np.flatnonzero(~usable)} if not usable.all() else {}
    causes |= {} if table is None else table.unkeyed_rows(usable)
    values, input_notes = read_inputs(expressions, source, geometry)
    causes |= unusable_rows(expressions, values, usable)
    for text in case_weights if usable.any() else ():
        rows = np.flatnonzero(usable)
        column = one_column(further[text], on_rows(values, rows), {}, len(rows))
        if len(void := rows[checked_weights(column.set_axis(source.index[rows]).rename(text)) == 0]):
            causes[f"the case weight {text} is zero"], usable[void] = void, False
    notes += (*input_notes, *report_dropped(causes, source.index, missing))

    if table is None:
        region, rows = _region(source, geometry, np.flatnonzero(usable), w, weights)
        if geometry is not None and not weights and (located or first_is_repeated(region.geometry)):
            notes += repeat_warnings(region.geometry)
    else:
        region, rows = panel_region(table, geometry, np.flatnonzero(usable), w, weights)
    if len(rows) < usable.sum():
        causes["it is an island"] = np.setdiff1d(np.flatnonzero(usable), rows)
    values = on_rows(values, rows)
    y, X, design = checked_design(parsed, values, len(rows), binary)
    dropped = {cause: len(where) for cause, where in causes.items()}
    columns = {
        text: one_column(expression, values, {}, len(rows)).set_axis(source.index[rows]).rename(text)
        for text, expression in further.items()
        if not isinstance(text, TermFactor)
    }
    sample = Sample(y, X, parsed.response.text, design.names, source, rows, region, formula, design, values)
    return replace(sample, dropped=dropped, own_warnings=notes + design.warnings, columns=columns)


def _region(
    source: pd.DataFrame, geometry: gpd.GeoSeries | None, rows: np.ndarray, w: WeightsLike, weights: bool
) -> tuple[Region, np.ndarray]:
    """The region of these rows, and those of them that are left if islands are dropped."""
    matrix, whole = weights_on(w, source, geometry, rows) if weights else (None, None)
    if matrix is not None and matrix.n < len(rows):
        rows = rows[rows_kept(matrix)]
    for note in matrix.warnings if matrix is not None and matrix is w else ():
        warn(note)
    return Region(None if geometry is None else geometry.iloc[rows], matrix, whole), rows
