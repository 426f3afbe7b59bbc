"""What `gauge` knows beforehand, and what it remembers."""

from typing import Annotated, NamedTuple

import numpy as np

from battery_sim.estimation.program import Fields
from battery_sim.estimation.readings import Possible
from battery_sim.models.ecm.circuit import Tables
from battery_sim.models.ecm.small_steps import STATES

HOUR = 3600.0
LAGS = STATES - 1
"""The circuit's states beside the SOC."""
SOC, OFFSET, SCALE, PAST, LOAD, REST, UNKNOWNS = range(7)
"""The filter's states. `filter.py` says what they are."""
MISSING, IMPOSSIBLE, STUCK, WRONG_SIGN, UNTRAINED, DISAGREES = 1, 2, 4, 8, 16, 32
"""The flags of `status`."""
FLAGS = {
    "missing": (MISSING, "a reading is not a number"),
    "impossible": (IMPOSSIBLE, "a reading is one that no such cell could give"),
    "stuck": (STUCK, "the current or the voltage has frozen"),
    "wrong_sign": (WRONG_SIGN, "the voltage rises with the discharge current"),
    "untrained": (UNTRAINED, "the input is outside the trained range"),
    "disagrees": (DISAGREES, "the voltage has lately contradicted the count"),
}
EVERYDAY = (0.0, 40.0)
"""In °C: any cell meets these, whether or not it was tested there."""


def trained_range(coldest: float, hottest: float) -> tuple[float, float]:
    """For a cell that was tested between these temperatures."""
    return min(coldest, EVERYDAY[0]), max(hottest, EVERYDAY[1])


class Features(NamedTuple):
    """The network's inputs. Those that span decades are compressed by asinh or a logarithm."""

    temperature: float
    warming: float
    youth: float
    """With the next two, how long ago nothing was known."""
    settling: float
    maturity: float
    lead_in: float
    counted: float
    current: float
    ripple: float
    swing: float
    recent_current: float
    middle_current: float
    long_current: float
    fast_drop: float
    slow_drop: float
    lag: float
    past_lag: float
    excess: float
    slow_excess: float
    excitation: float
    volts_per_c: float
    voltage_soc: float
    slope: float
    emptiness: float
    fullness: float
    began_full: float
    stillness: float
    still_current: float
    still_size: float
    calm: float


FEATURES = len(Features._fields)
"""The network's inputs."""


class Trust(NamedTuple):
    """The filter's standard deviations, where the network's outputs are zero."""

    offset: float = 0.02
    """Of the current sensor, in C."""
    offset_drift: float = 0.0012
    """In C, after the first hour."""
    scale: float = 0.012
    """Of the sensor's gain."""
    fade: float = 0.0
    """The share of its capacity that the cell is expected to have lost at the start."""
    health: float = 0.12
    """Of the capacity. Days must pass before it can be told from the circuit's own errors."""
    wander: float = 0.001
    """Of the count, after an hour."""
    past: float = 0.4
    """Of the polarisation from before the start, as a share of what a drive would have left."""
    recent: float = 3.0
    """The same for the RC pairs, which hold the last minutes: those may have been far harder."""
    branch: float = 0.6
    """The same for the hysteresis."""
    hysteresis: float = 0.25
    """Of the hysteresis later on, as a share of half its width."""
    fast: float = 0.08
    """Of the fast drop, as a share of it."""
    slow: float = 0.25
    """Of the slow polarisation, as a share of it."""
    voltage: float = 0.004
    """Of the rested voltage, in V: the sensor's offset, and the OCV table's own error."""
    axis: float = 0.004
    """Of the OCV table along the SOC."""
    most_error: float = 2.5
    """In deviations. No error of the voltage is taken to be larger: the SOC must be wrong then."""


class Model(NamedTuple):
    tables: Tables
    trust: Trust
    possible: Possible
    lowest_soc: float
    least_voltage: float
    most_voltage: float
    most_discharge: float
    """In A, for ten seconds."""
    most_charge: float
    """In A, for ten seconds."""
    coldest: float
    """Of the trained range, in °C."""
    hottest: float
    """Of the trained range, in °C."""
    is_flat: bool
    """Its OCV has a plateau, as with LFP, so what shape it has is the anode's."""
    spread: float
    """Factor on the error bar, for what no simulation shows."""
    scaling: np.ndarray
    """Rows: each feature's least, greatest, mean, and 1 / standard deviation."""
    first: np.ndarray
    """Each layer is (inputs + 1, outputs), with the biases in the last row."""
    second: np.ndarray
    last: np.ndarray
    foresees: bool = True
    """Training has no use for energy and power."""


class Cell(Fields):
    """One cell. Read its first five fields; the others are the gauge's own."""

    soc: float
    std: float
    capacity_ah: float
    resistance: float
    """As a multiple of the fitted cell's."""
    status: int
    x: Annotated[np.ndarray, UNKNOWNS]
    """The filter at the last tick: SOC, the current's offset and scale, and three errors."""
    p: Annotated[np.ndarray, UNKNOWNS * (UNKNOWNS + 1) // 2]
    """The lower triangle of their covariance."""
    lags: Annotated[np.ndarray, LAGS]
    """The circuit's states beside the SOC."""
    voltage: float
    """The latest possible reading."""
    temperature: float
    """The latest possible reading."""
    mean_temperature: float
    beat_voltage: float
    """Summed over this beat."""
    rest_voltage: float
    """Summed over this tick, as are the next three: the voltage with the drop added back."""
    fast: float
    slow: float
    behind: float
    """The SOC at the particles' surface, less x[0]."""
    deaf: float
    """Seconds of this tick in which the voltage was not to be believed."""
    misses: Annotated[np.ndarray, 3]
    """Running means, over three spans, of the voltage less the circuit's."""
    drops: Annotated[np.ndarray, 3]
    """The same of the circuit's drop."""
    variances: Annotated[np.ndarray, 2]
    """Of the differences between those means of the drop."""
    covariances: Annotated[np.ndarray, 2]
    """Of those with the same of the miss."""
    jumps: float
    """Of the voltage while the current has been frozen, with the sign of the last."""
    unmoved: float
    """Changes, of the load or of the OCV, that the voltage has missed while frozen."""
    surprise: float
    """Above one, the voltage has lately contradicted the count."""
    discharge_ohms: float
    """Over ten seconds at the limit."""
    charge_ohms: float
    end_soc: float
    """Where the recent load would reach the lower voltage limit."""
    mean_voltage: float
    """From here to there."""


class Tick(Fields):
    """All that the network and the filter take in, for the cell in hand. Currents are in C."""

    features: Annotated[np.ndarray, FEATURES]
    is_first: float
    hours: float
    charge: float
    """As a share of the reference capacity."""
    moved: float
    """The same, either way."""
    slept: float
    """In hours; below zero, not known."""
    lived: float
    """Hours since the start."""
    ageing: float
    """The share of the doubt in health that is let in."""
    depth: float
    """From 0 to 1: how far the voltage may teach the capacity."""
    fade: float
    """How much of its capacity the cell may have lost, beyond any sensor's gain."""
    stray_load: float
    """A load whose drop the circuit cannot place: one just past, the next, or one beyond it."""
    current: float
    ripple: float
    is_idle: float
    """The current has read zero for some time."""
    is_blind: float
    """The current is not known."""
    heeded: float
    """The weight of the network's outputs."""
    is_deaf: float
    """The voltage is not known."""
    is_full: float
    """A charge has tapered at the upper limit."""
    still_current: float
    still_weight: float
    temperature: float
    rest_voltage: float
    first_soc: float
    """Where the filter starts, if this is its first tick."""
    voltage_soc: float
    """The SOC that this voltage alone would show."""
    voltage_slope: float
    """Of the OCV there."""
    warp: float
    """One deviation of how far lost lithium has moved the OCV here, along the SOC."""
    fast: float
    slow: float
    lag: float
    behind: float
    """The mean SOC at the particles' surface, less the SOC now."""
    excess: float
    """Of the resistance over the circuit's, as a share."""
    volts_per_c: float
    hysteresis: float
    ceiling: float
    """The OCV of a full cell. A voltage above it, as after a charge, says no more than that."""
    was_driven: float
    """How likely it is that the cell came to the start from full, under a load like the present."""
    past_drop: float
    """What would be left of that drive in the RC pairs, in V."""
    past_branch: float
    """The same in the hysteresis."""
    branch: float
    """Where the hysteresis is likely to have been: 1 after a discharge, and -1 after a charge."""
    past_lag: float
    """The same in the surface's lag, had that settled."""
    past_pace: float
    """The lag settles by this many time constants for each unit of SOC."""
    counted: float
    """Since the start."""
    surface: float
    """Where the filter expects the surface to be, the OCV there, and the slope of its chord."""
    ocv: float
    slope: float


class State(Fields):
    """Read the first eight fields, which for a pack are the pack's. The others are private."""

    soc: float
    """the latest estimate"""
    std: float
    """its standard deviation"""
    capacity_ah: float
    """the estimated capacity"""
    energy_wh: float
    """left at the recent load"""
    discharge_power_w: float
    """that it can give for ten seconds"""
    charge_power_w: float
    """that it can take for ten seconds"""
    resistance: float
    """as a multiple of the fitted cell's"""
    status: int
    """a sum of flags; zero if all is well"""
    current: float
    """The latest possible reading."""
    current_status: int
    unread: float
    """Seconds without a possible current."""
    frozen: float
    """Seconds for which it has not changed at all."""
    last_change: float
    jitter: float
    """The share of its small changes that undo the one before, as noise does."""
    started: float
    asleep: float
    """Seconds that the next sample must allow for; below zero, not known."""
    lived: float
    """Hours since the start, asleep or not."""
    deepest: float
    """The most that the SOC has been below 1, after the first hour."""
    highest: float
    heading: float
    """The mean direction of the charge that has lately moved: 1 is all discharge."""
    let_in: float
    """The share of the doubt in health that the filter has been given."""
    awake: float
    """Seconds since the start or the last sleep."""
    since: float
    """Seconds since the polarisation was last unknown."""
    beat: float
    """Seconds in this beat."""
    beat_weight: float
    beat_current: float
    beating: float
    ticking: float
    waited: float
    """Seconds in this tick."""
    weight: float
    charge: float
    """Since the last tick, as a share of the reference capacity."""
    moved: float
    currents: float
    """Summed over this tick, in C."""
    squares: float
    means: Annotated[np.ndarray, 3]
    """Of the current in C, over three spans."""
    swing: float
    """Its variance about the first."""
    counted: float
    """Since the polarisation was last unknown."""
    lead_in: float
    """Seconds from then to the first load."""
    faded: Annotated[np.ndarray, LAGS]
    """The share of each lag's value from then that has gone, in the first cell."""
    calm: float
    """Seconds for which the current has been steady."""
    calm_mean: float
    still: float
    """Recent seconds of standstill."""
    still_mean: float
    load_mean: float
    """Of the recent discharge, in C."""
    load_square: float
    load_peak: float
    load_seconds: float
    tick: Tick
    cell: Cell
    """Unused in a pack."""
