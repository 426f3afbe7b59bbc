"""Draws what a network learns from: passes over runs, augmented, a bounded amount at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError
from battery_sim.core.resampling import Resampler
from battery_sim.core.runs import intervals, label, loaded_span, seconds
from battery_sim.core.sensors import FIELD, SensorError, field_error, road_error
from battery_sim.estimation.base import by_signal, measured, member_signal
from battery_sim.estimation.data import CACHED_SAMPLES, Runs
from battery_sim.estimation.networks.features import SIGNALS, compute, list_features
from battery_sim.estimation.networks.settings import Augmentation, Inputs

SETTLING_WEIGHT = 0.1
"""Factor on the errors just after a start in mid-run, when no estimator could know the SOC."""
LATEST_START = 0.8
WITH_RESTS = 0.2
"""Share of the passes that take in the rests before the first load and after the last."""
LONGEST_REST_S = 1800.0


class TrainingExample(NamedTuple):
    """Each on (sample, ...). Errors are multiplied by `weight`."""

    features: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "TrainingExample":
        if isinstance(rows, slice):
            return TrainingExample(*(part[rows] for part in self))
        # It takes a fifth of the time that indexing does.
        return TrainingExample(*(part.take(rows, axis=0) for part in self))


def join(examples: list[TrainingExample]) -> TrainingExample:
    return TrainingExample(*map(np.concatenate, zip(*examples, strict=True)))


class Examples:
    def __init__(self, runs: Runs, inputs: Inputs, augmentation: Augmentation, target: str) -> None:
        self.runs, self.inputs, self.augmentation, self.target = runs, inputs, augmentation, target
        self.features = list_features(inputs)
        self.settling = round(augmentation.settle_s / inputs.period)
        self.augmented = bool(augmentation.sensor_errors or augmentation.random_starts)
        self._cache: dict[tuple[int, bool], tuple[np.ndarray, np.ndarray]] = {}
        self._cached_samples = 0
        self._bounds = SensorError(**augmentation.model_dump(include=set(vars(FIELD))))

    def choose(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Runs in random order, each as nearly as often as its weight asks as `count` allows."""
        order = rng.permutation(len(self.runs))
        edges = np.cumsum(self.runs.weights[order])
        marks = (rng.random() + np.arange(count)) * (edges[-1] / count)
        return rng.permutation(order[np.searchsorted(edges, marks).clip(max=order.size - 1)])

    def draw(self, index: int, rng: np.random.Generator) -> TrainingExample:
        """One pass over a run."""
        signals, weight = self.signals(index, with_rests=rng.random() < WITH_RESTS)
        if rng.random() < self.augmentation.random_starts:
            start = int(rng.uniform(0, LATEST_START) * weight.size)
            signals, weight = signals[:, start:], weight[start:].copy()
            weight[: self.settling] *= SETTLING_WEIGHT
        target = signals[SIGNALS.index(self.target)].reshape(weight.size, -1)
        if rng.random() < self.augmentation.sensor_errors:
            signals = self._misread(signals, rng)
        return TrainingExample(compute(self.features, self.inputs.period, signals), target, weight)

    def passes(self, most: int) -> list[TrainingExample]:
        """Whole passes to score on, the same for every seed: one of each run, more if augmented."""
        rng, count = np.random.default_rng(0), len(self.runs)
        if count == 0:
            return []
        wanted = min(most, count) if count > most or not self.augmented else most // count * count
        return [self.draw(index, rng) for index in self.choose(rng, wanted)]

    def table(self, rng: np.random.Generator, rows: int, passes: int) -> TrainingExample:
        """`rows` samples in random order, evenly spaced along about `passes` passes."""
        count = len(self.runs)
        chosen = self.choose(rng, passes if count > passes else passes // count * count)
        lengths = self.runs.samples[chosen]
        pieces = []
        for index, wanted in zip(chosen, np.ceil(rows * lengths / lengths.sum()), strict=True):
            example = self.draw(index, rng)
            places = (rng.random() + np.arange(wanted)) * (example.weight.size / wanted)
            pieces.append(example.at(places.astype(int)))
        return join(pieces).at(rng.permutation(sum(p.weight.size for p in pieces))[:rows])

    def lanes(
        self, rng: np.random.Generator, lanes: int, steps: int
    ) -> tuple[TrainingExample, np.ndarray]:
        """Passes laid end to end and cut into lanes, as (step, lane, ...), and their starts."""
        pieces, total = [], 0
        for example in self._endless(rng):
            pieces.append(example)
            total += example.weight.size
            if total >= lanes * steps:
                break
        starts = np.zeros(total, bool)
        starts[np.cumsum([0] + [piece.weight.size for piece in pieces[:-1]])] = True
        rows = (rng.integers(total) + np.arange(lanes * steps).reshape(lanes, steps).T) % total
        tape, starts = join(pieces).at(rows), starts[rows]
        tape.weight[: self.settling][~np.maximum.accumulate(starts[: self.settling])] *= (
            SETTLING_WEIGHT
        )
        starts[0] = True
        return tape, starts

    def _endless(self, rng: np.random.Generator) -> Iterator[TrainingExample]:
        while True:
            for index in self.choose(rng, max(len(self.runs), 16)):
                yield self.draw(index, rng)

    def signals(self, index: int, with_rests: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A run at the network's period, as `SIGNALS`, and a weight that is 0 in logging gaps."""
        found = self._cache.get((index, with_rests))
        if found is None:
            run = self.runs.whole()[index]
            time, span = seconds(run), loaded_span(run)
            rest = LONGEST_REST_S * with_rests
            kept = (time >= time[span][0] - rest) & (time <= time[span][-1] + rest)
            found = self._at_period(run, kept)
            if self._cached_samples + found[1].size <= CACHED_SAMPLES:
                self._cache[index, with_rests] = found
                self._cached_samples += found[1].size
        return found

    def _at_period(self, run: xr.Dataset, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members, period = self.inputs.members, self.inputs.period
        if members and "member_soc" not in run:
            raise InputError(
                f"{label(run)} is of one cell, and this recipe is for a pack of {members}. "
                "Give a pack's dataset, as `battery-sim generate hybrid-storage` makes."
            )
        gap = np.nan_to_num(run["gap"].values) if "gap" in run else np.zeros(run.sizes["time"])
        channels = np.vstack([measured(run, members), gap])
        ticks, _ = Resampler(period).push(intervals(run)[kept], channels[:, kept])
        soc = member_signal(run, "soc", members).T if members else [run["soc"].values]
        time = seconds(run)
        grid = time[kept][0] + period * np.arange(ticks.shape[1])
        channels = np.vstack([ticks[:-1], *(np.interp(grid, time, each) for each in soc)])
        return by_signal(channels, members), (ticks[-1] < 1e-6).astype(float)

    def _misread(self, signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        limits, period = self.augmentation, self.inputs.period
        capacity = self.runs.soc_reference_ah
        # A mean over several seconds keeps less of each second's noise.
        kept = 1 / math.sqrt(max(period, 1))

        def white(shape: tuple[int, ...]) -> np.ndarray:
            return kept * rng.standard_normal(shape)

        error = field_error(rng, capacity, self._bounds)
        if limits.road:
            error = road_error(rng, capacity, period * signals.shape[1], field=error)
        current, voltage, temperature = signals[:3]
        read = np.array(error.apply(current, voltage, temperature, period, white))
        if limits.noise:
            read += limits.noise * read.std(axis=1, keepdims=True) * white(read.shape)
        return np.concatenate([read, signals[3:]])
