"""Trains a network: scaling, epochs, early stopping on validation runs, and resuming."""

import hashlib
import json
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import Content
from battery_sim.core.progress import progress
from battery_sim.estimation.archive import Arrays, read_archive, write_archive
from battery_sim.estimation.base import Card
from battery_sim.estimation.networks.adam import Adam
from battery_sim.estimation.networks.examples import Examples, TrainingExample
from battery_sim.estimation.networks.marquardt import Marquardt
from battery_sim.estimation.networks.network import Network, initial_weights, layer_shapes
from battery_sim.estimation.networks.settings import NetworkRecipe, NetworkTraining
from battery_sim.estimation.networks.transfer import carry_over, free_weights, voltage_line
from battery_sim.estimation.training import Task

LEAST_STEPS = 20
SCALING_ROWS, SCALING_PASSES = 20_000, 100
VALIDATION_PASSES = 24
VALIDATIONS = 10
"""About so many of Adam's epochs are validated, unless `patience` asks for each: one costs as much
as an epoch, and the best comes late, when the learning rate has fallen."""
SECONDS_BETWEEN_CHECKPOINTS = 5.0
LEAST_SCALE = {"temperature": 5.0}
"""Data from one chamber setting must not make a few kelvin look like a great change."""
ERROR_UNIT = {"soc": 100, "voltage": 1000}


class Optimiser(Protocol):
    first: Arrays
    """The state before the first epoch. A state holds `weights`."""

    def epoch(self, state: Arrays, rng: np.random.Generator) -> Arrays: ...


def learn(task: Task, recipe: NetworkRecipe, target: str) -> tuple[Card, Network]:
    """The network that gives `target`, "soc" or "voltage", and its card."""
    settings = recipe.training
    free = free_weights(recipe, task)
    training, validation = (
        Examples(runs, recipe.features, recipe.augmentation, target)
        for runs in task.runs.split(settings.hold_out)
    )
    card = task.card(period=recipe.features.period)
    steps = training.signals(int(training.runs.samples.argmax()))[1].size
    if steps < LEAST_STEPS:
        raise InputError(
            f"The longest training run is {steps} steps of {card.period:g} s, too short to learn "
            f"from. Give runs of at least {LEAST_STEPS} steps."
        )
    rng = np.random.default_rng([task.seed, 0])
    line = voltage_line(training)
    if task.start_from is None:
        network = _fresh(recipe, training, line, rng)
    else:
        network = carry_over(task.start_from, recipe, training, line)
    checks = validation.passes(VALIDATION_PASSES)
    optimiser = _optimiser(network, training, settings, free, rng, task.start_from is not None)
    network = _descend(task, settings, optimiser, network, checks, _key(task, card, network))
    rmse = ERROR_UNIT[target] * float(network.errors(checks).mean()) if checks else None
    further = int(settings.refit * settings.epochs)
    if further and checks and not task.runs.names_validation:
        everything = Examples(task.runs, recipe.features, recipe.augmentation, target)
        settings = settings.model_copy(update={"epochs": further})
        optimiser = _optimiser(network, everything, settings, free, rng, transfer=True)
        network = _descend(replace(task, checkpoint=None), settings, optimiser, network, [], "")
    if not np.isfinite(network.weights).all():
        raise InputError(f"{task.recipe.name} diverged. Lower training.learning_rate.")
    return card.model_copy(update={"validation_rmse": rmse}), network


def _fresh(
    recipe: NetworkRecipe, examples: Examples, line: np.ndarray, rng: np.random.Generator
) -> Network:
    shapes = layer_shapes(recipe.features, recipe.network)
    table = examples.table(rng, SCALING_ROWS, SCALING_PASSES)
    least = [LEAST_SCALE.get(feature.signal, 1e-4) for feature in examples.features]
    return Network(
        recipe.features,
        recipe.network,
        initial_weights(shapes, rng),
        input_offset=table.features.mean(axis=0),
        input_scale=np.maximum(table.features.std(axis=0), least),
        output_offset=table.target.mean(axis=0),
        output_scale=np.maximum(table.target.std(axis=0), 1e-3),
        voltage_line=line,
    )


def _optimiser(
    network: Network,
    examples: Examples,
    settings: NetworkTraining,
    free: np.ndarray,
    rng: np.random.Generator,
    transfer: bool,
) -> Optimiser:
    if settings.optimiser == "adam":
        rate = settings.learning_rate * (settings.transfer_rate if transfer else 1)
        return Adam(network, examples, settings, free, rate)
    return Marquardt(network, examples, settings, free, rng)


def _descend(
    task: Task,
    settings: NetworkTraining,
    optimiser: Optimiser,
    network: Network,
    checks: list[TrainingExample],
    key: str,
) -> Network:
    """The network of the best epoch on `checks`, or, without any, of the last."""
    first: dict[str, Any] = {"epoch": 0, "best_epoch": 0, "error": _score(network, checks)}
    resumed = _resume(task.checkpoint, key)
    record, state = resumed or (first, {**optimiser.first, "best": network.weights})
    due, patience = time.monotonic() + SECONDS_BETWEEN_CHECKPOINTS, settings.patience or math.inf
    each = settings.patience or settings.optimiser != "adam" or not checks
    stride = 1 if each else max(settings.epochs // VALIDATIONS, 1)

    def keep() -> None:
        if task.checkpoint is not None and record["epoch"]:
            write_archive(task.checkpoint, {"checkpoint": key, "record": record}, state)

    try:
        with progress(f"Training {task.recipe.name}", settings.epochs - record["epoch"]) as advance:
            for epoch in range(record["epoch"] + 1, settings.epochs + 1):
                if epoch - record["best_epoch"] > patience:
                    break
                new = optimiser.epoch(state, np.random.default_rng([task.seed, epoch]))
                skipped = (settings.epochs - epoch) % stride
                error = (
                    math.inf if skipped else _score(network.with_weights(new["weights"]), checks)
                )
                if error <= record["error"]:
                    best = {"epoch": epoch, "best_epoch": epoch, "error": error}
                    record, state = best, new | {"best": new["weights"]}
                else:
                    record, state = record | {"epoch": epoch}, new | {"best": state["best"]}
                if time.monotonic() > due:
                    keep()
                    due = time.monotonic() + SECONDS_BETWEEN_CHECKPOINTS
                advance()
    finally:
        keep()
    if settings.epochs and not record["best_epoch"]:
        warn("No epoch did better on the validation runs than the first weights, so those stay.")
    return network.with_weights(state["best"])


def _score(network: Network, checks: list[TrainingExample]) -> float:
    """The geometric mean of the errors, so that one hard run does not decide for all the others."""
    return float(np.exp(np.log(network.errors(checks) + 1e-9).mean())) if checks else 0.0


def _key(task: Task, card: Card, network: Network) -> str:
    """Differs between any two trainings that would give different numbers."""
    splits = [str(entry.facts.get("split")) for entry in task.runs.entries]
    text = json.dumps([card.model_dump(mode="json"), task.runs.weights.tolist(), splits])
    arrays = b"".join(array.tobytes() for array in network.contents()[1].values())
    return hashlib.sha256(text.encode() + arrays).hexdigest()


def _resume(checkpoint: Path | None, key: str) -> tuple[Content, Arrays] | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    content, state = read_archive(checkpoint)
    if content.get("checkpoint") != key:
        warn(f"{checkpoint} is from another recipe, data or seed, so training starts afresh.")
        return None
    return content["record"], state
