"""What the functions of one C file share: constants, tables, types, and each other."""

import re
import textwrap
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import chain, count
from typing import get_type_hints

import numpy as np

from battery_sim.core.equations import Equation
from battery_sim.estimation.program import Field, Fields, layout
from battery_sim.estimation.translation.reader import Value, is_number, meaning
from battery_sim.exporters.c_translation.expressions import (
    WIDTH,
    Code,
    Kind,
    code,
    comment,
    mentions,
)

HELPERS = {
    "smaller": "static float smaller(float a, float b)\n{\n    return a < b ? a : b;\n}",
    "larger": "static float larger(float a, float b)\n{\n    return a > b ? a : b;\n}",
    "squared": "static float squared(float x)\n{\n    return x * x;\n}",
    "rounded": """/* `volatile` stops a fast-math compiler from simplifying across this number. */
static float rounded(float x)
{
    volatile float kept = x;
    return kept;
}""",
    "is_finite": """/* By its bits, since a fast-math compiler takes every float to be finite. */
static int is_finite(float x)
{
    uint32_t copied;
    volatile uint32_t bits;
    memcpy(&copied, &x, sizeof copied);
    bits = copied;
    return (bits & 0x7f800000ul) != 0x7f800000ul;
}""",
    "field_of": """/* One field of a struct of floats, by its number. */
static float field_of(const void *fields, int number)
{
    float value;
    memcpy(&value, (const char *)fields + (size_t)number * sizeof value, sizeof value);
    return value;
}""",
}
STACK = """/* Entry (i, j) of one of the tables in {name}. Each is stored once,
 * without the axes along which it does not change.
 * {name}_LAYOUT has its start and its two strides. */
static float {function}(int side, int i, int j, int which)
{{
    const int32_t *at = {name}_LAYOUT + 3 * (side * {tables} + which);
    return {name}[at[0] + i * at[1] + j * at[2]];
}}"""


@dataclass(frozen=True)
class Array:
    """Every array is flat in C."""

    base: str
    shape: tuple[Value, ...]
    kind: Kind = float
    offset: Value = 0
    owner: str = ""
    """The parameter through which it is reached."""
    lone: bool = False
    """An array of one is a plain field of the state."""


@dataclass(frozen=True)
class StructPointer:
    pointer: str
    path: str
    """What stands before the name of a field."""
    kind: type
    owner: str


@dataclass(frozen=True)
class StackedTables:
    """Tables on (side, row, column, which), read through the C function of this name."""

    function: str


class Unit:
    def __init__(self, prefix: str, state: type, fields: Mapping[str, Field]) -> None:
        self.prefix, self.state = prefix, state
        self.layouts: dict[type, Mapping[str, Field]] = {state: fields}
        self.public: dict[Equation, str] = {}
        self.definitions: dict[str, str] = dict(HELPERS)
        """By name, each after all that it uses."""
        self.local_floats: dict[str, int] = {}
        """In the arrays of each function, and of those that it calls."""
        self.translated: dict[Hashable, tuple[Callable[..., Value], object]] = {}
        """What defines each finished body, and its arguments, whose identities are in the key."""

    def define(self, name: str, write: Callable[[str], str]) -> str:
        """The name of this definition: a number is added if another has taken it."""
        names = (name if n == 1 else f"{name}_{n}" for n in count(1))
        return next(n for n in names if self.definitions.setdefault(n, write(n)) == write(n))

    def fields(self, kind: type) -> Mapping[str, Field]:
        return self.layouts.setdefault(kind, self.layouts.get(kind) or layout(kind))

    def type_name(self, kind: Kind) -> str:
        if kind in (float, int, bool):
            return "float" if kind is float else "int"
        if kind is self.state:
            return f"{self.prefix}_state"
        if issubclass(kind, Fields):
            self.fields(kind)
            return f"{self.prefix}_{re.sub('(?<=[a-z])(?=[A-Z])', '_', kind.__name__).lower()}"
        hints = get_type_hints(kind) or dict.fromkeys(kind._fields, float)
        parts = {name: f"{self.type_name(hint)} {name};" for name, hint in hints.items()}
        return self.define(kind.__name__, lambda name: _struct(kind, parts, name))

    def state_types(self) -> str:
        """For the header, each after those that it holds."""
        written: dict[type, str] = {}

        def write(kind: type) -> None:
            parts = {}
            for name, held, shape, _, size in self.fields(kind).values():
                if issubclass(held, Fields):
                    write(held)
                typed = "int32_t" if held is int else self.type_name(held)
                if size:
                    parts[name] = f"{typed} {name}{f'[{size}]' if shape and size > 1 else ''};"
            written[kind] = _struct(kind, parts, self.type_name(kind))

        for kind in list(self.layouts):
            write(kind)
        return "\n\n".join(written.values())

    def constant(self, value: Value, name: str, owner: Value, field: str) -> Value:
        """A number or a table under its own name, and with its reason. All else stays as it is."""
        is_table = isinstance(value, np.ndarray) and not value.dtype.names
        is_table |= type(value) is tuple and all(map(is_number, value))
        if not (is_table or is_number(value)):
            return value
        reason = meaning(owner, field)
        head = comment(reason) + "\n" if reason else ""
        if not is_table:
            number = code(value)
            text = number.text if value >= 0 else f"({number.text})"
            name = self.define(name, lambda name: f"{head}#define {name} {text}")
            return Code(name, number.kind, known=value)
        table = np.asarray(value)
        if table.ndim == 4:
            return self._stack(table, name, head)
        return Array(self._table(table, name, head), table.shape, code(table.flat[0]).kind)

    def _table(self, table: np.ndarray, name: str, head: str = "") -> str:
        text = ", ".join(code(number).text for number in table.ravel().tolist())
        rows = textwrap.indent(textwrap.fill(text, WIDTH - 4, break_on_hyphens=False), "    ")
        kind = "float" if table.dtype.kind == "f" else "int32_t"
        size = " * ".join(map(str, table.shape))
        return self.define(
            name, lambda name: f"{head}static const {kind} {name}[{size}] = {{\n{rows}\n}};"
        )

    def _stack(self, tables: np.ndarray, name: str, head: str) -> StackedTables:
        starts: dict[bytes, int] = {}
        entries: list[float] = []
        places = []
        for side, which in np.ndindex(len(tables), tables.shape[3]):
            table = tables[side, :, :, which]
            table = table[:1] if (table == table[:1]).all() else table
            table = table[:, :1] if (table == table[:, :1]).all() else table
            if starts.setdefault(table.tobytes(), len(entries)) == len(entries):
                entries += table.ravel().tolist()
            rows, columns = table.shape
            places.append((starts[table.tobytes()], columns * (rows > 1), int(columns > 1)))
        name = self._table(np.array(entries), name, head)
        self._table(np.array(places), f"{name}_LAYOUT")
        facts = {"name": name, "tables": tables.shape[3]}
        return StackedTables(
            self.define(name.lower(), lambda own: STACK.format(function=own, **facts))
        )

    def text(self) -> str:
        """The public functions and all that they use: constants, then types, tables and code."""
        kept = {name: self.definitions[name] for name in self.public.values()}
        for name, text in reversed(self.definitions.items()):
            if any(name in user and mentions(user, name) for user in kept.values()):
                kept[name] = text
        used = [text for name, text in self.definitions.items() if name in kept]
        order = ("#define", "typedef", "static const", "")
        ranks = [next(k for k, word in enumerate(order) if word in text) for text in used]
        constants, *others = (
            [text for text, rank in zip(used, ranks, strict=True) if rank == k] for k in range(4)
        )
        by_reason: dict[str, list[str]] = {}
        for reason, _, definition in (text.partition("#define") for text in constants):
            by_reason.setdefault(reason, []).append(f"#define{definition}")
        groups = (reason + "\n".join(_in_order(lines)) for reason, lines in by_reason.items())
        return "\n\n".join([*groups, *chain(*others)])


def _in_order(defines: list[str]) -> list[str]:
    """Places in an array by their numbers, and other constants by their names."""
    if all(line.split()[-1].isdigit() for line in defines):
        return sorted(defines, key=lambda line: int(line.split()[-1]))
    return sorted(defines)


def _struct(kind: type, parts: Mapping[str, str], name: str) -> str:
    lines = []
    for field, declaration in parts.items():
        reason = meaning(kind, field)
        beside = f"    {declaration} {comment(reason)}" if reason else f"    {declaration}"
        is_short = len(beside) <= WIDTH and "\n" not in beside
        lines.append(beside if is_short else f"{comment(reason, '    ')}\n    {declaration}")
    head = [comment(kind.__doc__)] if kind.__doc__ and "(" not in kind.__doc__.split()[0] else []
    return "\n".join([*head, "typedef struct {", *lines, f"}} {name};"])
