"""Trains any recipe: gathers what it needs and hands it to the module of its kind."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_whole
from battery_sim.core.files import PathLike, check_output, note_working_file
from battery_sim.core.interfaces import Cell
from battery_sim.cyclers.collecting import Sources
from battery_sim.cyclers.options import given
from battery_sim.estimation.archive import read_archive
from battery_sim.estimation.base import Card, Opened, Trained
from battery_sim.estimation.data import Runs, gather
from battery_sim.estimation.recipes import EstimatorRecipe, RecipeLike, kind_module, load_recipe
from battery_sim.estimation.restoring import read_estimator
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.ecm.cell import Circuit

MAX_REPEATS = 1000


@dataclass(frozen=True, eq=False)
class Task:
    """One training, as a kind's `train` is handed it."""

    recipe: EstimatorRecipe
    seed: int = 0
    data: Runs | None = None
    cell: Cell | None = None
    start_from: Trained | None = None
    checkpoint: Path | None = None
    """Where a long training may keep its progress."""

    @property
    def runs(self) -> Runs:
        if self.data is None:
            name = self.recipe.name
            raise InputError(
                f"{name} is a recipe that learns from data. Train it first: "
                f"battery-sim train {name} DATA.nc -o {name}.est"
            )
        return self.data

    @property
    def circuit(self) -> Circuit:
        name, cell = self.recipe.name, self.cell
        if cell is None:
            raise InputError(
                f"{name} is built on a cell's circuit, and no cell is given. Add --cell CELL "
                "(cell= in Python): a file from `battery-sim fit`, or a name from "
                "`battery-sim list`."
            )
        if not isinstance(cell, Circuit):
            raise InputError(
                f"{name} needs a single circuit, and {cell.name} is not one. "
                "`battery-sim reduce` makes a circuit of a physics cell."
            )
        return cell

    @cached_property
    def _survey(self) -> tuple[tuple[str, ...], dict[str, tuple[float, float]]]:
        return self.runs.survey()

    def card(self, **facts: Any) -> Card:
        """The card of a model that learns from `runs`. Reads and checks every run, once."""
        prints, ranges = self._survey
        earlier = self.start_from.trained_on if self.start_from else ()
        learnt = {
            "soc_reference_ah": self.runs.soc_reference_ah,
            "seed": self.seed,
            "ranges": ranges,
            "ambients": self.runs.ambients,
            "trained_on": tuple(dict.fromkeys(earlier + prints)),
        }
        return self.plain_card(**learnt | facts)

    def plain_card(self, **facts: Any) -> Card:
        """The card of a model that reads no runs. `facts` holds at least `soc_reference_ah`."""
        recipe = self.recipe
        return Card(kind=recipe.kind, name=recipe.name, recipe=dict(recipe.settings), **facts)


def train(
    recipe: RecipeLike,
    data: Sources | Runs | None = None,
    *,
    cell: CellLike | None = None,
    seed: int = 0,
    start_from: Trained | PathLike | None = None,
    weights: Sequence[float] | None = None,
    settings: Mapping[str, object] | None = None,
    repeats: int = 1,
    capacity: float | None = None,
    checkpoint: PathLike | None = None,
    **reading: object,
) -> Opened:
    """Train an estimator, or a voltage model, on the runs that are not of the test split.

    Args:
        recipe: A catalog name, a TOML file, or a dict of the same keys.
        data: A dataset, a run, a file or folder, or a list of those. Filters need none.
        cell: For the recipes that are built on a cell, such as "ekf".
        seed: The same recipe, data and seed give the same numbers.
        start_from: A trained network, or its file, to go on from.
        weights: Each source's share of the training, when `data` is a list.
        settings: Changes to the recipe, by dotted key: `{"training.locked": [0]}`.
        repeats: Train on this many seeds, from `seed` up, and keep the best on validation runs.
        capacity: The Ah that SOC refers to in lab files, if not the cell's. A dataset has its own.
        checkpoint: A file that keeps progress: after an interruption, the same call goes on
            from it. It is removed at the end.

    Further keywords are those of `read`, for lab files.
    """
    recipe = load_recipe(recipe).override(settings or {})
    check_whole(seed, "seed", 0, 2**32 - MAX_REPEATS)
    check_whole(repeats, "repeats", 1, MAX_REPEATS)
    given(reading)  # A misspelt keyword is refused even where no lab file is read.
    cell = None if cell is None else load_cell(cell)
    if data is not None and not isinstance(data, Runs):
        capacity = cell.soc_reference_ah if cell and capacity is None else capacity
        data = gather(data, weights, capacity=capacity, **reading)
    task = Task(
        recipe,
        int(seed),
        data=data,
        cell=cell,
        start_from=_start(start_from, recipe),
        checkpoint=None if checkpoint is None else Path(checkpoint),
    )
    tasks = [task] if repeats == 1 else [_repeat(task, task.seed + k) for k in range(repeats)]
    checkpoints = [each.checkpoint for each in tasks if each.checkpoint is not None]
    for file in checkpoints:
        _check_checkpoint(file)
    trained = _train_once(task) if repeats == 1 else _best_of(tasks)
    for file in checkpoints:
        file.unlink(missing_ok=True)
    return trained


def _repeat(task: Task, seed: int) -> Task:
    kept = task.checkpoint and task.checkpoint.with_name(f"{task.checkpoint.name}.{seed}")
    return replace(task, seed=seed, checkpoint=kept)


def _check_checkpoint(file: Path) -> None:
    """A checkpoint is overwritten and removed, so it must not be a file of any other kind."""
    note_working_file(file)
    check_output(file)
    try:
        ours = not file.exists() or "card" not in read_archive(file)[0]
    except InputError:
        ours = False
    if not ours:
        raise InputError(f"{file} exists and is not a training's checkpoint. Move or remove it.")


def _start(source: Trained | PathLike | None, recipe: EstimatorRecipe) -> Trained | None:
    if source is None:
        return None
    if isinstance(source, str | os.PathLike):
        file = catalog.find("estimators", source)
        source = read_estimator(file) if file.suffix.lower() != ".toml" else train(file)
    if not isinstance(source, Trained) or source.card.kind != recipe.kind:
        raise InputError(
            f"{recipe.name} cannot start from {getattr(source, 'name', type(source).__name__)}, "
            "which is of another kind. Start from an estimator trained with the same recipe."
        )
    return source


def _train_once(task: Task) -> Trained:
    started = time.perf_counter()
    trained = kind_module(task.recipe.kind).train(task)
    seconds = trained.card.training_seconds + time.perf_counter() - started
    trained.card = trained.card.model_copy(update={"training_seconds": round(seconds, 3)})
    return trained


def _best_of(tasks: list[Task]) -> Trained:
    scores: dict[int, float] = {}
    for task in tasks:
        trained = _train_once(task)
        if trained.card.validation_rmse is None:
            raise InputError(
                f"Repeats are compared on validation runs, and {task.recipe.name} used none. "
                "Train once, or give data with a validation split."
            )
        if not scores or trained.card.validation_rmse < min(scores.values()):
            best = trained
        scores[task.seed] = trained.card.validation_rmse
    best.card = best.card.model_copy(update={"repeats": scores})
    return best
