"""Replays a test through the circuit, with the derivative of each voltage by each unknown.

A table entry's regressor is its hat function of SOC and temperature, times the current, passed
through the lag that the table drives. Only the few entries near the present SOC and temperature
are carried along, so the cost of a row does not grow with the tables, nor memory with the rows.
"""

import math
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import equation, kernel
from battery_sim.core.units import KELVIN
from battery_sim.fitting.derivatives import BY_RATE, OVERPOTENTIAL, differentiate
from battery_sim.models.ecm.circuit import (
    Place,
    State,
    Tables,
    Values,
    core_temperature,
    locate,
    look_up,
    open_circuit_voltage,
    place,
    respond,
    rested,
    surface_soc,
)
from battery_sim.models.ecm.states import STATES, TABLES

SOC, VOLTAGE = 0, OVERPOTENTIAL
"""Rows of the derivatives: those of the states, and then the voltage's."""
SURFACE = np.array([1.0, *(lag.surface for lag in STATES.values())])
WARMING = np.array([0.0, *(lag.warming for lag in STATES.values())])
AGEING = np.array(["resistance" in table.varied_by for table in TABLES.values()], float)
"""Which tables grow with a test's age."""
START, STRETCH, OFFSET, GROWTH, RATE, ALWAYS_ACTIVE = range(6)
OWN = RATE
"""How many unknowns a test has to itself. They come first among those that are always active."""
BLOCK = 128
FORGOTTEN = 1e-7


class Rows(NamedTuple):
    """A test, for compiled code."""

    dt: np.ndarray
    current: np.ndarray
    voltage: np.ndarray
    temperature: np.ndarray
    used: np.ndarray
    """Share of the capacity discharged since the test was at its fullest."""
    hours_loaded: np.ndarray


class Active(NamedTuple):
    """The unknowns that the voltage depends on at present, each in a slot."""

    unknown: np.ndarray
    slot: np.ndarray
    filled: np.ndarray
    derivatives: np.ndarray
    """On (state or voltage, slot)."""


def aged(tables: Tables, own: np.ndarray) -> Tables:
    """With the resistances of the test whose own unknowns these are."""
    return tables._replace(logs=tables.logs + own[GROWTH] * AGEING)


@equation
def soc_at_row(rows: Rows, k: int, own: np.ndarray) -> float:
    return own[START] - rows.used[k] * (1 + own[STRETCH]) + rows.hours_loaded[k] * own[OFFSET]


@equation
def _step(
    tables: Tables, rows: Rows, k: int, state: State, soc: float
) -> tuple[Place, Values, State, float, float]:
    """The circuit's `advance`, to a SOC that is given, with what it looked up on the way."""
    current, core = rows.current[k], core_temperature(state, rows.temperature[k])
    used, rate = state.soc - soc, tables.hysteresis_rate
    at = place(tables, surface_soc(state) - used, current, core)
    values = look_up(tables.logs, at)
    after, overpotential = respond(values, state, current, rows.dt[k], used, rate)
    ocv = open_circuit_voltage(tables, surface_soc(after), core)
    return at, values, after, ocv + overpotential, ocv


@kernel
def predict(tables: Tables, rows: Rows, own: np.ndarray) -> np.ndarray:
    """Voltage, OCV, SOC and surface SOC. `own` holds the test's own unknowns."""
    out, state = np.empty((4, rows.dt.size)), rested(soc_at_row(rows, 0, own))
    for k in range(rows.dt.size):
        _, _, state, voltage, ocv = _step(tables, rows, k, state, soc_at_row(rows, k, own))
        out[0, k], out[1, k], out[2, k], out[3, k] = voltage, ocv, state.soc, surface_soc(state)
    return out


@equation
def _slot(active: Active, unknown: int) -> int:
    if active.slot[unknown] < 0:
        active.slot[unknown], active.unknown[active.filled[0]] = active.filled[0], unknown
        active.filled[0] += 1
    return active.slot[unknown]


@equation
def _add_row(target: np.ndarray, factor: float, source: np.ndarray, count: int) -> None:
    if factor != 0:
        for slot in range(count):
            target[slot] += factor * source[slot]


@equation
def _add_corners(
    row: np.ndarray, size: float, columns: np.ndarray, f: float, g: float, active: Active
) -> None:
    """Share a derivative among the four entries at the corner of `columns`."""
    for corner in range(4):
        up, warm = corner >> 1, corner & 1
        if columns[up, warm] >= 0:
            share = (f if up else 1 - f) * (g if warm else 1 - g)
            row[_slot(active, columns[up, warm])] += size * share


@equation
def _rises(table: np.ndarray, f: float, g: float) -> tuple[float, float]:
    """Over the patch at the corner of `table`: along SOC, and along temperature."""
    twist = table[1, 1] - table[1, 0] - table[0, 1] + table[0, 0]
    return table[1, 0] - table[0, 0] + g * twist, table[0, 1] - table[0, 0] + f * twist


@equation
def _chain(
    tables: Tables,
    columns: np.ndarray,
    at: Place,
    per_kelvin: float,
    by_state: np.ndarray,
    by_value: np.ndarray,
    active: Active,
    row: int,
    new: np.ndarray,
) -> None:
    """One new state's derivatives: through the old states, and through the tables' entries.

    The old states also move the place at which the tables are read.
    """
    side, i, f, j, g = at
    by_surface = by_core = 0.0
    for slot in range(active.filled[0]):
        new[slot] = 0.0
    for which in range(BY_RATE):
        size = by_value[row, which]
        if size != 0 and columns[side, i, j, which, 0] >= 0:
            for part in range(columns.shape[-1]):
                _add_corners(new, size, columns[side, i:, j:, which, part], f, g, active)
            along_soc, along_temperature = _rises(tables.logs[side, i:, j:, which], f, g)
            new[GROWTH] += size * AGEING[which]
            by_surface += size * along_soc
            by_core += size * along_temperature
    new[RATE] += by_value[row, BY_RATE]
    by_surface *= (0 < f < 1) / (tables.soc[i + 1] - tables.soc[i])
    for old in range(VOLTAGE):
        moving = by_surface * SURFACE[old] + by_core * per_kelvin * WARMING[old]
        _add_row(new, by_state[row, old] + moving, active.derivatives[old], active.filled[0])


@equation
def _add_ocv(
    tables: Tables,
    columns: np.ndarray,
    at: Place,
    per_kelvin: float,
    surface: float,
    active: Active,
    new: np.ndarray,
) -> None:
    """Add the OCV's derivatives to those of the overpotential."""
    i, f = locate(tables.ocv_soc, surface)
    j, g, row = at[3], min(max(at[4], 0.0), 1.0), new[VOLTAGE]
    _add_corners(row, 1.0, columns[i:, j:], f, g, active)
    along_soc, along_temperature = _rises(tables.ocv[i:, j:], f, g)
    slope = along_soc / (tables.ocv_soc[i + 1] - tables.ocv_soc[i])
    by_core = along_temperature * per_kelvin * (0 < g < 1)
    for state in range(VOLTAGE):
        _add_row(row, slope * SURFACE[state], new[state], active.filled[0])
        _add_row(row, by_core * WARMING[state], active.derivatives[state], active.filled[0])


@equation
def _forget(active: Active, new: np.ndarray) -> None:
    """Free the slots of unknowns that no state remembers."""
    derivatives, count = active.derivatives, ALWAYS_ACTIVE
    for slot in range(ALWAYS_ACTIVE, active.filled[0]):
        unknown, size = active.unknown[slot], 0.0
        for row in range(VOLTAGE):
            derivatives[row, count] = derivatives[row, slot]
            size += abs(derivatives[row, slot])
        active.slot[unknown] = -1
        if size > FORGOTTEN:
            active.slot[unknown], active.unknown[count] = count, unknown
            count += 1
    for row in range(VOLTAGE + 1):
        for slot in range(count, active.filled[0]):
            derivatives[row, slot] = new[row, slot] = 0.0
    active.filled[0] = count


@kernel
def _add_block(block: np.ndarray, size: int, active: Active, normal: np.ndarray) -> None:
    """Add the products of `size` rows, whose last column is the residual, and clear them."""
    count = active.filled[0]
    packed = np.empty((size, count + 1))
    for row in range(size):
        for slot in range(count):
            packed[row, slot], block[row, slot] = block[row, slot], 0.0
        packed[row, count] = block[row, -1]
    products = np.dot(packed.T, packed)
    for a in range(count):
        normal[active.unknown[a], -1] += products[a, count]
        for b in range(count):
            normal[active.unknown[a], active.unknown[b]] += products[a, b]


@kernel
def add_normal_equations(
    tables: Tables,
    rows: Rows,
    own: np.ndarray,
    weights: np.ndarray,
    columns: tuple[np.ndarray, np.ndarray, np.ndarray],
    normal: np.ndarray,
) -> None:
    """Add JᵀWJ to `normal`, and JᵀW·residual to its one further column.

    `columns` number the unknowns: of the tables, of the OCV, and those that are always active.
    """
    size = normal.shape[0] + 1
    old, new = np.zeros((VOLTAGE + 1, size)), np.zeros((VOLTAGE + 1, size))
    active = Active(np.zeros(size, np.int64), np.full(size, -1), np.zeros(1, np.int64), old)
    for unknown in columns[2]:
        _slot(active, unknown)
    by_state, by_value = np.zeros((VOLTAGE + 1, VOLTAGE)), np.zeros((VOLTAGE + 1, BY_RATE + 1))
    block, filled, state = np.zeros((BLOCK, size)), 0, rested(soc_at_row(rows, 0, own))
    for k in range(rows.dt.size):
        at, values, after, voltage, _ = _step(tables, rows, k, state, soc_at_row(rows, k, own))
        used, rate = state.soc - after.soc, tables.hysteresis_rate
        differentiate(values, state, rows.current[k], rows.dt[k], used, rate, by_state, by_value)
        for slot, by_own in enumerate((1.0, -rows.used[k], rows.hours_loaded[k])):
            old[SOC, slot] = new[SOC, slot] = by_own
        kelvin = core_temperature(state, rows.temperature[k]) + KELVIN
        per_kelvin = 1 / (kelvin**2 * (tables.coldness[at[3] + 1] - tables.coldness[at[3]]))
        for row in range(SOC + 1, VOLTAGE + (weights[k] > 0)):
            _chain(tables, columns[0], at, per_kelvin, by_state, by_value, active, row, new[row])
        if weights[k] > 0:
            _add_ocv(tables, columns[1], at, per_kelvin, surface_soc(after), active, new)
            root = math.sqrt(weights[k])
            _add_row(block[filled], root, new[VOLTAGE], active.filled[0])
            block[filled, -1] = root * (voltage - rows.voltage[k])
            filled += 1
        for row in range(SOC + 1, VOLTAGE):
            for slot in range(active.filled[0]):
                old[row, slot] = new[row, slot]
        if filled and (filled == BLOCK or k == rows.dt.size - 1):
            _add_block(block, filled, active, normal)
            _forget(active, new)
            filled = 0
        state = after
