"""Battery Parameter eXchange (BPX) files.

The `bpx` package turns a file's expressions into Python source and imports it, so each one is
checked here first, and rewritten from its syntax tree.
"""

import ast
import math
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from types import SimpleNamespace
from typing import Any

from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import Content
from battery_sim.models.physics.overrides import COOLING, LOST_LITHIUM, PHASES, SIDES

MAX_EXPRESSION_LENGTH = 5_000
FUNCTIONS = ("exp", "tanh", "cosh")
PAIRS = "Number of electrode pairs connected in parallel to make a cell"
CAN_SHAPE = 6.5
"""Surface over volume^(2/3) of a cylindrical can, for a file that gives no surface."""
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_redirecting = threading.RLock()


def is_bpx(content: Content) -> bool:
    return "Header" in content or "Parameterisation" in content


def checked(content: Content, source: object) -> Content:
    """The parts of a file that describe the cell, with nothing but arithmetic in them."""
    for section in ("Header", "Parameterisation"):
        if not isinstance(content.get(section), dict):
            raise InputError(f"{source}: the BPX section {section!r} is missing. Add it.")
    return {
        name: part if name == "Header" else _walk(part, f"{source}, {name}")
        for name, part in content.items()
        if name != "Validation"
    }


def is_single_particle(content: Content) -> bool:
    return content["Header"].get("Model") == "SPM"


def state_of(content: object, label: str) -> Content:
    """As overrides, what PyBaMM passes over in a file's State: wear, and an adiabatic cell."""
    state = _part(content, "State")
    worn, cell = _part(state, "Degradation"), _part(content, "Parameterisation", "Cell")
    overrides = {LOST_LITHIUM: worn["LLI"]} if "LLI" in worn else {}
    for side in SIDES:
        lost, name = worn.get(f"LAM: {side} electrode"), f"Lost {side.lower()} material"
        materials = _part(content, "Parameterisation", f"{side} electrode", "Particle")
        if isinstance(lost, dict):
            phases = PHASES[1:] if len(materials) > 1 else PHASES
            overrides |= {p + name: lost.get(m, 0) for p, m in zip(phases, materials, strict=False)}
        elif lost is not None:
            overrides[name] = lost
    cooling = _part(state, "Thermal environment").get("Heat transfer coefficient [W.m-2.K-1]")
    if cooling == 0 and {"Density [kg.m-3]", "Specific heat capacity [J.K-1.kg-1]"} <= cell.keys():
        overrides[COOLING] = 0.0
    elif cooling == 0:
        warn(f"{label} is adiabatic but gives no density or heat capacity, so it runs isothermal.")
    lacking = sorted({"Volume [m3]", *["External surface area [m2]"] * bool(cooling)} - cell.keys())
    if lacking and (cooling or COOLING in overrides):
        warn(f"{label} gives no {' or '.join(lacking)}, so its temperature rests on an estimate.")
    return overrides


def _part(content: object, *keys: str) -> Content:
    """Empty where a section is missing or malformed: the schema names such faults later."""
    for key in keys:
        content = content.get(key) if isinstance(content, dict) else None
    return content if isinstance(content, dict) else {}


def for_pybamm(content: Content) -> Content:
    """A copy of a checked file in the form that PyBaMM reads."""
    content = deepcopy(content)
    # A run sets its own starting SOC, so PyBaMM is spared the search for the file's.
    conditions = (content.get("State") or {}).get("Initial conditions") or {}
    conditions.pop("Initial state-of-charge", None)
    # BPX lets a file leave these out, and PyBaMM does not.
    cell = content["Parameterisation"]
    sides = cell.keys() & {"Negative electrode", "Positive electrode"}
    cell.get("Cell", {}).setdefault("Reference temperature [K]", 298.15)
    for electrode in (cell[side] for side in sides):
        for material in electrode.get("Particle", {"only": electrode}).values():
            material.setdefault("Entropic change coefficient [V.K-1]", 0.0)
    if is_single_particle(content):
        # PyBaMM reads only complete files. What is added here does not enter the SPM's equations.
        pores = {"Porosity": 0.3, "Transport efficiency": 0.2}
        content["Header"]["Model"] = "DFN"
        cell.setdefault("Separator", {"Thickness [m]": 2e-5, **pores})
        transport = {"Diffusivity [m2.s-1]": 3e-10, "Conductivity [S.m-1]": 1.0}
        cell.setdefault("Electrolyte", {"Cation transference number": 0.3, **transport})
        for side in sides:
            cell[side] = {"Conductivity [S.m-1]": 1.0, **pores, **cell[side]}
    # The layers alone stand in for the volume, and a can around them for the surface.
    whole = _part(cell, "Cell")
    pairs = whole.get(PAIRS, 1)
    thickness = sum(_part(cell, layer).get("Thickness [m]", 0) for layer in (*sides, "Separator"))
    whole.setdefault("Volume [m3]", thickness * pairs * whole.get("Electrode area [m2]", 0))
    whole.setdefault("External surface area [m2]", CAN_SHAPE * abs(whole["Volume [m3]"]) ** (2 / 3))
    return content


@contextmanager
def leaving_no_files() -> Iterator[None]:
    """`bpx` never removes the source that it writes, so it is given a folder that is removed.

    Only its own view of `tempfile` changes, since other threads may be using the real one.
    """
    from bpx import function

    with _redirecting, tempfile.TemporaryDirectory(prefix="battery-sim-") as folder:
        own = vars(function)["tempfile"]
        in_folder = partial(tempfile.NamedTemporaryFile, dir=folder)
        vars(function)["tempfile"] = SimpleNamespace(NamedTemporaryFile=in_folder)
        try:
            yield
        finally:
            vars(function)["tempfile"] = own


def _walk(node: Any, where: str) -> Any:
    if isinstance(node, dict):
        free_text = "description" if "User-defined" in where else None
        return {
            key: _walk(value, f"{where} > {key[:80]}")
            for key, value in node.items()
            if not (key == free_text and isinstance(value, str))
        }
    if isinstance(node, list):
        return [_walk(item, where) for item in node]
    if isinstance(node, float) and not math.isfinite(node):
        raise InputError(f"{where} is {node}. Give a finite number.")
    return arithmetic(node, where) if isinstance(node, str) else node


def arithmetic(expression: str, where: str) -> str:
    """The expression in a standard spelling, or an error if it is more than arithmetic in x."""
    if len(expression) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"{where} has {len(expression):,} characters, over the limit of "
            f"{MAX_EXPRESSION_LENGTH:,}. Give it as a table of x and y."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(expression.split()), mode="eval")
        return ast.unparse(_rebuilt(tree.body))
    except (RecursionError, MemoryError):
        raise InputError(f"{where} nests too deeply. Give it as a table of x and y.") from None
    except (SyntaxError, ValueError, OverflowError):
        raise InputError(
            f"{where} is not arithmetic: {expression[:80]!r}. Use only numbers, x, "
            f"+ - * / ** and {', '.join(FUNCTIONS)}."
        ) from None


def _rebuilt(node: ast.expr) -> ast.expr:
    match node:
        case ast.Constant(value=int() | float() as value) if math.isfinite(value):
            # Whole numbers have no bound in Python: 9**9**9 would take hours, 9.0**9.0**9.0 fails.
            return ast.Constant(float(value))
        case ast.Name(id="x"):
            return node
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
            return ast.UnaryOp(sign, _rebuilt(operand))
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
            return ast.BinOp(_rebuilt(left), op, _rebuilt(right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return ast.Call(ast.Name(name), [_rebuilt(argument)], [])
    raise ValueError
