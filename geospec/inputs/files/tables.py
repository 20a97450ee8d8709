"""Reads CSV and Excel tables as people save them: with titles, blank rows, notes and local separators."""

import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, counted, listing, warn
from geospec.inputs.files.archives import choose, open_zip
from geospec.inputs.values.numbers import BLANKS, decimal_mark, differing, read_numbers
from geospec.inputs.values.text import decode

_SEPARATORS = "\t;|, "
_NUMBER = re.compile(r"[-+−(]?[$€£]?[\d., ]*\d[\d., ]*([eE][-+]?\d+)?[%)]?")
_LOOK = 60  # rows that decide the separator and the header

Row = list[Any]


def read_csv(path: Path, encoding: str | None, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    text = decode(path.read_bytes(), path.name, encoding, notes).rstrip("\x1a\x00")
    if "\x00" in text:
        raise GeospecError(f"{path} is not a text table. Check its extension, or save it again as CSV.")
    stated = re.match(r'"?sep=(.)"?\s*?[\r\n]+', text)
    text = text[stated.end() :] if stated else text
    earlier = csv.field_size_limit(2**31 - 1)  # a polygon's WKT can be very long
    try:
        separator = stated[1] if stated else _separator(text)
        reader = _reader(text, separator, strict=True)
        try:
            rows = list(reader)
        except (
            csv.Error
        ):  # spaces after a closing quote are harmless, but a quote that is never closed is not
            if text.count('"') % 2:
                raise
            rows = list(_reader(text, separator))
    except csv.Error as error:
        raise GeospecError(
            f"{path} has a quotation mark without its pair, by line {reader.line_num}. Correct it."
        ) from error
    finally:
        csv.field_size_limit(earlier)
    return typed(_body(rows, path.name, notes), decimal, notes, comma_likely=separator == ";")


def read_excel(path: Path, sheet: str | None, decimal: str | None, notes: list[str]) -> pd.DataFrame:
    if path.suffix.lower() in (".xls", ".ods"):
        raise GeospecError(
            f"{path} is in a spreadsheet format that geospec does not read. Save it as .xlsx or CSV."
        )
    import openpyxl

    open_zip(path).close()
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # programs other than Excel often state them wrongly
            filled = [page.title for page in book.worksheets if any(map(_filled, islice(page.values, _LOOK)))]
            chosen = choose(filled or book.sheetnames[:1], sheet, path, "sheets")
            rows = [list(row) for row in book[chosen].values]
    except GeospecError:
        raise
    except Exception as error:
        raise GeospecError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx."
        ) from error
    width = max(map(len, rows), default=0)
    return typed(_body([row + [None] * (width - len(row)) for row in rows], path.name, notes), decimal, notes)


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict
    )


def _separator(text: str) -> str:
    """The one that cuts the most rows, the header among them, into the same number of cells."""

    def evenness(separator: str) -> float:
        rows = [row for row in islice(_reader(text[:1_000_000], separator), _LOOK) if any(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0) / (2 if separator == " " else 1)

    return max(_SEPARATORS, key=evenness) if any(map(evenness, _SEPARATORS)) else ","


def _filled(row: Row) -> int:
    return sum(cell is not None and (not isinstance(cell, str) or bool(cell.strip())) for cell in row)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) or (isinstance(cell, str) and bool(_NUMBER.fullmatch(cell.strip())))


def _is_words(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip().lower() not in BLANKS and not _is_number(cell)


def _body(rows: list[Row], name: str, notes: list[str]) -> pd.DataFrame:
    """The cells under the header, without the rows that hold no data."""
    lines = [(line, row) for line, row in enumerate(rows, 1) if _filled(row[:1]) or _filled(row)]
    start = _header_position([row for _, row in lines[:_LOOK]], name)
    header, lines = lines[start][1], lines[start + 1 :]
    names = ["" if cell is None else " ".join(str(cell).split()) for cell in header]
    width, skipped = len(names), [line for line, row in lines if row == header]
    lines = [(line, row) for line, row in lines if row != header]
    while width > 2 and len(lines) > 1 and _filled(lines[-1][1]) == 1 and _is_words(lines[-1][1][0]):
        skipped.append(lines.pop()[0])  # a note under the table
    if len(lines) > 3 and _is_second_header([row for _, row in lines[:_LOOK]]):
        skipped.append(lines.pop(0)[0])
    if skipped:
        notes.append(warn(f"Skipped the headings or notes in {name}, on lines {listing(sorted(skipped))}."))
    if not lines:
        raise GeospecError(f"{name} has a header but no rows. Check the file.")
    if long := [line for line, row in lines if len(row) > width and _filled(row[width:])]:
        raise GeospecError(
            f"{name} has more cells than its {width} headings on lines {listing(long)}. Put quotation marks "
            "around values that hold the separator, such as numbers with a decimal comma."
        )
    if short := [line for line, row in lines if len(row) < len("\0".join(names).rstrip("\0").split("\0"))]:
        notes.append(
            warn(
                f"{name} has {counted(len(short), 'short row')}, whose last cells are taken as missing: "
                f"lines {listing(short)}."
            )
        )
    table = pd.DataFrame(
        [row if len(row) == width else (row + [None] * width)[:width] for _, row in lines], dtype=object
    )
    keep = [at for at in range(width) if names[at] or _filled(list(table[at]))]
    return table[keep].set_axis([names[at] or f"column_{at + 1}" for at in keep], axis=1)


def _header_position(rows: list[Row], name: str) -> int:
    """The first row that is about as wide as the data. Titles are narrower."""
    if not rows:
        raise GeospecError(f"{name} is empty. Check the file.")
    counts = [_filled(row) for row in rows]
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
    numbers = [cell for cell in rows[start] if _is_number(cell)]
    if len(numbers) == counts[start] or any(
        not re.fullmatch(r"\d{1,4}", str(cell).strip()) for cell in numbers
    ):
        raise GeospecError(
            f"{name} seems to have no header: its first full row is {listing(rows[start], 5)}. Add column "
            "names."
        )
    return start


def _is_second_header(rows: list[Row]) -> bool:
    """Census tables describe each column in a second row, which is words wherever the rest is numbers."""
    numeric = [
        at
        for at in range(min(map(len, rows)))
        if not any(_is_words(row[at]) for row in rows[1:]) and any(_is_number(row[at]) for row in rows[1:])
    ]
    return len(numeric) > 1 and all(_is_words(rows[0][at]) for at in numeric)


def typed(
    table: pd.DataFrame, decimal: str | None, notes: list[str], comma_likely: bool = False
) -> pd.DataFrame:
    """Give each text column its type. One in doubt stays text, to be refused if a model uses it."""
    columns = {
        at: table.iloc[:, at]
        for at, dtype in enumerate(table.dtypes)
        if dtype.name in ("object", "str", "string")
    }
    texts = {
        at: column.where([isinstance(cell, str) for cell in column.tolist()])
        for at, column in columns.items()
    }
    readings = {at: read_numbers(text) for at, text in texts.items()}
    own = {at: decimal_mark(reading) for at, reading in readings.items()}
    marks = {mark for at, mark in own.items() if mark and not readings[at][mark].stray.any()}
    common = decimal or (marks.pop() if len(marks) == 1 else None)
    table = table.copy()
    for at, column in columns.items():
        mark, doubt = decimal or own[at] or common, differing(readings[at])
        reading, cells = readings[at][mark or "."], texts[at].dropna().astype(str).str.strip()
        others = column.where(texts[at].isna()).infer_objects()
        unsure = mark is None and doubt.any() and "," in column[doubt].iloc[0]
        code = cells.str.fullmatch(r"0\d+|\d{16,}").any()
        if reading.stray.any() or unsure or code or (others.notna().any() and not _all_numbers(others)):
            table.isetitem(at, _as_text(column, cells))
            continue
        if mark is None and comma_likely and doubt.any():
            notes.append(
                warn(
                    f"Read {column[doubt].iloc[0]!r} in {table.columns[at]!r} with a decimal point. If the "
                    "point marks thousands, set decimal=',' or --decimal."
                )
            )
        values = np.where(others.notna(), others.to_numpy(dtype=float, na_value=np.nan), reading.values)
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and np.abs(values).max() < 2**53
        table.isetitem(at, values.astype(np.int64) if whole else values)
    return table


def _all_numbers(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) in (
        "floating",
        "integer",
        "mixed-integer-float",
        "boolean",
    )


def _as_text(column: pd.Series, cells: pd.Series) -> pd.Series:
    words = cells.str.lower()
    truth = words.isin(["true", "false"])
    if truth.any() and (truth | words.isin(BLANKS)).all() and len(cells) == column.notna().sum():
        return (words == "true").where(truth).astype("boolean").reindex(column.index)
    return column.map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell).infer_objects()
