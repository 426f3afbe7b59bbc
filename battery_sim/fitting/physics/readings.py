"""What the physics fit compares with: the tests, and the circuit's voltage under long loads."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.units import KELVIN
from battery_sim.fitting.ageing import NOTABLE
from battery_sim.fitting.physics.reduced import JoinedTests
from battery_sim.fitting.pulses import SLOW
from battery_sim.models.ecm.cell import Circuit

FLOOR, SHARE_OF_DROP, SOC_DOUBT = 0.004, 0.08, 0.01
"""A reading's doubt: in V, as a share of its overpotential, and in SOC along the OCV."""
FULL_LOAD_C, REST_S, STEADY_S = 1.0, 1.0, 60.0
"""Loads count in full, and rests by the logarithm of their length, as in the circuit's fit."""
SLOW_WEIGHT = 0.1
ROOM_SPAN = 15.0
"""Tests this many K from 25 °C count half, since one activation energy cannot span all."""
LONG_AMBIENTS = (0.0, 10.0, 25.0, 40.0)
LONG_PEAKS = (1, 1 / 3)
"""Of the long loads, as shares of the tests' largest current."""
LONG_SHARES = np.repeat([1, 1 / 4, -1 / 6, 0], 2)
LONG_SPANS = np.repeat([0.5, 2, 1, 2], 2)
"""One lap: a peak, a cruise, a charge and a rest, each in two samples. A drive is much like it."""
PEAK_SOC = 1 / 120
"""What one peak takes out. It sets the length of a lap."""
LONG_LAPS = 110
EMPTY_DOUBT, EMPTY_WEIGHT = 0.05, 0.005


class Readings(NamedTuple):
    rows: JoinedTests
    voltage: np.ndarray
    doubt: np.ndarray
    weight: np.ndarray

    def errors(self, voltage: np.ndarray) -> np.ndarray:
        """In doubts. Far misses, as at the knee, count by their size and not its square."""
        z = (voltage - self.voltage) / self.doubt
        return np.sqrt(self.weight) * z / np.sqrt(np.sqrt(1 + z * z / 4))


def joined(parts: Sequence[Readings]) -> Readings:
    rows, *others = zip(*parts, strict=True)
    return Readings(
        JoinedTests(*map(np.concatenate, zip(*rows, strict=True))), *map(np.concatenate, others)
    )


def _pooled(parts: Sequence[Readings]) -> Readings:
    """Their weights sum to one."""
    whole = joined(parts)
    return whole._replace(weight=whole.weight / whole.weight.sum())


def of_tests(runs: Sequence[xr.Dataset], circuit: Circuit) -> Readings:
    return _pooled([_test(run, circuit) for run in runs])


def _test(run: xr.Dataset, circuit: Circuit) -> Readings:
    """The current follows the circuit's SOC, which allows for a test at another age of the cell."""
    time, soc, measured = run["time"].values, run["soc"].values, run["voltage"].values
    dt, current = np.diff(time, prepend=time[0]), run["current"].values.copy()
    counted = soc[0] - np.cumsum(dt * current) / (3600 * circuit.capacity_ah)
    # So small a difference is more likely the circuit's own misfit than the cell's age.
    soc = counted if np.abs(soc - counted).max() < NOTABLE else soc
    moved = -3600 * circuit.capacity_ah * np.diff(soc, prepend=soc[0])
    np.divide(moved, dt, current, where=dt > 1e-3)
    load = np.abs(current) / (FULL_LOAD_C * circuit.capacity_ah)
    since_load = time - np.maximum.accumulate(np.where(load > 0.02, time, time[0]))
    share = np.maximum((load <= 0.02) / (1 + since_load / REST_S), load.clip(max=1) ** 2)
    # A steady load says the same in every second, so its seconds count less as it goes on.
    steps = np.abs(np.diff(current, prepend=0)) > 0.1 * circuit.capacity_ah
    since_step = time - np.maximum.accumulate(np.where(steps, time, time[0]))
    seconds = dt.clip(max=300) * share / np.sqrt(1 + since_step.clip(max=600) / STEADY_S)
    seconds *= SLOW_WEIGHT if run.attrs["kind"] == SLOW else 1
    rows = JoinedTests(
        np.append(math.nan, dt[1:]), current, run["temperature"].values + KELVIN, soc
    )
    return _weighed(rows, measured, seconds, float(run.attrs["ambient"]), circuit)


def of_long_loads(circuit: Circuit, tests: JoinedTests) -> Readings:
    """The circuit from the tests' fullest state to their emptiest, or until it is exhausted.

    A real electrode has particles of many sizes, and its polarisation levels off under a long load.
    One sphere that matches a pulse's slow relaxation runs dry instead, and no pulse shows that.
    """
    peaks = tests.current.max() * np.array(LONG_PEAKS)
    if peaks[0] <= 0:
        peaks = -tests.current.min() * np.array(LONG_PEAKS)
    cases = [(peak, ambient) for peak in peaks for ambient in LONG_AMBIENTS]
    jobs = []
    for peak, ambient in cases:
        periods = LONG_SPANS * 3600 * PEAK_SOC * circuit.capacity_ah / peak
        laps = Step(Mode.CURRENT, peak * LONG_SHARES, periods, LONG_LAPS * periods.size)
        steps = (
            Step(Mode.CURRENT, np.zeros(1), np.zeros(1), 1),
            replace(laps, min_soc=tests.soc.min()),
        )
        jobs.append(Job(steps, min(tests.soc.max(), 0.99), ambient, True, "derate"))
    parts = []
    for (peak, ambient), trace in zip(cases, circuit.run(jobs), strict=True):
        exhausted = trace.current < np.minimum(trace.current_asked, peak / 6) - 1e-9
        kept = slice(np.append(exhausted & (trace.current_asked > 0), True).argmax())
        period = np.diff(trace.time[kept], prepend=math.nan)
        rows = JoinedTests(
            period, trace.current[kept], trace.temperature[kept] + KELVIN, trace.soc[kept]
        )
        seconds = np.nan_to_num(period) * peak + 1e-9
        parts.append(_weighed(rows, trace.voltage[kept], seconds, ambient, circuit))
    return joined([_pooled(parts), _at_empty(circuit)])


def _at_empty(circuit: Circuit) -> Readings:
    """The circuit at rest at its lower limit, which the tests seldom see: it sets the capacity."""
    curve = circuit.ocv_at(25.0)
    voltage = max(circuit.voltage_limits[0], curve[0])
    row = math.nan, 0.0, 25 + KELVIN, np.interp(voltage, curve, circuit.ocv_soc)
    return Readings(JoinedTests(*np.c_[list(row)]), *np.c_[[voltage, EMPTY_DOUBT, EMPTY_WEIGHT]])


def _weighed(
    rows: JoinedTests, measured: np.ndarray, seconds: np.ndarray, ambient: float, circuit: Circuit
) -> Readings:
    curve, known = circuit.ocv_at(ambient), np.isfinite(measured)
    rested = np.interp(rows.soc, circuit.ocv_soc, curve)
    slope = np.interp(rows.soc, circuit.ocv_soc, np.gradient(curve, circuit.ocv_soc))
    voltage = np.where(known, measured, rested)
    doubt = FLOOR + SHARE_OF_DROP * np.abs(voltage - rested) + SOC_DOUBT * slope
    return Readings(rows, voltage, doubt, known * seconds / (1 + ((ambient - 25) / ROOM_SPAN) ** 2))
