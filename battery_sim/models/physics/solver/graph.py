"""Arithmetic as a graph, which is simplified as it is built or read from CasADi.

A value is a constant factor on a node. The factor is carried along and multiplied out only where
it must be, which spares most of the products in PyBaMM's equations and shows which parts are alike.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SLOT, CONSTANT, STORE, TABLE, COLUMN = "slot", "constant", "store", "table", "column"
"""Operations that are not arithmetic. The others are named as in `routines.py`."""
DIGITS = 14
"""Constants that agree in so many are one: a product taken in another order rounds apart."""


class UnsupportedError(Exception):
    """The equations hold something that the graph cannot express."""


class ScalarNode(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    number: float = 0
    """A constant's value, a slot's row in memory, or which table or column."""


class Value(NamedTuple):
    factor: float
    node: int = 0
    """Zero stands for the number one, so that a constant is its factor."""


ZERO, ONE = Value(0.0), Value(1.0)


def scaled(a: Value, factor: float) -> Value:
    return Value(a.factor * factor, a.node) if a.factor and factor else ZERO


class Graph:
    """Nodes are numbered as they are made, so every operand comes before its users."""

    def __init__(self) -> None:
        self.nodes: list[ScalarNode] = []
        self.tables: list[np.ndarray] = []
        self.rows = 0
        """Of memory, that are claimed."""
        self._known: dict[ScalarNode, int] = {}
        self._factors: dict[str, float] = {}
        self.node(ONE)

    def slots(self, count: int) -> list[Value]:
        """The next rows of memory, which the caller or a `store` sets."""
        first = self.claim(count)
        return [Value(1.0, self._make(SLOT, number=first + k)) for k in range(count)]

    def claim(self, rows: int) -> int:
        """Returns the first of them."""
        self.rows += rows
        return self.rows - rows

    def store(self, slot: Value, value: Value) -> int:
        return self.store_at(int(self.nodes[slot.node].number), self.node(value))

    def store_at(self, row: int, node: int) -> int:
        return self._make(STORE, node, number=row)

    def node(self, a: Value) -> int:
        """Multiply the factor out."""
        factor = self._factors.setdefault(f"{a.factor:.{DIGITS}g}", a.factor)
        if not a.node:
            return self._make(CONSTANT, number=factor)
        return a.node if factor == 1 else self._make("mul", a.node, self.node(Value(factor)))

    def value(self, node: int) -> Value:
        operation, _, number = self.nodes[node]
        return Value(number) if operation == CONSTANT else Value(1.0, node)

    def _make(self, operation: str, *operands: int, number: float = 0) -> int:
        node = ScalarNode(operation, operands, number)
        if (known := self._known.setdefault(node, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
        return known

    def apply(self, operation: str, *operands: Value) -> Value:
        return Value(1.0, self._make(operation, *map(self.node, operands)))

    def add(self, a: Value, b: Value) -> Value:
        if not a.factor or not b.factor:
            return a if a.factor else b
        if a.node == b.node:
            return scaled(Value(1.0, a.node), a.factor + b.factor)
        if (not b.node, abs(b.factor) != 1, b.node) < (not a.node, abs(a.factor) != 1, a.node):
            a, b = b, a
        ratio = b.factor / a.factor
        other = self.node(Value(abs(ratio), b.node))
        return Value(a.factor, self._make("add" if ratio > 0 else "sub", a.node, other))

    def subtract(self, a: Value, b: Value) -> Value:
        return self.add(a, scaled(b, -1.0))

    def multiply(self, a: Value, b: Value) -> Value:
        if not a.node or not b.node:
            return scaled(Value(a.factor, a.node or b.node), b.factor)
        return Value(a.factor * b.factor, self._make("mul", *sorted((a.node, b.node))))

    def invert(self, a: Value) -> Value:
        """Every division is by way of this, so that those by one number share their slow part."""
        if not a.node:
            return Value(1 / a.factor if a.factor else math.inf)
        operation, operands, _ = self.nodes[a.node]
        if operation == "invert":
            return Value(1 / a.factor, operands[0])
        if operation == "mul" and sum(map(self._needs_dividing, set(operands))) <= 1:
            inverses = (self.invert(self.value(x)) for x in operands)
            return scaled(self.multiply(*inverses), 1 / a.factor)
        return Value(1 / a.factor, self._make("invert", a.node))

    def _needs_dividing(self, n: int) -> bool:
        is_free = self.nodes[n].operation in ("invert", CONSTANT)
        return not is_free and ScalarNode("invert", (n,)) not in self._known

    def root(self, a: Value) -> Value:
        unit = Value(math.copysign(1, a.factor), a.node)
        return scaled(self.apply("sqrt", unit), math.sqrt(abs(a.factor)))

    def size(self, a: Value) -> Value:
        return scaled(self.apply("fabs", Value(1.0, a.node)), abs(a.factor))

    def sign(self, a: Value) -> Value:
        return self.subtract(self.apply("lt", ZERO, a), self.apply("lt", a, ZERO))

    def larger(self, a: Value, b: Value) -> Value:
        """Against a constant, NaN stays NaN."""
        a, b = (a, b) if b.node else (b, a)
        if not b.node:
            return max(a, b)
        operation = "max" if b.factor > 0 else "min"
        chosen = self.apply(operation, Value(a.factor / b.factor, a.node), Value(1.0, b.node))
        return scaled(chosen, b.factor)

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        return self.apply("select", Value(1.0, condition.node), yes, no) if condition.factor else no

    def table(self, rows: np.ndarray) -> Callable[[Value], list[Value]]:
        """Keep rows that begin with a knot; return the function that finds a value's row."""
        which = len(self.tables)
        self.tables.append(rows)

        def look_up(x: Value) -> list[Value]:
            row = self._make(TABLE, self.node(x), number=which)
            return [Value(1.0, self._make(COLUMN, row, number=c)) for c in range(rows.shape[1])]

        return look_up

    def read(
        self, function: Any, argument: Callable[[int, int, list[list[Value]]], Value]
    ) -> list[list[Value]]:
        """Copy a CasADi SX function in, and return each output's nonzeros.

        `argument(input, element, outputs)` gives an input's element. It may use the outputs that
        are already known, which is how tables get between two parts of a function.
        """
        import casadi

        names = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}
        outputs = [[ZERO] * function.nnz_out(i) for i in range(function.n_out())]
        register: dict[int, Value] = {}
        for k in range(function.n_instructions()):
            name = names[function.instruction_id(k)]
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if name == "OUTPUT":
                outputs[writes[0]][writes[1]] = register[reads[0]]
            elif name == "INPUT":
                register[writes[0]] = argument(reads[0], reads[1], outputs)
            elif name == "CONST":
                register[writes[0]] = Value(function.instruction_constant(k))
            else:
                register[writes[0]] = self._translate(name, *(register[r] for r in reads))
        return outputs

    def _translate(self, name: str, a: Value, b: Value = ZERO) -> Value:
        """Express a CasADi operation by ours.

        Powers and hyperbolic functions go through exp and log, which have vector forms.
        """
        add, multiply, invert, apply = self.add, self.multiply, self.invert, self.apply
        match name:
            case "ADD":
                return add(a, b)
            case "SUB":
                return self.subtract(a, b)
            case "NEG" | "TWICE":
                return scaled(a, -1.0 if name == "NEG" else 2.0)
            case "MUL" | "SQ":
                return multiply(a, b if name == "MUL" else a)
            case "DIV":
                return multiply(a, invert(b))
            case "INV":
                return invert(a)
            case "SQRT":
                return self.root(a)
            case "FABS":
                return self.size(a)
            case "FMAX":
                return self.larger(a, b)
            case "FMIN":
                return scaled(self.larger(scaled(a, -1.0), scaled(b, -1.0)), -1.0)
            case "POW" | "CONSTPOW":
                return self._power(a, b)
            case "HYPOT":
                return self.root(add(multiply(a, a), multiply(b, b)))
            case "TANH" | "SINH" | "COSH":
                # In these forms a potential and its entropic change share their slow parts.
                growth = apply("exp", a)
                rise = add(multiply(growth, growth), Value(-1.0 if name == "SINH" else 1.0))
                if name == "TANH":
                    return add(ONE, scaled(invert(rise), -2.0))
                return scaled(multiply(rise, invert(growth)), 0.5)
            case "ASINH":
                # The sum cancels for negative a, but is good to 1e-8 as far as a = -10,000.
                return apply("log", add(a, self.root(add(multiply(a, a), ONE))))
            case "SIGN":
                return self.sign(a)
            case "IF_ELSE_ZERO":
                return scaled(self.select(a, Value(1.0, b.node), ZERO), b.factor)
            case "NOT":
                return apply("eq", a, ZERO)
            case "NE":
                return self.subtract(ONE, apply("eq", a, b))
            case "LT" | "LE" | "EQ":
                return apply(name.lower(), a, b)
            case "EXP" | "LOG" | "FLOOR" | "ATAN" | "ERF" | "SIN" | "COS":
                return apply(name.lower(), a)
        raise UnsupportedError(f"the operation {name.lower()}")

    def _power(self, a: Value, b: Value) -> Value:
        if b.node or float(b.factor).is_integer():  # The base may then be negative.
            return self.apply("pow", a, b)
        if abs(b.factor) in (0.5, 1.5):
            size = self.root(a) if abs(b.factor) == 0.5 else self.multiply(a, self.root(a))
            return size if b.factor > 0 else self.invert(size)
        return self.apply("exp", scaled(self.apply("log", a), b.factor))
