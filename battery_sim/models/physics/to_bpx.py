"""Describes a physics cell in BPX's terms, by sampling its PyBaMM parameters into tables."""

from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.models.physics.bpx_files import PAIRS
from battery_sim.models.physics.cell import PhysicsCell
from battery_sim.models.physics.overrides import (
    CONTACT,
    COOLING,
    GAS_CONSTANT,
    HEAT_CAPACITY,
    SIDES,
    as_function,
)
from battery_sim.models.physics.parameters import LEAD, import_pybamm
from battery_sim.models.physics.solver.observed import FARADAY

if TYPE_CHECKING:
    from pybamm import ParameterValues

Bpx = dict[str, Any]

FULL_VOLTAGE = "Open-circuit voltage at 100% SOC [V]"
SALT = "Initial electrolyte concentration [mol.m-3]"
STOICHIOMETRY = (1 - np.cos(np.linspace(0, np.pi, 241))) / 2
"""Closer toward the ends, where potentials are steep."""
CONCENTRATION = np.linspace(0.01, 4, 81)
"""As a share of the electrolyte's own."""
COOLER = 15.0
"""Activation energies are read between the reference temperature and this many K below it."""
DENSITY = 2500.0
"""In kg/m³. Only its product with the specific heat matters."""


def is_plain_bpx(cell: PhysicsCell) -> bool:
    parameters = cell.parameters
    return isinstance(parameters.base, dict) and not (parameters.overrides or cell.capacity_ah)


def sampled(values: "ParameterValues", name: str, first: np.ndarray, *others: float) -> np.ndarray:
    """A PyBaMM parameter over its first argument."""
    pybamm = import_pybamm()
    arguments = pybamm.Vector(first), *map(pybamm.Scalar, others)
    symbol = pybamm.convert_to_symbol(as_function(pybamm, values[name])(*arguments))
    return np.ravel(values.process_symbol(symbol).evaluate()) * np.ones(first.size)


def table(x: np.ndarray, y: np.ndarray) -> float | dict[str, list[float]]:
    return {"x": x.tolist(), "y": y.tolist()} if np.ptp(y) > 1e-12 * abs(y[0]) else float(y[0])


def as_bpx(cell: PhysicsCell, as_tables: bool = False) -> Bpx:
    """A cell that came from a file unchanged gives that back, unless it is wanted `as_tables`."""
    if is_plain_bpx(cell) and not as_tables:
        return deepcopy(cell.parameters.base)
    values = cell.parameters.values()
    if LEAD in values or cell.parameters.options or any("Secondary: " in name for name in values):
        raise InputError(
            f"{cell.name} is lead-acid, or has a blend or model options, and so cannot be put "
            "into BPX's terms here. Give a plain lithium-ion cell."
        )
    if (specimen := cell.specimen).ratings.series != 1:
        raise InputError(f"{cell.name} is several cells in series, and BPX describes one.")
    kelvin = float(values["Reference temperature [K]"])
    salt = float(values["Initial concentration in electrolyte [mol.m-3]"])

    def number(name: str, *arguments: float) -> float:
        return float(sampled(values, name, np.array(arguments[:1] or [0.5]), *arguments[1:])[0])

    def activation(at: Callable[[float], float]) -> float:
        slope = np.log(at(kelvin) / at(kelvin - COOLER)) / (1 / (kelvin - COOLER) - 1 / kelvin)
        return round(float(GAS_CONSTANT * slope), 3)

    def transport(key: str, name: str, x: np.ndarray, middle: float) -> Bpx:
        energy = activation(lambda temperature: number(name, middle, temperature))
        curve = table(x, sampled(values, name, x, kelvin))
        return {key: curve, f"{key.split()[0]} activation energy [J.mol-1]": energy}

    def layer(name: str) -> Bpx:
        porosity = number(f"{name} porosity")
        efficiency = porosity ** number(f"{name} Bruggeman coefficient (electrolyte)")
        thickness = number(f"{name} thickness [m]")
        return {
            "Thickness [m]": thickness,
            "Porosity": porosity,
            "Transport efficiency": efficiency,
        }

    bench, ends = specimen.bench(specimen.full.capacity_ah), []
    for state in (specimen.rests.state_at(0.0), specimen.full.state):
        bench.solver.state[:-1] = state
        ends.append(bench.observe())

    def electrode(side: str) -> Bpx:
        name, x = f"{side} electrode", STOICHIOMETRY.clip(1e-6, 1 - 1e-6)
        most = number(f"Maximum concentration in {name.lower()} [mol.m-3]")
        solid, radius = (
            number(f"{name} active material volume fraction"),
            number(f"{side} particle radius [m]"),
        )
        window = sorted(end[f"{side.lower()}_surface_concentration"] / most for end in ends)
        effective = solid ** number(f"{name} Bruggeman coefficient (electrode)")

        def exchange(temperature: float) -> float:
            key = f"{name} exchange-current density [A.m-2]"
            return number(key, salt, most / 2, most, temperature)

        return layer(name) | {
            "Conductivity [S.m-1]": effective * number(f"{name} conductivity [S.m-1]", 0.5, kelvin),
            "Particle radius [m]": radius,
            "Surface area per unit volume [m-1]": 3 * solid / radius,
            "Maximum concentration [mol.m-3]": most,
            "Minimum stoichiometry": window[0],
            "Maximum stoichiometry": window[1],
            "OCP [V]": table(x, sampled(values, f"{name} OCP [V]", x)),
            "Entropic change coefficient [V.K-1]": table(
                x, sampled(values, f"{name} OCP entropic change [V.K-1]", x)
            ),
            **transport("Diffusivity [m2.s-1]", f"{side} particle diffusivity [m2.s-1]", x, 0.5),
            "Reaction rate constant [mol.m-2.s-1]": 2 * exchange(kelvin) / FARADAY,
            "Reaction rate constant activation energy [J.mol-1]": activation(exchange),
        }

    area = cell.parallel * number("Electrode height [m]") * number("Electrode width [m]")
    parts: Bpx = {
        "Cell": {
            "Electrode area [m2]": area
            * number("Number of electrodes connected in parallel to make a cell"),
            PAIRS: 1,
            "Lower voltage cut-off [V]": cell.voltage_limits[0],
            "Upper voltage cut-off [V]": cell.voltage_limits[1],
            "Nominal cell capacity [A.h]": cell.parallel * specimen.ratings.nominal_ah,
            "Reference temperature [K]": kelvin,
        },
        "Electrolyte": {
            "Cation transference number": number("Cation transference number", salt, kelvin),
            **transport(
                "Diffusivity [m2.s-1]",
                "Electrolyte diffusivity [m2.s-1]",
                salt * CONCENTRATION,
                salt,
            ),
            **transport(
                "Conductivity [S.m-1]",
                "Electrolyte conductivity [S.m-1]",
                salt * CONCENTRATION,
                salt,
            ),
        },
        **{f"{side} electrode": electrode(side) for side in SIDES},
        "Separator": layer("Separator"),
        "User-defined": {FULL_VOLTAGE: specimen.ratings.full_voltage},
    }
    if values.get(CONTACT, 0):
        parts["User-defined"][CONTACT] = values[CONTACT] / cell.parallel
    content = {
        "Header": {"BPX": "1.0.0", "Title": cell.name, "Model": header_model(cell.model)},
        "Parameterisation": parts,
        "State": {"Initial conditions": {SALT: salt}},
    }
    if cell.is_isothermal:
        return set_thermal(content, None, None)
    cooling = number(COOLING) * number("Cell cooling surface area [m2]") * cell.parallel
    return set_thermal(content, cell.parallel * _heat_capacity(values), cooling)


def header_model(model: str) -> str:
    """A file that describes its electrolyte may not call itself an SPM."""
    return "DFN" if model == "dfn" else "SPMe"


def _heat_capacity(values: "ParameterValues") -> float:
    """In J/K, from the set's own figure for the whole cell or else from its layers."""
    per_volume = values.get(HEAT_CAPACITY)
    if per_volume is None:
        pybamm = import_pybamm()
        per_volume = values.evaluate(
            pybamm.LithiumIonParameters().rho_c_p_eff(pybamm.Scalar(298.15))
        )
    return float(np.ravel(per_volume)[0] * values["Cell volume [m3]"])


def set_thermal(content: Bpx, heat_capacity: float | None, cooling: float | None) -> Bpx:
    """From J/K and W/K. The layers are the volume, and a cube of it gives the surface."""
    parts = content["Parameterisation"]
    layers = (parts[name] for name in ("Negative electrode", "Separator", "Positive electrode"))
    volume = parts["Cell"]["Electrode area [m2]"] * sum(layer["Thickness [m]"] for layer in layers)
    surface = 6 * volume ** (2 / 3)
    parts["Cell"] |= {"Volume [m3]": volume, "External surface area [m2]": surface}
    content["State"].pop("Thermal environment", None)
    if heat_capacity is not None and cooling is not None:
        specific = heat_capacity / (DENSITY * volume)
        parts["Cell"] |= {
            "Density [kg.m-3]": DENSITY,
            "Specific heat capacity [J.K-1.kg-1]": specific,
        }
        coefficient = {"Heat transfer coefficient [W.m-2.K-1]": cooling / surface}
        content["State"]["Thermal environment"] = coefficient
    return content
