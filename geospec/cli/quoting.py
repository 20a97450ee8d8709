"""Words and whole commands, quoted so that a shell reads them back."""

import os
import re
import shlex
from collections.abc import Sequence


def quoted(word: str) -> str:
    """Double quotes work in every shell, unless the word holds something that a shell would expand."""
    if re.fullmatch(r"[\w@+=:,./-]+", word) and word not in (".", ","):
        return word
    return shlex.quote(word) if re.search(r'["`$!\\]', word) else f'"{word}"'


def command_text(arguments: Sequence[str], windows: bool = os.name == "nt") -> str:
    """The command as it can be typed again on this system.

    >>> print(command_text(["fit", "a.shp", "y ~ log(x)", "--query", "POP>0"], windows=True))
    geospec fit a.shp "y ~ log(x)" --query "POP>0"
    """
    if not windows:
        return shlex.join(["geospec", *arguments])
    # Within quotes, backslashes are doubled only where a quotation mark follows them.
    escaped = [re.sub(r'(\\*)("|\Z)', lambda m: m[1] * 2 + m[2] * 2, word) for word in arguments]
    words = [
        word if re.fullmatch(r"[\w+=:./\\-]+", word) else f'"{inner}"'
        for word, inner in zip(arguments, escaped, strict=True)
    ]
    return " ".join(["geospec", *words])
