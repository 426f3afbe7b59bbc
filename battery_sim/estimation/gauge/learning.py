"""Trains `gauge`'s network through its filter, and sets its error bar on cells it has not seen."""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from battery_sim.core.errors import warn
from battery_sim.core.progress import progress
from battery_sim.core.settings import Settings
from battery_sim.estimation.archive import read_archive, write_archive
from battery_sim.estimation.gauge.days import Log
from battery_sim.estimation.gauge.episodes import COUNTS, Episode, draw, jittered, join
from battery_sim.estimation.gauge.filter import OUTPUTS
from battery_sim.estimation.gauge.gradients import gradient
from battery_sim.estimation.gauge.state import FEATURES, Features, Model
from battery_sim.estimation.perceptron import MEAN, PER_DEVIATION, descend, fresh_layers, scaling_of

BATCH = 32
"""Episodes in each step."""
EPISODES_PER_STEP, MOST_EPISODES = 2.5, 20_000
STRETCHES = (0.0, 0.2, 0.6, 1.0)
"""The ends of each, as shares of the steps. Progress is kept after each. The first learns from
that share of the episodes; the rest are taped with what it has learnt, as they will be in use."""
LAYERS = ("first", "second", "last")
LEAST_FEATURE_STD = np.where(np.arange(FEATURES) == 0, 5.0, 0.01)
"""The first is the temperature, which must not be stretched where there is only one."""
WARMING, UNHEEDED = Features._fields.index("warming"), 1e-6
"""A cell with no thermal model never warms in training. That feature is then scaled to nothing, or
any real thermometer would put the network outside its range."""
HELD_OUT, CHECKS = 10, 300
"""One log in this many is kept out of training, to draw that many episodes from."""
STRANGER = 1.25
"""They are bent by this much more than any in training, as a real cell is."""
LEAST_SPREAD, MOST_SPREAD = 1.4, 4.0
"""A real cell is always somewhat unlike its simulations. The first holds on the panel's cells."""
FAILED = 1.3
"""A network whose error is this many times the plain filter's has not trained."""

Width = Annotated[int, Field(ge=1, le=256)]
Amperes = Annotated[float, Field(gt=0, le=1e6)]


class Network(Settings):
    hidden: tuple[Width, Width] = (24, 24)


class GaugeTraining(Settings):
    runs: int = Field(default=400, ge=10, le=10_000)
    steps: int = Field(default=2000, ge=0, le=1_000_000)
    learning_rate: float = Field(default=0.015, gt=0, le=1)
    weight_decay: float = Field(default=0.5, ge=0, le=10)
    sensor_errors: float = Field(default=1.0, ge=0, le=10)
    model_errors: float = Field(default=1.0, ge=0, le=10)
    real_share: float = Field(default=0.1, ge=0, le=1)
    ageing: bool = False
    duty: str | None = None


class Limits(Settings):
    discharge_a: Amperes | None = None
    charge_a: Amperes | None = None


class GaugeRecipe(Settings):
    network: Network = Network()
    training: GaugeTraining = GaugeTraining()
    limits: Limits = Limits()


def untrained(hidden: Sequence[int], rng: np.random.Generator) -> dict[str, Any]:
    """A network whose outputs are zero, which leaves the plain filter."""
    first, second, last = fresh_layers((FEATURES, *hidden, OUTPUTS), rng)
    scaling = np.array([-1e6, 1e6, 0, 0], "f4")[:, None].repeat(FEATURES, 1)
    return {"scaling": scaling, "first": first, "second": second, "last": 0 * last}


def learn(
    model: Model, logs: list[Log], settings: GaugeTraining, seed: int, checkpoint: Path | None
) -> tuple[Model, float]:
    """The trained model, and its RMSE in points on the logs held out."""
    rng, held = np.random.default_rng([seed, 1]), range(0, len(logs), HELD_OUT)
    unseen = [logs[k] for k in held if logs[k].bendable is not None]
    seen = [log for k, log in enumerate(logs) if k not in held or log.bendable is None]
    # The matrices are so small that more threads only get in each other's way.
    with threadpool_limits(1):
        model = descended(model, seen, settings, seed, checkpoint)
        if np.ptp(model.scaling[:MEAN, WARMING]) < LEAST_FEATURE_STD[WARMING]:
            model.scaling[PER_DEVIATION, WARMING] = UNHEEDED
        harder = settings.model_copy(update={"model_errors": STRANGER * settings.model_errors})
        checks = join(drawn(model, unseen, min(CHECKS, _count(settings)), harder, rng))
        counts, plain = checks.truth[:, COUNTS], model._replace(last=0 * model.last)
        (error, std), without = (gradient(each, checks)[0] for each in (model, plain))
    if not np.abs(error) @ counts <= FAILED * (np.abs(without[0]) @ counts):
        warn(
            "Training made gauge worse, so its network is left out and the plain filter remains. "
            "Try another seed, or a lower training.learning_rate."
        )
        model, (error, std) = plain, without
    needed = np.quantile(np.abs(error) / std, 0.9, weights=counts, method="inverted_cdf") / 1.645
    rmse = 100 * np.sqrt(np.average(error**2, weights=counts))
    return model._replace(spread=float(np.clip(needed, LEAST_SPREAD, MOST_SPREAD))), float(rmse)


def drawn(
    model: Model, logs: Sequence[Log], count: int, settings: GaugeTraining, rng: np.random.Generator
) -> list[Episode]:
    weights, episodes = np.array([log.weight for log in logs]), []
    taping = model._replace(foresees=False)
    with progress("Drawing episodes", count) as advance:
        for k in rng.choice(len(logs), count, p=weights / weights.sum()):
            episodes.append(
                draw(taping, logs[k], rng, settings.sensor_errors, settings.model_errors)
            )
            advance()
    return episodes


def _count(settings: GaugeTraining) -> int:
    return int(np.clip(EPISODES_PER_STEP * settings.steps, 2 * BATCH, MOST_EPISODES))


def descended(
    model: Model,
    logs: Sequence[Log],
    settings: GaugeTraining,
    seed: int,
    checkpoint: Path | None = None,
) -> Model:
    rng, count = np.random.default_rng([seed, 3]), _count(settings)
    episodes = drawn(model, logs, round(STRETCHES[1] * count), settings, rng)
    scaling = scaling_of(join(episodes).ticks[:, :FEATURES], LEAST_FEATURE_STD)
    if model.last.any():  # A trained network keeps the scales that it knows.
        scaling[MEAN:] = model.scaling[MEAN:]
    layers = {name: getattr(model, name).copy() for name in LAYERS}
    begun = repr((seed, settings)).encode() + b"".join(map(bytes, (scaling, *layers.values())))
    key, kept = hashlib.sha256(begun).hexdigest(), {}
    if checkpoint and checkpoint.exists():
        content, arrays = read_archive(checkpoint)
        kept = arrays if content.get("key") == key else {}
    model = model._replace(scaling=scaling, **layers)
    for number, ends in enumerate(pairwise(STRETCHES)):
        if number == 1:
            episodes += drawn(model, logs, count - len(episodes), settings, rng)
            features = join(episodes[:: max(count // 1000, 1)]).ticks[:, :FEATURES]
            scaling[:MEAN] = scaling_of(features, LEAST_FEATURE_STD)[:MEAN]
        if f"last{number}" not in kept:
            _descend(
                model, episodes, settings, range(*(round(e * settings.steps) for e in ends)), seed
            )
            kept |= {f"{name}{number}": array.copy() for name, array in layers.items()}
            if checkpoint:
                write_archive(checkpoint, {"key": key}, kept)
        for name, array in layers.items():
            array[:] = kept[f"{name}{number}"]
    return model


def _descend(
    model: Model, episodes: Sequence[Episode], settings: GaugeTraining, stretch: range, seed: int
) -> None:
    rng = np.random.default_rng([seed, 2, stretch.start])

    def of_a_batch() -> list[np.ndarray]:
        batch = join([episodes[k] for k in rng.integers(len(episodes), size=BATCH)])
        return gradient(model, jittered(batch, model.scaling, rng))[1]

    layers = [getattr(model, name) for name in LAYERS]
    rates, decays = [settings.learning_rate] * 3, [settings.weight_decay] * 3
    descend("Training gauge", layers, of_a_batch, rates, decays, settings.steps, stretch)
