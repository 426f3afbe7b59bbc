"""A fitted cell's voltage limits, and its OCV where the tests stop short of them."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.core.errors import InputError, check_number
from battery_sim.core.runs import intervals
from battery_sim.cyclers.labelling import charges, held_charges
from battery_sim.fitting.pulses import LONGEST_PULSE_S

LIMIT_STEP = 0.05
BRIEF_S, PULSE_S = 2.0, 30.0
"""How long a cycler may overshoot its cut-off, and how long pulses may pass a limit."""
PAST_FULL = 1.005
"""The SOC at which the OCV meets the upper limit, at the latest."""
PAST_EMPTY_SLOPE = 0.1
"""As a share of the voltage, for a whole unit of SOC."""
KNEE = 0.1
"""The span of SOC, at either end, over which an untested OCV bends."""


def check_limits(given: ArrayLike | None) -> tuple[float, float] | None:
    if given is None:
        return None
    limits = [check_number(value, "voltage_limits") for value in np.ravel(given)]
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise InputError(f"voltage_limits are {given}. Give the lower, then the upper, in V.")
    return limits[0], limits[1]


def limited(
    runs: list[xr.Dataset],
    soc: np.ndarray,
    ocv: np.ndarray,
    covered: tuple[float, float],
    given: tuple[float, float] | None,
) -> tuple[tuple[float, float], np.ndarray, list[str]]:
    """The voltage limits, the OCV as it meets them, and sentences on both."""
    low, high = limits = given or _tested_limits(runs, _ocv_at(1, soc, ocv).max())
    remarks = [f"Voltage limits: {low:g} to {high:g} V, {'given' if given else 'from the tests'}."]
    ocv = _with_knees(soc, ocv, covered, limits)
    if not given and covered[1] < 1 + KNEE / 2:
        ocv = _full_at_limit(soc, ocv, high)
    ocv = _levelled(soc, ocv, low)
    empty = min(float(np.interp(low, column, soc)) for column in ocv.T)
    if empty > 0.001:
        remarks.append(
            f"SOC 0 lies below the lower limit: the rested cell is at {low:g} V by SOC "
            f"{empty:.3f}, since it holds less than the capacity that SOC refers to."
        )
    return limits, ocv.round(6), remarks


def _ocv_at(at: float, soc: np.ndarray, ocv: np.ndarray) -> np.ndarray:
    """The OCV at one SOC, for each temperature."""
    return np.array([np.interp(at, soc, column) for column in ocv.T])


def _with_knees(
    soc: np.ndarray, ocv: np.ndarray, covered: tuple[float, float], limits: tuple[float, float]
) -> np.ndarray:
    """Where the tests stop short of empty or full, the OCV bends to meet the voltage limit."""

    def line(start: float, end: float, limit: float) -> np.ndarray:
        at_start = _ocv_at(start, soc, ocv)
        return at_start + np.outer((soc - start) / (end - start), limit - at_start)

    start = min(covered[0] - KNEE / 4, KNEE)
    # Tests that ended under load leave a rested cell above its limit, but with little more to give.
    end = -KNEE / 4 if covered[0] > KNEE / 2 else start - KNEE / 2
    bent = np.minimum(ocv, line(start, end, limits[0]).clip(min=0))
    ocv = np.where((soc < start)[:, None], bent, ocv)
    if covered[1] < 1 - KNEE / 2:
        start = max(covered[1] + KNEE / 4, 1 - KNEE)
        bent = np.maximum(ocv, line(start, 1 + KNEE / 4, limits[1]))
        ocv = np.where((soc > start)[:, None], bent, ocv)
    return ocv


def _levelled(soc: np.ndarray, ocv: np.ndarray, limit: float) -> np.ndarray:
    """Below the limit the OCV all but stops falling, so a replay past empty stays a voltage."""
    level = ocv[1] * (1 - PAST_EMPTY_SLOPE * (soc[1] - soc[0]))
    return np.vstack([np.where(ocv[1] < limit, np.maximum(ocv[0], level), ocv[0]), ocv[1:]])


def _full_at_limit(soc: np.ndarray, ocv: np.ndarray, limit: float) -> np.ndarray:
    """A full cell settles below the voltage that it was charged to, but takes no more charge."""
    return np.where(
        (soc >= PAST_FULL)[:, None], np.maximum(ocv, limit + (soc - PAST_FULL)[:, None]), ocv
    )


def _tested_limits(runs: list[xr.Dataset], full_ocv: float) -> tuple[float, float]:
    """The limits that the cycler most likely had, from runs with `voltage_fitted` and `soc`."""
    readings = [_plausible(run) for run in runs]
    voltage, seconds = np.concatenate(readings), np.concatenate([intervals(run) for run in runs])
    low = _cut_off(np.array([each.min() for each in readings]), voltage, seconds)
    measured = [run.dropna("time") for run in runs]
    for ends in (held_charges, _long_charges):
        high = max((v for run in measured for v in run["voltage"].values[ends(run)]), default=0.0)
        if high > full_ocv - LIMIT_STEP / 2:
            nearest = LIMIT_STEP * round(high / LIMIT_STEP)
            high = nearest if abs(nearest - high) < 0.3 * LIMIT_STEP else high
            break
    else:
        # A cell at SOC 1 has to be within its limits, even if no test was that full.
        lasting = _passed_for(voltage, seconds, PULSE_S)
        high = LIMIT_STEP * np.ceil(max(lasting / LIMIT_STEP - 0.4, full_ocv / LIMIT_STEP - 0.1))
    return round(low, 2), round(float(max(high, low + LIMIT_STEP)), 2)


def _long_charges(run: xr.Dataset) -> np.ndarray:
    """The last row of each charge that is no pulse."""
    current, time = run["current"].values, run["time"].values
    starts, ends = charges(current)
    return ends[time[ends] - time[starts] > LONGEST_PULSE_S]


def _plausible(run: xr.Dataset) -> np.ndarray:
    """The voltage without its spikes, which the fit tells; but the fit may miss the last knee."""
    voltage, fitted, soc = (run[name].values for name in ("voltage", "voltage_fitted", "soc"))
    knee = (run["current"].values > 0) & (soc < soc.min() + 0.02)
    plausible = (np.abs(voltage - fitted) < 0.03 * voltage) | (knee & (voltage < fitted))
    return np.where(plausible, voltage, np.median(fitted))


def _passed_for(values: np.ndarray, seconds: np.ndarray, least: float) -> float:
    """The highest level that the values reach for `least` seconds in all, and more than once."""
    order = np.argsort(-values)
    rank = max(int(np.searchsorted(np.cumsum(seconds[order]), least)), 1)
    return float(values[order[min(rank, order.size - 1)]])


def _cut_off(lowest: np.ndarray, voltage: np.ndarray, seconds: np.ndarray) -> float:
    """A round voltage: one that some test's `lowest` reading is on, else one that was overshot."""
    brief, lasting = (0.001 - _passed_for(-voltage, seconds, s) for s in (BRIEF_S, PULSE_S))
    nearest = LIMIT_STEP * np.round(lowest / LIMIT_STEP)
    stopped = nearest[(np.abs(lowest - nearest + 0.001) < 0.002) & (nearest < lasting)]
    if stopped.size:
        return float(stopped.min())
    for step in (10 * LIMIT_STEP, 2 * LIMIT_STEP, LIMIT_STEP):
        if (overshot := step * np.ceil(lowest.min() / step)) < brief:
            return float(overshot)
    return float(LIMIT_STEP * np.floor(lowest.min() / LIMIT_STEP + 0.7))
