"""Chooses the PyBaMM model for a set of values: its own options, and over them the user's."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

from battery_sim.core.errors import InputError, warn
from battery_sim.models.physics.overrides import (
    ADDED_RESISTANCE,
    CONTACT,
    COOLING,
    HEAT_CAPACITY,
    PHASES,
    SIDES,
    as_function,
)

if TYPE_CHECKING:
    from pybamm import ParameterValues

AGEING_OPTIONS = ("SEI", "lithium plating", "loss of active material")
DONOR = "OKane2022"
_BORROWED = {
    "SEI": "SEI|solvent|^EC |interstitial",
    "lithium plating": "(?i)plat(ing|ed)|stripping|dead lithium|lithium metal",
}
"""The names of each side reaction's parameters, which few sets and no BPX files have."""
_ONLY = {
    "thermal": ("isothermal", "lumped"),
    "dimensionality": (0,),
    "operating mode": ("current",),
    "working electrode": ("both",),
    "surface temperature": ("ambient",),
}
"""A run has one full cell with one temperature, and chooses the current itself."""


def check_options(options: object, label: str) -> dict[str, Any]:
    """With tuples, as PyBaMM wants them, where a file has lists."""

    def plain(value: object) -> object:
        if isinstance(value, list | tuple):
            return tuple(map(plain, value))
        if not isinstance(value, str | int):
            raise InputError(
                f"{label}: an option is {str(value)[:40]}. Give text, or a pair of it."
            )
        return str(value).lower() if isinstance(value, bool) else value

    if not isinstance(options, Mapping):
        raise InputError("options should map the names of PyBaMM's model options to their values.")
    for name, allowed in _ONLY.items():
        if options.get(name, allowed[0]) not in allowed:
            raise InputError(
                f"{label}: the option {name!r} is {options[name]!r}, but a run has one full cell, "
                f"with one current and one temperature. Give {' or '.join(map(repr, allowed))}."
            )
    return {str(name): plain(value) for name, value in options.items()}


def borrow_side_reactions(
    pybamm: ModuleType, values: "ParameterValues", options: Mapping[str, Any], label: str
) -> None:
    """Take the parameters of a side reaction from `DONOR`, where the set has none of them."""
    blend = "Secondary: Maximum concentration in negative electrode [mol.m-3]" in values
    for option, pattern in _BORROWED.items():
        if options.get(option, "none") == "none" or any(
            re.search(pattern, name) for name in values
        ):
            continue
        for name, value in pybamm.ParameterValues(DONOR).items():
            if re.search(pattern, name):
                values.update({phase + name: value for phase in PHASES[: 3 if blend else 1]})
        warn(f"{label} has no parameters for {option}, so it takes those of {DONOR}'s graphite.")


def own_options(
    pybamm: ModuleType, values: "ParameterValues", given: Mapping[str, Any], is_bpx: bool
) -> dict[str, Any]:
    """What a lithium-ion set's values ask for. `given` are its overrides.

    Fills in the values that PyBaMM then wants, and that make no difference.
    """
    phases = [
        ("Primary: ", "Secondary: ")
        if f"Secondary: Maximum concentration in {side.lower()} electrode [mol.m-3]" in values
        else ("",)
        for side in SIDES
    ]
    options: dict[str, Any] = {"heat of mixing": "false"}
    if any(len(each) > 1 for each in phases):
        options["particle phases"] = tuple(str(len(each)) for each in phases)
    if values.get(CONTACT, 0) != 0 or {CONTACT, ADDED_RESISTANCE} & given.keys():
        options["contact resistance"] = "true"
    if has_thermal_data(values, given):
        options["use lumped thermal capacity"] = str(HEAT_CAPACITY in values).lower()
    kinds = [
        tuple(_hysteresis(pybamm, values, phase, side, given, is_bpx) for phase in each)
        for side, each in zip(SIDES, phases, strict=True)
    ]
    if any(kind != "single" for each in kinds for kind in each):
        options["open-circuit potential"] = tuple(k if len(k) > 1 else k[0] for k in kinds)
    for side in SIDES:
        for key, default in (("thickness [m]", 0.0), ("conductivity [S.m-1]", 4e7)):
            if f"{side} current collector {key}" not in values:
                values[f"{side} current collector {key}"] = default
    return options


def has_thermal_data(values: "ParameterValues", given: Mapping[str, Any]) -> bool:
    return bool(COOLING in given or values.get(COOLING, 0) != 0)


def _hysteresis(
    pybamm: ModuleType,
    values: "ParameterValues",
    phase: str,
    side: str,
    given: Mapping[str, Any],
    is_bpx: bool,
) -> str:
    """Branches from a file or an override are used. Those of PyBaMM's sets wait for the option."""
    electrode = f"{phase}{side} electrode"
    branches = [f"{electrode} {branch} OCP [V]" for branch in ("lithiation", "delithiation")]
    if not all(name in values for name in branches):
        return "single"
    if (start := f"{phase}Initial hysteresis state in {side.lower()} electrode") not in values:
        values[start] = 0.0
    if isinstance(values[f"{electrode} OCP [V]"], int | float):  # a file's placeholder
        low, high = (as_function(pybamm, values[name]) for name in branches)
        values[f"{electrode} OCP [V]"] = lambda x: (low(x) + high(x)) / 2
    if not (is_bpx or given.keys() & {*branches, f"{electrode} OCP hysteresis [V]"}):
        return "single"
    decays = f"{phase}{side} particle lithiation hysteresis decay rate" in values
    return "one-state hysteresis" if decays else "current sigmoid"
