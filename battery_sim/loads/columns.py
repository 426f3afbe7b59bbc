"""Reads a user's table of demand, with the columns, units and clocks of the cyclers' reader."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from battery_sim.core.datasets import is_stored, open_data
from battery_sim.core.errors import InputError, warn
from battery_sim.cyclers.advice import listed
from battery_sim.cyclers.columns import CLOCKS, find_columns, sources_of
from battery_sim.cyclers.containers.frames import frame_table
from battery_sim.cyclers.containers.sources import damage_explained, open_tables
from battery_sim.cyclers.formats import LENGTH, Format, essential_role, recognise
from battery_sim.cyclers.headings import Heading
from battery_sim.cyclers.log import Log, load
from battery_sim.cyclers.options import Options, given
from battery_sim.cyclers.reading import choose_tables, read
from battery_sim.cyclers.refusals import with_every_fix
from battery_sim.cyclers.repairs.clock import set_time
from battery_sim.cyclers.signals import Floats
from battery_sim.cyclers.table import Table
from battery_sim.loads.profiles import Profile
from battery_sim.loads.tables import UNITS, make_profile, run_profile

_ANGLES = ("deg", "degree", "degrees", "rad")
_NAMES = {
    "time": f"cycsecs {LENGTH}",
    "current": "crate",
    "power": "(cell|battery|batt?)power|leistung",
    "speed": "speed",
    "grade": "(cyc|road)?(grade|gradient|slope|incline|inclination|steigung|pente)(deg|rad)?",
}


def read_profile(source: Path | pd.DataFrame, **reading: object) -> Profile:
    """A table of demand; or, from a file with both current and voltage, a log to replay."""
    options = given(reading)
    if isinstance(source, pd.DataFrame):
        return _table_profile(frame_table(source, "The DataFrame"), options)
    if is_stored(source):
        with open_data(source) as data:
            return run_profile(data)
    with damage_explained(str(source)), np.errstate(all="ignore"):
        tables = choose_tables(open_tables(source, options.sheet is not None), options, str(source))
        table = next((table for table in tables if _demands(table, options)), None)
        if table is None and tables and tables[0].container == "text":
            table = tables[0]
        if table is None or _is_log(table, options):
            return run_profile(read(source, **reading))
        profile = with_every_fix(partial(_table_profile, table), options, table.source)
    if profile.values[1:] @ profile.periods < 0 < profile.values.max():
        warn(
            f"{source} charges the cell on the whole, since loads are positive on discharge. "
            "If it is meant to discharge, reverse its sign."
        )
    return profile


def _columns(table: Table, options: Options) -> tuple[Table, Format, dict[str, int]]:
    """The columns by role. Angles, and units that scale with the cell, are set aside for that."""
    plain = replace(
        table,
        headings=[
            replace(h, unit="") if _scale(h) or h.unit in _ANGLES else h for h in table.headings
        ],
    )
    vendor = recognise(table.headings, table.preamble)
    names = {
        role: f"{vendor.names.get(role, '')} {_NAMES.get(role, '')}"
        for role in {*vendor.names, *_NAMES}
    }
    vendor = replace(vendor, names=names, essential=("time", *UNITS))
    return plain, vendor, find_columns(plain, vendor, options)


def _scale(heading: Heading) -> str:
    """The unit C or P, of a demand that scales with the cell."""
    if "crate" in (heading.name, heading.unit) or (
        heading.unit == "c" and essential_role(heading.name)
    ):
        return "c"
    return "p" if heading.unit == "p" else ""


def _demands(table: Table, options: Options) -> list[str]:
    found = _columns(table, options)[2]
    return [kind for kind in UNITS if kind in found]


def _is_log(table: Table, options: Options) -> bool:
    demands, vendor = _demands(table, options), recognise(table.headings, table.preamble)
    return "voltage" in demands and ("current" in demands or vendor.current_from_counter)


def _table_profile(table: Table, options: Options) -> Profile:
    plain, vendor, found = _columns(table, options)
    kind = next((kind for kind in UNITS if kind in found), None)
    if kind is None or not (options.period or found.keys() & set(CLOCKS)):
        raise InputError(
            f"{table.source}: a load needs a column of time and one of current, power, speed or "
            f"voltage, headed like 'time [s],speed [km/h]'. {table.listing()}"
        )
    used = {role: found[role] for role in (*CLOCKS, "step", kind) if role in found}
    if kind == "speed" and "grade" in found:
        used["grade"] = found["grade"]
    sources = sources_of(plain, vendor, used, options)
    log = load(plain, vendor, sources, options, needed=[r for r in (kind, "grade") if r in used])
    _set_times(log)
    _warn_of_the_rest(log, kind)
    unit = _scale(table.headings[used[kind]]) or (
        "m/s" if kind == "speed" and sources[kind].unit else ""
    )
    demand = log.signals[kind]
    if options.sign == "charge-positive" and kind in ("current", "power"):
        demand = 0.0 - demand
    return make_profile(
        table.source,
        kind,
        unit,
        log.signals["time"],
        demand,
        _grade(log),
        lambda index: f"row {log.rows[index]:,}",
    )


def _set_times(log: Log) -> None:
    """Each row's time. Under a heading such as `Duration`, rows are steps with their lengths."""
    role = next((role for role in ("time", "step_time") if role in log.signals), None)
    if role is None or not _holds_lengths(log, role):
        if len(log.rows) < 2:
            raise log.error("one row covers no time. Give at least two, at different times.")
        set_time(log)
        return
    lengths = log.signals.pop(role)
    if lengths.min() < 0:
        raise log.error(
            "a step's length is negative. Give it as zero or more.", int(lengths.argmin())
        )
    first_twice = np.append(0, np.arange(len(lengths)))
    log.rows = log.rows[first_twice]
    log.signals = {name: signal[first_twice] for name, signal in log.signals.items()}
    log.signals["time"] = np.append(0.0, np.cumsum(lengths))


def _holds_lengths(log: Log, role: str) -> bool:
    """Cyclers also call their clocks so; but a clock starts at zero, or ticks on and on."""
    name, time = log.table.headings[log.sources[role].index].name, log.signals[role]
    rises = np.diff(time)
    if role == "step_time":
        return (
            "step" not in log.sources
            and bool(time[0])
            and len(time) > 1
            and (rises > 0).mean() < 0.7
        )
    is_even = len(time) > 3 and np.allclose(rises, rises[0])
    is_clock = (
        len(time) > 1
        and (rises >= 0).all()
        and rises.any()
        and (not time[0] or is_even or len(time) > 12)
    )
    if not re.fullmatch(LENGTH, name):
        return False
    if is_clock and time[0] and len(time) <= 12:
        if not re.fullmatch("duration|dauer", name):
            return True
        warn(
            f"{log.table.source}: {log.sources[role].heading!r} rises evenly, so it is read as a "
            "clock. If it holds each step's length, head it 'step length'."
        )
    return not is_clock


def _grade(log: Log) -> Floats | float:
    """Rise over run, also from an angle."""
    if "grade" not in log.signals:
        return 0.0
    grade, heading = log.signals["grade"], log.sources["grade"].heading
    if re.search(r"(?i)°|deg", heading):
        return np.tan(np.radians(grade))
    return np.tan(grade) if re.search(r"(?i)(?<![a-z])rad", heading) else grade


def _warn_of_the_rest(log: Log, kind: str) -> None:
    """A load has no list of repairs, so those that change it, and unused columns, are warnings."""
    for repair in log.repairs:
        if re.search("stray|cut off|copy|missing|added up", repair):
            warn(f"{log.table.source}: {repair}.")
    used = {source.index for source in log.sources.values()}
    ignored = [
        heading.text
        for index, heading in enumerate(log.table.headings)
        if index not in used
        and not re.fullmatch(rf"{kind}|(unnamed\d*|index|row|n[or]?|id|step.*)?", heading.name)
        and np.isfinite(log.table.numbers(log.table.sample(index))).any()
    ]
    if ignored:
        warn(f"{log.table.source}: the load is its {kind}; did not use {listed(ignored)}.")
