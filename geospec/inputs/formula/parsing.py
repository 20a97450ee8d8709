"""Parses a formula into its response and terms, and refuses the forms that would mislead."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import formulaic
import geopandas as gpd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from geospec.errors import GeospecError
from geospec.inputs.formula.expressions import (
    Expression,
    Input,
    column_expression,
    compile_expression,
    hide_quoted,
)
from geospec.inputs.values.columns import how_to_quote

MOST_TERMS = 2_000
_AVAILABLE = "__formulaic_variables_available__"  # what a full stop stands for
_EXAMPLE = "such as 'log(y) ~ x1 + x2'"


@dataclass(frozen=True)
class Parsed:
    """``terms`` refer by name to the ``factors``, whose values are computed apart from formulaic."""

    text: str
    response: Expression
    factors: dict[str, Expression]
    terms: tuple[Term, ...]

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.factors.values()]


class Labels(str):
    """The name of a column whose values name groups, even if some or all of them look like numbers."""


class TermFactor(str):
    """A column or an expression that is read like a factor of a formula, and so may give several columns."""


def parse_formula(text: object, columns: Collection[str], geometry: gpd.GeoSeries | None = None) -> Parsed:
    """``columns`` are the data's own, without the geometry, which sets the origin of east() and north()."""
    if not isinstance(text, str):
        message = f"The formula comes first and is text, {_EXAMPLE}; this is a {type(text).__name__}."
        raise GeospecError(message, "wrong-type", option="formula")
    _check_operators(text)
    _check_numeric_names(text, columns)
    hidden, aliases = hide_quoted(text)
    alias_of = {name: alias for alias, name in aliases.items()}
    try:
        context = {_AVAILABLE: [alias_of.get(name, name) for name in columns]}
        _check_expansion(hidden, context)
        formula = formulaic.Formula(hidden, _ordering="none", _context=context)
        left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    except GeospecError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().split("\n")[0].rstrip(".")
        cause = _restored(cause, aliases)
        message = f"The formula {text!r} cannot be read: {cause}. Write it {_EXAMPLE}. {how_to_quote()}"
        raise GeospecError(message, "bad-formula", formula=text) from error
    if (
        not isinstance(left, formulaic.SimpleFormula)
        or not isinstance(right, formulaic.SimpleFormula)
        or not left
    ):
        message = f"The formula {text!r} needs one response, one ~ and one set of terms, {_EXAMPLE}."
        raise GeospecError(message, "bad-formula", formula=text)
    if len(left) > 1 or len(left[0].factors) > 1 or _is_literal(left[0].factors[0]):
        raise GeospecError(
            f"The formula {text!r} needs one variable before the ~. Put arithmetic inside I(), as in I(a / "
            "b)."
        ).coded("bad-response", formula=text)
    if not right:
        message = f"The formula {text!r} has no terms and no intercept. Add a variable after the ~."
        raise GeospecError(message, "no-terms")
    if len(right) > MOST_TERMS:
        message = f"The formula has {len(right):,} terms, and the limit is {MOST_TERMS:,}. Use fewer."
        raise GeospecError(message, "formula-too-large")
    response = _compiled(left[0].factors[0], columns, aliases, geometry)
    named = {
        f.expr: _compiled(f, columns, aliases, geometry)
        for term in right
        for f in term.factors
        if not _is_literal(f)
    }
    factors = {expression.text: expression for expression in named.values()}
    if response.text in factors:
        message = f"{response.text!r} is on both sides of the formula. Remove it from the terms."
        raise GeospecError(message, "response-among-terms")
    terms = [
        Term([f if _is_literal(f) else Factor(named[f.expr].text, eval_method="lookup") for f in t.factors])
        for t in right
    ]
    return Parsed(text, response, factors, tuple(sorted(terms, key=lambda term: term.degree)))


def parse_variable(
    text: object, columns: Collection[str], geometry: gpd.GeoSeries | None = None
) -> Expression:
    """A column's name as it stands, or else an expression. Labels may be crossed, as in ``tract:year``."""
    if not isinstance(text, str):
        raise GeospecError(f"Name a column in text; {text!r} is a {type(text).__name__}.", "wrong-type")
    if isinstance(text, Labels) and text not in columns and len(factors := crossed_factors(text)) > 1:
        quoted = [
            each if each not in columns and re.search(r"[(`]", each) else f"`{each}`" for each in factors
        ]
        return replace(compile_expression(", ".join(quoted), columns, geometry, crossed=True), text=str(text))
    if text in columns or not re.search(r"[(`]", text):
        name = str(text)
        return replace(column_expression(name), inputs=(Input(name, labels=isinstance(text, Labels)),))
    return compile_expression(text, columns, geometry)


def crossed_factors(term: str) -> list[str]:
    """The factors of a term.

    >>> crossed_factors("q : log(`a:b`)")
    ['q', 'log(`a:b`)']
    """
    factors, depth = [""], 0
    for piece in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", term, re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += piece
    return [TermFactor(factor.strip()) for factor in factors]


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _compiled(
    factor: Factor, columns: Collection[str], aliases: dict[str, str], geometry: gpd.GeoSeries | None
) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return column_expression(aliases.get(factor.expr, factor.expr))
    return compile_expression(_restored(factor.expr, aliases), columns, geometry)


def _restored(text: str, aliases: dict[str, str]) -> str:
    return re.sub(r"_quoted\d+", lambda alias: f"`{aliases.get(alias[0], alias[0])}`", text)


def _check_numeric_names(text: str, columns: Collection[str]) -> None:
    """Tables by year have columns such as 2019, which the grammar reads as a number."""
    for name in re.findall(
        r"(?:^|[~+])\s*(?:log\()?(\d{4})\)?\s*(?=$|[~+])", re.sub(r"\b(?!log\(\d+\))\w+\([^~]*\)", "v", text)
    ):
        if name in columns:
            message = f"In a formula {name} is a number. Write the column as Q({name!r})."
            raise GeospecError(message, "number-as-column", column=name)


def _check_operators(text: str) -> None:
    outer = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*"|\{[^{}]*\}""", "v", text)
    while (shorter := re.sub(r"\w\([^()]*\)", "v", re.sub(r"(?<!\w)\(([^()]*)\)", r"[\1]", outer))) != outer:
        outer = shorter
    # Outside a call, a power crosses terms, so that x^2 would silently be x.
    if re.search(r"(\w|\[\s*\w+\s*\])\s*(\^|\*\*)", outer):
        raise GeospecError(f"In the formula {text!r}, write a power inside I(), as in I(x**2).", "bad-power")


def _check_expansion(formula: str, context: dict[str, list[str]]) -> None:
    """Refuse, before formulaic spends hours on it, a formula whose products multiply out too far."""
    nodes = [DefaultFormulaParser().get_ast(formula, context=dict(context))]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    terms: dict[int, int] = {}
    for node in reversed(nodes):
        symbol = node.operator.symbol if isinstance(node, ASTNode) else ""
        sizes = [terms[id(part)] for part in getattr(node, "args", ())]
        size = work = sum(sizes) or 1
        if symbol == ".":
            size = work = len(context[_AVAILABLE])
        elif symbol in (":", "*"):
            size = work = math.prod(sizes) + (size if symbol == "*" else 0)
        elif symbol in ("**", "^"):
            power = min(max(map(int, re.findall(r"\d+", str(node.args[1]))), default=1), 64)  # type: ignore[union-attr]
            size, work = sum(math.comb(sizes[0], k + 1) for k in range(power)), max(sizes[0], 2) ** power
        if size > 10 * MOST_TERMS or work > 100 * MOST_TERMS:
            message = f"The formula crosses too many terms; the limit is {MOST_TERMS:,}. Use fewer."
            raise GeospecError(message, "formula-too-large")
        terms[id(node)] = size
