"""One way to compile with Numba: cached on disk, free of the GIL, NumPy's rules for 1/0."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from battery_sim.core.code_digest import code_digest
from battery_sim.core.compile_notice import listen
from battery_sim.core.inner_functions import InnerCompiler, pause_collection

listen()
pause_collection()

Function = TypeVar("Function", bound=Callable[..., Any])
_njit: Any = numba.njit  # its stubs lack its private options

# Fused and reordered arithmetic, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "arcp", "nsz"},
}
# Spelt out, or a function inherits these from its first caller.
_ROUTINE = _OPTIONS | {"forceinline": False, "_nrt": True}
_INNER = {"no_cpython_wrapper": True, "pipeline_class": InnerCompiler}


def equation(function: Function) -> Function:
    """A small function that allocates nothing, and is compiled into the kernels that call it.

    It counts no references, so it may return an array only to another equation.
    """
    options = _OPTIONS | {"forceinline": True, "_nrt": False}
    outer, inner = _njit(function, **options), _once_per_type(_njit(function, **options | _INNER))
    if outer is not function:  # It is the same under NUMBA_DISABLE_JIT.
        # Only a call from Python needs the code that takes its arguments in.
        outer.get_call_template, outer.get_overload = inner.get_call_template, inner.get_overload
    return outer


def procedure(function: Function) -> Function:
    """An equation too large to copy into each caller. Only compiled code can call it."""
    options = _ROUTINE | {"_nrt": False}
    return _once_per_type(_njit(function, **options | _INNER))


def routine(function: Function) -> Function:
    """A larger function that may allocate. Only compiled code can call it."""
    return _once_per_type(_njit(function, **_ROUTINE | _INNER))


def shared(function: Function) -> Function:
    """Stays plain Python, and is compiled where compiled code calls it. It may not allocate."""
    return register_jitable(**_ROUTINE | {"_nrt": False} | _INNER)(function)


def kernel(function: Function) -> Function:
    """A function that Python calls. From a read-only install it is cached in the user's cache."""
    # Numba checks only a kernel's own file for changes, so its name carries its imports' too.
    function.__qualname__ += f"_{code_digest(function.__module__)}"
    try:
        return _njit(function, cache=True, **_ROUTINE)
    except RuntimeError:  # no folder to write to: compile in each process
        return _njit(function, **_ROUTINE)


def _once_per_type(compiled: Any) -> Any:
    """Numba would compile a function again for each constant that it is called with."""
    resolve = getattr(compiled, "get_call_template", None)
    if resolve is not None:  # it is None under NUMBA_DISABLE_JIT
        compiled.get_call_template = lambda kinds, named: resolve(
            tuple(map(numba.types.unliteral, kinds)), named
        )
    return compiled
