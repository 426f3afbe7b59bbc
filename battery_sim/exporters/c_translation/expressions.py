"""C expressions: their types, their brackets and their literals."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.estimation.translation.reader import Value

Kind: TypeAlias = Any
"""The type of a value: float, int, bool or a NamedTuple."""

CHOICE, LOGIC, TEST, SHIFT, SUM, PRODUCT, UNARY, ATOM = range(8)
"""How tightly an expression binds."""
INFIX = {
    "add": ("+", SUM),
    "sub": ("-", SUM),
    "mul": ("*", PRODUCT),
    "truediv": ("/", PRODUCT),
    "floordiv": ("/", PRODUCT),
    "mod": ("%", PRODUCT),
    "rshift": (">>", SHIFT),
    "lt": ("<", TEST),
    "le": ("<=", TEST),
    "gt": (">", TEST),
    "ge": (">=", TEST),
    "eq": ("==", TEST),
    "ne": ("!=", TEST),
}
CALLED = {"min": "smaller", "max": "larger", "abs": "fabsf"}
CALLED |= {"isfinite": "is_finite", "rounded": "rounded"}
"""Where the C name is not the Python name with an f."""
SPELT = {"−": "-", "·": "*", "←": "<-", "°C": "degC", "ᵀ": "'", "²": "^2", "σ": "sigmoid"}
SPELT |= {"α": "alpha", "β": "beta", "κ": "kappa", "τ": "tau", "Ω": "ohm", "±": "+-", "γ": "gamma"}
WIDTH = 100
_DEPTHS = {"(": 1, "[": 1, ")": -1, "]": -1}


@dataclass(frozen=True)
class Code:
    text: str
    kind: Kind
    binding: int = ATOM
    known: Value = None
    """Its value, if it is made of constants."""

    def inside(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def literal(value: float) -> str:
    number = np.float32(value) if abs(value) > 1e-37 else np.float32(0)
    if not np.isfinite(number):
        raise InputError(f"The number {value} is too large for single precision. Check the model.")
    return f"{number!s}f"


def code(value: Value, kind: Kind = None) -> Code:
    """A number or an expression, as a float if `kind` is that."""
    if not isinstance(value, Code):
        is_float = kind is float or isinstance(value, float | np.floating)
        text = literal(value) if is_float else str(int(value))
        return Code(text, float if is_float else int, UNARY if value < 0 else ATOM, value)
    if kind is float and value.kind is not float:
        return Code(f"(float){value.inside(UNARY)}", float, UNARY, value.known)
    if kind in (int, bool) and value.kind is float:
        raise NotImplementedError(f"{value.text} is a float, and is put where an integer was.")
    return value


def test(value: Value) -> Code:
    value = code(value)
    return operate("ne", value, 0) if value.kind is float else value


def operate(operation: str, *operands: Value) -> Code:
    if operation == "where":
        condition, *operands = operands  # type: ignore[assignment]
    floats = operation == "truediv" or any(code(x).kind is float for x in operands)
    a, b = (code(x, float if floats else None) for x in (operands[0], operands[-1]))
    kind = float if floats else int
    if operation in INFIX:
        symbol, binding = INFIX[operation]
        left = a.inside(PRODUCT if binding == SHIFT else max(binding, SHIFT))
        right = b.inside(PRODUCT if binding == SHIFT else binding + 1)
        return Code(f"{left} {symbol} {right}", bool if binding == TEST else kind, binding)
    match operation:
        case "where":
            text = f"{test(condition).inside(LOGIC)} ? {a.inside(TEST)} : {b.inside(TEST)}"
            return Code(text, kind if floats else a.kind, CHOICE)
        case "and_" | "or_":
            symbol, other = ("&&", "||") if operation == "and_" else ("||", "&&")
            sides = (x.inside(TEST if other in x.text else LOGIC) for x in map(test, operands))
            return Code(f" {symbol} ".join(sides), bool, LOGIC)
        case "not_":
            return Code(f"!{test(a).inside(ATOM)}", bool, UNARY)
        case "neg":
            return Code(f"-{a.inside(ATOM)}", kind, UNARY)
        case "float":
            return code(a, float)
        case "int":
            return Code(f"(int){a.inside(UNARY)}", int, UNARY) if floats else replace(a, kind=int)
        case "min" | "max" if not floats:
            return operate("where", operate("lt" if operation == "min" else "gt", a, b), a, b)
        case "pow" if b.known == 2:
            operation, operands = "squared", operands[:1]
    name = "squared" if operation == "squared" else CALLED.get(operation, f"{operation}f")
    arguments = ", ".join(code(x, float).text for x in operands)
    return Code(f"{name}({arguments})", bool if operation == "isfinite" else float)


def comment(text: str, indent: str = "") -> str:
    """In ASCII, which every compiler takes."""
    for symbol, spelt in SPELT.items():
        text = text.replace(symbol, spelt)
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    first, _, rest = text.replace("*/", "* /").replace("/*", "/ *").strip().partition("\n")
    lines = [first, *textwrap.dedent(rest).splitlines()]
    lines = [part for line in lines for part in textwrap.wrap(line, WIDTH) or [""]]
    return f"{indent}/* " + f"\n{indent} * ".join(lines).replace("* \n", "*\n") + " */"


def wrapped(line: str, indent: str = "") -> str:
    """Broken as late as may be, and as far outside all brackets as may be."""
    lines, line = [], indent + line
    while len(line) > WIDTH:
        breaks = re.finditer(r"(?<=,) | (?=[-+*/?:] |&& |\|\| )", line[: WIDTH + 1])
        places = [found.start() for found in breaks if found.start() > WIDTH // 2]
        if not places:
            break
        at = min(places[::-1], key=lambda at: sum(map(_DEPTHS.get, line[:at], repeat(0))))
        lines.append(line[:at])
        line = f"{indent}    {line[at + 1 :]}"
    return "\n".join([*lines, line])


def mentions(text: str, name: str) -> bool:
    """Whether code reads a name: one in a comment, a field, or the target of `=` does not count."""
    bare = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)
    return bool(re.search(rf"(?<![\w.])(?<!->){re.escape(name)}\b(?! =\s)", bare))
