"""Walks the source of an equation. Constants are worked out, and a back end does the rest."""

import ast
import inspect
import io
import math
import operator
import sys
import textwrap
import tokenize
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from battery_sim.core import equations
from battery_sim.core.equations import Equation

Value: TypeAlias = Any
"""What an expression stands for: a constant, an array or a tuple, or the back end's symbol."""

OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.RShift: "rshift",
    ast.USub: "neg",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Not: "not_",
    ast.And: "and_",
    ast.Or: "or_",
}
"""By their names in `operator`."""
FUNCTIONS: dict[Equation, Callable[..., Any]] = {
    min: np.minimum,
    max: np.maximum,
    abs: abs,
    int: int,
    float: np.float64,
    math.sqrt: np.sqrt,
    math.exp: np.exp,
    math.expm1: np.expm1,
    math.log: np.log,
    math.asinh: np.arcsinh,
    math.copysign: np.copysign,
    math.isfinite: np.isfinite,
    math.tanh: np.tanh,
    equations.tanh: np.tanh,
    equations.rounded: np.float64,
}
"""Those that every back end knows by name, each with its form for arrays of known numbers."""
_BY_NAME = vars(operator) | {function.__name__: form for function, form in FUNCTIONS.items()}


class ParsedFunction(NamedTuple):
    tree: ast.FunctionDef
    names: dict[str, Value]
    """What its global names stand for."""
    comments: dict[int, str]
    """By line."""


@cache
def source_of(function: Equation) -> ParsedFunction:
    function = getattr(function, "py_func", function)
    text = textwrap.dedent(inspect.getsource(function))
    tree = ast.parse(text).body[0]
    assert isinstance(tree, ast.FunctionDef)
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {t.start[0]: t.string.lstrip("# ") for t in tokens if t.type == tokenize.COMMENT}
    found = inspect.getclosurevars(function)
    return ParsedFunction(
        tree, {**found.builtins, **function.__globals__, **found.nonlocals}, comments
    )


def meaning(owner: Any, name: str) -> str:
    """The string that follows a name's definition, in a class or in a module or its imports."""
    for statement, following in pairwise([*_statements(owner), None]):
        match statement, following:
            case ast.ImportFrom(str(module), names), _ if name in (n.name for n in names):
                return meaning(sys.modules[module], name)
            case ast.Assign([target]) | ast.AnnAssign(target), ast.Expr(ast.Constant(str(text))):
                if name in (getattr(node, "id", None) for node in ast.walk(target)):
                    return text
    return ""


@cache
def _statements(owner: Any) -> list[ast.stmt]:
    try:
        body: Any = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
    except (OSError, TypeError):  # it was made at run time
        return []
    return body[0].body if isinstance(owner, type) else body


def is_number(value: Value) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


def like(example: tuple[Value, ...], items: Sequence[Value]) -> tuple[Value, ...]:
    """A tuple of the example's own kind."""
    return getattr(example, "_make", tuple)(items)


class Reader(ABC):
    """One call of one equation."""

    def __init__(self, function: Equation) -> None:
        self.source = source_of(function)
        self.parameters = [argument.arg for argument in self.source.tree.args.args]
        self.scope: dict[str, Value] = {}

    @abstractmethod
    def compute(self, operation: str, *operands: Value) -> Value:
        """An operator, one of `FUNCTIONS` or "where", on operands that are not all known."""

    @abstractmethod
    def known(self, value: Value) -> Value:
        """A number's value if it is known beforehand, or else None."""

    @abstractmethod
    def attribute(self, owner: Value, name: str) -> Value: ...

    @abstractmethod
    def item(self, owner: Value, index: Value) -> Value: ...

    @abstractmethod
    def call(self, function: Value, arguments: list[Value]) -> Value:
        """Of another equation, a NamedTuple, `scratch` or `flat`."""

    @abstractmethod
    def statement(self, node: ast.stmt) -> None: ...

    def unreadable(self, node: ast.AST) -> NotImplementedError:
        line = ast.unparse(node).splitlines()[0]
        return NotImplementedError(f"`{line}` in {self.source.tree.name} cannot be exported.")

    def lookup(self, name: str) -> Value:
        return self.scope[name] if name in self.scope else self.source.names[name]

    def apply(self, operation: str, *operands: Value) -> Value:
        if all(is_number(x) or getattr(x, "dtype", object) != np.dtype(object) for x in operands):
            return _BY_NAME[operation](*operands)
        match operation, *(x if is_number(x) else None for x in operands):
            case ("add", 0, _) | ("mul", 1, _):
                return operands[1]
            case ("add" | "sub", _, 0) | ("mul", _, 1):
                return operands[0]
        return self.compute(operation, *operands)

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self.lookup(name)
            case ast.Attribute(owner, name):
                return self.attribute(self.value(owner), name)
            case ast.Subscript(owner, index):
                return self.item(self.value(owner), self.value(index))
            case ast.Slice(lower, upper, None):
                return slice(lower and self.value(lower), upper and self.value(upper))
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return self.apply(OPERATORS[type(op)], self.value(operand))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return self.apply(OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise(map(self.value, [left, *others])), strict=True)
                tests = [self.apply(OPERATORS[type(op)], *pair) for op, pair in pairs]
                return reduce(lambda a, b: self.apply("and_", a, b), tests)
            case ast.BoolOp(op, items):
                return self._logic(op, items)
            case ast.IfExp(test, yes, no):
                condition = self.value(test)
                if (decided := self.known(condition)) is not None:
                    return self.value(yes if decided else no)
                return self.compute("where", condition, self.value(yes), self.value(no))
            case ast.Call(called, given, named):
                function, arguments = self.value(called), list(map(self.value, given))
                if named:
                    keywords = {str(word.arg): self.value(word.value) for word in named}
                    bound = inspect.signature(function).bind(*arguments, **keywords)
                    arguments = list(bound.args)
                if function is len:
                    owner = arguments[0]
                    return len(owner) if isinstance(owner, tuple) else owner.shape[0]
                if function in (min, max):
                    return reduce(lambda a, b: self.apply(function.__name__, a, b), arguments)
                if function in FUNCTIONS:
                    return self.apply(function.__name__, *arguments)
                return self.call(function, arguments)
        raise self.unreadable(node)

    def _logic(self, op: ast.boolop, items: list[ast.expr]) -> Value:
        decisive, open_ = isinstance(op, ast.Or), []
        for value in map(self.value, items):
            if (decided := self.known(value)) is None:
                open_.append(value)
            elif bool(decided) == decisive:
                return decisive
        if not open_:
            return not decisive
        return reduce(lambda a, b: self.compute(OPERATORS[type(op)], a, b), open_)

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for node in statements:
            match node:
                case ast.Expr(ast.Constant()):
                    pass
                case ast.Return() if node is not self.source.tree.body[-1]:
                    raise self.unreadable(node)
                case ast.If(test, yes, no) if (decided := self._decided(test)) is not None:
                    self.run(yes if decided else no)
                case _:
                    self.statement(node)

    def _decided(self, test: ast.expr) -> Value:
        """A test that calls an equation is left to `statement`, so that the call is made once."""
        calls = (self.value(n.func) for n in ast.walk(test) if isinstance(n, ast.Call))
        return self.known(self.value(test)) if all(f in FUNCTIONS for f in calls) else None
