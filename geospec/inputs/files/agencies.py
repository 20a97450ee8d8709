"""The layouts in which Eurostat and the US Census Bureau publish tables."""

import re
from itertools import takewhile

import pandas as pd

from geospec.errors import GeospecError, listing, warn
from geospec.inputs.files.layout import LOOK, Row, filled

# Eurostat's TSV begins with freq,unit,geo\TIME_PERIOD.
_SERIES_KEY = re.compile(r"(\w+(?:,\w+)*)(?:\\|/(?=TIME_PERIOD))(\w+) *")
_DOCUMENTATION = re.compile(r"(?i).*([-_]metadata|-table-notes|_codebook|readme)\.(csv|txt)")


def separator(text: str) -> str | None:
    """The tab for Eurostat's TSV, whose first column is full of commas."""
    return "\t" if re.search(rf"(?m)^{_SERIES_KEY.pattern}\t", text[:5000]) else None


def decimal_mark(table: pd.DataFrame, comma_likely: bool) -> str | None:
    """In a table of the Census Bureau, 1,234 is a thousand and more."""
    return "." if not comma_likely and {"GEO_ID", "GEO.id", "GISJOIN"} & set(table.columns) else None


def data_among(names: list[str]) -> list[str]:
    """The files or sheets of a download, without those that only describe the data."""
    if "Summary" in names and any(re.fullmatch(r"Sheet \d+|Data", name) for name in names):
        return [name for name in names if name not in ("Summary", "Structure", "Flags")]
    return [name for name in names if not _DOCUMENTATION.fullmatch(name)] or names


def with_one_header(rows: list[Row], name: str, notes: list[str]) -> list[Row]:
    """Rows with one heading for each column. Those of any other layout come back as they are."""
    for at, row in enumerate(rows[:LOOK]):
        first = str(row[0]).strip() if row else ""
        if key := _SERIES_KEY.fullmatch(first):
            return _series_keys_split(rows[at:], key[1].split(","), key[2], name, notes)
        if first in ("DATAFLOW", "STRUCTURE") and not at:
            return _sdmx_labels_dropped(rows)
        if re.fullmatch(r"\w+ \((Codes|Labels)\)", first) and at and filled(rows[at - 1]):
            return _headers_merged(rows[at - 1 :], name, notes)
    return rows


def _series_keys_split(
    rows: list[Row], keys: list[str], across: str, name: str, notes: list[str]
) -> list[Row]:
    series = [row for row in rows[1:] if filled(row[1:])]
    if odd := [row[0] for row in series if str(row[0]).count(",") + 1 != len(keys)]:
        raise GeospecError(
            f"The first column of {name} should hold {listing(keys)}, but holds {listing(odd, 3)}. Correct "
            "those rows, or download the table again."
        ).coded("bad-table", file=name)
    note = (
        f"Split the first column of {name} into {listing(keys)}. Each other column is one {across}, "
        f"which a formula names as Q({str(rows[0][-1]).strip()!r})."
    )
    notes.append(warn(note, "split-first-column", file=name, columns=list(keys)))
    return [keys + rows[0][1:], *(str(row[0]).split(",") + row[1:] for row in series)]


def _sdmx_labels_dropped(rows: list[Row]) -> list[Row]:
    """SDMX-CSV can write each heading and each code as "code: label"."""
    coded = [
        at
        for at, heading in enumerate(rows[0])
        if heading != "LAST UPDATE"
        and at > 1
        and all(re.match(r"[\w-]+ ?:|$", str(row[at] or "")) for row in rows[1:LOOK] if at < len(row))
    ]
    for row in rows[1:]:
        for at in coded:
            if at < len(row) and isinstance(row[at], str):
                row[at] = row[at].partition(":")[0]
    return [[str(heading).partition(":")[0] for heading in rows[0]], *rows[1:]]


def _headers_merged(rows: list[Row], name: str, notes: list[str]) -> list[Row]:
    """Eurostat's spreadsheets head the values in one row, the places in the next, and the flags in none."""
    headings = [
        lower if filled([lower]) else upper
        for upper, lower in zip(rows[0], rows[1] + [None] * len(rows[0]), strict=False)
    ]
    kept = [at for at, heading in enumerate(headings) if filled([heading])]
    note = f"Read {name} as Eurostat lays it out, without its titles, flags and legend."
    notes.append(warn(note, "eurostat-layout", file=name))
    return [
        [row[at] if at < len(row) else None for at in kept]
        for row in (headings, *takewhile(filled, rows[2:]))
    ]
