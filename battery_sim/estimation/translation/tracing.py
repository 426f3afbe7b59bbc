"""Runs an equation on symbols, and so records it as a `Graph`.

Loops are unrolled, but for those over the cells of a pack.
"""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from battery_sim.core.equations import Equation, add_product, flat, rounded, scratch
from battery_sim.estimation.program import Field, Fields, layout
from battery_sim.estimation.translation.graph import Branch, Element, Vector, VectorGraph, carried
from battery_sim.estimation.translation.reader import OPERATORS, Reader, Value, is_number, like

NODES = {
    "add": "Add",
    "sub": "Sub",
    "mul": "Mul",
    "truediv": "Div",
    "pow": "Pow",
    "neg": "Neg",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
    "eq": "Equal",
    "min": "Min",
    "max": "Max",
    "abs": "Abs",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "tanh": "Tanh",
    "asinh": "Asinh",
    "int": "Floor",
}
LOGIC = {"and_": "And", "or_": "Or", "not_": "Not"}
SMALL_BRANCHES = 30
"""Up to this many nodes, to compute both branches is quicker than to choose one."""


def _expm1(x: float) -> float:
    half = math.tanh(x / 2)
    return 2 * half / (1 - half)


def _copysign(size: float, sign: float) -> float:
    return -abs(size) if sign < 0 else abs(size)


def _isfinite(x: float) -> bool:
    return abs(x) < math.inf


def _ne(a: float, b: float) -> bool:
    return a < b or a > b


def _floordiv(a: int, b: int) -> int:
    return int(a / b)


def _mod(a: int, b: int) -> int:
    return a - b * int(a / b)


COMPOSED = {f.__name__[1:]: f for f in (_expm1, _copysign, _isfinite, _ne, _floordiv, _mod)}


class SymbolicState(NamedTuple):
    """Named state, over an array of symbols."""

    memory: np.ndarray
    fields: Mapping[str, Field]


class Count(NamedTuple):
    """Of a pack's cells. A loop over it is traced once, for the first cell, and then turns these
    arrays by one cell, so that the graph does not grow with the pack."""

    cells: int
    arrays: tuple[np.ndarray, ...]


def trace(graph: VectorGraph, function: Equation, *arguments: Value) -> Value:
    """Arrays of symbols, and records over them, are changed in place as the function would."""
    held = (x.memory if isinstance(x, SymbolicState) else x for x in arguments)
    arrays = [x for x in held if isinstance(x, np.ndarray) and x.dtype == object]
    return _Tracer(function, graph, arrays).result(arguments)


class _Tracer(Reader):
    def __init__(self, function: Equation, graph: VectorGraph, arrays: list[np.ndarray]):
        super().__init__(function)
        self.graph, self.arrays = graph, list(arrays)
        self.returned: Value = None

    def result(self, arguments: Sequence[Value]) -> Value:
        self.scope = dict(zip(self.parameters, arguments, strict=True))
        self.run(self.source.tree.body)
        return self.returned

    def known(self, value: Value) -> Value:
        return value if is_number(value) else None

    def compute(self, operation: str, *operands: Value) -> Value:
        graph = self.graph
        if operation in ("float", rounded.__name__):
            return operands[0]
        if operation in COMPOSED:
            return self.call(COMPOSED[operation], list(operands))
        if operation in LOGIC:
            return graph.add(LOGIC[operation], *map(graph.test, operands))
        if operation == "where":
            condition, yes, no = operands
            if isinstance(yes, tuple):
                pairs = zip(yes, no, strict=True)
                return like(yes, [self.compute("where", condition, *pair) for pair in pairs])
            return graph.add("Where", graph.test(condition), graph.vector(yes), graph.vector(no))
        if operation == "pow" and self.known(operands[1]) == 2:
            operation, operands = "mul", (operands[0], operands[0])
        return graph.add(NODES[operation], *map(graph.vector, operands))

    def attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, SymbolicState):
            _, kind, shape, start, size = owner.fields[name]
            part = owner.memory[start : start + size]
            if issubclass(kind, Fields):
                return SymbolicState(part, layout(kind))
            return part.reshape(shape) if shape else part[0]
        return getattr(owner, name)

    def _place(self, owner: np.ndarray, index: Value) -> Vector | None:
        """Where the flattened array holds an entry, if that is not known beforehand."""
        indices = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(each, Vector | Element) for each in indices):
            return None
        fixed, moving = 0, 0
        for axis, each in zip(range(owner.ndim), indices, strict=True):
            offset = self.apply("mul", each, math.prod(owner.shape[axis + 1 :]))
            if is_number(offset):
                fixed += offset
            else:
                moving = self.apply("add", moving, offset)
        return self.graph.vector(self.apply("add", moving, fixed))

    def item(self, owner: Value, index: Value) -> Value:
        if isinstance(owner, SymbolicState):
            return SymbolicState(owner.memory[index], owner.fields)
        if isinstance(owner, tuple) and not (is_number(index) or isinstance(index, slice)):
            owner = np.array(owner, float if all(map(is_number, owner)) else object)
        if isinstance(owner, tuple | np.void) or (place := self._place(owner, index)) is None:
            return owner[index]
        table, place = self.graph.vector(owner), self.graph.add("ToIndex", place)
        return self.graph.add("Gather", table, place, size=place.size)

    def call(self, function: Value, arguments: list[Value]) -> Value:
        if function is scratch:
            self.arrays.append(np.full(arguments[0], 0.0, object))
            return self.arrays[-1]
        if function is add_product:
            x, weights, out = arguments
            matrix = self.graph.constant(weights.reshape(-1, out.size))
            given = self.graph.vector(x[: weights.size // out.size])
            product = self.graph.add("MatMul", given, matrix, size=out.size)
            out[:] = self.graph.entries(self.apply("add", out, product))
            return None
        if isinstance(function, type) or function is flat:
            return function(*arguments)
        return _Tracer(function, self.graph, self.arrays).result(arguments)

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, op, value):
                operands = self.value(target), self.value(value)
                self._assign(target, self.apply(OPERATORS[type(op)], *operands))
            case ast.Expr(value):
                self.value(value)
            case ast.Return(value) if value:
                self.returned = self.value(value)
            case ast.If(test, yes, no):
                self._branch(self.graph.test(self.value(test)), yes, no)
            case ast.For(target, ast.Call(_, [ast.Name(name)]), body, []) if isinstance(
                count := self.scope.get(name), Count
            ):
                self._assign(target, 0)
                self._loop(count, body)
            case ast.For(target, turns, body, []):
                for turn in self._turns(turns):
                    self._assign(target, turn)
                    self.run(body)
            case ast.While(test, body, []):
                while going := self.known(self.value(test)):
                    self.run(body)
                if going is None:
                    raise self.unreadable(node)
            case _:
                raise self.unreadable(node)

    def _turns(self, node: ast.expr) -> Sequence[Value]:
        match node:
            case ast.Call(ast.Name("range" | "each" as name), arguments):
                turns = range(*map(self.value, arguments))
                return [np.array(turns)] if name == "each" and len(turns) > 1 else turns
        return self.value(node)

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.scope[name] = value
            case ast.Tuple(targets):
                for part, item in zip(targets, value, strict=True):
                    self._assign(part, item)
            case ast.Attribute(owner, name):
                record = self.value(owner)
                record.memory[record.fields[name].start] = value
            case ast.Subscript(owner, at):
                array, index = self.value(owner), self.value(at)
                if (place := self._place(array, index)) is not None:
                    chosen = self.apply("eq", np.arange(array.size), place)
                    array, index = array.ravel(), slice(None)
                    value = self.compute("where", chosen, value, array)
                spread = isinstance(value, Vector) and value.size > 1
                array[index] = self.graph.entries(value) if spread else value

    def _loop(self, count: Count, body: list[ast.stmt]) -> None:
        """Every array is carried from turn to turn; other variables are not."""
        graph, arrays = self.graph, list(self.arrays)

        def gathered() -> Vector:
            return graph.vector([entry for array in arrays for entry in array.flat])

        def spread(vector: Vector) -> None:
            parts = np.split(graph.entries(vector), np.cumsum([array.size for array in arrays]))
            for array, part in zip(arrays, parts, strict=False):
                array[:] = part.reshape(array.shape)

        first = gathered()
        nodes, made, graph.nodes, graph.made = graph.nodes, graph.made, [], dict(graph.made)
        spread(Vector(carried(first.name), first.size))
        self.run(body)
        for array in count.arrays:
            array[:] = np.roll(array, -1, axis=0)
        turn = Branch(graph.nodes, gathered())
        graph.nodes, graph.made = nodes, made
        turns = graph.constant(count.cells, np.int64)
        spread(graph.add("Loop", turns, first, size=first.size, branches=(turn,)))

    def _branch(self, condition: Vector, *bodies: list[ast.stmt]) -> None:
        """Trace each body from the same start, then choose between all that they left unlike."""
        graph, scope, arrays = self.graph, self.scope, self.arrays
        nodes, made, before, ends = graph.nodes, graph.made, [x.copy() for x in arrays], []
        for body in bodies:
            graph.nodes, graph.made = [], dict(made)
            self.scope, self.arrays = dict(scope), list(arrays)
            self.run(body)
            ends.append((graph.nodes, graph.made, self.scope, [x.copy() for x in arrays]))
            for array, values in zip(arrays, before, strict=True):
                array[:] = values
        (*_, yes_scope, yes_arrays), (*_, no_scope, no_arrays) = ends
        unlike: list[tuple[Value, Value]] = []

        def merged(yes: Value, no: Value, chosen: np.ndarray | None) -> Value:
            """Called first to list what differs, and then to put the choices in its place."""
            if yes is no or isinstance(yes, np.ndarray | SymbolicState):
                return yes
            if isinstance(yes, tuple):
                return like(yes, [merged(*pair, chosen) for pair in zip(yes, no, strict=True)])
            if yes == no:
                return yes
            unlike.append((yes, no))
            return None if chosen is None else chosen[len(unlike) - 1]

        def merge(chosen: np.ndarray | None) -> None:
            unlike.clear()
            shared = [name for name in yes_scope if name in no_scope]
            self.scope = {name: merged(yes_scope[name], no_scope[name], chosen) for name in shared}
            for array, yes, no in zip(arrays, yes_arrays, no_arrays, strict=True):
                pairs = zip(yes.flat, no.flat, strict=True)
                array.flat[:] = [merged(*pair, chosen) for pair in pairs]

        merge(None)
        branches = []
        for (graph.nodes, graph.made, *_), results in zip(ends, zip(*unlike, strict=True)):  # noqa: B905
            branches.append(Branch(graph.nodes, graph.vector(results)))
        graph.nodes, graph.made, self.arrays = nodes, made, arrays
        if not branches:
            return
        if sum(len(branch.nodes) for branch in branches) > SMALL_BRANCHES:
            choice = graph.add("If", condition, size=len(unlike), branches=tuple(branches))
        else:
            nodes += branches[0].nodes + branches[1].nodes
            choice = graph.add("Where", condition, *(branch.result for branch in branches))
        merge(graph.entries(choice))
