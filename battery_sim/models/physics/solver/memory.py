"""What the compiled routines and the loop that calls them agree on: their numbers and their rows.

Memory is an array on (row, lane). The single rows come first, then the vectors, the inputs and the
observed quantities. The rest is the routines' own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from battery_sim.core.machine_code import Loaded

LANES = 4
"""One AVX2 register. More would slow a single run, which takes the same code as a batch."""
ENTRY = "routine"
GAMMA = 1 - math.sqrt(0.5)

PREPARE, RESIDUAL, JACOBIAN, FACTORS, SOLVE, UPDATE, SECOND_STAGE, ESTIMATE, OBSERVE = range(9)
"""The routines, which `lowering.py` describes."""

INVERSE_STEP, REFRESH, SHARE, REPEAT, SIZE, SWING, VOLTAGE, SINGLE_ROWS = range(8)
"""Given: 1/(γh), whether to take a new Jacobian, the share of the update to apply, and whether the
step is a repeat. Found: the update's largest part in tolerances, or NaN, and in V; the voltage."""

STATE, START, Y, BASE, FIRST_STAGE, LAST_END, VECTORS = range(7)
"""The state after the last sample and after the last step; Newton's iterate; the known part of the
stage; and the last step's two stages. Each ends with the voltage."""


class Program(NamedTuple):
    """A model's routines, for this processor."""

    code: np.ndarray
    """The bytes of an object file."""
    rows: int
    """Of memory."""
    longest_table: int


class Routines:
    """A program that is ready to be called."""

    def __init__(self, program: Program) -> None:
        self._loaded, self.rows = Loaded(program.code.tobytes(), ENTRY), program.rows
        self.address = self._loaded.address


def new_memory(rows: int) -> np.ndarray:
    """The routines count on each row's being aligned."""
    room = np.zeros((rows + 1) * LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + rows * LANES].reshape(rows, LANES)


@intrinsic
def _call(_: Any, address: Any, routine: Any, memory: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(memory)(context, builder, values[2]).data
        kind = ir.FunctionType(ir.VoidType(), [values[1].type, data.type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], data])

    return types.void(types.uintp, types.int64, memory), emit


call: Any = _call
"""`call(address, routine, memory)`, in compiled code only."""
