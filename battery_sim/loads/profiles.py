"""Demand as a table over time, and the cell and settings that scale it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import MAX_SAMPLES, Mode, Step
from battery_sim.core.resampling import period_means
from battery_sim.loads.vehicle import Trip, Vehicle

MIX_SECONDS = 4 * 3600
PIECE_SECONDS = (60, 480)


class Sizing(NamedTuple):
    """All that a load's numbers depend on; the key of every cache of steps."""

    capacity: float
    nominal_voltage: float
    voltage_limits: tuple[float, float]
    period: float
    on_grid: bool
    scale: tuple[float, float]
    vehicle: Vehicle

    @classmethod
    def of(
        cls, cell: Cell, period: float, on_grid: bool, scale: tuple[float, float], vehicle: Vehicle
    ) -> "Sizing":
        own = cell.soc_reference_ah, cell.nominal_voltage, cell.voltage_limits
        return cls(*own, period, on_grid, scale, vehicle)

    def in_si(self, values: np.ndarray, unit: str) -> tuple[Mode, np.ndarray]:
        """A demand in A, C, W, P, V or S, as the model takes it."""
        if unit == "V":
            return Mode.VOLTAGE, values
        if unit == "S":
            return Mode.CONDUCTANCE, self.scaled(values)
        size = {"C": self.capacity, "P": self.capacity * self.nominal_voltage}.get(unit, 1.0)
        return Mode.CURRENT if unit in ("A", "C") else Mode.POWER, self.scaled(values * size)

    def scaled(self, demand: np.ndarray) -> np.ndarray:
        discharge, charge = self.scale
        if discharge == charge:
            return demand if discharge == 1 else demand * discharge
        return np.maximum(demand, 0) * discharge + np.minimum(demand, 0) * charge

    def share_used(self, step: Step) -> float:
        """The net share of a full cell that one pass through the step's values takes."""
        charge = float((step.values * step.periods).sum())
        return charge * step.amperes_per_unit(self.nominal_voltage) / (3600 * self.capacity)


@dataclass(frozen=True, eq=False)
class Profile:
    """Each value is the mean over the interval that ends at its time; a speed is instantaneous."""

    name: str
    time: np.ndarray
    values: np.ndarray
    unit: str
    """A, C, W, P, V or m/s."""
    grade: np.ndarray | float = 0.0
    soc: np.ndarray | None = None
    capacity_ah: float = math.nan
    """With `soc`, of the battery that the table was logged on, where the log says."""

    @cached_property
    def periods(self) -> np.ndarray:
        return np.diff(self.time)

    @cached_property
    def even_period(self) -> float | None:
        return float(self.periods[0]) if (self.periods == self.periods[0]).all() else None

    @cached_property
    def trip(self) -> Trip:
        return Trip.along(self.time, self.values, self.grade)

    def part(self, rows: slice) -> "Profile":
        """The demand of these rows, with time from zero."""
        time, grade = self.time[rows], np.broadcast_to(self.grade, self.time.shape)[rows]
        return Profile(self.name, time - time[0], self.values[rows], self.unit, grade)


def lap(profile: Profile, sizing: Sizing) -> Step:
    """One pass through a profile, from its first time to its last."""
    vehicle, driven = sizing.vehicle, profile.unit == "m/s"
    if driven:
        mode, values = sizing.in_si(
            vehicle.pack_power(profile.trip) / (1e3 * vehicle.pack_kwh), "P"
        )
    else:
        mode, values = sizing.in_si(profile.values[1:], profile.unit)
    periods = profile.periods
    if driven or sizing.on_grid:
        values, periods = _on_grid(profile, values, sizing.period), np.array([sizing.period])
    coldest = vehicle.no_regeneration_below if driven else -math.inf
    return Step(mode, values, periods, values.size, no_charge_below=coldest)


def _on_grid(profile: Profile, values: np.ndarray, period: float) -> np.ndarray:
    """Means over equal intervals, so that no pulse is lost. A rest fills up the last."""
    if profile.even_period == period:
        return values
    samples = count_samples(profile.time[-1] - profile.time[0], period, profile.name)
    beyond = values[-1] if profile.unit == "V" else 0.0
    return period_means(np.append(0.0, values), profile.time, period, samples + 1, beyond)[1:]


def count_samples(seconds: float, period: float, where: str) -> int:
    return check_samples(max(1, math.ceil(min(seconds / period, 1e18) - 1e-9)), where)


def check_samples(samples: int, where: str) -> int:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{where} needs {samples:,} samples, over the limit of {MAX_SAMPLES:,} in one run. "
            "Shorten it, or use a longer period."
        )
    return samples


def laps_to_empty(share_per_lap: float, where: str) -> float:
    if not share_per_lap > 1e-9:
        raise InputError(
            f"{where} takes no net charge from the cell, so it cannot repeat until empty. "
            "Give a number of repeats. (Current and power are positive on discharge.)"
        )
    return 1 / share_per_lap


def mix(laps: Sequence[Step], seed: int, sizing: Sizing, duration: float | None) -> Step:
    """Random pieces of several unscaled laps, in proportions that are random too.

    A mix for a `duration` is the beginning of the whole one.
    """
    rng = np.random.default_rng(seed)
    samples = count_samples(min(duration or MIX_SECONDS, MIX_SECONDS), sizing.period, "A mix")
    shortest, longest = (math.ceil(seconds / sizing.period) for seconds in PIECE_SECONDS)
    shares = rng.standard_exponential(len(laps)).cumsum()
    which, how_long, where = rng.random((samples // shortest + 1, 3)).T
    chosen = shares.searchsorted(which * shares[-1], "right")
    sizes = np.array([step.values.size for step in laps])[chosen]
    lengths = shortest + (how_long * (longest - shortest + 1)).astype(int)
    starts = (where * np.maximum(sizes - lengths + 1, 0)).astype(int)
    needed = np.minimum(lengths, sizes).cumsum().searchsorted(samples) + 1
    cuts = np.array([chosen, starts, starts + lengths])[:, :needed].T.tolist()
    pieces = [laps[k].values[start:end] for k, start, end in cuts]
    values = sizing.scaled(np.concatenate(pieces)[:samples])
    coldest = max(step.no_charge_below for step in laps)
    return Step(laps[0].mode, values, laps[0].periods, values.size, no_charge_below=coldest)
