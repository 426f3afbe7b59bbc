"""The quantities that are worked out from a physics cell's state, as PyBaMM's symbols."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from battery_sim.models.physics.options import AGEING_OPTIONS

if TYPE_CHECKING:
    from pybamm import BaseModel, Symbol

FARADAY = 96485.33212
FARADAY_AH = FARADAY / 3600
PRIVATE = ("charge", "lithium")
"""The first two, in Ah, serve the run itself. `states=True` gives the others."""

_PHASES = ("", "primary ", "secondary ")
_LOST = "Loss of lithium"
_SINKS = {
    "lithium_in_sei_ah": (
        f"{_LOST} to {{side}} {{phase}}SEI [mol]",
        f"{_LOST} to {{side}} {{phase}}SEI on cracks [mol]",
    ),
    "lithium_plated_ah": (f"{_LOST} to {{side}} {{phase}}lithium plating [mol]",),
    "lithium_in_lost_material_ah": (
        f"{_LOST} due to loss of {{phase}}active material in {{side}} electrode [mol]",
    ),
}
_AGEING = {
    "negative_material": "X-averaged negative electrode {phase}active material volume fraction",
    "positive_material": "X-averaged positive electrode {phase}active material volume fraction",
    "negative_porosity": "X-averaged negative electrode porosity",
    "sei_thickness": "X-averaged negative {phase}SEI thickness [m]",
    "sei_resistance": "SEI resistance [Ohm]",
}
"""Of a blend, the whole electrode's where PyBaMM has that, and otherwise the first material's."""


def add_sei_resistance(pybamm: ModuleType, model: "BaseModel") -> None:
    """The film's, over all the surface of the negative particles."""
    variables, param, resistance = model.variables, model.param, pybamm.Scalar(0)
    if _is_on(model, "SEI"):
        thickness = next(
            variables[name]
            for phase in _PHASES
            if (name := _AGEING["sei_thickness"].format(phase=phase)) in variables
        )
        surface = variables["X-averaged negative electrode surface area to volume ratio [m-1]"]
        resistance = thickness * param.n.prim.R_sei / (surface * param.n.L * param.A_cc)
    variables[_AGEING["sei_resistance"]] = resistance


def observed_quantities(built: "BaseModel", lead_acid: bool) -> dict[str, "Symbol"]:
    def found(*patterns: str, sides: tuple[str, ...] = ("negative",)) -> list["Symbol"]:
        names = dict.fromkeys(
            pattern.format(side=side, phase=phase)
            for pattern in patterns
            for side in sides
            for phase in _PHASES
        )
        return [built.get_processed_variable(name) for name in names if name in built.variables]

    (ocv,) = found("Battery open-circuit voltage [V]")
    if lead_acid:
        # Each electron uses up one molecule of acid, which PyBaMM calls lithium there too.
        acid = FARADAY_AH * found("Total lithium in electrolyte [mol]")[0]
        return {"charge": acid, "lithium": acid, "open_circuit_voltage": ocv}
    ages = any(_is_on(built, name) for name in AGEING_OPTIONS)
    held = found("Total lithium in negative electrode [mol]")
    held += found(*(name for names in _SINKS.values() for name in names)) if ages else []
    at_separator = "Negative electrode surface potential difference at separator interface [V]"
    observed = {
        "charge": FARADAY_AH * sum(held),
        "lithium": FARADAY_AH * found("Total lithium in particles [mol]")[0],
        "open_circuit_voltage": ocv,
        "anode_potential": found(at_separator)[0],
    }
    for side in ("negative", "positive"):
        surface = "X-averaged {side} {phase}particle surface concentration [mol.m-3]"
        observed[f"{side}_surface_concentration"] = found(surface, sides=(side,))[0]
    if ages:
        for name, patterns in _SINKS.items():
            parts = found(*patterns, sides=("negative", "positive"))
            observed[name] = FARADAY_AH * sum(parts, 0 * ocv)
        observed |= {name: found(pattern)[0] for name, pattern in _AGEING.items() if found(pattern)}
    return observed


def _is_on(model: "BaseModel", option: str) -> bool:
    return set(_flat(model.options[option])) != {"none"}


def _flat(option: str | tuple[Any, ...]) -> list[str]:
    """An option may differ between the electrodes, and between the materials of a blend."""
    return (
        [option] if isinstance(option, str) else [each for part in option for each in _flat(part)]
    )
