"""One cell under one load."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.core.errors import (
    InputError,
    check_choice,
    check_number,
    check_positive,
    check_soc,
    check_temperature,
    warn,
)
from battery_sim.core.files import PathLike
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job
from battery_sim.core.pauses import as_logged_with_sleep
from battery_sim.core.runs import run_from_trace, seconds
from battery_sim.loads.experiments import own_temperature
from battery_sim.loads.resolve import Load, load_name, resolve_load
from battery_sim.loads.vehicle import VehicleLike
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.stepping.continuing import continued, earlier_run, end_state, join
from battery_sim.models.trust import (
    check_loads,
    check_range,
    check_soc_range,
    replaying,
    voltage_band,
    with_samples,
)

Ambient: TypeAlias = ArrayLike | xr.DataArray
"""In °C: steady, on the dimension time, or as (times, values)."""

NEAR_EMPTY = 0.2


def simulate(
    cell: CellLike,
    load: Load,
    *,
    temperature: Ambient | None = None,
    soc: float | None = None,
    rest_voltage: float | None = None,
    model: str | None = None,
    at_limit: Literal["auto", "stop", "derate"] = "auto",
    voltage_limits: tuple[float, float] | None = None,
    isothermal: bool = False,
    repeat: int | Literal["empty"] | None = None,
    period: float = 1.0,
    vehicle: VehicleLike | None = None,
    seed: int = 0,
    states: bool = False,
    solver: str | None = None,
    start: xr.Dataset | PathLike | None = None,
    band: bool = False,
    sleep_after: float | None = None,
) -> xr.Dataset:
    """Run a cell under a load, and return the run.

    Args:
        cell: A cell, or anything that `load_cell` opens.
        load: A cycle's name, a file, protocol steps such as "Discharge at 2C until 3 V", or a run
            or a `pybamm.Experiment`, or any Dataset with `current`, `power`, `voltage` or `speed`.
        temperature: Ambient in °C: a number, a DataArray on time, or (times, values). The load's
            own `ambient_temperature` if it has one, otherwise 25.
        soc: At the start; full unless this or `rest_voltage` is given.
        rest_voltage: The rested cell's voltage at the start.
        model: For a physics cell: "spm", "spme" or "dfn".
        at_limit: At a voltage limit, "stop" the run, or "derate" the current and go on. "auto"
            stops, but cuts back a drive cycle's regeneration.
        voltage_limits: In place of the cell's own.
        isothermal: The cell stays at the ambient temperature. Use it to replay a measured one.
        repeat: How often to play the load, or "empty". Speed traces repeat until empty.
        period: Seconds per sample, for loads without time stamps of their own.
        vehicle: The `Vehicle` that turns speed into power.
        seed: For random mixes and duties.
        states: Also return internal states, such as a physics cell's anode potential.
        solver: For a physics cell: "pybamm" for PyBaMM's own adaptive solver.
        start: An earlier simulated run of this cell, or its `.nc` file, to go on from. Time goes
            on too, and the ambient stays as it ended unless another is given.
        band: For a fitted circuit, also return `voltage_low` and `voltage_high`: the 95 % band of
            its `samples` under the same current.
        sleep_after: Seconds of rest after which the log pauses, as a sleeping system's does.
    """
    cell = load_cell(cell, model, **({"solver": solver} if solver else {}))
    check_choice(at_limit, "at_limit", ("auto", "stop", "derate"))
    if sleep_after is not None:
        sleep_after = check_positive(sleep_after, "sleep_after", "s")
    steps = resolve_load(load, cell, period=period, repeat=repeat, seed=seed, vehicle=vehicle)
    table = load if isinstance(load, xr.Dataset) and "time" in load.variables else None
    start_time, usual = 0.0 if table is None else float(seconds(table)[0]), 25.0
    delay = 0.0
    if start is not None:
        if soc is not None or rest_voltage is not None:
            raise InputError("Both start and a starting SOC are given. Give one of them.")
        earlier, state = earlier_run(start, cell)
        # A temperature on the load's own time stamps moves with the load.
        if table is not None and (temperature is None or _shares_time(temperature, table)):
            delay = float(earlier["time"][-1]) - start_time
        start_time, usual = float(earlier["time"][-1]), float(earlier["ambient_temperature"][-1])
    if temperature is None:
        temperature = own_temperature(load)
    if temperature is None:
        own = None if table is None else table.get("ambient_temperature")
        temperature = usual if own is None or np.isnan(own.values).all() else own.dropna("time")
    times, ambient = _ambient(temperature)
    times = times + delay
    check_range(cell, ambient.min(), ambient.max())
    job = Job(
        steps,
        soc=_starting_soc(cell, soc, rest_voltage, float(np.interp(start_time, times, ambient))),
        ambient=(times, ambient) if times.size > 1 else float(ambient[0]),
        isothermal=isothermal,
        at_limit=at_limit,
        voltage_limits=None if voltage_limits is None else _limits(voltage_limits),
        start_time=start_time,
        states=states,
    )
    if start is not None:
        job = continued(job, earlier, state)
    (trace,) = cell.run([job])
    if start is not None:
        join(trace, earlier)
    cycle = load_name(load)
    if trace.stop_reason.startswith("failed"):
        warn(f"{cell.name} stopped after {trace.time.size:,} samples: {trace.stop_reason}.")
    check_soc_range(cell, trace.soc)
    check_loads(cell, trace.time, trace.current, cycle)
    if band:
        replay = replaying(job, trace.time, trace.current)
        low, high = voltage_band(with_samples(cell), replay, trace.voltage)
        trace = replace(trace, extra={**trace.extra, "voltage_low": low, "voltage_high": high})
    run = run_from_trace(
        trace,
        name=f"{cell.name} {cycle} {ambient.mean():.3g} °C",
        cell=cell.name,
        model=cell.model,
        cycle=cycle,
        ambient=float(ambient.mean()),
        end_state=end_state(cell, trace),
    )
    if sleep_after is not None:
        run = as_logged_with_sleep(run, sleep_after)
    members = getattr(cell, "member_names", None)
    return run if members is None else run.assign_coords(member=list(members))


def _shares_time(temperature: object, table: xr.Dataset) -> bool:
    stamps = temperature.coords.get("time") if isinstance(temperature, xr.DataArray) else None
    return stamps is not None and np.array_equal(stamps, table["time"])


def _ambient(temperature: Ambient) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(temperature, xr.DataArray) and "time" in temperature.dims:
        temperature = seconds(temperature.to_dataset(name="ambient")), temperature.values
    if not isinstance(temperature, tuple | list) and np.ndim(temperature) == 0:
        return np.zeros(1), np.full(1, check_temperature(temperature))
    try:
        times, values = np.array(temperature, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        times = values = np.zeros(0)
    if times.ndim != 1 or not times.size or not (np.diff(times, prepend=-np.inf) >= 0).all():
        raise InputError(
            "temperature should be a number, a DataArray on time, or a pair (times, values) of "
            "equal length with rising times."
        )
    for extreme in (values.min(), values.max()):
        check_temperature(extreme)
    distinct = np.diff(times, prepend=-np.inf) > 0
    return times[distinct], values[distinct]


def _starting_soc(
    cell: Cell, soc: float | None, rest_voltage: float | None, temperature: float
) -> float:
    if rest_voltage is None:
        soc = 1.0 if soc is None else check_soc(soc)
        low = cell.voltage_limits[0]
        if soc < NEAR_EMPTY and soc < (empty := cell.soc_at(low, temperature)) - 1e-3:
            warn(
                f"{cell.name} rests below its lower limit of {low:g} V at SOC {soc:g}. "
                f"It is empty at SOC {empty:.3f}."
            )
        return soc
    if soc is not None:
        raise InputError("Both soc and rest_voltage are given. Give one of them.")
    low, high = cell.voltage_limits
    if not low <= check_number(rest_voltage, "rest_voltage") <= high:
        raise InputError(
            f"rest_voltage is {rest_voltage} V. Give one within {cell.name}'s limits, "
            f"{low:g} to {high:g} V."
        )
    return cell.soc_at(float(rest_voltage), temperature)


def _limits(given: Iterable[float]) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = 0.0
    if not low < high:
        raise InputError(f"voltage_limits are {given}. Give the lower, then the upper, in V.")
    return low, high
