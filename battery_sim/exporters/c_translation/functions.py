"""One equation as one C function.

A NamedTuple of constants, such as the model, is no parameter in C: its fields are named constants.
A plain tuple is passed as its items, and returned through pointers.
"""

import ast
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from battery_sim.core.equations import Equation, flat, scratch
from battery_sim.estimation.translation.reader import OPERATORS, Value, is_number
from battery_sim.exporters.c_translation import expressions as c
from battery_sim.exporters.c_translation.expressions import Code, Kind, code, mentions
from battery_sim.exporters.c_translation.unit import Array, StackedTables, StructPointer, Unit
from battery_sim.exporters.c_translation.values import Values

KEYWORDS = {"short", "long", "signed", "default", "double", "case", "switch", "register", "auto"}
FEW_FLOATS = 6
"""A function with more than this in its arrays keeps a stack frame of its own."""
Passed = list[tuple[Value, Value]]
"""Each parameter in C, with what the caller gives for it."""


class CFunction(NamedTuple):
    name: str
    signature: str
    arguments: list[str]
    result: Value
    """Its kind, or the kinds that it gives through pointers, or None."""
    written: set[str]
    """The caller's parameters that it writes through."""


def translate(unit: Unit, function: Equation, arguments: Sequence[Value]) -> CFunction:
    """The body is written once for each kind of arguments, however often the function is called."""
    writer = _Writer(function, unit)
    passed = writer.bind(arguments)
    given = tuple(writer.scope.values())
    if (key := (function, _kinds(given))) not in unit.translated:
        writer.write_body()
        unit.translated[key] = writer.define, given
    return unit.translated[key][0](passed)


def _kinds(value: Value) -> Hashable:
    """Constants such as the model hold arrays, which have no hash, so they count by identity."""
    if type(value) is tuple:
        return tuple(map(_kinds, value))
    return value if isinstance(value, Code | Array | StructPointer | StackedTables) else id(value)


def _name(name: str) -> str:
    return name + "_" * (name in KEYWORDS)


class _Writer(Values):
    def __init__(self, function: Equation, unit: Unit) -> None:
        super().__init__(function, unit)
        tree = self.source.tree
        self.uses = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        self.stores = Counter(node.id for node in self.uses if isinstance(node.ctx, ast.Store))
        self.comments = dict(self.source.comments)
        self.lines: list[str] = []
        self.hoisted: list[str] = []
        self.indent = "    "
        self.span, self.declared = range(tree.end_lineno or 0, 0, -1), list[str]()
        """The source lines of the innermost block, and the variables that it has declared."""
        self.written: set[str] = set()
        self.result: Value = None
        self.outputs: list[str] = []
        self.into: Value = None
        """The targets of the assignment in hand, which a call may write to directly."""
        self.temporaries = self.own_floats = self.called_floats = 0

    def bind(self, arguments: Sequence[Value]) -> Passed:
        public = self.function in self.unit.public
        passed: Passed = []
        for name, given in zip(self.parameters, arguments, strict=True):
            self.scope[name] = self._parameter(name, given, passed, keeps_size=public)
        return passed

    def write_body(self) -> None:
        self.run(self.source.tree.body)
        self._excuse_unused(self.declared, 0)

    def define(self, passed: Passed) -> CFunction:
        tree, public = self.source.tree, self.unit.public.get(self.function)
        body = "\n".join(self.hoisted + self.lines)
        declarations, texts, unused, written = [], [], [], set()
        for own, given in passed:
            if isinstance(own, Code):
                name, typed, text = own.text, f"{self.unit.type_name(own.kind)} ", code(given).text
            else:
                name = own.owner
                typed = "const " * (name not in self.written) + self.unit.type_name(own.kind) + " *"
                text = self.pointer(given) if isinstance(given, Array) else given.pointer
                written |= {given.owner} if name in self.written else set()
            is_used = mentions(body, name) or name in self.written
            if is_used or public or "(" in text:
                declarations.append(typed + name)
                texts.append(text)
                unused += [] if is_used else [f"    (void){name};"]
        gives = "void" if self.outputs or not self.result else self.unit.type_name(self.result)
        parameters = ", ".join(declarations + self.outputs) or "void"
        about = ast.get_docstring(tree)
        head = c.comment(about) + "\n" if about and not public else ""

        kept = "static APART " if self.own_floats > FEW_FLOATS else "static "

        def signature(name: str) -> str:
            return c.wrapped(f"{'' if public else kept}{gives} {name}({parameters})")

        def text_of(name: str) -> str:
            return "\n".join([head + signature(name), "{", *unused, body, "}"])

        name = self.unit.define(public or _name(tree.name.lstrip("_")), text_of)
        self.unit.local_floats[name] = self.own_floats + self.called_floats
        return CFunction(name, signature(name), texts, self.result, written)

    def _parameter(self, name: str, given: Value, passed: Passed, keeps_size: bool) -> Value:
        name = _name(name)
        if type(given) is tuple:
            parts = (f"{name}_{k}" for k in range(len(given)))
            return tuple(
                map(partial(self._parameter, passed=passed, keeps_size=False), parts, given)
            )
        if isinstance(given, StructPointer):
            passed.append((StructPointer(name, f"{name}->", given.kind, name), given))
        elif isinstance(given, Array):
            shape = given.shape
            if len(shape) == 1 and not keeps_size:
                shape = (Code(f"{name}_size", int),)
            passed.append((own := Array(name, shape, given.kind, owner=name), given))
            passed += [(shape[0], given.shape[0])] if shape is not given.shape else []
            return own
        elif is_number(given) or isinstance(given, Code):
            # A whole number may stand for a float, as in clamp(x, 0, 1).
            hints = {a.arg: a.annotation for a in self.source.tree.args.args if a.annotation}
            is_float = name in hints and ast.unparse(hints[name]) == "float"
            given = code(given, float if is_float else None)
            passed.append((Code(name, given.kind), given))
        else:
            return given
        return passed[-1][0]

    def call(self, function: Value, arguments: list[Value]) -> Value:
        into, self.into = self.into, None
        if function is scratch:
            return Array("", (arguments[0],))
        if function is flat:
            return replace(arguments[0], shape=(self.attribute(arguments[0], "size"),))
        if isinstance(function, type):
            return self.struct(function, arguments)
        if function is self.function:
            raise NotImplementedError(f"{function.__name__} calls itself.")
        name, _, texts, result, written = translate(self.unit, function, arguments)
        self.written |= written
        self.called_floats = max(self.called_floats, self.unit.local_floats[name])
        if not isinstance(result, tuple):
            return Code(f"{name}({', '.join(texts)})", result)
        is_pure = not any(isinstance(x, Array | StructPointer) and x.owner for x in arguments)
        targets = into if into and into[0] is function else (None, [None] * len(result))
        outputs = [self._output(*pair, is_pure) for pair in zip(targets[1], result, strict=True)]
        self._write(f"{name}({', '.join(texts + [f'&{x.text}' for x in outputs])});")
        return tuple(outputs)

    def _output(self, target: ast.expr | None, kind: Kind, is_pure: bool) -> Code:
        if isinstance(target, ast.Name) and target.id != "_":
            if target.id not in self.scope:
                self.scope[target.id] = self._declare(target.id, kind)
            return self.scope[target.id]
        if isinstance(target, ast.Attribute | ast.Subscript) and is_pure:
            return self.value(target)
        return self._temporary(kind, name="unused" if isinstance(target, ast.Name) else "item")

    def _write(self, line: str) -> None:
        self.lines.append(c.wrapped(line, self.indent))

    def _temporary(self, kind: Kind, value: Code | None = None, name: str = "item") -> Code:
        self.temporaries += 1
        name, typed = f"{name}{self.temporaries}", self.unit.type_name(kind)
        self._write(f"const {typed} {name} = {value.text};" if value else f"{typed} {name};")
        return Code(name, kind)

    def _declare(self, name: str, kind: Kind, value: Code | None = None, part: str = "") -> Code:
        """Where it is first set, unless it is used outside that block."""
        typed, own = self.unit.type_name(kind), _name(name) + part
        once = self.stores[name] == 1 and value is not None
        if all(node.lineno in self.span for node in self.uses if node.id == name):
            start = (
                f" = {value.text.removeprefix(f'({typed})' if value.text[-1] == '}' else '')}"
                if value
                else ""
            )
            self._write(f"{'const ' * once}{typed} {own}{start};")
            self.declared.append(name)
        else:
            self.hoisted.append(
                f"    {typed} {own} = {'0' if kind in (float, int, bool) else '{0}'};"
            )
            if value:
                self._write(f"{own} = {value.text};")
        return Code(own, kind, known=value.known if value and once else None)

    def _excuse_unused(self, names: list[str], first_line: int) -> None:
        """Drop each variable that nothing reads, or excuse it where it is set by a call."""
        for variable in map(self.scope.get, reversed(names)):
            lines = self.lines[first_line:]
            if isinstance(variable, Code) and not mentions("\n".join(lines), variable.text):
                plain = re.compile(rf" *const \w+ {variable.text} = [^(]*;")
                self.lines[first_line:] = [line for line in lines if not plain.fullmatch(line)]
                if len(self.lines) == first_line + len(lines):
                    is_last = self.lines[-1].lstrip().startswith("return")
                    self.lines.insert(
                        len(self.lines) - is_last, f"{self.indent}(void){variable.text};"
                    )

    @contextmanager
    def _block(self, opening: str, body: Sequence[ast.stmt]) -> Iterator[None]:
        """With no opening, there are braces only if it declares something."""
        outer, first = (self.indent, self.span, self.declared), len(self.lines)
        self.span, self.declared = range(body[0].lineno, (body[-1].end_lineno or 0) + 1), []
        self.indent += "    "
        yield
        self._excuse_unused(self.declared, first)
        for name in self.declared:
            self.scope.pop(name, None)
        inner, self.lines = self.lines[first:], self.lines[:first]
        declares = bool(self.declared)
        self.indent, self.span, self.declared = outer
        one_line = f"{opening} {inner[0].strip()}" if len(inner) == 1 else "\n"
        if not opening and not declares:
            self.lines += [line[4:].replace("\n    ", "\n") for line in inner]
        elif opening.startswith("for") and "\n" not in one_line and len(one_line) < 88:
            self._write(one_line)
        else:
            self._write(f"{opening} {{".lstrip())
            self.lines += [*inner, self.indent + "}"]

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for node in statements:
            first = node.lineno
            while first - 1 in self.comments and first - 1 not in self._code_lines():
                first -= 1
            notes = [self.comments[n] for n in range(first, node.lineno + 1) if n in self.comments]
            notes = [note for note in notes if not note.startswith(("noqa", "type:", "fmt:"))]
            before = len(self.lines)
            super().run([node])
            if notes and len(self.lines) > before:
                self.lines.insert(before, c.comment("\n".join(notes), self.indent))

    def _code_lines(self) -> set[int]:
        return {node.lineno for node in self.uses}

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets, value):
                if isinstance(targets[0], ast.Tuple) and isinstance(value, ast.Call):
                    result = self._call_into(targets[0], value)
                else:
                    result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, op, value):
                place, operation = self._place(target), OPERATORS[type(op)]
                amount = code(self.value(value), place.kind)
                self._write(f"{place.text} {c.INFIX[operation][0]}= {amount.text};")
            case ast.Expr(value):
                self._write(f"{self.value(value).text};")
            case ast.Return(value) if value:
                self._return(value)
            case ast.If(test, yes, no):
                with self._block(f"if ({c.test(self.value(test)).text})", yes):
                    self.run(yes)
                if no:
                    closing = len(self.lines) - 1
                    with self._block("} else", no):
                        self.run(no)
                    del self.lines[closing]
            case ast.While(test, body, []):
                with self._block(f"while ({c.test(self.value(test)).text})", body):
                    self.run(body)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range" | "each"), bounds), body, []):
                self._count(name, list(map(self.value, bounds)), body)
            case ast.For(ast.Name(name), turns, body, []):
                for number, self.scope[name] in enumerate(self.value(turns)):  # noqa: B020
                    self.lines.append(c.comment(f"{name} {number}", self.indent))
                    with self._block("", body):
                        self.run(body)
            case _:
                raise self.unreadable(node)

    def _call_into(self, targets: ast.Tuple, call: ast.Call) -> Value:
        function, arguments = self.value(call.func), list(map(self.value, call.args))
        self.into = function, targets.elts
        return self.call(function, arguments)

    def _count(self, name: str, bounds: list[Value], body: list[ast.stmt]) -> None:
        start, stop, stride = [0, *bounds, 1] if len(bounds) == 1 else [*bounds, 1][:3]
        self.scope[name] = index = Code(name, int)
        going = c.operate("lt" if self.known(stride) > 0 else "gt", index, stop).text
        move = {1: "++", -1: "--"}.get(self.known(stride), f" += {code(stride).text}")
        with self._block(f"for (int {name} = {code(start).text}; {going}; {name}{move})", body):
            self.run(body)
        del self.scope[name]

    def _return(self, node: ast.expr) -> None:
        value = self.value(node)
        if type(value) is not tuple:
            is_float = ast.unparse(self.source.tree.returns or node) == "float"
            value = code(value, float if is_float else None)
            self.result = value.kind
            self._write(f"return {value.text};")
            return
        items = list(map(code, value))
        self.result = tuple(item.kind for item in items)
        for number, item in enumerate(items):
            name = f"out_{item.text if item.text.isidentifier() else number}"
            self.outputs.append(f"{self.unit.type_name(item.kind)} *{name}")
            self._write(f"*{name} = {item.text};")

    def _place(self, target: ast.expr) -> Code:
        if isinstance(target, ast.Attribute | ast.Subscript):
            self.written.add(self.value(target.value).owner)
        return self.value(target)

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Tuple(targets):
                if isinstance(value, Code):
                    value = (
                        value if value.text.isidentifier() else self._temporary(value.kind, value)
                    )
                    value = [self.attribute(value, name) for name in value.kind._fields]
                elif isinstance(value, Array):
                    value = [self.item(value, k) for k in range(len(targets))]
                items = list(value)
                # Python works out every item before it sets any.
                for k, item in enumerate(items):
                    earlier = {ast.unparse(t).split("[")[0].split(".")[-1] for t in targets[:k]}
                    is_set = isinstance(item, Code) and not isinstance(targets[k], ast.Name)
                    if is_set and item == self.value(targets[k]):
                        continue
                    if isinstance(item, Code) and earlier & set(re.findall(r"\w+", item.text)):
                        items[k] = self._temporary(item.kind, item)
                for part, item in zip(targets, items, strict=True):
                    self._assign(part, item)
            case ast.Name("_"):
                pass
            case ast.Name(name) if not isinstance(self.scope.get(name), Code):
                self.scope[name] = self._variable(name, value)
            case _:
                place = self._place(target)
                if code(value).text != place.text:
                    self._write(f"{place.text} = {code(value, place.kind).text};")

    def _variable(self, name: str, value: Value, part: str = "") -> Value:
        if type(value) is tuple:
            if all(isinstance(x, Code) and x.text.startswith("item") for x in value):
                return value
            return tuple(self._variable(name, x, f"_{k}") for k, x in enumerate(value))
        if isinstance(value, Array) and not value.base:
            self._write(f"float {_name(name)}[{code(value.shape[0]).text}] = {{0.0f}};")
            self.own_floats += self.known(value.shape[0])
            return replace(value, base=_name(name))
        is_fixed = self.stores[name] == 1 and self.known(value) is not None
        if (is_fixed and code(value).kind is not float) or not (
            is_number(value) or isinstance(value, Code)
        ):
            return value
        return self._declare(name, code(value).kind, code(value), part)
