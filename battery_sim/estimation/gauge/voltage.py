"""What `gauge` makes of one cell's voltage and temperature, at each sample and at each beat."""

import math

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, copy, each, scratch
from battery_sim.estimation.gauge.current import OLDEST, STILL_CURRENT, fault_of, share_of
from battery_sim.estimation.gauge.filter import MOST_SOC, counted, expected_lag
from battery_sim.estimation.gauge.state import (
    HOUR,
    IMPOSSIBLE,
    LAGS,
    SCALE,
    SOC,
    STUCK,
    Cell,
    Model,
    State,
)
from battery_sim.estimation.readings import COLDEST, HOTTEST
from battery_sim.models.ecm.circuit import State as CircuitState
from battery_sim.models.ecm.circuit import as_state, respond, surface_soc
from battery_sim.models.ecm.small_steps import STATES, hold

MEAN_SPANS = (3.0, 30.0, 240.0)
"""In seconds. Even the first is long enough to hide a voltage that is read a little late."""
MOMENT_SPANS = (400.0, 1200.0)
"""In seconds, for the fast and the slow band."""
WARMING_SPAN = 600.0
"""In seconds."""
QUIET, EXCITED = 0.002, 0.01
"""In V: a drop that varies by the first says little of the resistance, and by the second much."""
MOST_RATIO = 3.0
"""A miss that moves more than this many times as far as the drop has some other cause."""
STEEP = 4.0
"""In V for each unit of SOC. On such a slope, the least error of the SOC passes for resistance."""
AT_LIMIT = 0.025
"""Within this many V, a cell is at its limit."""
MOST_UNHEARD = 0.05
"""The share of a tick for which the last possible voltage may stand in."""
SETTLING = 60.0
"""Seconds after a start in which the unknown polarisation spoils the bands."""
BACKWARD = -1.3
"""An excess of resistance below this leaves a resistance that is clearly negative."""
JUMP, JUMPS, JUMPS_AFTER, JUMPS_SPAN = 0.02, 4.0, 30.0, 600.0
"""So many jumps of that many V, up and down in turn, these seconds after the current froze and
within about the last. Neither noise nor a coarse converter jumps so far."""
CHANGE, UNMOVED = 0.008, 6.0
"""A frozen voltage may miss so many changes, each worth that many V."""
HELD_FOR = 5.0
"""Seconds for which the last possible current stands in for a missing one."""
EXTRAPOLATION, LEAP = 10.0, 15.0
"""In K: how far past the trained range the tables are read, and a leap past it that is a fault."""
ROOM = 25 - 1 / 1024
"""In °C, until a temperature has been read. No sensor gives just this number."""
WARP, KNEE, KNEE_SHARPNESS = 0.5, 0.05, 5.0
"""The share of a fade that may be lithium lost beyond the electrodes' own loss; the SOC at the far
end that this leaves in place; and how quickly the shift grows from there."""
TRENDING = 0.02
"""Under a near-steady load, this share of the drop may drift as a wrong resistance would."""
PULSE = 10.0
"""Seconds for which the power is given."""


@equation
def read_cell(
    model: Model, s: State, cell: Cell, voltage: float, temperature: float, weight: float
) -> int:
    """Hold the latest possible readings. Gives the flags of those that are not."""
    fault = fault_of(voltage, model.possible.least_voltage, model.possible.most_voltage)
    if fault == 0:
        cell.unmoved = cell.unmoved if voltage == cell.voltage else 0.0
        cell.voltage = voltage
    if fault > 0 or cell.unmoved >= UNMOVED:
        cell.deaf += weight if cell.voltage > 0 else OLDEST
    other = fault_of(temperature, COLDEST, HOTTEST)
    is_known = cell.capacity_ah > 0
    if other == 0:
        is_outside = not model.coldest <= temperature <= model.hottest
        if is_known and cell.temperature != ROOM and is_outside and s.asleep == 0:
            other = IMPOSSIBLE if abs(temperature - cell.temperature) > LEAP + s.beat / 60 else 0
    cell.temperature = temperature if other == 0 else cell.temperature if is_known else ROOM
    return fault if other == fault else fault + other


@equation
def table_temperature(model: Model, cell: Cell) -> float:
    return clamp(cell.temperature, model.coldest - EXTRAPOLATION, model.hottest + EXTRAPOLATION)


@equation
def soc_now(s: State, cell: Cell) -> float:
    """The filter's, counted on from the last tick."""
    change = 0.0 if is_blind(s, cell) else counted(cell.x, s.charge, s.waited / HOUR)
    return clamp(cell.x[SOC] + change, -MOST_SOC, MOST_SOC)


@equation
def possible_fade(model: Model, cell: Cell) -> float:
    square = cell.x[SCALE] ** 2 + cell.p[SCALE * (SCALE + 3) // 2]
    return max(math.sqrt(square) - 3 * model.trust.scale, 0.0)


@equation
def warp(model: Model, cell: Cell) -> float:
    """How far lost lithium may have moved the OCV along the SOC, here.

    The electrode that shapes the OCV keeps its curve, in Ah from its own end: a sloping cathode
    from full, and against a flat one the anode, from empty. The other end's knee comes sooner.
    """
    far = cell.x[SOC] if model.is_flat else 1 - cell.x[SOC]
    shift = (
        WARP * possible_fade(model, cell) * max(min(far, KNEE_SHARPNESS * (1 - KNEE - far)), 0.0)
    )
    return -shift if model.is_flat else shift


@equation
def circuit_now(cell: Cell, soc: float, x: np.ndarray) -> None:
    x[0] = soc
    copy(cell.lags, x[1:])


@equation
def excess(s: State, cell: Cell, band: int) -> float:
    """By what share the drop exceeds the circuit's: without evidence, as in the long run."""
    prior = QUIET**2 * (1 + SETTLING * (1 + 4 * band) / (1 + s.since))
    prior += (TRENDING * cell.drops[1]) ** 2
    usual = cell.resistance - 1
    return (prior * usual - cell.covariances[band]) / (prior + cell.variances[band])


@equation
def is_frozen(s: State, cell: Cell) -> bool:
    """Of the current."""
    return s.current_status == STUCK or abs(cell.jumps) >= JUMPS


@equation
def is_backward(s: State, cell: Cell) -> bool:
    return excess(s, cell, 0) < BACKWARD and cell.variances[0] > QUIET**2


@equation
def is_blind(s: State, cell: Cell) -> bool:
    """The current is not to be believed."""
    return s.unread > HELD_FOR or is_frozen(s, cell) or is_backward(s, cell)


@equation
def is_deaf(s: State, cell: Cell) -> bool:
    """The voltage is not to be believed."""
    return cell.deaf > MOST_UNHEARD * s.weight


@equation
def excitation(cell: Cell) -> float:
    """From 0 to 1: how well the load has lately shown the resistance."""
    return cell.variances[0] / (cell.variances[0] + EXCITED**2)


@equation
def compare(s: State, cell: Cell, miss: float, drop: float, is_held: bool) -> None:
    """Follow how the circuit's miss goes with its drop, and whether a sensor has frozen."""
    jump = miss - cell.misses[0]
    cell.jumps /= 1 + s.beat / JUMPS_SPAN
    if s.frozen < JUMPS_AFTER:
        cell.jumps = 0.0
    elif abs(jump) > JUMP and jump * cell.jumps <= 0:
        cell.jumps = math.copysign(min(abs(cell.jumps) + 1, 2 * JUMPS), jump)
    cell.unmoved = min(cell.unmoved + int(abs(drop - cell.drops[0]) > CHANGE), OLDEST)
    # The means start at the first voltage that is heard, and afresh after a steep end of the OCV.
    is_steep = is_held or max(s.tick.slope, s.tick.voltage_slope) > STEEP
    age = 0.0 if cell.drops[0] == 0 or is_steep else s.awake
    for k in each(len(MEAN_SPANS)):
        share = share_of(s.beat_weight, MEAN_SPANS[k], age)
        cell.misses[k] += share * (miss - cell.misses[k])
        cell.drops[k] += share * (drop - cell.drops[k])
    if s.unread <= 0 and s.awake > 0:
        for k in each(len(MOMENT_SPANS)):
            pace = share_of(s.beat_weight, MOMENT_SPANS[k], s.since)
            # Under a steady current the drop changes only with the SOC, as the OCV does.
            band = cell.drops[k] - cell.drops[k + 1] if s.calm < 2 * MEAN_SPANS[k + 1] else 0.0
            most = MOST_RATIO * abs(band) + QUIET / 2
            together = band * clamp(cell.misses[k] - cell.misses[k + 1], -most, most)
            cell.variances[k] += pace * (band**2 - cell.variances[k])
            cell.covariances[k] += pace * (together - cell.covariances[k])


@equation
def fade(s: State, shares: CircuitState, leads: bool) -> None:
    if leads:
        for k in range(LAGS):
            s.faded[k] += shares[k + 1] * (1 - s.faded[k])


@procedure
def beat(model: Model, s: State, cell: Cell, leads: bool) -> float:
    """Step the circuit, and set it beside the voltage. Gives the voltage after a short rest."""
    x, lost = scratch(STATES), scratch(STATES)
    tables, temperature = model.tables, table_temperature(model, cell)
    current = s.beat_current / s.beat_weight
    if s.unread > HELD_FOR or is_frozen(s, cell):
        current = 0.0
    past = expected_lag(s.tick, cell.x[SOC])
    circuit_now(cell, soc_now(s, cell) - past, x)
    if s.asleep != 0:
        asleep = hold(tables, x, lost, 0.0, temperature, s.asleep if s.asleep > 0 else OLDEST)
        fade(s, asleep.shares, leads and s.asleep > 0)
    x[0] += current * s.beat / (HOUR * tables.capacity_ah)
    response = hold(tables, x, lost, current, temperature, s.beat)
    fade(s, response.shares, leads)
    copy(x[1:], cell.lags)
    state = as_state(x)
    voltage = cell.beat_voltage / s.beat_weight
    hysteresis = response.values.hysteresis * state.hysteresis
    drop = hysteresis - response.overpotential
    # A charger, or a derated load, holds the voltage at a limit.
    is_held = voltage > model.most_voltage - AT_LIMIT
    # A frozen voltage misses the OCV's fall under a steady load too.
    if abs(current) > STILL_CURRENT * tables.capacity_ah:
        moved = abs(current) * s.beat / (HOUR * tables.capacity_ah)
        cell.unmoved += min(s.tick.slope * moved / CHANGE, UNMOVED / 3)
    if is_held or voltage < model.least_voltage + AT_LIMIT:
        cell.unmoved = 0.0
    if cell.voltage > 0 and not is_deaf(s, cell):
        miss = voltage - response.ocv - response.overpotential
        compare(s, cell, miss, drop, is_held and s.means[0] < 0)

    believed = 0.0 if is_blind(s, cell) else s.beat_weight
    cell.rest_voltage += s.beat_weight * voltage - believed * response.overpotential
    cell.fast += believed * (drop - state.v3)
    cell.slow += believed * state.v3
    cell.behind += believed * (surface_soc(state) + past - cell.x[SOC])
    share = share_of(s.beat_weight, WARMING_SPAN, s.awake)
    cell.mean_temperature += share * (temperature - cell.mean_temperature)
    unloaded = response.ocv
    if model.foresees:
        _, relaxed = respond(response.values, state, 0.0, PULSE, 0.0, 0.0)
        unloaded += relaxed
    return unloaded
