"""Compiles a loop that another loop calls only as a part of that one.

numba would first optimize it, turn it into machine code and wrap it for Python, and then do it all again in
each caller, which doubles the wait at first use. This leans on numba's internals, so it checks that they are
there, and otherwise leaves a loop as it is.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, config, registry

_NEEDED = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")


class _Whole(codegen.JITCodeLibrary):
    """Skips the passes on single functions, which those on the whole module repeat."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _Source(_Whole):
    """Keeps its functions as they are for the callers, and emits none itself."""

    def _optimize_final_module(self) -> None:
        self._source = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                if function.linkage == Linkage.external:
                    self._source.get_function(function.name).linkage = Linkage.linkonce_odr
                function.linkage = Linkage.available_externally

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._source


class _Compiler(compiler.Compiler):
    library: Any = _Whole

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = self.library(target.codegen(), "loop")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


class _Unfinished(_Compiler):
    library = _Source


class _SplitDispatcher(registry.CPUDispatcher):
    """Python calls this dispatcher, and compiled code sees ``callee``."""

    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_


def dispatcher_for(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    if config.DISABLE_JIT or not all(hasattr(codegen.JITCodeLibrary, name) for name in _NEEDED):  # type: ignore[attr-defined]
        return numba.njit(**options)(function)
    unfinished: dict[str, Any] = options | {"no_cpython_wrapper": True, "pipeline_class": _Unfinished}
    dispatcher: Any = numba.njit(**options, pipeline_class=_Compiler)(function)
    dispatcher.callee = numba.njit(**unfinished)(function)
    dispatcher.__class__ = _SplitDispatcher
    return dispatcher
