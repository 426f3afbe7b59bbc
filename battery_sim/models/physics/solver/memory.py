"""What the compiled routines and the loop that calls them agree on: their numbers and their rows.

Memory is an array on (row, lane), whose rows must be aligned. The single rows come first, then the
vectors, the inputs and the observed quantities. The rest is the routines' own.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from battery_sim.core.machine_code import Intrinsic, Loaded

LANES = 4
"""One AVX2 register. More would slow a single run, which takes the same code as a batch."""
ENTRY = "routine"
GAMMA = 1 - math.sqrt(0.5)

PREPARE, RESIDUAL, JACOBIAN, FACTORS, SOLVE, UPDATE = range(6)
BEGIN, SECOND_STAGE, ESTIMATE, OBSERVE = range(6, 10)
"""The routines, which `lowering.py` describes."""

INVERSE_STEP, REFRESH, SHARE, REPEAT, SIZE, SWING, VOLTAGE, LEAST, DRYNESS, SINGLE_ROWS = range(10)
"""Given: 1/(γh), whether to take a new Jacobian, the share of the update to apply, and whether the
step is a repeat. Found: the update's largest part in tolerances, or NaN, and in V; the voltage;
the least concentration in a particle, as a share of the most that it can hold; and a number that is
positive where the electrolyte has run out."""

STATE, START, Y, BASE, FIRST_STAGE, LAST_END, VECTORS = range(7)
"""The state after the last sample and after the last step; Newton's iterate; the known part of the
stage; and the last step's two stages. Each ends with the voltage."""


class MachineCode(NamedTuple):
    """A model's routines, for this processor."""

    code: np.ndarray
    """The bytes of an object file."""
    rows: int
    """Of memory."""
    longest_table: int


class Routines:
    """A program that is ready to be called."""

    def __init__(self, program: MachineCode) -> None:
        self._loaded, self.rows = Loaded(program.code.tobytes(), ENTRY), program.rows
        self.address = self._loaded.address


@intrinsic
def _call(_: object, address: types.Type, routine: types.Type, memory: types.Type) -> Intrinsic:
    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        data = context.make_array(memory)(context, builder, values[2]).data
        kind = ir.FunctionType(ir.VoidType(), [values[1].type, data.type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], data])

    return types.void(types.uintp, types.int64, memory), emit


call: Any = _call
"""`call(address, routine, memory)`, in compiled code only."""


@intrinsic
def _array_at(_: object, address: types.Type, rows: types.Type, columns: types.Type) -> Intrinsic:
    kind = types.float64[:, ::1]

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        array, size = context.make_array(kind)(context, builder), values[1].type(8)
        data, shape = builder.inttoptr(values[0], array.data.type), list(values[1:])
        strides = [builder.mul(shape[1], size), size]
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(types.uintp, types.intp, types.intp), emit


array_at: Any = _array_at
"""`array_at(address, rows, columns)`, in compiled code only. The caller keeps the array alive."""
