"""The extended and the unscented Kalman filter, on the circuit's own equations.

The state x is the circuit's `State`, SOC first, and then four errors that start at zero: the
current sensor's offset, the relative errors of the resistance and of the charge count (capacity and
sensor gain together), and the error of the OCV curve. With a[k] the decay of state k over dt:

    V      = the circuit's − resistance·(fast drop + SLOW_SHARE·slow drop) + ocv_error
    Q[k]   = ((polarisation_error·uncorrected[k])² + (load_error·target[k])²
              + (state_error·x[k])²)·(1 − a[k]²)                        for the circuit's lags
    Q[k]   = drift²·dt / 3600                                           for SOC and the errors
    R      = voltage_std² + (overpotential_error·(OCV − V))² + (fast_error·fast drop)²
             + (change_error·(OCV − V, less the last sample's))²

So most of the noise stands for what the circuit gets wrong under load, and a rest is believed.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, compensated, each, scratch
from battery_sim.estimation.filters.counting import BISECTIONS, Model
from battery_sim.estimation.program import Fields
from battery_sim.estimation.readings import CURRENT, TEMPERATURE, VOLTAGE, screen
from battery_sim.models.ecm.circuit import (
    State,
    as_state,
    core_temperature,
    open_circuit_voltage,
    surface_soc,
    voltage_slopes,
)
from battery_sim.models.ecm.small_steps import STATES, Response, hold

OFFSET, RESISTANCE, COUNT, OCV_ERROR, SIZE = range(STATES, STATES + 5)
"""The places in x after the circuit's states. The offset is a C-rate, and the OCV's error in V."""
HYSTERESIS = State._fields.index("hysteresis")
LEAST_MEMORY = 1e-6
"""It keeps the bound on hysteresis finite in a cell that has no memory."""
SLOW_SHARE = 0.6
"""Of an error in the fast resistance, the share that the slow polarisation has too."""
RESISTANCE_RANGE = (-0.7, 2.0)
MOST_OFFSET, MOST_COUNT_ERROR = 0.2, 0.5
"""Beyond these the circuit is of another cell, and the estimates would only run away."""
OCV_ERROR_SPAN = 0.2
"""The SOC over which an error of the OCV curve persists."""
IDLE_C_RATE = 0.05
"""A current under this may be a sensor's offset alone."""
SECANT = 0.02
"""The OCV's slope is taken over at least this much SOC, which steps over the kinks of its table."""
RESTART_S = 5.0
"""After outliers for this long the filter starts afresh, before it explains them by its errors."""
REACH = math.sqrt(6)
"""In standard deviations, of the unscented filter's points."""
VARIANCE_FLOOR = 1e-14
"""It keeps the covariance positive where a state has become certain."""
CERTAIN = 1e-6
"""A standard deviation under this is that floor alone."""


class Kalman(Fields):
    soc: float
    """the latest estimate"""
    std: float
    """its standard deviation"""
    x: Annotated[np.ndarray, SIZE]
    """The circuit's states, the SOC first, and then the four errors."""
    lost: Annotated[np.ndarray, SIZE]
    """What rounding has taken from each."""
    p: Annotated[np.ndarray, SIZE, SIZE]
    """Their covariance."""
    uncorrected: Annotated[np.ndarray, STATES]
    """The lags as the current alone would have moved them."""
    overpotential: float
    """V − OCV at the last sample."""
    astray: float
    """Seconds of outliers, less those of ordinary samples since."""
    held: Annotated[np.ndarray, 3]
    """The latest possible current, voltage and temperature."""
    started: float


class Shown(NamedTuple):
    """What the voltmeter should read in some state."""

    voltage: float
    fast_drop: float
    scaled_drop: float
    """The part of the drop that an error in the resistance multiplies."""


@procedure
def driven(model: Model, x: np.ndarray, held: np.ndarray, soc: float, c_rate: float) -> None:
    """Set x to the state that a steady discharge from full to `soc` would leave."""
    lost = scratch(STATES)
    steps = model.noise.history_steps
    for k in each(STATES):
        x[k] = 0.0
    if c_rate > 0:
        hours = min((1 - soc) / c_rate, float(steps))
        x[0] = soc + c_rate * hours
        load = c_rate * model.tables.capacity_ah
        for _ in range(steps):
            hold(model.tables, x, lost, load, held[TEMPERATURE], 3600 * hours / steps)
    x[0] = soc


@procedure
def begin(model: Model, s: Kalman) -> None:
    """Polarised by the usual load, give or take a harder one, and at the SOC that this shows."""
    harder, lost = scratch(STATES), scratch(STATES)
    noise, current = model.noise, s.held[CURRENT]
    usual = noise.usual_c_rate
    if abs(current) < IDLE_C_RATE * model.tables.capacity_ah:
        usual *= noise.idle_share
    for i in range(SIZE):
        s.x[i] = 0.0
        for j in each(SIZE):
            s.p[i, j] = 0.0
    low, high = model.lowest_soc, 1.0
    for _ in range(BISECTIONS):
        driven(model, s.x, s.held, (low + high) / 2, usual)
        shown = hold(model.tables, s.x, lost, current, s.held[TEMPERATURE], noise.entry_s)
        if shown.ocv + shown.overpotential < s.held[VOLTAGE]:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    driven(model, s.x, s.held, (low + high) / 2, usual)
    driven(model, harder, s.held, s.x[0], noise.history_c_rate)
    for i in range(1, STATES):
        for j in range(1, STATES):
            together = 1.0 if i == j else noise.history_correlation
            s.p[i, j] = together * (harder[i] - s.x[i]) * (harder[j] - s.x[j])
        s.p[i, i] += (noise.polarisation_error * s.x[i]) ** 2
    hold(model.tables, s.x, lost, current, s.held[TEMPERATURE], noise.entry_s)
    s.x[0] = harder[0]
    s.p[0, 0] = noise.soc_std**2
    s.p[OFFSET, OFFSET] = noise.offset_std**2
    s.p[RESISTANCE, RESISTANCE] = noise.resistance_std**2
    s.p[COUNT, COUNT] = noise.capacity_std**2
    s.p[OCV_ERROR, OCV_ERROR] = noise.ocv_std**2
    for k in each(STATES):
        s.p[k, k] += VARIANCE_FLOOR
        s.uncorrected[k] = s.x[k]
    s.astray = 0.0


@equation
def cell_current(model: Model, s: Kalman) -> float:
    return s.held[CURRENT] - s.x[OFFSET] * model.tables.capacity_ah


@equation
def predict(model: Model, s: Kalman) -> Response:
    """x = f(x), P = F·P·F' + Q. F is diagonal but for what the offset and the count do to SOC.

    The offset is left out of the lags' slopes: there it would soak up the circuit's own errors.
    """
    before, decay = scratch(STATES), scratch(SIZE)
    noise, hours = model.noise, s.started * model.period / 3600
    if s.started <= 0:
        begin(model, s)
        s.started = 1.0
    for k in each(STATES):
        before[k] = s.x[k]
    current = cell_current(model, s)
    response = hold(model.tables, s.x, s.lost, current, s.held[TEMPERATURE], 3600 * hours)
    # Corrections can push hysteresis past its branch. Past this bound its memory makes it run away.
    bound = 1 + 1 / max(response.values.hysteresis_memory, LEAST_MEMORY)
    s.x[HYSTERESIS] = clamp(s.x[HYSTERESIS], -bound, bound)
    used = current * hours / model.tables.capacity_ah
    s.x[0], s.lost[0] = compensated(s.x[0], s.lost[0], -used * s.x[COUNT])
    for k in each(SIZE):
        s.p[0, k] += hours * s.p[OFFSET, k] - used * s.p[COUNT, k]
    for k in range(SIZE):
        s.p[k, 0] += hours * s.p[k, OFFSET] - used * s.p[k, COUNT]
        decay[k] = 1.0
    shares, faded = response.shares, -math.expm1(-abs(used) / OCV_ERROR_SPAN)
    for k in range(STATES):
        decay[k] = 1 - shares[k]
    decay[OCV_ERROR] = 1 - faded
    s.x[OCV_ERROR] *= decay[OCV_ERROR]
    for i in range(SIZE):
        for j in each(SIZE):
            s.p[i, j] *= decay[i] * decay[j]
    for k in range(STATES):
        if shares[k] > 0:
            target = before[k] + (s.x[k] - before[k]) / shares[k]
            s.uncorrected[k] += shares[k] * (target - s.uncorrected[k])
            error = (noise.polarisation_error * s.uncorrected[k]) ** 2
            error += (noise.load_error * target) ** 2 + (noise.state_error * s.x[k]) ** 2
            s.p[k, k] += error * shares[k] * (1 + decay[k])
        s.p[k, k] += VARIANCE_FLOOR
    s.p[0, 0] += noise.soc_drift**2 * hours
    s.p[OFFSET, OFFSET] += noise.offset_drift**2 * hours
    s.p[RESISTANCE, RESISTANCE] += noise.resistance_drift**2 * hours
    s.p[COUNT, COUNT] += noise.capacity_drift**2 * hours
    s.p[OCV_ERROR, OCV_ERROR] += noise.ocv_std**2 * faded * (2 - faded)
    return response


@equation
def shown_by(model: Model, x: np.ndarray, response: Response, temperature: float) -> Shown:
    """The circuit's voltage in the state x, with the errors that x holds."""
    state, slopes = as_state(x), voltage_slopes(response.values, 0.0)
    fast = state.v1 - response.overpotential
    for k in range(STATES):
        fast += slopes[k] * x[k]
    relaxed = open_circuit_voltage(model.tables, x[0], core_temperature(state, temperature))
    relaxed += slopes.hysteresis * state.hysteresis
    voltage = response.ocv + response.overpotential
    scaled = fast + SLOW_SHARE * (relaxed - voltage - fast)
    return Shown(voltage - x[RESISTANCE] * scaled + x[OCV_ERROR], fast, scaled)


@equation
def voltage_variance(model: Model, s: Kalman, response: Response, shown: Shown) -> float:
    """R. The change stands for a voltage that is read a little before or after the current."""
    noise, change = model.noise, response.overpotential - s.overpotential
    s.overpotential = response.overpotential
    return (
        noise.voltage_std**2
        + (noise.overpotential_error * response.overpotential) ** 2
        + (noise.fast_error * shown.fast_drop) ** 2
        + (noise.change_error * change) ** 2
    )


@equation
def correct(model: Model, s: Kalman, cross: np.ndarray, variance: float, miss: float) -> None:
    """The Kalman update, from the miss in voltage, its variance and its covariance with x.

    An outlier pulls no harder than a miss of `outlier_sigmas` would (Huber's weight).
    """
    excess = abs(miss) / math.sqrt(variance) / model.noise.outlier_sigmas
    weight = 1 / (variance * max(excess, 1.0))
    s.astray = max(s.astray + (model.period if excess > 1 else -model.period), 0.0)
    if s.astray >= RESTART_S:
        s.started = 0.0
    for i in range(SIZE):
        s.x[i], s.lost[i] = compensated(s.x[i], s.lost[i], cross[i] * weight * miss)
        for j in each(SIZE):
            s.p[i, j] -= cross[i] * cross[j] * weight
    s.x[0] = clamp(s.x[0], model.lowest_soc, 1.0)
    s.x[OFFSET] = clamp(s.x[OFFSET], -MOST_OFFSET, MOST_OFFSET)
    s.x[RESISTANCE] = clamp(s.x[RESISTANCE], RESISTANCE_RANGE[0], RESISTANCE_RANGE[1])
    s.x[COUNT] = clamp(s.x[COUNT], -MOST_COUNT_ERROR, MOST_COUNT_ERROR)
    s.soc = s.x[0]
    s.std = model.noise.bar_scale * math.sqrt(max(s.p[0, 0], 0.0))


@equation
def ocv_slope(model: Model, s: Kalman) -> float:
    """A secant as wide as the doubt. A tangent at the steep empty end would make P collapse."""
    state = as_state(s.x)
    surface, core = surface_soc(state), core_temperature(state, s.held[TEMPERATURE])
    doubt = min(math.sqrt(max(s.p[0, 0], 0.0)), model.noise.widest_secant)
    top, width = min(surface + doubt, max(surface, 1.0)), SECANT + 2 * doubt
    above = open_circuit_voltage(model.tables, top, core)
    return (above - open_circuit_voltage(model.tables, top - width, core)) / width


@procedure
def extended(model: Model, s: Kalman, current: float, voltage: float, temperature: float) -> float:
    """The EKF (Plett, J. Power Sources 134, 2004). Its slopes are the fitted circuit's."""
    h, cross = scratch(SIZE), scratch(SIZE)
    if screen(model.possible, s.held, current, voltage, temperature):
        response = predict(model, s)
        shown = shown_by(model, s.x, response, s.held[TEMPERATURE])
        slopes = voltage_slopes(response.values, ocv_slope(model, s))
        for k in range(STATES):
            h[k] = slopes[k]
        h[RESISTANCE] = -shown.scaled_drop
        h[OCV_ERROR] = 1.0
        variance = voltage_variance(model, s, response, shown)
        for i in range(SIZE):
            for j in each(SIZE):
                cross[j] += s.p[i, j] * h[i]
        for i in range(SIZE):
            variance += h[i] * cross[i]
        correct(model, s, cross, variance, s.held[VOLTAGE] - shown.voltage)
    return s.soc


@equation
def cholesky(p: np.ndarray, root: np.ndarray) -> None:
    """The lower factor, by rows."""
    for i in range(SIZE):
        for j in range(i + 1):
            rest = p[i, j]
            for k in range(j):
                rest -= root[i * SIZE + k] * root[j * SIZE + k]
            if i == j:
                root[i * SIZE + j] = math.sqrt(max(rest, VARIANCE_FLOOR))
            elif root[j * SIZE + j] > CERTAIN:
                root[i * SIZE + j] = rest / root[j * SIZE + j]


@procedure
def unscented(model: Model, s: Kalman, current: float, voltage: float, temperature: float) -> float:
    """The UKF with β = 0: two points along each direction that is in doubt, and the centre.

    Each state moves linearly but for the tables' slow change with SOC, so the prediction is the
    EKF's, and the sigma points are spent on the voltage, where the curvature is.
    """
    cross, point, lost = scratch(SIZE), scratch(SIZE), scratch(STATES)
    root = scratch(SIZE * SIZE)
    if screen(model.possible, s.held, current, voltage, temperature):
        response = predict(model, s)
        celsius, amperes = s.held[TEMPERATURE], cell_current(model, s)
        centre = shown_by(model, s.x, response, celsius)
        cholesky(s.p, root)
        mean = square = 0.0
        for k in range(SIZE):
            if root[k * SIZE + k] > CERTAIN:
                for side in range(2):
                    sign = 1.0 - 2 * side
                    for i in each(SIZE):
                        point[i] = s.x[i] + sign * REACH * root[i * SIZE + k]
                    there = hold(model.tables, point, lost, amperes, celsius, 0.0)
                    apart = shown_by(model, point, there, celsius).voltage - centre.voltage
                    mean += apart / (2 * REACH**2)
                    square += apart**2 / (2 * REACH**2)
                    for i in each(SIZE):
                        cross[i] += sign * root[i * SIZE + k] * apart / (2 * REACH)
        variance = voltage_variance(model, s, response, centre) + max(square - mean**2, 0.0)
        correct(model, s, cross, variance, s.held[VOLTAGE] - centre.voltage - mean)
    return s.soc
