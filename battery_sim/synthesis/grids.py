"""The settings of each run of a recipe, from its index: a point of a grid, and its draws."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.core.jobs import EMPTY_C_RATE
from battery_sim.synthesis.draws import Draw, Given, possibilities
from battery_sim.synthesis.recipe import CHECKS, MAX_RUNS, Group, Recipe
from battery_sim.synthesis.splits import Split, dealt

DEFAULTS: dict[str, Given] = {
    **dict.fromkeys(CHECKS),
    "ambient": 25.0,
    "ambient_change": 0.0,
    "ramp_duration": 3600.0,
    "soc": 1.0,
    "discharge_scale": 1.0,
    "charge_scale": 1.0,
    "at_limit": "auto",
    "empty_c_rate": EMPTY_C_RATE,
}
Indices = TypeVar("Indices", int, np.ndarray)
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class _Same:
    """A key for one very object. Unlike its id, it still is one after the plan goes to a worker."""

    source: object

    def __hash__(self) -> int:
        return id(self.source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.source is self.source


def identity(source: object) -> str | _Same:
    """Of a cell or a load as a recipe gives it: a name, or any object."""
    return source if isinstance(source, str) else _Same(source)


def is_about_the_log(key: str) -> bool:
    """Whether a setting changes only what is read of a run, and not the run."""
    return key == "sleep_after" or key.startswith("sensors.")


@dataclass(frozen=True, eq=False)
class Grid:
    axes: dict[str, tuple[Given, ...]]
    copies: int
    isothermal: bool
    same_loads: bool
    split: Split

    @classmethod
    def of(cls, recipe: Recipe, group: Group) -> "Grid":
        def setting(name: str) -> Given:
            return getattr(recipe if getattr(group, name) is None else group, name)

        axes = recipe.axes() | group.axes()
        order = [*CHECKS, *sorted(axes.keys() - CHECKS.keys())]
        return cls(
            {key: axes[key] for key in order if key in axes},
            setting("copies") or 1,
            bool(setting("isothermal")),
            bool(setting("same_loads")),
            group.splitting() or recipe.splitting() or Split(),
        )

    @cached_property
    def size(self) -> int:
        return self.copies * math.prod(map(len, self.axes.values()))

    def values(self, point: int, rng: np.random.Generator) -> dict[str, Given]:
        point, values = point // self.copies, dict(DEFAULTS)
        for key, axis in reversed(self.axes.items()):
            point, place = divmod(point, len(axis))
            value = axis[place]
            values[key] = value.sample(rng) if isinstance(value, Draw) else value
        return values

    def ambient_offset(self, points: Indices) -> Indices:
        """How far each point lies past its like at the first ambient temperature."""
        if "ambient" not in self.axes:
            return 0 * points
        lengths = [len(axis) for axis in self.axes.values()]
        place = list(self.axes).index("ambient")
        stride = self.copies * math.prod(lengths[place + 1 :])
        return points // stride % lengths[place] * stride

    def possible(self, key: str) -> list[Given]:
        return possibilities(self.axes[key]) if key in self.axes else [DEFAULTS[key]]

    @cached_property
    def drawn(self) -> set[str]:
        return {key for key, axis in self.axes.items() if any(isinstance(p, Draw) for p in axis)}

    @cached_property
    def never_twice(self) -> set[str]:
        """The settings that are always drawn from a range."""
        return {key for key in self.drawn if all(map(_is_range, self.axes[key]))}


def _is_range(point: object) -> bool:
    return (
        isinstance(point, Draw) and point.distribution != "choice" and len({*point.extremes()}) > 1
    )


class Setting(NamedTuple):
    grid: Grid
    values: dict[str, Given]
    load_seed: int
    noise_seed: int


class Grids:
    """A recipe's grids, end to end, and gone through as often as its count of runs asks."""

    def __init__(self, recipe: Recipe) -> None:
        self.seed = recipe.seed
        self.each = [Grid.of(recipe, group) for group in recipe.groups or [Group()]]
        self.points = sum(grid.size for grid in self.each)
        if self.points > (2**31 if recipe.runs else MAX_RUNS):
            raise InputError(
                f"{recipe.source}: the grid has {self.points:,} points, over the limit of "
                f"{MAX_RUNS:,} runs. Replace some of its lists by random draws."
            )
        self.runs = recipe.runs or self.points
        self._starts = np.cumsum([0] + [grid.size for grid in self.each])
        self._stride = round(GOLDEN * self.points)
        while math.gcd(self._stride, self.points) != 1:
            self._stride += 1

    def __getstate__(self) -> dict[str, object]:
        """Each task carries the plan, so what grows with the runs is worked out by the workers."""
        return {key: value for key, value in vars(self).items() if key != "splits_by_run"}

    def _point(self, index: Indices) -> Indices:
        """Whole passes go through the grid in order; a part of one is spread evenly over it."""
        in_last_pass = index >= self.runs - self.runs % self.points
        return index % self.points * (1 + in_last_pass * (self._stride - 1)) % self.points

    def repeat(self, grid: Grid) -> bool:
        """Whether any point of the grid is run more than once."""
        return grid.copies > 1 or self.runs > self.points

    def spread(self, count: int) -> list[int]:
        """The indices of at most `count` runs, from all over the recipe."""
        if self.runs <= count:
            return list(range(self.runs))
        return [int(k * GOLDEN % 1 * self.runs) for k in range(count)]

    def setting(self, index: int, to_learn_from: bool = False) -> Setting:
        """Under `same_loads`, a run draws as its like at the first ambient does. One to learn
        from still draws its own numbers and its own mix, since training gains from variety."""
        point = self._point(index)
        group = int(self._starts.searchsorted(point, "right")) - 1
        grid, place = self.each[group], point - int(self._starts[group])
        own = self._drawn(grid, place, (index, 1))
        if not grid.same_loads:
            return own
        offset = grid.ambient_offset(place)
        like = self._drawn(grid, place - offset, (point - offset, 2, index // self.points))
        kept = {"ambient", *filter(is_about_the_log, grid.axes)}
        kept |= grid.never_twice if to_learn_from else set()
        values = like.values | {key: own.values[key] for key in kept}
        return Setting(grid, values, (own if to_learn_from else like).load_seed, own.noise_seed)

    def _drawn(self, grid: Grid, place: int, stream: tuple[int, ...]) -> Setting:
        rng = np.random.default_rng((self.seed, *stream))
        load_seed, noise_seed = rng.bit_generator.random_raw(2).tolist()
        return Setting(grid, grid.values(place, rng), load_seed, noise_seed)

    @cached_property
    def splits_by_run(self) -> np.ndarray:
        """Each run's split: at random, but in the same shares at each ambient temperature."""
        points = self._point(np.arange(self.runs))
        rng = np.random.default_rng(self.seed)
        splits = np.zeros(self.runs, np.int8)
        for grid, start in zip(self.each, self._starts[:-1], strict=True):
            members = rng.permutation(
                np.flatnonzero((points >= start) & (points < start + grid.size))
            )
            order = np.argsort(grid.ambient_offset(points[members] - start), kind="stable")
            splits[members[order]] = dealt(members.size, grid.split.shares)
        return splits
