"""A run as `gauge` takes it: each sample at its own time, with pauses as sleeps."""

import numpy as np
import xarray as xr

from battery_sim.core.errors import COLDEST, HOTTEST, InputError
from battery_sim.core.runs import MEASURED, check_run, intervals, label, one_cell
from battery_sim.estimation.base import measured
from battery_sim.estimation.gauge.running import Samples
from battery_sim.estimation.gauge.state import Model

SHORTEST_SLEEP_S, SLEEP_IN_STEPS, LONGEST_STEP_S = 600.0, 10, 3600.0
"""An interval is a sleep if it passes the first and that many earlier steps, or the last."""
SHORTEST_GAP_S = 60.0
"""One that is marked as a gap need only pass this."""
CARRIED = 0.002
"""In C. Where an Ah counter shows more than this across a pause, the cell was not asleep."""


def samples_of(run: xr.Dataset, model: Model) -> tuple[Samples, np.ndarray | slice]:
    """The samples, and which of them are the run's own. Readings may be missing or impossible."""
    current, voltages, temperature = _readings(run, model)
    steps = intervals(run)
    paused, holes = _pauses(run, steps, np.abs(current) > CARRIED * model.tables.capacity_ah)
    read = run.variables["current"].values
    ends, own = np.flatnonzero(holes), slice(None)
    unseen, asleep = current[ends], steps * paused
    current, dt = np.where(paused | holes, read, current), np.where(holes, 1.0, steps * ~paused)
    if ends.size:
        # The voltage after a gap goes with the current beside it, and not with the gap's mean.
        dt, asleep = np.insert(dt, ends, steps[ends] - 1), np.insert(asleep, ends, 0.0)
        current = np.insert(current, ends, (unseen * steps[ends] - read[ends]) / (steps[ends] - 1))
        voltages = np.insert(voltages, ends, np.nan, axis=0)
        temperature = np.insert(temperature, ends, temperature[ends])
        own = np.arange(steps.size) + np.cumsum(holes)
    temperatures = np.broadcast_to(temperature[:, None], voltages.shape)
    return Samples(dt, asleep, current, voltages, temperatures), own


def _readings(run: xr.Dataset, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The run is checked by its sound readings. The others go on to the gauge, which flags them."""
    faulty, filled = {}, run
    for name in (name for name in MEASURED if name in run.variables):
        values = run.variables[name].values
        if values.ndim != 1 or values.dtype.kind not in "fiu":
            continue
        bad = ~np.isfinite(values)
        usual = np.median(values[~bad]) if not bad.all() else 0.0
        if name == "temperature" and COLDEST <= usual <= HOTTEST:
            bad |= (values < COLDEST) | (values > HOTTEST)
        if bad.any():
            faulty[name], filled = bad, filled.assign({name: run[name].where(~bad, usual)})
    filled = check_run(filled)
    if "cell_voltage" not in run.variables:
        filled = one_cell(filled, model.most_voltage, "gauge")
    signals = dict(zip(MEASURED, measured(filled), strict=True))
    for name, bad in faulty.items():
        signals[name][bad] = run.variables[name].values[bad]
    if "cell_voltage" not in run.variables:
        return signals["current"], signals["voltage"][:, None], signals["temperature"]
    cells = run.variables["cell_voltage"]
    if cells.ndim != 2 or "time" not in cells.dims or cells.dtype.kind != "f":
        raise InputError(f"{label(run)}: cell_voltage should be volts on (time, series).")
    return signals["current"], cells.transpose("time", ...).values, signals["temperature"]


def _pauses(
    run: xr.Dataset, steps: np.ndarray, is_loaded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The intervals that are sleeps, and the gaps in which charge flowed."""
    before = np.minimum(
        np.append(np.inf, steps[:-1]), np.append([np.inf] * 2, steps[:-2])[: steps.size]
    )
    before[:3] = np.where(before[:3] > 0, before[:3], np.inf)
    paused = steps > np.clip(SLEEP_IN_STEPS * before, SHORTEST_SLEEP_S, LONGEST_STEP_S)
    if "gap" not in run:
        return paused, np.zeros_like(paused)
    marked = (run.variables["gap"].values > 0) & (steps > SHORTEST_GAP_S)
    # A log that only slows down has no gap there, and its counter goes on.
    counted = is_loaded & ("discharged_ah" in run) & (marked | (steps <= LONGEST_STEP_S))
    return (paused | marked) & ~counted, marked & counted
