"""What an override's name may be, and what it does to a set of PyBaMM values.

A value is a number, a function, or a PyBaMM input that stands for a number given later.
"""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from battery_sim.core.errors import InputError, check_number

if TYPE_CHECKING:
    from pybamm import ParameterValues

Parameter: TypeAlias = Any
"""As PyBaMM holds one: a number, a function, a named table, or one of its symbols."""
Overrides: TypeAlias = Mapping[str, float | Callable[..., Any]]

FACTOR = "Factor on "
"""Before a name: multiply that parameter, which may be a function, and do not replace it."""
COOLING = "Total heat transfer coefficient [W.m-2.K-1]"
HEAT_CAPACITY = "Cell heat capacity [J.K-1.m-3]"
CONTACT = "Contact resistance [Ohm]"
THERMAL = (COOLING, HEAT_CAPACITY, "Cell cooling surface area [m2]", "Cell volume [m3]")
"""These four give a temperature to a set that has no thermal data."""

LOST_LITHIUM, ADDED_RESISTANCE = "Lost lithium", "Added resistance [Ohm]"
PHASES = ("", "Primary: ", "Secondary: ")
SIDES = ("Negative", "Positive")
LOSSES = {"Lost negative porosity": "Negative electrode porosity"} | {
    f"{phase}Lost {side.lower()} material": (
        f"{phase}{side} electrode active material volume fraction"
    )
    for phase in PHASES
    for side in SIDES
}
WEAR = (LOST_LITHIUM, ADDED_RESISTANCE, *LOSSES)
"""What age has done to a cell. Health is measured against the same cell with these at zero."""

GAS_CONSTANT = 8.314462618
_GAP = " electrode OCP hysteresis [V]"
_HYSTERESIS = re.compile(
    r"(\w+: )?((Negative|Positive) (electrode ((de)?lithiation OCP|OCP hysteresis) \[V\]|particle "
    r"(de)?lithiation hysteresis decay rate)|Initial hysteresis state in \w+ electrode)"
)
_SET_BY_THE_RUN = {
    "Current function [A]": "the load",
    "Ambient temperature [K]": "`temperature`",
    "Initial temperature [K]": "`temperature`",
}
_POSITIVE = (
    *("electrode thickness [", "Separator thickness [", "radius [", "diffusivity [", "porosity"),
    *("Electrode height", "Electrode width", "conductivity [S", "Maximum concentration"),
    *("active material volume fraction", "Cell volume", "Cell heat capacity", "Nominal cell"),
    *("Electrode area", "reaction rate constant [", "surface area per unit", "efficiency"),
)
_FRACTIONS = ("porosity", "active material volume fraction", "transport efficiency")

_PROPORTIONAL = {
    r"Electrode area \[m2\]": r"Electrode width \[m\]",
    r"Volume \[m3\]": r"Cell volume \[m3\]",
    r"External surface area \[m2\]": r"Cell cooling surface area \[m2\]",
    r"Number of electrode pairs .*": r"Number of electrodes connected .*",
    r"Density \[.*": r".+ density \[kg.m-3\]",
    r"Specific heat capacity \[.*": r".+ specific heat capacity \[J.kg-1.K-1\]",
    r"(.*) surface area per unit volume \[m-1\]": r"\1 active material volume fraction",
    r"(.*) reaction rate constant \[.*": r"\1 exchange-current density .*",
    r"(.*)Negative electrode maximum stoichiometry": r"\1Initial concentration in negative .*",
    r"(.*)Positive electrode minimum stoichiometry": r"\1Initial concentration in positive .*",
}
_ARRHENIUS = {
    r"(.*) reaction rate constant activation energy .*": r"\1 exchange-current density .*",
    r"(.* (?:diffusivity|conductivity)) activation energy .*": r"\1 \[.*",
}
"""PyBaMM works the names on the right out of a BPX file's, once, as it reads the file."""


def check_overrides(overrides: object, label: str) -> dict[str, Any]:
    if not isinstance(overrides, Mapping) or not all(isinstance(name, str) for name in overrides):
        raise InputError("overrides should map PyBaMM's parameter names to numbers or functions.")
    checked = dict(overrides)
    for name, value in overrides.items():
        if setter := _SET_BY_THE_RUN.get(name.removeprefix(FACTOR)):
            raise InputError(f"{label}: {name!r} cannot be overridden: {setter} sets it.")
        if not callable(value) or name in WEAR or name.startswith(FACTOR):
            checked[name] = check_number(value, f"{label}: {name[:100]!r}")
            check_value(name, checked[name], label)
    return checked


def check_value(name: str, value: float, label: str) -> None:
    if name in WEAR:
        fits, fix = value < 1 or name == ADDED_RESISTANCE, "a share under 1"
        fits, fix = (fits, fix) if value > -0.1 else (False, "a number from zero")
    elif value <= 0:
        needed = name.startswith(FACTOR) or any(part in name for part in _POSITIVE)
        fits, fix = not needed or ("SEI" in name and value == 0), "a number above zero"
    else:
        fits = value <= 1 or name.startswith(FACTOR) or not name.endswith(_FRACTIONS)
        fix = "a fraction from 0 to 1"
    if not fits:
        raise InputError(f"{label}: {name!r} is {value:g}. Give {fix}.")


def check_name(name: str, known: Collection[str], label: str) -> None:
    plain = LOSSES.get(name, name.removeprefix(FACTOR))
    if name == plain:
        known = [*known, *THERMAL, CONTACT, *WEAR]
    elif name in LOSSES and f"Primary: {plain}" in known:
        return
    if plain not in known and not _HYSTERESIS.fullmatch(name):
        close = difflib.get_close_matches(plain[:200], known, n=3, cutoff=0.5)
        fix = f"Did you mean {' or '.join(map(repr, close))}?" if close else "Use PyBaMM's names."
        raise InputError(f"{label} has no parameter {plain[:100]!r} to override. {fix}")


def apply_overrides(
    pybamm: ModuleType, values: "ParameterValues", overrides: Mapping[str, Any], is_bpx: bool
) -> None:
    """Replacements come first, then factors, then wear."""
    for name in sorted(overrides, key=lambda name: (name in WEAR, name.startswith(FACTOR))):
        value, plain = overrides[name], name.removeprefix(FACTOR)
        if name == ADDED_RESISTANCE:
            values[CONTACT] = values.get(CONTACT, 0) + value
        elif name in LOSSES:
            for key in (f"{phase}{LOSSES[name]}" for phase in PHASES):
                if key in values:
                    values[key] = times(pybamm, values[key], 1 - value)
        elif name != LOST_LITHIUM:
            value = value if name == plain else times(pybamm, values[plain], value)
            if is_bpx and plain in values:
                _derive_again(pybamm, values, plain, value)
            values[plain] = value
    for name in [name for name in overrides if name.endswith(_GAP)]:
        electrode = f"{name.removesuffix(_GAP)} electrode"
        middle = as_function(pybamm, values[f"{electrode} OCP [V]"])
        for branch, share in (("lithiation", -0.5), ("delithiation", 0.5)):
            shift = share * overrides[name]
            values[f"{electrode} {branch} OCP [V]"] = lambda x, u=middle, shift=shift: u(x) + shift


def _derive_again(pybamm: ModuleType, values: "ParameterValues", name: str, new: Parameter) -> None:
    old, reference = values[name], values["Reference temperature [K]"]

    def targets(table: dict[str, str]) -> list[str]:
        found = ((re.fullmatch(source, name), target) for source, target in table.items())
        patterns = [target.replace(r"\1", "".join(m.groups())) for m, target in found if m]
        return [key for key in values for pattern in patterns if re.fullmatch(pattern, key)]

    def warmed(function: Parameter) -> Callable[..., Any]:
        slope = (new - old) / GAS_CONSTANT
        return lambda *x: function(*x) * pybamm.exp(slope * (1 / reference - 1 / x[-1]))

    for key in targets(_PROPORTIONAL):
        values[key] = times(pybamm, values[key], new / old)
    for key in targets(_ARRHENIUS):
        values[key] = warmed(as_function(pybamm, values[key]))
    if name.endswith(" transport efficiency"):
        key = name.replace("transport efficiency", "Bruggeman coefficient (electrolyte)")
        logs = [pybamm.log(x) if isinstance(x, pybamm.Symbol) else math.log(x) for x in (new, old)]
        values[key] = values[key] * logs[0] / logs[1]


def as_function(pybamm: ModuleType, value: Parameter) -> Callable[..., Any]:
    """A parameter is a number, a function or a table."""
    if isinstance(value, tuple):
        name, (x, y) = value
        return lambda first, *_: pybamm.Interpolant(x, y, first, name=name)
    return value if callable(value) else lambda first, *_: value + 0 * first


def times(pybamm: ModuleType, value: Parameter, factor: Parameter) -> Parameter:
    if isinstance(value, tuple) or callable(value):
        function = as_function(pybamm, value)
        return lambda *arguments: factor * function(*arguments)
    return factor * value
