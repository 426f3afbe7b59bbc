"""Searches a recipe's settings on validation runs. Test runs are never read."""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.cluster import Scheduler, mapper
from battery_sim.core.errors import InputError, check_choice, warn
from battery_sim.core.files import PathLike, check_folder, write_text
from battery_sim.core.progress import progress
from battery_sim.cyclers.collecting import Sources
from battery_sim.estimation.data import Runs, gather
from battery_sim.estimation.recipes import EstimatorRecipe, RecipeLike, load_recipe
from battery_sim.estimation.training import train
from battery_sim.evaluation.benchmark import check_seeds, evaluate
from battery_sim.evaluation.opening_estimators import check_estimates_soc
from battery_sim.evaluation.scenarios import STANDARD
from battery_sim.evaluation.tables import summary
from battery_sim.models.cells import CellLike, load_cell

HOLD_OUT = 0.2
MAX_TRIALS = 1000
COLUMNS = [
    *("parameters", "operations", "training_seconds"),
    *("rmse", "mae", "max", "rmse_seed_min", "rmse_seed_max", "problem"),
]

Point = dict[str, Any]
Axes = dict[str, list[Any]]
"""The values to try of each setting."""


def sweep(
    recipe: RecipeLike,
    data: Sources,
    vary: Mapping[str, Sequence[object]] | None = None,
    *,
    cell: CellLike | None = None,
    settings: Mapping[str, object] | None = None,
    scenario: str = "field",
    seeds: int | Iterable[int] = 1,
    one_at_a_time: bool = False,
    output: PathLike | None = None,
    scheduler: "Scheduler | None" = None,
) -> pd.DataFrame:
    """One row for each combination tried, best first; errors are SOC points on validation runs.

    Args:
        recipe: A catalog name, a TOML file, or a dict of the same keys.
        data: As for `train`. If it names no validation runs, a fifth of its runs are held out.
        vary: The values to try of `size` (units in each layer), `depth` (layers), `window`,
            `corners` (lists of low-pass corners in Hz), or any of the recipe's dotted keys. By
            default, those of the four that the recipe has, around its own, one at a time.
        cell: For the recipes that are built on a cell.
        settings: Changes to the recipe that hold throughout, by dotted key.
        scenario: Of the benchmark: full, mid, sensors, field or road.
        seeds: How many seeds to train each combination on, or which.
        one_at_a_time: Try one setting's values, keep the best, and go on to the next setting, in
            place of every combination.
        output: A folder for sweep.csv, the plot sweep.png, and the winning recipe best.toml.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to train and score there.
    """
    base = load_recipe(recipe).override(settings or {})
    check_estimates_soc(base)
    check_choice(scenario, "scenario for a sweep:", STANDARD)
    axes = _checked(vary) if vary else _around(base)
    one_at_a_time, seed_list = one_at_a_time or not vary, check_seeds(seeds)
    trials = (sum if one_at_a_time else math.prod)(map(len, axes.values()))
    if trials * len(seed_list) > MAX_TRIALS:
        raise InputError(
            f"This sweep is {trials * len(seed_list):,} trainings, over the limit of "
            f"{MAX_TRIALS:,}. Give fewer values, or search one at a time."
        )
    for key, values in axes.items():
        for value in values:
            _changed(base, {key: value})
    folder = (
        None if output is None else check_folder(output, ("sweep.csv", "sweep.png", "best.toml"))
    )
    training, validation = gather(data).split(HOLD_OUT)
    if not len(validation):
        raise InputError(
            "A sweep needs validation runs. Give data with a validation split, or with at least "
            "four training runs so that some can be held out."
        )
    held_out = list(validation)
    rows: dict[str, Point] = {}
    with progress("Sweeping", trials) as advance, mapper(scheduler) as share:
        # A cell's file is opened here, since the workers may not see it.
        opened = None if cell is None else load_cell(cell)
        trial = partial(_trial, training, held_out, opened, scenario, seed_list)

        def score(points: list[Point]) -> list[float]:
            recipes = [_changed(base, point) for point in points]
            keys = [repr(changed.settings) for changed in recipes]
            new = [k for k, key in enumerate(keys) if key not in rows and keys.index(key) == k]
            for k, figures in zip(new, share(trial, [recipes[k] for k in new]), strict=True):
                rows[keys[k]] = _own(base, axes) | points[k] | figures | {"recipe": recipes[k]}
                advance()
            advance(len(points) - len(new))
            rmse = [rows[key].get("rmse", math.nan) for key in keys]
            return np.nan_to_num(rmse, nan=math.inf).tolist()

        (_search_in_turn if one_at_a_time else _search_all)(axes, score)
    table = pd.DataFrame(list(rows.values()), columns=[*axes, *COLUMNS, "recipe"])
    table = table.sort_values("rmse", kind="stable", ignore_index=True)
    best, failed = table.pop("recipe")[0], table.loc[table["problem"] != "", "problem"]
    if len(failed) == len(table):
        raise InputError(failed.iloc[0])
    if len(failed):
        warn(f"{len(failed)} of {len(table)} combinations failed. The first: {failed.iloc[0]}")
    if folder is not None:
        _write(table, list(axes), best, scenario, folder)
    return table


def _search_all(axes: Axes, score: Callable[[list[Point]], list[float]]) -> None:
    score([dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())])


def _search_in_turn(axes: Axes, score: Callable[[list[Point]], list[float]]) -> None:
    best: Point = {}
    for key, values in axes.items():
        points = [best | {key: value} for value in values]
        best = points[int(np.argmin(score(points)))]


def _trial(
    training: Runs,
    held_out: list[xr.Dataset],
    cell: CellLike | None,
    scenario: str,
    seeds: list[int],
    recipe: EstimatorRecipe,
) -> Point:
    try:
        trained = [train(recipe, training, cell=cell, seed=seed) for seed in seeds]
    except InputError as error:
        return {"problem": str(error)}
    distinct = list({estimator.seed: estimator for estimator in trained}.values())
    _, entries = evaluate(distinct, held_out, split="all", scenario=scenario)
    return summary(entries)[COLUMNS].iloc[0].to_dict()


def _checked(vary: object) -> Axes:
    if not isinstance(vary, Mapping):
        raise InputError('vary should map settings to their values, such as {"size": [8, 16]}.')
    for key, values in vary.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f"The values of {key} are {values}. Give a list of one or more.")
    return {str(k): v.tolist() if isinstance(v, np.ndarray) else list(v) for k, v in vary.items()}


def _get(recipe: EstimatorRecipe, key: str) -> Any:
    value: Any = recipe.settings
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def _own(recipe: EstimatorRecipe, keys: Iterable[str]) -> Point:
    """The recipe's own value of each key, or None."""
    hidden, means = _get(recipe, "network.hidden"), _get(recipe, "features.mean_s")
    short = {
        "size": max(hidden) if hidden else None,
        "depth": len(hidden) if hidden else None,
        "window": means[0] if means else _get(recipe, "network.window"),
        "corners": _get(recipe, "features.lowpass_hz"),
    }
    return {key: short[key] if key in short else _get(recipe, key) for key in keys}


def _around(recipe: EstimatorRecipe) -> Axes:
    size, window, corners = _own(recipe, ("size", "window", "corners")).values()
    if not size:
        raise InputError(
            f"{recipe.name} has no network to size. Say which of its settings to vary: "
            "--vary KEY=1,2 (vary= in Python)."
        )
    axes: Axes = {"size": [max(round(size * k), 2) for k in (0.25, 0.5, 1, 2)]}
    if recipe.kind == "network" and _get(recipe, "network.type") is None:
        axes["depth"] = [1, 2, 3]
    if window:
        axes["window"] = [round(window * k) for k in (0.5, 1, 2)]
    if corners:
        axes["corners"] = [[hz * k for hz in corners] for k in (0.5, 1, 2)]
    return axes


def _changed(recipe: EstimatorRecipe, point: Point) -> EstimatorRecipe:
    own = _own(recipe, ("size", "depth", "window", "corners"))
    changes = {key: value for key, value in point.items() if key not in own}
    for key in point.keys() & own.keys():
        if own[key] is None:
            raise InputError(f"{recipe.name} has no {key} to vary. Leave it out.")
        if key in ("size", "depth") and point[key] not in range(1, 10_000):
            raise InputError(f"{key} is {point[key]}. Give whole numbers from 1 up.")
    if point.keys() & {"size", "depth"}:
        size, depth = (int((own | point)[key]) for key in ("size", "depth"))
        changes["network.hidden"] = [size] * depth
    if "window" in point and _get(recipe, "features.mean_s"):
        changes["features.mean_s"] = [point["window"]]
    elif "window" in point:
        changes["network.window"] = point["window"]
    if "corners" in point:
        changes["features.lowpass_hz"] = np.atleast_1d(point["corners"]).tolist()
    return recipe.override(changes)


def _toml_lines(settings: Mapping[str, object], prefix: str = "") -> Iterable[str]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _toml_lines(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False, default=float)}\n"


def _write(
    table: pd.DataFrame, keys: list[str], best: EstimatorRecipe, scenario: str, folder: Path
) -> None:
    from battery_sim.reports.benchmark_files import write_csv
    from battery_sim.reports.page import save_figure
    from battery_sim.reports.sweep import sweep_figure

    write_csv(table, folder / "sweep.csv")
    save_figure(sweep_figure(table, keys, f"{best.name}, {scenario}"), folder / "sweep.png")
    content = {"kind": best.kind, "name": best.name, **best.settings}
    write_text(folder / "best.toml", "".join(_toml_lines(content)))
