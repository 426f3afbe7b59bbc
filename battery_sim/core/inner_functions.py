"""Spares Numba most of its work on the functions that only compiled code calls.

Numba optimises each function with all that it calls, makes machine code of that, and then does
both again for each caller. Here that is left to the kernel. This leans on Numba's internals.
"""

import gc
from typing import Any

import llvmlite.binding as llvm
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unfinished(JITCodeLibrary):
    """Its callers link the function as it was written. No machine code is made of it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True
        written: Any = self._final_module
        self._get_module_for_linking()
        # Numba sets a function's environment through a variable, which must be in memory.
        names = (x.name for x in written.global_variables if "NumbaEnv" in x.name)
        variables = llvm.parse_assembly(
            "\n".join(f'@"{n}" = common global i8* null' for n in names)
        )
        self._codegen._add_module(variables)
        self._codegen._engine.finalize_object()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class InnerCompiler(Compiler):
    """For Numba's `pipeline_class`, together with `no_cpython_wrapper`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "inner")


class _NoCollection(event.Listener):
    """Compiling makes millions of objects, and the collector would go over them again and again."""

    depth, was_enabled = 0, False

    def on_start(self, started: event.Event) -> None:
        if not self.depth:
            self.was_enabled = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, ended: event.Event) -> None:
        self.depth -= 1
        if not self.depth and self.was_enabled:
            gc.enable()


def pause_collection() -> None:
    event.register("numba:compile", _NoCollection())
