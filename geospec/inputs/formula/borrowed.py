"""What a formula takes from the program that calls it, as it stood at the time of the fit."""

import copy
import numbers
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_COLLECTIONS = (list, tuple, set, frozenset, range, dict, np.ndarray, pd.Series, pd.Index)


class Borrowed(dict[str, Any]):
    """Private copies, by name. They pickle although they may be modules, lambdas or local functions."""

    def take(self, name: str, suits: Callable[[Any], bool]) -> bool:
        """Copy a value of the calling program, as other formula libraries do, if it has one that suits."""
        frame: FrameType | None = sys._getframe()
        while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("geospec", "ast"):
            if frame.f_globals["__name__"].startswith("geospec.cli"):
                return False
            frame = frame.f_back
        for scope in (frame.f_locals, frame.f_globals) if frame else ():
            if name in scope and suits(scope[name]):
                self[name] = snapshot(scope[name])
                return True
        return False

    def __deepcopy__(self, memo: object) -> "Borrowed":
        return self  # nothing changes them

    def __reduce__(self) -> tuple[Any, ...]:
        if not self:
            return Borrowed, ()
        import cloudpickle

        return _loaded, (cloudpickle.dumps(dict(self)),)


def _loaded(content: bytes) -> Borrowed:
    import cloudpickle

    return Borrowed(cloudpickle.loads(content))


def is_setting(value: object) -> bool:
    """Never a whole variable: an array from outside could not follow the rows that are dropped."""
    if isinstance(value, list | tuple):
        return len(value) <= 50 and all(isinstance(item, numbers.Real | str) for item in value)
    if isinstance(value, dict):
        return all(map(is_setting, value.values()))
    return isinstance(value, numbers.Real | str | ModuleType)


def is_option(value: object) -> bool:
    """What may be given as knots, bins or a look-up table, whose length has nothing to do with the rows."""
    return is_setting(value) or isinstance(value, _COLLECTIONS)


def has_single_items(value: Any) -> bool:
    """Whether ``value[0]`` is a constant, where a row of a matrix would be a variable."""
    return is_setting(value) or (isinstance(value, np.ndarray | pd.Series) and value.ndim == 1)


def snapshot(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy that later changes do not reach. That of a function has copies of the values that it uses."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, FunctionType):
        return value if value.__code__.co_filename.startswith(_LIBRARIES) else _function_copy(value, seen)
    if isinstance(value, MethodType):
        return MethodType(snapshot(value.__func__, seen), snapshot(value.__self__, seen))
    if isinstance(value, partial):
        keywords = {name: snapshot(item, seen) for name, item in value.keywords.items()}
        return partial(snapshot(value.func, seen), *snapshot(value.args, seen), **keywords)
    if isinstance(value, np.vectorize):
        vectorized = copy.copy(value)
        vars(vectorized).update(pyfunc=snapshot(value.pyfunc, seen), _ufunc={})
        return vectorized
    with suppress(Exception):  # a module, or something that holds an open file
        return copy.deepcopy(value)
    return value


def _function_copy(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    scope: dict[str, Any] = {
        name: function.__globals__[name]
        for name in ("__builtins__", "__name__", "__package__")
        if name in function.__globals__
    }
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copied = seen[id(function)] = FunctionType(function.__code__, scope, function.__name__, None, cells)
    for name in set(_names_in(function.__code__)) & function.__globals__.keys():
        scope[name] = snapshot(function.__globals__[name], seen)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = snapshot(original.cell_contents, seen)
    copied.__defaults__ = snapshot(function.__defaults__, seen)
    copied.__kwdefaults__ = snapshot(function.__kwdefaults__, seen)
    copied.__dict__.update(function.__dict__)
    return copied


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
