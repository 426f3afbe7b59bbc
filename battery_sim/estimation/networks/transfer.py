"""Goes on from a trained network: carries its scaling to another cell, and locks layers."""

from dataclasses import replace

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.estimation.base import Opened
from battery_sim.estimation.networks.examples import Examples
from battery_sim.estimation.networks.network import Network, layer_shapes
from battery_sim.estimation.networks.settings import NetworkRecipe
from battery_sim.estimation.training import Task

MAX_PARAMETERS = 5_000_000
SURVEYED_RUNS = 24


def free_weights(recipe: NetworkRecipe, task: Task) -> np.ndarray:
    """Which weights training may change."""
    sizes = [shape.size for shape in layer_shapes(recipe.features, recipe.network)]
    locked, where = recipe.training.locked, f"{task.recipe.source}, training.locked"
    if sum(sizes) > MAX_PARAMETERS:
        raise InputError(
            f"{task.recipe.source}: the network has {sum(sizes):,} parameters, over the limit of "
            f"{MAX_PARAMETERS:,}. Make network.hidden smaller."
        )
    if locked and task.start_from is None:
        raise InputError(f"{where}: locked layers would stay random. Give --start-from too.")
    if any(not -len(sizes) <= layer < len(sizes) for layer in locked):
        raise InputError(f"{where} is {list(locked)}. The layers are 0 to {len(sizes) - 1}.")
    free = np.ones(len(sizes), bool)
    free[list(locked)] = False
    if not free.any():
        raise InputError(f"{where}: every layer is locked. Leave one to train.")
    return np.repeat(free, sizes)


def voltage_line(examples: Examples) -> np.ndarray:
    """The voltage at SOC 0 and 1, with no current, of a plane through the data."""
    chosen = examples.choose(np.random.default_rng(0), SURVEYED_RUNS)
    thinned = [examples.signals(index)[0][:, ::5].reshape(4, -1) for index in chosen]
    current, voltage, _, soc = np.hstack(thinned)
    return np.linalg.lstsq(np.column_stack([1 - soc, soc, current]), voltage)[0][:2]


def carry_over(
    earlier: Opened, recipe: NetworkRecipe, examples: Examples, line: np.ndarray
) -> Network:
    """The earlier network, reading the new cell's signals as it read those of its own.

    Current is scaled by the ratio of capacities. Voltage is mapped from one cell's line to the
    other's, if that lowers the error on the new training runs: for the same cell it would not.
    """
    network: Network = earlier.network
    for what, before, now in (
        ("features", network.inputs, recipe.features),
        ("layers", network.shapes, layer_shapes(recipe.features, recipe.network)),
        ("window", network.architecture.window, recipe.network.window),
    ):
        if before != now:
            raise InputError(
                f"The recipe's {what} and those of {earlier.name}, which it starts from, differ. "
                f"Use the recipe that {earlier.name} was trained with."
            )
    ratio = examples.runs.soc_reference_ah / earlier.soc_reference_ah
    network = _rescale(replace(network, architecture=recipe.network), "current", ratio, 0.0)
    old_span, new_span = np.diff(network.voltage_line)[0], np.diff(line)[0]
    gain = new_span / old_span if min(old_span, new_span) > 0.01 else 1.0
    shift = line.mean() - gain * network.voltage_line.mean()
    mapped = _rescale(network, "voltage", gain, shift)
    if examples.target == "voltage":
        offset, scale = gain * network.output_offset + shift, gain * network.output_scale
        mapped = replace(mapped, output_offset=offset, output_scale=scale)
    passes = examples.passes(SURVEYED_RUNS)
    better = min(network, mapped, key=lambda candidate: candidate.errors(passes).mean())
    return replace(better, voltage_line=line)


def _rescale(network: Network, signal: str, gain: float, shift: float) -> Network:
    """For a cell whose `signal` is gain · (the old cell's) + shift."""
    gains = np.array([gain if f.signal == signal else 1.0 for f in network.features])
    shifts = [
        shift * (f.signal == signal and f.operation != "difference") for f in network.features
    ]
    return replace(
        network,
        input_offset=gains * network.input_offset + shifts,
        input_scale=gains * network.input_scale,
    )
