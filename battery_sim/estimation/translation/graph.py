"""Arithmetic on vectors as a list of nodes, with ONNX's names for the operations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count, groupby
from typing import Any, NamedTuple

import numpy as np

from battery_sim.estimation.translation.reader import is_number

TESTS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal", "And", "Or", "Not")


@dataclass(frozen=True)
class Vector:
    """A value in a graph. One of size 1 spreads over a longer one, as in NumPy."""

    name: str
    size: int
    is_test: bool = False


@dataclass(frozen=True)
class Element:
    """One number of a vector. No node takes it out until it is used alone."""

    vector: Vector
    index: int


class Branch(NamedTuple):
    nodes: list["Node"]
    result: Vector


class Node(NamedTuple):
    operation: str
    """ONNX's, but for its Cast, which is ToFloat or ToIndex."""
    inputs: tuple[str, ...]
    output: Vector
    branches: tuple[Branch, ...] = ()
    """Of an If; or the body of a Loop, which reads the value so far under the Loop's `carried`."""


def carried(first: str) -> str:
    """The name, within a Loop, of the value that starts as `first`."""
    return f"{first}_so_far"


class VectorGraph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[str, np.ndarray] = {}
        self.made: dict[tuple[str, ...], Vector] = {}
        """What the nodes so far compute, so that nothing is computed twice."""
        self._names: dict[tuple[Any, ...], str] = {}
        self._numbers = count()

    def constant(self, values: Any, kind: type = float) -> Vector:
        array: np.ndarray = np.array(values, kind, ndmin=1)
        name = self._names.setdefault((kind, array.shape, array.tobytes()), f"c{len(self._names)}")
        self.constants[name] = array
        return Vector(name, array.shape[-1])

    def add(
        self, operation: str, *inputs: Vector, size: int = 0, branches: tuple[Branch, ...] = ()
    ) -> Vector:
        key = (operation, *(x.name for x in inputs))
        if branches or key not in self.made:
            size = size or max(x.size for x in inputs)
            self.made[key] = Vector(f"v{next(self._numbers)}", size, operation in TESTS)
            self.nodes.append(Node(operation, key[1:], self.made[key], branches))
        return self.made[key]

    def vector(self, value: Any) -> Vector:
        """A number, an entry, or a sequence of those, as one vector of floats."""
        if isinstance(value, Vector):
            return self.add("ToFloat", value) if value.is_test else value
        if getattr(value, "dtype", object) != np.dtype(object):
            return self.constant(np.ravel(value))
        items = value if isinstance(value, list | tuple) else np.ravel(np.array(value, object))
        entries = (self.entries(x)[0] if isinstance(x, Vector) else x for x in items)
        parts = []
        for source, run in groupby(entries, lambda x: None if is_number(x) else x.vector):
            if source is None:
                parts.append(self.constant(list(run)))
            elif (places := [entry.index for entry in run]) == list(range(source.size)):
                parts.append(source)
            else:
                taken = self.constant(places, np.int64)
                parts.append(self.add("Gather", source, taken, size=taken.size))
        size = sum(part.size for part in parts)
        return parts[0] if len(parts) == 1 else self.add("Concat", *parts, size=size)

    def test(self, value: Any) -> Vector:
        if isinstance(value, Vector) and value.is_test:
            return value
        return self.add("Not", self.add("Equal", self.vector(value), self.constant(0)))

    def entries(self, vector: Vector) -> np.ndarray:
        vector = self.vector(vector)
        return np.array([Element(vector, index) for index in range(vector.size)], object)


def needed(nodes: Sequence[Node], results: Iterable[str]) -> tuple[list[Node], set[str]]:
    """The nodes that these results depend on, and every name that those read."""
    kept, names = [], set(results)
    for node in reversed(nodes):
        if node.output.name in names:
            branches = []
            for branch in node.branches:
                inner, read = needed(branch.nodes, [branch.result.name])
                branches.append(branch._replace(nodes=inner))
                names |= read
            kept.append(node._replace(branches=tuple(branches)))
            names.update(node.inputs)
    return kept[::-1], names
