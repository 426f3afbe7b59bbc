"""Turns whatever a user gives as a load into the steps that a cell runs."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from battery_sim.core.errors import InputError, check_positive
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Step
from battery_sim.loads.compiler import Load, LoadCompiler, Repeat, Scope
from battery_sim.loads.experiments import experiment_text, is_experiment
from battery_sim.loads.library import Library, as_text
from battery_sim.loads.profiles import Profile, Sizing
from battery_sim.loads.vehicle import DEFAULT_VEHICLE, VehicleLike, adjusted


def resolve_load(
    load: Load,
    cell: Cell,
    *,
    period: float = 1.0,
    repeat: Repeat = None,
    seed: int = 0,
    vehicle: VehicleLike | None = None,
    scale: tuple[float, float] = (1.0, 1.0),
    on_grid: bool = False,
    library: Library | None = None,
) -> tuple[Step, ...]:
    """The steps of a load, sized to `cell`. The first has one sample, of length zero.

    `load` is a catalog name, a file, a protocol (text, or a list of steps and names), or a Dataset
    or DataFrame. Speed traces and mixes repeat until empty, and other loads play once, unless
    `repeat` is a count or "empty". `scale` multiplies the demand on discharge and on charge.
    Tables of current, power and voltage keep their own time stamps, and steps their own periods,
    unless `on_grid`.
    """
    period = check_positive(period, "period", "s")
    if not 1e-6 <= period <= 1e6:
        raise InputError(f"period is {period:g} s. Give one from a microsecond to 1e6 s.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, zero or above.")
    sizing = Sizing.of(cell, period, on_grid, scale, adjusted(DEFAULT_VEHICLE, vehicle))
    library = library or Library()
    compiler = LoadCompiler(cell, vehicle, int(seed), library)
    return compiler.load(load, check_repeat(repeat), Scope(sizing, library.folder))


class Survey(NamedTuple):
    name: str
    follows_seed: bool
    """Another seed gives another load, as with a mix or a duty."""
    tables: frozenset[str]
    """The speed traces and other tables that it plays, whole or in pieces."""


def survey_load(load: Load, cell: Cell, period: float, library: Library) -> Survey:
    compiler = LoadCompiler(cell, None, 0, library)
    sizing = Sizing.of(cell, period, True, (1.0, 1.0), DEFAULT_VEHICLE)
    compiler.load(load, 1, Scope(sizing, library.folder))
    seeded = bool(compiler.mixes or compiler.draws)
    return Survey(load_name(load), seeded, frozenset(compiler.tables))


def load_name(load: Load) -> str:
    """What to call a load in a run's `cycle`."""
    if isinstance(load, str | os.PathLike):
        text = os.fspath(load)
        if os.path.isfile(text):
            return Path(text).stem
        name = "; ".join(line.strip() for line in text.strip().splitlines())
        return name if len(name) <= 80 else f"{name[:77]}..."
    if isinstance(load, list | tuple):
        return load_name(as_text(load))
    if is_experiment(load):
        return load_name(experiment_text(load, lambda table: table.name))
    if isinstance(load, Profile):
        return load_name(load.name)
    attrs = getattr(load, "attrs", {})
    return str(attrs.get("cycle") or attrs.get("name") or attrs.get("source") or "table")


def check_repeat(repeat: object) -> Repeat:
    if repeat is None:
        return None
    if isinstance(repeat, str) and repeat == "empty":
        return "empty"
    if isinstance(repeat, int | np.integer) and not isinstance(repeat, bool) and repeat > 0:
        return int(repeat)
    raise InputError(f'repeat is {str(repeat)[:40]}. Give a count from 1, or "empty".')
