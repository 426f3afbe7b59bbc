"""Deals a recipe's runs to the splits, keeping together those that must not be parted."""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from battery_sim.core.datasets import SPLITS
from battery_sim.core.errors import InputError, unknown, warn
from battery_sim.core.interfaces import Cell
from battery_sim.loads.resolve import Load, Survey
from battery_sim.synthesis.draws import Given
from battery_sim.synthesis.grids import Grid, Grids, identity, is_about_the_log
from battery_sim.synthesis.splits import Split, dealt

DEALT_RUNS = 4_000
"""This many runs are looked at to deal in exact shares. Units that they miss are dealt by lot."""


class _Unit(NamedTuple):
    """Runs that stay together."""

    split: Split
    key: Hashable
    """The load, cell or ambient that is held out whole; or a digest of all that the runs share."""
    ambient: float = 0.0
    """Units are dealt in the same shares at each of these."""


class Dealer:
    def __init__(
        self,
        grids: Grids,
        source: str,
        cell: Callable[[Given, str | None], Cell],
        survey: Callable[[Load], Survey],
    ) -> None:
        """`cell` opens a recipe's cell and model, and `survey` describes one of its loads."""
        self._grids, self._source, self._cell, self._survey = grids, source, cell, survey
        self._places: dict[Hashable, int] = {}
        for grid in grids.each:
            for given in (*grid.possible("cell"), *grid.possible("load")):
                self._places.setdefault(identity(given), len(self._places))
        self._check_held_out()
        grouped = any(grid.split.by or grid.same_loads for grid in grids.each)
        divided = (grid for grid in grids.each if max(grid.split.shares) < 1)
        self._splits: dict[_Unit, int] | None = None
        self._known: dict[int, str] = {}
        if grouped or any(map(self._may_repeat_a_run, divided)):
            looked_at = {index: self._unit(index) for index in grids.spread(DEALT_RUNS)}
            units = dict.fromkeys(looked_at.values())
            if grouped or len(units) < grids.runs:
                self._splits = self._deal(units)
                self._known = {index: self._split_of(unit) for index, unit in looked_at.items()}
                self._warn_of_shared_pieces()

    def split(self, index: int) -> str:
        if self._splits is None:
            return SPLITS[self._grids.splits_by_run[index]]
        return self._known.get(index) or self._split_of(self._unit(index))

    def _split_of(self, unit: _Unit) -> str:
        split = unit.split.named.get(unit.key, (self._splits or {}).get(unit))
        if split is None:
            rng = np.random.default_rng((self._grids.seed, zlib.crc32(ascii(unit.key).encode())))
            shares = np.array(unit.split.shares)
            split = rng.choice(len(SPLITS), p=shares / shares.sum())
        return SPLITS[split]

    def _deal(self, units: Iterable[_Unit]) -> dict[_Unit, int]:
        unnamed: dict[Split, list[_Unit]] = defaultdict(list)
        for unit in units:
            if unit.key not in unit.split.named:
                unnamed[unit.split].append(unit)
        rng = np.random.default_rng(self._grids.seed)
        splits: dict[_Unit, int] = {}
        for split, own in unnamed.items():
            order = sorted((own[k] for k in rng.permutation(len(own))), key=lambda u: u.ambient)
            splits.update(zip(order, dealt(len(own), split.shares).tolist(), strict=True))
            if len(own) < min(sum(map(bool, split.shares)), self._grids.runs):
                what = f"{split.by}s" if split.by else "runs that differ in more than their sensors"
                warn(
                    f"{self._source} has too few {what} to fill every split: {len(own)}. "
                    "Add some, or name one split for all."
                )
        return splits

    def _name(self, by: str, value: Given, model: str | None) -> str | float:
        """As the dataset's coordinates give it."""
        if by == "cell":
            return self._cell(value, model).name
        return self._survey(value).name if by == "load" else value

    def _unit(self, index: int) -> _Unit:
        grid, values, load_seed, _ = self._grids.setting(index)
        if by := grid.split.by:
            return _Unit(grid.split, self._name(by, values[by], values["model"]))
        seed = load_seed if self._survey(values["load"]).follows_seed else None
        for key in ("cell", "load"):
            # An object's identity differs from one call to the next, and its place does not.
            values[key] = self._places[identity(values[key])]
        values["ambient"] = 0.0 if grid.same_loads else values["ambient"]
        shared = sorted(item for item in values.items() if not is_about_the_log(item[0]))
        digest = hashlib.blake2b(ascii((seed, grid.isothermal, shared)).encode(), digest_size=8)
        return _Unit(grid.split, digest.digest(), values["ambient"])

    def _may_repeat_a_run(self, grid: Grid) -> bool:
        """Whether two of its runs may differ in their sensors alone, or in nothing."""
        if not all(map(is_about_the_log, grid.never_twice)):
            return False
        varied = grid.drawn or any(map(is_about_the_log, grid.axes)) or self._grids.repeat(grid)
        seeded = all(self._survey(load).follows_seed for load in grid.possible("load"))
        return bool(varied or self._grids.runs <= DEALT_RUNS) and not seeded

    def _check_held_out(self) -> None:
        names: dict[Split, set[Hashable]] = defaultdict(set)
        for grid in self._grids.each:
            if by := grid.split.by:
                if by in grid.never_twice:
                    raise InputError(f"split: a drawn {by} cannot be held out. Give a list.")
                model = grid.possible("model")[0]
                names[grid.split] |= {self._name(by, value, model) for value in grid.possible(by)}
        for split, known in names.items():
            for name in split.named.keys() - known:
                raise unknown(f"{split.by} in split:", name, sorted(map(str, known)))

    def _warn_of_shared_pieces(self) -> None:
        played: dict[str, set[str]] = defaultdict(set)
        for grid in self._grids.each:
            for load in map(self._survey, grid.possible("load") if grid.split.by == "load" else ()):
                played[self._split_of(_Unit(grid.split, load.name))] |= load.tables
        if shared := played["train"] & played["test"]:
            warn(
                f"{self._source}: {Path(min(shared)).stem} is in both the training and the test "
                "loads, whole or in a mix. Name what a mix draws on: 'mix of wltc, nedc'."
            )
