"""One step of a circuit: its tables are read, and the equations of `states.py` applied.

The case's temperature follows the heat:

    Cth·dT/dt = I·(OCV − V) − I·T·dOCV/dT − (T − Tamb) / Rth
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from battery_sim.core.compiling import equation
from battery_sim.core.units import KELVIN
from battery_sim.models.ecm.formulas import QUANTITIES as QUANTITIES
from battery_sim.models.ecm.formulas import SOURCE, defined
from battery_sim.models.ecm.formulas import State as State
from battery_sim.models.ecm.formulas import Values as Values


class Place(NamedTuple):
    """In `Tables.logs`: the side, then an interval and a share of it, in SOC and in temperature."""

    side: int
    i: int
    f: float
    j: int
    g: float


class Tables(NamedTuple):
    """A cell, packed for compiled code."""

    soc: np.ndarray
    coldness: np.ndarray
    """−1 / T in kelvin at the temperature breakpoints, so rising."""
    logs: np.ndarray
    """Logarithms, on (discharge or charge, SOC, temperature, quantity)."""
    ocv_soc: np.ndarray
    ocv: np.ndarray
    """On (ocv_soc, temperature)."""
    capacity_ah: float
    hysteresis_rate: float
    heat_capacity: float
    thermal_resistance: float
    entropic_coefficient: float


@equation
def locate(grid: np.ndarray, x: float) -> tuple[int, float]:
    """The interval of `grid` nearest to x, and x's place in it: under 0 or over 1 outside."""
    low, size = 0, grid.size - 1
    while size > 1:
        half = size >> 1
        low += half if grid[low + half] <= x else 0
        size -= half
    return low, (x - grid[low]) / (grid[low + 1] - grid[low])


@equation
def open_circuit_voltage(tables: Tables, soc: float, temperature: float) -> float:
    """Extended along its end slopes in SOC, and held beyond the ends in temperature."""
    i, f = locate(tables.ocv_soc, soc)
    j, g = locate(tables.coldness, -1 / (temperature + KELVIN))
    g, ocv = min(max(g, 0.0), 1.0), tables.ocv
    low = ocv[i, j] + g * (ocv[i, j + 1] - ocv[i, j])
    return low + f * (ocv[i + 1, j] + g * (ocv[i + 1, j + 1] - ocv[i + 1, j]) - low)


@equation
def quantity(logs: np.ndarray, at: Place, which: int) -> float:
    """log R is linear in SOC and in 1/T (Arrhenius) between breakpoints."""
    side, i, f, j, g = at
    low = (1 - g) * logs[side, i, j, which] + g * logs[side, i, j + 1, which]
    high = (1 - g) * logs[side, i + 1, j, which] + g * logs[side, i + 1, j + 1, which]
    return math.exp(low + f * (high - low))


@equation
def relax(value: float, target: float, elapsed: float) -> float:
    """A first-order lag, after `elapsed` time constants."""
    return target + (value - target) * math.exp(-elapsed)


@equation
def place(tables: Tables, surface: float, current: float, temperature: float) -> Place:
    """Tables are held beyond their ends in SOC, and follow Arrhenius beyond them in temperature."""
    i, f = locate(tables.soc, surface)
    j, g = locate(tables.coldness, -1 / (temperature + KELVIN))
    return Place(int(current < 0), i, min(max(f, 0.0), 1.0), j, g)


_functions = defined(SOURCE, "circuit equations", {"math": math, "quantity": quantity})
_made = {name: equation(function) for name, function in _functions.items()}
_Result = TypeVar("_Result")
_Step = Callable[[Values, State, float, float, float, float], tuple[State, _Result]]
"""Of (values, state, current, dt, used, hysteresis_rate), where the SOC falls by `used`."""

rested: Callable[[float], State] = _made["rested"]
as_state: Callable[[np.ndarray], State] = _made["as_state"]
look_up: Callable[[np.ndarray, Place], Values] = _made["look_up"]
surface_soc: Callable[[State], float] = _made["surface_soc"]
core_temperature: Callable[[State, float], float] = _made["core_temperature"]
respond: _Step[float] = _made["respond"]
"""The new state, and V − OCV there."""
changes: _Step[State] = _made["changes"]
"""Each state's change, exact even in single precision, and the share of its way that it went."""
overpotential: Callable[[Values, State, float], float] = _made["overpotential"]
"""V − OCV."""
voltage_slopes: Callable[[Values, float], State] = _made["voltage_slopes"]
"""dV by each state, given the OCV's slope, with the tables held at their values."""


@equation
def advance(
    tables: Tables, state: State, current: float, temperature: float, dt: float
) -> tuple[State, float, float]:
    """Hold `current` for `dt` seconds: the new state, its terminal voltage and its OCV.

    With dt = 0 this is the measurement equation.
    """
    used = current * dt / (3600 * tables.capacity_ah)
    core = core_temperature(state, temperature)
    values = look_up(tables.logs, place(tables, surface_soc(state) - used, current, core))
    after, beyond = respond(values, state, current, dt, used, tables.hysteresis_rate)
    ocv = open_circuit_voltage(tables, surface_soc(after), core)
    return after, ocv + beyond, ocv


@equation
def heat_up(
    tables: Tables, temperature: float, ambient: float, current: float, loss: float, dt: float
) -> float:
    """The cell's temperature after `dt` seconds, where `loss` is OCV − V."""
    heat = current * (loss - (temperature + KELVIN) * tables.entropic_coefficient)
    settled = ambient + heat * tables.thermal_resistance
    return relax(temperature, settled, dt / (tables.heat_capacity * tables.thermal_resistance))
