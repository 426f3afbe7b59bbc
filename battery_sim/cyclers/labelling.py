"""Where a measured run starts in SOC, and its true SOC from there on.

`find_start` decides for `read`, `convert`, `fit`, `validate` and `build` alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from battery_sim.core.runs import (
    LEAST_LOAD,
    convert_soc,
    describe,
    discharged_ah,
    intervals,
    seconds,
)

GIVEN = "given"
OWN = "the run's own"
COUNTED = "counted from a full charge"
OPENS_FULL = "full at the start, by its voltage"
PEAKS_FULL = "full at its highest charge, by its voltage"
SPANS = "full at its highest charge, since it spans the whole capacity"
FULLEST = "full at its highest charge, as no test is fuller"
FROM_VOLTAGE = "read from the voltage"

NO_SOC = "no SOC: the cell is nowhere evidently full; --soc gives its start"
DEEP = 0.2
"""A discharge of this share of a run's span of charge is more than a pulse."""
DRIFT = 0.15
"""Over a whole slow cycle, a cycler's counter may be off by this share of the charge."""
_FULL_VOLTS = 4.13  # At rest, of the cells that are charged to 4.2 V.
_LFP_FULL_VOLTS = 3.38
_LFP_TOP_VOLTS = 4.0  # No LFP cell is charged this high, and the layered oxides are.
_SHORTEST_HOLD_S = 60.0
_SHORTEST_PLATEAU_S = 300.0


class Start(NamedTuple):
    """A run starts `below_ah` under the SOC `level`, which holds before any capacity is known."""

    source: str
    below_ah: float = 0.0
    level: float = 1.0

    def soc(self, capacity: float) -> float:
        return self.level - self.below_ah / capacity


class Curve(NamedTuple):
    """What a caller that knows the cell's OCV can tell from a run's voltage."""

    is_full: Callable[[float], bool]
    """Whether a charge that is held at this voltage fills the cell."""
    start: Callable[[], Start]


def find_start(
    run: xr.Dataset, capacity: float | None = None, curve: Curve | None = None
) -> Start | None:
    """What the run states; else the count from its first full charge; else what its voltage shows.

    Without a `curve`, the voltage can only show that the cell is full, and there may be no answer.
    """
    if stated := stated_start(run, capacity):
        return stated
    if curve is None and "cells_in_series" in run.attrs:  # What is evident holds for one cell.
        run = run.assign(voltage=run["voltage"] / run.attrs["cells_in_series"])
    charge, full = discharged_ah(run), full_charges(run, curve)
    by_voltage = curve.start if curve else lambda: _evidently_full(run, capacity)
    if not full.size:
        return by_voltage()
    counted, span = Start(COUNTED, max(float(-charge[full[0]]), 0.0)), np.ptp(charge)
    if charge[: full[0] + 1].max() > DEEP * span and counted.below_ah < DRIFT * span:
        # The count has a whole cycle's drift in it, so a start at full is the better evidence.
        read = by_voltage()
        return read if read and read.source in (OPENS_FULL, PEAKS_FULL, FULLEST) else counted
    return counted


def stated_start(run: xr.Dataset, capacity: float | None = None) -> Start | None:
    """From the user or the run's own SOC; not from a label that `add_soc` guessed at."""
    if math.isfinite(given := run.attrs.get("start_soc", math.nan)):
        source, soc = GIVEN, float(given)
    elif "soc" in run and np.isfinite(run["soc"].values[0]):
        source, soc = run.attrs.get("soc_source", OWN), float(run["soc"].values[0])
    else:
        return None
    if source not in (GIVEN, OWN, COUNTED):
        return None
    reference = run.attrs.get("soc_reference_ah")
    if reference and not (source == GIVEN and capacity):
        return Start(source, (1 - soc) * reference)
    return Start(source, level=soc)


def with_note(run: xr.Dataset, note: str) -> xr.Dataset:
    return run.assign_attrs(repairs=f"{run.attrs.get('repairs', '')}\n{note}".strip())


def charges(current: np.ndarray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and the last row of each stretch of charging."""
    charging = current < -LEAST_LOAD * np.abs(current).max()
    edges = np.flatnonzero(np.diff(charging, prepend=False, append=False))
    return edges[::2], edges[1::2] - 1


def held_charges(run: xr.Dataset) -> NDArray[np.intp]:
    """The last row of each charge that tapered off at a constant voltage near the highest."""
    time, current, voltage = seconds(run), run["current"].values, run["voltage"].values
    starts, ends = charges(current)
    likely = (voltage[ends] > 0.94 * voltage.max()) & (time[ends] - time[starts] > _SHORTEST_HOLD_S)
    found = []
    for start, end in zip(starts[likely], ends[likely], strict=True):
        held = np.abs(voltage[start : end + 1] - voltage[end]) < 0.0025 * max(voltage[end], 4.0)
        first = start + int(np.argmax(held))
        steady = held[first - start :].mean() > 0.9 and time[end] - time[first] > _SHORTEST_HOLD_S
        if steady and current[end] > 0.4 * current[start : end + 1].min():
            found.append(end)
    return np.array(found, dtype=np.intp)


def full_charges(run: xr.Dataset, curve: Curve | None = None) -> NDArray[np.intp]:
    """Those of the held charges that were held at the top of the cell's range."""
    ends, voltage = held_charges(run), run["voltage"].values
    if curve:
        return ends[[curve.is_full(float(held)) for held in voltage[ends]]]
    is_lfp = voltage.max() < _LFP_TOP_VOLTS
    return ends[voltage[ends] > (3.5 if is_lfp else 4.05)]


def _opening_voltage(run: xr.Dataset, charge: np.ndarray) -> float:
    """The first voltage, less the drop under load if early steps show the resistance."""
    early = slice(int(np.argmax(charge > 0.15 * np.ptp(charge))) + 2)
    current, voltage = run["current"].values[early], run["voltage"].values[early]
    rise = np.diff(current)
    steps = np.flatnonzero(np.abs(rise) > 0.2 * np.abs(current).max())[:20]
    ohms = np.median(-np.diff(voltage)[steps] / rise[steps]) if steps.size else 0.0
    return float(voltage[0] + max(ohms, 0.0) * current[0])


def _starts_full(run: xr.Dataset, charge: np.ndarray) -> bool:
    voltage = run["voltage"].values
    if charge.min() < -0.03 * np.ptp(charge):
        return False
    if _FULL_VOLTS <= _opening_voltage(run, charge) < 4.5:
        return True
    if not _LFP_FULL_VOLTS < voltage[0] <= voltage.max() < _LFP_TOP_VOLTS or charge.max() <= 0:
        return False
    current = run["current"].values
    if intervals(run)[current > 0.02 * current.max()].sum() < _SHORTEST_PLATEAU_S:
        return False  # Under a pulse, any cell drops at once and then stays flat.
    # LFP drops at once to a flat plateau, which a half-empty cell of another kind does not.
    depth = charge / charge.max()
    early, late = (voltage[(depth > low) & (depth < low + 0.25)] for low in (0.1, 0.45))
    if not early.size or not late.size:
        return False
    return bool(early.mean() < min(voltage[0] - 0.1, 3.35) and early.mean() - late.mean() < 0.1)


def _evidently_full(run: xr.Dataset, capacity: float | None) -> Start | None:
    charge = discharged_ah(run)
    # A recharge may count more than the discharge took, so it is no evidence against a full start.
    down = slice(int(charge.argmax()) + 1 if charge.max() > DEEP * np.ptp(charge) else None)
    if _starts_full(run.isel(time=down), charge[down]):
        return Start(OPENS_FULL)
    if capacity and 0.95 < np.ptp(charge) / capacity < 1.15:
        return Start(SPANS, float(-charge.min()))
    return None


def charge_since_full(run: xr.Dataset, start: Start) -> np.ndarray:
    """Ah taken out since the cell was last full. Each full charge clears the counter's drift."""
    charge, full = discharged_ah(run), full_charges(run)
    charges_so_far = np.searchsorted(full, np.arange(charge.size), side="right")
    return charge - np.append(-start.below_ah, charge[full])[charges_so_far]


def add_soc(run: xr.Dataset, capacity: float) -> xr.Dataset:
    """The run with `soc` on `capacity`, if it states its start or is evidently full somewhere."""
    start = find_start(run, capacity)
    if "soc" in run and "start_soc" not in run.attrs:
        soc = convert_soc(run["soc"].values, run.attrs.get("soc_reference_ah", capacity), capacity)
        source = run.attrs.get("soc_source", OWN)
        reason = "the file's own" if source == OWN else source
    elif start is None:
        return with_note(run, NO_SOC)
    elif (source := start.source) == GIVEN:
        soc = start.soc(capacity) - discharged_ah(run) / capacity
        reason = f"starts at {soc[0]:g}, as given"
    else:
        soc = 1 - charge_since_full(run, start) / capacity
        reason = (
            f"assumed {'full at the end of each CC-CV charge' if source == COUNTED else source}"
        )
    labelled = run.assign(soc=xr.Variable("time", soc, describe("soc")))
    labelled = labelled.assign_attrs(soc_reference_ah=capacity, soc_source=source)
    return with_note(labelled, f"SOC on {capacity:.4g} Ah: {reason}")


def nth_discharge(run: xr.Dataset, number: int) -> slice | None:
    """The rows from just before the load that follows the nth full charge to its deepest point."""
    full = full_charges(run)
    if number > len(full):
        return None
    first, last = full[number - 1], [*full, run.sizes["time"]][number]
    current = run["current"].values[first:last]
    loaded = np.flatnonzero(current > 0.005 * np.abs(current).max())
    if not loaded.size:
        return None
    deepest = int(np.argmax(discharged_ah(run)[first:last]))
    return slice(first + loaded[0] - 1, first + loaded[loaded <= max(deepest, loaded[0])][-1] + 1)
