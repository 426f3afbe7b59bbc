"""A recipe's `[life]`: each run's cell is as a duty and a climate have left it on some day."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import xarray as xr

from battery_sim.core.errors import InputError
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Variation
from battery_sim.synthesis.draws import Given
from battery_sim.synthesis.grids import Grid

SETTINGS = ("load", "ambient", "every", "sei", "plating", "lam")
"""With the cell, these make one life. `day` chooses within it."""
_KNOWN_ALREADY = ("soh", "capacity_ah", "cycles")


class Lives:
    def __init__(self) -> None:
        self._lives: dict[tuple[Hashable, ...], xr.Dataset] = {}

    def open(self, index: int, cell: Cell, grid: Grid, seed: int, folder: Path | None) -> None:
        """Age the plan's cell number `index` in each of the ways that the grid asks for."""
        given = [key for key in SETTINGS if f"life.{key}" in grid.axes]
        if not given and "life.day" not in grid.axes:
            return
        if "load" not in given or "life.day" not in grid.axes:
            raise InputError("[life] needs `load` and `day`. Add them.")
        for name in {f"life.{key}" for key in given} & grid.drawn:
            raise InputError(f"{name} is drawn, and each value costs a whole life. Give a list.")
        from battery_sim.models.ageing.life import age

        days = max(*grid.possible("life.day"), 1.0)
        for values in product(*(grid.possible(f"life.{key}") for key in given)):
            settings = dict(zip(given, values, strict=True))
            key, load = _key(index, settings), settings["load"]
            if key not in self._lives or self._lives[key]["day"][-1] < days:
                life = self._lives[key] = age(
                    cell,
                    folder / load
                    if folder and len(load) < 200 and (folder / load).is_file()
                    else load,
                    days=days,
                    temperature=settings.get("ambient"),
                    every=settings.get("every"),
                    mechanisms={k: settings[k] for k in SETTINGS[3:] if k in settings} or None,
                    until_soh=0.5,
                    seed=seed,
                )
                if life["day"][-1] < days:
                    raise InputError(
                        f"under {life.attrs['cycle']}, {cell.name} lasts only to day "
                        f"{float(life['day'][-1]):,.0f}. Lower life.day."
                    )

    def worn(
        self, index: int, cell: Any, settings: Mapping[str, Given], variation: Variation
    ) -> tuple[Variation, dict[str, float]]:
        """The run's variation with its age added, and the causes as its coordinates."""
        names = (str(name) for life in self._lives.values() for name in life)
        causes = {name: math.nan for name in names if name not in _KNOWN_ALREADY}
        if not settings:
            return variation, causes
        from battery_sim.models.ageing.life import health_at
        from battery_sim.models.ageing.mechanisms import wear_of

        health = health_at(self._lives[_key(index, settings)], settings["day"])
        causes |= {name: health[name] for name in causes.keys() & health.keys()}
        if "resistance" not in health:
            wear = tuple(wear_of(cell, health).items())
            return replace(variation, parameters=(*variation.parameters, *wear)), causes
        left, resistance = health["soh"] / cell.soh, variation.resistance * health["resistance"]
        return replace(variation, health=variation.health * left, resistance=resistance), causes


def _key(index: int, settings: Mapping[str, Given]) -> tuple[Hashable, ...]:
    return index, *map(settings.get, SETTINGS)
