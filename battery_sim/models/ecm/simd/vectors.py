"""A SIMD number for Numba, so that the circuit's own functions run on several cells at once.

Numba will not vectorise a loop that calls exp or asinh. This teaches it a type of `WIDTH` floats
with arithmetic, comparisons and those functions; LLVM maps it to whatever the processor has.
Lanes never affect each other, so a run's numbers do not depend on its neighbours.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from battery_sim.core.machine_code import Intrinsic, built_in, exp, exp2, log

WIDTH = 8
Lanes: TypeAlias = Any
"""`WIDTH` floats, or as many truths. The type exists only in compiled code."""
_intrinsic: Any = intrinsic  # callers do not pass the typing context, as its stubs would have it
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _VectorType(types.Type):
    pass


_VECTOR, _MASK = _VectorType("battery_sim.vector"), _VectorType("battery_sim.mask")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _VectorType) -> None:
        mask = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, _FLOATS if kind == _VECTOR else mask)


def _all(value: float, kind: ir.VectorType = _FLOATS) -> ir.Constant:
    return ir.Constant(kind, [value] * WIDTH)


def _define(
    function: Callable[..., object], result: _VectorType, emit: Callable[..., ir.Value], arity: int
) -> None:
    """Make `function` work in compiled code on vectors, with plain numbers spread over lanes."""

    def gives(*kinds: types.Type) -> _VectorType | None:
        return result if any(isinstance(kind, _VectorType) for kind in kinds) else None

    typers: dict[int, Any] = {
        1: lambda a: gives(a),
        2: lambda a, b: gives(a, b),
        3: lambda a, b, c: gives(a, b, c),
    }
    type_callable(function)(lambda context: typers[arity])

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        def spread(value: ir.Value, kind: types.Type) -> ir.Value:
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


def _asinh(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """log(|x| + √(x² + 1)), to 1e-9."""
    root = built_in("sqrt")(builder, built_in("fmuladd")(builder, x, x, _all(1.0)))
    size = log(builder, builder.fadd(built_in("fabs")(builder, x), root), degree=3)
    return built_in("copysign")(builder, size, x)


def where(mask: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    """Lane by lane, in compiled code only."""


def two_to_the(x: Lanes) -> Lanes:
    """In compiled code only. Like `math.exp` here, it is good to 1e-8."""


def _binary(method: str, *options: str, **flags: object) -> Callable[..., ir.Value]:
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


def _address(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, row: ir.Value
) -> ir.Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [row])


@_intrinsic
def load(_: object, array: types.Type, row: types.Type) -> Intrinsic:
    """One row of a C-ordered array on (rows, `WIDTH`)."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_FLOATS)

    return _VECTOR(array, types.intp), emit


@_intrinsic(prefer_literal=True)
def load_rows(
    _: object, array: types.Type, first: types.Type, count: types.IntegerLiteral
) -> Intrinsic:
    """A tuple of `count` rows, which must be a constant."""
    rows = types.UniTuple(_VECTOR, count.literal_value)

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        start = _address(context, builder, array, *values[:2])
        addresses = (builder.gep(start, [values[1].type(k)]) for k in range(rows.count))
        loaded = [builder.load(address, align=8, typ=_FLOATS) for address in addresses]
        return context.make_tuple(builder, rows, loaded)

    return rows(array, types.intp, count), emit


@_intrinsic
def store(_: object, array: types.Type, row: types.Type, vector: types.Type) -> Intrinsic:
    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _VECTOR), emit


@_intrinsic
def copy_spaced(
    _: object,
    source: types.Type,
    start: types.Type,
    step: types.Type,
    target: types.Type,
    at: types.Type,
) -> Intrinsic:
    """target.flat[at : at + WIDTH] = source.flat[start::step][:WIDTH], for C-ordered arrays.

    From a plain loop LLVM would make a gather instruction, which is several times as slow.
    """

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        def element(kind: types.Type, array: ir.Value, index: ir.Value) -> ir.Value:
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
def prefetch(_: object, address: types.Type) -> Intrinsic:
    """Have the processor fetch what is soon to be written. Any address is harmless."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        pointer, small = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, small, small, small])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_writing, to_second_level, is_data = small(1), small(2), small(1)
        place = builder.inttoptr(values[0], pointer)
        builder.call(function, [place, for_writing, to_second_level, is_data])

    return types.void(types.int64), emit


@_intrinsic
def lanes_of(_: object, mask: types.Type) -> Intrinsic:
    """A mask as an integer: bit k is lane k."""

    def emit(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_MASK), emit
