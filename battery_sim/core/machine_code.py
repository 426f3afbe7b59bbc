"""LLVM's text to machine code for this processor, and exp and log for vectors of any width.

LLVM comes with Numba, so no C compiler is needed.
"""

import math
from collections.abc import Callable

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core.typing import Signature

Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]
"""What Numba's `intrinsic` is given: the types of a call, and the function that emits its code."""

MANTISSA_BITS, EXPONENT_BIAS = 52, 1023
ROUNDER = 1.5 * 2**MANTISSA_BITS
"""Adding it rounds to a whole number, which the sum's lowest bits then hold."""


def processor() -> tuple[str, str]:
    """Its name and features. Machine code runs only where these are the same."""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every kind of processor.
        return llvm.get_host_cpu_name(), ""


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(*processor(), opt=1, jit=True)


def assemble(text: str) -> bytes:
    """Compile a module as it is written, to an object file."""
    return _machine().emit_object(llvm.parse_assembly(text))


class Loaded:
    """A function of an object file. Its `address` can be called for as long as this lives."""

    def __init__(self, code: bytes, name: str) -> None:
        self._code = code  # LLVM keeps no copy.
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)


def aligned_rows(rows: int, lanes: int) -> np.ndarray:
    """Zeros on (row, lane), where no row straddles two cache lines."""
    room = np.zeros((rows + 1) * lanes)
    first = -room.ctypes.data // room.itemsize % lanes
    return room[first : first + rows * lanes].reshape(rows, lanes)


def like(vector: ir.Value, value: float) -> ir.Constant:
    """A constant of the same type, in every lane."""
    return ir.Constant(vector.type, [value] * vector.type.count)


def built_in(name: str) -> Callable[..., ir.Value]:
    """One of LLVM's functions of vectors, as `emit(builder, *vectors)`."""

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = values[0].type
        full = f"llvm.{name}.v{kind.count}f64"
        function = builder.module.globals.get(full) or ir.Function(
            builder.module, ir.FunctionType(kind, [kind] * len(values)), full
        )
        return builder.call(function, values)

    return emit


_fused = built_in("fmuladd")


def _polynomial(
    builder: ir.IRBuilder,
    x: ir.Value,
    function: Callable[[np.ndarray], np.ndarray],
    degree: int,
    domain: list[float],
) -> ir.Value:
    """Horner's rule on the Chebyshev approximation of `function`."""
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    *lower, top = map(float, fitted.convert(kind=np.polynomial.Polynomial).coef)
    total = like(x, top)
    for coefficient in reversed(lower):
        total = _fused(builder, total, x, like(x, coefficient))
    return total


def _bits(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.bitcast(x, ir.VectorType(ir.IntType(64), x.type.count))


def exp(builder: ir.IRBuilder, x: ir.Value, degree: int) -> ir.Value:
    """e^x = 2^n·(1 + r·P(r)), for x under 700: to 1e-8 at degree 5, and to 1e-14 at degree 9.

    It stops falling at x = −300, as smaller numbers would soon be denormal, and slow.
    """
    x = builder.select(builder.fcmp_ordered("<", x, like(x, -300.0)), like(x, -300.0), x)
    rounder = like(x, ROUNDER)
    shifted = _fused(builder, x, like(x, 1 / math.log(2)), rounder)
    r = _fused(builder, builder.fsub(shifted, rounder), like(x, -math.log(2)), x)
    series = _polynomial(builder, r, lambda r: np.expm1(r) / r, degree, [-0.347, 0.347])
    return _times_power_of_two(builder, _fused(builder, r, series, like(x, 1.0)), shifted)


def exp2(builder: ir.IRBuilder, x: ir.Value, degree: int) -> ir.Value:
    """2^x, likewise but with less work, for x within ±1,000."""
    shifted = builder.fadd(x, like(x, ROUNDER))
    r = builder.fsub(x, builder.fsub(shifted, like(x, ROUNDER)))
    series = _polynomial(builder, r, lambda r: np.expm1(math.log(2) * r) / r, degree, [-0.5, 0.5])
    return _times_power_of_two(builder, _fused(builder, r, series, like(x, 1.0)), shifted)


def _times_power_of_two(builder: ir.IRBuilder, x: ir.Value, shifted: ir.Value) -> ir.Value:
    bits = _bits(builder, x)
    power = builder.shl(_bits(builder, shifted), like(bits, MANTISSA_BITS))
    return builder.bitcast(builder.add(bits, power), x.type)


def log(builder: ir.IRBuilder, x: ir.Value, degree: int) -> ir.Value:
    """n·log 2 + 2·atanh((m − 1) / (m + 1)), with m near 1, for x that is positive and finite.

    It is good to 1e-9 at degree 3, and to 1e-14 at degree 6.
    """
    bits, one, big = _bits(builder, x), like(x, 1.0), like(x, 2.0**MANTISSA_BITS)
    mantissa, bias = like(bits, MANTISSA_BITS), like(bits, EXPONENT_BIAS)
    # The exponent of x·√2 is the n that leaves m between √½ and √2.
    to_root_two = builder.sub(_bits(builder, one), _bits(builder, like(x, 0.5**0.5)))
    biased = builder.lshr(builder.add(bits, to_root_two), mantissa)
    m = builder.bitcast(builder.sub(bits, builder.shl(builder.sub(biased, bias), mantissa)), x.type)
    whole = builder.bitcast(builder.or_(biased, _bits(builder, big)), x.type)
    n = builder.fsub(whole, like(x, 2.0**MANTISSA_BITS + EXPONENT_BIAS))
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(
        builder, builder.fmul(s, s), lambda q: 2 * np.arctanh(q**0.5) / q**0.5, degree, [0, 0.0295]
    )
    return _fused(builder, s, series, builder.fmul(n, like(x, math.log(2))))
