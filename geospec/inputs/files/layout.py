"""Finds the table among the rows of a file: below its titles and headings, and above its totals and notes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.values.annotations import split_annotation
from geospec.inputs.values.numbers import BLANKS

LOOK = 60  # rows that decide the separator and the header
_NUMBER = re.compile(r"[-+−(]?[\d., ]*\d[\d., ]*([eE][-+]?\d+)?\)?")
# The second header row of the Census Bureau, now and formerly, and of NHGIS describes the key so.
_KEY_DESCRIPTIONS = {"Geography", "id", "Id", "GIS Join Match Code"}
_TOTAL = re.compile(
    r"(?i)((grand |overall )?(totals?|sum|average|mean)( général| general| geral)?|totale|totaal|totalt"
    r"|(ins)?gesamt|summe|ensemble|razem|ogółem|celkem|итого|всего|合计|合計)\b"
)

Row = list[Any]


def filled(row: Row) -> int:
    return sum(cell is not None and (not isinstance(cell, str) or bool(cell.strip())) for cell in row)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(split_annotation(cell.strip())[0]))
    return isinstance(cell, int | float)


def _is_words(cell: Any) -> bool:
    return (
        isinstance(cell, str)
        and split_annotation(cell.strip())[0].lower() not in BLANKS
        and not _is_number(cell)
    )


def body(rows: list[Row], name: str, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, without the rows that hold no data."""
    lines = [(line, row) for line, row in enumerate(rows, 1) if filled(row[:1]) or filled(row)]
    start = _header_position([row for _, row in lines[:LOOK]], name)
    header, lines = lines[start][1], lines[start + 1 :]
    names = ["" if cell is None else " ".join(str(cell).split()) for cell in header]
    width, skipped = len(names), [line for line, row in lines if row == header]
    lines = [(line, row) for line, row in lines if row != header]
    while width > 2 and len(lines) > 1 and filled(lines[-1][1]) == 1 and _is_words(lines[-1][1][0]):
        skipped.append(lines.pop()[0])  # a note under the table
    if len(lines) > 1 and _is_second_header([row for _, row in lines[:LOOK]]):
        skipped.append(lines.pop(0)[0])
    if skipped:
        note = f"Skipped the headings or notes in {name}, on lines {listing(sorted(skipped))}."
        notes.append(warn(note, "skipped-lines"))
    if not lines:
        raise GeospecError(f"{name} has a header but no rows. Check the file.", "no-rows", file=name)
    if long := [line for line, row in lines if len(row) > width and filled(row[width:])]:
        raise GeospecError(
            f"{name} has more cells than its {width} headings on lines {listing(long)}. Put quotation marks "
            "around values that hold the separator, such as numbers with a decimal comma."
        ).coded("long-rows", file=name, lines=list(long))
    if short := [line for line, row in lines if len(row) < len("\0".join(names).rstrip("\0").split("\0"))]:
        note = (
            f"{name} has {counted(len(short), 'short row')}, whose last cells are taken as missing: "
            f"lines {listing(short)}."
        )
        notes.append(warn(note, "short-rows", file=name))
    table = pd.DataFrame(
        [row if len(row) == width else (row + [None] * width)[:width] for _, row in lines], dtype=object
    )
    keep = [at for at in range(width) if names[at] or filled(list(table[at]))]
    return table[keep].set_axis([names[at] or f"column_{at + 1}" for at in keep], axis=1)


def _header_position(rows: list[Row], name: str) -> int:
    """The first row that is about as wide as the data. Titles are narrower."""
    if not rows:
        raise GeospecError(f"{name} is empty. Check the file.", "no-rows", file=name)
    counts = [filled(row) for row in rows]
    usual = int(np.median(counts[len(counts) // 2 :]))
    wide = [
        at
        for at, count in enumerate(counts)
        if count >= max(usual - 1, min(usual, 2)) and not str(rows[at][0]).startswith("# ")
    ]
    start = wide[0] if wide else 0
    while (
        start + 1 < len(rows)
        and counts[start] < usual <= counts[start + 1]
        and not any(map(_is_number, rows[start + 1]))
    ):
        start += 1
    numbers = [
        cell for cell in rows[start] if _is_number(cell) and not re.fullmatch(r"\d+\+", str(cell).strip())
    ]
    if len(numbers) == counts[start] or any(
        not re.fullmatch(r"\d{1,4}", str(cell).strip()) for cell in numbers
    ):
        raise GeospecError(
            f"{name} seems to have no header: its first full row is {listing(rows[start], 5)}. Add column "
            "names."
        ).coded("no-header", file=name)
    return start


def _is_second_header(rows: list[Row]) -> bool:
    """Census tables describe each column in a second row, which is words wherever the rest is numbers."""
    if any(
        cell in _KEY_DESCRIPTIONS and any(re.search(r"\d", str(below)) for below in rows[1][at : at + 1])
        for at, cell in enumerate(map(str, rows[0]))
    ):
        return True
    numeric = [
        at
        for at in range(min(map(len, rows)))
        if not any(_is_words(row[at]) for row in rows[1:]) and any(_is_number(row[at]) for row in rows[1:])
    ]
    return len(rows) > 3 and len(numeric) > 1 and all(_is_words(rows[0][at]) for at in numeric)


def without_totals(table: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """Drop the closing rows, or the first, that sum up the others."""
    for at in (-1, -1, 0):
        if len(table) < 3:
            break
        row, rest = table.iloc[at], table.drop(index=table.index[at])
        labels = [
            cell
            for column, cell in enumerate(row)
            if isinstance(cell, str) and _TOTAL.match(cell) and not rest.iloc[:, column].eq(cell).any()
        ]
        sums = sum(_is_sum(cell, rest.iloc[:, column]) for column, cell in enumerate(row))
        gaps = (row.isna().to_numpy() & rest.iloc[:-1].notna().all().to_numpy()).any()
        which = f"the {'last' if at else 'first'} row of {name}" + (f", {labels[0]!r}" if labels else "")
        bare = any(_TOTAL.fullmatch(label.rstrip(" :")) for label in labels)  # unlike Total Wine, a shop
        if (labels and sums) or (bare and gaps) or (sums > 1 and len(rest) > 5):
            notes.append(warn(f"Skipped {which}, which sums up the others.", "skipped-total", file=name))
            table = rest
        elif bare and (note := f"Kept {which}. If it sums up the others, delete it.") not in notes:
            notes.append(warn(note, "possible-total", file=name))
    return table


def _is_sum(cell: object, rest: pd.Series) -> bool:
    """Whether a cell is the sum of several positive numbers, as nearly as their rounding allows."""
    if rest.dtype.kind not in "if" or not np.isclose(float(cell), rest.sum(), rtol=1e-4, atol=0):  # type: ignore[arg-type]
        return False
    return bool((rest > 0).sum() > 1 and rest.min() >= 0 and rest.max() < 0.9 * rest.sum() and rest.max() > 1)
