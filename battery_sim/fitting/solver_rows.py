"""Turns a run into what the solver reads: few rows, no spikes, no holes, and a weight for each."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import median_filter

from battery_sim.core.compiling import kernel
from battery_sim.core.runs import (
    LEAST_LOAD,
    discharged_ah,
    interval_current,
    label,
    make_run,
    seconds,
)
from battery_sim.cyclers.labelling import Start, stated_start

ROW_GROWTH = 0.3
"""After a step in current, a kept row may span this share of the time since the step."""
LONGEST_ROW_S = 300.0
LARGEST_ROW_CHARGE = 0.003
"""As a share of the charge that the run spans."""
RESPONSE_S = 1.0
"""A step's resistance is read this long after it."""


@dataclass(frozen=True, eq=False)
class Record:
    name: str
    started: float
    """Seconds on the wall clock; NaN if the run has no time stamps."""
    time: np.ndarray
    current: np.ndarray
    voltage: np.ndarray
    temperature: np.ndarray
    charge: np.ndarray
    """Ah discharged since the first row."""
    age: np.ndarray
    """Seconds since the last step in current."""
    measured: np.ndarray
    """False where the voltage is a spike or a stand-in."""
    rest_current: float
    """A current no larger than this is a rest."""
    resistance: float
    """Typical Ω one second into a step; NaN if the current never steps."""
    steps: int
    spikes: int
    rows_astray: int
    unlogged_ah: float
    stated: Start | None
    soc_reference_ah: float | None

    @property
    def dt(self) -> np.ndarray:
        return np.diff(self.time, prepend=self.time[0])

    @property
    def loaded(self) -> np.ndarray:
        return np.abs(self.current) > self.rest_current

    def as_run(self) -> xr.Dataset:
        """The rows whose voltage was measured."""
        signals = {"current": self.current, "voltage": self.voltage, "discharged_ah": self.charge}
        return make_run(self.time, signals).isel(time=self.measured)

    @property
    def ambient(self) -> float:
        """Near enough: the cell's median temperature, which rests and pulses dominate."""
        return float(np.median(self.temperature))


def make_record(run: xr.Dataset) -> Record:
    """`run` has current, voltage and temperature."""
    time, current = seconds(run), interval_current(run)
    voltage, temperature = (np.asarray(run[name], float) for name in ("voltage", "temperature"))
    rest_current = _rest_current(time, np.asarray(run["current"], float))
    spikes = _spikes(current, voltage, rest_current)
    holes = _holes(run, current, rest_current)
    resistance, steps = _step_resistance(time, current, voltage, ~spikes & ~holes)
    charge = np.cumsum(current * np.diff(time, prepend=time[0])) / 3600
    keep, age = _thin(time, current, charge, 2 * rest_current, LARGEST_ROW_CHARGE * np.ptp(charge))
    keep |= holes | np.roll(holes, -1)
    rows = np.flatnonzero(keep)
    dt = np.diff(time[rows], prepend=time[0])
    mean = np.divide(3600 * np.diff(charge[rows], prepend=0), dt, current[rows], where=dt > 1e-6)
    # The reading was taken at the last row's current, and now stands for the mean of several.
    moved = voltage[rows] + np.nan_to_num(resistance) * (current[rows] - mean)
    columns = {
        "time": time[rows],
        "current": mean,
        "voltage": moved,
        "temperature": temperature[rows],
        "charge": discharged_ah(run)[rows],
        "age": age[rows],
        "measured": ~spikes[rows],
    }
    stamp = run.attrs.get("start_time")
    return Record(
        name=label(run),
        started=pd.Timestamp(stamp).timestamp() if stamp else math.nan,
        **_load_then_rest(columns, np.flatnonzero(holes[rows])),
        rest_current=rest_current,
        resistance=resistance,
        steps=steps,
        spikes=int(spikes.sum()),
        rows_astray=run.attrs.get("rows_astray", 0),
        unlogged_ah=float(np.diff(charge, prepend=0)[holes].sum()),
        stated=stated_start(run),
        soc_reference_ah=run.attrs.get("soc_reference_ah"),
    )


def noise_level(signal: np.ndarray) -> float:
    """Standard deviation of white noise, from second differences, untouched by steps and ramps."""
    if signal.size < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(signal, 2)))) / (0.6745 * math.sqrt(6))


def _rest_current(time: np.ndarray, current: np.ndarray) -> float:
    size = np.abs(current)
    # The median of three drops a lone wild reading, which would otherwise set the scale.
    peak = float(median_filter(size, 3).max()) or float(size.max())
    # A test that mostly rests shows its sensor's offset as its usual current.
    usual = float(np.median(size[np.searchsorted(time, np.linspace(time[0], time[-1], 1001))]))
    offset = 1.5 * usual if usual < 0.005 * peak else 0.0
    return min(max(LEAST_LOAD * peak, offset) + 5 * noise_level(current), 0.02 * peak)


def _spikes(current: np.ndarray, voltage: np.ndarray, rest_current: float) -> np.ndarray:
    """Readings that leave their neighbours while the current does not, and dropouts to 0 V."""
    typical = float(np.median(voltage))
    tolerance, spikes = (
        8 * noise_level(voltage) + 0.003 * abs(typical),
        np.zeros(voltage.size, bool),
    )
    for reach in (1, 2):
        jump = np.abs(voltage - median_filter(voltage, 2 * reach + 1, mode="nearest"))
        suspects = np.flatnonzero(jump > tolerance)
        around = (suspects[:, None] + np.arange(-reach, reach + 1)).clip(0, voltage.size - 1)
        found = suspects[np.ptp(current[around], axis=1) <= 2 * rest_current]
        spikes[found] = True
    return spikes | _early(current, voltage, tolerance) | ((voltage <= 0) & (typical > 0))


def _early(current: np.ndarray, voltage: np.ndarray, tolerance: float) -> np.ndarray:
    """Rows whose voltage has already answered a step that the current shows only in the next."""
    early, step = np.zeros(current.size, bool), np.diff(current)
    rows = 1 + np.flatnonzero(
        np.abs(step[1:]) > 0.1 * np.abs(current).max() + 100 * np.abs(step[:-1])
    )
    answered = (voltage[rows - 1] - voltage[rows]) * np.sign(step[rows])
    early[rows] = answered > 10 * np.abs(voltage[rows + 1] - voltage[rows]) + tolerance
    return early


def _holes(run: xr.Dataset, current: np.ndarray, rest_current: float) -> np.ndarray:
    """Rows at rest that close a logging gap in which the Ah counter moved."""
    if "gap" not in run:
        return np.zeros(current.size, bool)
    resting = np.abs(run["current"].values) <= rest_current
    return (run["gap"].values > 0) & resting & (current != run["current"].values)


def _load_then_rest(columns: dict[str, np.ndarray], holes: np.ndarray) -> dict[str, np.ndarray]:
    """Put each hole's charge into its first third: a test steps the SOC, and then rests."""
    time, holes = columns["time"], holes[holes > 0]
    third = (time[holes] - time[holes - 1]) / 3
    added = {name: values[holes] for name, values in columns.items()}
    added |= {"time": time[holes - 1] + third, "current": 3 * added["current"], "age": third}
    added["measured"] = np.zeros(holes.size, bool)
    columns["current"][holes], columns["age"][holes] = 0.0, 2 * third
    return {name: np.insert(values, holes, added[name]) for name, values in columns.items()}


def _step_resistance(
    time: np.ndarray, current: np.ndarray, voltage: np.ndarray, good: np.ndarray
) -> tuple[float, int]:
    change = np.abs(np.diff(current)) * (good[1:] & good[:-1])
    before = np.flatnonzero(change > 0.1 * np.abs(current).max())
    after = np.searchsorted(time, time[before] + RESPONSE_S, side="right") - 1
    after = np.maximum(after, before + 1)
    # One row, an instant after the step, may not show the answer yet.
    after = np.minimum(after + (time[after] - time[before] < 0.1 * RESPONSE_S), time.size - 1)
    rise = current[after] - current[before]
    drop = voltage[before] - voltage[after]
    # In a sparse log, a charge that tapers at a constant voltage looks like steps with no answer.
    tapers = (np.maximum(current[before], current[after]) < 0) & (rise > 0) & (np.abs(drop) < 1e-3)
    held = (np.abs(rise) > 0.5 * change[before]) & ~tapers
    if not held.any():
        return math.nan, 0
    return float(np.median(drop[held] / rise[held])), before.size


@kernel
def _thin(
    time: np.ndarray, current: np.ndarray, charge: np.ndarray, noise: float, most_charge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows to keep, ever fewer after each step in current; and the time since that step."""
    keep, age = np.ones(time.size, np.bool_), np.zeros(time.size)
    kept, stepped, level = 0, time[0], current[0]
    for k in range(1, time.size):
        if abs(current[k] - level) > noise + 0.03 * abs(level):
            stepped, level = time[k - 1], current[k]
            keep[k - 1], kept = True, k - 1
        age[k] = time[k] - stepped
        due = time[k] - time[kept] > min(ROW_GROWTH * age[k], LONGEST_ROW_S)
        keep[k] = due or abs(charge[k] - charge[kept]) > most_charge or k == time.size - 1
        kept = k if keep[k] else kept
    return keep, age


@kernel
def lagged(signal: np.ndarray, dt: np.ndarray, time_constant: float) -> np.ndarray:
    """A first-order lag of a signal that is held over each row, from zero."""
    out, value = np.empty(signal.size), 0.0
    for k in range(signal.size):
        value = signal[k] + (value - signal[k]) * math.exp(-dt[k] / time_constant)
        out[k] = value
    return out
