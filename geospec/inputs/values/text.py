"""Decodes text files, whatever program saved them."""

import codecs
import unicodedata

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, as_given, call, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def plain_text(text: str) -> str:
    """One spelling for text that looks the same: trimmed, with composed accents and ordinary widths."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)).strip()


def as_text(column: pd.Series) -> pd.Series:
    """Each cell as text, also a list or bytes, and missing cells as empty text."""
    if pd.api.types.infer_dtype(column, skipna=True) == "string":
        return column.astype(object).where(column.notna(), "")
    cells = np.array([str(cell) for cell in column.tolist()], dtype=object)
    return pd.Series(np.where(column.notna(), cells, ""), index=column.index, dtype=object)


def check_encoding(encoding: object) -> None:
    try:
        if encoding is not None:
            b" ".decode(encoding, "ignore")  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError) as error:
        message = f"{as_given('encoding', encoding)} is not known. Use a name such as 'utf-8' or 'cp1250'."
        raise GeospecError(message, "bad-value", option="encoding", value=encoding) from error


def decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    start = content[:4000]
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8").lstrip("\ufeff")
    except UnicodeError as error:
        if marked or encoding:
            raise GeospecError(
                f"{name} is not valid {marked or encoding} text ({error}). Name its encoding with "
                f"{call('read', encoding=...)}, or save it as UTF-8."
            ).coded("wrong-encoding", file=name) from error
    notes.append(guessed_code_page(name))
    return content.decode("cp1252", "replace")


def guessed_code_page(name: str) -> str:
    note = (
        f"{name} does not state its encoding, and was read as Windows-1252. Numbers are not affected; if "
        f"accented letters look wrong, set {call('read', encoding=...)}."
    )
    return warn(note, "encoding-guessed", file=name)
