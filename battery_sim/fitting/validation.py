"""Replays measured runs through a cell, and scores its voltage."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError, check_soc, warn
from battery_sim.core.files import PathLike
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job
from battery_sim.core.metrics import summarise
from battery_sim.core.runs import (
    LEAST_LOAD,
    at_temperature,
    check_run,
    interval_current,
    intervals,
    label,
    loaded_span,
    make_run,
    one_cell,
    seconds,
)
from battery_sim.core.units import ROOM_TEMPERATURE
from battery_sim.cyclers.collecting import Sources, collect, warn_skipped
from battery_sim.cyclers.labelling import FROM_VOLTAGE, GIVEN, OPENS_FULL, Curve, Start, find_start
from battery_sim.fitting.alignment import NEARLY_FULL
from battery_sim.models.cells import load_cell
from battery_sim.models.trust import check_loads, check_range, replaying, voltage_band, with_samples

SCORES = ("rmse_mv", "mae_mv", "max_mv", "start_soc", "ambient", "within_band", "start_soc_source")
FAST_S, OPENING_S, LONG_REST_S = 2.0, 300.0, 900.0
LARGEST_MOVE = 0.06
READING_MARGIN = 0.005
"""A cell that reads this close to full is full. Fresh off the charger, it may read well above."""
REST_ERROR, WIDEST_BLUR = 0.003, 0.15
"""As a share of the voltage, how far a rest may be off the OCV; and the SOC that this may span."""


class _Signals(NamedTuple):
    time: np.ndarray
    current: np.ndarray
    voltage: np.ndarray
    temperature: np.ndarray


def validate(
    cell: Cell | PathLike,
    sources: Sources,
    *,
    soc: float | None = None,
    temperature: float | None = None,
    **reading: object,
) -> pd.DataFrame:
    """Voltage error of a cell on measured runs: `file`, `rmse_mv`, `mae_mv`, `max_mv` and more.

    `sources` are files, folders, manifests or runs. Each is replayed with its measured current and
    cell temperature, with no cut-offs, and scored over time from its first load to its last.
    Unless `soc` gives the start, it is found as `fit` finds it, and `start_soc_source` says how.
    `within_band` is the share of the time inside a fitted circuit's 95 % band, and else NaN.
    `temperature` is for files that have none. Further keywords are those of `read`.
    """
    runs = replay_all(cell, sources, soc=soc, temperature=temperature, **reading)
    return pd.DataFrame([{key: run.attrs[key] for key in ("file", *SCORES)} for run in runs])


def replay_all(
    cell: Cell | PathLike,
    sources: Sources,
    *,
    soc: float | None = None,
    temperature: float | None = None,
    **reading: Any,
) -> list[xr.Dataset]:
    soc = None if soc is None else check_soc(soc)
    cell = load_cell(cell)
    runs, skipped = collect(sources, temperature=temperature, **reading)
    warn_skipped(skipped)
    return [
        replay(cell, run, soc=soc).assign_attrs(file=file)
        for run, file in zip(runs, _files(sources, runs), strict=True)
    ]


def _files(sources: Sources, runs: list[xr.Dataset]) -> list[str]:
    """Each run's file as the user typed it; or the run's name, where that would not tell it."""
    given = sources if isinstance(sources, list | tuple) else [sources]
    paths = [str(source) for source in given if isinstance(source, str | os.PathLike)]
    origins = [run.attrs.get("source") for run in runs]
    if [os.path.basename(path) for path in paths] == origins:
        return paths
    return [
        origin if origin and origins.count(origin) == 1 else label(run)
        for origin, run in zip(origins, runs, strict=True)
    ]


def replay(cell: Cell, run: xr.Dataset, soc: float | None = None) -> xr.Dataset:
    """The run from its first load to its last, with the cell's `voltage_fitted` and `soc`."""
    if "temperature" not in run:
        coldest, hottest = cell.temperature_range
        assumed = min(max(ROOM_TEMPERATURE, coldest), hottest)
        if hottest - coldest > 5:
            warn(
                f"{label(run)} has no temperature: took {assumed:g} °C. Set it with --temperature."
            )
        run = at_temperature(run, assumed)
    run = check_run(run, ("current", "voltage", "temperature"))
    run = one_cell(run, cell.voltage_limits[1], cell.name).isel(time=_scored_span(run))
    time, dt, current = seconds(run), intervals(run), interval_current(run)
    current[0] = run["current"].values[0]
    voltage, temperature = (np.asarray(run[name], float) for name in ("voltage", "temperature"))
    weights = dt * (run["gap"].values == 0) if "gap" in run else dt
    if not current.any() or not weights.any():
        raise InputError(f"{label(run)} has no load to replay. Give a run in which current flows.")
    check_range(cell, float(temperature.min()), float(temperature.max()))
    check_loads(cell, time, current, label(run))
    replayed = _Signals(time, current, voltage, temperature)
    start = _start(cell, run, replayed) if soc is None else Start(GIVEN, level=soc)
    soc = start.soc(cell.soc_reference_ah)
    job = _job(soc, replayed)
    (trace,) = cell.run([job])
    reached = trace.time.size
    if reached < time.size:
        warn(
            f"{cell.name} could follow only {reached:,} of the {time.size:,} rows of {label(run)} "
            f"({trace.stop_reason}). Its last voltage is held for the rest."
        )
    elif not -0.1 < trace.soc.min() <= trace.soc.max() < 1.1:
        warn(
            f"{label(run)} takes {cell.name} from SOC {trace.soc.max():.2f} to "
            f"{trace.soc.min():.2f}. Check that it is of this cell, and the starting SOC."
        )
    if not reached:
        raise InputError(f"{cell.name} cannot start {label(run)}: {trace.stop_reason}.")
    fitted, socs = (np.pad(x, (0, time.size - reached), "edge") for x in (trace.voltage, trace.soc))
    errors = summarise(1000 * (fitted - voltage), weights)
    signals = {"current": current, "voltage": voltage, "temperature": temperature}
    within = math.nan
    if getattr(cell, "doubt", None) and reached == time.size:
        low, high = voltage_band(with_samples(cell), job, fitted)
        signals |= {"voltage_low": low, "voltage_high": high}
        within = float(np.average((low <= voltage) & (voltage <= high), weights=weights))
    return make_run(
        time,
        {**signals, "voltage_fitted": fitted, "soc": socs},
        name=label(run),
        rmse_mv=errors.rmse,
        mae_mv=errors.mae,
        max_mv=errors.max,
        within_band=within,
        start_soc=float(soc),
        start_soc_source=start.source,
        ambient=float(run.attrs.get("ambient", round(temperature[0], 1))),
        soc_reference_ah=cell.soc_reference_ah,
    )


def _scored_span(run: xr.Dataset) -> slice:
    """From the last row at rest: one earlier if the voltage is logged ahead of the current."""
    span = loaded_span(run)
    first = max(span.start - 1, 0)
    if first:
        before, at, after = run["voltage"].values[first - 1 : first + 2]
        fall = (before - at) * np.sign(run["current"].values[span.start])
        first -= int(fall > 10 * abs(after - at) + 0.002 * abs(before))
    return slice(first, span.stop)


def _job(soc: float, replayed: _Signals) -> Job:
    time, current, _, temperature = replayed
    job = Job((), soc=float(soc), ambient=(time, temperature), isothermal=True)
    return replaying(job, time, current)


def _start(cell: Cell, run: xr.Dataset, replayed: _Signals) -> Start:
    def is_full(held: float) -> bool:
        return cell.soc_at(held, float(np.median(replayed.temperature))) > 1 - NEARLY_FULL

    def by_voltage() -> Start:
        soc = _off_the_plateau(cell, replayed, _opening_soc(cell, replayed), label(run))
        is_full = 1 - READING_MARGIN < soc < 1 + NEARLY_FULL
        return Start(OPENS_FULL) if is_full else Start(FROM_VOLTAGE, level=soc)

    return find_start(run, cell.soc_reference_ah, Curve(is_full, by_voltage)) or by_voltage()


def _off_the_plateau(cell: Cell, replayed: _Signals, soc: float, name: str) -> float:
    """If the OCV is too flat to read at the start, count back from a rest where it is not."""
    time, current, voltage, temperature = replayed

    def blur(row: int) -> float:
        reading = voltage[row] + np.array([-1, 1]) * REST_ERROR * cell.nominal_voltage
        low, high = (cell.soc_at(volts, temperature[row]) for volts in reading)
        return high - low

    if blur(0) < WIDEST_BLUR or not NEARLY_FULL < soc < 1 - NEARLY_FULL:
        return soc
    rested = _long_rests(replayed)
    ends = map(int, np.flatnonzero(rested & ~np.append(rested[1:], False)))
    row = min(ends, key=blur, default=0)
    if blur(row) >= WIDEST_BLUR:
        warn(
            f"{name} starts where {cell.name}'s OCV is flat, so SOC {soc:.2f} is a guess. "
            "Give it with --soc."
        )
        return soc
    taken = current[1 : row + 1] @ np.diff(time[: row + 1]) / 3600
    return cell.soc_at(voltage[row], temperature[row]) + taken / cell.soc_reference_ah


def _loaded(replayed: _Signals) -> np.ndarray:
    return np.abs(replayed.current) > LEAST_LOAD * np.abs(replayed.current).max()


def _long_rests(replayed: _Signals) -> np.ndarray:
    time = replayed.time
    return time - np.maximum.accumulate(np.where(_loaded(replayed), time, time[0])) >= LONG_REST_S


def _opening_soc(cell: Cell, replayed: _Signals) -> float:
    """From the rest before the first load.

    A log that opens under load has a history that no model knows, so its first readings only bound
    the SOC. Its first long rest, or else its first minutes, may then move that bound a little.
    """
    time, current, voltage, temperature = replayed
    soc = cell.soc_at(voltage[0], temperature[0])
    if _loaded(replayed)[0]:
        quick, opening = np.searchsorted(time, time[0] + np.array([FAST_S, OPENING_S]), "right")
        rested = np.flatnonzero(_long_rests(replayed))
        later = slice(rested[0], rested[0] + 1) if rested.size else slice(opening // 5, opening)
        furthest = max if current[0] > 0 else min
        first = (slice(0, 1), slice(quick - 1, quick))
        soc = furthest(_matching_soc(cell, replayed, rows, soc) for rows in first)
        moved = _matching_soc(cell, replayed, later, soc) - soc
        soc = furthest(soc, soc + min(max(moved, -LARGEST_MOVE), LARGEST_MOVE))
    return soc


def _matching_soc(cell: Cell, replayed: _Signals, rows: slice, soc: float) -> float:
    """The starting SOC at which the mean error over `rows` vanishes, by the secant method."""
    part = _Signals(*(signal[: rows.stop] for signal in replayed))

    def error(soc: float) -> float:
        voltage = cell.run([_job(soc, part)])[0].voltage
        return float((voltage - part.voltage)[rows].mean()) if voltage.size == rows.stop else 0.0

    miss, slope = error(soc), 0.3 * cell.nominal_voltage
    for _ in range(6):
        step = min(max(-miss / slope, -soc, -0.2), max(1 - soc, 0.0), 0.2)
        if abs(step) < 1e-6:
            break
        soc, before = soc + step, miss
        miss = error(soc)
        slope = max((miss - before) / step, 0.01 * cell.nominal_voltage)
    return soc
