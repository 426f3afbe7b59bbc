"""The power and the energy that a cell has left, from its circuit as the filter has adapted it."""

import math

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, copy, scratch
from battery_sim.estimation.gauge.current import LEAST_LOAD
from battery_sim.estimation.gauge.filter import expected_lag, soc_at
from battery_sim.estimation.gauge.state import HOUR, SCALE, SOC, Cell, Model, State, Tick
from battery_sim.estimation.gauge.voltage import PULSE, circuit_now
from battery_sim.models.ecm.small_steps import STATES, hold

BISECTIONS = 5
"""The resistance changes so slowly with the current that this places it well enough."""
MARGIN = 1.06
"""On the resistance, since to promise too much power is worse than to promise too little."""
DEVIATIONS, MOST_DOUBT, MOST_VOLTS = 2.0, 0.2, 0.12
"""The power is that of a cell so many deviations nearer to the limit, but by no more than this SOC,
nor this many V of the OCV: the voltage would show that."""
STEADY_RIPPLE = 0.3
"""A load that varies by over this share of its mean is taken for a power, as a drive is.
Its current then grows as the voltage falls."""
LEAST_OHMS = 1e-7
"""No cell has less."""
STRETCHES = 10
"""Of the way to empty. They shorten toward its end, where the voltage bends."""
PEAK_SECONDS = 3.0
"""How long the peak of a load lasts."""


@procedure
def move_on(model: Model, x: np.ndarray, current: float, celsius: float, dt: float) -> float:
    """Gives the voltage at the end."""
    lost = scratch(STATES)
    response = hold(model.tables, x, lost, current, celsius, dt)
    return response.ocv + response.overpotential


@equation
def voltage_after(model: Model, x: np.ndarray, current: float, celsius: float, dt: float) -> float:
    """Of a trial that leaves `x` as it is."""
    trial = scratch(STATES)
    copy(x, trial)
    return move_on(model, trial, current, celsius, dt)


@procedure
def ohms_at_limit(
    model: Model, t: Tick, x: np.ndarray, doubt: float, most: float, limit: float
) -> float:
    """The drop of the strongest pulse within both limits, for each of its amperes.

    The drop takes in the `doubt` of the SOC, the voltage's own, and any miss toward the limit.
    """
    celsius, growth = t.temperature, MARGIN * (1 + t.excess)
    unloaded = voltage_after(model, x, 0.0, celsius, PULSE)
    furthest = soc_at(model.tables, t.ocv - math.copysign(MOST_VOLTS, most), celsius)
    shift = math.copysign(min(doubt, abs(furthest - t.surface)), most)
    x[0] += shift
    further = voltage_after(model, x, 0.0, celsius, PULSE)
    x[0] -= 2 * shift
    nearer = voltage_after(model, x, 0.0, celsius, PULSE)
    # Where the OCV is straight the voltage is matched whatever the SOC, but a knee may be hidden.
    knee = 2 * unloaded - nearer - further
    miss = (t.ocv - t.rest_voltage - t.excess * t.fast) * (1 - t.is_deaf) * (1 - t.is_blind)
    lost = math.copysign(model.trust.voltage, most)
    lost += (knee if knee * most > 0 else 0.0) + (miss if miss * most > 0 else 0.0)
    within, beyond, current, ohms = 0.0, most, most, 0.0
    for trial in range(BISECTIONS + 1):
        drop = lost + growth * (nearer - voltage_after(model, x, current, celsius, PULSE))
        is_beyond = (unloaded - drop - limit) * most < 0
        if is_beyond or trial == 0:
            beyond, ohms = current, drop / current
        else:
            within, ohms = current, max(ohms, drop / current)
        current = (within + beyond) / 2 if is_beyond or trial > 0 else most
        within = most if trial == 0 and not is_beyond else within
    return max(ohms, LEAST_OHMS)


@equation
def discharge(model: Model, s: State, cell: Cell, x: np.ndarray) -> None:
    """Follow the recent load down to where its peaks reach the lower limit."""
    ah, celsius, growth = model.tables.capacity_ah, s.tick.temperature, 1 + s.tick.excess
    mean = max(s.load_mean, LEAST_LOAD) * ah
    peak = max(s.load_peak * ah, mean * MARGIN)
    ripple = max(s.load_square * ah**2 - mean**2, 0.0)
    as_power = ripple / (ripple + (STEADY_RIPPLE * mean) ** 2)
    start, span = x[0], max(x[0] - model.lowest_soc, 0.0)
    going, gone, area, last_room, last_voltage = 1.0, 0.0, 0.0, 0.0, 0.0
    for k in range(STRETCHES + 1):
        stretch = x[0] - (start - span * (1 - (1 - k / STRETCHES) ** 2))
        steady = move_on(model, x, mean, celsius, stretch * HOUR * ah / mean)
        ohms = (steady - voltage_after(model, x, peak, celsius, PEAK_SECONDS)) / (peak - mean)
        voltage = steady - (growth - 1) * ohms * mean
        room = voltage - growth * ohms * (peak - mean) - model.least_voltage
        voltage -= growth * ohms * ripple / mean
        share = going if room >= 0 else going * last_room / (last_room - room)
        gone += share * stretch
        area += share * stretch * (last_voltage + share * (voltage - last_voltage) / 2)
        going = going if room >= 0 else 0.0
        voltage = max(voltage, model.least_voltage)
        more = 1 + as_power * (last_voltage / voltage - 1) if k > 0 else 1.0
        mean, peak, ripple = mean * more, peak * more, ripple * more**2
        last_room, last_voltage = max(room, 0.0), voltage
    cell.end_soc = start - gone
    cell.mean_voltage = clamp(area / max(gone, LEAST_OHMS), model.least_voltage, model.most_voltage)


@procedure
def foresee(model: Model, s: State, cell: Cell) -> None:
    x, t = scratch(STATES), s.tick
    doubt = min(DEVIATIONS * math.sqrt(cell.p[0] + model.trust.axis**2), MOST_DOUBT)
    past = expected_lag(t, cell.x[SOC])
    circuit_now(cell, cell.x[SOC] - past, x)
    cell.discharge_ohms = ohms_at_limit(
        model, t, x, doubt, model.most_discharge, model.least_voltage
    )
    x[0] = cell.x[SOC]
    cell.charge_ohms = ohms_at_limit(model, t, x, doubt, -model.most_charge, model.most_voltage)
    x[0] = cell.x[SOC] - past
    discharge(model, s, cell, x)
    cell.end_soc += past


@equation
def capacity_ah(model: Model, cell: Cell) -> float:
    return model.tables.capacity_ah / (1 + cell.x[SCALE])
