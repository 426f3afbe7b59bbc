"""Writes parts of a graph as routines of machine code, each for `LANES` cells at once.

Memory is an array on (row, lane), and every instruction works on a whole row. Lanes never affect
each other. Arithmetic is written out in a straight line. Exponentials, logarithms and tables are
gathered into loops, which keeps the code short and lets the processor overlap them.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from battery_sim.core.machine_code import assemble
from battery_sim.models.physics.solver.graph import (
    COLUMN,
    CONSTANT,
    SLOT,
    STORE,
    TABLE,
    Graph,
    Value,
)
from battery_sim.models.physics.solver.loops import LOOPED, loops
from battery_sim.models.physics.solver.memory import ENTRY, LANES

PIECE = 400
"""Operations in one function. LLVM's time grows faster than a function's length."""

_ROW, _MASK = f"<{LANES} x double>", f"<{LANES} x i1>"


def _constant(value: float) -> str:
    return "<" + ", ".join([f"double 0x{np.float64(value).view('u8'):016X}"] * LANES) + ">"


def _choice(test: str, left: str, right: str, yes: str, no: str) -> str:
    return (
        f"{{out}}.is = fcmp {test} {_ROW} {left}, {right}\n"
        f"{{out}} = select {_MASK} {{out}}.is, {_ROW} {yes}, {_ROW} {no}"
    )


_BUILT_IN = {name: f"{_ROW} @llvm.{name}.v{LANES}f64" for name in ("sqrt", "fabs", "floor")}
_INSTRUCTIONS = {
    **{op: f"{{out}} = f{op} contract {_ROW} {{0}}, {{1}}" for op in ("add", "sub", "mul")},
    **{op: f"{{out}} = call {function}({_ROW} {{0}})" for op, function in _BUILT_IN.items()},
    **{
        op: _choice(f"o{op}", "{0}", "{1}", _constant(1), _constant(0)) for op in ("lt", "le", "eq")
    },
    "invert": f"{{out}} = fdiv {_ROW} {_constant(1)}, {{0}}",
    "max": _choice("ogt", "{0}", "{1}", "{0}", "{1}"),
    "min": _choice("olt", "{0}", "{1}", "{0}", "{1}"),
    "select": _choice("une", "{0}", _constant(0), "{1}", "{2}"),
}


class Routine(NamedTuple):
    nodes: Sequence[int]
    """Computed in this order. None may read a slot that an earlier one has stored to."""
    after: int = 0
    """An earlier routine whose nodes are still good whenever this one runs."""


class _Loop(NamedTuple):
    name: str
    first: int
    """Of the rows that hold its arguments, which its results replace."""
    members: int


def compile_routines(
    graph: Graph, routines: Sequence[Routine], fixed: Iterable[Value] = ()
) -> tuple[bytes, int]:
    """An object file whose `ENTRY(routine, memory)` runs a routine, and the rows that it needs.

    Whatever depends only on the `fixed` slots is left to the first routine.
    """
    steady = _depending_only_on(graph, fixed)
    needed = _in_order(graph, [n for routine in routines for n in routine.nodes], set())
    plans = [_Plan(graph, [*(n for n in needed if n in steady), *routines[0].nodes], None)]
    for nodes, after in routines[1:]:
        plans.append(_Plan(graph, nodes, plans[after]))
    return assemble(_module(graph, plans)), graph.rows


def _depending_only_on(graph: Graph, slots: Iterable[Value]) -> set[int]:
    found = {slot.node for slot in slots}
    for n, (operation, operands, _) in enumerate(graph.nodes):
        if operation not in (SLOT, STORE) and found.issuperset(operands):
            found.add(n)
    return found


def _in_order(graph: Graph, wanted: Sequence[int], done: set[int]) -> list[int]:
    """Depth first, so that a value is used soon after it is made. Adds the nodes to `done`."""
    found, waiting = [], [(n, False) for n in reversed(wanted)]
    while waiting:
        n, is_ready = waiting.pop()
        if is_ready:
            found.append(n)
        elif n not in done and graph.nodes[n].operation not in (SLOT, CONSTANT):
            done.add(n)
            waiting.append((n, True))
            waiting += [(x, False) for x in sorted(graph.nodes[n].operands, reverse=True)]
    return found


class _Plan:
    """A routine as pieces of straight code and loops in turn."""

    def __init__(self, graph: Graph, wanted: Sequence[int], earlier: "_Plan | None") -> None:
        self._graph, self._earlier = graph, earlier
        self.done: set[int] = earlier.done.copy() if earlier else set()
        self._rows: dict[int, int] = {}
        self.parts: list[list[int] | _Loop] = []
        depth, looped = dict[int, int](), []
        for n in _in_order(graph, wanted, self.done.copy()):
            operation, operands, number = graph.nodes[n]
            depth[n] = max(depth.get(x, 0) for x in operands)
            if operation in LOOPED or operation == TABLE:
                depth[n] += 1
                name = f"{TABLE}{number}" if operation == TABLE else operation
                looped.append((depth[n], name, n))
        self._own = set(depth)
        for _, level in groupby(sorted(looped), lambda entry: entry[0]):
            stores, calls = list[int](), []
            for name, entries in groupby(level, lambda entry: entry[1]):
                members = [n for *_, n in entries]
                calls.append(_Loop(name, graph.rows, len(members)))
                stores += [store for n in members for store in self._arguments(n)]
                self.done.update(members)
            self._add_pieces(stores)
            self.parts += calls
        self._add_pieces(wanted)

    def _arguments(self, n: int) -> list[int]:
        """Claim rows for a member of a loop; return the nodes that store its arguments there."""
        graph = self._graph
        operation, operands, number = graph.nodes[n]
        width = graph.tables[int(number)].shape[1] if operation == TABLE else len(operands)
        self._rows[n] = first = graph.claim(width)
        return [graph.store_at(first + k, x) for k, x in enumerate(operands)]

    def _add_pieces(self, wanted: Sequence[int]) -> None:
        nodes = self._graph.nodes
        order = _in_order(self._graph, wanted, self.done)
        order = [n for n in order if nodes[n].operation != COLUMN]
        for first in range(0, len(order), PIECE):
            self.parts.append(piece := order[first : first + PIECE])
            for x in sorted({x for n in piece for x in nodes[n].operands}.difference(piece)):
                if nodes[x].operation != CONSTANT:
                    self._row(x)

    def _row(self, n: int) -> int:
        """Where a node is found outside its own piece. Asking for that has it kept there."""
        operation, operands, number = self._graph.nodes[n]
        if operation == SLOT:
            return int(number)
        if operation == COLUMN:
            return self._row(operands[0]) + int(number)
        if self._earlier and n not in self._own:
            return self._earlier._row(n)
        if n not in self._rows:
            self._rows[n] = self._graph.claim(1)
        return self._rows[n]

    def function(self, name: str, piece: list[int]) -> str:
        nodes, held = self._graph.nodes, dict[int, str]()
        lines = [f"define internal void @{name}({_ROW}* %m) nounwind {{"]

        def pointer(row: int) -> str:
            place = f"%p{len(lines)}"
            lines.append(f"{place} = getelementptr inbounds {_ROW}, {_ROW}* %m, i64 {row}")
            return f"{_ROW}* {place}"

        def operand(n: int) -> str:
            if n not in held and nodes[n].operation == CONSTANT:
                held[n] = _constant(nodes[n].number)
            elif n not in held:
                held[n] = f"%v{n}"
                lines.append(f"%v{n} = load {_ROW}, {pointer(self._row(n))}")
            return held[n]

        for n in piece:
            operation, operands, number = nodes[n]
            given = [operand(x) for x in operands]
            if operation == STORE:
                lines.append(f"store {_ROW} {given[0]}, {pointer(int(number))}")
                continue
            held[n] = f"%v{n}"
            lines.append(_INSTRUCTIONS[operation].format(*given, out=held[n]))
            if n in self._rows:
                lines.append(f"store {_ROW} {held[n]}, {pointer(self._rows[n])}")
        return "\n".join([*lines, "ret void", "}"])


def _module(graph: Graph, plans: Sequence[_Plan]) -> str:
    functions, body, used = [], [], set()
    for r, plan in enumerate(plans):
        body.append(f"routine{r}:")
        for k, part in enumerate(plan.parts):
            name = f"part{r}.{k}"
            if isinstance(part, _Loop):
                used.add(part.name)
                body.append(f"%{name} = getelementptr {_ROW}, {_ROW}* %m, i64 {part.first}")
                body.append(f"call void @each.{part.name}({_ROW}* %{name}, i64 {part.members})")
            else:
                functions.append(plan.function(name, part))
                body.append(f"call void @{name}({_ROW}* %m)")
        body.append("ret void")
    cases = " ".join(f"i64 {r}, label %routine{r}" for r in range(len(plans)))
    return "\n".join(
        [
            loops(sorted(used), {f"{TABLE}{k}": rows for k, rows in enumerate(graph.tables)}),
            *(f"declare {function}({_ROW})" for function in _BUILT_IN.values()),
            *functions,
            f"define void @{ENTRY}(i64 %which, {_ROW}* %m) nounwind {{",
            f"switch i64 %which, label %routine0 [{cases}]",
            *body,
            "}",
        ]
    )
