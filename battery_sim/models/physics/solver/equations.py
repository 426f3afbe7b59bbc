"""PyBaMM's discretised equations for one cell and model, with what a run varies as inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from battery_sim.core.units import KELVIN
from battery_sim.models.physics.options import has_thermal_data, own_options
from battery_sim.models.physics.overrides import COOLING, FACTOR, WEAR, check_name, times
from battery_sim.models.physics.parameters import (
    BUILT_IN,
    LEAD,
    Parameters,
    explained,
    import_pybamm,
    transport_ignores_temperature,
)
from battery_sim.models.physics.solver.observed import add_sei_resistance, observed_quantities

if TYPE_CHECKING:
    from pybamm import BaseModel, ParameterValues, Symbol

RATINGS = (
    "Number of cells connected in series to make a battery",
    "Nominal cell capacity [A.h]",
    "Lower voltage cut-off [V]",
    "Upper voltage cut-off [V]",
    "Open-circuit voltage at 100% SOC [V]",
)
"""Parameters that the run reads, not the equations."""
AGEING_RATES = (
    *("SEI reaction exchange current density", "SEI solvent diffusivity", "EC diffusivity"),
    *("SEI electron conductivity", "SEI lithium interstitial diffusivity", "SEI kinetic rate"),
    *("Dead lithium decay rate", "LAM constant proportional term", "current-driven LAM rate"),
    "electrode cracking rate",
)
"""Parts of the names of the parameters to which PyBaMM's rates of ageing are proportional."""
FROZEN = 1e-12
"""A pace of ageing that stands for none: some laws divide one such rate by another."""
DRY = 0.005
"""Of the electrolyte's first concentration. The SPMe draws on it evenly, however little is left in
one place, and under zero its voltage leaps up. In the DFN the reaction moves elsewhere instead."""


class RunInputs(NamedTuple):
    """What changes without a new build. All but the first two are factors.

    The cell's own `Parameters.numbers` follow these.
    """

    current: float = 0.0
    ambient: float = 25 + KELVIN
    kinetics: float = 1.0
    diffusion: float = 1.0
    active_material: float = 1.0
    cooling: float = 1.0
    heating: float = 0.0
    """On the rate of change of temperature; zero holds it."""
    ageing: float = FROZEN
    """On the rates of side reactions."""


class StateLayout(NamedTuple):
    """What is needed to use the state vector, which PyBaMM scales, without PyBaMM."""

    size: int
    differential: int
    """The count of states, at the start of the vector, that have a time derivative."""
    tolerance: np.ndarray
    """The change of each state that is too small to matter."""
    is_potential: np.ndarray
    particles: np.ndarray
    """For each active material, where its concentrations start and stop in the vector."""
    driest: np.ndarray
    """For each state, the value under which the electrolyte has run out; otherwise zero."""
    temperature: int
    """Its place in the vector, or −1 in a cell with no thermal data."""
    temperature_scale: float
    ratings: np.ndarray
    """The set's own `RATINGS`."""
    starts_full: bool
    """Lead-acid is full as its set describes it. Other cells are charged to their voltage."""
    temperature_range: np.ndarray
    """A cautious one, for a cell that states none."""
    ignores_temperature: bool
    observed: np.ndarray
    """Names of the quantities that are worked out from a state."""
    unread: np.ndarray
    """The overrides that change nothing."""


@dataclass(frozen=True)
class Equations:
    model: "BaseModel"
    voltage: "Symbol"
    observed: list["Symbol"]
    """The last is the initial state, which depends on the inputs too."""
    inputs: tuple[str, ...]
    layout: StateLayout


def build_equations(parameters: Parameters, model_name: str) -> Equations:
    pybamm = import_pybamm()
    plain, own, read = parameters.values(), parameters.base_values(), set[str]()
    stand_ins = {name: pybamm.InputParameter(name) for name in parameters.numbers}
    for name, value in parameters.overrides.items():
        if callable(value):
            stand_ins[name] = _noting(value, name, read)
    values, lead_acid = parameters.values(stand_ins), LEAD in plain
    with explained(parameters.label, f"cannot be built as a {model_name.upper()}"):
        model = _model(pybamm, parameters, values, model_name, lead_acid)
        _take_inputs(pybamm, model, values)
        add_sei_resistance(pybamm, model)
        simulation = pybamm.Simulation(
            model, parameter_values=values, submesh_types=_meshes(pybamm, model, values)
        )
        simulation.build()
        built = simulation.built_model
        voltage = built.get_processed_variable("Voltage [V]")
        observed = observed_quantities(built, lead_acid)
        symbols = [*observed.values(), built.concatenated_initial_conditions]
        used = [built.concatenated_rhs, built.concatenated_algebraic, voltage, *symbols]
        inputs = pybamm.SymbolUnpacker(pybamm.InputParameter).unpack_list_of_symbols(used)
        read |= {symbol.name for symbol in inputs} | {*WEAR, *BUILT_IN}
        unread = [
            n for n in parameters.overrides if {n, n.removeprefix(FACTOR)}.isdisjoint(RATINGS)
        ]
        unread = [name for name in unread if name not in read]
        layout = StateLayout(
            **_states(built, _typical(parameters, own), model_name == "spme" and not lead_acid),
            **_facts(plain, own, lead_acid),
            observed=np.array(list(observed)),
            unread=np.array(unread, str),
        )
    for name in unread:
        check_name(name, list(own.keys()), parameters.label)
    return Equations(built, voltage, symbols, (*RunInputs._fields, *parameters.numbers), layout)


def _noting(function: Callable[..., Any], name: str, read: set[str]) -> Callable[..., Any]:
    def noted(*arguments: Any) -> Any:
        read.add(name)
        return function(*arguments)

    return noted


def _typical(parameters: Parameters, own: "ParameterValues") -> dict[str, float]:
    """The set's own numbers, so that tolerances do not depend on which cell was built first."""
    typical = RunInputs()._asdict() | parameters.numbers
    for name in parameters.numbers:
        if name.startswith(FACTOR) or isinstance(own.get(name), int | float):
            typical[name] = 1.0 if name.startswith(FACTOR) else own[name]
    return typical


def _model(
    pybamm: ModuleType,
    parameters: Parameters,
    values: "ParameterValues",
    name: str,
    lead_acid: bool,
) -> "BaseModel":
    given = parameters.overrides
    options = {"thermal": "lumped" if has_thermal_data(values, given) else "isothermal"}
    if lead_acid:
        kind = pybamm.lead_acid.LOQS if name == "spm" else pybamm.lead_acid.Full
    else:
        kind = getattr(pybamm.lithium_ion, {"spm": "SPM", "spme": "SPMe", "dfn": "DFN"}[name])
        options |= own_options(pybamm, values, given, isinstance(parameters.base, dict))
    return kind(options | dict(parameters.options))


def _meshes(pybamm: ModuleType, model: "BaseModel", values: "ParameterValues") -> dict[str, Any]:
    """Where a layer's thickness is an input, the same mesh is drawn on 0 to 1."""
    layers = ("Negative electrode", "Separator", "Positive electrode")
    if all(isinstance(values.get(f"{layer} thickness [m]"), Real) for layer in layers):
        return model.default_submesh_types
    drawn = dict.fromkeys(map(str.lower, layers), pybamm.SymbolicUniform1DSubMesh)
    return model.default_submesh_types | drawn


def _facts(values: "ParameterValues", own: "ParameterValues", lead_acid: bool) -> dict[str, Any]:
    ignores = transport_ignores_temperature(values)
    reference = round(float(values.get("Reference temperature [K]", RunInputs().ambient)) - KELVIN)
    missing = (1.0, np.nan, np.nan, np.nan, np.inf)
    return {
        "ratings": np.array(list(map(own.get, RATINGS, missing)), float),
        "starts_full": lead_acid,
        "temperature_range": np.array(
            [reference - 5, reference + 5] if ignores else [0, 45], float
        ),
        "ignores_temperature": ignores,
    }


def _take_inputs(pybamm: ModuleType, model: "BaseModel", values: "ParameterValues") -> None:
    given = RunInputs(*map(pybamm.InputParameter, RunInputs._fields))
    # Plating that can be undone keeps its true speed; only its decay to dead lithium is ageing.
    lasting = "irreversible" in str(model.options["lithium plating"])
    plating = given.ageing if lasting else pybamm.minimum(given.ageing, 1)
    factors = {
        "electrode exchange-current density [A.m-2]": given.kinetics,
        "particle diffusivity [m2.s-1]": given.diffusion,
        "electrode active material volume fraction": given.active_material,
        COOLING: given.cooling,
        "Exchange-current density for plating": plating,
        "Exchange-current density for stripping": plating,
        **dict.fromkeys(AGEING_RATES, given.ageing),
    }
    for name, value in list(values.items()):
        for part, factor in factors.items():
            if part in name and "activation" not in name:
                values[name] = times(pybamm, value, factor)
    values["Current function [A]"] = given.current
    values["Ambient temperature [K]"] = given.ambient
    values["Initial temperature [K]"] = RunInputs().ambient
    for state in [state for state in model.rhs if state.name.endswith("[K]")]:
        model.rhs[state] *= given.heating
    # Limits belong to the run. These two only stop PyBaMM's solver when it is far past them.
    voltage = model.variables["Voltage [V]"]
    model.events = [
        pybamm.Event("floor", voltage - pybamm.InputParameter("floor")),
        pybamm.Event("ceiling", pybamm.InputParameter("ceiling") - voltage),
    ]


def _states(built: "BaseModel", inputs: Mapping[str, float], runs_dry: bool) -> dict[str, Any]:
    initial = built.concatenated_initial_conditions.evaluate(0, inputs=inputs).ravel()
    tolerance, is_potential, driest = np.zeros((3, initial.size))
    particles = []
    temperature, temperature_scale = -1, 1.0
    for variable, slices in built.y_slices.items():
        where, name = slice(slices[0].start, slices[-1].stop), variable.name
        scale = float(np.max(np.abs(variable.scale.evaluate(0, inputs=inputs))))
        is_potential[where] = name.endswith("[V]")
        if "particle concentration" in name and "gradient" not in name:
            particles.append((where.start, where.stop))
        if runs_dry and name.startswith("Porosity times concentration"):
            driest[where] = DRY * initial[where]
        if name.endswith("[K]"):
            temperature, temperature_scale, tolerance[where] = where.start, scale, 2e-3 / scale
        elif name.endswith("[V]"):
            tolerance[where] = 1e-4 / scale
        elif name.endswith("[A.h]"):
            tolerance[where] = np.inf
        else:
            tolerance[where] = 2e-4 * max(1.0, np.abs(initial[where]).max())
    return {
        "size": initial.size,
        "differential": int(built.len_rhs),
        "tolerance": tolerance,
        "is_potential": is_potential > 0,
        "particles": np.array(particles, int).reshape(-1, 2),
        "driest": driest,
        "temperature": temperature,
        "temperature_scale": temperature_scale,
    }
