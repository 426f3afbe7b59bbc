"""Solves one lane's sample with the plain equations, where the lanes did not settle.

Many runs never need this, so it is compiled when one first does, and then called by its address.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np.unsafe.ndarray import to_fixed_tuple

from battery_sim.core.compiling import equation, kernel
from battery_sim.models.ecm.circuit import advance, as_state
from battery_sim.models.ecm.scalar import choose_current
from battery_sim.models.ecm.simd.lanes import (
    AFTER,
    ASKED,
    CURRENT,
    OCV,
    RULES,
    STATE,
    TEMPERATURE,
    VOLTAGE,
    Stack,
    tables_of,
)
from battery_sim.models.stepping.control import Rules

_RULE_COUNT = len(Rules._fields)


@kernel
def solve_alone(
    w: np.ndarray, lane: int, stack: Stack, variant: int, demand: float, dt: float
) -> int:
    """Gives −1 or 1 if the sample is cut back at a bound."""
    return _solve(w, lane, stack, variant, demand, dt)


@equation
def _solve(w: np.ndarray, lane: int, stack: Stack, variant: int, demand: float, dt: float) -> int:
    """A kernel would release the arrays of `tables_of`, on which nobody has taken a count."""
    rules = Rules(*to_fixed_tuple(w[RULES:, lane], _RULE_COUNT))  # type: ignore[call-arg]
    tables, state = tables_of(stack, variant), as_state(w[STATE:, lane])
    temperature, guess = w[TEMPERATURE, lane], max(w[OCV, lane], 0.1)
    current, asked, bound = choose_current((tables, state, temperature, dt), rules, demand, guess)
    after, w[VOLTAGE, lane], w[OCV, lane] = advance(tables, state, current, temperature, dt)
    w[CURRENT, lane], w[ASKED, lane] = current, asked
    for k in range(len(after)):
        w[AFTER + k, lane] = after[k]
    return bound


def solver_address(w: np.ndarray, stack: Stack) -> int:
    """It serves every `w` and `stack` whose arrays are contiguous."""
    kinds = tuple(map(numba.typeof, (w, 0, stack, 0, 0.0, 0.0)))
    dispatcher: Any = solve_alone
    dispatcher.compile(kinds)
    compiled = dispatcher.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _solve_at(_: Any, address: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        kind = convention.get_function_type(types.int64, kinds).as_pointer()
        given = [builder.extract_value(values[1], k) for k in range(len(kinds))]
        function = builder.inttoptr(values[0], kind)
        return convention.call_function(builder, function, types.int64, kinds, given)[1]

    return types.int64(types.uintp, arguments), emit


solve_at: Any = _solve_at
"""`solve_at(address, the arguments of solve_alone)`, in compiled code only."""
