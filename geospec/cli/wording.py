"""Rewrites the library's messages for the command line, where a remedy is a flag and not a Python call.

Messages are written once, for Python. The flags come from the commands themselves, so a new option needs no
entry here.
"""

import os
import re
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

LONGEST_MESSAGE = 1500

_TEXT = r"""(?<!\w)'[^'\n]*'(?!\w)|"[^"\n]*\""""
_VALUE = rf"""{_TEXT}|\[[^\]]*\]|\([^()]*\)|\.\.\.|[-+]?\w+(?:[.:+-]\w+)*"""
_OPTION = rf"(?P<name>[a-z]\w*)=(?!=)(?P<value>{_VALUE})?"
_ARGUMENTS = r"\((?:[^()]|\([^()]*\))*\)"
# The first kinds of piece are the user's own words, and stay as they are: text, formula terms, flags, rules.
_PIECE = re.compile(
    rf"{_TEXT}|(?<!\S)--[\w-]+(?:=\S+|\s\w+\S*,\S+=\S+)?"
    rf"|(?<![\w.])gs\.(?P<function>\w+)(?P<arguments>{_ARGUMENTS})?"
    rf"|(?<![\w.])(?:data\.|fit\.)?(?P<method>set_crs|save)(?P<given>{_ARGUMENTS})"
    rf"|\w+{_ARGUMENTS}|(?<![^\s(]){_OPTION}"
)
_PHRASES = {
    r"(Pass|Give) a GeoDataFrame": "Give a map file",
    r" in gs\.weights": "",
    r", or pass the weights '[^']*'": "",
    r"give w= a libpysal object, a sparse matrix or a": "give w= a",
    r"Build the weights on this frame, or put .*? matched by position\.": (
        "Use weights whose ids are the values of one of the columns, or a rule such as w='queen'."
    ),
    r"the LR tests of tests\(\)": "the LR tests",
    r"\btests\(\)": "tests",
    r"or keep the table and export\('predictions\.csv'\)": "or leave out --out",
    r", or save\(full=True\),": "",
    r"the result of gs\.weights, .*? sparse matrix, or": "or",
    r", or in back-quotes\.": ".",
}
# A message that names both the keyword and the flag would now say "--crs or --crs", or "--on ID (--on)".
_SAID_TWICE = re.compile(
    r"(--[\w-]+)((?:[ =](?!or\b)[^\s()]*[^\s(),])?(?: \1[ =]\S*[^\s,])*)"
    r"(?:\s+\(\1\)|(?:,?\s+or|,)\s+\1(?:=-?\d[\d.]*\d)?(?=[.,;:]?(?:$|\s+or\s|\s+--)|[.,;:]\s))"
)


class Wording:
    """``commands`` are click's, by name, and ``arguments`` what followed ``geospec``."""

    def __init__(self, commands: Mapping[str, Any], arguments: Sequence[str]) -> None:
        self.commands, self.arguments = commands, arguments
        self.running = next((word for word in arguments if word in commands), "")

    def message(self, text: str) -> str:
        """An error or a warning. One that runs on, as when it quotes a file, loses its middle."""
        text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", "?", self._rewritten(text))
        half = LONGEST_MESSAGE // 2
        return text if len(text) <= LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"

    def page(self, text: str) -> str:
        """A command's output, in which the sentences are rewritten and the tables left alone."""
        return re.sub(
            r"(?m)(?:^(?![^\n]*\S {2,}\S)[^\n]+(?:\n|\Z))+", lambda found: self._prose(found[0]), text
        )

    def _prose(self, lines: str) -> str:
        rewritten = self._rewritten(lines)
        return lines if rewritten == lines else "\n".join(map(_folded, rewritten.split("\n")))

    def _rewritten(self, text: str) -> str:
        if "--help" in self.arguments:
            return text
        for phrase, instead in _PHRASES.items():
            text = re.sub(phrase.replace(" ", r"\s+"), instead, text, flags=re.DOTALL)
        text = _PIECE.sub(self._piece, text)
        while (shorter := _SAID_TWICE.sub(r"\1\2", text)) != text:
            text = shorter
        return text

    def _piece(self, found: re.Match[str]) -> str:
        if found["name"]:
            return self._option(found["name"], found["value"]) or found[0]
        if not (function := found["function"] or found["method"]):
            return found[0]
        if function == "set_crs":
            return "--crs"
        given = re.finditer(_OPTION, found["arguments"] or found["given"] or "")
        flags = [flag for option in given if (flag := self._option(option["name"], option["value"]))]
        if function in ("read", "weights", "save"):
            joint = " " if any(re.search("[ =]", flag) for flag in flags) else ", "
            return joint.join(flags) or ("--weights" if function == "weights" else found[0])
        command = self._command_for(function)
        return " ".join([command, *flags]) if command else found[0]

    def _command_for(self, function: str) -> str | None:
        if function in self.commands:
            return f"geospec {function}"
        from geospec.models.registry import MODELS

        if function not in MODELS:
            return None
        smoothers = re.findall(r"\w+", self._parameter("smooth", "model").help)
        command = "smooth" if function in smoothers else "fit"
        return f"{'' if command == self.running else f'geospec {command} '}--model {function}"

    def _parameter(self, command: str, name: str) -> Any:
        flag = f"--{name.replace('_', '-')}"
        parameters = getattr(self.commands.get(command), "params", ())
        return next(
            (p for p in parameters if p.opts[0][0] == "-" and (p.name == name or flag in p.opts)), None
        )

    def _option(self, name: str, value: str | None) -> str | None:
        """The flag for ``name=value``: of this command, within its --weights, or of another command."""
        values = [] if value in (None, "...", "[...]") else re.findall(rf"{_TEXT}|[^\s,\[\]()]+", value or "")
        values = [item[1:-1] if item[0] in "'\"" else item for item in values]
        if parameter := self._parameter(self.running, name):
            return _spelled(parameter, values)
        from geospec.inputs.weights.rules import Rule

        if name in Rule.__dataclass_fields__ and name not in ("kind", "k", "band"):
            if not values:
                return f"{name}= within --weights"
            others = [part for part in self._weights().split(",") if not part.strip().startswith(f"{name}=")]
            setting = values[0].lower() if values[0] in ("True", "False") else values[0]
            return f"--weights {_quoted(','.join([*others, f'{name}={setting}']))}"
        numeric = bool(values) and not values[0][:1].isalpha()
        for command in () if numeric else self.commands:  # rho=0.5 is a fact, and not a remedy
            if parameter := self._parameter(command, name):
                return f"{_spelled(parameter, values)} in geospec {command}"
        return None

    def _weights(self) -> str:
        words = [
            part for word in self.arguments for part in (word.split("=", 1) if word[:2] == "--" else [word])
        ]
        given = [after for word, after in pairwise(words) if word in ("--weights", "--w", "-w")]
        return given[-1] if given else "queen"


def _spelled(parameter: Any, values: list[str]) -> str:
    flag = parameter.opts[0]
    if parameter.is_flag:
        return next(iter(parameter.secondary_opts), f"no {flag}") if values == ["False"] else flag
    if not values:
        return flag
    values = [value for value in values if value != "..."] if parameter.multiple else [",".join(values)]
    return " ".join(
        f"{flag}{'=' if re.fullmatch(r'-.*|[0-9.]*[0-9]', value) else ' '}{_quoted(value)}"
        for value in values
    )


def _folded(line: str) -> str:
    indent = re.match(r"(Warning:|- |\s+)?", line)[0]  # type: ignore[index]
    return textwrap.fill(
        line, 110, subsequent_indent="  " * bool(indent), break_on_hyphens=False, break_long_words=False
    )


def _quoted(word: str) -> str:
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
