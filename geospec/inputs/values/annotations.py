"""What statistical agencies and spreadsheets write around a number, or in its place."""

import re
from enum import Enum


class Form(Enum):
    """A way of writing a cell. The value says how such cells are read."""

    PERCENT = "percentages in points"
    MONEY = "amounts of money as plain numbers"
    AT_LEAST = "values that are only known to be above a bound as that bound"
    AT_MOST = "values that are only known to be below a bound as that bound"
    MARGIN = "margins of error as plain numbers"
    FLAGGED = "values with a flag as plain numbers"
    WITHHELD = "marks for withheld or unavailable values as missing"


_NUMBER = r"(?P<number>[-+(]?[\d.,]*\d[\d.,\s'’]*?\)?)"
_CURRENCY = r"(?P<sign>[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₱₦]|USD|EUR|GBP|CHF|CAD|AUD|JPY|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
_FLAGS = r"[bcdefinprsuz]{1,4}"  # Eurostat's: b is a break in the series, e estimated, p provisional, ...
_PATTERNS = [
    (form, re.compile(pattern))
    for form, pattern in (
        (Form.PERCENT, rf"{_NUMBER}\s?%(?P<after>\)?)"),
        (Form.MONEY, rf"(?P<before>[-+(]?){_CURRENCY}\s*{_NUMBER}(?P<after>-?)"),
        (Form.MONEY, rf"{_NUMBER}\s?{_CURRENCY}(?P<after>\)?)"),
        (Form.AT_LEAST, rf"\$?{_NUMBER}\+"),
        (Form.AT_MOST, rf"{_NUMBER}-"),
        (Form.MARGIN, rf"(?:±|\+/-)\s?{_NUMBER}%?"),
        (
            Form.FLAGGED,
            rf"{_NUMBER}(?P<sign>\s+{_FLAGS}|\s*(?:\({_FLAGS}\)|\[{_FLAGS}\]|[a-z]*\s?[@|][CNP]|[*†‡]+))",
        ),
    )
]
_SIGN_OF_A_FORM = re.compile(rf"\D$|^[-+(]?{_CURRENCY}|^[±+]")  # spares most cells the patterns
# The marks of Eurostat, of the Census Bureau and other US agencies, and of the UK's statisticians.
_WITHHELD = re.compile(r":\s*\(?[a-z]{0,4}\)?\s?([@|][CNP])?|N|\*{4,5}|\((X|D|S|N|NA|NM)\)|\[[cuwxz]\]")


def split_annotation(cell: str) -> tuple[str, Form | None, str]:
    """The number alone, the form in which it was written, and its currency or flag.

    >>> split_annotation("-$1,200")
    ('-1,200', <Form.MONEY: ...>, '$')
    """
    if _WITHHELD.fullmatch(cell):
        return "", Form.WITHHELD, ""
    if cell.startswith(("$", "£", "€")) and cell[1:].strip() == "-":  # zero, in Excel's accounting format
        return "0", Form.MONEY, cell[0]
    if len(cell) < 40 and _SIGN_OF_A_FORM.search(cell):
        for form, pattern in _PATTERNS:
            if found := pattern.fullmatch(cell):
                parts = {"before": "", "after": "", "sign": ""} | found.groupdict()
                return parts["before"] + parts["number"].strip() + parts["after"], form, parts["sign"].strip()
    return cell, None, ""


def implied_mark(cell: str) -> str | None:
    """The decimal mark that a way of writing goes with: $1,200, 250,000+ and 1.200 € are thousands."""
    if re.fullmatch(r"[-+(]?(\S{0,2}[$€£¥₹]\s*|±)-?\d{1,3},\d{3}\)?|\$?\d{1,3},\d00[-+]", cell):
        return "."
    return "," if re.fullmatch(r"-?\d{1,3}\.\d{3}\s?(€|zł|Kč|kr\.?)", cell) else None
