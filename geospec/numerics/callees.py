"""Compiles a loop that another loop calls only as a part of that one.

numba would first optimize it, turn it into machine code and wrap it for Python, and then do it all again in
each caller, which doubles the wait at first use. This leans on numba's internals, so it checks that they are
there, and otherwise leaves a loop as it is.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, registry

_NEEDED = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")


class _Source(codegen.JITCodeLibrary):
    """Keeps its functions as they are for the callers, and emits none itself."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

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


class _Unfinished(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Source(target.codegen(), "callee"), *rest)


class _TwoFaced(registry.CPUDispatcher):
    """Python calls this dispatcher, and compiled code sees ``callee``."""

    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_


def dispatcher_for(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher: Any = numba.njit(**options)(function)
    if type(dispatcher) is registry.CPUDispatcher and all(
        hasattr(codegen.JITCodeLibrary, n) for n in _NEEDED
    ):
        unfinished: dict[str, Any] = options | {"no_cpython_wrapper": True, "pipeline_class": _Unfinished}
        vars(dispatcher)["callee"] = numba.njit(**unfinished)(function)
        dispatcher.__class__ = _TwoFaced
    return dispatcher
