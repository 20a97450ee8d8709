"""One factor of a formula, such as ``log(POP / area())``, compiled so that it can be run on any rows.

Columns and geometry terms are replaced by numbered inputs. So no column name is ever evaluated, and a column
may have the name of a function or a Python keyword.
"""

import ast
import builtins
import keyword
import numbers
import re
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from geospec.errors import GeospecError, library_warnings, suggestion
from geospec.inputs.formula.transforms import FUNCTIONS

GEOMETRY_TERMS = ("distance_to", "angle_to", "area")
_STATISTICS = re.compile(r"(nan)?(mean|median|std|var|min|max|sum|quantile|percentile|ptp|average)")
_HANDLE_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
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
            raise GeospecError(f"The term {self.text} cannot be computed ({cause}).{hint}") from error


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


def compile_expression(text: str, columns: Collection[str]) -> Expression:
    hidden, quoted = hide_quoted(text)
    try:
        tree = ast.parse(hidden.strip(), mode="eval")
    except (SyntaxError, ValueError) as error:
        raise GeospecError(
            f"The term {text} is not a valid expression. Put a column name with spaces or signs in "
            "back-quotes."
        ) from error
    compiler = _Compiler(text, columns, quoted)
    whole = ast.unparse(compiler.visit(tree))
    handles = any(isinstance(node, ast.Attribute) and node.attr in _HANDLE_MISSING for node in ast.walk(tree))
    return Expression(text, (*compiler.steps, whole), tuple(compiler.inputs), compiler.outside, handles)


class _Compiler(ast.NodeTransformer):
    def __init__(self, text: str, columns: Collection[str], quoted: dict[str, str]) -> None:
        self.text, self.columns, self.quoted = text, columns, quoted
        self.inputs: list[Input] = []
        self.steps: list[str] = []
        self.outside: dict[str, Any] = {}

    def _input(self, source: Input) -> ast.Name:
        if source not in self.inputs:
            self.inputs.append(source)
        return ast.Name(f"_input{self.inputs.index(source)}", ast.Load())

    def _borrow(self, name: str, suits: Callable[[Any], bool]) -> bool:
        """Take a constant or a function from the calling program, as other formula libraries do."""
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("geospec", "ast"):
            if frame.f_globals["__name__"].startswith("geospec.cli"):
                return False
            frame = frame.f_back
        for scope in (frame.f_locals, frame.f_globals) if frame else ():
            if name in scope and suits(scope[name]):
                self.outside[name] = scope[name]
                return True
        return False

    def visit_Name(self, node: ast.Name, labels: bool = False) -> ast.expr:
        if node.id in self.quoted:
            return self._input(Input(self.quoted[node.id], labels))
        if node.id not in self.columns and (
            node.id
            in ("np", "pi", "contr", "float", "int", "str", "Treatment", "Sum", "Helmert", "Diff", "Poly")
            or self._borrow(node.id, _is_setting)
        ):
            return node
        return self._input(Input(node.id, labels))

    def _as_labels(self, node: ast.expr) -> ast.expr:
        return self.visit_Name(node, labels=True) if isinstance(node, ast.Name) else self.visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(_holds_text(side) for side in sides):
            node.left, *node.comparators = map(self._as_labels, sides)
            return node
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        node.value = self._as_labels(node.value) if node.attr in ("str", "cat") else self.visit(node.value)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_not", node.operand) if isinstance(node.op, ast.Invert) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise GeospecError(f"In {self.text}, write a power with ** and not with ^.")
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return _call("_and" if isinstance(node.op, ast.BitAnd) else "_or", node.left, node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute):
            if node.func.attr == "isin" and any(map(_holds_text, node.args)):
                node.func.value = self._as_labels(node.func.value)
                return node
            statistic = _STATISTICS.fullmatch(node.func.attr)
            self.generic_visit(node)
            return self._with_state(_call("_fitted", node)) if statistic else node
        name = node.func.id if isinstance(node.func, ast.Name) else ast.unparse(node.func)
        if name in GEOMETRY_TERMS:
            return self._geometry_term(name, node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._input(Input(str(node.args[0].value)))
        if name not in FUNCTIONS and not self._borrow(name, callable) and not hasattr(builtins, name):
            known = [*(function for function in FUNCTIONS if function[0] != "_"), *GEOMETRY_TERMS]
            hint = " For spatial lags of X use gs.slx or gs.sdm." if name.lower() in ("lag", "w") else ""
            raise GeospecError(
                f"The formula calls {name}(), which is not known.{hint or suggestion(name, known)} It may "
                "call log, sqrt, exp, I, C, spline, fourier, distance_to, angle_to, area, and NumPy as np."
            )
        node.args = [
            self._as_labels(arg) if name == "C" and not at else self.visit(arg)
            for at, arg in enumerate(node.args)
        ]
        node.keywords = [self.visit(option) for option in node.keywords]
        learns = getattr(FUNCTIONS.get(name), "__is_stateful_transform__", False) and node.args
        if learns or (name == "C" and node.args):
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
            return self._input(Input(text, False, name, args, tuple(keywords.items())))
        except Exception as error:
            raise GeospecError(f"The term {text} cannot be read. Write {usage}.") from error


def _call(name: str, *args: ast.expr, keywords: Any = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def _holds_text(node: ast.AST) -> bool:
    constants = node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else [node]
    return any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in constants)


def _is_setting(value: Any) -> bool:
    """Never a whole variable: an array from outside could not follow the rows that are dropped."""
    if isinstance(value, list | tuple):
        return len(value) <= 50 and all(isinstance(item, numbers.Real | str) for item in value)
    return isinstance(value, numbers.Real | str | ModuleType)
