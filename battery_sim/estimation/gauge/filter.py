"""`gauge`'s Kalman filter, which runs at each tick and which training goes back through.

    SOC     dz/dt = OFFSET − (1 + SCALE)·i         i: the measured current, in C
    OFFSET  of the current sensor, in C
    SCALE   the sensor's gain, and lost capacity
    PAST    what the cell went through unseen: in the first hours the error in the polarisation
            that is expected from before the start, and from the second day its lost lithium
    LOAD    the circuit's error under load, which changes over an hour or so
    REST    the error of its OCV, which changes as charge moves and hardly at all with time

The last three have unit variance, so that hours of one error count as one measurement. The
measurement is the voltage with the circuit's drop added back, which should be the OCV. Where that
is flat it says little, and the count stands.

The network's outputs correct the drop and scale the noises. At zero they leave a plain filter.
"""

import math

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, each, scratch
from battery_sim.core.units import KELVIN
from battery_sim.estimation.gauge.state import (
    LOAD,
    OFFSET,
    PAST,
    REST,
    SCALE,
    SOC,
    UNKNOWNS,
    Tick,
    Trust,
)
from battery_sim.models.ecm.circuit import Tables, locate, open_circuit_voltage

Y_FAST, Y_SLOW, Y_PAST, Y_SOC, Y_OFFSET, Y_LOAD_SIZE, Y_REST_SIZE, Y_PAST_SIZE = range(8)
"""Places among the network's outputs."""
Y_WHITE, Y_FORGETTING, Y_OFFSET_WEIGHT, Y_WANDER, Y_DRIFT = range(8, 13)
"""Places among the network's outputs."""
Y_PAST_DROP, Y_BRANCH, Y_UNSETTLED, OUTPUTS = range(13, 17)
"""Places among the network's outputs."""
SOC_UNIT, OFFSET_UNIT = 0.005, 0.005
"""What one unit of output stands for. The other corrections are in standard deviations."""
MOST_EXPONENT = 4.0
"""The network may scale a noise by e to this power, either way."""

FIRST_STD = 0.3
"""Of an SOC that could be anything."""
SLOW_EXCESS = 0.6
"""The share of an excess of fast resistance that the slow polarisation has too."""
REST_SPAN, REST_HOURS = 0.5, 200.0
"""The OCV's error is a new one after this much charge has moved, or after this long."""
WHITE_VOLTS, WHITE_SHARE, WHITE_HOURS = 0.001, 0.1, 0.01
"""Noise in a mean over that many hours: in V, and as a share of the drop of the ripple."""
SETTLING_HOURS = 0.035
"""The slowest RC pair forgets its past in about this time, so all ticks in it share one error."""
DEAD_BAND = 0.001
"""In C. A steady current this close to the offset moves no charge."""
STEADY = 0.012
"""In C: a ripple below this is the sensor's noise."""
IDLE_STD, WAKING_STD, STILL_STD = 0.0005, 0.007, 0.03
"""In C, of the offset as shown by a lasting zero, by one sample on waking, and by a standstill."""
FULL_STD, FULL_HOURS = 0.005, 0.1
"""Of the SOC after that long in the taper of a charge, and at best."""
BLIND_RATE = 0.5
"""In C: how fast the SOC may move while the current is not known."""
LEAK = 3e-4
"""Of the SOC after an hour asleep: self-discharge, and the electronics' own draw."""
UNKNOWN_SLEEP_STD, UNKNOWN_SLEEP_HOURS = 0.15, 100.0
"""What a sleep of unknown length is taken to do to the SOC, and to last."""
WARM_HOURS, LASTING_DRIFT = 2.0, 0.03
"""A sensor drifts most while it warms up. This share of that variance an hour goes on for ever."""
FADE_DRIFT = 1e-4
"""Of the capacity after an hour, which makes a per cent in a year."""
RIPE_HOURS, STALE_HOURS, SLIGHT_FADE = 24.0, 8.0, 0.02
"""After the first, PAST stands for lost lithium. Until the fade may be over the last, it is a new
one after the second."""
WARP_LEFT = 0.3
"""The share of the OCV's shift by lost lithium that one shape for all cells cannot follow."""
STRAY, WORST_STRAY = 0.02, 0.05
"""The shares of a stray load's drop in the voltage, as a rule and in the test for a surprise. On
waking they come of a voltage that is read a little after its current."""
GATE, SURPRISE, RELEASE = 2.5, 4.0, 0.3
"""In standard deviations, a miss counts no further than the first. Past the second the count has
gone wrong, and the third is the share of the excess that joins the SOC's variance."""
USUAL_MISS, SUREST = 2.0, 0.5
"""In deviations of the OCV's error: a miss that leaves the chord alone, and the least doubt."""
TINY = 1e-24
"""It keeps a division from being by zero."""
EXCUSED, EXCUSED_EXCESS = 0.15, 0.3
"""The shares of the drop, and of its correction for resistance, that widen that test too."""
MOST_OFFSET, LEAST_SCALE, MOST_SCALE, MOST_SOC = 0.08, -0.2, 0.8, 1.005
"""Beyond these no sensor and no usable cell goes."""
NARROWEST, WIDEST, FLATTEST = 0.01, 0.05, 0.005
"""The OCV's chord reaches that much SOC beyond its ends, and has at least that slope in V."""


@equation
def factor(output: float) -> float:
    return math.exp(clamp(output, -MOST_EXPONENT, MOST_EXPONENT))


@equation
def begin(trust: Trust, x: np.ndarray, p: np.ndarray, soc: float) -> None:
    x[SOC], x[SCALE] = soc, trust.fade / (1 - trust.fade)
    p[SOC * UNKNOWNS + SOC] = FIRST_STD**2
    p[OFFSET * UNKNOWNS + OFFSET] = trust.offset**2
    p[SCALE * UNKNOWNS + SCALE] = trust.scale**2 + trust.fade**2
    for k in range(PAST, UNKNOWNS):
        p[k * UNKNOWNS + k] = 1.0


@equation
def forget(x: np.ndarray, p: np.ndarray, which: int, kept: float) -> None:
    """A Gauss-Markov step, for a state of unit variance."""
    x[which] *= kept
    for k in each(UNKNOWNS):
        p[which * UNKNOWNS + k] *= kept
    for k in each(UNKNOWNS):
        p[k * UNKNOWNS + which] *= kept
    p[which * UNKNOWNS + which] += 1 - kept**2


@equation
def counted(x: np.ndarray, charge: float, hours: float) -> float:
    """The change in SOC."""
    return (hours * x[OFFSET] - charge) * (1 + x[SCALE])


@equation
def ripeness(hours: float) -> float:
    return min(hours / RIPE_HOURS, 1.0) ** 2


@procedure
def predict(trust: Trust, x: np.ndarray, p: np.ndarray, t: Tick, y: np.ndarray) -> None:
    """x = f(x), P = F·P·F' + Q."""
    hours, charge = t.hours * (1 - t.is_blind), t.charge * (1 - t.is_blind)
    is_parked = t.is_idle > 0 or (t.ripple < STEADY and abs(t.current - x[OFFSET]) < DEAD_BAND)
    net = hours * x[OFFSET] - charge
    # A trickle is mostly the sensor's noise, which over months would pass for a larger capacity.
    net *= 0.0 if t.ripple < STEADY and abs(t.current - x[OFFSET]) < 2 * STEADY else 1.0
    x[SOC] += 0.0 if is_parked and t.slept == 0 else counted(x, charge, hours)
    for k in each(UNKNOWNS):
        p[k] += hours * p[OFFSET * UNKNOWNS + k] + net * p[SCALE * UNKNOWNS + k]
    for k in each(UNKNOWNS):
        p[k * UNKNOWNS] += hours * p[k * UNKNOWNS + OFFSET] + net * p[k * UNKNOWNS + SCALE]

    slept = UNKNOWN_SLEEP_HOURS if t.slept < 0 else t.slept
    unseen = BLIND_RATE * t.hours * t.is_blind
    p[0] += unseen * (unseen + 2 * math.sqrt(p[0])) + LEAK**2 * slept
    p[0] += (trust.wander * factor(y[Y_WANDER])) ** 2 * t.hours
    p[0] += UNKNOWN_SLEEP_STD**2 if t.slept < 0 else 0.0
    # The SOC cannot be less known than not at all.
    shrink = min(2 * FIRST_STD / math.sqrt(p[0]), 1.0)
    for k in each(UNKNOWNS):
        p[k] *= shrink
    for k in each(UNKNOWNS):
        p[k * UNKNOWNS] *= shrink
    drift = trust.offset_drift**2 * (t.hours * factor(y[Y_DRIFT]) + min(slept, 1.0))
    p[OFFSET * UNKNOWNS + OFFSET] += drift * (LASTING_DRIFT + 1 / (1 + t.lived / WARM_HOURS))
    p[SCALE * UNKNOWNS + SCALE] += trust.health**2 * t.ageing + FADE_DRIFT**2 * (t.hours + slept)
    stale = ripeness(t.lived) * (t.hours + slept) / STALE_HOURS / (1 + (t.fade / SLIGHT_FADE) ** 2)
    stale += t.is_blind * t.hours / WHITE_HOURS
    forget(x, p, PAST, 0.0 if t.slept < 0 else 1 / (1 + stale))
    forget(x, p, LOAD, 1 / (1 + t.hours * factor(y[Y_FORGETTING]) + slept))
    forget(x, p, REST, 1 / (1 + t.moved / REST_SPAN + (t.hours + slept) / REST_HOURS))


@equation
def settled(t: Tick, soc: float) -> float:
    """How far the surface's lag had opened by the start. Near full it had no time to."""
    return -math.expm1(-t.past_pace * max(1 - soc - t.counted, 0.0))


@equation
def expected_lag(t: Tick, soc: float) -> float:
    """What is likely to be left of the surface's lag from before the start."""
    return t.was_driven * t.past_lag * settled(t, soc)


@equation
def aim(trust: Trust, x: np.ndarray, t: Tick, y: np.ndarray) -> tuple[float, float]:
    """Where on the OCV curve the cell is expected to be, and the OCV that was measured."""
    slow = SLOW_EXCESS * t.excess + trust.slow * y[Y_SLOW]
    past = (t.was_driven + trust.past * y[Y_PAST]) * t.past_lag * settled(t, x[SOC])
    surface = x[SOC] + t.behind - slow * t.lag - past + SOC_UNIT * y[Y_SOC]
    surface += ripeness(t.lived) * t.warp * x[PAST]
    drop = (t.excess + trust.fast * y[Y_FAST]) * t.fast + slow * t.slow
    drop += (t.was_driven + trust.past * y[Y_PAST_DROP]) * t.past_drop
    drop += (t.branch + trust.branch * y[Y_BRANCH]) * t.past_branch
    return surface, t.rest_voltage + drop


@procedure
def soc_at(tables: Tables, voltage: float, temperature: float) -> float:
    """The inverse of the OCV, held within its table."""
    j, g = locate(tables.coldness, -1 / (temperature + KELVIN))
    share, ocv = clamp(g, 0.0, 1.0), tables.ocv
    low, size = 0, tables.ocv_soc.size - 1
    while size > 1:
        half = size >> 1
        middle = (1 - share) * ocv[low + half, j] + share * ocv[low + half, j + 1]
        low += half if middle <= voltage else 0
        size -= half
    below = (1 - share) * ocv[low, j] + share * ocv[low, j + 1]
    above = (1 - share) * ocv[low + 1, j] + share * ocv[low + 1, j + 1]
    part = clamp((voltage - below) / max(above - below, 1e-6), 0.0, 1.0)
    return tables.ocv_soc[low] + part * (tables.ocv_soc[low + 1] - tables.ocv_soc[low])


@procedure
def linearise(
    tables: Tables, trust: Trust, x: np.ndarray, p: np.ndarray, t: Tick, y: np.ndarray
) -> None:
    """Take the OCV's chord from the expected point to the measured one.

    A tangent would be deaf on a plateau to a voltage off its end, and too sure at a steep end.
    """
    t.surface, measured = aim(trust, x, t, y)
    t.ocv = open_circuit_voltage(tables, t.surface, t.temperature)
    # A chord that followed the noise would seem to tell the SOC from the OCV's own error.
    usual = trust.voltage + trust.hysteresis * t.hysteresis
    usual = USUAL_MISS * math.sqrt(usual**2 + (trust.fast * t.fast + trust.slow * t.slow) ** 2)
    measured -= clamp(measured - t.ocv, -usual, usual)
    shown = soc_at(tables, measured, t.temperature)
    beyond = clamp(math.sqrt(p[0]) / 2, NARROWEST, WIDEST)
    low = max(min(t.surface, shown) - beyond, tables.ocv_soc[0] - NARROWEST)
    high = min(max(t.surface, shown) + beyond, 1 + NARROWEST)
    high = max(high, low + NARROWEST)
    rise = open_circuit_voltage(tables, high, t.temperature)
    rise -= open_circuit_voltage(tables, low, t.temperature)
    t.slope = max(rise / (high - low), FLATTEST)


@equation
def update(x: np.ndarray, p: np.ndarray, shared: np.ndarray, weight: float, miss: float) -> None:
    """Kalman's, from a miss, its covariance with x, and the inverse of its variance."""
    for j in range(UNKNOWNS):
        x[j] += shared[j] * weight * miss
        for k in each(UNKNOWNS):
            p[j * UNKNOWNS + k] -= shared[j] * shared[k] * weight


@equation
def measure(x: np.ndarray, p: np.ndarray, which: int, value: float, precision: float) -> None:
    """One state is measured directly."""
    shared = scratch(UNKNOWNS)
    for k in each(UNKNOWNS):
        shared[k] = p[which * UNKNOWNS + k]
    update(x, p, shared, precision / (1 + precision * shared[which]), value - x[which])


@procedure
def correct(trust: Trust, x: np.ndarray, p: np.ndarray, t: Tick, y: np.ndarray) -> float:
    """Take in the voltage, and then the anchors. Gives the miss, in units of a surprise."""
    h, shared = scratch(UNKNOWNS), scratch(UNKNOWNS)
    surface, measured = aim(trust, x, t, y)
    slow = t.slow + t.slope * t.lag
    axis = trust.axis + WARP_LEFT * abs(t.warp)
    rested = trust.voltage**2 + (trust.hysteresis * t.hysteresis) ** 2 + (axis * t.slope) ** 2
    opened = settled(t, x[SOC])
    opening = t.was_driven * t.past_lag * t.past_pace * (1 - opened) if opened > 0 else 0.0
    h[SOC] = t.slope * (1 + opening)
    h[OFFSET] = t.volts_per_c
    past = trust.past * (t.past_drop + t.slope * t.past_lag * opened)
    h[PAST] = past * factor(y[Y_PAST_SIZE]) + trust.branch * t.past_branch
    h[LOAD] = (trust.fast * t.fast + trust.slow * slow) * factor(y[Y_LOAD_SIZE])
    # However sure the network is, a real cell's OCV is no better known than this.
    h[REST] = math.sqrt(rested) * (2 + factor(y[Y_REST_SIZE])) / 3
    white = WHITE_VOLTS**2 + (WHITE_SHARE * t.volts_per_c * t.ripple) ** 2 + h[LOAD] ** 2 / 4
    white += (trust.axis * t.slope) ** 2
    variance = white * factor(2 * y[Y_WHITE]) * WHITE_HOURS / (t.hours + WHITE_HOURS / 10)
    unsettled = trust.recent * t.past_drop * (1 - t.is_blind) * factor(y[Y_UNSETTLED])
    variance += unsettled**2 * SETTLING_HOURS / (t.hours + SETTLING_HOURS / 30)
    variance += (STRAY * t.stray_load * t.volts_per_c) ** 2
    # The warp is inside `surface` already, since the OCV is far from straight over its reach.
    warped = t.slope * ripeness(t.lived) * t.warp
    h[PAST] += warped
    miss = min(measured, t.ceiling) - t.ocv - t.slope * (surface - t.surface) + warped * x[PAST]
    for j in range(UNKNOWNS):
        miss -= h[j] * x[j] if j != SOC else 0.0
        for k in each(UNKNOWNS):
            shared[k] += h[j] * p[j * UNKNOWNS + k]
    for j in range(UNKNOWNS):
        variance += h[j] * shared[j]
    miss *= 1 - t.is_deaf
    # A circuit is now and then far more wrong than usual, which is no reason to doubt the count.
    excused = variance + trust.voltage**2 + (EXCUSED * (abs(t.fast) + abs(slow))) ** 2
    excused += (WORST_STRAY * t.stray_load * t.volts_per_c) ** 2
    excused += (EXCUSED_EXCESS * t.excess * t.fast) ** 2
    surprise = abs(miss) / (SURPRISE * math.sqrt(excused))
    # Let go of the SOC, and a little of the offset, but not of what is known of the capacity.
    released = min(RELEASE * max(miss**2 - SURPRISE**2 * excused, 0.0) / t.slope**2, FIRST_STD**2)
    p[0] += released
    p[OFFSET * UNKNOWNS + OFFSET] += trust.offset**2 * min(released / FIRST_STD**2, 1.0)
    shared[SOC] += released * h[SOC]
    variance += released * h[SOC] ** 2
    # However long it is read, a voltage cannot place the SOC much better than the OCV is known.
    unknowable = max((h[REST] / t.slope) ** 2 - (WARP_LEFT * t.warp) ** 2, 0.0)
    spare = max(p[0] - SUREST**2 * unknowable, 0.0)
    weight = min(1 / max(variance, miss**2 / GATE**2), spare / (shared[SOC] ** 2 + TINY))
    weight *= 1 - t.is_deaf
    update(x, p, shared, weight, miss)
    # The capacity takes only a share of its step, and keeps the doubt: Schmidt's partial update.
    withheld = (1 - t.depth) * shared[SCALE]
    x[SCALE] -= withheld * weight * miss
    p[SCALE * UNKNOWNS + SCALE] += withheld**2 * weight
    anchor(trust, x, p, t, y)
    return surprise


@equation
def anchor(trust: Trust, x: np.ndarray, p: np.ndarray, t: Tick, y: np.ndarray) -> None:
    """Take in the offset and a full charge, and keep each state within what is possible."""

    # A standstill between loads hints at the offset. A small current alone is taken for a load.
    offset = t.still_current + OFFSET_UNIT * y[Y_OFFSET]
    precision = t.still_weight * factor(2 * y[Y_OFFSET_WEIGHT]) / STILL_STD**2
    std = IDLE_STD if t.is_idle > 0 else WAKING_STD
    doubt = p[OFFSET * UNKNOWNS + OFFSET] + std**2
    if (t.current - x[OFFSET]) ** 2 < GATE**2 * doubt and (t.is_idle > 0 or t.slept != 0):
        offset = t.current
        precision = 1 / std**2
    measure(x, p, OFFSET, offset, precision * (1 - t.is_blind))
    if t.is_full > 0:
        precision = clamp(1 / FULL_STD**2 - 1 / p[0], 0.0, t.hours / FULL_HOURS / FULL_STD**2)
        measure(x, p, SOC, t.voltage_soc, precision)
    x[SOC] = clamp(x[SOC], -MOST_SOC, MOST_SOC)
    x[OFFSET] = clamp(x[OFFSET], -MOST_OFFSET, MOST_OFFSET)
    x[SCALE] = clamp(x[SCALE], LEAST_SCALE, MOST_SCALE)
    for k in range(PAST, UNKNOWNS):
        x[k] = clamp(x[k], -trust.most_error, trust.most_error)
    if t.fade > 0 and t.lived >= RIPE_HOURS:  # Lithium is lost, and never gained.
        x[PAST] = max(x[PAST], 0.0)
