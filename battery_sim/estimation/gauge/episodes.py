"""Episodes: logs entered anywhere, read by faulty sensors, and taped as `gauge` runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from battery_sim.core.pauses import logged, sleeping
from battery_sim.core.sensors import SensorError, field_error, road_error
from battery_sim.estimation.gauge import running
from battery_sim.estimation.gauge.bends import bend
from battery_sim.estimation.gauge.days import Log
from battery_sim.estimation.gauge.state import FEATURES, HOUR, Features, Model, Tick
from battery_sim.estimation.perceptron import PER_DEVIATION
from battery_sim.estimation.program import layout

TRUE_SOC, TRUE_OFFSET, COUNTS = range(3)
"""The columns of `truth`. The last says how much a tick counts."""
MOST_SAMPLES, MOST_TICKS = 12_000, 700
SETTLING, UNSETTLED = 250.0, 0.1
"""For these seconds after a start in mid-run nobody knows the SOC, and errors count that much."""
WHOLE_SHARE, SLEEP_SHARE, SLEEP_AFTER = 0.25, 0.6, 600.0
CLEAN_SHARE, FIELD_SHARE = {True: 0.6, False: 0.1}, 0.2
"""Of whole runs and of those entered in the middle; and of the rest, those without noise."""
FIRST_COUNTS = 0.002
"""Added for each tick of that time. The circuit's tables are read at the estimate, so a wild
first one would spoil the resistance for long after."""
PAST_JITTER, FEATURE_JITTER = 0.3, 0.3
"""As shares of the expected past load, and of each feature's standard deviation."""
EXACT = (
    *("youth", "settling", "maturity", "lead_in", "counted"),
    *("fullness", "began_full", "still_current", "still_size"),
)
"""Features that are as sharp in a real log as in a simulation."""
_JITTERS = np.array([FEATURE_JITTER * (name not in EXACT) for name in Features._fields], "f4")
_AT = {name: field.start for name, field in layout(Tick).items()}


class Episode(NamedTuple):
    ticks: np.ndarray
    """Each row is a flat `Tick`."""
    truth: np.ndarray


def join(episodes: Sequence[Episode]) -> Episode:
    return Episode(*(np.concatenate(part) for part in zip(*episodes, strict=True)))


def jittered(batch: Episode, scaling: np.ndarray, rng: np.random.Generator) -> Episode:
    """Each episode gets another past, and biased features, so that none is learnt by heart."""
    ticks = batch.ticks
    episode = np.cumsum(ticks[:, _AT["is_first"]] > 0) - 1
    normal = rng.standard_normal((episode[-1] + 1, FEATURES + 1), np.float32)[episode]
    ticks[:, _AT["was_driven"]] *= 1 + PAST_JITTER * normal[:, -1]
    ticks[:, :FEATURES] += normal[:, :-1] * (_JITTERS / scaling[PER_DEVIATION])
    return batch


def draw(
    model: Model, log: Log, rng: np.random.Generator, sensor_errors: float, model_errors: float
) -> Episode:
    ah, length = model.tables.capacity_ah, log.signals.shape[1]
    whole = bool(rng.random() < WHOLE_SHARE)
    start = 0 if whole else int(rng.uniform(0, 0.85) * length)
    span = slice(start, start + MOST_SAMPLES)
    current, voltage, temperature, soc = log.signals[:, span].astype(float)
    time = log.period * np.arange(soc.size)
    if log.bendable is not None:
        voltage = voltage + model_errors * bend(log.bendable, span, soc, rng)
    error = SensorError()
    if rng.random() > CLEAN_SHARE[whole]:
        error = field_error(rng, ah, size=sensor_errors)
        if rng.random() > FIELD_SHARE:
            error = road_error(rng, ah, time[-1], sensor_errors, error)
    readings = np.array(error.apply(current, voltage, temperature, time, rng.standard_normal))
    kept = np.ones(soc.size, bool)
    if rng.random() < SLEEP_SHARE:
        kept = logged(sleeping(time, current, SLEEP_AFTER))
    offset = (error.current_offset + error.current_drift * time / HOUR) / ah
    truth = soc[kept], offset[kept]
    return taped(model, time[kept], readings[:, kept], *truth, log.period, whole)


def taped(
    model: Model,
    time: np.ndarray,
    readings: np.ndarray,
    soc: np.ndarray,
    offset: np.ndarray,
    period: float,
    whole: bool,
) -> Episode:
    steps = np.diff(time, prepend=time[0])
    asleep = np.where(steps > 1.5 * period, steps, 0.0)
    samples = running.Samples(steps - asleep, asleep, readings[0], *readings[1:, :, None])
    _, _, ticks, ends = running.run(model, running.fresh(), samples, MOST_TICKS)
    seconds = np.diff(np.cumsum(samples.dt)[ends], prepend=-1.0) + 1
    counts = seconds * np.where((time[ends] > SETTLING) | whole, 1.0, UNSETTLED)
    # Scores are means over runs, so a short episode counts nearly as much as a long one.
    counts /= (counts.sum() + HOUR / 4) ** 0.75 * HOUR**0.25
    counts += FIRST_COUNTS * (time[ends] < SETTLING)
    return Episode(ticks.copy(), np.column_stack([soc[ends], offset[ends], counts]).astype("f4"))
