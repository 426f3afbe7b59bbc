"""The operations that are too long to write out at each use, as loops over rows of memory."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from llvmlite import ir

from battery_sim.core.machine_code import exp, like, log
from battery_sim.models.physics.solver.memory import LANES

_NUMBER, _INDEX = ir.DoubleType(), ir.IntType(64)
_ROW = ir.VectorType(_NUMBER, LANES)
LARGEST_EXPONENT = 300.0
"""The result can still be squared."""


def _exp(builder: ir.IRBuilder, x: ir.Value) -> list[ir.Value]:
    most = like(x, LARGEST_EXPONENT)
    return [exp(builder, builder.select(builder.fcmp_ordered(">", x, most), most, x), 9)]


def _log(builder: ir.IRBuilder, x: ir.Value) -> list[ir.Value]:
    """Zero gives −709, which is as good as −∞ to `_exp`."""
    is_real = builder.fcmp_ordered(">=", x, like(x, 0.0))
    return [builder.select(is_real, log(builder, x, 6), like(x, math.nan))]


def _lane_by_lane(
    builder: ir.IRBuilder, work: Callable[..., list[ir.Value]], *vectors: ir.Value
) -> list[ir.Value]:
    lanes = [_INDEX(lane) for lane in range(LANES)]
    found = [work(*(builder.extract_element(x, lane) for x in vectors)) for lane in lanes]
    results = [ir.Constant(_ROW, None)] * len(found[0])
    for lane, numbers in zip(lanes, found, strict=True):
        results = [
            builder.insert_element(r, x, lane) for r, x in zip(results, numbers, strict=True)
        ]
    return results


def _from_c(name: str, builder: ir.IRBuilder, *vectors: ir.Value) -> list[ir.Value]:
    kind = ir.FunctionType(_NUMBER, [_NUMBER] * len(vectors))
    function = ir.Function(builder.module, kind, name)
    return _lane_by_lane(builder, lambda *x: [builder.call(function, x)], *vectors)


def _look_up(name: str, rows: np.ndarray, builder: ir.IRBuilder, x: ir.Value) -> list[ir.Value]:
    """The last row whose knot is not above x, or else the first, by bisection."""
    kind, width = ir.ArrayType(_NUMBER, rows.size), rows.shape[1]
    table = ir.GlobalVariable(builder.module, kind, name)
    table.initializer, table.linkage = kind(rows.ravel().tolist()), "internal"
    table.global_constant = True

    def entry(row: ir.Value, offset: int) -> ir.Value:
        return builder.load(builder.gep(table, [_INDEX(0), builder.add(row, _INDEX(offset))]))

    def search(x: ir.Value) -> list[ir.Value]:
        row, left = _INDEX(0), len(rows)
        while left > 1:
            jump, left = left // 2 * width, left - left // 2
            is_past = builder.zext(builder.fcmp_ordered(">=", x, entry(row, jump)), _INDEX)
            row = builder.add(row, builder.mul(is_past, _INDEX(jump)))
        return [entry(row, column) for column in range(width)]

    return _lane_by_lane(builder, search, x)


LOOPED: dict[str, Callable[..., list[ir.Value]]] = {
    "exp": _exp,
    "log": _log,
    **{name: partial(_from_c, name) for name in ("pow", "atan", "erf", "sin", "cos")},
}


def loops(names: Iterable[str], tables: Mapping[str, np.ndarray]) -> str:
    """LLVM's text for `each.NAME(rows, count)`, which replaces arguments by their results."""
    module = ir.Module()
    for name in names:
        work = partial(_look_up, name, tables[name]) if name in tables else LOOPED[name]
        kind = ir.FunctionType(ir.VoidType(), [_ROW.as_pointer(), _INDEX])
        function = ir.Function(module, kind, f"each.{name}")
        function.linkage = "internal"
        function.attributes.add("nounwind")
        (rows, count), arity = function.args, 2 if name == "pow" else 1
        entry, body, end = (function.append_basic_block() for _ in range(3))
        ir.IRBuilder(entry).branch(body)
        ir.IRBuilder(end).ret_void()
        builder = ir.IRBuilder(body)
        at, left = builder.phi(rows.type), builder.phi(_INDEX)
        results = work(builder, *(builder.load(builder.gep(at, [_INDEX(k)])) for k in range(arity)))
        for k, result in enumerate(results):
            builder.store(result, builder.gep(at, [_INDEX(k)]))
        at.add_incoming(rows, entry)
        at.add_incoming(builder.gep(at, [_INDEX(max(arity, len(results)))]), body)
        left.add_incoming(count, entry)
        left.add_incoming(builder.sub(left, _INDEX(1)), body)
        builder.cbranch(builder.icmp_signed(">", left, _INDEX(1)), body, end)
    # The module's header names no processor, and LLVM would take it at its word.
    return "\n".join(line for line in str(module).splitlines() if not line.startswith("target"))
