"""A SIMD number for Numba, so that the circuit's own functions run on several cells at once.

Numba will not vectorise a loop that calls exp or asinh. This teaches it a type of `WIDTH` floats
with arithmetic, comparisons and those functions; LLVM maps it to whatever the processor has.
Lanes never affect each other, so a run's numbers do not depend on its neighbours.
"""

import itertools
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from battery_sim.core.machine_code import built_in, exp, exp2, log

WIDTH = 8
_intrinsic: Any = intrinsic  # callers do not pass the typing context, as its stubs would have it
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _VectorType(types.Type):
    pass


_VECTOR, _MASK = _VectorType("battery_sim.vector"), _VectorType("battery_sim.mask")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        mask = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, _FLOATS if kind == _VECTOR else mask)


def _all(value: float, kind: ir.VectorType = _FLOATS) -> ir.Constant:
    return ir.Constant(kind, [value] * WIDTH)


def _define(function: Any, result: _VectorType, emit: Callable[..., Any], arity: int) -> None:
    """Make `function` work in compiled code on vectors, with plain numbers spread over lanes."""

    def gives(*kinds: Any) -> _VectorType | None:
        return result if any(isinstance(kind, _VectorType) for kind in kinds) else None

    typers: dict[int, Any] = {
        1: lambda a: gives(a),
        2: lambda a, b: gives(a, b),
        3: lambda a, b, c: gives(a, b, c),
    }
    type_callable(function)(lambda context: typers[arity])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def spread(value: Any, kind: Any) -> Any:
            if isinstance(kind, _VectorType):
                return value
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_all(0.0), number, ir.IntType(32)(0))
            return builder.shuffle_vector(
                first, first, _all(0, ir.VectorType(ir.IntType(32), WIDTH))
            )

        return emit(builder, *map(spread, values, signature.args))

    for kinds in itertools.product((_VectorType, types.Number), repeat=arity):
        if _VectorType in kinds:
            lower_builtin(function, *kinds)(lower)


def _asinh(builder: Any, x: Any) -> Any:
    """log(|x| + √(x² + 1)), to 1e-9."""
    root = built_in("sqrt")(builder, built_in("fmuladd")(builder, x, x, _all(1.0)))
    size = log(builder, builder.fadd(built_in("fabs")(builder, x), root), degree=3)
    return built_in("copysign")(builder, size, x)


def where(mask: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, in compiled code only."""


def two_to_the(x: Any) -> Any:
    """In compiled code only. Like `math.exp` here, it is good to 1e-8."""


def _binary(method: str, *options: Any, **flags: Any) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, method)(*options, a, b, **flags)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _VECTOR, _binary(_method, flags=_FUSE), 2)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _MASK, _binary("fcmp_ordered", _sign), 2)
_define(operator.and_, _MASK, _binary("and_"), 2)
_define(operator.or_, _MASK, _binary("or_"), 2)
_define(operator.invert, _MASK, lambda builder, a: builder.xor(a, _all(1, a.type)), 1)
_define(operator.neg, _VECTOR, lambda builder, a: builder.fneg(a), 1)
_define(abs, _VECTOR, built_in("fabs"), 1)
_define(math.sqrt, _VECTOR, built_in("sqrt"), 1)
_define(math.copysign, _VECTOR, built_in("copysign"), 2)
_define(math.exp, _VECTOR, partial(exp, degree=5), 1)
_define(two_to_the, _VECTOR, partial(exp2, degree=5), 1)
_define(math.asinh, _VECTOR, _asinh, 1)
_define(where, _VECTOR, lambda builder, mask, yes, no: builder.select(mask, yes, no), 3)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [row])


@_intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of a C-ordered array on (rows, `WIDTH`)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_FLOATS)

    return _VECTOR(array, types.intp), emit


@_intrinsic(prefer_literal=True)
def load_rows(_: Any, array: Any, first: Any, count: Any) -> Any:
    """A tuple of `count` rows, which must be a constant."""
    rows = types.UniTuple(_VECTOR, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = _address(context, builder, array, *values[:2])
        addresses = (builder.gep(start, [values[1].type(k)]) for k in range(rows.count))
        loaded = [builder.load(address, align=8, typ=_FLOATS) for address in addresses]
        return context.make_tuple(builder, rows, loaded)

    return rows(array, types.intp, count), emit


@_intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _VECTOR), emit


@_intrinsic
def copy_spaced(_: Any, source: Any, start: Any, step: Any, target: Any, at: Any) -> Any:
    """target.flat[at : at + WIDTH] = source.flat[start::step][:WIDTH], for C-ordered arrays.

    From a plain loop LLVM would make a gather instruction, which is several times as slow.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def element(kind: Any, array: Any, index: Any) -> Any:
            return builder.gep(context.make_array(kind)(context, builder, array).data, [index])

        vector, index = _all(0.0), values[1]
        for lane in range(WIDTH):
            number = builder.load(element(source, values[0], index))
            vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
            index = builder.add(index, values[2])
        address = builder.bitcast(element(target, *values[3:]), _FLOATS.as_pointer())
        builder.store(vector, address, align=8)

    return types.void(source, types.intp, types.intp, target, types.intp), emit


@_intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Have the processor fetch what is soon to be written. Any address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, small = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, small, small, small])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, to_second_level, is_data = small(1), small(2), small(1)
        place = builder.inttoptr(values[0], pointer)
        builder.call(function, [place, for_writing, to_second_level, is_data])

    return types.void(types.int64), emit


@_intrinsic
def lanes_of(_: Any, mask: Any) -> Any:
    """A mask as an integer: bit k is lane k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_MASK), emit
