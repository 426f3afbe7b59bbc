"""Which column is which, and in what unit."""

import re
from dataclasses import dataclass

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.cyclers import times, values
from battery_sim.cyclers.advice import NotARecord, headerless
from battery_sim.cyclers.formats import NOT_MEASURED, THERMAL, WORKING, Format, patterns, recognise
from battery_sim.cyclers.headings import UNITS, Heading, plain_unit
from battery_sim.cyclers.options import NO_COLUMN, ROLES, Options
from battery_sim.cyclers.refusals import Fixable, flags
from battery_sim.cyclers.table import Table

CLOCKS = ("time", "step_time", "stamp")
_CELL = re.compile(
    r"(?:batt?(?:ery)?|bms)?(?:cell(?P<a>volt(?:age)?|[uv])?[a-z]?\d+(?P<b>volt(?:age)?|[uv])?"
    r"|(?P<c>volt(?:age)?|[uv])cell\d+)"
)


@dataclass(frozen=True)
class RoleColumn:
    """The column that plays a role."""

    index: int
    heading: str
    unit: str  # Empty if nobody stated one.
    settled: bool  # The user gave the unit, so no check may change it.
    suffix: str = ""  # The unit as it stands after each number, in a table typed by hand.
    layout: str | None = None  # As in `Heading`, or as the unit implies.


def assign(table: Table, options: Options) -> tuple[Format, dict[str, RoleColumn]]:
    """The table's format, and the column for each role that it has."""
    vendor = recognise(table.headings, table.preamble)
    found = find_columns(table, vendor, options)
    _require(table, vendor, found, options)
    return vendor, sources_of(table, vendor, found, options)


def sources_of(
    table: Table, vendor: Format, found: dict[str, int], options: Options
) -> dict[str, RoleColumn]:
    return {role: _source(table, vendor, role, index, options) for role, index in found.items()}


def find_columns(table: Table, vendor: Format, options: Options) -> dict[str, int]:
    """The index of the column for each role that the table has."""
    given = {role: str(name) for role, name in options.columns.items()}
    found = {role: table.find(name) for role, name in given.items() if name.lower() != NO_COLUMN}
    if options.period:
        given |= dict.fromkeys(CLOCKS[:2], NO_COLUMN)
    for search in (_by_name, _by_unit):
        for role in ROLES:
            if role not in given and role not in found:
                index = search(table, vendor, role, found)
                if index is not None:
                    found[role] = index
    _sort_clocks(table, found, options)
    working = "voltage" in found and re.fullmatch(WORKING, table.headings[found["voltage"]].name)
    if "counter_electrode" not in given and (not working or "voltage" in given):
        found.pop("counter_electrode", None)
    return found


def cell_columns(table: Table) -> list[int]:
    """Two or more columns that each hold the voltage of another cell, as `Cell 3 (mV)` does."""
    columns = [
        index
        for index, heading in enumerate(table.headings)
        if (named := _CELL.fullmatch(heading.name))
        and (heading.unit in UNITS["voltage"] or (any(named.groups()) and not heading.unit))
    ]
    is_distinct = 1 < len(columns) == len({table.headings[k].name for k in columns})
    return _by_number(table, columns) if is_distinct else []


def _by_number(table: Table, columns: list[int]) -> list[int]:
    """Channels such as `A1`, `A2` and `B1` in their own order, wherever they stand in the file."""

    def number(index: int) -> tuple[str, int]:
        found = re.search(r"([a-z]?)(\d{1,9})", table.headings[index].name)
        return (found[1], int(found[2])) if found else ("", 0)

    return sorted(columns, key=number)


def _of_another_kind(heading: Heading, vendor: Format, role: str) -> bool:
    kind = ROLES[role]
    known = any(heading.unit in spellings for spellings in UNITS.values())
    if role == "stamp":
        return known and heading.unit not in UNITS["time"]
    if role in vendor.essential and len(heading.name) > 1:
        return known and heading.unit not in UNITS[kind] and heading.unit != "c"
    if kind == "temperature" and not known:
        return "/" in heading.unit  # A rate. Digatron writes the sensor's name where the unit goes.
    return bool(heading.unit) and heading.unit not in UNITS.get(kind, ())


def _by_name(table: Table, vendor: Format, role: str, found: dict[str, int]) -> int | None:
    free = [
        (index, heading)
        for index, heading in enumerate(table.headings)
        if index not in found.values() and not _of_another_kind(heading, vendor, role)
    ]
    for pattern in patterns(role, vendor):
        matches = [index for index, heading in free if re.fullmatch(pattern, heading.name)]
        if matches and (index := _choose(table, vendor, role, matches)) is not None:
            return index
    return None


def _by_unit(table: Table, vendor: Format, role: str, found: dict[str, int]) -> int | None:
    """A column with an unknown name still counts if it is the only one with the role's unit."""
    if role not in (*vendor.essential, "temperature") or (
        role == "time" and found.keys() & set(CLOCKS)
    ):
        return None
    matches = [
        index
        for index, heading in enumerate(table.headings)
        if index not in found.values()
        and (heading.unit in UNITS[ROLES[role]] or (role, heading.text) == ("temperature", "T"))
        and not NOT_MEASURED.search(heading.name)
        and not (role == "temperature" and _only_shares_a_letter(heading))
        and not (role == "voltage" and heading.name.startswith("aux"))
    ]
    if role == "voltage" and (cells := cell_columns(table)):
        matches = [index for index in matches if index not in cells] or cells[:1]
    return _choose(table, vendor, role, matches) if matches else None


def _only_shares_a_letter(heading: Heading) -> bool:
    """C is also a rate and a coulomb, F a farad and K a thousand."""
    if re.search(f"{THERMAL}|^t", heading.name) or "°" in heading.text:
        return False
    return heading.unit in ("f", "k") or bool(
        re.search("cycle|rate|cap|charge|^q|curr", heading.name)
    )


def _choose(table: Table, vendor: Format, role: str, matches: list[int]) -> int | None:
    """The one of several columns with equally good names."""
    if ROLES[role] == "temperature":
        matches = _by_number(table, matches)
        return next((index for index in matches if _connected(table, index)), matches[0])
    if role == "state":
        return next(
            (i for i in matches if np.isfinite(values.directions(table.sample(i))).any()), None
        )
    if role == "time":
        # By custom `t` is time and `T` temperature; of stated units, seconds are best.
        matches = [i for i in matches if table.headings[i].text != "T"] or matches
        factors = {i: UNITS["time"].get(table.headings[i].unit, np.inf) for i in matches}
        return min(matches, key=lambda index: abs(np.log(factors[index])))
    if role in vendor.essential and role != "speed":  # A trace often has its speed in two units.
        # BioLogic's <I> is the mean over the interval, as our current is; our voltage is not.
        fitting = [
            i for i in matches if table.headings[i].text.startswith("<") == (role == "current")
        ]
        matches = fitting or matches
        first, *others = (
            table.numbers(table.sample(i)) * UNITS[role].get(table.headings[i].unit, 1)
            for i in matches
        )
        if not all(np.allclose(first, other, rtol=1e-3, equal_nan=True) for other in others):
            named = " and ".join(f"{i + 1} ({table.headings[i].text!r})" for i in matches[:6])
            differently = len({table.headings[index].text for index in matches}) > 1
            in_turn = not np.nansum(np.abs(first * others[0]))
            if role == "current" and len(others) == 1 and differently and in_turn:
                raise InputError(
                    f"{table.source}: columns {named} seem to hold charge and discharge apart. "
                    "Add a column with one less the other, and name it with --column current=NAME."
                )
            live = (i for i, column in zip(matches, (first, *others), strict=True) if column.any())
            fix = {"columns": {role: next(live, matches[0]) + 1}}
            raise Fixable(
                f"{table.source}: columns {named} could each be the {role}. Choose one, as with "
                f"{flags(fix)}.",
                **fix,
            )
    return matches[0]


def _connected(table: Table, index: int) -> bool:
    sample = table.numbers(table.sample(index))
    return bool(np.any((sample > -100) & (sample < 450) & (sample != 0)))


def _sort_clocks(table: Table, found: dict[str, int], options: Options) -> None:
    """Headings do not tell elapsed time from dates, but the values do."""
    kinds = {role: times.spelling(table.sample(found[role])) for role in CLOCKS if role in found}
    if kinds.get("time") == "dates":
        found["stamp"] = found.pop("time")
    elif kinds.get("stamp") in ("numbers", "durations"):
        sample = table.sample(found["stamp"])
        if (
            kinds["stamp"] == "durations"
            or not np.isfinite(times.epochs(table.numbers(sample))).any()
        ):
            index = found.pop("stamp")
            if not found.keys() & set(CLOCKS) and not options.period:
                found["time"] = index


def _require(table: Table, vendor: Format, found: dict[str, int], options: Options) -> None:
    absent = [role for role in ("current", "voltage") if role not in found]
    if absent == ["current"] and vendor.current_from_counter and "counter" in found:
        absent = []
    timeless = not options.period and not found.keys() & set(CLOCKS)
    lacking = ["time"] * timeless + absent
    if lacking and not table.has_header:
        raise headerless(table, lacking)
    if lacking:
        advice = " ".join(f"--column {role}=NAME" for role in lacking)
        raise (NotARecord if absent else InputError)(
            f"{table.source}: no {' or '.join(absent or lacking)} column was "
            f"found{', and no time' * bool(absent and timeless)}. {table.listing()} Give "
            f"{advice}{'; with no time, give the sample period with --period SECONDS' * timeless}."
        )


def _suffix(cells: list[object], kind: str) -> str:
    found = (
        re.fullmatch(r"[-+.,\d ]*\d ?([^\d\s]{1,7})", str(cells[0]).strip()[:40]) if cells else None
    )
    return found[1] if found and plain_unit(found[1]) in UNITS.get(kind, ()) else ""


def _source(table: Table, vendor: Format, role: str, index: int, options: Options) -> RoleColumn:
    heading = table.headings[index]
    suffix = _suffix(table.sample(index)[:1].tolist(), ROLES[role])
    unit = options.units.get(role, plain_unit(suffix) or heading.unit)
    if not unit and heading.name in UNITS.get(ROLES[role], ()) and role != "temperature":
        unit = heading.name  # As in `mAmps` and `Minutes`.
    if unit not in UNITS.get(ROLES[role], ()):
        if unit and role in vendor.essential and times.spelling(table.sample(index)) == "numbers":
            raise InputError(
                f"{table.source}: the unit of {heading.text!r} is not one of {role}. Give it with "
                f"--unit {role}=UNIT, or choose another column with --column {role}=NAME."
            )
        unit = ""
    by_unit = {3600: "hm", 60: "ms", 1: "ms"}.get(round(UNITS["time"].get(unit, 0)))
    layout = by_unit or heading.layout
    return RoleColumn(index, heading.text, unit, role in options.units, suffix, layout)
