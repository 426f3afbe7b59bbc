"""The few words, beyond plain Python and `math`, in which an exported step is written.

`docs/architecture.md` says which Python the exporters read.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import make_array, populate_array

from battery_sim.core.compiling import equation

Equation = Callable[..., Any]
"""A function in these words, which Numba compiles and the exporters translate."""

each = range
"""For a loop whose turns neither branch on data nor need each other: ONNX takes all at once."""


def scratch(size: int) -> np.ndarray:
    """Zeros on the stack, until the function returns. Call it outside any loop."""
    return np.zeros(size)


def flat(array: np.ndarray) -> np.ndarray:
    """The same numbers on one axis. Numba's own `ravel` must count references."""
    return array.ravel()


type_callable(scratch)(lambda context: lambda size: types.float64[::1])
type_callable(flat)(lambda context: lambda array: array.copy(ndim=1) if array.is_c_contig else None)


def _vector(
    context: BaseContext, builder: ir.IRBuilder, kind: Any, data: ir.Value, size: ir.Value
) -> ir.Value:
    array = make_array(kind)(context, builder)
    width = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    populate_array(array, data=data, shape=[size], strides=[width], itemsize=width, meminfo=None)
    return array._getvalue()


@lower_builtin(scratch, types.Integer)
def _lower_scratch(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    size = context.cast(builder, arguments[0], signature.args[0], types.intp)
    data = builder.alloca(context.get_data_type(types.float64), size)
    cgutils.memset(builder, data, builder.mul(size, size.type(8)), 0)
    return _vector(context, builder, signature.return_type, data, size)


@lower_builtin(flat, types.Array)
def _lower_flat(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    array = make_array(signature.args[0])(context, builder, arguments[0])
    return _vector(context, builder, signature.return_type, array.data, array.nitems)


@equation
def rounded(x: float) -> float:
    """The same number, which a C compiler may not reason about, even under -ffast-math."""
    return x


@equation
def tanh(x: float) -> float:
    """Through the exponential, which takes a third of the time of the library's own."""
    return 2 / (1 + math.exp(-2 * x)) - 1


@equation
def add_product(x: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out += x · weights, where the flat `weights` has a row as long as `out` for each input."""
    for i in range(weights.size // out.size):
        value, row = x[i], weights[i * out.size :]
        for j in range(out.size):
            out[j] += value * row[j]


@equation
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in each(target.size):
        target[k] = source[k]


@equation
def clamp(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@equation
def compensated(total: float, lost: float, amount: float) -> tuple[float, float]:
    """Kahan's sum: what rounding loses is added later, so that a small current still counts."""
    owed = rounded(amount + lost)
    total_after = rounded(total + owed)
    lost_after = owed - rounded(total_after - total)
    return total_after, lost_after
