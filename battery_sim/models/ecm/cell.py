"""The circuit as a cell: its tables, their checks, and its JSON file."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from battery_sim.core.errors import (
    InputError,
    check_number,
    check_positive,
    check_temperature,
    check_whole,
    unknown,
)
from battery_sim.core.files import Content, PathLike, check_version, write_text
from battery_sim.core.jobs import NOMINAL, Job, Trace, Variation
from battery_sim.core.units import KELVIN
from battery_sim.models.ecm.circuit import QUANTITIES, Tables
from battery_sim.models.ecm.doubt import Doubt
from battery_sim.models.ecm.states import STATES, TABLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Numbers: TypeAlias = Any
"""Given as a number, a list or an array, and held as an array."""

FORMAT, FORMAT_VERSION = "battery-sim-circuit", 2
NEGLIGIBLE = 1e-30
MAX_BREAKPOINTS = 2000
MAX_SAMPLES = 10_000
DEFAULTS = {name: table.absent for name, table in TABLES.items() if table.absent}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Circuit:
    """An equivalent circuit. Make one with `fit`, `load_cell`, or from your own numbers:

        Circuit(capacity_ah=3, ocv=[3.0, 3.7, 4.2], tables={"r0": 0.02, "r1": 0.01, "tau1": 30})

    Each table is a number, one value for each of `soc`, or rows over `soc` with a column for each
    of `temperatures`. `charge_tables` replace their namesakes while the cell is charged.
    """

    capacity_ah: float
    ocv: Numbers
    tables: Mapping[str, Numbers]
    charge_tables: Mapping[str, Numbers] = field(default_factory=dict)
    soc: Numbers = (0.0, 1.0)
    temperatures: Numbers = (25.0,)
    ocv_soc: Numbers = None
    """SOC of each row of `ocv`; evenly spaced from 0 to 1 unless given."""
    voltage_limits: tuple[float, float] = (0.0, 0.0)
    """The ends of `ocv` unless given."""
    hysteresis_rate: float = 0.0
    heat_capacity: float | None = None
    """J/K. Without both thermal constants, the cell stays at the ambient temperature."""
    thermal_resistance: float | None = None
    """K/W, to the ambient."""
    entropic_coefficient: float = 0.0
    """dOCV/dT in V/K, for the reversible heat."""
    measured_temperatures: tuple[float, float] | None = None
    """The coldest and hottest that the numbers rest on; the ends of `temperatures` unless given."""
    measured_soc: tuple[float, float] | None = None
    """Likewise the lowest and highest SOC."""
    measured_loads: Mapping[str, Numbers] | None = None
    """Likewise the largest `sustained` and `peak` currents, in A on charge and on discharge."""
    doubt: Any = None
    """What the fit could not pin down, from which `samples` draws."""
    name: str = "circuit"
    description: str = ""
    notes: Mapping[str, Any] = field(default_factory=dict)
    """Where the numbers came from."""

    model: ClassVar[str] = "ecm"

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        put("capacity_ah", check_positive(self.capacity_ah, "capacity_ah", "Ah"))
        put("soc", _axis(self.soc, "soc", 2))
        put("temperatures", _axis(self.temperatures, "temperatures", 1))
        for value in self.temperatures:
            check_temperature(value, "temperatures")
        rows = len(np.atleast_1d(_numbers(self.ocv, "ocv")))
        even = np.linspace(0, 1, max(rows, 2))
        put("ocv_soc", _axis(even if self.ocv_soc is None else self.ocv_soc, "ocv_soc", 2))
        put("ocv", self._table(self.ocv, "ocv", self.ocv_soc))
        if (np.diff(self.ocv, axis=0) < -1e-9).any():
            raise InputError("ocv falls as SOC rises. List it from empty to full.")
        for group in ("tables", "charge_tables"):
            given = getattr(self, group)
            if not isinstance(given, Mapping):
                raise InputError(f"{group} should map names such as r0 to numbers.")
            for name in given.keys() - set(QUANTITIES):
                raise unknown("table", name, QUANTITIES)
            put(group, {name: self._table(given[name], name, self.soc) for name in given})
        for pair in "123":
            if {f"r{pair}", f"a{pair}"} & self.tables.keys() and f"tau{pair}" not in self.tables:
                raise InputError(f"RC pair {pair} has no time constant. Add tau{pair}, in s.")
        limits = _numbers(self.voltage_limits, "voltage_limits")
        if not limits.any():
            limits = np.array([self.ocv.min(), self.ocv.max()])
        if limits.shape != (2,) or limits[0] >= limits[1]:
            raise InputError(f"voltage_limits are {limits}. Give the lower, then the upper, in V.")
        put("voltage_limits", tuple(limits.tolist()))
        for name in ("measured_temperatures", "measured_soc"):
            if getattr(self, name) is not None:
                ends = _numbers(getattr(self, name), name)
                if ends.shape != (2,) or ends[0] > ends[1]:
                    raise InputError(f"{name} is {ends}. Give the lowest, then the highest.")
                put(name, tuple(ends.tolist()))
        if self.measured_loads is not None:
            put("measured_loads", _loads(self.measured_loads))
        if self.doubt is not None and not isinstance(self.doubt, Doubt):
            put("doubt", Doubt.from_dict(self.doubt))
        for name in ("hysteresis_rate", "entropic_coefficient"):
            put(name, check_number(getattr(self, name), name))
        if self.heat_capacity is not None or self.thermal_resistance is not None:
            for name in ("heat_capacity", "thermal_resistance"):
                put(name, check_positive(getattr(self, name), name))

    def _table(self, given: ArrayLike, name: str, rows: np.ndarray) -> np.ndarray:
        values, shape = _numbers(given, name), (rows.size, self.temperatures.size)
        if (values < 0).any():
            raise InputError(f"{name} holds {values.min():g}. No entry may be negative.")
        try:
            return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {values.shape}. Give one number, {shape[0]} values over SOC, "
                f"or {shape[0]} rows of {shape[1]}, one for each temperature."
            ) from None

    @property
    def soc_reference_ah(self) -> float:
        return self.capacity_ah

    @property
    def soh(self) -> float:
        """Under 1 for a cell from `cell_at`."""
        soh = self.notes.get("soh") if isinstance(self.notes, Mapping) else None
        return soh if isinstance(soh, float) and 0 < soh < 1 else 1.0

    @cached_property
    def nominal_voltage(self) -> float:
        return float(np.interp(np.linspace(0.1, 1, 19), self.ocv_soc, self.ocv_at(25.0)).mean())

    @property
    def temperature_range(self) -> tuple[float, float]:
        ends = float(self.temperatures[0]), float(self.temperatures[-1])
        return self.measured_temperatures or ends

    def ocv_at(self, temperature: float) -> np.ndarray:
        """The OCV at each of `ocv_soc`."""
        at, grid = -1 / (temperature + KELVIN), -1 / (self.temperatures + KELVIN)
        return self.ocv @ np.array([np.interp(at, grid, row) for row in np.eye(grid.size)])

    def soc_at(self, rest_voltage: float, temperature: float = 25.0) -> float:
        return float(np.interp(rest_voltage, self.ocv_at(temperature), self.ocv_soc))

    @cached_property
    def _nominal(self) -> Tables:
        shape = (self.soc.size, self.temperatures.size)
        sides = [
            np.stack([np.broadcast_to(side.get(name, 0.0), shape) for name in QUANTITIES], -1)
            for side in (
                DEFAULTS | {**self.tables},
                DEFAULTS | {**self.tables, **self.charge_tables},
            )
        ]
        logs, ocv, kelvin = (
            np.log(np.maximum(sides, NEGLIGIBLE)),
            self.ocv,
            self.temperatures + KELVIN,
        )
        if kelvin.size == 1:
            logs, ocv, kelvin = logs.repeat(2, 2), ocv.repeat(2, 1), kelvin + np.array([0, 1])
        return Tables(
            np.array(self.soc),
            -1 / kelvin,
            logs,
            np.array(self.ocv_soc),
            np.array(ocv, order="C"),
            self.capacity_ah,
            self.hysteresis_rate,
            self.heat_capacity or 1.0,
            self.thermal_resistance or 0.0,
            self.entropic_coefficient,
        )

    def packed(self, variation: Variation = NOMINAL) -> Tables:
        """The tables as compiled code reads them."""
        if not variation.doubt:
            return _varied(self._nominal, variation)
        if self.doubt is None:
            raise InputError(
                f"{self.name} has no recorded doubt, so it has no samples and no band. Only `fit` "
                "records one: fit the cell again, or spread it by a recipe's other variations."
            )
        sample = _varied(*self.doubt.sample(self._nominal, variation.sample, variation.doubt))
        return _varied(sample, replace(variation, doubt=0.0, sample=0))

    def samples(self, n: int, seed: int = 0) -> list["Circuit"]:
        """`n` circuits that the fit's tests cannot tell from this one.

        They agree where the tests were telling, and part ways under harder loads and at other
        temperatures. Each is the cell on some later day, with a `capacity_ah` of its own.
        """
        n, seed = check_whole(n, "n", 0, MAX_SAMPLES), check_whole(seed, "seed", 0, 2**63)
        numbers = np.random.default_rng(seed).integers(2**63, size=n).tolist()
        drawn = (self.packed(Variation(doubt=1.0, sample=number)) for number in numbers)
        return [unpacked(self, tables, f"{self.name} #{k}") for k, tables in enumerate(drawn)]

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        from battery_sim.models.ecm.running import run_jobs

        return run_jobs(self, jobs)

    def plot(self) -> "Figure":
        """OCV and the tables, over SOC, at each temperature."""
        from battery_sim.reports.plots import plot

        return plot(self)

    def to_dict(self) -> Content:
        content = {f.name: getattr(self, f.name) for f in fields(self)}
        head = {"format": FORMAT, "format_version": FORMAT_VERSION}
        head |= {key: content.pop(key) for key in ("name", "description", "notes")}
        return json.loads(json.dumps(head | content, default=_plain))

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], source: object) -> "Circuit":
        check_version(content, FORMAT_VERSION, source)
        given = {k: v for k, v in content.items() if k not in ("format", "format_version")}
        try:
            for key in given.keys() - {f.name for f in fields(cls)}:
                raise unknown("key", key, (f.name for f in fields(cls)))
            for key in {"capacity_ah", "ocv", "tables"} - given.keys():
                raise InputError(f"{key!r} is missing. Add it.")
            return cls(**given)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def save(self, path: PathLike) -> None:
        text = json.dumps(self.to_dict(), indent=1, ensure_ascii=False)
        one_line_a_row = re.sub(r"\[\n[-+.,e\d\s]+\]", lambda m: json.dumps(json.loads(m[0])), text)
        write_text(path, one_line_a_row + "\n")

    def __repr__(self) -> str:
        pairs = sum(f"tau{pair}" in self.tables for pair in "123")
        return (
            f"<Circuit {self.name!r}: {self.capacity_ah:.4g} Ah, "
            f"{self.voltage_limits[0]:.3g} to {self.voltage_limits[1]:.3g} V, {pairs} RC pairs, "
            f"{self.temperature_range[0]:.0f} to {self.temperature_range[1]:.0f} °C>"
        )


def _varied(tables: Tables, v: Variation) -> Tables:
    if v == NOMINAL:
        return tables
    factors = [math.prod(getattr(v, f) for f in table.varied_by) for table in TABLES.values()]
    return tables._replace(
        logs=tables.logs + np.log(factors),
        ocv=tables.ocv + (v.ocv_offset + v.ocv_tilt * (1 - tables.ocv_soc))[:, None],
        capacity_ah=tables.capacity_ah * v.capacity * v.health,
        heat_capacity=tables.heat_capacity * v.heat_capacity,
        thermal_resistance=tables.thermal_resistance * v.thermal_resistance,
    )


def unpacked(cell: Circuit, tables: Tables, name: str) -> Circuit:
    """The cell with these tables in place of its own, and with no doubt."""
    discharge, charge = (
        {
            key: np.exp(side[..., QUANTITIES.index(key)])
            for key in {**cell.tables, **cell.charge_tables}
        }
        for side in tables.logs
    )
    warms = cell.heat_capacity is not None
    return replace(
        cell,
        name=name,
        capacity_ah=tables.capacity_ah,
        temperatures=(-1 / tables.coldness - KELVIN).round(9),
        ocv=tables.ocv.clip(min=0),
        tables=discharge,
        charge_tables={key: it for key, it in charge.items() if (it != discharge[key]).any()},
        heat_capacity=tables.heat_capacity if warms else None,
        thermal_resistance=tables.thermal_resistance if warms else None,
        measured_temperatures=cell.temperature_range,
        doubt=None,
    )


def _loads(given: object) -> dict[str, tuple[float, ...]]:
    kinds = ("sustained", "peak")
    if isinstance(given, Mapping) and given.keys() == set(kinds):
        loads = _numbers([given[kind] for kind in kinds], "measured_loads")
        if loads.shape == (2, 2) and (loads >= 0).all():
            return dict(zip(kinds, map(tuple, loads.tolist()), strict=True))
    raise InputError("measured_loads should give sustained and peak, each as two currents in A.")


def _plain(array: np.ndarray | Doubt) -> object:
    """A table that is the same everywhere is stored as one number."""
    if isinstance(array, Doubt):
        return array.to_dict()
    return array[0, 0] if array.ndim == 2 and not np.ptp(array) else array.tolist()


def _numbers(given: ArrayLike, name: str) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} should hold finite numbers, in rows of equal length.")
    return values


def _axis(given: ArrayLike, name: str, fewest: int) -> np.ndarray:
    values = np.atleast_1d(_numbers(given, name))
    if (
        values.ndim > 1
        or not fewest <= values.size <= MAX_BREAKPOINTS
        or (np.diff(values) <= 0).any()
    ):
        raise InputError(f"{name} should list {fewest} to {MAX_BREAKPOINTS:,} rising values.")
    return values


def used_states(cell: Circuit) -> list[str]:
    """The names of the states, beside the SOC, that have an effect in this cell."""
    sides = cell.tables, cell.charge_tables
    present = {name for side in sides for name, table in side.items() if table.any()}
    return [name for name, lag in STATES.items() if present.intersection(lag.needs)]
