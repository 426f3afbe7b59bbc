"""Turns a recipe into its runs. Each depends only on the recipe, the seed and its own index."""

import math
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError, warn
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import NOMINAL, RESISTANCE_GROWTH, Job, Step, Variation
from battery_sim.loads.experiments import own_temperature
from battery_sim.loads.library import Library
from battery_sim.loads.resolve import Load, Repeat, Survey, load_name, resolve_load, survey_load
from battery_sim.models.cells import load_cell
from battery_sim.models.trust import check_range
from battery_sim.synthesis.dealing import Dealer
from battery_sim.synthesis.draws import Given, possibilities
from battery_sim.synthesis.grids import Grid, Grids, identity
from battery_sim.synthesis.lives import Lives
from battery_sim.synthesis.recipe import TABLE_CHECKS, Recipe
from battery_sim.synthesis.sensors import NO_FAULT, check_fault_is_named, doubt_units

MAX_PAIRINGS = 10_000
ACTIVE_MATERIAL_LOSS = 0.5
"""Per unit of fade."""

_CELL_OPTIONS = ("capacity", "overrides", "options", "solver")
_OWN_COORDINATE = ("cell", "model", "load", "repeat", "at_limit", "ambient", "soc")


@dataclass(frozen=True, eq=False)
class Run:
    """One run, ready for any worker."""

    cell: int
    """Index in the plan's cells."""
    job: Job
    duration: float | None
    sleep_after: float | None
    sensors: Mapping[str, Given]
    noise_seed: int
    facts: dict[str, Given]
    """The run's coordinates in the dataset."""


class Plan:
    """Every run of a recipe, made on demand. Its cells and loads are opened and checked at once."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._settings = Grids(recipe)
        self._grids, self.size = self._settings.each, self._settings.runs
        self._library = Library(recipe.folder)
        self._lives = Lives()
        self.cells: list[Cell] = []
        self._cell_indices: dict[tuple[Hashable, str | None], int] = {}
        self._names: dict[object, str] = {}
        self._pairings: dict[tuple[Hashable, ...], tuple[Cell, Load, Repeat]] = {}
        self._surveys: dict[Hashable, Survey] = {}
        for grid in self._grids:
            with _located(recipe):
                self._open(grid)
        with _located(recipe):
            for _ in self.loads():
                pass
        self._recorded = self._varying_settings()
        for grid in filter(self._settings.repeat, self._grids):
            noisy = any(key.endswith("_noise") for key in grid.axes)
            sampled = any(grid.axes.get("variation.doubt", ()))
            seeded = (self._survey(load).follows_seed for load in grid.possible("load"))
            if not (grid.drawn or noisy or sampled or any(seeded)):
                warn(
                    f"{recipe.source} draws nothing at random, so some of its runs are the same. "
                    "Add a draw, or ask for fewer runs."
                )
        with _located(recipe):
            self._dealer = Dealer(self._settings, recipe.source, self._cell, self._survey)

    def _open(self, grid: Grid) -> None:
        if "cell" not in grid.axes:
            raise InputError("it names no cell. Add `cell`, or give --cell.")
        check_fault_is_named(set(grid.axes))
        ambients, changes = grid.possible("ambient"), [0.0, *grid.possible("ambient_change")]
        choices = [grid.possible(key) for key in ("cell", "model", "load", "repeat")]
        if len(self._pairings) + math.prod(map(len, choices)) > MAX_PAIRINGS:
            raise InputError(
                f"it pairs cells, models, loads and repeats in over {MAX_PAIRINGS:,} ways. "
                "Split it, or vary one cell with `variation`."
            )
        sensors = {
            key.removeprefix("sensors."): grid.possible(key)
            for key in grid.axes
            if key.startswith("sensors.")
        }
        for source, model in product(*choices[:2]):
            if (key := (identity(source), model)) not in self._cell_indices:
                self._cell_indices[key] = len(self.cells)
                self.cells.append(_open_cell(source, model, self.recipe.folder))
            cell = self.cells[self._cell_indices[key]]
            _check_parameters(cell, grid)
            if sensors:
                doubt_units(cell, sensors)
            self._lives.open(
                self._cell_indices[key], cell, grid, self.recipe.seed, self.recipe.folder
            )
            check_range(cell, min(ambients) + min(changes), max(ambients) + max(changes))
            for load, repeat in product(*choices[2:]):
                self._pairings[key, identity(load), repeat] = cell, load, repeat
        self._names |= {identity(load): load_name(load) for load in grid.possible("load")}
        if "ambient" not in grid.axes and any(map(own_temperature, grid.possible("load"))):
            warn(f"{self.recipe.source}: an experiment's temperature is not used. Give `ambient`.")
        for load in grid.axes["load"] if len(grid.axes["load"]) > 1 else ():
            if isinstance(load, str) and load.lower().startswith("rest for") and len(load) < 30:
                warn(
                    f"{self.recipe.source}: {load!r} is a run of its own, since a list of loads "
                    "is a grid. For the steps of one protocol, use a list within the list."
                )

    def _survey(self, load: Load) -> Survey:
        if (key := identity(load)) not in self._surveys:
            cell = next(pairing[0] for own, pairing in self._pairings.items() if own[1] == key)
            self._surveys[key] = survey_load(load, cell, self.recipe.period, self._library)
        return self._surveys[key]

    def _cell(self, source: Given, model: str | None) -> Cell:
        return self.cells[self._cell_indices[identity(source), model]]

    def loads(self) -> Iterator[tuple[Step, ...]]:
        """Each load as each of its cells would run it, with nothing drawn."""
        return (self._steps(*pairing) for pairing in self._pairings.values())

    def _steps(self, cell: Cell, load: Load, repeat: Repeat, **more: Any) -> tuple[Step, ...]:
        period, library = self.recipe.period, self._library
        return resolve_load(
            load, cell, period=period, repeat=repeat, on_grid=True, library=library, **more
        )

    def _varying_settings(self) -> list[str]:
        """The numbers that differ between runs, and so become coordinates."""
        keys = dict.fromkeys(key for grid in self._grids for key in grid.axes)
        return [
            key
            for key in keys
            if key not in _OWN_COORDINATE
            and len({v for grid in self._grids for v in possibilities(grid.axes.get(key, (None,)))})
            > 1
        ]

    def run(self, index: int) -> Run:
        split = self._dealer.split(index)
        grid, values, load_seed, noise_seed = self._settings.setting(index, split == "train")
        tables: dict[str, dict[str, float]] = {table: {} for table in TABLE_CHECKS}
        for key in grid.axes:
            table, dot, name = key.partition(".")
            if dot:
                tables[table][name] = values[key]
        cell_index = self._cell_indices[identity(values["cell"]), values["model"]]
        cell, cycle = self.cells[cell_index], self._names[identity(values["load"])]
        ambient = values["ambient"] + values["ambient_change"] / 2
        facts = {
            "name": f"{cycle[:30]} {ambient:.3g} °C #{index}",
            "cell": cell.name,
            "model": cell.model,
            "cycle": cycle,
            "ambient": ambient,
            "split": split,
            "starting_soc": values["soc"],
            **{
                _coordinate_name(key): _as_coordinate(key, values.get(key))
                for key in self._recorded
            },
        }
        try:
            steps = self._steps(
                cell,
                values["load"],
                values["repeat"],
                seed=load_seed,
                vehicle=tables["vehicle"] or None,
                scale=(values["discharge_scale"], values["charge_scale"]),
            )
        except InputError as error:
            steps, facts["stop_reason"] = (), f"failed: {error}"
        variation = _variation(tables["variation"], tables["ageing"], noise_seed + 1)
        if drawn := tuple(tables["parameters"].items()):
            variation = replace(variation, parameters=drawn)
        variation, causes = self._lives.worn(cell_index, cell, tables["life"], variation)
        facts |= causes
        job = Job(
            _shortened(steps, values["duration"]),
            soc=values["soc"],
            ambient=_ambient(values),
            isothermal=grid.isothermal,
            at_limit=values["at_limit"],
            empty_c_rate=values["empty_c_rate"],
            variation=variation,
            states=self.recipe.states,
        )
        logging = values["duration"], values["sleep_after"], tables["sensors"], noise_seed
        return Run(cell_index, job, *logging, facts)

    def sample(self, count: int) -> list[Run]:
        """Runs spread over the whole plan."""
        return [self.run(index) for index in self._settings.spread(count)]


@contextmanager
def _located(recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{recipe.source}: {error}") from None


def _as_coordinate(key: str, value: float | str | None) -> float | str:
    missing = {"sensors.fault": NO_FAULT, "life.load": ""}.get(key, math.nan)
    return missing if value is None else value


def _coordinate_name(key: str) -> str:
    """`parameters.Negative particle radius [m]` becomes `parameters_negative_particle_radius`."""
    return re.sub(r"\W+", "_", re.sub(r" \[.*\]", "", key)).strip("_").lower()


def _check_parameters(cell: Any, grid: Grid) -> None:
    """Build the model with the drawn names now, so that a wrong one is found before any run."""
    keys = [key for key in grid.axes if key.startswith("parameters.")]
    if keys and not hasattr(cell, "with_parameters"):
        raise InputError(
            f"{cell.name} has no physical parameters to draw. Use `variation`, or a physics cell."
        )
    for end in (min, max) if keys else ():
        varied = cell.with_parameters({k.partition(".")[2]: end(grid.possible(k)) for k in keys})
    if keys and (message := varied.unread()):
        raise InputError(message)


def _open_cell(source: Given, model: str | None, folder: Path | None) -> Cell:
    """A cell as `load_cell` takes it; or a table: of a pack, or of `cell` and its options."""
    options: dict[str, Given] = {}
    if isinstance(source, dict):
        if "members" in source:
            from battery_sim.models.packs.pack import Pack

            return load_cell(Pack.from_dict(source, (folder or Path()) / "cell"), model)
        options = {str(key): value for key, value in source.items()}
        if "cell" not in options or options.keys() - {"cell", *_CELL_OPTIONS}:
            raise InputError(
                "a cell given as a table has `cell` and any of `capacity`, `overrides`, `options` "
                "and `solver`; a pack has `members` and `connection`."
            )
        source = options.pop("cell")
    if isinstance(source, str) and folder and os.path.isfile(os.path.join(folder, source)):
        source = folder / source
    return load_cell(source, model, **options)


def _ambient(values: Mapping[str, Given]) -> float | tuple[np.ndarray, np.ndarray]:
    start, change = values["ambient"], values["ambient_change"]
    if not change:
        return start
    return np.array([0.0, values["ramp_duration"]]), np.array([start, start + change])


def _variation(spread: Mapping[str, Given], ageing: Mapping[str, float], seed: int) -> Variation:
    """Circuits age by `health`, physics cells by lost lithium and material."""
    if not spread and not ageing:
        return NOMINAL
    cell, fade = Variation(**spread), ageing.get("fade", 0.0)
    if cell.doubt:
        cell = replace(cell, sample=seed)
    if not fade:
        return cell
    material = fade * ageing.get("active_material_loss", ACTIVE_MATERIAL_LOSS)
    return replace(
        cell,
        health=cell.health * (1 - fade),
        resistance=cell.resistance
        * (1 + fade * ageing.get("resistance_growth", RESISTANCE_GROWTH)),
        lost_lithium=1 - (1 - cell.lost_lithium) * (1 - fade),
        lost_active_material=1 - (1 - cell.lost_active_material) * (1 - material),
    )


def _shortened(steps: tuple[Step, ...], duration: float | None) -> tuple[Step, ...]:
    """No step needs to outlast the run."""
    if duration is None:
        return steps
    shortened = list(steps[:1])
    for step in steps[1:]:
        enough = math.ceil(duration / step.periods.min())
        cut = step.samples > enough
        shortened.append(replace(step, samples=enough) if cut else step)
    return tuple(shortened)
