"""A dataset's recipe: what to simulate, as a TOML file or the same thing in Python."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_choice, check_soc, check_temperature, unknown
from battery_sim.core.files import PathLike, check_version, read_toml
from battery_sim.core.jobs import Variation
from battery_sim.core.settings import Settings, explain
from battery_sim.loads import vehicle
from battery_sim.loads.resolve import check_repeat, load_name
from battery_sim.models.cells import MODELS
from battery_sim.synthesis.draws import Check, Given, number, options, within
from battery_sim.synthesis.sensors import SENSOR_CHECKS
from battery_sim.synthesis.splits import Split

FORMAT_VERSION = 1
MAX_RUNS = 10_000_000
MAX_GROUPS = 1_000
MAX_VALUES = 10_000
"""In one list."""

_FACTOR, _SHARE = within(0.01, 100), within(0, 0.9)
_VARIATION = {field.name: _FACTOR for field in fields(Variation) if field.type is float} | {
    "ocv_offset": within(-1, 1),
    "ocv_tilt": within(-1, 1),
    "doubt": within(0, 3),
    "lost_lithium": _SHARE,
    "lost_active_material": _SHARE,
}


def _named_or_given(value: object) -> object:
    if value is None or isinstance(value, int | float | np.number):
        raise InputError(f"got {value}. Give a name or a file.")
    return value


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"got {str(value)[:40]}. Give a name, a file, or steps in one text.")
    return value


def _vehicle_field(name: str) -> Check:
    return lambda value: getattr(vehicle.Vehicle(**{name: number(value)}), name)


CHECKS: dict[str, Check] = {
    "cell": _named_or_given,
    "model": lambda value: check_choice(str(value).lower(), "model", MODELS),
    "load": _named_or_given,
    "repeat": check_repeat,
    "ambient": lambda value: check_temperature(number(value), "the temperature"),
    "ambient_change": within(-100, 100),
    "ramp_duration": within(1e-3, 1e10),
    "soc": lambda value: check_soc(number(value)),
    "duration": within(1e-3, 1e10),
    "sleep_after": within(0, 1e10),
    "discharge_scale": within(1e-4, 1e4),
    "charge_scale": within(0, 1e4),
    "at_limit": lambda value: check_choice(value, "rule", ("auto", "stop", "derate")),
    "empty_c_rate": within(1e-4, 1e3),
}
"""What can be crossed or drawn. Earlier axes of the grid change more slowly."""

TABLE_CHECKS: dict[str, dict[str, Check]] = {
    "vehicle": {name: _vehicle_field(name) for name in vehicle.FIELDS},
    "variation": _VARIATION,
    "ageing": {
        "fade": _SHARE,
        "resistance_growth": within(0, 20),
        "active_material_loss": within(0, 1),
    },
    "sensors": SENSOR_CHECKS,
    "life": {
        "load": _text,
        "ambient": CHECKS["ambient"],
        "day": within(0, 36_500),
        "every": within(0.01, 1e4),
        **dict.fromkeys(("sei", "plating", "lam"), within(1e-6, 1e6)),
    },
    "parameters": {},
}
"""`parameters` takes any name of PyBaMM's. Those are checked with the cell."""

_OTHER_NAMES = {
    **dict.fromkeys(("cycle", "cycles", "protocol"), "load"),
    **dict.fromkeys(("temperature", "temperatures"), "ambient"),
}
Count = Annotated[int, Field(ge=1, le=MAX_RUNS, strict=True)]


class Group(Settings):
    """The settings of some runs. None leaves one to the recipe, or to its default."""

    cell: Given = None
    model: Given = None
    load: Given = None
    repeat: Given = None
    ambient: Given = None
    ambient_change: Given = None
    ramp_duration: Given = None
    soc: Given = None
    duration: Given = None
    sleep_after: Given = None
    discharge_scale: Given = None
    charge_scale: Given = None
    at_limit: Given = None
    empty_c_rate: Given = None
    vehicle: Given = None
    variation: Given = None
    ageing: Given = None
    life: Given = None
    parameters: Given = None
    sensors: Given = None
    isothermal: bool | None = None
    same_loads: bool | None = None
    copies: Count | None = None
    split: Given = None

    def axes(self) -> dict[str, tuple[Given, ...]]:
        """The options of every setting that is given, by its dotted name."""
        given = {key: (getattr(self, key), check) for key, check in CHECKS.items()}
        for table, checks in TABLE_CHECKS.items():
            for key, value in _table(getattr(self, table), table).items():
                if checks and key not in checks:
                    raise unknown(f"key in {table}:", key, checks)
                given[f"{table}.{key}"] = (value, checks.get(key, number))
        axes = {}
        for key, (value, check) in given.items():
            try:
                if isinstance(value, list | tuple | range) and len(value) > MAX_VALUES:
                    raise InputError(f"over the limit of {MAX_VALUES:,} values. Use a draw.")
                if value is not None:
                    axes[key] = options(value, check)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        return axes

    def splitting(self) -> Split | None:
        if self.split is None:
            return None
        given = {self.split: 1} if isinstance(self.split, str) else _table(self.split, "split")
        try:
            return Split.of(given)
        except InputError as error:
            raise InputError(f"split: {error}") from None


class Recipe(Group):
    """What `generate` simulates. The keywords are the keys of a recipe file:

        Recipe(cell="lg-hg2", load=["us06", "mix"], ambient={"uniform": [-20, 40]}, runs=100)

    A plain value is fixed. Lists are crossed into a grid. A table such as `{"uniform": [a, b]}` is
    drawn anew for each run; the others are `log_uniform`, `normal`, `log_normal` and `choice`.
    Each of `groups` is a further grid, in which its settings replace the recipe's.
    """

    format_version: int = FORMAT_VERSION

    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**63, strict=True)] = 0
    runs: Count | None = None
    """By default, `copies` at each point of the grid."""
    period: Annotated[float, Field(ge=1e-6, le=1e6)] = 1.0
    states: bool = False
    groups: Annotated[tuple[Group, ...], Field(max_length=MAX_GROUPS)] = ()
    _file: Path | None = PrivateAttr(None)

    def __init__(self, /, **content: Given) -> None:
        self._fill(content, "Recipe")

    def _fill(self, content: Mapping[str, Given], source: object) -> None:
        for key in _OTHER_NAMES.keys() & content.keys():
            raise InputError(f"{source}: unknown key {key!r}. Did you mean {_OTHER_NAMES[key]!r}?")
        try:
            Group.__init__(self, **{key: _plain_count(value) for key, value in content.items()})
        except ValidationError as error:
            raise explain(error, source) from None
        for index, group in enumerate((self, *self.groups)):
            try:
                group.axes(), group.splitting()
            except InputError as error:
                place = f"{source}, group {index}" if index else source
                raise InputError(f"{place}, {error}") from None
        if self.load is None and not (self.groups and all(g.load is not None for g in self.groups)):
            raise InputError(f"{source}: 'load' is missing. Add one, such as load = \"us06\".")

    @property
    def source(self) -> str:
        """What to call the recipe in messages."""
        return str(self._file or "Recipe")

    @property
    def folder(self) -> Path | None:
        """Where the files that the recipe names are looked for first."""
        return self._file.parent if self._file else None

    def replace(self, **changes: Given) -> "Recipe":
        """A copy with other settings, which also replace those of every group."""
        groups = [{k: v for k, v in _given(g).items() if k not in changes} for g in self.groups]
        return _made(_given(self) | {"groups": groups} | changes, self._file)

    def to_json(self) -> str:
        """Cells and tables that were given as objects stand as their names."""
        return json.dumps(_given(self), default=_as_plain)


RecipeLike: TypeAlias = Recipe | PathLike | Mapping[str, Given]


def load_recipe(source: RecipeLike) -> Recipe:
    """A recipe from its catalog name, its file or a dict of its keys."""
    if isinstance(source, Recipe):
        return source
    if isinstance(source, Mapping):
        return _made({str(key): value for key, value in source.items()}, None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot use {type(source).__name__} as a recipe. Give a name or a file.")
    file = catalog.find("datasets", source)
    content = read_toml(file)
    check_version(content, FORMAT_VERSION, file)
    if "files" in content or "file" in content:
        raise InputError(f"{file} lists lab files. Make its dataset with `battery-sim convert`.")
    return _made(content, file)


def _made(content: Mapping[str, Given], file: Path | None) -> Recipe:
    recipe = Recipe.__new__(Recipe)
    recipe._fill(content, file or "Recipe")
    recipe._file = file
    return recipe


def _given(group: Group) -> dict[str, Given]:
    return {key: value for key, value in group if key in group.model_fields_set}


def _table(value: object, name: str) -> Mapping[str, Given]:
    if name == "vehicle" and isinstance(value, vehicle.Vehicle):
        return asdict(value)
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name}: got {str(value)[:40]}. Give a table of named values.")
    return value or {}


def _plain_count(value: Given) -> Given:
    return int(value) if isinstance(value, np.integer) else value


def _as_plain(value: Given) -> object:
    if isinstance(value, Group):
        return _given(value)
    if isinstance(value, vehicle.Vehicle):
        return asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, range):
        return list(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return (
        value.name
        if hasattr(value, "soc_reference_ah") and hasattr(value, "model")
        else load_name(value)
    )
