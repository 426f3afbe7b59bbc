"""The expressions of one equation as C."""

import inspect
import math
import sys
from dataclasses import replace
from typing import get_type_hints

import numpy as np

from battery_sim.core.equations import Equation
from battery_sim.estimation.program import Fields
from battery_sim.estimation.translation.reader import Reader, Value, is_number
from battery_sim.exporters.c_translation.expressions import ATOM, SUM, Code, Kind, code, operate
from battery_sim.exporters.c_translation.unit import Array, StackedTables, StructPointer, Unit


class Values(Reader):
    def __init__(self, function: Equation, unit: Unit) -> None:
        super().__init__(function)
        self.function, self.unit = function, unit

    def known(self, value: Value) -> Value:
        return value if is_number(value) else getattr(value, "known", None)

    def compute(self, operation: str, *operands: Value) -> Value:
        if operation == "where" and isinstance(operands[1], tuple):
            condition, *choices = operands
            return tuple(operate("where", condition, *pair) for pair in zip(*choices, strict=True))
        result, numbers = operate(operation, *operands), list(map(self.known, operands))
        return result if None in numbers else replace(result, known=self.apply(operation, *numbers))

    def lookup(self, name: str) -> Value:
        if name in self.scope:
            return self.scope[name]
        module = sys.modules.get(self.source.names.get("__name__", ""))
        return self.unit.constant(self.source.names[name], name.strip("_").upper(), module, name)

    def attribute(self, owner: Value, name: str) -> Value:
        match owner:
            case StructPointer(_, path, kind, parameter):
                _, held, shape, _, size = self.unit.fields(kind)[name]
                if issubclass(held, Fields):
                    return StructPointer(f"&{path}{name}", f"{path}{name}.", held, parameter)
                if shape:
                    return Array(path + name, shape, owner=parameter, lone=size == 1)
                return Code(path + name, held)
            case Array(shape=shape):
                size = shape[0] if len(shape) == 1 else math.prod(shape)
                return {"shape": shape, "size": size}[name]
            case Code(kind=kind):
                return Code(f"{owner.inside(ATOM)}.{name}", get_type_hints(kind).get(name, float))
        if inspect.ismodule(owner):
            return self.unit.constant(getattr(owner, name), name.upper(), owner, name)
        title = f"{type(owner).__name__}_{name}".strip("_").upper()
        return self.unit.constant(getattr(owner, name), title, type(owner), name)

    def item(self, owner: Value, index: Value) -> Value:
        indices = index if isinstance(index, tuple) else (index,)
        match owner:
            case StackedTables(function):
                return Code(f"{function}({', '.join(code(x).text for x in indices)})", float)
            case Code(kind=kind) if (number := self.known(index)) is not None:
                return self.attribute(owner, kind._fields[number])
            case Code():
                return Code(f"field_of(&{owner.text}, {index.text})", float)
            case Array(shape=(size, *rest)) if isinstance(index, slice):
                start, stop = index.start or 0, size if index.stop is None else index.stop
                offset = self.apply("add", owner.offset, self.apply("mul", start, math.prod(rest)))
                length = self.apply("sub", stop, start)
                length = length if self.known(length) is None else self.known(length)
                return replace(owner, offset=offset, shape=(length, *rest))
            case Array():
                return self._element(owner, indices)
            case np.void():
                return owner[index].item()
        return owner[self.known(index)]

    def _element(self, array: Array, indices: tuple[Value, ...]) -> Value:
        offset = array.offset
        for axis, index in enumerate(indices):
            if is_number(index) and index < 0:
                index = self.apply("sub", array.shape[axis], -index)
            stride = math.prod(array.shape[axis + 1 :])
            offset = self.apply("add", offset, self.apply("mul", index, stride))
        if len(indices) < len(array.shape):
            return replace(array, offset=offset, shape=array.shape[len(indices) :])
        text = array.base if array.lone else f"{array.base}[{code(offset, int).text}]"
        if issubclass(array.kind, Fields):
            return StructPointer(f"&{text}", f"{text}.", array.kind, array.owner)
        return Code(text, array.kind)

    def pointer(self, array: Array) -> str:
        if array.lone:
            return f"&{array.base}"
        is_whole = is_number(array.offset) and not array.offset
        return array.base if is_whole else f"{array.base} + {code(array.offset).inside(SUM)}"

    def struct(self, kind: Kind, arguments: list[Value]) -> Code:
        hints = get_type_hints(kind)
        pairs = zip(kind._fields, arguments, strict=True)
        parts = ", ".join(f".{name} = {code(x, hints.get(name, float)).text}" for name, x in pairs)
        return Code(f"({self.unit.type_name(kind)}){{{parts}}}", kind)
