"""Reads tables: delimited text, spreadsheets, and the formats of Stata and Arrow."""

import csv
import io
import re
import threading
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geospec.errors import GeospecError, library_warnings, listing, warn
from geospec.inputs.files import agencies
from geospec.inputs.files.archives import open_zip
from geospec.inputs.files.layout import LOOK, Row, body, filled, without_totals
from geospec.inputs.files.request import Request
from geospec.inputs.values.text import decode
from geospec.inputs.values.types import typed

_SEPARATORS = "\t;|, "
_FIELD_LIMIT = threading.Lock()  # the csv module has one limit for the whole process


def read_csv(path: Path, request: Request) -> pd.DataFrame:
    text = decode(path.read_bytes(), path.name, request.encoding, request.notes).rstrip("\x1a\x00")
    if "\x00" in text or re.match(r"(?i)\s*(<[!?]|<html|<table|\{\s*\")", text):
        raise GeospecError(
            f"{path.name} is not a table of text, but a web page, JSON or a binary file. Check its extension "
            "and whether it was downloaded whole, or save it again as CSV."
        ).coded("unreadable-file", file=str(path))
    stated = re.match(r'"?sep=(.)"?\s*?[\r\n]+', text)
    text = text[stated.end() :] if stated else text
    with _FIELD_LIMIT:
        earlier = csv.field_size_limit(2**31 - 1)  # a polygon's WKT can be very long
        try:
            separator = stated[1] if stated else agencies.separator(text) or _separator(text)
            rows = _rows(text, separator, path.name)
        finally:
            csv.field_size_limit(earlier)
    return from_rows(rows, path.name, request, comma_likely=separator == ";")


def from_rows(rows: list[Row], name: str, request: Request, comma_likely: bool = False) -> pd.DataFrame:
    """The table in rows of cells, with a type for each column."""
    cells = body(agencies.with_one_header(rows, name, request.notes), name, request.notes)
    decimal = request.decimal or agencies.decimal_mark(cells, comma_likely)
    said: list[str] = []
    table = typed(cells, decimal, said, comma_likely)
    kept = without_totals(table, name, request.notes)
    if len(kept) < len(table):  # the word Total may have stood in a column of numbers
        table = typed(kept.reset_index(drop=True), decimal, said, comma_likely)
    request.notes.extend(dict.fromkeys(said))
    return table


def _rows(text: str, separator: str, name: str) -> list[Row]:
    reader = _reader(text, separator, strict=True)
    try:
        return list(reader)
    except csv.Error as error:
        if text.count('"') % 2:
            message = f"{name} has a quotation mark without its pair, by line {reader.line_num}. Correct it."
            raise GeospecError(message, "unpaired-quote", file=name, line=reader.line_num) from error
    return list(_reader(text, separator))  # spaces after a closing quote are harmless


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict
    )


def _separator(text: str) -> str:
    """The one that cuts the most rows, the header among them, into the same number of cells."""

    def evenness(separator: str) -> float:
        rows = [row for row in islice(_reader(text[:1_000_000], separator), LOOK) if any(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0) / (2 if separator == " " else 1)

    return max(_SEPARATORS, key=evenness) if any(map(evenness, _SEPARATORS)) else ","


def read_spreadsheet(path: Path, request: Request) -> pd.DataFrame:
    with path.open("rb") as file:
        start = file.read(2)
    if path.suffix.lower() == ".xls" and start not in (b"PK", b"\xd0\xcf"):
        return read_csv(path, request)  # many programs export text under this name
    if start == b"PK":
        open_zip(path).close()
    try:
        rows = (_xlsx_rows if path.suffix.lower() in (".xlsx", ".xlsm") else _other_rows)(path, request)
    except GeospecError:
        raise
    except Exception as error:
        message = f"{path.name} cannot be read as a workbook ({error}). Save it again as .xlsx."
        raise GeospecError(message, "unreadable-file", file=str(path)) from error
    width = max(map(len, rows), default=0)
    return from_rows([row + [None] * (width - len(row)) for row in rows], path.name, request)


def _xlsx_rows(path: Path, request: Request) -> list[Row]:
    import openpyxl

    with library_warnings(), path.open("rb") as file:  # they are about styles, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # programs other than Excel often state them wrongly
        used = [page.title for page in book.worksheets if any(map(filled, islice(page.values, LOOK)))]
        return [list(row) for row in book[request.choose(used or book.sheetnames[:1], path, "sheets")].values]


def _other_rows(path: Path, request: Request) -> list[Row]:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
    }
    used = [name for name, rows in sheets.items() if any(map(filled, rows[:LOOK]))]
    return [
        [
            int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
            for cell in row
        ]
        for row in sheets[request.choose(used or book.sheet_names[:1], path, "sheets")]
    ]


def read_stata(path: Path, request: Request) -> pd.DataFrame:
    """Numbers as Stata has them, but a variable with a label for each of several values is a category."""
    request.choose([path.stem], path)
    try:
        with path.open("rb") as file, pd.io.stata.StataReader(file, convert_categoricals=False) as reader:
            table, sets = reader.read(), reader.value_labels()
            # pandas does not publish which set of labels belongs to which variable.
            set_names = getattr(reader, "_lbllist", table.columns)
    except Exception as error:
        message = f"{path.name} cannot be read as a Stata file ({error}). Save it again."
        raise GeospecError(message, "unreadable-file", file=str(path)) from error
    labelled = []
    for name, set_name in zip(list(table.columns), set_names, strict=True):
        labels, codes = (
            sets.get(set_name, {}),
            sorted(table[name].dropna().unique()) if set_name in sets else [],
        )
        texts = [labels.get(code) for code in codes]
        if (
            len(codes) > 2
            and None not in texts
            and len(set(texts)) == len(texts)
            and f"{name}_code" not in table
        ):
            table[f"{name}_code"] = table[name]
            table[name] = pd.Categorical(table[name].map(labels), categories=texts)
            labelled.append(name)
    if labelled:
        note = (
            f"Read the value labels of {listing(labelled, 4)} in {path.name} as categories. The numbers "
            f"behind them are in columns such as {labelled[0] + '_code'!r}."
        )
        request.notes.append(warn(note, "value-labels", columns=labelled))
    return table


def read_arrow(path: Path, request: Request) -> pd.DataFrame:
    """Parquet or Feather, with or without geometry."""
    from pyarrow import ArrowException, ipc, parquet

    request.choose([path.stem], path)
    kind = "parquet" if path.suffix.lower().endswith("parquet") else "feather"
    try:
        with path.open("rb") as file:
            schema = parquet.read_schema(file) if kind == "parquet" else ipc.open_file(file).schema
            file.seek(0)
            return getattr(gpd if b"geo" in (schema.metadata or {}) else pd, f"read_{kind}")(file)
    except (ArrowException, ValueError, TypeError) as error:
        message = f"{path.name} cannot be read as {kind.title()} ({error}). Save it again."
        raise GeospecError(message, "unreadable-file", file=str(path)) from error
