"""What a frame holds and what is wrong with it, before any model is fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, counted, listing, quietly
from geospec.inputs.geometry.places import Places
from geospec.inputs.geometry.shapes import geometry_of, is_located, repaired
from geospec.inputs.values.columns import as_values, has_leading_zeros, how_to_quote
from geospec.inputs.values.text import as_text
from geospec.inputs.weights.api import weights
from geospec.inputs.weights.matrix import Weights
from geospec.inputs.weights.supplied import is_rule


@dataclass(frozen=True)
class Inspection:
    """Each of the ``findings`` says what to do about it."""

    facts: dict[str, object]
    columns: pd.DataFrame
    findings: tuple[str, ...]
    weights: Weights | None


def inspect_frame(data: pd.DataFrame, w: Any = None) -> Inspection:
    facts: dict[str, object] = {"Rows": len(data)}
    findings: list[str] = []
    with quietly(show_steps=True):  # warnings are returned as findings
        columns = _columns(data, findings)
        mapped = _geometry(data, facts, findings)
        rows = data[is_located(geometry_of(data))] if mapped and is_rule(w) else data
        built = weights(rows, w) if w is not None else _default_weights(rows, findings) if mapped else None
    if built is not None:
        summary = built.summary()
        facts["Weights"] = built.description
        facts["Neighbours"] = (
            "{mean neighbours:.2f} on average, {fewest neighbours} to {most neighbours}".format(**summary)
        )
        facts |= {"Islands": summary["islands"], "Connected parts": summary["parts"]}
        findings += built.warnings
    return Inspection(facts, columns, tuple(dict.fromkeys(findings)), built)


def _default_weights(data: pd.DataFrame, findings: list[str]) -> Weights | None:
    try:
        return weights(data)
    except GeospecError as error:
        findings.append(str(error))
        return None


def _columns(data: pd.DataFrame, findings: list[str]) -> pd.DataFrame:
    rows = []
    for name, column in data.items():
        if column.dtype.name == "geometry":
            continue
        kind = "date" if column.dtype.kind in "mM" else "code" if has_leading_zeros(column) else "text"
        row: dict[str, object] = {"column": str(name), "type": kind}
        values = column
        try:
            if kind == "text":
                values = as_values(column, str(name), findings)
        except GeospecError as error:
            findings.append(str(error))
        row |= {"missing": int(values.isna().sum()), "distinct": len(pd.unique(_hashable(values.dropna())))}
        if values.dtype.kind == "f":
            row["type"] = {"b": "true or false", "O": "numbers as text"}.get(column.dtype.kind, "number")
            row |= (
                {"lowest": f"{values.min():.7g}", "highest": f"{values.max():.7g}"}
                if values.notna().any()
                else {}
            )
        rows.append(row)
    table = pd.DataFrame(
        rows, columns=["column", "type", "missing", "distinct", "lowest", "highest"]
    ).set_index("column")
    if (lacking := table.index[table["missing"] > 0]).size:
        findings.append(
            f"Values are missing in {listing(lacking)}. A model that uses such a column drops those rows."
        )
    if odd := [name for name in table.index if not name.isidentifier()]:
        findings.append(f"A formula cannot name {listing(odd)} directly. {how_to_quote(odd[0])}")
    if table.index.has_duplicates:
        findings.append(
            f"Several columns are named {listing(table.index[table.index.duplicated()])}. Rename them."
        )
    return table


def _hashable(values: pd.Series) -> pd.Series:
    return as_text(values) if values.dtype == object else values


def _geometry(data: pd.DataFrame, facts: dict[str, object], findings: list[str]) -> bool:
    """Add what is known of the map, and return whether there is one."""
    geometry = geometry_of(data)
    if geometry is None or not (located := is_located(geometry)).any():
        facts["Geometry"] = "none"
        findings.append(
            "There is no geometry. Name the coordinates with --x and --y, or --join the table to shapes."
        )
        return False
    crs, kinds = geometry.crs, geometry[located].geom_type.value_counts()
    facts["Geometry"] = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    facts["CRS"] = "none" if crs is None else f"{crs.name} ({':'.join(crs.to_authority() or ['no code'])})"
    facts["Extent"] = "x {0:.7g} to {2:.7g}, y {1:.7g} to {3:.7g}".format(*geometry[located].total_bounds)
    facts["Null or empty geometry"] = int((~located).sum())
    facts["Invalid geometry"] = int((~geometry[located].is_valid).sum())
    if not located.all():
        findings.append(
            f"Models drop the rows with null or empty geometry: {listing(data.index[~located])}. Give them "
            "shapes to keep them."
        )
    valid, repairs = repaired(geometry[located])
    findings += repairs
    try:
        places = Places.of(valid)
    except GeospecError as error:
        findings.append(str(error))
        return False
    facts["Distances"] = "great-circle km" if places.spherical else f"planar {places.unit}"
    findings += places.warnings
    if repeats := len(valid) - len(np.unique(places.xy, axis=0)):
        findings.append(
            f"There {'is' if repeats == 1 else 'are'} {counted(repeats, 'row')} at the same place as "
            "another. Models allow shared addresses; remove them if they are copies or other years."
        )
    return True
