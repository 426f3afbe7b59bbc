"""Adam, for every type of network."""

import math

import numpy as np
from threadpoolctl import ThreadpoolController

from battery_sim.core.compiling import kernel
from battery_sim.core.errors import InputError
from battery_sim.estimation.archive import Arrays
from battery_sim.estimation.networks.examples import Examples
from battery_sim.estimation.networks.lanes import NO_DROPOUT, Lanes
from battery_sim.estimation.networks.layers import UNKNOWN
from battery_sim.estimation.networks.network import Network
from battery_sim.estimation.networks.settings import NetworkTraining

MAX_EPOCH_SAMPLES = 20_000_000
MAX_ACTIVATIONS = 100_000_000
"""Units times samples in one update."""
PASSES = 64
"""Passes over runs that one epoch of a feed-forward network takes its samples from."""
WARM_UP = 0.03
"""Share of the updates over which the learning rate rises."""
MOMENTUM, MEMORY, EPSILON = np.float32(0.9), np.float32(0.99), np.float32(1e-8)
"""What an update keeps of the gradient's mean and mean square, and a floor on its size."""
NEGLIGIBLE = np.float32(1e-15)
"""Added to each slope, so that a dead unit's moments never become subnormal, which is slow."""
THREADED_WEIGHTS = 50_000
"""A smaller network's products are too brief to share among threads."""
MOMENTS = ("weights", "mu", "nu")


class Adam:
    def __init__(
        self,
        network: Network,
        examples: Examples,
        settings: NetworkTraining,
        free: np.ndarray,
        rate: float,
    ) -> None:
        self.network, self.examples, self.settings, self.rate = network, examples, settings, rate
        design = network.architecture
        self.sequence = 1 if design.type == "dense" else settings.sequence
        samples = settings.batch * self.sequence
        if (
            samples * settings.updates > MAX_EPOCH_SAMPLES
            or samples * sum(design.hidden) > MAX_ACTIVATIONS
        ):
            raise InputError(
                f"An epoch of {settings.updates:,} updates of {samples:,} samples is too large to "
                "hold. Lower training.batch, sequence or updates, and raise epochs."
            )
        self.lanes = Lanes(
            network.shapes, self.sequence, settings.batch, design.window, design.kernel
        )
        self.free, self.threads = self.lanes.arrange(free), ThreadpoolController()
        zeros = np.zeros(network.weights.size, np.float32)
        weights = network.weights.astype(np.float32)
        self.first = {"weights": weights, "mu": zeros, "nu": zeros, "count": np.zeros((), np.int32)}

    def epoch(self, state: Arrays, rng: np.random.Generator) -> Arrays:
        settings, network = self.settings, self.network
        shape = (settings.updates, self.sequence, settings.batch)
        if network.architecture.type == "dense":
            drawn = self.examples.table(rng, settings.updates * settings.batch, PASSES)
            starts = np.ones(shape, bool)
        else:
            drawn, starts = self.examples.lanes(rng, settings.batch, shape[0] * shape[1])
        target = (drawn.target - network.output_offset) / network.output_scale
        x = network.scale(drawn.features)
        if settings.teacher_forcing:
            x = with_previous(x, target, starts)
        if settings.teacher_forcing == "after-start":
            x[starts, -1] = UNKNOWN
        batches = [
            np.ascontiguousarray(part.reshape(*shape, -1).swapaxes(2, 3), np.float32)
            for part in (x, target, drawn.weight)
        ]
        starts = np.ascontiguousarray(starts.reshape(shape))
        done = (state["count"] + 1 + np.arange(shape[0])) / (settings.epochs * shape[0] + 1)
        rates = self.rate * np.minimum(done / WARM_UP, 1) * (1 + np.cos(np.pi * done)) / 2
        lanes = self.lanes
        weights, mu, nu = (lanes.arrange(state[name]) for name in MOMENTS)
        decay, worst_too = float(settings.weight_decay), settings.loss == "max+mse"
        count = int(state["count"])
        with self.threads.limit(limits=1 if weights.size < THREADED_WEIGHTS else None):
            for x, target, weight, start, rate in zip(
                *batches, starts, rates.tolist(), strict=True
            ):
                output = lanes.forward(weights, x, start, self._dropout(rng))
                gradient = lanes.gradient(weights, loss_slopes(output, target, weight, worst_too))
                count += 1
                update(weights, mu, nu, gradient, self.free, count, rate, decay)
        arrays = dict(zip(MOMENTS, map(lanes.restore, (weights, mu, nu)), strict=True))
        return arrays | {"count": np.array(count, np.int32)}

    def _dropout(self, rng: np.random.Generator) -> np.ndarray:
        share = self.settings.dropout
        if not share:
            return NO_DROPOUT
        shape = (self.sequence, self.network.shapes[-1].inputs, self.settings.batch)
        return (rng.random(shape, np.float32) >= share) / np.float32(1 - share)


def with_previous(x: np.ndarray, target: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Inputs on (step, lane, input), and the step before's target, or at a start its own."""
    return np.dstack([x, np.where(starts[..., None], target, np.roll(target, 1, axis=0))])


@kernel
def loss_slopes(
    output: np.ndarray, target: np.ndarray, weight: np.ndarray, worst_too: bool
) -> np.ndarray:
    """Against each output, of the mean weighted square, and perhaps of the greatest as well."""
    slopes, worst, place = np.empty(output.shape, np.float32), -1.0, (0, 0, 0)
    for at in np.ndindex(output.shape):
        factor = weight[at[0], 0, at[2]]
        error = factor * (output[at] - target[at])
        slopes[at] = 2 * factor * error / output.size
        if abs(error) > worst:
            worst, place = abs(error), at
    slopes[place] *= 1 + worst_too * output.size
    return slopes


@kernel
def update(
    weights: np.ndarray,
    mu: np.ndarray,
    nu: np.ndarray,
    gradient: np.ndarray,
    free: np.ndarray,
    count: int,
    rate: float,
    decay: float,
) -> None:
    """Update number `count`, in place, of the weights where `free` is one.

    The gradient is first cut to a length of one, and the decay is apart from it (Loshchilov and
    Hutter, ICLR 2019).
    """
    for j in range(weights.size):
        gradient[j] *= free[j]
    cut = np.float32(1 / max(math.sqrt(np.dot(gradient, gradient)), 1.0))
    step = np.float32(rate / (1 - float(MOMENTUM) ** count))
    unbias, shrink = np.float32(1 / (1 - float(MEMORY) ** count)), np.float32(rate * decay)
    for j in range(weights.size):
        slope = cut * gradient[j] + NEGLIGIBLE
        mu[j] = slope + MOMENTUM * (mu[j] - slope)
        nu[j] = slope * slope + MEMORY * (nu[j] - slope * slope)
        change = step * mu[j] / (np.sqrt(unbias * nu[j]) + EPSILON) + shrink * weights[j]
        weights[j] -= free[j] * change
