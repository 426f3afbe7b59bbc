"""A table's chosen columns as numbers, while they are checked and repaired."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from battery_sim.core.errors import InputError, warn
from battery_sim.cyclers import times, values
from battery_sim.cyclers.columns import CLOCKS, RoleColumn
from battery_sim.cyclers.formats import Format
from battery_sim.cyclers.headings import UNITS
from battery_sim.cyclers.options import ROLES, Options
from battery_sim.cyclers.refusals import Fixable
from battery_sim.cyclers.signals import Floats
from battery_sim.cyclers.table import Parser, Rows, Table

Mask = NDArray[np.bool_]


@dataclass
class Log:
    """Signals by role, in s, A, V, Ah and W as far as the headings tell, and their repairs."""

    table: Table
    vendor: Format
    sources: dict[str, RoleColumn]
    options: Options
    rows: Rows
    signals: dict[str, Floats]
    repairs: list[str] = field(default_factory=list)
    start: float | None = None  # Wall clock of the first row, in seconds since 1970.
    time_is_sure: bool = False  # Its unit was given, spelt h:m:s, or checked against dates.
    zero_sensor: str = ""  # The heading of a temperature that reads 0 throughout.
    kept: NDArray[np.intp] | None = None  # Places among the table's rows, once some are dropped.

    def note(self, text: str, doubtful: bool = False) -> None:
        """Record a repair; warn too if it overrules the file or loses measurements."""
        self.repairs.append(text)
        if doubtful:
            warn(f"{self.table.source}: {text}.")

    def error(self, text: str, index: int | None = None, **fix: str) -> InputError:
        """`fix` holds the options that the text advises, if it is sure of them."""
        row = "" if index is None else f", row {self.rows[index]:,}"
        message = f"{self.table.source}{row}: {text}"
        return Fixable(message, **fix) if fix else InputError(message)

    def where(self, mask: Mask) -> str:
        """As in `19 rows, first row 724`."""
        count, first = int(mask.sum()), self.rows[np.argmax(mask)]
        return f"row {first:,}" if count == 1 else f"{count:,} rows, first row {first:,}"

    def suspect(self, mask: Mask) -> None:
        """Mark rows with one garbled value, whose others then have no say in units or sign."""
        if mask.any():
            self.signals["suspect"] = np.maximum(self.signals.get("suspect", 0.0), mask)

    def are_suspect(self, rows: NDArray[np.intp]) -> Mask:
        marks = self.signals.get("suspect")
        return np.zeros(rows.shape, bool) if marks is None else marks.take(rows, mode="clip") > 0

    def drop(self, mask: Mask) -> None:
        self.rows = self.rows[~mask]
        self.kept = np.flatnonzero(~mask) if self.kept is None else self.kept[~mask]
        for role, signal in self.signals.items():
            self.signals[role] = signal[~mask]


def parser(table: Table, role: str, source: RoleColumn) -> Parser:
    """What turns a role's cells into numbers in our units. Dates may come in two readings."""
    if role == "state":
        return values.directions
    sample = table.sample(source.index)
    spelling = times.spelling(sample) if role in CLOCKS else "numbers"
    if role == "stamp" and spelling == "numbers":
        return lambda column: _stamps(table.numbers(column))
    if role == "stamp" and spelling == "dates":
        return times.year_first_dates if re.match(r"\s*\d{4}", str(sample[0])) else times.dates
    if spelling != "numbers":
        return lambda column: times.durations(column, source.layout)
    factor = UNITS.get(ROLES[role], {}).get(source.unit, 1)
    if source.suffix:
        return lambda column: table.numbers(values.without(column, source.suffix)) * factor
    return table.numbers if factor == 1 else lambda column: table.numbers(column) * factor


def _stamps(numbers: Floats) -> Floats:
    """Dates from date numbers. A number that is no date becomes 1970, and so a stray."""
    dates = times.epochs(numbers)
    return np.where(np.isnan(dates) & np.isfinite(numbers), 0.0, dates)


def load(
    table: Table,
    vendor: Format,
    sources: dict[str, RoleColumn],
    options: Options,
    needed: Sequence[str] = ("current", "voltage"),
) -> Log:
    """The table's rows of data, without empty rows and text between them."""
    if "time" in sources:
        sources.pop("step_time", None)
    clock = next((role for role in CLOCKS if role in sources), None)
    # Dates, step numbers and power only settle doubts, so they are loaded when one arises.
    wanted = [
        role
        for role in sources
        if role in (clock, *needed) or role not in ("stamp", "step", "power")
    ]
    rows, signals = table.load(
        {role: (sources[role].index, parser(table, role, sources[role])) for role in wanted}
    )
    log = Log(table, vendor, sources, options, rows, signals, list(table.repairs))
    _drop_unreadable(log, [role for role in (clock, *needed) if role and role in signals])
    return log


def load_more(log: Log, role: str) -> Floats:
    """One more column, for the rows that the log has kept."""
    source = log.sources[role]
    return load_columns(log, [(source.index, parser(log.table, role, source))])[0]


def load_columns(log: Log, columns: list[tuple[int, Parser]]) -> list[Floats]:
    _, loaded = log.table.load({str(place): column for place, column in enumerate(columns)})
    return [column if log.kept is None else column[log.kept] for column in loaded.values()]


def _drop_unreadable(log: Log, roles: list[str]) -> None:
    signals = [log.signals[role] for role in roles]
    if all(signal.min() > -1e30 and signal.max() < 1e30 for signal in signals):
        return
    absent = {}
    for role in roles:
        signal = log.signals[role]
        present = np.isfinite(signal)
        # An overload code such as 9.9e37 is a garbled reading, which later checks find.
        log.signals[role] = np.where(present, signal.clip(-1e30, 1e30), np.nan)
        absent[role] = ~(present if signal.ndim == 1 else present[:, 0] | present[:, 1])
    broken = np.logical_or.reduce(list(absent.values()))
    if not broken.any():
        return
    for role, mask in absent.items():
        if mask.all():
            raise log.error(
                f"the {role.replace('_', ' ')} column {log.sources[role].heading!r} holds no "
                f"numbers. Choose another with --column {role}=NAME."
            )
    # A log may have rows with only a time, such as messages; a load with one has lost a value.
    telling = [role for role in roles if role not in CLOCKS or "voltage" not in roles]
    empty = np.logical_and.reduce([absent[role] for role in telling])
    last = len(broken) - int(np.argmin(broken[::-1]))
    if roles[0] in CLOCKS:
        empty[last:] |= absent[roles[0]][last:]  # A footer of totals has numbers but no time.
    partial = broken & ~empty
    if partial[last:].sum() == 1 and last > 2 and not broken.all():
        partial[last:] = False
        log.note("left out the last row, which is cut off")
    if broken.all() or (partial.any() and log.options.missing == "refuse"):
        index = int(np.argmax(partial))
        role = next(role for role in roles if absent[role][index])
        heading = log.sources[role].heading
        raise log.error(
            f"{f'the {role}' if heading == role else repr(heading)} is missing or not a number "
            f"({partial.sum():,} of {len(partial):,} rows lack a value). Mend the file, or leave "
            "such rows out with --missing drop.",
            index,
            missing="drop",
        )
    if empty.any():
        log.note(f"left out rows with no current and no voltage ({log.where(empty)})")
    if partial.any():
        log.note(f"left out rows with a missing value ({log.where(partial)})")
    log.drop(broken)
