"""One factor of a formula, such as ``log(POP / area())``, compiled so that it can be run on any rows.

Columns and geometry terms are replaced by numbered inputs. So no column name is ever evaluated, and a column
may have the name of a function or a Python keyword.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geospec.errors import GeospecError, call, library_warnings, suggestion
from geospec.inputs.formula.borrowed import Borrowed, has_single_items, is_option, is_setting, snapshot
from geospec.inputs.formula.transforms import FUNCTIONS
from geospec.inputs.geometry.measures import middle
from geospec.inputs.values.columns import combined_labels, how_to_quote

COORDINATES = ("east", "north")
GEOMETRY_TERMS = ("distance_to", "angle_to", "area", *COORDINATES)
_STATISTICS = re.compile(r"(nan)?(mean|median|std|var|min|max|sum|quantile|percentile|ptp|average)")
_HANDLE_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
# After their first argument these take positions or a look-up table, and never a value for each row.
_TAKE_OPTIONS = {
    "spline",
    "bs",
    "cr",
    "cc",
    "cs",
    "cut",
    "qcut",
    "digitize",
    "interp",
    "isin",
    "polyval",
    "Categorical",
}
_OPTION_NAMES = {"knots", "bins", "levels", "labels", "categories", "q", "xp", "fp", "values"}
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`""")

States = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Input:
    """A column (as numbers if it can be, or as ``labels``), or a geometry term with its arguments."""

    name: str
    labels: bool = False
    measure: str | None = None
    args: tuple[Any, ...] = ()
    keywords: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class Expression:
    """``steps`` are the arguments of transforms that learn from data, innermost first, then the whole."""

    text: str
    steps: tuple[str, ...]
    inputs: tuple[Input, ...]
    outside: Mapping[str, Any]
    handles_missing: bool = False

    def evaluate(self, values: Mapping[Input, pd.Series], states: States, step: int = -1) -> Any:
        scope = {
            **FUNCTIONS,
            **self.outside,
            "_not": np.logical_not,
            "_and": np.logical_and,
            "_or": np.logical_or,
            "_combined": combined_labels,
        }
        scope |= {f"_input{at}": values[source].copy() for at, source in enumerate(self.inputs)}
        scope["_state_of"] = lambda call: states.setdefault(f"{call} in {self.text}", {})
        try:
            with library_warnings(), np.errstate(all="ignore"):  # undefined values are counted by the caller
                return eval(self.steps[step], scope)
        except GeospecError:
            raise
        except Exception as error:
            text = [s.name for s in self.inputs if not s.labels and values[s].dtype.kind != "f"]
            hint = f" The column {text[0]!r} holds text, not numbers." if text else " Check its arguments."
            cause = re.sub(r"_input(\d+)", lambda match: self.inputs[int(match[1])].name, str(error))
            message = f"The term {self.text} cannot be computed ({cause}).{hint}"
            raise GeospecError(message, "bad-term", term=self.text) from error


def column_expression(name: str) -> Expression:
    return Expression(name, ("_input0",), (Input(name),), {})


def hide_quoted(text: str) -> tuple[str, dict[str, str]]:
    """Put a plain alias in the place of each back-quoted name, and return the name behind each alias."""
    aliases: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1] or (match[2].isascii() and match[2].isidentifier() and not keyword.iskeyword(match[2])):
            return match[1] or match[2]
        return aliases.setdefault(match[2], f"_quoted{len(aliases)}")

    return _QUOTED.sub(hide, text), {alias: name for name, alias in aliases.items()}


def compile_expression(
    text: str, columns: Collection[str], geometry: gpd.GeoSeries | None = None, crossed: bool = False
) -> Expression:
    """``geometry`` is the fitted map. Its middle is written into an east() or north() without an origin.

    ``crossed`` text has several parts between commas, and gives a label for each combination of their values.
    """
    hidden, quoted = hide_quoted(text)
    try:
        tree = ast.parse(hidden.strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        message = f"The term {text} is not a valid expression. {how_to_quote()}"
        raise GeospecError(message, "bad-term", term=text) from error
    compiler = _Compiler(text, columns, quoted, geometry)
    whole = ast.unparse(compiler.crossed(tree.body) if crossed else compiler.visit(tree))
    handles = any(isinstance(node, ast.Attribute) and node.attr in _HANDLE_MISSING for node in ast.walk(tree))
    return Expression(text, (*compiler.steps, whole), tuple(compiler.inputs), compiler.outside, handles)


class _Compiler(ast.NodeTransformer):
    def __init__(
        self, text: str, columns: Collection[str], quoted: dict[str, str], geometry: gpd.GeoSeries | None
    ) -> None:
        self.text, self.columns, self.quoted, self.geometry = text, columns, quoted, geometry
        self.inputs: list[Input] = []
        self.steps: list[str] = []
        self.outside = Borrowed()

    def _input(self, source: Input) -> ast.Name:
        if source not in self.inputs:
            self.inputs.append(source)
        return ast.Name(f"_input{self.inputs.index(source)}", ast.Load())

    def visit_Name(self, node: ast.Name, labels: bool = False) -> ast.expr:
        if node.id in self.quoted:
            return self._input(Input(self.quoted[node.id], labels))
        if node.id not in self.columns and (
            node.id
            in ("np", "pi", "contr", "float", "int", "str", "Treatment", "Sum", "Helmert", "Diff", "Poly")
            or self.outside.take(node.id, is_setting)
        ):
            return node
        return self._input(Input(node.id, labels))

    def crossed(self, parts: Any) -> ast.expr:
        return _call("_combined", *map(self._as_labels, parts.elts))

    def _as_labels(self, node: ast.expr) -> ast.expr:
        if (name := _quoted_name(node)) is not None:
            return self._input(Input(name, labels=True))
        return self.visit_Name(node, labels=True) if isinstance(node, ast.Name) else self.visit(node)

    def _as_option(self, node: ast.expr, suits: Callable[[Any], bool] = is_option) -> ast.expr:
        """Arrays and long lists are borrowed only where they cannot be a variable."""
        if isinstance(node, ast.Name) and node.id not in self.columns and self.outside.take(node.id, suits):
            return node
        if isinstance(node, ast.Subscript):
            node.value, node.slice = self._as_option(node.value, suits), self.visit(node.slice)
            return node
        return self.visit(node)

    def _visit_arguments(self, node: ast.Call, name: str) -> None:
        for at, argument in enumerate(node.args):
            option = name in _TAKE_OPTIONS and at > 0
            visit = self._as_labels if name == "C" and not at else self._as_option if option else self.visit
            node.args[at] = visit(argument)
        for named in node.keywords:
            named.value = (self._as_option if named.arg in _OPTION_NAMES else self.visit)(named.value)

    def _look_up(self, node: ast.Call, method: ast.Attribute) -> ast.Call:
        """``zip.isin(codes)`` or ``zip.map(codes)``, where the column stays text if the codes are."""
        node.args[0] = codes = self._as_option(node.args[0])
        node.keywords = [self.visit(named) for named in node.keywords]
        borrowed = self.outside.get(codes.id) if isinstance(codes, ast.Name) else None
        keys = borrowed.index if isinstance(borrowed, pd.Series) and method.attr != "isin" else borrowed
        text = _holds_text(codes) or (
            isinstance(keys, Collection) and any(isinstance(key, str) for key in keys)
        )
        method.value = (self._as_labels if text else self.visit)(method.value)
        return node

    def visit_Starred(self, node: ast.Starred) -> ast.AST:
        node.value = self._as_option(node.value)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        one = isinstance(node.slice, ast.Constant | ast.UnaryOp)
        return self._as_option(node, has_single_items) if one else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(_holds_text(side) for side in sides):
            node.left, *node.comparators = map(self._as_labels, sides)
            return node
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        node.value = self._as_labels(node.value) if node.attr in ("str", "cat") else self.visit(node.value)
        owner = self.outside.get(node.value.id) if isinstance(node.value, ast.Name) else None
        if isinstance(owner, ModuleType) and hasattr(owner, node.attr):  # settings.KNOTS may change too
            name = f"_borrowed{len(self.outside)}"
            self.outside[name] = snapshot(getattr(owner, node.attr))
            return ast.Name(name, ast.Load())
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_not", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            message = f"In {self.text}, write a power with ** and not with ^."
            raise GeospecError(message, "bad-power", term=self.text)
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return _call("_and" if isinstance(node.op, ast.BitAnd) else "_or", node.left, node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute):
            method = node.func.attr
            if method in ("isin", "map") and len(node.args) == 1:
                return self._look_up(node, node.func)
            node.func = self.visit(node.func)
            self._visit_arguments(node, method)
            return self._with_state(_call("_fitted", node)) if _STATISTICS.fullmatch(method) else node
        name = node.func.id if isinstance(node.func, ast.Name) else ast.unparse(node.func)
        if name in GEOMETRY_TERMS:
            return self._geometry_term(name, node)
        if (column := _quoted_name(node)) is not None:
            return self._input(Input(column))
        if name not in FUNCTIONS and not self.outside.take(name, callable) and not hasattr(builtins, name):
            known = [*(function for function in FUNCTIONS if function[0] != "_"), *GEOMETRY_TERMS]
            hint = (
                f" For spatial lags of X use {call('slx')} or {call('sdm')}."
                if name.lower() in ("lag", "w")
                else ""
            )
            raise GeospecError(
                f"The formula calls {name}(), which is not known.{hint or suggestion(name, known)} It may "
                f"call log, sqrt, exp, I, C, spline, fourier, {', '.join(GEOMETRY_TERMS)}, and NumPy as np."
            ).coded("unknown-function", function=name)
        self._visit_arguments(node, name)
        learns = getattr(FUNCTIONS.get(name), "__is_stateful_transform__", False) and node.args
        if learns:
            self.steps.append(ast.unparse(node.args[0]))
        return self._with_state(node) if learns else node

    def _with_state(self, node: ast.Call) -> ast.Call:
        node.keywords.append(ast.keyword("_state", _call("_state_of", ast.Constant(ast.unparse(node)))))
        return node

    def _geometry_term(self, name: str, node: ast.Call) -> ast.Name:
        text, known = ast.unparse(node), len(self.inputs)
        arguments = ast.unparse(
            _call("_arguments", *map(self.visit, node.args), keywords=map(self.visit, node.keywords))
        )
        usage = "area() or area(unit='mi')" if name == "area" else f"{name}(longitude, latitude), in numbers"
        try:
            if len(self.inputs) > known:
                raise TypeError("a column is not a constant")
            args, keywords = eval(
                arguments, {**FUNCTIONS, **self.outside, "_arguments": lambda *a, **k: (a, k)}
            )
        except Exception as error:
            message = f"The term {text} cannot be read. Write {usage}."
            raise GeospecError(message, "bad-term", term=text) from error
        if name in COORDINATES and not args and not keywords.keys() & {"lon", "lat"}:
            args = middle(self.geometry, name, keywords.get("unit"))
        return self._input(Input(text, False, name, args, tuple(keywords.items())))


def _call(name: str, *args: ast.expr, keywords: Any = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def _quoted_name(node: ast.AST) -> str | None:
    """The name in Q('median income')."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def _holds_text(node: ast.AST) -> bool:
    constants = getattr(node, "elts", None) or getattr(node, "keys", [node])  # a list, a dict, or one value
    return any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in constants)
