"""`age` repeats a load for months or years, and solves only some of the repeats."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from battery_sim.core.datasets import open_data
from battery_sim.core.errors import (
    InputError,
    check_number,
    check_positive,
    check_soc,
    check_temperature,
    warn,
)
from battery_sim.core.files import PathLike
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job
from battery_sim.core.progress import progress
from battery_sim.core.runs import FORMAT_VERSION
from battery_sim.core.units import DAY
from battery_sim.loads.experiments import own_temperature
from battery_sim.loads.resolve import Load, load_name
from battery_sim.loads.vehicle import VehicleLike
from battery_sim.models.ageing.checks import Checks, fitted_law
from battery_sim.models.ageing.duty import Duty, rest
from battery_sim.models.ageing.laws import CircuitAgeing, Law, Stress, worn_circuit
from battery_sim.models.ageing.mechanisms import Mechanisms, PhysicsAgeing, wear_of
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.physics.cell import PhysicsCell
from battery_sim.models.physics.opening import load_physics_cell
from battery_sim.models.physics.running import SolveError
from battery_sim.models.simulation import check_range

YEAR = 365.0
MAX_DAYS, MAX_CYCLES = 36_500, 10**7
FADE_PER_REPEAT = 0.01
"""The most that one solved repeat may stand for, so that the cell stays much the same in it."""
_FADES = {"soh": 1.0, "lost_lithium": 1.0, "lost_negative_porosity": 0.1}
FEWEST_REPEATS, MOST_REPEATS = 8, 10_000
CLOGGED = 0.75
"""Of the negative's pores. With more of them filled, the equations can hardly be solved."""
FIRST_SKIP = 4.0
"""Each solved repeat stands for at most this many times as many as the one before."""

VARIABLES = {
    "soh": ("1", "state of health: capacity over that when new"),
    "capacity_ah": ("Ah", "slow capacity"),
    "cycles": ("1", "repeats of the load"),
    "full_cycles": ("1", "equivalent full cycles"),
    "lost_lithium": ("1", "lithium lost, in all"),
    "lithium_in_sei": ("1", "lithium bound in the SEI"),
    "lithium_plated": ("1", "lithium plated"),
    "lithium_in_lost_material": ("1", "lithium in lost material"),
    "lost_negative_material": ("1", "negative material lost"),
    "lost_positive_material": ("1", "positive material lost"),
    "lost_negative_porosity": ("1", "negative pores filled"),
    "added_resistance": ("Ω", "resistance added by the SEI"),
    "calendar_loss": ("1", "capacity lost with time"),
    "cycle_loss": ("1", "capacity lost by cycling"),
    "resistance": ("1", "resistance over that when new"),
}


def age(
    cell: CellLike,
    load: Load,
    *,
    days: float | None = None,
    cycles: int | None = None,
    temperature: float | Sequence[float] | None = None,
    soc: float = 1.0,
    every: float | None = None,
    until_soh: float = 0.6,
    model: str | None = None,
    mechanisms: Mechanisms | None = None,
    law: str | None = None,
    checks: Checks | None = None,
    isothermal: bool = False,
    period: float = 5.0,
    vehicle: VehicleLike | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Repeat a load, and return the cell's health and its causes on `day`. See `cell_at` too.

    Args:
        cell: A circuit or a physics cell, or anything that `load_cell` opens as one.
        load: As for `simulate`. One that only drains the cell is followed by a charge.
        days: How long; a year, unless this or `cycles` is given.
        cycles: How many repeats of the load.
        temperature: Ambient in °C, 25 by default; or several, such as months, that share a year.
        soc: At the start.
        every: Hours from the start of one repeat to the next, with a rest between.
        until_soh: The life ends early at this health.
        model: For a physics cell: "spm", "spme" or "dfn".
        mechanisms: For a physics cell: any of "sei", "plating" and "lam", or a factor on the
            rate of each. By default its own options, or else all that its set describes.
        law: For a circuit: "nmc" or "lfp". By default chosen by the cell's voltage.
        checks: For a circuit: a table of capacity checks, or its CSV file, to fit the law to.
        isothermal: The cell stays at the ambient temperature.
        period: Seconds per sample of a drive cycle. Steady steps take longer ones.
        vehicle: The `Vehicle` that turns speed into power.
        seed: For loads that draw at random.
    """
    opened = load_cell(cell, model)
    is_physics, for_circuits = isinstance(opened, PhysicsCell), law or checks is not None
    if not isinstance(opened, Circuit | PhysicsCell) or (
        for_circuits if is_physics else mechanisms
    ):
        raise InputError(
            f"{opened.name} cannot be aged so. A physics cell takes `mechanisms`, and a circuit "
            "`law` and `checks`. For a pack, age its cells and join those."
        )
    duty = Duty(load, opened, period, vehicle, seed)
    if days is not None and cycles is not None:
        raise InputError("Both days and cycles are given. Give one of them.")
    clock, end, most = ("day", days, MAX_DAYS) if cycles is None else ("cycles", cycles, MAX_CYCLES)
    if (end := check_positive(YEAR if end is None else end, clock.replace("day", "days"))) > most:
        raise InputError(
            f"{end:,g} is over the limit of {MAX_DAYS:,} days or {MAX_CYCLES:,} cycles."
        )
    if temperature is None:
        temperature = 25.0 if (own := own_temperature(load)) is None else own
    seasons = [check_temperature(value) for value in np.ravel(np.array(temperature, object))]
    if not seasons:
        raise InputError("temperature is empty. Give a number, or one for each month.")
    check_range(opened, min(seasons), max(seasons))
    job = Job(duty.steps(0), check_soc(soc), seasons[0], isothermal, at_limit="derate")
    (trial,) = opened.run([job])
    if trial.time.size and duty.recharge_if_it_drains(job.steps, job.soc, trial.soc[-1]):
        (trial,) = opened.run([replace(job, steps=duty.steps(0))])
    if trial.stop_reason.startswith("failed"):
        raise InputError(f"{opened.name} cannot run {load_name(load)}: it {trial.stop_reason}.")
    pause = 0.0 if every is None else 3600 * check_positive(every, "every", "hours")
    facts: dict[str, str | float] = {}
    ageing: CircuitAgeing | PhysicsAgeing
    if isinstance(opened, PhysicsCell):
        ageing = PhysicsAgeing(opened, mechanisms, job.soc)
        facts["options"] = json.dumps(ageing.cell.parameters.options)
    else:
        chosen = Law.of(opened, law)
        if checks is not None:
            resting = [rest(pause - trial.time[-1])] if pause > trial.time[-1] else []
            (trial,) = opened.run([replace(job, steps=(*duty.steps(0), *resting))])
            stress = Stress.of(trial, opened.capacity_ah)
            chosen, facts["check_rmse"] = fitted_law(chosen, checks, stress, opened.capacity_ah)
        ageing = CircuitAgeing(opened, chosen, job.soc)
        facts["law"] = json.dumps({k: v for k, v in vars(chosen).items() if k != "ocv"})
    floor = check_soc(until_soh, "until_soh")
    points, reason = _live(ageing, duty, job, seasons, pause, (clock, end), floor)
    with suppress(InputError):  # A cell that holds functions cannot be written down.
        facts["description"] = json.dumps(opened.to_dict())
    return _daily(points, clock, end, floor).assign_attrs(
        format_version=FORMAT_VERSION,
        cell=opened.name,
        model=opened.model,
        cycle=load_name(load),
        ambient=float(np.mean(seasons)),
        stop_reason=reason,
        solved_repeats=len(points) - 1,
        **facts,
    )


def _live(
    ageing: CircuitAgeing | PhysicsAgeing,
    duty: Duty,
    job: Job,
    seasons: list[float],
    pause: float,
    goal: tuple[str, float],
    floor: float,
) -> tuple[list[dict[str, float]], str]:
    """The health after each solved repeat, and why there are no more."""
    clock, end = goal
    points = [{"day": 0.0, "cycles": 0.0, "full_cycles": 0.0, **ageing.health()}]
    pace, season, number = 1.0, YEAR / len(seasons), 0
    with progress("Ageing, in per cent", 100) as advance:
        while (last := points[-1])[clock] < end * (1 - 1e-9) and last["soh"] > floor:
            if last.get("lost_negative_porosity", 0.0) > CLOGGED:
                warn(f"{ageing.cell.name} ends its life clogged, on day {last['day']:,.0f}.")
                return points, "end_of_life"
            ambient = seasons[number % len(seasons)]
            job = replace(job, steps=duty.steps(len(points) - 1), ambient=ambient)
            try:
                trace = ageing.run(job, pace)
                seconds = trace.time[-1] if trace.time.size else 0.0
                if not trace.stop_reason.startswith("failed") and pause > seconds:
                    ageing.run(replace(job, steps=(job.steps[0], rest(pause - seconds))), pace)
                if trace.stop_reason.startswith("failed") or len(points) > MOST_REPEATS:
                    raise SolveError
                health = ageing.health()
            except SolveError:
                return points, _gave_up(ageing.cell.name, last)
            moved = np.abs(trace.current[1:]) @ np.diff(trace.time) / 3600
            each = {"day": max(seconds, pause) / DAY, "cycles": 1.0}
            each["full_cycles"] = moved / (2 * points[0]["capacity_ah"])
            points.append(health | {key: last[key] + pace * step for key, step in each.items()})
            advance(int(100 * min(points[-1][clock] / end, 1)) - int(100 * last[clock] / end))
            fade = max(w * abs(last.get(key, 0) - health.get(key, 0)) for key, w in _FADES.items())
            # Days vary, so the last repeat aims a little past the end.
            left = (end - points[-1][clock]) / each[clock] * (1.02 if clock == "day" else 1)
            limits = [FIRST_SKIP * pace, pace * FADE_PER_REPEAT / max(fade, 1e-12), left]
            limits += [end / FEWEST_REPEATS / each[clock], ageing.most_pace]
            if len(seasons) > 1:
                number = int((points[-1]["day"] + each["day"] / 2) / season)
                limits.append(((number + 1) * season - points[-1]["day"]) / each["day"])
            pace = max(min(limits), 1.0)
    return points, "end_of_life" if points[-1]["soh"] <= floor else "end_of_load"


def _gave_up(name: str, last: dict[str, float]) -> str:
    cause = f"could not be solved after day {last['day']:,.0f}, at a health of {last['soh']:.3f}"
    if not last["day"]:
        raise InputError(f"{name} {cause}. Try a gentler load, or slower mechanisms.")
    warn(f"{name} {cause}, so its life ends there.")
    return f"failed: {cause}"


def _daily(points: list[dict[str, float]], clock: str, end: float, floor: float) -> xr.Dataset:
    solved = {key: np.array([point[key] for point in points]) for key in points[0]}
    days = solved.pop("day")
    last = float(np.interp(end, days if clock == "day" else solved[clock], days))
    if len(points) < 2:
        raise InputError(f"until_soh is {floor:g}, which the cell starts under. Give a lower one.")
    if solved["soh"][-1] <= floor:
        last = min(last, float(np.interp(floor, solved["soh"][:-3:-1], days[:-3:-1])))
    day = np.append(np.arange(math.ceil(last - 1e-6), dtype=float), last)
    curves = {
        key: (
            "day",
            PchipInterpolator(days, values)(day),
            dict(zip(("units", "long_name"), VARIABLES[key], strict=True)),
        )
        for key, values in solved.items()
    }
    return xr.Dataset(curves, {"day": ("day", day, {"long_name": "age in days"})})


def health_at(life: xr.Dataset, day: float) -> dict[str, float]:
    days = life["day"].values
    if not 0 <= check_number(day, "day") <= days[-1] + 1e-6:
        raise InputError(f"day is {day:g}. Give one within this life, from 0 to {days[-1]:,g}.")
    return {str(key): float(np.interp(day, days, curve.values)) for key, curve in life.items()}


def cell_at(
    life: xr.Dataset | PathLike, day: float | None = None, cell: Cell | None = None
) -> Circuit | PhysicsCell:
    """The cell of a life from `age`, or of its `.nc` file, as it is on a day: by default the last.

    Give the new `cell` only if it holds Python functions, which a life cannot record.
    """
    if isinstance(life, str | Path):
        with open_data(life, "day") as stored:
            life = stored.compute()
    if not isinstance(life, xr.Dataset) or "day" not in life.dims or "soh" not in life:
        raise InputError("Expected a life, on the dimension `day`. Make one with `age`.")
    day = float(life["day"][-1]) if day is None else day
    health = health_at(life, day)
    if cell is None:
        try:
            content = dict(json.loads(life.attrs["description"]))
        except (KeyError, ValueError, TypeError):
            raise InputError("This life does not record its cell. Give it as `cell`.") from None
        is_circuit = "tables" in content
        cell = Circuit.from_dict(content, "The life") if is_circuit else load_physics_cell(content)
    name = f"{cell.name} day {day:.0f}"
    if isinstance(cell, PhysicsCell) and "lost_lithium" in health:
        return replace(cell.with_parameters(wear_of(cell, health)), name=name)
    if isinstance(cell, Circuit) and "resistance" in health:
        return worn_circuit(cell, health, name)
    raise InputError(f"This is a life of {life.attrs.get('cell')}, not of {cell.name}.")
