"""Reads linear hypotheses, such as "x + x:post = 0", into a matrix of restrictions."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geospec.errors import GeospecError, listed, listing, suggestion

_TOKEN = re.compile(r"""\s*([\w.]+|\*\*|\S)""")


def restrictions(
    hypotheses: Any, names: Sequence[str], terms: Mapping[str, Sequence[str]]
) -> tuple[np.ndarray, np.ndarray, str]:
    """R and r of Rb = r, and the hypotheses as one text.

    ``terms`` gives the coefficients of each term of the formula, which its name tests together.
    """
    texts = listed("hypotheses", hypotheses)
    if not all(isinstance(text, str) for text in texts):
        raise _unreadable(hypotheses, "give a text such as 'x + z = 0', or a list of them")
    unit = np.eye(len(names) + 1)  # The last entry is the constant.
    known = {term: unit[[names.index(name) for name in own]] for term, own in terms.items() if own}
    known |= {name: unit[[at]] for at, name in enumerate(names)}
    rows = np.array([row for text in texts for row in _rows(text, known, names)])
    said = ", ".join(text.strip() if "=" in _marked(text, known)[0] else f"{text} = 0" for text in texts)
    return rows[:, :-1], -rows[:, -1], said


def _rows(text: str, known: Mapping[str, np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    marked, values = _marked(text, known)
    values["1"], rows = np.eye(len(names) + 1)[[-1]], list[np.ndarray]()

    if stray := re.search(r"(?<![\w.])(?!_b\d+_)[^\W\d][\w.]*(\([^()]*\))?(\[[^\]]*\])?", marked):
        raise GeospecError(
            f"{stray[0]!r} in {text!r} is not a coefficient.{suggestion(stray[0], known)} "
            f"They are {listing(names, 30)}."
        ).coded("no-coefficient", name=stray[0])
    for equation in marked.split(","):
        try:
            sides = [
                _value(ast.parse(side.strip(), mode="eval").body, values, text)
                for side in re.split("==?", equation)
            ]
        except SyntaxError:
            raise _unreadable(text, f"write an equation in the coefficients {listing(names, 30)}") from None
        if len({len(side) for side in sides} - {1}) > 1:
            raise _unreadable(text, "its terms differ in their number of coefficients")
        for left, right in itertools.pairwise(sides if len(sides) > 1 else [*sides, 0 * values["1"]]):
            rows.extend(left - right)
    return rows


def _value(node: ast.expr, values: Mapping[str, np.ndarray], text: str) -> np.ndarray:
    """Rows of weights on the coefficients and on 1."""
    match node:
        case ast.Name(id=name) if name in values:
            return values[name]
        case ast.Constant(value=int() | float() as number):
            return number * values["1"]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _value(node.operand, values, text) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() as op):
            left, right = _value(node.left, values, text), _value(node.right, values, text)
            if len(left) > 1 or len(right) > 1:
                raise _unreadable(text, "a term with several coefficients must stand alone on its side")
            if isinstance(op, ast.Add | ast.Sub):
                return left + right if isinstance(op, ast.Add) else left - right
            if not right[0, :-1].any() and (isinstance(op, ast.Mult) or right[0, -1]):
                return left * right[0, -1] if isinstance(op, ast.Mult) else left / right[0, -1]
            if not left[0, :-1].any() and isinstance(op, ast.Mult):
                return left[0, -1] * right
    raise _unreadable(text, "it must be a sum of coefficients times numbers. Name an interaction as x:z")


def _marked(text: str, known: Mapping[str, np.ndarray]) -> tuple[str, dict[str, np.ndarray]]:
    """The text with a plain word in place of each name, whatever its spaces, quotes and order of factors."""
    spellings: dict[tuple[str, ...], np.ndarray] = {}
    for name, rows in known.items():
        factors = name.split(":")
        for order in itertools.permutations(factors) if len(factors) <= 4 else ():
            spellings.setdefault(_tokens(":".join(order)), rows)
    spellings |= {_tokens(name): rows for name, rows in known.items()}
    spellings = {("`", *key, "`"): rows for key, rows in spellings.items()} | spellings
    words, tokens, values = [], _tokens(text), dict[str, np.ndarray]()
    while tokens:
        size = next((size for size in range(len(tokens), 0, -1) if tokens[:size] in spellings), 0)
        if size:
            values[word := f"_b{len(values)}_"] = spellings[tokens[:size]]
        words.append(f" {word} " if size else tokens[0])
        tokens = tokens[max(size, 1) :]
    return "".join(words), values


def _tokens(text: str) -> tuple[str, ...]:
    return tuple(_TOKEN.findall(text.replace('"', "'")))


def _unreadable(hypothesis: Any, why: str) -> GeospecError:
    return GeospecError(f"The hypothesis {hypothesis!r} cannot be tested: {why}.", "bad-hypothesis")
